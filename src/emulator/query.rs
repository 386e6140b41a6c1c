//! Rewrites queries into a form that the SDK's emulator parses correctly and runs quickly.

use std::collections::HashMap;

use serde_json::Value;

use super::backend::Backend;
use super::message::{Request, Response};
use crate::query::tokens::{Token, tokenize};

/// The number of parameters above which they are inlined. The SDK's emulator searches the whole
/// list at every use of a parameter, for every document.
const MAX_PARAMETERS: usize = 32;

/// Puts every string of a query in single quotes, because the SDK's emulator reads double quotes as
/// identifiers and does not support escapes. It also inlines a long list of parameters.
pub(super) fn rewrite(request: Request) -> Request {
    let mut body = request.json();
    let Some(text) = body["query"].as_str() else {
        return request;
    };
    let Ok(tokens) = tokenize(text) else {
        return request;
    };
    let parameters = body["parameters"]
        .as_array()
        .filter(|all| all.len() > MAX_PARAMETERS)
        .into_iter()
        .flatten();
    let literals: HashMap<&str, String> = parameters
        .filter_map(|p| Some((p["name"].as_str()?, to_literal(&p["value"])?)))
        .collect();

    let (mut rewritten, mut copied) = (String::new(), 0);
    for token in &tokens {
        if let Some(replacement) = string_value(token)
            .map(|text| single_quoted(&text))
            .or_else(|| literals.get(token.text).cloned())
        {
            rewritten.extend([&text[copied..token.span.start], &replacement]);
            copied = token.span.end;
        }
    }
    rewritten.push_str(&text[copied..]);
    body["query"] = rewritten.into();
    Request {
        body: body.to_string().into(),
        ..request
    }
}

/// Returns the request with another query text, and the same parameters.
pub(super) fn with_text(request: &Request, text: &str) -> Request {
    let mut body = request.json();
    if body.is_object() {
        body["query"] = text.into();
    }
    Request {
        body: body.to_string().into(),
        ..request.clone()
    }
}

/// Returns all the results of another query text, with the scope and the parameters of a request.
/// The error is the response to send.
pub(super) async fn results(
    backend: &Backend,
    request: &Request,
    text: &str,
) -> Result<Vec<Value>, Response> {
    let mut request = with_text(request, text).with_header("x-ms-max-item-count", "-1");
    for name in [
        "x-ms-continuation",
        "x-ms-cosmos-supported-serialization-formats",
    ] {
        request.headers.remove(name);
    }
    let response = backend.send(&rewrite(request)).await;
    serde_json::from_value(response.json()["Documents"].take()).map_err(|_| response)
}

/// Returns the text of a string literal or a parameter.
pub(super) fn constant(token: &Token<'_>, body: &Value) -> Option<String> {
    if let Some(text) = string_value(token) {
        return Some(text);
    }
    let mut parameters = body["parameters"].as_array()?.iter();
    let parameter = parameters.find(|parameter| parameter["name"] == token.text)?;
    parameter["value"].as_str().map(str::to_owned)
}

/// Returns the unescaped value of a string literal, or `None` for any other token.
pub(super) fn string_value(token: &Token<'_>) -> Option<String> {
    let inner = token
        .text
        .strip_prefix(['"', '\''])?
        .strip_suffix(['"', '\''])?;
    let (mut json, mut characters) = (String::from('"'), inner.chars());
    while let Some(character) = characters.next() {
        match (
            character,
            (character == '\\').then(|| characters.next()).flatten(),
        ) {
            (_, Some('\'')) => json.push('\''),
            (_, Some(escaped)) => json.extend(['\\', escaped]),
            ('"', None) => json.push_str("\\\""),
            (other, None) => json.push(other),
        }
    }
    serde_json::from_str(&(json + "\"")).ok()
}

pub(super) fn single_quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Returns the SQL literal for a string or a non-negative integer. Other values stay parameters.
fn to_literal(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(single_quoted(text)),
        Value::Number(number) => number.as_i64().filter(|n| *n >= 0).map(|n| n.to_string()),
        _ => None,
    }
}
