//! `format`, with the most used part of DuckDB's fields, such as `{}`, `{1}` and `{:>8,.2f}`.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::error::Result;
use regex::{Captures, Regex};

use super::function::{Definition, text};
use crate::error::{excerpt, invalid};

const USAGE: &str = "format('{} costs {:.2f}', name, price)";

pub(super) const FUNCTIONS: &[Definition] = &[Definition {
    names: &["format"],
    usage: USAGE,
    types: |given| {
        let (pattern, values) = given.split_first()?;
        let value = |it: &DataType| match it {
            _ if it.is_floating() || it.is_decimal() => Some(DataType::Float64),
            _ if it.is_integer() => Some(it.clone()),
            _ => (!it.is_nested()).then_some(DataType::Utf8),
        };
        let types = std::iter::once(text(pattern)).chain(values.iter().map(value));
        Some((types.collect::<Option<_>>()?, DataType::Utf8))
    },
    invoke: |arguments| {
        let values = &arguments[1..];
        let row = |(row, pattern): (usize, Option<&str>)| {
            let pattern = pattern.filter(|_| values.iter().all(|it| it.is_valid(row)));
            pattern.map(|it| format(it, values, row)).transpose()
        };
        Ok(Arc::new(
            arguments[0]
                .as_string::<i32>()
                .iter()
                .enumerate()
                .map(row)
                .collect::<Result<StringArray>>()?,
        ))
    },
}];

/// A doubled brace, a field, or a brace that begins neither.
static PART: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let field = r"\{(?<index>[0-9]{0,3})(?::(?:(?<fill>[^{}])?(?<align>[<>^]))?(?<zero>0)?(?<width>[0-9]{0,3})(?<commas>,)?(?:\.(?<precision>[0-9]{1,2}))?(?<kind>[dfs])?)?\}";
    Regex::new(&format!(r"\{{\{{|\}}\}}|{field}|[{{}}]")).ok()
});

fn format(pattern: &str, values: &[ArrayRef], row: usize) -> Result<String> {
    let mismatch = || {
        invalid!(
            "the fields of '{}' do not fit its values: write them as in {USAGE}",
            excerpt(pattern)
        )
    };
    let (mut result, mut copied, mut fields) = (String::new(), 0, 0);
    for part in PART.iter().flat_map(|it| it.captures_iter(pattern)) {
        let whole = part.get_match();
        result += &pattern[copied..whole.start()];
        copied = whole.end();
        if let Some(index) = part.name("index") {
            let value = values.get(index.as_str().parse().unwrap_or(fields));
            result += &value
                .and_then(|it| field(&part, it, row))
                .ok_or_else(mismatch)?;
            fields += 1;
        } else {
            result += whole
                .as_str()
                .get(1..)
                .filter(|it| !it.is_empty())
                .ok_or_else(mismatch)?;
        }
    }
    // PostgreSQL's `%s` would otherwise pass for plain text.
    if fields == 0 && !values.is_empty() {
        return Err(mismatch().into());
    }
    Ok(result + &pattern[copied..])
}

fn field(spec: &Captures, values: &ArrayRef, row: usize) -> Option<String> {
    let part = |name| spec.name(name).map(|it| it.as_str());
    let (is_number, precision) = (
        values.data_type().is_numeric(),
        part("precision").and_then(|it| it.parse().ok()),
    );
    let float = values
        .as_primitive_opt::<Float64Type>()
        .map(|it| it.value(row));
    let mut text = match (float, part("kind"), precision) {
        (Some(float), Some("f"), _) => format!("{float:.*}", precision.unwrap_or(6)).to_lowercase(),
        (Some(float), None, None) => shortest(float),
        (None, kind, None) if kind.is_none_or(|it| it == if is_number { "d" } else { "s" }) => {
            array_value_to_string(values, row).ok()?
        }
        _ => return None,
    };
    let sign = usize::from(is_number && text.starts_with('-'));
    if part("commas").is_some() {
        let digits =
            is_number.then(|| text[sign..].bytes().take_while(u8::is_ascii_digit).count())?;
        for from_end in (3..digits).step_by(3) {
            text.insert(sign + digits - from_end, ',');
        }
    }
    let missing = part("width")
        .and_then(|it| it.parse().ok())
        .unwrap_or(0_usize)
        .saturating_sub(text.chars().count());
    let before = match part("align") {
        None if part("zero").is_some() => {
            text.insert_str(is_number.then_some(sign)?, &"0".repeat(missing));
            return Some(text);
        }
        Some("^") => missing / 2,
        Some(">") => missing,
        None if is_number => missing,
        _ => 0,
    };
    let fill = part("fill").unwrap_or(" ");
    Some(fill.repeat(before) + &text + &fill.repeat(missing - before))
}

/// Prints a double with a point or an exponent of two digits, as in `1.0` and `1e+20`.
fn shortest(float: f64) -> String {
    let text = format!("{float:?}").to_lowercase();
    match text
        .split_once('e')
        .and_then(|(digits, power)| Some((digits, power.parse::<i32>().ok()?)))
    {
        Some((digits, power)) => format!("{digits}e{power:+03}"),
        None => text,
    }
}
