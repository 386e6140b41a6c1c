//! Splitting text, and taking a match out of it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, ListBuilder, StringArray, StringBuilder};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::error::Result;
use regex::Regex;

use super::function::{Definition, integer, text};
use crate::error::{excerpt, invalid};

pub(super) const FUNCTIONS: &[Definition] = &[
    Definition {
        names: &["string_split", "str_split"],
        usage: "string_split('a,b', ',')",
        types: |given| match given {
            [value, separator] => Some((
                vec![text(value)?, text(separator)?],
                DataType::new_list(DataType::Utf8, true),
            )),
            _ => None,
        },
        invoke: |arguments| Ok(string_split(arguments)),
    },
    Definition {
        names: &["regexp_extract"],
        usage: "regexp_extract(s, '[0-9]+'), or for a group regexp_extract(s, 'no([0-9]+)', 1)",
        types: |given| match given {
            [value, pattern] => Some((vec![text(value)?, text(pattern)?], DataType::Utf8)),
            [value, pattern, group] => Some((
                vec![text(value)?, text(pattern)?, integer(group)?],
                DataType::Utf8,
            )),
            _ => None,
        },
        invoke: regexp_extract,
    },
];

fn string_split(arguments: &[ArrayRef]) -> ArrayRef {
    let mut lists = ListBuilder::new(StringBuilder::new());
    for (value, separator) in arguments[0]
        .as_string::<i32>()
        .iter()
        .zip(arguments[1].as_string::<i32>())
    {
        match (value, separator) {
            (None, _) => lists.append_null(),
            (_, None) => lists.append_value([value]),
            (Some(value), Some("")) => {
                lists.append_value(value.split_inclusive(|_| true).map(Some))
            }
            (Some(value), Some(separator)) => lists.append_value(value.split(separator).map(Some)),
        }
    }
    Arc::new(lists.finish())
}

/// Gives empty text where nothing matches.
fn regexp_extract(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut groups = arguments
        .get(2)
        .map(|it| it.as_primitive::<Int64Type>().iter());
    let mut last: Option<Regex> = None;
    let extract = |(value, pattern): (Option<&str>, Option<&str>)| {
        let group = groups.as_mut().map_or(Some(0), |it| it.next().flatten());
        let (Some(value), Some(pattern), Some(group)) = (value, pattern, group) else {
            return Ok(None);
        };
        let regex = match last.take().filter(|it| it.as_str() == pattern) {
            Some(regex) => regex,
            None => Regex::new(pattern).map_err(|error| {
                invalid!("'{}' is no regular expression: {error}", excerpt(pattern))
            })?,
        };
        let group = usize::try_from(group)
            .map_err(|_| invalid!("the groups of regexp_extract count from 0"))?;
        let found = last
            .insert(regex)
            .captures(value)
            .and_then(|it| it.get(group));
        Ok(Some(found.map_or("", |it| it.as_str()).to_owned()))
    };
    let rows = arguments[0]
        .as_string::<i32>()
        .iter()
        .zip(arguments[1].as_string::<i32>());
    Ok(Arc::new(
        rows.map(extract).collect::<Result<StringArray>>()?,
    ))
}
