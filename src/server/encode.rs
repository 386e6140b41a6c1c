//! Writes the values of a batch in PostgreSQL's text and binary formats.

use std::fmt::{Display, Write};

use bytes::{BufMut, BytesMut};
use chrono::Datelike;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanArray, Date32Array, Float32Array,
    Float64Array, Int64Array, IntervalMonthDayNanoArray, ListArray, RecordBatch, StringViewArray,
    Time64MicrosecondArray, TimestampMicrosecondArray,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use pgwire::api::Type;
use pgwire::messages::data::MESSAGE_TYPE_BYTE_DATA_ROW;

use super::error::{CHANGED_RESULT, Result, SqlError, sql_error};
use super::types::{Column, EPOCH_DAYS, EPOCH_MICROSECONDS, length_of, type_of};
use super::wire::with_length;
use crate::frontend::to_printable;

/// One column of a batch, as the type that the client has been told.
pub(super) struct Encoder {
    values: Values,
    nulls: Option<NullBuffer>,
    is_binary: bool,
}

enum Values {
    Bool(BooleanArray),
    /// With the bytes of each in the binary format.
    Integer(Int64Array, usize),
    Float4(Float32Array),
    Float8(Float64Array),
    Numeric(StringViewArray),
    Text(StringViewArray),
    Jsonb(StringViewArray),
    Bytea(BinaryViewArray),
    Date(Date32Array),
    Time(Time64MicrosecondArray),
    /// With what follows the time in the text format.
    Timestamp(TimestampMicrosecondArray, &'static str),
    Interval(IntervalMonthDayNanoArray),
    /// Only the catalog has these.
    TextArray(ListArray),
}

/// Returns an encoder for each column.
pub(super) fn encoders(batch: &RecordBatch, columns: &[Column]) -> Result<Vec<Encoder>> {
    let encoder = |(array, column): (&ArrayRef, &Column)| {
        if array.logical_null_count() < array.len()
            && !can_send_as(&type_of(array.data_type()), &column.pg_type)
        {
            return Err(changed_type_error());
        }
        Encoder::new(array, column).map_err(|error| SqlError {
            message: format!("cannot send the column {}: {}", column.name, error.message),
            ..error
        })
    };
    batch.columns().iter().zip(columns).map(encoder).collect()
}

/// Appends a DataRow message.
#[inline]
pub(super) fn push_data_row(encoders: &[Encoder], row: usize, out: &mut BytesMut) -> Result<()> {
    out.put_u8(MESSAGE_TYPE_BYTE_DATA_ROW);
    with_length(out, 4, |out| push_tuple(encoders, row, out))
}

/// Appends the number of values, and each with its length.
#[inline]
pub(super) fn push_tuple(encoders: &[Encoder], row: usize, out: &mut BytesMut) -> Result<()> {
    out.put_u16(encoders.len() as u16);
    for encoder in encoders {
        if encoder.is_null(row) {
            out.put_i32(-1);
        } else if encoder.is_binary {
            with_length(out, 0, |out| encoder.push_binary(row, out))?;
        } else {
            with_length(out, 0, |out| encoder.push_text(row, out))?;
        }
    }
    Ok(())
}

/// Whether the values of one type keep their meaning as another.
fn can_send_as(actual: &Type, described: &Type) -> bool {
    let is_integer = |it: &Type| matches!(*it, Type::INT2 | Type::INT4 | Type::INT8 | Type::OID);
    match (actual, described) {
        _ if actual == described || *described == Type::TEXT => true,
        (_, &Type::FLOAT8 | &Type::NUMERIC) => is_integer(actual) || *actual == Type::FLOAT4,
        (&Type::TIMESTAMP | &Type::TIMESTAMPTZ, &Type::TIMESTAMP | &Type::TIMESTAMPTZ)
        | (&Type::JSONB, &Type::TEXT_ARRAY) => true,
        _ => is_integer(actual) && is_integer(described),
    }
}

/// The error after which drivers prepare their statement again.
pub(super) fn changed_type_error() -> SqlError {
    sql_error!(FEATURE_NOT_SUPPORTED, "{CHANGED_RESULT}")
}

impl Encoder {
    fn new(array: &ArrayRef, column: &Column) -> Result<Self> {
        let (pg_type, has_values) = (&column.pg_type, array.logical_null_count() < array.len());
        let strict = CastOptions {
            safe: false,
            ..CastOptions::default()
        };
        let cast = |to: DataType| cast_with_options(array, &to, &strict);
        let text = || {
            let text =
                cast_with_options(&to_printable(array, true)?, &DataType::Utf8View, &strict)?;
            Ok::<_, SqlError>(text.as_string_view().clone())
        };
        let mut nulls = array.logical_nulls();
        let values = match *pg_type {
            _ if !has_values => Values::Bool(BooleanArray::new_null(0)),
            Type::BOOL => Values::Bool(cast(DataType::Boolean)?.as_boolean().clone()),
            Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => {
                // This fails if a value is too large.
                let narrow = cast(match *pg_type {
                    Type::INT2 => DataType::Int16,
                    Type::INT4 => DataType::Int32,
                    Type::OID => DataType::UInt32,
                    _ => DataType::Int64,
                })?;
                let wide = cast_with_options(&narrow, &DataType::Int64, &strict)?;
                Values::Integer(
                    wide.as_primitive().clone(),
                    length_of(pg_type).unsigned_abs().into(),
                )
            }
            Type::FLOAT4 => Values::Float4(cast(DataType::Float32)?.as_primitive().clone()),
            Type::FLOAT8 => Values::Float8(cast(DataType::Float64)?.as_primitive().clone()),
            Type::NUMERIC => Values::Numeric(text()?),
            Type::JSONB => Values::Jsonb(text()?),
            Type::BYTEA => Values::Bytea(cast(DataType::BinaryView)?.as_binary_view().clone()),
            Type::DATE => Values::Date(cast(DataType::Date32)?.as_primitive().clone()),
            Type::TIME => Values::Time(
                cast(DataType::Time64(TimeUnit::Microsecond))?
                    .as_primitive()
                    .clone(),
            ),
            Type::TIMESTAMP | Type::TIMESTAMPTZ => {
                // Without a zone, the cast keeps each value's distance from the epoch.
                let instants = cast(DataType::Timestamp(TimeUnit::Microsecond, None))?;
                Values::Timestamp(
                    instants.as_primitive().clone(),
                    if *pg_type == Type::TIMESTAMP {
                        ""
                    } else {
                        "+00"
                    },
                )
            }
            Type::INTERVAL => Values::Interval(
                cast(DataType::Interval(IntervalUnit::MonthDayNano))?
                    .as_primitive()
                    .clone(),
            ),
            Type::TEXT_ARRAY => Values::TextArray(
                cast(DataType::new_list(DataType::Utf8, true))?
                    .as_list()
                    .clone(),
            ),
            _ => {
                let text = text()?;
                nulls = text.logical_nulls();
                Values::Text(text)
            }
        };
        Ok(Self {
            values,
            nulls,
            is_binary: column.is_binary,
        })
    }

