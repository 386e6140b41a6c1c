//! Tests of reading and writing JSON, CSV and Parquet files.

mod csv;
mod exports;
mod helpers;
mod json;
mod parquet;
mod reading;
