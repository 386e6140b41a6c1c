//! `strftime` and `strptime`, with DuckDB's patterns.

use std::fmt::Write;
use std::sync::Arc;

use chrono::format::{Item, Parsed, StrftimeItems, parse};
use datafusion::arrow::array::{ArrayRef, AsArray, StringArray, TimestampMicrosecondArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;

use super::function::{Definition, text};
use super::times::{TIMESTAMP, instants, time, too_far_error, zone_of};
use crate::error::{excerpt, invalid};

pub(super) const FUNCTIONS: &[Definition] = &[
    Definition {
        names: &["strftime"],
        usage: "strftime(t, '%Y-%m-%d')",
        types: |given| match given {
            [value, pattern] => Some((vec![time(value)?, text(pattern)?], DataType::Utf8)),
            _ => None,
        },
        invoke: strftime,
    },
    Definition {
        names: &["strptime"],
        usage: "strptime('31.01.2026', '%d.%m.%Y')",
        types: |given| match given {
            [value, pattern] => Some((vec![text(value)?, text(pattern)?], TIMESTAMP)),
            _ => None,
        },
        invoke: strptime,
    },
];

/// The last pattern that was read, since most calls have only one.
#[derive(Default)]
struct Pattern<'a>(&'a str, Vec<Item<'static>>);

impl<'a> Pattern<'a> {
    fn items(&mut self, pattern: &'a str, is_for_parsing: bool) -> Result<&[Item<'static>]> {
        if self.0 != pattern {
            let items = in_chrono(pattern, is_for_parsing)
                .and_then(|it| StrftimeItems::new(&it).parse_to_owned().ok());
            let error = || {
                invalid!(
                    "the pattern '{}' has a % that is not supported: write one such as '%Y-%m-%d %H:%M:%S.%f'",
                    excerpt(pattern)
                )
            };
            *self = Self(pattern, items.ok_or_else(error)?);
        }
        Ok(&self.1)
    }
}

/// Respells the specifiers that mean something else in chrono.
fn in_chrono(pattern: &str, is_for_parsing: bool) -> Option<String> {
    let (mut result, mut characters) = (String::new(), pattern.chars());
    while let Some(character) = characters.next() {
        if character != '%' {
            result.push(character);
            continue;
        }
        match characters.next()? {
            'f' | 'g' | 'n' if is_for_parsing && result.ends_with('.') => {
                result.replace_range(result.len() - 1.., "%.f")
            }
            'f' => result += "%6f",
            'g' => result += "%3f",
            'n' => result += "%9f",
            'c' => result += "%Y-%m-%d %H:%M:%S",
            'x' => result += "%Y-%m-%d",
            'z' => result += if is_for_parsing { "%#z" } else { "%:z" },
            '-' => result.extend([
                '%',
                '-',
                characters.next().filter(|it| "dHIjmMSy".contains(*it))?,
            ]),
            same if "aAbBdGHIjmMpSuUVwWXyY%".contains(same) => result.extend(['%', same]),
            _ => return None,
        }
    }
    Some(result)
}

fn strftime(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let (times, zone, mut last) = (
        instants(&arguments[0]),
        zone_of(&arguments[0])?,
        Pattern::default(),
    );
    let print = |(row, (time, pattern))| {
        let (Some(_), Some(pattern)) = (time, pattern) else {
            return Ok(None);
        };
        let (time, mut text) = (
            times
                .value_as_datetime_with_tz(row, zone)
                .ok_or_else(too_far_error)?,
            String::new(),
        );
        write!(
            text,
            "{}",
            time.format_with_items(last.items(pattern, false)?.iter())
        )
        .map_err(|_| too_far_error())?;
        Ok(Some(text))
    };
    let rows = times
        .iter()
        .zip(arguments[1].as_string::<i32>())
        .enumerate();
    Ok(Arc::new(rows.map(print).collect::<Result<StringArray>>()?))
}

fn strptime(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut last = Pattern::default();
    let read = |pair| {
        let (Some(text), Some(pattern)) = pair else {
            return Ok(None);
        };
        let time = microseconds(text, last.items(pattern, true)?);
        let error = || {
            invalid!(
                "'{}' is no time in the pattern '{}': use CASE to leave such text out",
                excerpt(text),
                excerpt(pattern)
            )
        };
        Ok(Some(time.ok_or_else(error)?))
    };
    let rows = arguments[0]
        .as_string::<i32>()
        .iter()
        .zip(arguments[1].as_string::<i32>());
    Ok(Arc::new(
        rows.map(read)
            .collect::<Result<TimestampMicrosecondArray>>()?,
    ))
}

/// What the pattern lacks is taken from the first moment of 1900, in UTC.
fn microseconds(text: &str, items: &[Item]) -> Option<i64> {
    let mut parsed = Parsed::new();
    parse(&mut parsed, text.trim(), items.iter()).ok()?;
    // chrono would take 69 for 2069.
    if parsed.year_mod_100() == Some(69) && parsed.year().is_none() {
        parsed.set_year_div_100(19).ok()?;
    }
    // Setting a field that has another value fails, and leaves it as it is.
    if parsed.to_naive_date().is_err() && parsed.year_mod_100().is_none() {
        let _ = parsed.set_year(1900);
    }
    let has_week = parsed
        .week_from_sun()
        .or(parsed.week_from_mon())
        .or(parsed.isoweek())
        .is_some();
    if parsed.to_naive_date().is_err() && !has_week && parsed.ordinal().is_none() {
        let _ = (parsed.set_month(1), parsed.set_day(1));
    }
    let _ = (
        parsed.set_ampm(false),
        parsed.set_hour12(12),
        parsed.set_minute(0),
        parsed.set_second(0),
        parsed.set_offset(0),
    );
    Some(parsed.to_datetime().ok()?.timestamp_micros())
}
