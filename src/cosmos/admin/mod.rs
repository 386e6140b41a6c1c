//! Databases, containers and their throughput.

mod container_json;
mod management;
pub(super) mod resources;
