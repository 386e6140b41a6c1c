//! Takes over an UPDATE, a DELETE or a TRUNCATE that DataFusion's own SQL planner has planned, as
//! for `SessionContext::sql`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use datafusion::catalog::TableProvider;
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp};

use super::clauses::nothing_assigned_error;
use super::statement::{Change, Clause, ClauseAction};
use super::targets::check_assignable;
use crate::error::invalid;
use crate::json::original::Original;
use crate::session::dml::values::{Utf8Cast, without_planner_cast};
use crate::session::syntax::precedence::may_be_misgrouped;
use crate::table::CosmosTable;
use crate::write::actions::Verb;
use crate::write::target::Target;

/// Returns the statement and its query, as `syntax` would have made them.
pub(in crate::session) fn from_datafusion(
    statement: &DmlStatement,
    table: &CosmosTable,
    config: &ConfigOptions,
) -> Result<(Change, LogicalPlan)> {
    table.check_writable()?;
    if may_be_misgrouped(&statement.input)? {
        return Err(invalid!(
            "SessionContext::sql lets IS DISTINCT FROM take the AND or OR after it: put that test \
             in brackets, or use CosmosSession::sql"
        )
        .into());
    }
    let name = statement.table_name.clone();
    let (rows, values) = match (&statement.op, statement.input.as_ref()) {
        (WriteOp::Delete, input) => (input.clone(), Vec::new()),
        (WriteOp::Truncate, _) => (
            LogicalPlanBuilder::scan(name.clone(), Arc::clone(&statement.target), None)?.build()?,
            Vec::new(),
        ),
        (WriteOp::Update, LogicalPlan::Projection(row)) => (
            LogicalPlan::clone(&row.input),
            assignments(&row.expr, table, config)?,
        ),
        _ => return Err(unexpected_plan_error()),
    };
    let stored = values.iter().map(|(name, _)| Original::before_update(name));
    let rows = with_address_column(&rows, table, stored.collect())?;
    let assigned = (values.iter().enumerate()).map(|(at, (name, _))| (Target::top(name), Some(at)));
    let (verb, action) = match statement.op {
        WriteOp::Truncate => (Verb::Truncate, ClauseAction::Delete),
        WriteOp::Delete => (Verb::Delete, ClauseAction::Delete),
        _ => (Verb::Update, ClauseAction::Update(assigned.collect())),
    };
    let change = Change {
        name,
        table: table.clone(),
        verb,
        is_joined: false,
        clauses: vec![Clause::only(action)],
        warnings: values
            .iter()
            .filter_map(|(name, _)| nested_field_warning(name, table))
            .collect(),
    };
    let operands = values.into_iter().map(|(name, value)| value.alias(name));
    Ok((change, rows.project(operands)?.build()?))
}

/// Returns the assigned properties with their values.
///
/// DataFusion's plan has a value for every column, which is the column itself where none is
/// assigned.
fn assignments(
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
        if !matches!(&value, Expr::Column(column) if column.name == *name) {
            check_assignable(&Target::top(name), false, Verb::Update, table)?;
            values.push((name.clone(), value));
        }
    }
    if values.is_empty() {
        return Err(nothing_assigned_error());
    }
    Ok(values)
}

/// Rebuilds `rows` on a scan that also has the `hidden` columns and the address column.
fn with_address_column(
    rows: &LogicalPlan,
    table: &CosmosTable,
    hidden: Vec<FieldRef>,
) -> Result<LogicalPlanBuilder> {
    match rows {
        LogicalPlan::Limit(limit) => with_address_column(&limit.input, table, hidden)?
            .limit_by_expr(
                limit.skip.as_deref().cloned(),
                limit.fetch.as_deref().cloned(),
            ),
        LogicalPlan::Filter(filter) => {
            with_address_column(&filter.input, table, hidden)?.filter(filter.predicate.clone())
        }
        LogicalPlan::SubqueryAlias(alias) => {
            with_address_column(&alias.input, table, hidden)?.alias(alias.alias.clone())
        }
        // A prepared statement's scan is already optimized and may have lost conditions, so it is
        // refused.
        LogicalPlan::TableScan(scan)
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            let source = provider_as_source(Arc::new(table.with_address_column(hidden)));
            LogicalPlanBuilder::scan(scan.table_name.clone(), source, None)
        }
        _ => Err(unexpected_plan_error()),
    }
}

/// Returns the error for a statement whose plan is not a plain selection from the table.
fn unexpected_plan_error() -> DataFusionError {
    invalid!(
        "UPDATE, DELETE and MERGE on a Cosmos table cannot be prepared, and a join needs \
         CosmosSession::sql. For parameters, use with_param_values"
    )
    .into()
}

/// Returns a warning if the assigned name may have been meant as a nested field.
///
/// DataFusion plans `SET address.city` as `SET city`. Refusing would break a true `SET city`.
fn nested_field_warning(name: &str, table: &CosmosTable) -> Option<String> {
    let nested = nested_field_named(table.schema().fields(), name)?;
    Some(format!(
        "this UPDATE assigns the top-level property {name}. If it was written SET {nested}, \
         DataFusion has dropped the qualifier: run it with CosmosSession::sql, which keeps that"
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
