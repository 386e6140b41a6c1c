//! Finds the tables that a statement names, from its tokens alone. It works on statements that are
//! unfinished or wrong, which the parser refuses.

use std::ops::Range;

use super::keywords;
use super::tokens::{Kind, Token};

/// The words that a table's name follows.
const BEFORE_TABLE: &[&str] = &[
    "COPY",
    "DESCRIBE",
    "INTO",
    "JOIN",
    "SUMMARIZE",
    "TABLE",
    "TBLPROPERTIES",
    "TRUNCATE",
    "USING",
    "VIEW",
];
/// The words that end a list of tables.
const AFTER_TABLES: &[&str] = &[
    "GROUP", "HAVING", "LIMIT", "ORDER", "QUALIFY", "SELECT", "SET", "WHEN", "WHERE",
];

/// A table, a file or an `UNNEST` in a statement.
#[derive(Debug)]
pub(crate) struct Reference {
    /// The parts of the table's name, or of the path to the list that is unnested.
    pub(crate) parts: Vec<String>,
    pub(crate) is_unnest: bool,
    pub(crate) alias: Option<String>,
    /// Where the name is in the text.
    pub(crate) place: Range<usize>,
}

/// Returns whether a table's name is expected at each token, and after the last.
pub(crate) fn table_positions(tokens: &[Token]) -> Vec<bool> {
    let mut positions = vec![false];
    // Whether a comma leads to another table, here and outside each open parenthesis.
    let (mut is_in_list, mut outside) = (false, Vec::new());
    for (at, token) in tokens.iter().enumerate() {
        let follows = |words| at > 0 && tokens[at - 1].is_any(words);
        // After `a.` and a space, the field's name is still to be typed.
        let is_field = follows(&["."]) && tokens[at - 1].end() == token.start;
        let is_from = token.is("FROM") && !is_field && !follows(&["DISTINCT"]);
        if token.is("(") {
            outside.push(std::mem::take(&mut is_in_list));
        } else if token.is(")") {
            is_in_list = outside.pop().unwrap_or_default();
        } else if is_from || (token.is_any(AFTER_TABLES) && !is_field) {
            is_in_list = is_from;
        }
        positions.push(
            is_from
                || (token.is_any(BEFORE_TABLE) && !is_field)
                || (token.is("UPDATE") && !is_field && !follows(&["THEN"]))
                || (token.is("EXISTS") && follows(&["IF"]))
                || (token.is("DESC") && at == 0)
                || (token.is(",") && is_in_list),
        );
    }
    positions
}

/// Returns the references of a statement, in order.
pub(crate) fn references(tokens: &[Token]) -> Vec<Reference> {
    let positions = table_positions(tokens);
    let starts = (0..tokens.len()).filter(|at| positions[*at]);
    starts.filter_map(|at| reference(&tokens[at..])).collect()
}

/// Reads the reference that the tokens start with.
fn reference(tokens: &[Token]) -> Option<Reference> {
    let is_unnest = tokens.first()?.is("UNNEST");
    let tokens = if is_unnest { tokens.get(2..)? } else { tokens };
    let first = tokens.first().filter(|first| !is_reserved(first))?;
    let length = match first.kind {
        Kind::Text => 1,
        _ => dotted_name_length(tokens),
    };
    let (name, rest) = tokens.split_at(length);
    let mut rest = rest.iter().skip(usize::from(is_unnest));
    let alias = rest.find(|token| !token.is("AS"));
    Some(Reference {
        parts: name.iter().step_by(2).map(Token::unquoted).collect(),
        is_unnest,
        alias: alias
            .filter(|alias| alias.is_name() && !keywords::is_keyword(alias))
            .map(Token::unquoted),
        place: first.start..name.last()?.end(),
    })
}

/// Returns the number of tokens in the name, such as `a.b.c`, that the tokens start with.
pub(crate) fn dotted_name_length(tokens: &[Token]) -> usize {
    if !tokens.first().is_some_and(Token::is_name) {
        return 0;
    }
    let further = tokens[1..].chunks_exact(2);
    1 + 2 * further
        .take_while(|pair| pair[0].is(".") && pair[1].is_name())
        .count()
}

fn is_reserved(token: &Token) -> bool {
    token.kind == Kind::Word && keywords::is_reserved(token.text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frontend::tokens::code_tokens;

    #[test]
    fn tables_are_found_with_their_aliases() {
        let sql = "SELECT a, b FROM c.\"d-1\".t AS x, (SELECT e, f FROM 'f.csv') y, UNNEST(x.l) i \
                   JOIN u ON a IS DISTINCT FROM b ORDER BY a, b";
        let found: Vec<String> = references(&code_tokens(sql))
            .iter()
            .map(|found| format!("{} {:?}", found.parts.join("/"), found.alias))
            .collect();
        assert_eq!(
            found,
            [
                "c/d-1/t Some(\"x\")",
                "f.csv None",
                "x/l Some(\"i\")",
                "u None"
            ]
        );
    }
}
