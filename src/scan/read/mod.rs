//! Fetches the data of a scan. There is one file for each scan mode, and `partition` chooses among
//! them.

mod aggregate;
pub(super) mod custom;
pub(super) mod pages;
pub(super) mod partition;
mod top_k;
