//! Tests of `UPDATE`, `DELETE`, `MERGE` and `TRUNCATE`.

pub mod helpers;
mod inferred;
mod joins;
mod merge;
mod merge_faults;
mod misread;
mod nested;
mod update_and_delete;
