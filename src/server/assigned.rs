//! Finds the parameters that a write stores as they are, and where. DataFusion gives those no type,
//! and a number that a client sends as text would be stored as text.

use crate::frontend::tokens::{Token, code_tokens};

/// What a parameter is assigned to.
pub(super) enum Target<'a> {
    /// The column at this position.
    Position(usize),
    /// A column or a path, as it is written.
    Path(&'a str),
}

/// Returns the table of a write, and the number and the target of each such parameter.
pub(super) fn assigned_parameters(sql: &str) -> Option<(&str, Vec<(usize, Target<'_>)>)> {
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
                if let [path @ .., equals, sign, digits] = item
                    && equals.is("=")
                {
                    found.extend(number(&[*sign, *digits]).zip(text(path).map(Target::Path)));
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
                    found.extend(number(value).zip(target));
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
fn items<'a>(tokens: &'a [Token<'a>]) -> Vec<&'a [Token<'a>]> {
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

/// Returns the number of the parameter that these tokens are.
fn number(tokens: &[Token]) -> Option<usize> {
    match tokens {
        [sign, digits] if sign.is("$") => digits.text.parse().ok().filter(|it| *it > 0),
        _ => None,
    }
}
