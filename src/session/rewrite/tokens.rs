//! Respells what DataFusion's parser does not know, so that it parses.
//!
//! These rules see only a statement that has failed to parse. Where standard SQL has no equivalent,
//! they leave a marker name for a later step to find.

use datafusion::error::Result;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::error::invalid;

/// The column name that stands for `BY NAME` in an INSERT, and for `*` in a clause of a MERGE.
pub(in crate::session) const BY_NAME: &str = "__cosmos_by_name";
/// The column name that stands for `DO NOTHING` in a clause of a MERGE.
pub(in crate::session) const DO_NOTHING: &str = "__cosmos_do_nothing";
/// The quote of a name that stands for a subscript in the target of a SET.
pub(in crate::session) const SUBSCRIPT_QUOTE: char = '[';

pub(in crate::session) type Tokens = Vec<TokenWithSpan>;

/// Returns the tokens with every rule applied. They must not include white space.
pub(super) fn apply_rules(tokens: &[TokenWithSpan]) -> Result<Tokens> {
    let (mut output, mut rest) = (Tokens::new(), tokens);
    let (mut depth, mut is_after_set) = (0_usize, false);
    while let Some(next) = rest.first() {
        let starts_assignment = is_after_set
            && depth == 0
            && (ends_with(&output, &["SET"]) || ends_with(&output, &[","]));
        let replacement = match by_name(&output, rest)
            .or_else(|| from_first(&output, rest))
            .or_else(|| merge_action(&output, rest))
            .or_else(|| item_in_array(&output, rest))
            .or_else(|| value_in_exists(&output, rest))
            .or_else(|| lambda(&output, rest))
        {
            None if starts_assignment => subscripts_in_target(rest)?,
            replacement => replacement,
        };
        match next.token {
            _ if replacement.is_some() => {}
            Token::LParen | Token::LBracket | Token::LBrace => depth += 1,
            Token::RParen | Token::RBracket | Token::RBrace => depth = depth.saturating_sub(1),
            _ => is_after_set |= is(next, "SET"),
        }
        let (length, new) = replacement.unwrap_or_else(|| (1, vec![next.clone()]));
        output.extend(new);
        rest = &rest[length..];
    }
    Ok(output)
}

/// How many tokens a rule replaces, and with what.
type Replacement = (usize, Tokens);

/// `INSERT INTO t BY NAME`.
fn by_name(before: &[TokenWithSpan], rest: &[TokenWithSpan]) -> Option<Replacement> {
    if !starts_with(rest, &["BY", "NAME"]) {
        return None;
    }
    // This steps back over the table's name, which may be qualified.
    let mut before = before.split_last()?.1;
    while ends_with(before, &["."]) {
        before = before.get(..before.len().checked_sub(2)?)?;
    }
    ends_with(before, &["INTO"]).then(|| (2, tokens_of(&format!("({BY_NAME})"))))
}

/// DuckDB's `FROM t WHERE ...`, where the parser takes no clause unless a SELECT follows.
fn from_first(before: &[TokenWithSpan], rest: &[TokenWithSpan]) -> Option<Replacement> {
    let starts_query =
        before.is_empty() || ends_with(before, &["("]) || ends_with(before, &["EXPLAIN"]);
    if !starts_query || !starts_with(rest, &["FROM"]) {
        return None;
    }
    let mut depth = 0;
    let end = rest.iter().find(|token| {
        depth += i64::from(is(token, "(")) - i64::from(is(token, ")"));
        depth < 0 || (depth == 0 && (is(token, "SELECT") || is(token, "WHERE")))
    });
    (!end.is_some_and(|end| is(end, "SELECT"))).then(|| (1, tokens_of("SELECT * FROM")))
}

/// `UPDATE SET *`, `INSERT *`, either with `BY NAME`, and `DO NOTHING` in a MERGE.
///
/// sqlparser 0.63 parses `*` and `DO NOTHING` (apache/datafusion-sqlparser-rs#2325, #2468).
fn merge_action(before: &[TokenWithSpan], rest: &[TokenWithSpan]) -> Option<Replacement> {
    const FORMS: [&[&str]; 5] = [
        &["UPDATE", "SET", "*"],
        &["UPDATE", "BY", "NAME"],
        &["INSERT", "*"],
        &["INSERT", "BY", "NAME"],
        &["DO", "NOTHING"],
    ];
    let form = FORMS
        .into_iter()
        .find(|form| ends_with(before, &["THEN"]) && starts_with(rest, form))?;
    let (marker, is_insert) = match form[0] {
        "DO" => {
            let clause = (0..before.len())
                .rev()
                .map(|at| &before[at..])
                .find(|clause| {
                    starts_with(clause, &["WHEN", "MATCHED"])
                        || starts_with(clause, &["WHEN", "NOT", "MATCHED"])
                })?;
            let is_by_source = starts_with(clause, &["WHEN", "NOT", "MATCHED", "BY", "SOURCE"]);
            (
                DO_NOTHING,
                starts_with(clause, &["WHEN", "NOT"]) && !is_by_source,
            )
        }
        verb => (BY_NAME, verb == "INSERT"),
    };
    let action = if is_insert {
        format!("INSERT ({marker}) VALUES (NULL)")
    } else {
        format!("UPDATE SET {marker} = NULL")
    };
    Some((form.len(), tokens_of(&action)))
}

