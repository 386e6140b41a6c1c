//! CSV and TSV files.
//!
//! Each file is read twice: once in full for its columns and the way in which its numbers are
//! written, then for its rows.

mod batch;
mod cells;
mod dialect;
mod file;
mod options;
mod reader;
mod records;
mod write;

pub(super) use self::options::Options;
pub(super) use self::reader::CsvReader;
pub(super) use self::write::CsvSerializer;
