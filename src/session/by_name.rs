//! Parses `INSERT INTO t BY NAME`, which DataFusion's parser does not know.
//!
//! The two keywords are replaced by a column list that holds only a marker name.

use datafusion::common::plan_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::ObjectName;
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

/// The column name that stands for `BY NAME`. No real column has it.
const MARKER: &str = "__cosmos_by_name";

/// Whether an INSERT's column list stands for `BY NAME`.
pub(super) fn is_marker(columns: &[ObjectName]) -> bool {
    matches!(columns, [only] if only.to_string() == MARKER)
}

/// Parses one statement as DataFusion does, and also one with `BY NAME`.
pub(super) fn parse(state: &SessionState, sql: &str) -> Result<Statement> {
    let config = &state.config_options().sql_parser;
    state
        .sql_to_statement(sql, &config.dialect)
        .or_else(|error| {
            let Some(dialect) = dialect_from_str(config.dialect) else {
                return Err(error);
            };
            let tokens = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location();
            let Some(tokens) = tokens.ok().and_then(with_marker) else {
                return Err(error);
            };
            let parser = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref());
            let mut statements = parser
                .with_recursion_limit(config.recursion_limit.into())
                .build()?
                .parse_statements()?;
            statements
                .pop_front()
                .filter(|_| statements.is_empty())
                .ok_or_else(|| plan_datafusion_err!("only one statement can be run at a time"))
        })
}

/// Replaces `BY NAME` with the marker list. Returns `None` unless the first INTO is followed by a
/// table's name and `BY NAME`.
fn with_marker(mut tokens: Vec<TokenWithSpan>) -> Option<Vec<TokenWithSpan>> {
    let positions: Vec<usize> = (0..tokens.len())
        .filter(|at| !matches!(tokens[*at].token, Token::Whitespace(_)))
        .collect();
    // This finds the last part of the table's name, which may be qualified.
    let mut last = positions
        .iter()
        .position(|at| is_keyword(&tokens[*at], Keyword::INTO))?
        + 1;
    while tokens[*positions.get(last + 1)?].token == Token::Period {
        last += 2;
    }
    let (by, name) = (positions[last + 1], *positions.get(last + 2)?);
    if !is_keyword(&tokens[by], Keyword::BY) || !is_keyword(&tokens[name], Keyword::NAME) {
        return None;
    }
    let list = [Token::LParen, Token::make_word(MARKER, None), Token::RParen];
    tokens.splice(by..=name, list.map(TokenWithSpan::wrap));
    Some(tokens)
}

fn is_keyword(token: &TokenWithSpan, keyword: Keyword) -> bool {
    matches!(&token.token, Token::Word(word) if word.keyword == keyword)
}
