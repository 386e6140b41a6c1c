//! Reads and writes CSV and TSV files.
//!
//! Each file is read twice: once in full to infer its columns and how its numbers are written, then
//! for its rows. `reader` runs both passes. `records` splits text into cells, `dialect` detects the
//! delimiter and the header, and `file` checks each row against the header. `cells` infers types in
//! the first pass, and `batch` builds arrays in the second, without the `misfits`. `write` exports
//! rows, and `changed_kinds` says what they will not be read back as.

mod batch;
mod cells;
mod changed_kinds;
mod dialect;
mod file;
mod misfits;
mod options;
mod reader;
mod records;
mod times;
mod write;

pub(super) use self::options::Options;
pub(super) use self::reader::CsvReader;
pub(super) use self::write::CsvSerializer;
