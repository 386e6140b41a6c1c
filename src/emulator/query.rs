//! Respells queries for the emulator's parser.

use std::collections::HashMap;

use serde_json::Value;

use super::message::Request;
use crate::query::tokens::{Token, tokenize};

/// The emulator searches the parameters for every use of one, for every document.
const MANY_PARAMETERS: usize = 32;

/// The emulator takes double quotes for names and reads no escapes, so every string is put in
/// single quotes. Long lists of parameters are written out.
pub(super) fn respelled(request: Request) -> Request {
    let mut body = request.json();
    let Some(text) = body["query"].as_str() else {
        return request;
    };
    let Ok(tokens) = tokenize(text) else {
        return request;
    };
    let parameters = body["parameters"]
        .as_array()
        .filter(|all| all.len() > MANY_PARAMETERS)
        .into_iter()
        .flatten();
    let literals: HashMap<&str, String> = parameters
        .filter_map(|p| Some((p["name"].as_str()?, literal(&p["value"])?)))
        .collect();

    let (mut respelled, mut copied) = (String::new(), 0);
    for token in &tokens {
        if let Some(replacement) = string(token)
            .map(|text| quoted(&text))
            .or_else(|| literals.get(token.text).cloned())
        {
            respelled.extend([&text[copied..token.span.start], &replacement]);
            copied = token.span.end;
        }
    }
    respelled.push_str(&text[copied..]);
    body["query"] = respelled.into();
    Request {
        body: body.to_string().into(),
        ..request
    }
}

fn string(token: &Token<'_>) -> Option<String> {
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
            (plain, None) => json.push(plain),
        }
    }
    serde_json::from_str(&(json + "\"")).ok()
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn literal(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(quoted(text)),
        Value::Number(number) => number.as_i64().filter(|n| *n >= 0).map(|n| n.to_string()),
        _ => None,
    }
}
