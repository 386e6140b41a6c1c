//! Arithmetic on dates and times, which may also be ISO text.

use std::sync::Arc;

use chrono::{Datelike, Months, NaiveDate, NaiveDateTime};
use datafusion::arrow::array::timezone::Tz;
use datafusion::arrow::array::{
    ArrayRef, AsArray, Date32Array, Int64Array, IntervalMonthDayNanoArray,
    TimestampMicrosecondArray,
};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::{
    DataType, Date32Type, Int64Type, IntervalMonthDayNano, IntervalUnit, TimeUnit,
    TimestampMicrosecondType,
};
use datafusion::error::{DataFusionError, Result};

use super::function::{Definition, integer, text};
use crate::error::{excerpt, invalid};

pub(super) const TIMESTAMP: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

pub(super) const FUNCTIONS: &[Definition] = &[
    Definition {
        names: &["datediff", "date_diff"],
        usage: "datediff('day', earlier, later), or for days datediff(later, earlier)",
        types: |given| match given {
            [unit, start, end] => {
                Some((vec![text(unit)?, time(start)?, time(end)?], DataType::Int64))
            }
            [end, start] => Some((vec![time(end)?, time(start)?], DataType::Int64)),
            _ => None,
        },
        invoke: date_diff,
    },
    Definition {
        names: &["dateadd", "date_add"],
        usage: "dateadd('month', 2, t), dateadd(t, INTERVAL '2 months'), or for days dateadd(t, 2)",
        types: |given| match given {
            [unit, count, start] => Some((
                vec![text(unit)?, integer(count)?, time(start)?],
                time(start)?,
            )),
            [start, DataType::Interval(_)] => Some((
                vec![time(start)?, DataType::Interval(IntervalUnit::MonthDayNano)],
                time(start)?,
            )),
            [start, days] => Some((vec![time(start)?, integer(days)?], DataType::Date32)),
            _ => None,
        },
        invoke: date_add,
    },
    Definition {
        names: &["last_day"],
        usage: "last_day(t)",
        types: |given| match given {
            [only] => Some((vec![time(only)?], DataType::Date32)),
            _ => None,
        },
        invoke: |arguments| {
            let last = |time: NaiveDateTime| {
                time.date()
                    .with_day(1)?
                    .checked_add_months(Months::new(1))?
                    .pred_opt()
            };
            dates(
                local_times(&arguments[0])?
                    .into_iter()
                    .map(|it| it.map(last)),
            )
        },
    },
    Definition {
        names: &["epoch_ms"],
        usage: "epoch_ms(t) for milliseconds since 1970, or epoch_ms(milliseconds) for a time",
        types: |given| match given {
            [only] if only.is_integer() => Some((vec![DataType::Int64], TIMESTAMP)),
            [only] => Some((vec![time(only)?], DataType::Int64)),
            _ => None,
        },
        invoke: |arguments| match arguments[0].as_primitive_opt::<Int64Type>() {
            Some(milliseconds) => Ok(Arc::new(
                milliseconds.try_unary::<_, TimestampMicrosecondType, _>(|it| {
                    it.checked_mul(1000).ok_or_else(too_far_error)
                })?,
            )),
            None => Ok(Arc::new(
                instants(&arguments[0]).unary::<_, Int64Type>(|it| it.div_euclid(1000)),
            )),
        },
    },
];

