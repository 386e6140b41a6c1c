//! Refuses text that sqlparser 0.62 would read as something else, most often as an alias.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::dialect::{
    Dialect, GenericDialect, PostgreSqlDialect, dialect_from_str,
};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer, Whitespace};

use crate::error::excerpt;
use crate::session::rewrite::tokens::is;

/// The keywords before a list in brackets, in which one string may follow another.
const OPTION_LISTS: [&str; 4] = ["OPTIONS", "TBLPROPERTIES", "DBPROPERTIES", "WITH"];

/// Fails at the first such text. Text that cannot be split into tokens is left to the parser.
pub(in crate::session) fn check(sql: &str, state: &SessionState) -> Result<()> {
    let Some(dialect) = dialect_from_str(state.config_options().sql_parser.dialect) else {
        return Ok(());
    };
    let mistake = mistake(sql, dialect.as_ref());
    // As a parser's error, it is not shown if the statement may hold a secret.
    mistake.map_or(Ok(()), |text| Err(ParserError::ParserError(text).into()))
}

fn mistake(sql: &str, dialect: &dyn Dialect) -> Option<String> {
    // A session that has chosen another dialect gets that dialect's meaning.
    let is_default = dialect.is::<GenericDialect>();
    if is_default && sql.contains("/*!") && has_executable_comment(sql) {
        return Some("a comment that begins /*! would be run as SQL: write /* !".to_owned());
    }
    let mut tokens = Tokenizer::new(dialect, sql).tokenize_with_location().ok()?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let mut is_in_options = false;
    tokens.windows(2).find_map(|pair| {
        let [before, next] = pair else { return None };
        if is(next, "(") {
            is_in_options = OPTION_LISTS.iter().any(|keyword| is(before, keyword));
        }
        is_in_options &= !is(next, ")");
        let mistake = match (&before.token, &next.token) {
            (Token::Number(digits, _), Token::Word(word))
                if before.span.end == next.span.start
                    && word.keyword == Keyword::NoKeyword
                    && word.quote_style.is_none() =>
            {
                format!(
                    "{} is neither a number nor a name: write a number in plain digits, as in \
                     1000 or 1e3, and put such a name in double quotes",
                    excerpt(&format!("{digits}{word}"))
                )
            }
            // The token does not tell `0x10` from `X'10'`, which is one character longer.
            (_, Token::HexStringLiteral(digits))
                if is_default
                    && next.span.end.column == next.span.start.column + 2 + digits.len() as u64 =>
            {
                let digits = excerpt(digits);
                format!(
                    "0x{digits} is no number here: write it in decimal, or X'{digits}' for bytes"
                )
            }
            (Token::SingleQuotedString(_), Token::SingleQuotedString(_))
                if is_default && !is_in_options =>
            {
                "one string follows another: put a comma, || or AS between them".to_owned()
            }
            _ if is_null_test(next, dialect) && ends_value(&before.token) => {
                format!("{next} is not supported: write IS NULL or IS NOT NULL")
            }
            _ => return None,
        };
        Some(format!("{mistake}{}", next.span.start))
    })
}

/// Whether the text has MySQL's `/*! ... */`, which only another dialect's tokens show.
fn has_executable_comment(sql: &str) -> bool {
    let tokens = Tokenizer::new(&PostgreSqlDialect {}, sql).tokenize();
    tokens.unwrap_or_default().iter().any(|token| {
        matches!(token, Token::Whitespace(Whitespace::MultiLineComment(text)) if text.starts_with('!'))
    })
}

/// Whether this is PostgreSQL's short test for NULL, in a dialect that lacks it.
fn is_null_test(token: &TokenWithSpan, dialect: &dyn Dialect) -> bool {
    is(token, "ISNULL") || (is(token, "NOTNULL") && !dialect.supports_notnull_operator())
}

/// Whether a token can be the last of a value. Many columns are named like keywords, so only the
/// keywords that come before a name are ruled out.
fn ends_value(token: &Token) -> bool {
    use Keyword::*;
    match token {
        Token::Word(word) => ![
            ALL, AND, AS, BETWEEN, BY, CASE, DISTINCT, ELSE, EXCLUDE, EXISTS, FROM, HAVING, INTO,
            JOIN, LIKE, NOT, ON, OR, SELECT, SET, TABLE, THEN, UPDATE, VIEW, WHEN, WHERE, WITH,
        ]
        .contains(&word.keyword),
        Token::Number(..) | Token::SingleQuotedString(_) | Token::RParen | Token::RBracket => true,
        _ => false,
    }
}
