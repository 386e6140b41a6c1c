//! Translates the patterns for times of PostgreSQL and Spark, such as `YYYY-MM`.
//!
//! DataFusion reads only patterns such as `%Y-%m`. Its `to_char` returns any other text as it is.

use std::any::Any;
use std::sync::Arc;

use datafusion::arrow::array::StringArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::functions::all_default_functions;
use datafusion::logical_expr::{Expr, ScalarUDF, lit};

use crate::documents::udf::{function, texts};
use crate::error::{Error, excerpt, invalid};
use crate::query::property::text_literal;

/// The fields that mean the same in every dialect that has them, each before its own prefixes.
/// `HH` and `mm` do not, so they count only beside a field that tells the dialect.
const FIELDS: [(&str, &str); 35] = [
    ("yyyy-mm", "%Y-%m"),
    ("YYYY", "%Y"),
    ("yyyy", "%Y"),
    ("YY", "%y"),
    ("yy", "%y"),
    ("FMMonth", "%B"),
    ("MMMM", "%B"),
    ("MMM", "%b"),
    ("Mon", "%b"),
    ("MM", "%m"),
    ("DDD", "%j"),
    ("DD", "%d"),
    ("dd", "%d"),
    ("FMDay", "%A"),
    ("EEEE", "%A"),
    ("EEE", "%a"),
    ("Dy", "%a"),
    ("HH24", "%H"),
    ("hh24", "%H"),
    ("HH12", "%I"),
    ("HH:MI", "%I:%M"),
    ("HH:mm", "%H:%M"),
    ("MI", "%M"),
    ("mi", "%M"),
    ("ss.SSSSSS", "%S.%6f"),
    ("ss.SSS", "%S.%3f"),
    ("SS", "%S"),
    ("ss", "%S"),
    ("MS", "%3f"),
    ("US", "%6f"),
    ("AM", "%p"),
    ("PM", "%p"),
    ("IYYY", "%G"),
    ("IW", "%V"),
    ("Q", "%q"),
];

/// Translates the patterns in a call that formats or parses a time. Returns whether it did.
pub(super) fn translate_call(expr: &mut Expr) -> Result<bool> {
    let Expr::ScalarFunction(call) = expr else {
        return Ok(false);
    };
    let name = call.func.name();
    let parses =
        ["to_date", "to_time", "to_unixtime"].contains(&name) || name.starts_with("to_timestamp");
    if !parses && name != "to_char" {
        return Ok(false);
    }
    let mut is_changed = false;
    for argument in call.args.iter_mut().skip(1) {
        let literal = text_literal(argument);
        if literal.is_some_and(|pattern| !is_foreign(pattern)) || !is_built_in(&call.func) {
            continue;
        }
        *argument = match literal {
            Some(pattern) => lit(own_pattern(pattern, name, parses)?),
            None => translation(name.to_owned(), parses).call(vec![std::mem::take(argument)]),
        };
        is_changed = true;
    }
    Ok(is_changed)
}

fn is_foreign(pattern: &str) -> bool {
    !pattern.contains('%') && pattern.contains(char::is_alphabetic)
}

/// Returns a pattern of the function `name` in DataFusion's form.
fn own_pattern(pattern: &str, name: &str, parses: bool) -> Result<String, Error> {
    if !is_foreign(pattern) {
        return Ok(pattern.to_owned());
    }
    let own = translate(pattern).filter(|own| !parses || has_whole_time(own));
    own.ok_or_else(|| {
        invalid!(
            "{name} cannot read the pattern '{}': write it with the fields of strftime, as in \
             '%Y-%m-%d %H:%M:%S'",
            excerpt(pattern)
        )
    })
}

/// Returns the function that translates a pattern which is no literal.
fn translation(name: String, parses: bool) -> ScalarUDF {
    function("__cosmos_pattern", DataType::Utf8, move |arguments, _| {
        let own =
            |pattern: Option<&str>| pattern.map(|it| own_pattern(it, &name, parses)).transpose();
        let patterns: Result<StringArray, Error> = texts(&arguments[0])?.iter().map(own).collect();
        Ok(Arc::new(patterns?))
    })
}

/// Whether a function is DataFusion's, and not an application's own of the same name.
fn is_built_in(function: &ScalarUDF) -> bool {
    let type_of = |function: &ScalarUDF| (function.inner().as_ref() as &dyn Any).type_id();
    (all_default_functions().iter()).any(|built_in| type_of(built_in) == type_of(function))
}

/// Returns the pattern in DataFusion's form, or `None` if it has a letter of no known field.
fn translate(mut pattern: &str) -> Option<String> {
    let mut own = String::new();
    while let Some(first) = pattern.chars().next() {
        let (text, rest) = match first {
            '"' | '\'' => pattern[1..]
                .split_once(first)
                .filter(|(text, _)| !text.is_empty())?,
            _ if first.is_ascii_alphabetic() => {
                let (field, text) = FIELDS.iter().find(|(name, _)| pattern.starts_with(name))?;
                let rest = &pattern[field.len()..];
                // A longer run of one letter is another field, such as `SSSS`.
                let goes_on = rest.as_bytes().first() == field.as_bytes().last();
                (!goes_on).then_some((*text, rest))?
            }
            _ => pattern.split_at(first.len_utf8()),
        };
        own.push_str(text);
        pattern = rest;
    }
    Some(own)
}

/// Whether a pattern has all of a time of day or nothing of it. DataFusion drops a part in silence.
fn has_whole_time(pattern: &str) -> bool {
    let has = |field: &str| pattern.contains(field);
    let has_hour = has("%H") || (has("%I") && has("%p"));
    (has_hour && has("%M")) || !["%H", "%I", "%M", "%S"].into_iter().any(has)
}
