//! Rewrites a custom query with aggregates as partial queries for each range.

use indexmap::IndexSet;

use super::clauses::{Clauses, MERGEABLE, SelectItem, first_aggregate, split_list, unmergeable};
use crate::error::Result;
use crate::query::aggregate::MAX_GROUPED_AGGREGATES;
use crate::query::tokens::{Token, tokens_to_text};

/// The plan for a custom query that has aggregates or GROUP BY.
#[derive(Debug, Clone)]
pub(crate) struct Grouping {
    /// The queries that are sent to each range. There are several only if one would have more
    /// aggregates than the service allows. Their columns are `k0`, `k1` and so on for the keys. For
    /// the distinct item 0 of the SELECT list, `v0` is the value, `n0` counts the inputs, and `m0`
    /// counts those that are numbers.
    pub(crate) partial_queries: Vec<String>,
    /// A query with no aggregate, for an account that refuses those. It has a row for each input,
    /// in the form of a partial result.
    pub(crate) plain_query: String,
    /// The number of GROUP BY expressions.
    pub(super) keys: usize,
    pub(super) columns: Vec<Column>,
    pub(super) is_value: bool,
    pub(super) offset: usize,
    pub(super) limit: usize,
}

/// A column of the result.
#[derive(Debug, Clone)]
pub(super) struct Column {
    pub(super) name: String,
    /// The aggregate function, if it has one.
    pub(super) function: Option<&'static str>,
    /// The number of the item whose partial results it is made from.
    pub(super) item: usize,
}

impl Grouping {
    pub(super) fn new(clauses: &Clauses<'_>, items: &[SelectItem<'_>]) -> Result<Self> {
        if clauses.is_ordered || clauses.is_distinct || items.is_empty() {
            return Err(unmergeable(
                "ORDER BY, DISTINCT or * beside an aggregate or GROUP BY",
            ));
        }
        // Repeated items share their partial results, and so do a SUM and an AVG.
        let mut distinct_items: IndexSet<(Option<&str>, String)> = IndexSet::new();
        let mut columns = Vec::new();
        for SelectItem { expression, name } in items {
            let (function, argument) = function_and_argument(expression)?;
            let sent = function.map(|name| if name == "AVG" { "SUM" } else { name });
            let (item, _) = distinct_items.insert_full((sent, argument));
            columns.push(Column {
                name: name.clone(),
                function,
                item,
            });
        }
        let keys: Vec<String> = split_list(clauses.group_by).map(tokens_to_text).collect();
        let source = tokens_to_text(clauses.source);
        Ok(Self {
            partial_queries: partial_queries(&source, &keys, &distinct_items),
            plain_query: plain_query(&source, &keys, &distinct_items),
            keys: keys.len(),
            columns,
            is_value: clauses.is_value,
            offset: clauses.offset,
            limit: clauses.limit.unwrap_or(usize::MAX),
        })
    }
}

/// Splits an aggregate into its function and argument. Any other expression is returned whole.
fn function_and_argument(expression: &[Token<'_>]) -> Result<(Option<&'static str>, String)> {
    match (first_aggregate(expression), expression) {
        (None, _) => Ok((None, tokens_to_text(expression))),
        (Some(0), [function, _, argument @ .., _])
            if argument.iter().all(|token| token.depth > 0) =>
        {
            let function = (MERGEABLE.into_iter().find(|name| function.is(name)))
                .filter(|_| !argument.first().is_none_or(|token| token.is("DISTINCT")))
                .ok_or_else(|| unmergeable(&tokens_to_text(expression)))?;
            Ok((Some(function), tokens_to_text(argument)))
        }
        _ => Err(unmergeable("an aggregate inside an expression")),
    }
}

/// Writes the query that gives the partial result of each single input.
fn plain_query(source: &str, keys: &[String], items: &IndexSet<(Option<&str>, String)>) -> String {
    let mut list = named_keys(keys);
    for (at, (function, argument)) in items.iter().enumerate() {
        if function.is_some() {
            list.push(format!("(IS_DEFINED({argument}) ? 1 : 0) AS n{at}"));
        }
        if *function == Some("SUM") {
            list.push(format!("(IS_NUMBER({argument}) ? 1 : 0) AS m{at}"));
        }
        if *function != Some("COUNT") {
            list.push(format!("{argument} AS v{at}"));
        }
    }
    format!("SELECT {} {source}", list.join(", "))
}

fn named_keys(keys: &[String]) -> Vec<String> {
    let named = |(at, key): (usize, &String)| format!("{key} AS k{at}");
    keys.iter().enumerate().map(named).collect()
}

/// Writes the queries for the partial results of `items`. Each has the keys and the items that are
/// not aggregates.
fn partial_queries(
    source: &str,
    keys: &[String],
    items: &IndexSet<(Option<&str>, String)>,
) -> Vec<String> {
    let mut common = named_keys(keys);
    let mut lists: Vec<Vec<String>> = vec![Vec::new()];
    for (at, (function, argument)) in items.iter().enumerate() {
        let mut aggregates = vec![format!("COUNT({argument}) AS n{at}")];
        match function {
            None => {
                common.push(format!("{argument} AS v{at}"));
                continue;
            }
            Some("COUNT") => {}
            Some("SUM") => aggregates.extend([
                format!("SUM({argument}) AS v{at}"),
                format!("COUNT(IS_NUMBER({argument}) ? 1 : undefined) AS m{at}"),
            ]),
            Some(function) => aggregates.push(format!("{function}({argument}) AS v{at}")),
        }
        match lists.last_mut() {
            Some(list)
                if keys.is_empty() || list.len() + aggregates.len() <= MAX_GROUPED_AGGREGATES =>
            {
                list.extend(aggregates);
            }
            _ => lists.push(aggregates),
        }
    }
    let group_by = match keys {
        [] => String::new(),
        _ => format!(" GROUP BY {}", keys.join(", ")),
    };
    let query = |list: Vec<String>| {
        format!(
            "SELECT {} {source}{group_by}",
            [common.clone(), list].concat().join(", ")
        )
    };
    lists.into_iter().map(query).collect()
}
