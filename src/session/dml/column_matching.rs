//! Decides which property each column of an INSERT's query is written to.

use std::collections::HashSet;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result;

use crate::documents::tracer::Tracer;
use crate::error::{excerpt, invalid};
use crate::table::CosmosTable;

/// How an INSERT matches its query's columns with the table's.
#[derive(Debug)]
pub(in crate::session) enum ColumnMatching {
    /// `INSERT INTO t (a, b)`.
    List(Vec<String>),
    /// `INSERT INTO t BY NAME`.
    ByName,
    /// There is no column list, and the query selects a wildcard.
    Wildcard,
    /// There is no column list, and the query selects a wildcard and a value without a name.
    WildcardAndUnnamed,
    /// There is no column list and no wildcard.
    ByPosition,
}

/// Returns the property that each of the query's columns is written to, and warns of matches that
/// may be unintended. It fails if the counts differ, or if a declared table lacks a name.
pub(super) fn target_names(
    matching: ColumnMatching,
    query_columns: Vec<String>,
    table: &CosmosTable,
    table_name: &TableReference,
    tracer: &Tracer,
) -> Result<Vec<String>> {
    let columns: Vec<String> = table
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    let names = match matching {
        ColumnMatching::List(names) => names,
        ColumnMatching::ByName => query_columns.clone(),
        ColumnMatching::ByPosition => columns.clone(),
        ColumnMatching::WildcardAndUnnamed => {
            if !table.is_declared() {
                tracer.warn(format!(
                    "a value beside the wildcard has no name, so only the columns {} are written, \
                     by position. To keep whole documents, name it with AS",
                    excerpt(&columns.join(", "))
                ));
            }
            columns.clone()
        }
        ColumnMatching::Wildcard => {
            let known: HashSet<&String> = columns.iter().collect();
            let has_other_names = query_columns.iter().any(|name| !known.contains(name));
            let swap_warning =
                swapped_column_warning(&columns, &query_columns.iter().collect::<Vec<_>>());
            // A wildcard matches by position only if some names are unknown and the counts agree.
            // For an inferred table, that must also not send a column away from the one of its own
            // name.
            let is_positional = has_other_names
                && query_columns.len() == columns.len()
                && (swap_warning.is_none() || table.is_declared());
            if is_positional && !table.is_declared() {
                tracer.warn(format!(
                    "the columns {} are written as {}, by position. To keep their names, write \
                     INSERT INTO ... BY NAME",
                    query_columns.join(", "),
                    columns.join(", ")
                ));
            }
            if is_positional && let Some(warning) = swap_warning {
                tracer.warn(warning);
            }
            if is_positional {
                columns.clone()
            } else {
                query_columns.clone()
            }
        }
    };
    if names.len() != query_columns.len() {
        return Err(invalid!(
            "the INSERT has {} values for the {} columns {}: list the columns to write, or add BY \
             NAME",
            query_columns.len(),
            names.len(),
            excerpt(&names.join(", "))
        )
        .into());
    }
    for name in names.iter().filter(|name| !columns.contains(name)) {
        if table.is_declared() {
            return Err(invalid!(
                "the table {} does not declare the column {name}: declare it, or leave it out",
                table_name
            )
            .into());
        }
        if let Some(column) = columns
            .iter()
            .find(|column| column.eq_ignore_ascii_case(name))
        {
            tracer.warn(format!(
                "{name} is written as a new property beside {column}, since names are \
                 case-sensitive"
            ));
        }
    }
    Ok(names)
}

/// Returns a warning if matching by position writes a column to another target, although one has
/// its name.
pub(super) fn swapped_column_warning(targets: &[String], sources: &[&String]) -> Option<String> {
    let known: HashSet<&String> = targets.iter().collect();
    let (target, source) = targets
        .iter()
        .zip(sources)
        .find(|(target, source)| target != *source && known.contains(**source))?;
    Some(format!(
        "the column {source} is written as {target}, by position. To pair columns by name, run \
         INSERT INTO ... BY NAME in CosmosSession::sql"
    ))
}
