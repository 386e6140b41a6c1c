//! Reads a parameter's value from PostgreSQL's text and binary formats.

use std::collections::HashMap;

use bytes::Buf;
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::common::metadata::ScalarAndMetadata;
use pgwire::api::Type;

use super::error::{Result, sql_error};
use super::types::{EPOCH_DAYS, EPOCH_MICROSECONDS, item_type, sql_name};

const UTC: &str = "+00:00";

/// Returns the value of the parameter with this number.
pub(super) fn decode(
    bytes: Option<&[u8]>,
    is_binary: bool,
    pg_type: &Type,
    number: usize,
    time_zone: &str,
) -> Result<ScalarAndMetadata> {
    let value = match bytes {
        None => Some(ScalarValue::Null),
        Some(bytes) if is_binary => from_binary(bytes, pg_type),
        Some(bytes) if *pg_type == Type::TIMESTAMPTZ => {
            let in_zone = DataType::Timestamp(TimeUnit::Microsecond, Some(time_zone.into()));
            str::from_utf8(bytes)
                .ok()
                .and_then(|text| ScalarValue::from(text).cast_to(&in_zone).ok())
        }
        Some(bytes) => str::from_utf8(bytes)
            .ok()
            .and_then(|text| from_text(text, pg_type)),
    };
    let is_json = |it: &Type| matches!(*it, Type::JSON | Type::JSONB);
    let has_json_items = item_type(pg_type).is_some_and(|it| is_json(&it));
    let value = value.map(|it| if has_json_items { json_array(it) } else { it });
    let value = value.ok_or_else(|| {
        sql_error!(
            INVALID_TEXT_REPRESENTATION,
            "${number} cannot be read as {}: check its value, or cast it to another type",
            sql_name(pg_type)
        )
    })?;
    let json = HashMap::from([("ARROW:extension:name".to_owned(), "arrow.json".to_owned())]);
    Ok(ScalarAndMetadata::new(
        value,
        (has_json_items || is_json(pg_type)).then(|| json.into()),
    ))
}

/// Joins a list of JSON texts into one, so that a write stores their values.
fn json_array(list: ScalarValue) -> ScalarValue {
    let ScalarValue::List(list) = &list else {
        return list;
    };
    let items: Vec<&str> = list
        .values()
        .as_string::<i32>()
        .iter()
        .map(|it| it.unwrap_or("null"))
        .collect();
    format!("[{}]", items.join(",")).into()
}

/// Returns the type that a parameter's value has in a statement. A number is as wide as a literal.
pub(super) fn data_type_of(pg_type: &Type) -> DataType {
    match *pg_type {
        Type::BOOL => DataType::Boolean,
        Type::INT2 | Type::INT4 | Type::INT8 | Type::OID => DataType::Int64,
        Type::FLOAT4 | Type::FLOAT8 | Type::NUMERIC => DataType::Float64,
        Type::BYTEA => DataType::Binary,
        Type::DATE => DataType::Date32,
        Type::TIME => DataType::Time64(TimeUnit::Microsecond),
        Type::TIMESTAMP => DataType::Timestamp(TimeUnit::Microsecond, None),
        Type::TIMESTAMPTZ => DataType::Timestamp(TimeUnit::Microsecond, Some(UTC.into())),
        Type::INTERVAL => DataType::Interval(IntervalUnit::MonthDayNano),
        _ => item_type(pg_type).map_or(DataType::Utf8, |item| {
            DataType::new_list(data_type_of(&item), true)
        }),
    }
}

fn from_text(text: &str, pg_type: &Type) -> Option<ScalarValue> {
    match *pg_type {
        Type::NUMERIC => numeric(text.trim()),
        Type::UUID => Some(uuid::Uuid::try_parse(text.trim()).ok()?.to_string().into()),
        Type::BYTEA => {
            let digits = text.strip_prefix("\\x")?;
            let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
            Some(ScalarValue::Binary(Some(
                (0..digits.len())
                    .step_by(2)
                    .map(byte)
                    .collect::<Option<_>>()?,
            )))
        }
        Type::INTERVAL => {
            let words: Vec<String> = text.split_whitespace().map(clock_in_words).collect();
            ScalarValue::from(words.join(" "))
                .cast_to(&data_type_of(pg_type))
                .ok()
        }
        // JDBC adds the client's offset to a time and to a date, and PostgreSQL drops it.
        Type::TIMESTAMP => {
            let offset = text
                .find(':')
                .and_then(|at| Some(at + text[at..].find(['+', '-', 'Z'])?));
            ScalarValue::from(text[..offset.unwrap_or(text.len())].trim())
                .cast_to(&data_type_of(pg_type))
                .ok()
        }
        Type::DATE => ScalarValue::from(text.split(' ').next()?)
            .cast_to(&DataType::Date32)
            .ok(),
        _ if let Some(item) = item_type(pg_type) => {
            let value = |text: Option<String>| {
                text.map_or(Some(ScalarValue::Null), |it| from_text(&it, &item))
            };
            list(
                array_items(text)?
                    .into_iter()
                    .map(value)
                    .collect::<Option<_>>()?,
                &item,
            )
        }
        _ => ScalarValue::from(text).cast_to(&data_type_of(pg_type)).ok(),
    }
}

