//! Reads the cells of declared date and time columns in the formats that the options give.

use std::fmt::Write;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use datafusion::arrow::datatypes::DataType;
use datafusion::config::CsvOptions;

/// Returns the format in which a column of this type is written, if an option gives one.
pub(super) fn format_for(data_type: &DataType, options: &CsvOptions) -> Option<String> {
    match data_type {
        DataType::Date32 => options.date_format.clone(),
        DataType::Date64 => options.datetime_format.clone(),
        DataType::Timestamp(_, None) => options.timestamp_format.clone(),
        DataType::Timestamp(_, Some(_)) => options.timestamp_tz_format.clone(),
        DataType::Time32(_) | DataType::Time64(_) => options.time_format.clone(),
        _ => None,
    }
}

/// Appends a cell as ISO text. Returns `None` if it does not have the format.
pub(super) fn push_iso(cell: &str, format: &str, out: &mut String) -> Option<()> {
    let written = if let Ok(instant) = DateTime::parse_from_str(cell, format) {
        write!(out, "{}", instant.to_rfc3339())
    } else if let Ok(time) = NaiveDateTime::parse_from_str(cell, format) {
        write!(out, "{time:?}")
    } else if let Ok(date) = NaiveDate::parse_from_str(cell, format) {
        write!(out, "{date}")
    } else {
        write!(out, "{}", NaiveTime::parse_from_str(cell, format).ok()?)
    };
    written.ok()
}