    #[inline]
    pub(super) fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    #[inline]
    pub(super) fn push_text(&self, row: usize, out: &mut BytesMut) -> Result<()> {
        match &self.values {
            Values::Bool(values) => out.put_u8(if values.value(row) { b't' } else { b'f' }),
            Values::Integer(values, _) => {
                out.put_slice(itoa::Buffer::new().format(values.value(row)).as_bytes())
            }
            Values::Float4(values) => push_float(values.value(row), out),
            Values::Float8(values) => push_float(values.value(row), out),
            Values::Numeric(values) | Values::Text(values) | Values::Jsonb(values) => {
                out.put_slice(values.value(row).as_bytes())
            }
            Values::Bytea(values) => {
                out.put_slice(b"\\x");
                for byte in values.value(row) {
                    push(format_args!("{byte:02x}"), out);
                }
            }
            Values::Date(values) => push(in_range(values.value_as_date(row))?, out),
            Values::Time(values) => push(
                values.value_as_time(row).ok_or_else(out_of_range_error)?,
                out,
            ),
            Values::Timestamp(values, offset) => {
                push(in_range(values.value_as_datetime(row))?, out);
                out.put_slice(offset.as_bytes());
            }
            Values::Interval(values) => {
                let value = values.value(row);
                let (sign, time) = (
                    if value.nanoseconds < 0 { '-' } else { '+' },
                    value.nanoseconds.unsigned_abs() / 1000,
                );
                let (seconds, fraction) = (time / 1_000_000, time % 1_000_000);
                for (count, unit) in [(value.months, "mons"), (value.days, "days")] {
                    if count != 0 {
                        push(format_args!("{count} {unit} "), out);
                    }
                }
                if sign == '-' || value.months < 0 || value.days < 0 {
                    push(sign, out);
                }
                push(
                    format_args!(
                        "{:02}:{:02}:{:02}",
                        seconds / 3600,
                        seconds / 60 % 60,
                        seconds % 60
                    ),
                    out,
                );
                if fraction > 0 {
                    push(format_args!(".{fraction:06}"), out);
                }
            }
            Values::TextArray(values) => {
                let quoted = |item: Option<&str>| match item {
                    Some(text) => {
                        format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""))
                    }
                    None => "NULL".to_owned(),
                };
                let items: Vec<String> = values
                    .value(row)
                    .as_string::<i32>()
                    .iter()
                    .map(quoted)
                    .collect();
                push(format_args!("{{{}}}", items.join(",")), out);
            }
        }
        Ok(())
    }

    #[inline]
    fn push_binary(&self, row: usize, out: &mut BytesMut) -> Result<()> {
        const JSONB_VERSION: u8 = 1;
        match &self.values {
            Values::Bool(values) => out.put_u8(values.value(row).into()),
            Values::Integer(values, bytes) => out.put_int(values.value(row), *bytes),
            Values::Float4(values) => out.put_f32(values.value(row)),
            Values::Float8(values) => out.put_f64(values.value(row)),
            Values::Numeric(values) => push_numeric(values.value(row), out),
            Values::Text(values) => out.put_slice(values.value(row).as_bytes()),
            Values::Jsonb(values) => {
                out.put_u8(JSONB_VERSION);
                out.put_slice(values.value(row).as_bytes());
            }
            Values::Bytea(values) => out.put_slice(values.value(row)),
            Values::Date(values) => out.put_i32(
                values
                    .value(row)
                    .checked_sub(EPOCH_DAYS)
                    .ok_or_else(out_of_range_error)?,
            ),
            Values::Time(values) => out.put_i64(values.value(row)),
            Values::Timestamp(values, _) => out.put_i64(
                values
                    .value(row)
                    .checked_sub(EPOCH_MICROSECONDS)
                    .ok_or_else(out_of_range_error)?,
            ),
            Values::Interval(values) => {
                let value = values.value(row);
                out.put_i64(value.nanoseconds / 1000);
                out.put_i32(value.days);
                out.put_i32(value.months);
            }
            Values::TextArray(values) => {
                let items = values.value(row);
                // The dimensions, whether there are NULLs, the items' type, and the length and start.
                for word in [
                    1,
                    (items.null_count() > 0).into(),
                    Type::TEXT.oid(),
                    items.len() as u32,
                    1,
                ] {
                    out.put_u32(word);
                }
                for item in items.as_string::<i32>() {
                    out.put_i32(item.map_or(-1, |it| it.len() as i32));
                    out.put_slice(item.unwrap_or_default().as_bytes());
                }
            }
        }
        Ok(())
    }
}

