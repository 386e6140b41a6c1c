//! Extracts and checks the assignments of an UPDATE.

use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::catalog::TableProvider;
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::values::{Utf8Cast, without_planner_cast};
use crate::error::invalid;
use crate::json::is_metadata_property;
use crate::json::original::HIDDEN_PREFIX;
use crate::table::CosmosTable;

/// Returns the assigned properties with their values. It fails if one is the id, the partition key
/// or a system property.
///
/// DataFusion's plan has a value for every column, which is the column itself where none is
/// assigned.
pub(super) fn assignments(
    row: &[Expr],
    table: &CosmosTable,
    config: &ConfigOptions,
) -> Result<Vec<(String, Expr)>> {
    let (schema, mut values) = (table.schema(), Vec::new());
    for item in row {
        let Expr::Alias(alias) = item else { continue };
        let name = &alias.name;
        let is_cast = table.is_declared() && !table.json_columns.contains(name);
        let column = schema
            .field_with_name(name)
            .ok()
            .filter(|_| !is_cast)
            .map(|field| field.data_type());
        let value = without_planner_cast(
            Expr::clone(&alias.expr),
            column,
            Utf8Cast::for_session(config),
        );
        if matches!(&value, Expr::Column(column) if column.name == *name) {
            continue;
        }
        if name == "id"
            || table
                .opened
                .container
                .key_paths
                .iter()
                .any(|path| path.0.first() == Some(name))
        {
            return Err(invalid!(
                "UPDATE cannot assign {name}: the id and the partition key identify a document. \
                 INSERT a new one and DELETE the old"
            )
            .into());
        }
        if is_metadata_property(name) || name.starts_with(HIDDEN_PREFIX) {
            return Err(invalid!(
                "UPDATE cannot assign {name}, which is not a property of your own"
            )
            .into());
        }
        values.push((name.clone(), value));
    }
    if values.is_empty() {
        return Err(
            invalid!("this UPDATE would change nothing: it assigns each column to itself").into(),
        );
    }
    Ok(values)
}

/// Returns a warning if the assigned name is not a column, since it may be a typo.
pub(super) fn new_property_warning(name: &str, table: &CosmosTable) -> Option<String> {
    let schema = table.schema();
    let columns = schema.fields().iter().map(|field| field.name());
    let nearest = columns.min_by_key(|column| {
        (
            *column != name,
            strsim::damerau_levenshtein(&name.to_lowercase(), &column.to_lowercase()),
        )
    })?;
    (nearest != name && name != "ttl").then(|| {
        format!(
            "SET adds the property {name}, which no sampled document has. If that is a typo, the \
             nearest column is {nearest}"
        )
    })
}

/// Returns a warning if the assigned name may have been meant as a nested field.
///
/// DataFusion plans `SET address.city` as `SET city`, and only `CosmosSession::sql` sees the SQL
/// that tells them apart. Refusing would break a true `SET city`, so other callers are warned.
pub(super) fn nested_field_warning(name: &str, table: &CosmosTable) -> Option<String> {
    if table.has_checked_assignments {
        return None;
    }
    let nested = nested_field_named(table.schema().fields(), name)?;
    Some(format!(
        "this UPDATE assigns the top-level property {name}. If it was written SET {nested}, \
         DataFusion has dropped the qualifier: run it with CosmosSession::sql, which refuses that"
    ))
}

/// Returns the dotted path of a struct field with this name, at any depth below `columns`.
fn nested_field_named(columns: &Fields, name: &str) -> Option<String> {
    columns.iter().find_map(|column| {
        let DataType::Struct(fields) = column.data_type() else {
            return None;
        };
        let rest = match fields.find(name) {
            Some(_) => name.to_owned(),
            None => nested_field_named(fields, name)?,
        };
        Some(format!("{}.{rest}", column.name()))
    })
}
