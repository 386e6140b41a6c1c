//! JSON, CSV and Parquet files as people save them, and exports. `docs/files.md` has the rules.
//!
//! DataFusion's listing table does the listing, partitioning and pruning. This module gives it the
//! formats.

mod csv;
pub(crate) mod export;
mod format;
mod json;
pub(crate) mod kind;
mod listing;
pub(crate) mod open;
#[cfg(feature = "parquet")]
mod parquet;
mod pipe;
mod sink;
mod source;
mod staging;
pub(crate) mod table;
mod table_format;
mod text;

#[cfg(feature = "distributed")]
pub(crate) use self::source::reads_local_format;