/// Spells out a part of an interval such as `-1:30:05`, which Arrow does not read.
fn clock_in_words(part: &str) -> String {
    if !part.contains(':') {
        return part.to_owned();
    }
    let sign = if part.starts_with('-') { "-" } else { "" };
    let amounts = part
        .trim_start_matches(['-', '+'])
        .splitn(3, ':')
        .zip(["hours", "minutes", "seconds"]);
    let words: Vec<String> = amounts
        .map(|(amount, unit)| format!("{sign}{amount} {unit}"))
        .collect();
    words.join(" ")
}

/// Returns a double, as a literal with a point is. A number whose digits that would lose keeps them.
fn numeric(text: &str) -> Option<ScalarValue> {
    let (float, fraction) = (
        text.parse::<f64>().ok()?,
        text.split_once('.').map_or("", |it| it.1),
    );
    let shortest = if fraction.is_empty() {
        text
    } else {
        text.trim_end_matches('0').trim_end_matches('.')
    };
    if let Ok(whole) = shortest.parse::<i64>()
        && whole.unsigned_abs() >= 1 << f64::MANTISSA_DIGITS
    {
        return Some(whole.into());
    }
    if float.to_string() == shortest || text.contains(|c: char| c.is_ascii_alphabetic()) {
        return Some(float.into());
    }
    ScalarValue::from(text)
        .cast_to(&DataType::Decimal128(38, fraction.len().try_into().ok()?))
        .ok()
}

/// Splits an array of one dimension, such as `{a,"b c",NULL}`.
pub(super) fn array_items(text: &str) -> Option<Vec<Option<String>>> {
    let inside = text.trim().strip_prefix('{')?.strip_suffix('}')?.trim();
    let (mut items, mut item, mut is_quoted, mut has_quotes) =
        (Vec::new(), String::new(), false, false);
    let mut characters = inside.chars().chain((!inside.is_empty()).then_some(','));
    while let Some(character) = characters.next() {
        match character {
            '\\' => item.push(characters.next()?),
            '"' => (is_quoted, has_quotes) = (!is_quoted, true),
            _ if is_quoted => item.push(character),
            '{' | '}' => return None,
            ',' => {
                let item = std::mem::take(&mut item);
                items.push(if std::mem::take(&mut has_quotes) {
                    Some(item)
                } else {
                    Some(item.trim().to_owned()).filter(|it| !it.eq_ignore_ascii_case("NULL"))
                });
            }
            _ if character.is_whitespace() && (item.is_empty() || has_quotes) => {}
            _ => item.push(character),
        }
    }
    (!is_quoted && item.is_empty()).then_some(items)
}

fn list(items: Vec<ScalarValue>, item_type: &Type) -> Option<ScalarValue> {
    let data_type = data_type_of(item_type);
    // As a double, a number with more digits would lose some.
    items
        .iter()
        .all(|it| it.is_null() || it.data_type() == data_type)
        .then_some(())?;
    let items: Vec<_> = items
        .iter()
        .map(|it| it.cast_to(&data_type).ok())
        .collect::<Option<_>>()?;
    Some(ScalarValue::List(ScalarValue::new_list_nullable(
        &items, &data_type,
    )))
}

