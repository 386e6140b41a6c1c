//! Escapes control characters, so that stored text cannot send commands to a terminal.

/// Escapes every control character except the line feed.
pub(crate) fn escape_controls(text: &str) -> String {
    escape_matching(
        text,
        |control| control != '\n',
        |control| control.escape_default().to_string(),
    )
}

/// Escapes DEL and the C1 control characters in JSON text, without changing its meaning. The JSON
/// writer has already escaped those below U+0020.
pub(crate) fn escape_json_controls(json: &str) -> String {
    escape_matching(
        json,
        |control| control >= '\u{7f}',
        |control| format!("\\u{:04x}", u32::from(control)),
    )
}

/// Applies `escape` to each control character for which `needs_escape` is true.
fn escape_matching(
    text: &str,
    needs_escape: fn(char) -> bool,
    escape: fn(char) -> String,
) -> String {
    let mut result = String::with_capacity(text.len());
    let mut copied = 0;
    for (at, control) in text
        .char_indices()
        .filter(|(_, c)| c.is_control() && needs_escape(*c))
    {
        result.extend([&text[copied..at], &escape(control)]);
        copied = at + control.len_utf8();
    }
    result + &text[copied..]
}
