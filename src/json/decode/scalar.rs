//! Decodes the less common scalar types: `UInt64`, decimals, dates, times and intervals.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Decimal128Array, Decimal256Array, Int32Array, Int64Array, IntervalMonthDayNanoArray,
    UInt64Array, make_array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::cast_utils::{
    parse_interval_month_day_nano, string_to_time_nanoseconds,
};
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano, IntervalUnit, i256};

use crate::error::Result;
use crate::json::path::Path;
use crate::json::text::{parse_float, parse_integer};
use crate::json::time::{
    DAY, MICROSECOND, MILLISECOND, TimeKind, TimeMode, datetime, nanoseconds_in,
};

/// How to read one of these types from a JSON number or string. Every value is held as an `i256`
/// until the array is built.
#[derive(Debug, Clone, Copy)]
pub(super) enum Scalar {
    Unsigned,
    Decimal {
        precision: u8,
        scale: i8,
    },
    /// A timestamp. `stored` is the unit of a stored number, and `unit` is that of the column, both
    /// in nanoseconds.
    Instant {
        stored: i128,
        unit: i128,
        mode: TimeMode,
    },
    /// A date, with units as for `Instant`.
    Date {
        stored: i128,
        unit: i128,
        mode: TimeMode,
    },
    TimeOfDay {
        unit: i128,
    },
    Interval,
}

impl Scalar {
    /// The reader for a type, or `None` if the type is not one of these.
    pub(super) fn for_type(data_type: &DataType, path: &Path, mode: TimeMode) -> Option<Self> {
        let date = |unit| Self::Date {
            stored: mode.unit(path, TimeKind::Date),
            unit,
            mode,
        };
        Some(match *data_type {
            DataType::UInt64 => Self::Unsigned,
            DataType::Decimal32(precision, scale)
            | DataType::Decimal64(precision, scale)
            | DataType::Decimal128(precision, scale)
            | DataType::Decimal256(precision, scale) => Self::Decimal { precision, scale },
            DataType::Timestamp(unit, _) => Self::Instant {
                stored: mode.unit(path, TimeKind::Timestamp),
                unit: nanoseconds_in(unit),
                mode,
            },
            DataType::Date32 => date(DAY),
            DataType::Date64 => date(MILLISECOND),
            DataType::Time32(unit) | DataType::Time64(unit) => Self::TimeOfDay {
                unit: nanoseconds_in(unit),
            },
            DataType::Interval(IntervalUnit::MonthDayNano) => Self::Interval,
            _ => return None,
        })
    }

    /// Reads a JSON number. Returns `None` for a misfit.
    pub(super) fn read_number(self, token: &[u8]) -> Option<i256> {
        let value = match self {
            Self::Unsigned => parse_integer(token).filter(|n| u64::try_from(*n).is_ok())?,
            Self::Decimal { precision, scale } => return parse_decimal(token, precision, scale),
            Self::Instant { stored, unit, .. } => in_unit(parse_nanoseconds(token, stored)?, unit)?,
            Self::Date {
                stored: DAY, unit, ..
            } => date_in_unit(parse_integer(token)?, unit)?,
            Self::Date { stored, unit, mode } => {
                date_in_unit(mode.date_of(parse_nanoseconds(token, stored)?)?, unit)?
            }
            Self::TimeOfDay { .. } | Self::Interval => return None,
        };
        Some(i256::from_i128(value))
    }

    /// Reads the contents of a JSON string. Returns `None` for a misfit.
    pub(super) fn read_text(self, text: &str) -> Option<i256> {
        let value = match self {
            Self::Instant { unit, mode, .. } => in_unit(mode.parse_instant(text)?, unit)?,
            Self::Date { unit, mode, .. } => date_in_unit(mode.parse_date(text)?, unit)?,
            Self::TimeOfDay { unit } => i128::from(string_to_time_nanoseconds(text).ok()?) / unit,
            Self::Interval => {
                let parts = parse_interval_month_day_nano(text).ok()?;
                let months_and_days =
                    i128::from(parts.months) << 32 | i128::from(parts.days as u32);
                return Some(i256::from_parts(parts.nanoseconds as u128, months_and_days));
            }
            Self::Unsigned | Self::Decimal { .. } => return None,
        };
        Some(i256::from_i128(value))
    }