fn push(value: impl Display, out: &mut BytesMut) {
    // The buffer grows as needed, so this cannot fail.
    let _ = write!(out, "{value}");
}

fn push_float(value: impl ryu::Float, out: &mut BytesMut) {
    let mut buffer = ryu::Buffer::new();
    let text = match buffer.format(value) {
        "inf" => "Infinity",
        "-inf" => "-Infinity",
        text => text.strip_suffix(".0").unwrap_or(text),
    };
    out.put_slice(text.as_bytes());
}

/// Other years have another spelling in PostgreSQL, which few clients read.
fn in_range<T: Datelike>(time: Option<T>) -> Result<T> {
    time.filter(|it| (1..=9999).contains(&it.year()))
        .ok_or_else(out_of_range_error)
}

fn out_of_range_error() -> SqlError {
    sql_error!(
        DATA_EXCEPTION,
        "a time is outside the years 1 to 9999: cast it to text"
    )
}

/// Appends a decimal such as `-12.50`, in digits of base 10,000.
fn push_numeric(text: &str, out: &mut BytesMut) {
    const NEGATIVE: u16 = 0x4000;
    let unsigned = text.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let (before, after) = (
        whole.len().next_multiple_of(4),
        fraction.len().next_multiple_of(4),
    );
    let padded = format!("{whole:0>before$}{fraction:0<after$}");
    let digit = |chunk: &[u8]| {
        chunk
            .iter()
            .fold(0, |sum, it| sum * 10 + u16::from(it & 0xf))
    };
    let mut digits: Vec<u16> = padded.as_bytes().chunks(4).map(digit).collect();
    while digits.pop_if(|last| *last == 0).is_some() {}
    let zeros = digits.iter().take_while(|it| **it == 0).count();
    let weight = if digits.is_empty() {
        0
    } else {
        (before / 4) as i16 - 1 - zeros as i16
    };
    out.put_u16((digits.len() - zeros) as u16);
    out.put_i16(weight);
    out.put_u16(if text.starts_with('-') { NEGATIVE } else { 0 });
    out.put_u16(fraction.len() as u16);
    for digit in &digits[zeros..] {
        out.put_u16(*digit);
    }
}
