//! Plans every statement that writes to a container, before the optimizer has changed it.
//!
//! UPDATE, DELETE and TRUNCATE become a query for the documents' addresses, and for an UPDATE its
//! new values, feeding our sink. So they take whatever conditions a query does.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::dml::{CopyTo, InsertOp};
use datafusion::logical_expr::{
    DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp, ident,
};
use datafusion::optimizer::AnalyzerRule;

use super::factory::options_of;
use crate::catalog::CosmosCatalog;
use crate::cosmos::container::Location;
use crate::error::invalid;
use crate::json::{ADDRESS, is_bookkeeping};
use crate::query::predicate::Predicate;
use crate::table::CosmosTable;
use crate::table::binding::Origin;
use crate::table::destination::Action;
use crate::write::modify::{Kind, ReadsAssigned};
use crate::write::plan::Omitted;

#[derive(Debug)]
pub(super) struct PlanWrites {
    pub(super) origin: Origin,
    pub(super) catalog: CosmosCatalog,
}

impl AnalyzerRule for PlanWrites {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        plan.transform_down(|node| {
            let planned = match &node {
                LogicalPlan::Copy(copy) if is_our_copy(&node) => Some(self.copy(copy)?),
                LogicalPlan::Dml(statement) => plan_dml(statement)?,
                LogicalPlan::Analyze(_) | LogicalPlan::Explain(_) => {
                    return Ok(Transformed::no(node));
                }
                _ => None,
            };
            let is_changed = planned.is_some();
            Ok(Transformed::new(planned.unwrap_or(node), is_changed, TreeNodeRecursion::Jump))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "cosmos_writes"
    }
}

pub(super) fn is_our_copy(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Copy(copy) if copy.file_type.get_ext() == "cosmos")
}

impl PlanWrites {
    fn copy(&self, copy: &CopyTo) -> Result<LogicalPlan> {
        if !copy.partition_by.is_empty() {
            return Err(invalid!(
                "COPY to a container cannot have PARTITIONED BY: the container's own key is used"
            )
            .into());
        }
        let options = options_of(&copy.options)?;
        let location =
            Location::parse(&copy.output_url, &self.origin.options().overlaid(&options))?;
        // The query's columns may be new to the container.
        self.catalog.forget_columns(&location.database, Some(&location.container));
        let action =
            Action::Copy { origin: self.origin.clone(), location: location.to_string(), options };
        Ok(action.on(
            LogicalPlan::clone(&copy.input),
            TableReference::bare(location.to_string()),
            InsertOp::Append,
        ))
    }
}

fn plan_dml(statement: &DmlStatement) -> Result<Option<LogicalPlan>> {
    let provider = source_as_provider(&statement.target).ok();
    let Some(table) = provider.as_ref().and_then(|provider| provider.downcast_ref::<CosmosTable>())
    else {
        return Ok(None);
    };
    table.check_writable()?;
    let name = statement.table_name.clone();
    let (source, values) = match (&statement.op, statement.input.as_ref()) {
        (WriteOp::Insert(kind), input) => {
            let action = Action::Insert { binding: table.binding.clone(), omitted: omitted(input) };
            return Ok(Some(action.on(input.clone(), name, *kind)));
        }
        (WriteOp::Delete, input) => (input.clone(), None),
        (WriteOp::Truncate, _) => (
            LogicalPlanBuilder::scan(name.clone(), Arc::clone(&statement.target), None)?.build()?,
            None,
        ),
        (WriteOp::Update, LogicalPlan::Projection(row)) => {
            (LogicalPlan::clone(&row.input), Some(assignments(&row.expr, table)?))
        }
        (WriteOp::Update, _) => return Err(unexpected_shape()),
        (other, _) => {
            return Err(invalid!(
                "{other} is not supported on a Cosmos table: use INSERT with a write.strategy"
            )
            .into());
        }
    };

    let assigned: HashSet<String> =
        values.iter().flatten().map(|value| value.schema_name().to_string()).collect();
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
            Ok::<_, datafusion::error::DataFusionError>(found || reads_assigned(expr)?)
        })
    };
    let may_meet_own_changes = source.exists(|node| any_reads_assigned(&node.expressions()))?;
    let kind = match &values {
        Some(values) if any_reads_assigned(values)? => Kind::Update(ReadsAssigned::InValues),
        Some(_) if may_meet_own_changes => Kind::Update(ReadsAssigned::InCondition),
        Some(_) => Kind::Update(ReadsAssigned::Nowhere),
        None if matches!(&source, LogicalPlan::TableScan(scan) if scan.filters.is_empty()) => {
            Kind::DeleteAll
        }
        None => Kind::Delete,
    };

    let (binding, table) = (table.binding.clone(), table.clone());
    let rows = move |only: Option<Predicate>| {
        let columns = [ident(ADDRESS)].into_iter().chain(values.iter().flatten().cloned());
        addressed(&source, &table, only)?.project(columns)?.build()
    };
    let first_round = rows(None)?;
    let action = Action::Modify {
        binding,
        kind,
        may_meet_own_changes,
        recompute: Arc::new(move |only| rows(Some(only))),
    };
    Ok(Some(action.on(first_round, name, InsertOp::Append)))
}

