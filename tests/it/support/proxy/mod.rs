//! An HTTP proxy between the product and the emulator.
//!
//! It checks each request's signature, records the request, and forwards it. A test can install a
//! script to inject faults, or to imitate behaviour of the service that the emulator lacks.

mod authorization;
mod fault;
mod log;
mod reply;
mod request;
mod server;

pub use authorization::ACCOUNT_KEY;
pub use fault::Fault;
pub use log::RequestLog;
pub use reply::Reply;
pub use request::{Request, RequestKind};
pub use server::Proxy;
