//! Respells the literals that drivers write for their values, where the session would read them
//! otherwise than PostgreSQL does.

use super::decode::array_items;
use super::error::{Result, sql_error};
use crate::frontend::tokens::{Kind, Token, code_tokens};

pub(super) fn respell(sql: &str) -> Result<String> {
    let tokens = code_tokens(sql);
    let (mut result, mut copied) = (String::new(), 0);
    for (at, token) in tokens.iter().enumerate() {
        let (before, after) = (&tokens[..at], &tokens[at + 1..]);
        let cast = match after {
            [one, two, name, ..] if one.is(":") && two.is(":") => name.text.to_lowercase(),
            _ => String::new(),
        };
        let text = Some(token)
            .filter(|it| it.kind == Kind::Text && it.text.starts_with('\'') && !it.is_open)
            .map(Token::unquoted);
        let is_array = (!cast.is_empty()
            && after.get(3).is_some_and(|it| it.is("["))
            && !ends_with(before, &[">"]))
            || (cast.is_empty()
                && (ends_with(before, &["ANY", "("]) || ends_with(before, &["ALL", "("])));
        if matches!(&*cast, "json" | "jsonb") {
            check_json(before, &after[3..])?;
        }
        let new = match text {
            Some(text) if is_array && let Some(items) = array_items(&text) => {
                let quoted = |it: &Option<String>| {
                    it.as_ref().map_or("NULL".to_owned(), |it| {
                        format!("'{}'", it.replace('\'', "''"))
                    })
                };
                format!(
                    "ARRAY[{}]",
                    items.iter().map(quoted).collect::<Vec<_>>().join(", ")
                )
            }
            Some(text) if cast == "bytea" && text.contains('\\') => {
                match text.strip_prefix("\\x") {
                    Some(digits) if digits.bytes().all(|it| it.is_ascii_hexdigit()) => {
                        format!(" X'{digits}'")
                    }
                    _ => {
                        return Err(sql_error!(
                            INVALID_TEXT_REPRESENTATION,
                            "write bytes in hexadecimal, as in '\\x6162'::bytea"
                        ));
                    }
                }
            }
            _ if token.is("uuid") && ends_with(before, &[":", ":"]) => "text".to_owned(),
            // Here a name may end in `#`.
            _ if token.is("#") && after.first().is_some_and(|it| it.is(">")) => " #".to_owned(),
            _ => continue,
        };
        result += &sql[copied..token.start];
        result += &new;
        copied = token.end();
    }
    Ok(result + &sql[copied..])
}

/// JSON is text here, so PostgreSQL's operators on it would do something else.
fn check_json(before: &[Token], after: &[Token]) -> Result<()> {
    let operator = before
        .iter()
        .rev()
        .take_while(|it| it.is_any(&["=", "<", ">", "!"]))
        .count();
    let operand = &before[..before.len().saturating_sub(operator + 1)];
    if ends_with(before, &["|", "|"])
        || matches!(after, [one, two, ..] if one.is("|") && two.is("|"))
    {
        return Err(sql_error!(
            FEATURE_NOT_SUPPORTED,
            "|| does not merge JSON: set each property, as in SET a.b = 1"
        ));
    } else if operator > 0 && ends_with(operand, &["-", ">"]) {
        return Err(sql_error!(
            FEATURE_NOT_SUPPORTED,
            "-> cannot be compared with JSON: compare text, as in a->>'b' = 'c'"
        ));
    }
    Ok(())
}

fn ends_with(tokens: &[Token], texts: &[&str]) -> bool {
    tokens.len() >= texts.len()
        && tokens
            .iter()
            .rev()
            .zip(texts.iter().rev())
            .all(|(token, text)| token.is(text))
}