fn from_binary(mut bytes: &[u8], pg_type: &Type) -> Option<ScalarValue> {
    let text = |bytes| str::from_utf8(bytes).ok().map(ScalarValue::from);
    let instant =
        |bytes: &[u8]| i64::from_be_bytes(bytes.try_into().ok()?).checked_add(EPOCH_MICROSECONDS);
    Some(match *pg_type {
        Type::BOOL => (u8::from_be_bytes(bytes.try_into().ok()?) != 0).into(),
        Type::INT2 => i64::from(i16::from_be_bytes(bytes.try_into().ok()?)).into(),
        Type::INT4 => i64::from(i32::from_be_bytes(bytes.try_into().ok()?)).into(),
        Type::OID => i64::from(u32::from_be_bytes(bytes.try_into().ok()?)).into(),
        Type::INT8 => i64::from_be_bytes(bytes.try_into().ok()?).into(),
        // By way of its text, 0.1 stays 0.1.
        Type::FLOAT4 => from_text(
            &f32::from_be_bytes(bytes.try_into().ok()?).to_string(),
            pg_type,
        )?,
        Type::FLOAT8 => f64::from_be_bytes(bytes.try_into().ok()?).into(),
        Type::NUMERIC => numeric(&numeric_text(bytes)?)?,
        Type::TEXT
        | Type::VARCHAR
        | Type::BPCHAR
        | Type::NAME
        | Type::CHAR
        | Type::JSON
        | Type::UNKNOWN => text(bytes)?,
        Type::JSONB => text(bytes.strip_prefix(&[1])?)?,
        Type::UUID => uuid::Uuid::from_slice(bytes).ok()?.to_string().into(),
        Type::BYTEA => ScalarValue::Binary(Some(bytes.to_vec())),
        Type::DATE => ScalarValue::Date32(Some(
            i32::from_be_bytes(bytes.try_into().ok()?).checked_add(EPOCH_DAYS)?,
        )),
        Type::TIME => {
            ScalarValue::Time64Microsecond(Some(i64::from_be_bytes(bytes.try_into().ok()?)))
        }
        Type::TIMESTAMP => ScalarValue::TimestampMicrosecond(Some(instant(bytes)?), None),
        Type::TIMESTAMPTZ => {
            ScalarValue::TimestampMicrosecond(Some(instant(bytes)?), Some(UTC.into()))
        }
        Type::INTERVAL => {
            let nanoseconds = bytes.try_get_i64().ok()?.checked_mul(1000)?;
            let (days, months) = (bytes.try_get_i32().ok()?, bytes.try_get_i32().ok()?);
            ScalarValue::new_interval_mdn(months, days, nanoseconds)
        }
        _ => binary_array(bytes, &item_type(pg_type)?)?,
    })
}

fn binary_array(mut bytes: &[u8], item_type: &Type) -> Option<ScalarValue> {
    // After the number of dimensions come a flag and the items' type, and for each a length and a start.
    let dimensions = bytes.try_get_u32().ok().filter(|it| *it <= 1)?;
    bytes = bytes.get(8 + 8 * dimensions as usize..)?;
    let mut items = Vec::new();
    while !bytes.is_empty() {
        items.push(match usize::try_from(bytes.try_get_i32().ok()?) {
            Ok(length) => from_binary(bytes.split_off(..length)?, item_type)?,
            Err(_) => ScalarValue::Null,
        });
    }
    list(items, item_type)
}

/// Prints a number whose digits are of base 10,000.
fn numeric_text(mut bytes: &[u8]) -> Option<String> {
    /// A double has no more digits before its point, nor a decimal after it.
    const MAX_DIGITS: i16 = 320;
    let mut word = || bytes.try_get_i16().ok();
    let (count, weight, sign, scale) = (word()?, word()?, word()?, word()?);
    let digits: Vec<i16> = (0..count).map(|_| word()).collect::<Option<_>>()?;
    if !(-MAX_DIGITS..MAX_DIGITS / 4).contains(&weight) || !(0..MAX_DIGITS).contains(&scale) {
        return None;
    }
    let digit = |power: i16| {
        let digit = usize::try_from(weight - power)
            .ok()
            .and_then(|at| digits.get(at));
        format!("{:04}", digit.unwrap_or(&0))
    };
    let whole: String = (0..=weight).rev().map(digit).collect();
    let fraction: String = (-(scale + 3) / 4..0).rev().map(digit).collect();
    let sign = match sign {
        0 => "",
        0x4000 => "-",
        _ => return None,
    };
    let text = format!(
        "{sign}{:0>1}.{}",
        whole.trim_start_matches('0'),
        fraction.get(..scale as usize)?
    );
    Some(text.trim_end_matches('.').to_owned())
}