/// Returns the type for an argument that must be a date, a time or ISO text.
pub(super) fn time(given: &DataType) -> Option<DataType> {
    match given {
        DataType::Timestamp(_, zone) => {
            Some(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
        }
        DataType::Date32 | DataType::Date64 => Some(TIMESTAMP),
        _ => text(given).map(|_| TIMESTAMP),
    }
}

pub(super) fn instants(times: &ArrayRef) -> &TimestampMicrosecondArray {
    times.as_primitive()
}

pub(super) fn zone_of(times: &ArrayRef) -> Result<Tz> {
    Ok(instants(times).timezone().unwrap_or("+00:00").parse()?)
}

/// Returns what a clock in the column's zone shows.
fn local_times(times: &ArrayRef) -> Result<Vec<Option<NaiveDateTime>>> {
    let (zone, values) = (zone_of(times)?, instants(times));
    let local = |row| {
        values
            .value_as_datetime_with_tz(row, zone)
            .map(|it| it.naive_local())
            .ok_or_else(too_far_error)
    };
    (values.iter().enumerate())
        .map(|(row, value)| value.map(|_| local(row)).transpose())
        .collect()
}

pub(super) fn too_far_error() -> DataFusionError {
    invalid!("a date is out of range: check the unit of the number that it comes from").into()
}

/// Takes `None` for NULL, and `Some(None)` for a date that is out of range.
fn dates(values: impl Iterator<Item = Option<Option<NaiveDate>>>) -> Result<ArrayRef> {
    let days = values.map(|it| {
        it.map(|date| {
            date.map(Date32Type::from_naive_date)
                .ok_or_else(too_far_error)
        })
        .transpose()
    });
    Ok(Arc::new(days.collect::<Result<Date32Array>>()?))
}

/// A length of time, in the one of the three kinds that it is counted in.
#[derive(Clone, Copy)]
enum Unit {
    Months(i64),
    Days(i64),
    Microseconds(i64),
}

impl Unit {
    fn named(name: &str) -> Result<Self> {
        Ok(match name.to_lowercase().trim_end_matches('s') {
            "year" => Self::Months(12),
            "quarter" => Self::Months(3),
            "month" => Self::Months(1),
            "week" => Self::Days(7),
            "day" => Self::Days(1),
            "hour" => Self::Microseconds(3_600_000_000),
            "minute" => Self::Microseconds(60_000_000),
            "second" => Self::Microseconds(1_000_000),
            "millisecond" => Self::Microseconds(1000),
            "microsecond" => Self::Microseconds(1),
            _ => {
                return Err(invalid!(
                    "'{}' is no unit of time: write one from 'year' to 'microsecond'",
                    excerpt(name)
                )
                .into());
            }
        })
    }

    fn times(self, count: i64) -> Option<IntervalMonthDayNano> {
        let product = |size: i64| count.checked_mul(size);
        Some(match self {
            Self::Months(size) => IntervalMonthDayNano::new(product(size)?.try_into().ok()?, 0, 0),
            Self::Days(size) => IntervalMonthDayNano::new(0, product(size)?.try_into().ok()?, 0),
            Self::Microseconds(size) => IntervalMonthDayNano::new(0, 0, product(size * 1000)?),
        })
    }
}

/// Counts the boundaries of a unit between two times, as DuckDB does. Only weeks are whole ones.
fn date_diff(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let (units, start, end) = match arguments {
        [units, start, end] => (Some(units.as_string::<i32>()), start, end),
        _ => (None, &arguments[1], &arguments[0]),
    };
    let times = local_times(start)?.into_iter().zip(local_times(end)?);
    let mut units = units.map(|it| it.iter());
    let difference =
        |(row, (from, to)): (usize, (Option<NaiveDateTime>, Option<NaiveDateTime>))| {
            let unit = units.as_mut().map_or(Some("day"), |it| it.next().flatten());
            let (Some(unit), Some(from), Some(to)) = (unit, from, to) else {
                return Ok(None);
            };
            let months = |it: NaiveDateTime| i64::from(it.year()) * 12 + i64::from(it.month0());
            Ok(Some(match Unit::named(unit)? {
                Unit::Months(size) => months(to).div_euclid(size) - months(from).div_euclid(size),
                Unit::Days(size) => (to.date() - from.date()).num_days() / size,
                Unit::Microseconds(size) => instants(end)
                    .value(row)
                    .div_euclid(size)
                    .saturating_sub(instants(start).value(row).div_euclid(size)),
            }))
        };
    Ok(Arc::new(
        times
            .enumerate()
            .map(difference)
            .collect::<Result<Int64Array>>()?,
    ))
}

fn date_add(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    if let [units, counts, start] = arguments {
        let interval = |pair: (Option<&str>, Option<i64>)| match pair {
            (Some(unit), Some(count)) => Unit::named(unit)?
                .times(count)
                .ok_or_else(too_far_error)
                .map(Some),
            _ => Ok(None),
        };
        let intervals = units
            .as_string::<i32>()
            .iter()
            .zip(counts.as_primitive::<Int64Type>())
            .map(interval);
        return Ok(numeric::add(
            start,
            &intervals.collect::<Result<IntervalMonthDayNanoArray>>()?,
        )?);
    }
    let Some(days) = arguments[1].as_primitive_opt::<Int64Type>() else {
        return Ok(numeric::add(&arguments[0], &arguments[1])?);
    };
    let later = |(time, days): (NaiveDateTime, i64)| {
        time.date()
            .checked_add_signed(chrono::TimeDelta::try_days(days)?)
    };
    dates(
        (local_times(&arguments[0])?.into_iter().zip(days))
            .map(|(time, days)| time.zip(days).map(later)),
    )
}
