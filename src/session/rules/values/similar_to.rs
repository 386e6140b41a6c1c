//! Gives `SIMILAR TO` its standard meaning: `%` and `_` are wildcards, and the whole text matches.
//!
//! DataFusion 55 takes the pattern for a regular expression that matches any part of the text.
//! That is apache/datafusion#22263, which release 56 ends.

use std::sync::Arc;

use datafusion::arrow::array::StringArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, Like, Operator, ScalarUDF, binary_expr, lit};

use crate::documents::udf::{function, texts};
use crate::error::{Error, excerpt, invalid};
use crate::query::property::text_literal;

/// The characters that mean more than they do in LIKE.
const OPERATORS: [char; 9] = ['|', '*', '+', '?', '(', ')', '{', '}', '['];

/// Replaces `SIMILAR TO` with LIKE or a regular expression. Returns whether it did.
pub(super) fn rewrite(expr: &mut Expr) -> Result<bool> {
    let Expr::SimilarTo(test) = expr else {
        return Ok(false);
    };
    let escape = test.escape_char.unwrap_or('\\');
    let regex = match text_literal(&test.pattern) {
        // The service can help with LIKE.
        Some(text) if !text.contains(OPERATORS) && !text.contains(['\\', escape]) => {
            *expr = Expr::Like(Like {
                escape_char: None,
                ..test.clone()
            });
            return Ok(true);
        }
        Some(text) => {
            let regex = to_regex(text, escape)?;
            regex::Regex::new(&regex).map_err(|_| bad_pattern(text))?;
            lit(regex)
        }
        None => translation(escape).call(vec![std::mem::take(&mut *test.pattern)]),
    };
    let op = match (test.negated, test.case_insensitive) {
        (false, false) => Operator::RegexMatch,
        (false, true) => Operator::RegexIMatch,
        (true, false) => Operator::RegexNotMatch,
        (true, true) => Operator::RegexNotIMatch,
    };
    *expr = binary_expr(std::mem::take(&mut *test.expr), op, regex);
    Ok(true)
}

/// Returns the function that translates a pattern which is no literal.
fn translation(escape: char) -> ScalarUDF {
    function("__cosmos_similar", DataType::Utf8, move |arguments, _| {
        let translate = |pattern: Option<&str>| pattern.map(|it| to_regex(it, escape)).transpose();
        let patterns = texts(&arguments[0])?;
        let regexes: Result<StringArray, Error> = patterns.iter().map(translate).collect();
        Ok(Arc::new(regexes?))
    })
}

fn to_regex(pattern: &str, escape: char) -> Result<String, Error> {
    let (mut regex, mut rest) = (String::from("(?s)^(?:"), pattern);
    let literal = |character: char| regex::escape(character.encode_utf8(&mut [0; 4]));
    // Within brackets, this is the length of `regex` before their first member.
    let mut class_start = None;
    let next = |rest: &mut &str| {
        let character = rest.chars().next()?;
        *rest = &rest[character.len_utf8()..];
        Some(character)
    };
    while let Some(character) = next(&mut rest) {
        match (character, class_start) {
            _ if character == escape => match next(&mut rest) {
                // PostgreSQL has these of the escapes of regular expressions too.
                Some(class) if "dDsSwWnrt".contains(class) => regex.extend(['\\', class]),
                Some(plain) if !plain.is_ascii_alphanumeric() && plain != '"' => {
                    regex += &literal(plain);
                }
                _ => return Err(bad_pattern(pattern)),
            },
            ('[', None) => {
                regex.push('[');
                if let Some(members) = rest.strip_prefix('^') {
                    regex.push('^');
                    rest = members;
                }
                class_start = Some(regex.len());
            }
            ('[', Some(_)) if rest.starts_with([':', '.', '=']) => {
                let class = rest.strip_prefix(':').and_then(|it| it.split_once(":]"));
                let (name, after) = class.ok_or_else(|| bad_pattern(pattern))?;
                regex += &format!("[:{name}:]");
                rest = after;
            }
            (']', Some(start)) if regex.len() > start => {
                regex.push(']');
                class_start = None;
            }
            // Two of these would take one class from another.
            ('-', Some(_)) if !rest.starts_with('-') => regex.push('-'),
            ('%', None) => regex.push_str(".*"),
            ('_', None) => regex.push('.'),
            ('(', None) => regex.push_str("(?:"),
            (_, None) if OPERATORS.contains(&character) => regex.push(character),
            _ => regex += &literal(character),
        }
    }
    Ok(regex + ")$")
}

fn bad_pattern(pattern: &str) -> Error {
    invalid!(
        "SIMILAR TO cannot read the pattern '{}': check its brackets and escapes, or write a \
         regular expression after ~",
        excerpt(pattern)
    )
}
