//! Databases, containers and their throughput.

pub(super) mod management;
pub(super) mod resources;