    /// Whether a number that is read as microseconds falls in January 1970, which suggests that it
    /// was written in seconds or milliseconds.
    pub(super) fn suggests_other_unit(self, token: &[u8]) -> bool {
        matches!(
            self,
            Self::Instant {
                stored: MICROSECOND,
                ..
            }
        ) && parse_nanoseconds(token, MICROSECOND).is_some_and(|at| (1..31 * DAY).contains(&at))
    }

    /// Builds an array of `data_type` from the values that were read.
    pub(super) fn finish(
        self,
        values: &[i256],
        nulls: Option<NullBuffer>,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        let narrow = values.iter().map(|value| value.as_i128());
        let array: ArrayRef = match (self, data_type.primitive_width()) {
            (Self::Interval, _) => {
                let intervals = values.iter().map(|value| {
                    let (nanoseconds, high) = value.to_parts();
                    IntervalMonthDayNano::new((high >> 32) as i32, high as i32, nanoseconds as i64)
                });
                Arc::new(IntervalMonthDayNanoArray::try_new(
                    intervals.collect(),
                    nulls,
                )?)
            }
            (Self::Unsigned, _) => Arc::new(UInt64Array::try_new(
                narrow.map(|n| n as u64).collect(),
                nulls,
            )?),
            (_, Some(4)) => Arc::new(Int32Array::try_new(
                narrow.map(|n| n as i32).collect(),
                nulls,
            )?),
            (_, Some(8)) => Arc::new(Int64Array::try_new(
                narrow.map(|n| n as i64).collect(),
                nulls,
            )?),
            (_, Some(16)) => Arc::new(Decimal128Array::try_new(narrow.collect(), nulls)?),
            _ => Arc::new(Decimal256Array::try_new(values.to_vec().into(), nulls)?),
        };
        // The values are already in the column's unit or scale, so only the data type changes.
        Ok(make_array(
            array
                .to_data()
                .into_builder()
                .data_type(data_type.clone())
                .build()?,
        ))
    }
}

/// Casts an array to a related type, such as `Utf8` to `Utf8View`, unless it already has that type.
pub(super) fn cast_if_needed(array: ArrayRef, data_type: &DataType) -> Result<ArrayRef> {
    Ok(if array.data_type() == data_type {
        array
    } else {
        cast(&array, data_type)?
    })
}

/// Parses a number of `unit`s, which may have a fraction, as nanoseconds.
fn parse_nanoseconds(token: &[u8], unit: i128) -> Option<i128> {
    match parse_integer(token) {
        Some(whole) => whole.checked_mul(unit),
        None => {
            let number = parse_float(token).filter(|number| number.abs() < 1e19)?;
            Some(number.floor() as i128 * unit + ((number - number.floor()) * unit as f64) as i128)
        }
    }
}

/// Converts an instant to the column's unit. Returns `None` if it overflows, or is outside the
/// range of calendar dates.
fn in_unit(nanoseconds: i128, unit: i128) -> Option<i128> {
    datetime(nanoseconds)?;
    Some(nanoseconds.div_euclid(unit)).filter(|value| i64::try_from(*value).is_ok())
}

fn date_in_unit(days: i128, unit: i128) -> Option<i128> {
    in_unit(days.checked_mul(DAY)?, unit)
}

/// Parses a number at the column's scale, rounding half away from zero as SQL's CAST does. Returns
/// `None` if it exceeds the precision.
fn parse_decimal(token: &[u8], precision: u8, scale: i8) -> Option<i256> {
    let text = std::str::from_utf8(token).ok()?;
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.trim_start_matches('-');
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let kept_digits =
        whole.len() as i64 + i64::from(exponent.parse::<i32>().ok()?) + i64::from(scale);
    if kept_digits > 400 {
        return None;
    }
    let ten = i256::from_i128(10);
    let mut digits = whole
        .bytes()
        .chain(fraction.bytes())
        .chain(std::iter::repeat(b'0'));
    let mut value = i256::ZERO;
    for digit in digits
        .by_ref()
        .take(usize::try_from(kept_digits).unwrap_or(0))
    {
        value = value
            .checked_mul(ten)?
            .checked_add(i256::from_i128(i128::from(digit - b'0')))?;
    }
    if kept_digits >= 0 && digits.next() >= Some(b'5') {
        value = value.checked_add(i256::ONE)?;
    }
    (value < ten.checked_pow(u32::from(precision))?).then(|| {
        if mantissa.starts_with('-') {
            value.wrapping_neg()
        } else {
            value
        }
    })
}
