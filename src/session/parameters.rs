//! Puts the values of a statement's parameters in place of its placeholders.
//!
//! This happens on tokens, before parsing. So a value is never read as SQL, and yet the statement
//! is planned just as if it had literals. DataFusion binds parameters to a finished plan, which is
//! too late for the types of a write and for the name of a file.

use std::collections::{BTreeSet, HashMap};

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::metadata::ScalarAndMetadata;
use datafusion::common::{ParamValues, ScalarValue};
use datafusion::error::Result;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use super::rewrite::tokens::{Tokens, is, tokens_of};
use crate::error::{excerpt, invalid};

/// Replaces each `$1`, `?` or `$name`. Fails if one has no value, or if a value is not used.
pub(super) fn bind(tokens: Tokens, params: &ParamValues) -> Result<Tokens> {
    let values: HashMap<String, &ScalarAndMetadata> = match params {
        ParamValues::List(values) => (1..).map(|at: usize| at.to_string()).zip(values).collect(),
        ParamValues::Map(values) => {
            (values.iter().map(|(name, value)| (name.clone(), value))).collect()
        }
    };

    let mut unused: BTreeSet<&String> = values.keys().collect();
    let (mut output, mut question_marks) = (Tokens::new(), 0);
    for token in tokens {
        let name = match &token.token {
            Token::Whitespace(_) => continue,
            Token::Placeholder(text) if text == "?" => {
                question_marks += 1;
                question_marks.to_string()
            }
            Token::Placeholder(text) => text.trim_start_matches(['$', '?']).to_owned(),
            _ => {
                output.push(token);
                continue;
            }
        };
        let parameter = values.get(&name).ok_or_else(|| {
            invalid!(
                "the parameter ${} has no value: give a list for $1 or ?, and names for $name",
                excerpt(&name)
            )
        })?;
        unused.remove(&name);
        let follows_in = output.last().is_some_and(|last| is(last, "IN"));
        let is_count = (output.last()).is_some_and(|last| is(last, "LIMIT") || is(last, "OFFSET"));
        let text = parameter.value.try_as_str().flatten();
        let count = text
            .filter(|_| is_count)
            .and_then(|it| it.parse::<u64>().ok());
        output.extend(match list_items(&parameter.value) {
            // A parameter from a command line is always text.
            _ if let Some(count) = count => tokens_of(&count.to_string()),
            // `IN ()` does not parse.
            Some(items) if follows_in && items.is_empty() => tokens_of("(SELECT NULL WHERE false)"),
            Some(items) if follows_in => enclosed("(", literals(items)?, ")"),
            // In `position('a' IN $1)`, text follows IN.
            _ if follows_in && !output.iter().any(|word| is(word, "POSITION")) => {
                let name = excerpt(&name);
                return Err(
                    invalid!("after IN, ${name} must be a list of values of one type").into(),
                );
            }
            _ if is_json(parameter) => enclosed("CAST(", literal(&parameter.value)?, " AS JSON)"),
            _ => literal(&parameter.value)?,
        });
    }
    match unused.first() {
        Some(name) => Err(invalid!(
            "the statement has no parameter ${}: use it, or leave its value out",
            excerpt(name)
        )
        .into()),
        None => Ok(output),
    }
}

/// Whether the value has Arrow's extension type for JSON text.
fn is_json(parameter: &ScalarAndMetadata) -> bool {
    let metadata = parameter.metadata.as_ref();
    let name = metadata.and_then(|metadata| metadata.inner().get("ARROW:extension:name"));
    name.is_some_and(|name| name == "arrow.json")
}

fn list_items(value: &ScalarValue) -> Option<ArrayRef> {
    match value {
        _ if value.is_null() => None,
        ScalarValue::List(list) => Some(list.value(0)),
        ScalarValue::LargeList(list) => Some(list.value(0)),
        ScalarValue::FixedSizeList(list) => Some(list.value(0)),
        _ => None,
    }
}

/// Returns the tokens of an expression that has this value.
fn literal(value: &ScalarValue) -> Result<Tokens> {
    let number = |digits: String| {
        let tokens = tokens_of(&digits);
        if digits.starts_with('-') {
            enclosed("(", tokens, ")")
        } else {
            tokens
        }
    };
    Ok(match value {
        _ if value.is_null() => tokens_of("NULL"),
        _ if let Some(Some(string)) = value.try_as_str() => text(string),
        _ if let Some(items) = list_items(value) => enclosed("[", literals(items)?, "]"),
        ScalarValue::Boolean(Some(flag)) => tokens_of(&flag.to_string()),
        ScalarValue::Int64(Some(integer)) => number(integer.to_string()),
        ScalarValue::Float64(Some(float)) if float.is_finite() => number(format!("{float:?}")),
        ScalarValue::Binary(Some(bytes))
        | ScalarValue::LargeBinary(Some(bytes))
        | ScalarValue::BinaryView(Some(bytes))
        | ScalarValue::FixedSizeBinary(_, Some(bytes)) => {
            let digits = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            vec![TokenWithSpan::wrap(Token::HexStringLiteral(digits))]
        }
        ScalarValue::Struct(fields) => {
            let mut arguments = Vec::new();
            for (field, column) in fields.fields().iter().zip(fields.columns()) {
                arguments.extend([text(field.name()), literals(column.clone())?]);
            }
            enclosed("named_struct(", arguments.join(&tokens_of(",")[..]), ")")
        }
        _ => cast_literal(value)?,
    })
}

/// Returns a cast to the value's own type, for a type that has no literals.
fn cast_literal(value: &ScalarValue) -> Result<Tokens> {
    let data_type = value.data_type();
    let plain = [DataType::Utf8, DataType::Int64]
        .iter()
        .filter_map(|plain_type| value.cast_to(plain_type).ok())
        .find(|plain| plain.cast_to(&data_type).is_ok_and(|back| back == *value))
        .ok_or_else(|| invalid!("a parameter cannot have the type {data_type}: give it as text"))?;
    let arguments = [literal(&plain)?, text(&data_type.to_string())];
    Ok(enclosed(
        "arrow_cast(",
        arguments.join(&tokens_of(",")[..]),
        ")",
    ))
}

/// Returns the literals of an array's items, with commas between them.
fn literals(items: ArrayRef) -> Result<Tokens> {
    let items = (0..items.len()).map(|at| literal(&ScalarValue::try_from_array(&items, at)?));
    Ok(items.collect::<Result<Vec<_>>>()?.join(&tokens_of(",")[..]))
}

fn text(value: &str) -> Tokens {
    vec![TokenWithSpan::wrap(Token::SingleQuotedString(
        value.to_owned(),
    ))]
}

fn enclosed(before: &str, inside: Tokens, after: &str) -> Tokens {
    [tokens_of(before), inside, tokens_of(after)].concat()
}
