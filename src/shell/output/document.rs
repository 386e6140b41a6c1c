//! Renders each row as indented JSON, for `\x`.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::json::writer::{EncoderOptions, make_encoder};
use serde_json::Value;
use serde_json::value::RawValue;

use crate::frontend::escape::escape_json_controls;

/// Renders a batch. A row that consists of one whole document is shown as that document.
pub(crate) fn render(batch: &RecordBatch) -> Result<String, ArrowError> {
    let options = EncoderOptions::default().with_explicit_nulls(true);
    let mut columns = Vec::new();
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let encoder = make_encoder(field, array, &options)?;
        columns.push((field.name(), encoder, array.logical_nulls()));
    }
    let mut text = String::new();
    for row in 0..batch.num_rows() {
        let mut members = Vec::new();
        for (name, encoder, nulls) in &mut columns {
            let mut json = Vec::new();
            if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                json.extend(b"null");
            } else {
                encoder.encode(row, &mut json);
            }
            let json = String::from_utf8_lossy(&json).into_owned();
            let inner = holds_json(name).then(|| json_in_string(&json)).flatten();
            members.push((name.as_str(), inner.unwrap_or(json)));
        }
        let document = match &members[..] {
            [(name, json)] if holds_json(name) => json.clone(),
            _ => {
                let members =
                    (members.iter()).map(|(name, json)| format!("{}:{json}", Value::from(*name)));
                format!("{{{}}}", members.collect::<Vec<_>>().join(","))
            }
        };
        text.extend([&indented(&document), "\n"]);
    }
    Ok(escape_json_controls(&text))
}

/// Whether a column of this name is known to hold JSON as text.
fn holds_json(name: &str) -> bool {
    name == "_rawBody" || name.starts_with("to_json(")
}

/// Returns the content of a JSON string, if that is JSON itself.
fn json_in_string(string: &str) -> Option<String> {
    let content: String = serde_json::from_str(string).ok()?;
    let is_json = serde_json::from_str::<&RawValue>(&content).is_ok();
    is_json.then_some(content)
}

/// Indents valid JSON. It works on the text, because parsing would round long numbers.
fn indented(json: &str) -> String {
    let new_line = |depth: usize| format!("\n{}", "  ".repeat(depth));
    let (mut result, mut depth) = (String::new(), 0_usize);
    let (mut is_in_string, mut is_escaped) = (false, false);
    for character in json.chars() {
        if is_in_string {
            is_in_string = is_escaped || character != '"';
            is_escaped = !is_escaped && character == '\\';
            result.push(character);
            continue;
        }
        let follows_opening = result.ends_with(['{', '[']);
        match character {
            _ if character.is_whitespace() => continue,
            '}' | ']' => {
                depth = depth.saturating_sub(1);
                if !follows_opening {
                    result += &new_line(depth);
                }
            }
            _ if follows_opening || result.ends_with(',') => result += &new_line(depth),
            _ => {}
        }
        result.push(character);
        match character {
            '{' | '[' => depth += 1,
            ':' => result.push(' '),
            '"' => is_in_string = true,
            _ => {}
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indenting_agrees_with_serde_and_keeps_long_numbers() {
        let json = r#"{"a": [1,{"b":"x\\\",{[: "},[],{}],"c\\":null}"#;
        let value: Value = serde_json::from_str(json).unwrap();
        assert_eq!(indented(json), format!("{value:#}"));
        assert_eq!(
            indented("[0.12345678901234567890123]"),
            "[\n  0.12345678901234567890123\n]"
        );
    }
}
