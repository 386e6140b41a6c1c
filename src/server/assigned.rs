//! Finds the parameters and literals that a write stores as they are, and where. Nothing else gives
//! those a type, so a number or an object that a client sends as text would be stored as text.

use crate::frontend::tokens::{Kind, Token, code_tokens};

/// What a value is assigned to.
pub(super) enum Target<'a> {
    /// The column at this position.
    Position(usize),
    /// A column or a path, as it is written.
    Path(&'a str),
}

/// Returns the table of a write, and each such value with its target. A parameter's token is its number.
pub(super) fn assigned_values(sql: &str) -> Option<(&str, Vec<(Token<'_>, Target<'_>)>)> {
    let tokens = code_tokens(sql);
    let text = |tokens: &[Token]| Some(&sql[tokens.first()?.start..tokens.last()?.end()]);
    let rest = &tokens[1 + tokens
        .iter()
        .position(|it| it.is_any(&["UPDATE", "INTO"]))?..];
    let end = rest
        .iter()
        .position(|it| it.is_any(&["(", "VALUES", "SET", "USING", "SELECT"]))?;
    let (mut found, mut depth) = (Vec::new(), 0);
    for (at, token) in rest.iter().enumerate() {
        depth += depth_change(token);
        let is_keyword = depth == 0
            && !rest[..at]
                .last()
                .is_some_and(|it| it.is_any(&[".", "DISTINCT"]));
        if is_keyword && token.is("SET") {
            for item in items(&rest[at + 1..]) {
                if let Some(equals) = item.iter().position(|it| it.is("=")) {
                    found.extend(
                        value_of(&item[equals + 1..]).zip(text(&item[..equals]).map(Target::Path)),
                    );
                }
            }
        } else if is_keyword && token.is("VALUES") {
            let open = (rest[..at].last().filter(|it| it.is(")")))
                .and_then(|_| rest[..at].iter().rposition(|it| it.is("(")));
            let names = open.map(|open| items(&rest[open + 1..]));
            for row in items(&rest[at + 1..]) {
                for (position, value) in items(row.get(1..).unwrap_or_default())
                    .into_iter()
                    .enumerate()
                {
                    let target = match &names {
                        Some(names) => names
                            .get(position)
                            .and_then(|it| text(it))
                            .map(Target::Path),
                        None => Some(Target::Position(position)),
                    };
                    found.extend(value_of(value).zip(target));
                }
            }
        }
    }
    Some((text(&rest[..end])?, found))
}

fn depth_change(token: &Token) -> i32 {
    i32::from(token.is_any(&["(", "[", "{"])) - i32::from(token.is_any(&[")", "]", "}"]))
}

/// Splits a list at its commas, up to its closing bracket or the next clause.
fn items<'a, 'b>(tokens: &'b [Token<'a>]) -> Vec<&'b [Token<'a>]> {
    let (mut items, mut start, mut depth) = (Vec::new(), 0, 0);
    for (at, token) in tokens.iter().enumerate() {
        depth += depth_change(token) + i32::from(token.is("CASE"))
            - i32::from(token.is("END") && depth > 0);
        let is_clause = token.is_any(&["WHERE", "FROM", "WHEN", "SET", "VALUES"])
            && !tokens[..at]
                .last()
                .is_some_and(|it| it.is_any(&[".", "DISTINCT"]));
        let is_end = depth < 0 || (depth == 0 && is_clause);
        if is_end || (depth == 0 && token.is(",")) {
            items.push(&tokens[start..at]);
            start = at + 1;
        }
        if is_end {
            return items;
        }
    }
    items.push(&tokens[start..]);
    items
}

/// Returns the literal, or the number of the parameter, that these tokens are.
fn value_of<'a>(tokens: &[Token<'a>]) -> Option<Token<'a>> {
    match tokens {
        [sign, digits] if sign.is("$") => Some(*digits),
        [literal] if literal.kind == Kind::Text => Some(*literal),
        _ => None,
    }
}
