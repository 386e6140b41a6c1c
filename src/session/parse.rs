//! Parses one statement, which may be about a Cosmos catalog or need respelling.

use datafusion::common::{ParamValues, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::catalogs::Catalogs;
use super::commands::{self, Command};
use super::parameters;
use super::rewrite;
use super::rewrite::tokens::is;
use super::syntax;
use crate::table::preview::not_a_write_error;

/// A parsed statement.
pub(super) enum Parsed {
    /// One that this crate runs itself.
    Command(Box<dyn Command>),
    Sql(Statement),
    /// `PREVIEW`, and the statement after it.
    Preview(Box<Self>),
}

/// Parses a statement as it is written, or failing that, as `rewrite` respells it. `params` has the
/// values for its placeholders.
pub(super) fn parse(
    sql: &str,
    params: Option<&ParamValues>,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<Parsed> {
    syntax::tokens::check(sql, state)?;
    if let Some(params) = params {
        let tokens = parameters::bind(tokenize(sql, state)?, params)?;
        return parse_statement(tokens, state, catalogs);
    }
    let config = &state.config_options().sql_parser;
    let tokens_in =
        |dialect: &dyn Dialect| Tokenizer::new(dialect, sql).tokenize_with_location().ok();
    let tokens = tokens_in(&GenericDialect).unwrap_or_default();
    if after_preview(&tokens).is_some() {
        return parse_statement(tokenize(sql, state)?, state, catalogs);
    }
    let as_written = || {
        check_summarize(&tokens)?;
        Ok(match commands::parse(tokens, state, catalogs)? {
            Some(command) => Parsed::Command(command),
            None => Parsed::Sql(state.sql_to_statement(sql, &config.dialect)?),
        })
    };
    as_written().or_else(|error| {
        let Some(dialect) = dialect_from_str(config.dialect) else {
            return Err(error);
        };
        match tokens_in(dialect.as_ref())
            .map(rewrite::respelled)
            .transpose()?
        {
            Some(Some(tokens)) => parse_tokens(tokens, dialect.as_ref(), state, catalogs),
            _ => Err(error),
        }
    })
}

fn dialect_of(state: &SessionState) -> Result<Box<dyn Dialect>> {
    let name = state.config_options().sql_parser.dialect;
    dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("no dialect {name}"))
}

fn tokenize(sql: &str, state: &SessionState) -> Result<Vec<TokenWithSpan>> {
    let tokens = Tokenizer::new(dialect_of(state)?.as_ref(), sql).tokenize_with_location();
    Ok(tokens.map_err(ParserError::from)?)
}

/// Like [`parse`], for the tokens of a statement.
fn parse_statement(
    tokens: Vec<TokenWithSpan>,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<Parsed> {
    let dialect = dialect_of(state)?;
    let parse = |tokens| parse_tokens(tokens, dialect.as_ref(), state, catalogs);
    let parse_or_respell = |tokens: Vec<TokenWithSpan>| {
        (check_summarize(&tokens).and_then(|()| parse(tokens.clone())))
            .or_else(|error| rewrite::respelled(tokens)?.map_or(Err(error), parse))
    };
    match after_preview(&tokens) {
        Some(rest) if rest.iter().all(is_blank) => Err(not_a_write_error()),
        Some(rest) => Ok(Parsed::Preview(Box::new(parse_or_respell(rest.to_vec())?))),
        None => parse_or_respell(tokens),
    }
}

/// Whether a token is white space, a comment or a semicolon.
fn is_blank(token: &TokenWithSpan) -> bool {
    matches!(token.token, Token::Whitespace(_) | Token::SemiColon)
}

/// Returns the rest of a statement that begins with `PREVIEW`.
fn after_preview(tokens: &[TokenWithSpan]) -> Option<&[TokenWithSpan]> {
    let first = tokens.iter().position(|token| !is_blank(token))?;
    is(&tokens[first], "PREVIEW").then(|| &tokens[first + 1..])
}

/// Fails if the statement would parse, but needs respelling all the same.
fn check_summarize(tokens: &[TokenWithSpan]) -> Result<()> {
    if rewrite::summarize::is_in_from(tokens) {
        return plan_err!("SUMMARIZE must be followed by a table or a query");
    }
    Ok(())
}

fn parse_tokens(
    tokens: Vec<TokenWithSpan>,
    dialect: &dyn Dialect,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<Parsed> {
    if let Some(command) = commands::parse(tokens.clone(), state, catalogs)? {
        return Ok(Parsed::Command(command));
    }
    let mut statements = DFParserBuilder::new(tokens)
        .with_dialect(dialect)
        .with_recursion_limit(state.config_options().sql_parser.recursion_limit.into())
        .build()?
        .parse_statements()?;
    let only = statements.pop_front().filter(|_| statements.is_empty());
    only.map(Parsed::Sql)
        .ok_or_else(|| plan_datafusion_err!("only one statement can be run at a time"))
}
