//! Takes `cosmos_query(...)`, `mirror_at(...)`, `cosmos_diff(...)` and SUMMARIZE out of a statement, so
//! that their tables can be opened before it is planned.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{Expr, ObjectName, Query, SelectItem, TableFactor};

#[cfg(feature = "mirror")]
use super::diff;
use super::opened_tables::placeholder;
use super::summarize::SUMMARIZE;
use super::tree::{Node, Tree, argument_values, function_name, plain_select, string_literal, walk};
use crate::error::invalid;

/// The name of the table function that runs a Cosmos query.
pub(in crate::session) const COSMOS_QUERY: &str = "cosmos_query";

/// The name of the table function that gives an earlier version of a mirror.
pub(in crate::session) const MIRROR_AT: &str = "mirror_at";

/// A call whose table is yet to be opened.
pub(in crate::session) enum TableCall {
    CosmosQuery {
        location: String,
        text: String,
    },
    #[cfg(feature = "mirror")]
    MirrorAt {
        name: String,
        version: String,
    },
    #[cfg(feature = "mirror")]
    Diff {
        sides: [diff::Side; 2],
        partition_key: Option<Vec<crate::json::path::Path>>,
    },
    Summarize {
        query: Box<Query>,
        /// The table's name, if the query does no more than select all of it.
        table: Option<ObjectName>,
        sample_size: Option<String>,
    },
}

/// Replaces each call with a placeholder. The calls' tables must be the first of the statement's
/// `OpenedTables`, in the order in which they are returned. An inner call comes first.
pub(in crate::session) fn take_calls(
    tree: &mut Tree<'_>,
    state: &SessionState,
) -> Result<Vec<TableCall>> {
    let mut calls = Vec::new();
    walk(tree, |node| {
        let Node::Table(table) = node else {
            return Ok(());
        };
        let TableFactor::Table {
            name,
            args: Some(arguments),
            alias,
            ..
        } = table
        else {
            return Ok(());
        };
        let arguments = argument_values(&arguments.args).unwrap_or_default();
        let call = match function_name(name).as_str() {
            // An application's own function of the name stays in use.
            COSMOS_QUERY if !state.table_functions().contains_key(COSMOS_QUERY) => {
                cosmos_query(&arguments)?
            }
            #[cfg(feature = "mirror")]
            MIRROR_AT if !state.table_functions().contains_key(MIRROR_AT) => {
                // System columns are found by their table's name.
                alias.get_or_insert_with(|| {
                    super::tree::alias(super::tree::quoted(MIRROR_AT), Vec::new())
                });
                mirror_at(&arguments)?
            }
            #[cfg(feature = "mirror")]
            diff::COSMOS_DIFF if !state.table_functions().contains_key(diff::COSMOS_DIFF) => {
                let (sides, partition_key) = diff::arguments(&arguments)?;
                TableCall::Diff {
                    sides,
                    partition_key,
                }
            }
            SUMMARIZE => summarize(&arguments)?,
            _ => return Ok(()),
        };
        *table = placeholder(calls.len(), alias.take());
        calls.push(call);
        Ok(())
    })?;
    Ok(calls)
}

fn cosmos_query(arguments: &[&Expr]) -> Result<TableCall> {
    let texts: Option<Vec<String>> = arguments.iter().copied().map(string_literal).collect();
    match texts.and_then(|texts| <[String; 2]>::try_from(texts).ok()) {
        Some([location, text]) => Ok(TableCall::CosmosQuery { location, text }),
        None => Err(invalid!(
            "{COSMOS_QUERY} takes two strings, as in {COSMOS_QUERY}('database/container', 'SELECT \
             c.id FROM c')"
        )
        .into()),
    }
}

/// Returns the text of a string, a number or a time that is written out, or given as a parameter.
#[cfg(feature = "mirror")]
pub(in crate::session) fn literal_text(argument: &Expr) -> Option<String> {
    use datafusion::sql::sqlparser::ast::{FunctionArguments, Value};
    match argument {
        Expr::Value(literal) if let Value::Number(text, _) = &literal.value => Some(text.clone()),
        Expr::Value(literal) => literal.value.clone().into_string(),
        Expr::TypedString(typed) => typed.value.value.clone().into_string(),
        Expr::Cast { expr, .. } | Expr::Nested(expr) => literal_text(expr),
        // A parameter comes with its type.
        Expr::Function(call)
            if function_name(&call.name) == "arrow_cast"
                && let FunctionArguments::List(list) = &call.args =>
        {
            literal_text(argument_values(&list.args)?.first()?)
        }
        _ => None,
    }
}

#[cfg(feature = "mirror")]
fn mirror_at(arguments: &[&Expr]) -> Result<TableCall> {
    let texts: Option<Vec<String>> = arguments.iter().map(|it| literal_text(it)).collect();
    match texts.and_then(|texts| <[String; 2]>::try_from(texts).ok()) {
        Some([name, version]) => Ok(TableCall::MirrorAt { name, version }),
        None => Err(invalid!(
            "{MIRROR_AT} takes a mirror's name, and a version or a time written out, as in \
             {MIRROR_AT}('m', 12) or {MIRROR_AT}('m', '2026-12-01T00:00:00Z')"
        )
        .into()),
    }
}

fn summarize(arguments: &[&Expr]) -> Result<TableCall> {
    let (query, sample_size) = match arguments {
        [Expr::Subquery(query)] => (query, None),
        [Expr::Subquery(query), Expr::Value(size)] => (query, Some(size.to_string())),
        _ => return Err(invalid!("write SUMMARIZE table [USING SAMPLE 5000]").into()),
    };
    let table = plain_select(query)?.and_then(|select| {
        let ([all @ SelectItem::Wildcard(_)], [from]) = (&select.projection[..], &select.from[..])
        else {
            return None;
        };
        let is_whole =
            all.to_string() == "*" && from.joins.is_empty() && select.selection.is_none();
        match &from.relation {
            TableFactor::Table {
                name, args: None, ..
            } if is_whole => Some(name.clone()),
            _ => None,
        }
    });
    Ok(TableCall::Summarize {
        query: query.clone(),
        table,
        sample_size,
    })
}
