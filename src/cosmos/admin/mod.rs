//! Databases, containers and their throughput.
//!
//! `resources` has the operations. It turns to `management` under Entra ID, and to `container_json`
//! for a container that the SDK's model cannot hold. `read_feed` lists names if the SDK cannot.
//! `definition` copies a container's settings, and `scripts` has its JavaScript.

mod container_json;
pub(super) mod definition;
pub(super) mod management;
mod read_feed;
pub(super) mod resources;
#[cfg(feature = "mirror")]
pub(super) mod scripts;
