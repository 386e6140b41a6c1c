//! Writes a nested field under its own name.
//!
//! DataFusion calls the column of `SELECT home.town` `t.home[town]`. A query's result keeps that
//! name, since programs read it. What is stored or exported is called `town`.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};

use super::lineage::{OfInput, follow_columns};
use super::marks::{Selected, passed_on};
use crate::json::{ORIGIN_RAW_BODY, is_metadata_property};
use crate::query::property::text_literal;

/// Returns the query with each nested field that has no alias under its own name.
pub(crate) fn with_field_names(query: &LogicalPlan) -> Result<LogicalPlan> {
    let names = field_names(query);
    if names.iter().all(Option::is_none) {
        return Ok(query.clone());
    }
    let named = |(item, name): (Expr, Option<String>)| name.into_iter().fold(item, Expr::alias);
    let items = passed_on(query.schema()).into_iter().zip(names).map(named);
    Projection::try_new(items.collect(), Arc::new(query.clone())).map(LogicalPlan::Projection)
}

/// Returns the new name of each column of a query, or `None` for one that keeps its name.
pub(crate) fn field_names(query: &LogicalPlan) -> Vec<Option<String>> {
    let paths = follow_columns(query, &|_| Vec::new(), &unnamed_field);
    let others = (query.schema().fields().iter().zip(&paths)).filter(|(_, path)| path.is_none());
    let mut taken = others.map(|(field, _)| field.name().clone()).collect();
    let fields: Vec<Vec<String>> = paths.iter().flatten().cloned().collect();
    let mut names = distinct_names(&fields, &mut taken).into_iter();
    (paths
        .iter()
        .map(|path| path.as_ref().and_then(|_| names.next())))
    .collect()
}

/// Names fields by their paths, and adds the names to `taken`. A field has its own name if no other
/// column wants that, and otherwise one such as `home_town`.
pub(crate) fn distinct_names(paths: &[Vec<String>], taken: &mut HashSet<String>) -> Vec<String> {
    let mut wanted: HashMap<&String, usize> = HashMap::new();
    for name in paths.iter().filter_map(|path| path.last()) {
        *wanted.entry(name).or_default() += 1;
    }
    // A write would take these for the metadata of the document.
    let is_reserved = |name: &str| is_metadata_property(name) || name == ORIGIN_RAW_BODY;
    let own_names: Vec<Option<&String>> = (paths.iter().map(|path| path.last()))
        .map(|name| {
            name.filter(|it| wanted[it] == 1 && !is_reserved(it) && taken.insert(String::clone(it)))
        })
        .collect();
    let mut repeats: HashMap<String, usize> = HashMap::new();
    let mut long_name = |path: &[String]| {
        let (long, mut name) = (path.join("_"), path.join("_"));
        while !taken.insert(name.clone()) {
            let number = repeats.entry(long.clone()).or_insert(1);
            *number += 1;
            name = format!("{long}_{number}");
        }
        name
    };
    let name = |(own, path): (Option<&String>, &Vec<String>)| {
        own.cloned().unwrap_or_else(|| long_name(path))
    };
    own_names.into_iter().zip(paths).map(name).collect()
}

/// Returns the path of a select item, if it is a nested field that nobody has named.
fn unnamed_field(item: &Expr, of_input: OfInput<'_, Vec<String>>) -> Option<Vec<String>> {
    match item {
        Expr::Column(column) => of_input(column),
        Expr::Alias(alias) if Selected::of_item(item) == Some(Selected::Unnamed) => {
            unnamed_field(&alias.expr, of_input)
        }
        Expr::ScalarFunction(call) if call.name() == "get_field" => {
            text_literal(call.args.last()?)?;
            Some(path_of(item))
        }
        _ => None,
    }
}

/// Returns the names of the column and the fields that lead to a value.
fn path_of(mut value: &Expr) -> Vec<String> {
    let mut names = Vec::new();
    while let Expr::ScalarFunction(call) = value
        && ["get_field", "array_element"].contains(&call.name())
        && let [parent, steps @ ..] = &call.args[..]
    {
        names.extend(
            steps
                .iter()
                .rev()
                .filter_map(text_literal)
                .map(str::to_owned),
        );
        value = parent;
    }
    names.extend(value.try_as_col().map(|column| column.name.clone()));
    names.reverse();
    names
}
