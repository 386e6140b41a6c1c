//! Makes the logical plan of an UPDATE, a DELETE or a TRUNCATE on a container.
//!
//! The statement becomes a query for the address of each document (its id, etag and partition key)
//! and, for an UPDATE, its new values. So it can have any condition that a query can.
//! `write/modify.rs` writes the rows of that query.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DmlStatement, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, WriteOp, ident,
};

use super::assignments::{assignments, nested_field_warning, new_property_warning};
use crate::documents::functions::{is_time, known_json, time_in_stored_form};
use crate::documents::output::WriteInput;
use crate::documents::tracer::Purpose;
use crate::error::invalid;
use crate::json::encoding::Encoding;
use crate::json::original::Original;
use crate::json::path::Path;
use crate::json::{ADDRESS_COLUMN, is_text};
use crate::query::predicate::Predicate;
use crate::table::CosmosTable;
use crate::table::sources::{for_modification, new_tracer};
use crate::table::write_target::WriteAction;
use crate::write::modify::{ModificationKind, ReadsAssigned};

/// The parts of the query for an UPDATE or a DELETE. They are kept so that it can be built again
/// after an etag conflict.
struct ModificationQuery {
    table: CosmosTable,
    /// The plan that selects the documents: a scan, under any alias, filter and limit.
    source: LogicalPlan,
    /// The assigned properties, with their values. It is empty for a DELETE.
    values: Vec<(String, Expr)>,
    encoding: Encoding,
}

/// Rewrites DataFusion's plan of the statement as a write of addresses and values.
pub(super) fn plan(
    statement: &DmlStatement,
    table: &CosmosTable,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    table.check_writable()?;
    let name = statement.table_name.clone();
    let (source, values) = match (&statement.op, statement.input.as_ref()) {
        (WriteOp::Delete, input) => (input.clone(), Vec::new()),
        (WriteOp::Truncate, _) => (
            LogicalPlanBuilder::scan(name.clone(), Arc::clone(&statement.target), None)?.build()?,
            Vec::new(),
        ),
        (WriteOp::Update, LogicalPlan::Projection(row)) => (
            LogicalPlan::clone(&row.input),
            assignments(&row.expr, table, config)?,
        ),
        (WriteOp::Update, _) => return Err(unexpected_plan_error()),
        (other, _) => {
            return Err(invalid!(
                "{other} is not supported on a Cosmos table: use INSERT with a write.strategy"
            )
            .into());
        }
    };

    let assigned: HashSet<&String> = values.iter().map(|(name, _)| name).collect();
    // A subquery may read anything, so it counts as reading an assigned property.
    let reads_assigned = |expr: &Expr| {
        expr.exists(|part| {
            Ok(match part {
                Expr::Column(column) => assigned.contains(&column.name),
                other => matches!(
                    other,
                    Expr::ScalarSubquery(_)
                        | Expr::InSubquery(_)
                        | Expr::Exists(_)
                        | Expr::SetComparison(_)
                ),
            })
        })
    };
    let any_reads_assigned = |exprs: &[Expr]| {
        exprs.iter().try_fold(false, |found, expr| {
            Ok::<_, DataFusionError>(found || reads_assigned(expr)?)
        })
    };
    let condition_reads_assigned = source.exists(|node| any_reads_assigned(&node.expressions()))?;
    let kind = match &source {
        LogicalPlan::TableScan(scan) if values.is_empty() && scan.filters.is_empty() => {
            ModificationKind::DeleteAll
        }
        _ if values.is_empty() => ModificationKind::Delete,
        _ if any_reads_assigned(
            &values
                .iter()
                .map(|(_, value)| value.clone())
                .collect::<Vec<_>>(),
        )? =>
        {
            ModificationKind::Update(ReadsAssigned::InValues)
        }
        _ if condition_reads_assigned => ModificationKind::Update(ReadsAssigned::InCondition),
        _ => ModificationKind::Update(ReadsAssigned::Nowhere),
    };
    let buffers_input = condition_reads_assigned || may_read_misfit(table, &source, &values);

    let encoding = Encoding::new(&table.opened.account_for(config)?.options);
    let warnings = values
        .iter()
        .flat_map(|(name, _)| {
            [
                new_property_warning(name, table),
                nested_field_warning(name, table),
            ]
        })
        .flatten()
        .collect::<Vec<_>>();
    let query = ModificationQuery {
        table: table.clone(),
        source,
        values,
        encoding,
    };
    let (rows, mut write_input) = query.build(None)?;
    write_input.warnings.extend(warnings);
    let rebuild_query = Arc::new(move |only| Ok(query.build(Some(only))?.0));
    let action = WriteAction::Modify {
        opened: table.opened.clone(),
        kind,
        buffers_input,
        rebuild_query,
    };
    Ok(action.into_statement((rows, write_input), name, InsertOp::Append))
}

