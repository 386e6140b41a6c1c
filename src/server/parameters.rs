//! Finds a statement's parameters, and what their types are if the client has not said.

use std::collections::HashMap;
use std::ops::Range;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ParamValues;
use datafusion::common::metadata::ScalarAndMetadata;
use pgwire::api::Type;

use super::decode::data_type_of;
use super::types::{array_type, type_named, type_of};
use crate::frontend::tokens::{Kind, Token, code_tokens};

/// A `$1` in a statement.
pub(super) struct Placeholder {
    pub(super) number: u16,
    place: Range<usize>,
    /// The type that it is cast to, or that its clause needs.
    written_type: Option<Type>,
    /// Where the ANY or ALL is, if it is the argument of one.
    pub(super) quantifier: Option<Range<usize>>,
}

pub(super) fn placeholders(sql: &str) -> Vec<Placeholder> {
    let tokens = code_tokens(sql);
    let placeholder = |at: usize| {
        let (before, [sign, digits, after @ ..]) = tokens.split_at(at) else {
            return None;
        };
        let is_in_name = before
            .last()
            .is_some_and(|it| it.kind == Kind::Word && it.end() == sign.start);
        if !sign.is("$") || sign.end() != digits.start || is_in_name {
            return None;
        }
        let is_in_call =
            |names| matches!(before, [.., name, open] if name.is_any(names) && open.is("("));
        let written_type = match after {
            [one, two, rest @ ..] if one.is(":") && two.is(":") => leading_type(rest),
            [word, rest @ ..] if word.is("AS") && is_in_call(&["CAST"]) => leading_type(rest),
            _ => before
                .last()
                .filter(|it| it.is_any(&["LIMIT", "OFFSET"]))
                .map(|_| Type::INT8),
        };
        Some(Placeholder {
            number: digits.text.parse().ok().filter(|it| *it > 0)?,
            place: sign.start..digits.end(),
            written_type,
            quantifier: is_in_call(&["ANY", "ALL"])
                .then(|| tokens[at - 2].start..tokens[at - 2].end()),
        })
    };
    (0..tokens.len()).filter_map(placeholder).collect()
}

/// Reads the name of a type, which may have several words.
fn leading_type(tokens: &[Token]) -> Option<Type> {
    (1..=tokens.len().min(4)).rev().find_map(|count| {
        let words: Vec<&str> = tokens[..count].iter().map(|it| it.text).collect();
        let item = type_named(&words.join(" "))?;
        match tokens.get(count) {
            Some(bracket) if bracket.is("[") => array_type(&item),
            _ => Some(item),
        }
    })
}

/// Returns the type of each parameter. `planned` has what DataFusion has inferred, by names such as `$1`.
pub(super) fn types(
    sql: &str,
    declared: &[Option<Type>],
    planned: &HashMap<String, Option<DataType>>,
) -> Vec<Type> {
    let mut types = declared.to_vec();
    for Placeholder {
        number,
        written_type,
        quantifier,
        ..
    } in placeholders(sql)
    {
        let mut inferred = planned
            .get(&format!("${number}"))
            .and_then(|it| it.as_ref().map(type_of));
        if quantifier.is_some() {
            inferred = array_type(&inferred.unwrap_or(Type::TEXT));
        }
        if let Some(own @ None) = types.get_mut(usize::from(number) - 1) {
            *own = written_type.or(inferred);
        }
    }
    types
        .into_iter()
        .map(|it| it.unwrap_or(Type::TEXT))
        .collect()
}

/// Turns `= ANY($1)` into `= ($1)`, for which DataFusion infers the type of an item.
pub(super) fn without_quantifiers(sql: &str) -> String {
    let mut result = sql.to_owned();
    for Placeholder {
        quantifier,
        written_type,
        ..
    } in placeholders(sql)
    {
        if let (Some(place), None) = (quantifier, written_type) {
            result.replace_range(place.clone(), &" ".repeat(place.len()));
        }
    }
    result
}

/// Puts a NULL of its type in place of each parameter, so that the result's columns can be planned.
pub(super) fn with_nulls(sql: &str, types: &[Type]) -> String {
    let (mut result, mut copied) = (String::new(), 0);
    for Placeholder { number, place, .. } in placeholders(sql) {
        let data_type = types
            .get(usize::from(number) - 1)
            .map_or(DataType::Null, data_type_of);
        result += &format!(
            "{} arrow_cast(NULL, '{data_type}') ",
            &sql[copied..place.start]
        );
        copied = place.end;
    }
    result + &sql[copied..]
}

/// Returns those values that the statement uses, since the session refuses any other.
pub(super) fn used_values(sql: &str, values: &[ScalarAndMetadata]) -> ParamValues {
    let value = |it: Placeholder| {
        Some((
            it.number.to_string(),
            values.get(usize::from(it.number) - 1)?.clone(),
        ))
    };
    ParamValues::Map(placeholders(sql).into_iter().filter_map(value).collect())
}
