//! Databases, containers and their throughput.
//!
//! `resources` has the operations. It turns to `management` under Entra ID, and to `container_json`
//! for a container that the SDK's model cannot hold.

mod container_json;
mod management;
pub(super) mod resources;