/// Whether the statement reads an inferred column that can have misfits, which is any but text. It
/// then reads all its rows before it writes one, so that a misfit cannot stop it halfway.
fn may_read_misfit(table: &CosmosTable, source: &LogicalPlan, values: &[(String, Expr)]) -> bool {
    let mut exprs: Vec<Expr> = values.iter().map(|(_, value)| value.clone()).collect();
    exprs.extend(
        std::iter::successors(Some(source), |node| node.inputs().first().copied())
            .flat_map(LogicalPlan::expressions),
    );
    let schema = table.schema();
    let is_typed = |name: &String| {
        schema
            .field_with_name(name)
            .is_ok_and(|field| !is_text(field.data_type()))
    };
    !table.is_declared()
        && exprs
            .iter()
            .flat_map(Expr::column_refs)
            .any(|column| is_typed(&column.name))
}

impl ModificationQuery {
    /// Builds the traced query for the addresses and the values. If `only` is given, it reads just
    /// the documents that match it.
    fn build(&self, only: Option<Predicate>) -> Result<(LogicalPlan, WriteInput)> {
        let (mut columns, mut hidden) = (vec![ident(ADDRESS_COLUMN)], Vec::new());
        let schema = self.table.schema();
        for (name, value) in &self.values {
            let data_type = value
                .get_type(self.source.schema())
                .unwrap_or(DataType::Null);
            let value = if is_time(&data_type) {
                // A time is stored in the same form as the value that it replaces.
                let old = Original::before_update(name);
                let is_text_column = schema
                    .field_with_name(name)
                    .is_ok_and(|field| is_text(field.data_type()));
                let arguments = vec![value.clone(), ident(old.name())];
                hidden.push(old);
                known_json(
                    time_in_stored_form(Path::top(name), is_text_column, &self.encoding)
                        .call(arguments),
                )
            } else {
                value.clone()
            };
            columns.push(value.alias(name));
        }
        let plan = self
            .with_address_column(&self.source, only, hidden)?
            .project(columns)?
            .build()?;
        let plan = for_modification(plan)?;

        let is_json = |name: &str| self.table.json_columns.contains(name);
        let is_traced =
            |name: &str| !self.table.is_declared() || is_json(name) || self.is_time_column(name);
        let rows = new_tracer(Purpose::Modification, self.encoding.clone())
            .trace_columns(&plan, is_traced)?;
        rows.into_declared_properties(is_json)
    }

    fn is_time_column(&self, name: &str) -> bool {
        self.table
            .schema()
            .field_with_name(name)
            .is_ok_and(|field| is_time(field.data_type()))
    }

    /// Rebuilds `source` on a scan that also has the address column and the `hidden` ones.
    ///
    /// If `only` is given, any LIMIT is dropped, because `only` names rows that the LIMIT has
    /// already chosen.
    fn with_address_column(
        &self,
        source: &LogicalPlan,
        only: Option<Predicate>,
        hidden: Vec<FieldRef>,
    ) -> Result<LogicalPlanBuilder> {
        match source {
            LogicalPlan::Limit(limit) if only.is_some() => {
                self.with_address_column(&limit.input, only, hidden)
            }
            LogicalPlan::Limit(limit) => self
                .with_address_column(&limit.input, only, hidden)?
                .limit_by_expr(
                    limit.skip.as_deref().cloned(),
                    limit.fetch.as_deref().cloned(),
                ),
            LogicalPlan::Filter(filter) => self
                .with_address_column(&filter.input, only, hidden)?
                .filter(filter.predicate.clone()),
            LogicalPlan::SubqueryAlias(alias) => self
                .with_address_column(&alias.input, only, hidden)?
                .alias(alias.alias.clone()),
            // A prepared statement's scan is already optimized and may have lost conditions, so it
            // is refused.
            LogicalPlan::TableScan(scan)
                if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
            {
                let table = self
                    .table
                    .with_address_column(only.unwrap_or(Predicate::TRUE), hidden);
                LogicalPlanBuilder::scan(
                    scan.table_name.clone(),
                    provider_as_source(Arc::new(table)),
                    None,
                )
            }
            _ => Err(unexpected_plan_error()),
        }
    }
}

/// Returns the error for a statement whose plan is not a plain selection from the table.
fn unexpected_plan_error() -> DataFusionError {
    invalid!(
        "UPDATE and DELETE on a Cosmos table cannot be prepared or have FROM: use a subquery, and \
         with_param_values for parameters"
    )
    .into()
}
