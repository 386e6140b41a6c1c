//! Reads JSON, CSV and Parquet files as tables, and writes exports. `docs/files.md` has the rules.
//!
//! DataFusion's listing table does the listing, partitioning and pruning. This module supplies the
//! file formats.
//!
//! - `open` makes a `FileTable` (in `table`). `location`, `listing` and `table_format` decide
//!   which files belong to it.
//! - JSON and CSV share a `FileFormat` (in `format`), which reads through `source` and writes
//!   through `sink`. `text` turns a file into UTF-8, whose `chunks` are parsed by `json` or `csv`.
//!   `bad_records` decides what becomes of the records that those cannot read.
//! - DataFusion reads Parquet itself, with the corrections in `parquet`.
//! - `export` plans a `COPY`. It and `INSERT` write through `publish`, for which `staging` moves
//!   local files into place and `deferred` finishes uploads.
//! - `folders` writes and reads the names of partition folders.

mod bad_records;
mod chunks;
mod csv;
mod deferred;
pub(crate) mod export;
mod folders;
mod format;
mod json;
pub(crate) mod kind;
mod listing;
mod location;
mod long_numbers;
pub(crate) mod open;
#[cfg(feature = "parquet")]
mod parquet;
mod pipe;
mod publish;
mod sink;
mod source;
mod staging;
mod statistics;
pub(crate) mod table;
mod table_format;
mod text;
mod unused_options;

#[cfg(feature = "distributed")]
pub(crate) use self::source::uses_custom_file_reader;