/// Cosmos DB's `JOIN item IN c.items`, and the same after FROM.
fn item_in_array(before: &[TokenWithSpan], rest: &[TokenWithSpan]) -> Option<Replacement> {
    let [item, keyword, array @ ..] = rest else {
        return None;
    };
    let starts_table = ends_with(before, &["JOIN"]) || ends_with(before, &["FROM"]);
    let length = (starts_table && is(keyword, "IN")).then(|| path_length(array))??;
    let unnest = [
        &tokens_of("UNNEST(")[..],
        &array[..length],
        &tokens_of(") AS"),
        std::slice::from_ref(item),
    ];
    Some((2 + length, unnest.concat()))
}

/// Cosmos DB's `EXISTS (SELECT VALUE 1 ...)`, where it does not matter what is selected.
fn value_in_exists(before: &[TokenWithSpan], rest: &[TokenWithSpan]) -> Option<Replacement> {
    let is_found = ends_with(before, &["EXISTS", "(", "SELECT"])
        && starts_with(rest, &["VALUE"])
        && starts_with(rest.get(2..)?, &["FROM"]);
    is_found.then(|| (2, tokens_of("1")))
}

/// DuckDB's `lambda x: ...`, and Spark's `exists(array, x -> ...)`.
fn lambda(before: &[TokenWithSpan], rest: &[TokenWithSpan]) -> Option<Replacement> {
    match rest {
        [keyword, name, colon, ..]
            if ends_with(before, &[","]) && is(keyword, "lambda") && is(colon, ":") =>
        {
            Some((3, vec![name.clone(), TokenWithSpan::wrap(Token::Arrow)]))
        }
        [keyword, bracket, arguments @ ..] if is(keyword, "EXISTS") && is(bracket, "(") => {
            let [comma, _, arrow, ..] = &arguments[path_length(arguments)?..] else {
                return None;
            };
            (is(comma, ",") && is(arrow, "->")).then(|| (1, tokens_of("array_any_match")))
        }
        _ => None,
    }
}

/// `SET items[1].qty = ...`, where the parser takes only a dotted name.
fn subscripts_in_target(rest: &[TokenWithSpan]) -> Result<Option<Replacement>> {
    let Some(length) = path_length(rest).filter(|length| starts_with(&rest[*length..], &["="]))
    else {
        return Ok(None);
    };
    let (mut target, mut tokens) = (Tokens::new(), rest[..length].iter());
    while let Some(next) = tokens.next() {
        if !is(next, "[") {
            target.push(next.clone());
            continue;
        }
        let inside = tokens.by_ref().take_while(|token| !is(token, "]"));
        let part = match &inside.map(|token| &token.token).collect::<Vec<_>>()[..] {
            [Token::SingleQuotedString(name)] => Token::make_word(name, Some('"')),
            [Token::Number(digits, _)] => Token::make_word(digits, Some(SUBSCRIPT_QUOTE)),
            [Token::Minus, Token::Number(digits, _)] => {
                Token::make_word(&format!("-{digits}"), Some(SUBSCRIPT_QUOTE))
            }
            _ => {
                return Err(invalid!(
                    "a subscript in the target of SET must be a number, as in items[1]. To choose \
                     items by a condition, assign the whole array"
                )
                .into());
            }
        };
        target.extend([Token::Period, part].map(TokenWithSpan::wrap));
    }
    Ok(Some((length, target)))
}

/// Returns the number of tokens in the path that `tokens` start with, such as `c.items[1].tags`.
fn path_length(tokens: &[TokenWithSpan]) -> Option<usize> {
    /// No subscript that is worth looking for has more tokens.
    const MAX_SUBSCRIPT_TOKENS: usize = 16;
    let is_name = |at: usize| matches!(tokens.get(at).map(|t| &t.token), Some(Token::Word(_)));
    let mut length = is_name(0).then_some(1)?;
    loop {
        let rest = &tokens[length..];
        if starts_with(rest, &["."]) && is_name(length + 1) {
            length += 2;
        } else if starts_with(rest, &["["]) {
            let mut subscript = rest.iter().take(MAX_SUBSCRIPT_TOKENS);
            length += subscript.position(|token| is(token, "]"))? + 1;
        } else {
            return Some(length);
        }
    }
}

/// Whether a token is this unquoted word, in any case, or this punctuation.
pub(in crate::session) fn is(token: &TokenWithSpan, text: &str) -> bool {
    match &token.token {
        Token::Word(word) => word.quote_style.is_none() && word.value.eq_ignore_ascii_case(text),
        Token::Number(..) | Token::SingleQuotedString(_) => false,
        punctuation => punctuation.to_string() == text,
    }
}

pub(super) fn starts_with(tokens: &[TokenWithSpan], texts: &[&str]) -> bool {
    tokens.len() >= texts.len()
        && tokens
            .iter()
            .zip(texts)
            .all(|(token, text)| is(token, text))
}

pub(super) fn ends_with(tokens: &[TokenWithSpan], texts: &[&str]) -> bool {
    starts_with(&tokens[tokens.len().saturating_sub(texts.len())..], texts)
}

/// Returns the tokens of a piece of this crate's own SQL.
pub(in crate::session) fn tokens_of(sql: &str) -> Tokens {
    let tokens = Tokenizer::new(&GenericDialect, sql).tokenize();
    (tokens.unwrap_or_default().into_iter())
        .filter(|token| !matches!(token, Token::Whitespace(_)))
        .map(TokenWithSpan::wrap)
        .collect()
}
