//! Keeps stored text from sending commands to a terminal.

/// The text with an escape for each control character but the line feed.
pub fn escape_controls(text: &str) -> String {
    escape_matching(
        text,
        |control| control != '\n',
        |control| control.escape_default().to_string(),
    )
}

/// Likewise for JSON, which keeps its meaning. Its writer has escaped the first 32 already.
pub fn escape_json_controls(json: &str) -> String {
    escape_matching(
        json,
        |control| control >= '\u{7f}',
        |control| format!("\\u{:04x}", u32::from(control)),
    )
}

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