/// The same rows, each with its address. With `only`, which names rows that the LIMIT has already
/// chosen, it is left out.
fn addressed(
    source: &LogicalPlan,
    table: &CosmosTable,
    only: Option<Predicate>,
) -> Result<LogicalPlanBuilder> {
    match source {
        LogicalPlan::Limit(limit) if only.is_some() => addressed(&limit.input, table, only),
        LogicalPlan::Limit(limit) => addressed(&limit.input, table, only)?
            .limit_by_expr(limit.skip.as_deref().cloned(), limit.fetch.as_deref().cloned()),
        LogicalPlan::Filter(filter) => {
            addressed(&filter.input, table, only)?.filter(filter.predicate.clone())
        }
        LogicalPlan::SubqueryAlias(alias) => {
            addressed(&alias.input, table, only)?.alias(alias.alias.clone())
        }
        // Only a prepared statement has been through the optimizer, and it may have lost conditions.
        LogicalPlan::TableScan(scan)
            if scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none() =>
        {
            let table = table.addressed(only.unwrap_or(Predicate::TRUE));
            LogicalPlanBuilder::scan(
                scan.table_name.clone(),
                provider_as_source(Arc::new(table)),
                None,
            )
        }
        _ => Err(unexpected_shape()),
    }
}

fn unexpected_shape() -> datafusion::error::DataFusionError {
    invalid!("UPDATE and DELETE on a Cosmos table cannot be prepared or have FROM: use a subquery, and with_param_values for parameters").into()
}

/// DataFusion gives a value for every column: the column itself where none is assigned.
fn assignments(row: &[Expr], table: &CosmosTable) -> Result<Vec<Expr>> {
    let is_assigned = |value: &&Expr| match value {
        Expr::Alias(alias) => {
            !matches!(alias.expr.as_ref(), Expr::Column(column) if column.name == alias.name)
        }
        _ => false,
    };
    let values: Vec<Expr> = row.iter().filter(is_assigned).cloned().collect();
    for name in values.iter().map(|value| value.schema_name().to_string()) {
        if name == "id"
            || table.binding.container.key_paths.iter().any(|path| path.0.first() == Some(&name))
        {
            return Err(invalid!("UPDATE cannot assign {name}: the id and the partition key identify a document. INSERT a new one and DELETE the old").into());
        }
        if is_bookkeeping(&name) {
            return Err(invalid!(
                "UPDATE cannot assign {name}, which is not a property of your own"
            )
            .into());
        }
    }
    match values.is_empty() {
        true => {
            Err(invalid!("this UPDATE would change nothing: it assigns each column to itself")
                .into())
        }
        false => Ok(values),
    }
}

/// An INSERT takes each column that it names from its query, and makes the others a bare NULL.
/// A prepared one has been optimized, which gives them types and mixes them with the query's own.
fn omitted(input: &LogicalPlan) -> Omitted {
    let LogicalPlan::Projection(row) = input else { return Omitted::default() };
    let mut omitted = Omitted::default();
    for value in &row.expr {
        let Expr::Alias(alias) = value else { continue };
        let inner =
            if let Expr::Cast(cast) = alias.expr.as_ref() { &cast.expr } else { &alias.expr };
        if let Some(null) = inner.as_literal().filter(|literal| literal.is_null()) {
            omitted.columns.insert(alias.name.clone());
            omitted.is_guess |= !null.data_type().is_null();
        }
    }
    omitted
}
