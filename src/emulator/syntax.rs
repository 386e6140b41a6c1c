//! Finds the clauses, operands and calls in the tokens of a query.

use crate::query::tokens::Token;

/// The keywords that begin a clause after the SELECT list.
const CLAUSES: [&str; 5] = ["FROM", "WHERE", "GROUP", "ORDER", "OFFSET"];

/// A call of a function, or an `EXISTS`.
pub(super) struct Call<'a> {
    /// The name, in upper case.
    pub(super) name: String,
    /// The tokens between the brackets.
    pub(super) inner: &'a [Token<'a>],
}

impl<'a> Call<'a> {
    /// The call that `tokens` start with, if any.
    pub(super) fn starting(tokens: &'a [Token<'a>]) -> Option<Self> {
        let [name, open, rest @ ..] = tokens else {
            return None;
        };
        // `is` is false for a name after a dot, as in `udf.f(x)`.
        if open.text != "(" || !name.is_name() || !name.is(name.text) {
            return None;
        }
        let end = rest.iter().position(|token| token.depth == open.depth)?;
        Some(Self {
            name: name.text.to_ascii_uppercase(),
            inner: &rest[..end],
        })
    }

    /// The number of tokens in the call, with its name and brackets.
    pub(super) fn token_count(&self) -> usize {
        self.inner.len() + 3
    }

    pub(super) fn arguments(&self) -> Vec<&'a [Token<'a>]> {
        split(self.inner, ",")
    }
}

/// Splits tokens at a keyword or a punctuation character, where no bracket encloses it.
pub(super) fn split<'a>(tokens: &'a [Token<'a>], separator: &str) -> Vec<&'a [Token<'a>]> {
    let depth = tokens.first().map_or(0, |first| first.depth);
    let mut is_in_between = false;
    let separates = |token: &Token<'_>| {
        if token.depth != depth {
            return false;
        }
        is_in_between |= token.is("BETWEEN");
        // The AND of a BETWEEN is no operator.
        let ends_between = token.is("AND") && std::mem::take(&mut is_in_between);
        token.is(separator) && !ends_between
    };
    tokens.split(separates).collect()
}

/// The tokens after a clause's keyword, up to the next clause. They are empty if there is no such
/// clause.
pub(super) fn clause<'a>(query: &'a [Token<'a>], keyword: &str) -> &'a [Token<'a>] {
    let rest = split(query, keyword).get(1).copied().unwrap_or_default();
    let length = |next: &&str| split(rest, next)[0].len();
    &rest[..CLAUSES.iter().map(length).min().unwrap_or(0)]
}

/// The name that a query gives to a document, if it reads the container with no join or subquery.
pub(super) fn document_name<'a>(query: &'a [Token<'a>]) -> Option<&'a str> {
    match clause(query, "FROM") {
        [name] | [_, name] => Some(name.text),
        [_, keyword, name] if keyword.is("AS") => Some(name.text),
        _ => None,
    }
}
