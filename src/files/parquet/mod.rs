//! Corrects the ways in which DataFusion 55 misreads Parquet files.
//!
//! - `schema` infers a table's columns from each `file_schema`. It reads INT96 times in microseconds
//!   and UUIDs as text, and has `merge` find a type for a column on which the files disagree.
//! - `adapter` gives each file's columns the table's types, with `convert`. It also keeps pruning
//!   from trusting floating-point statistics, which leave out NaN.
//! - `footer` corrects a wrong total of rows.

mod adapter;
mod convert;
mod file_schema;
mod footer;
mod merge;
mod schema;

pub(super) use self::adapter::ParquetAdapterFactory;
pub(super) use self::footer::with_corrected_footers;
pub(super) use self::schema::open;
