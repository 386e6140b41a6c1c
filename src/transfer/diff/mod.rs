//! `cosmos_diff`: `exec` reads both sides, and `rows` makes the rows of the documents that differ.

mod exec;
mod rows;

pub(crate) use self::exec::CosmosDiffExec;
pub(crate) use self::rows::DIFF_COLUMNS;
