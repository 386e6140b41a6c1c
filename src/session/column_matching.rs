use std::collections::HashSet;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result;

use crate::documents::tracer::Tracer;
use crate::error::{excerpt, invalid};
use crate::table::CosmosTable;

/// How a statement pairs its query's columns with the table's.
#[derive(Debug)]
pub(super) enum ColumnMatching {
    /// `INSERT INTO t (a, b)`.
    List(Vec<String>),
    /// `INSERT INTO t BY NAME`.
    ByName,
    /// Neither, and the query selects a wildcard.
    Wildcard,
    /// A wildcard, and a value that has no name to go by.
    WildcardAndUnnamed,
    ByPosition,
}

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
            // By position, a column would go to another than that of its own name.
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

/// A warning if pairing by position sends a column elsewhere than to the one of its own name.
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
