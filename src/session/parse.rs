//! Parses one statement, which may be about a Cosmos catalog or need respelling.

use datafusion::common::{ParamValues, plan_datafusion_err, plan_err};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::dialect::{Dialect, GenericDialect, dialect_from_str};
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{TokenWithSpan, Tokenizer};

use super::catalogs::Catalogs;
use super::commands::{self, Command};
use super::parameters;
use super::rewrite;
use super::syntax;

/// A parsed statement.
pub(super) enum Parsed {
    /// One that this crate runs itself.
    Command(Box<dyn Command>),
    Sql(Statement),
}

/// Parses a statement as it is written, or failing that, as `rewrite` respells it.
pub(super) fn parse(sql: &str, state: &SessionState, catalogs: &Catalogs) -> Result<Parsed> {
    syntax::tokens::check(sql, state)?;
    let config = &state.config_options().sql_parser;
    let tokens_in =
        |dialect: &dyn Dialect| Tokenizer::new(dialect, sql).tokenize_with_location().ok();
    let as_written = || {
        let tokens = tokens_in(&GenericDialect).unwrap_or_default();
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

/// Like [`parse`], with values for the statement's placeholders.
pub(super) fn parse_with_params(
    sql: &str,
    params: &ParamValues,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<Parsed> {
    syntax::tokens::check(sql, state)?;
    let name = state.config_options().sql_parser.dialect;
    let dialect =
        dialect_from_str(name).ok_or_else(|| plan_datafusion_err!("no dialect {name}"))?;
    let tokens = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location();
    let tokens = parameters::bind(tokens.map_err(ParserError::from)?, params)?;
    let parse = |tokens| parse_tokens(tokens, dialect.as_ref(), state, catalogs);
    (check_summarize(&tokens).and_then(|()| parse(tokens.clone())))
        .or_else(|error| rewrite::respelled(tokens)?.map_or(Err(error), parse))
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
