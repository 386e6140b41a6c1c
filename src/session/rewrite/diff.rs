//! Reads the arguments of `cosmos_diff`.

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArguments, Ident, ObjectName, Query, TableFactor, TableFunctionArgs,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use datafusion::sql::sqlparser::tokenizer::Token;

use super::tree::{all_of, quoted, string_literal, table_named};
use crate::error::invalid;
use crate::files::kind::{FileKind, extension};
use crate::json::path::Path;

/// The name of the table function that compares two tables.
pub(in crate::session) const COSMOS_DIFF: &str = "cosmos_diff";

/// What one argument compares.
pub(in crate::session) enum Side {
    /// All of a table, in a query that is a statement of its own.
    Table(Box<Query>),
    /// A query in the statement, whose calls of table functions have been taken out.
    Subquery(Box<Query>),
}

/// Returns the two sides, and the partition key if one is given.
pub(super) fn arguments(arguments: &[&Expr]) -> Result<([Side; 2], Option<Vec<Path>>)> {
    let usage = || {
        invalid!(
            "{COSMOS_DIFF} takes two tables, files or queries, and perhaps a partition key, as in \
             {COSMOS_DIFF}('cosmos.shop.orders', 'orders.jsonl') or {COSMOS_DIFF}('m', mirror_at('m', 0), '/id')"
        )
    };
    let (left, right, key) = match arguments {
        [left, right] => (left, right, None),
        [left, right, key] => (
            left,
            right,
            Some(
                string_literal(key)
                    .and_then(|it| key_paths(&it))
                    .ok_or_else(usage)?,
            ),
        ),
        _ => return Err(usage().into()),
    };
    Ok((
        [
            side(left)?.ok_or_else(usage)?,
            side(right)?.ok_or_else(usage)?,
        ],
        key,
    ))
}

fn key_paths(text: &str) -> Option<Vec<Path>> {
    let path =
        |text: &str| (text.len() > 1 && text.starts_with('/')).then(|| Path::from_definition(text));
    text.split(',').map(str::trim).map(path).collect()
}

fn side(argument: &Expr) -> Result<Option<Side>> {
    let table = match argument {
        Expr::Subquery(query) => return Ok(Some(Side::Subquery(query.clone()))),
        Expr::Identifier(name) => table_named(name.clone()),
        Expr::CompoundIdentifier(parts) => table(parts.clone().into(), None),
        Expr::Function(call) if let FunctionArguments::List(list) = &call.args => table(
            call.name.clone(),
            Some(TableFunctionArgs {
                args: list.args.clone(),
                settings: None,
            }),
        ),
        _ => match string_literal(argument) {
            Some(text) => {
                table_in(&text).unwrap_or_else(|| table_named(Ident::with_quote('\'', text)))
            }
            None => return Ok(None),
        },
    };
    Ok(Some(Side::Table(all_of(table)?)))
}

fn table(own_name: ObjectName, arguments: Option<TableFunctionArgs>) -> TableFactor {
    let mut table = table_named(quoted(""));
    if let TableFactor::Table { name, args, .. } = &mut table {
        (*name, *args) = (own_name, arguments);
    }
    table
}

/// Parses text that names a table or calls a table function. Any other is the path of a file.
fn table_in(text: &str) -> Option<TableFactor> {
    let mut parser = Parser::new(&GenericDialect).try_with_sql(text).ok()?;
    let table = parser.parse_table_factor().ok()?;
    let TableFactor::Table { alias: None, .. } = &table else {
        return None;
    };
    // A name such as `orders.json` is a file, and no table in a schema.
    let (format, compression) = extension(text);
    let is_file = compression.is_some() || FileKind::named(format).is_some();
    (parser.peek_token() == Token::EOF && !is_file).then_some(table)
}
