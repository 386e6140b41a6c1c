//! Carries the file and the line of each row to a write that leaves its bad rows out.
//!
//! A scan with that column also leaves out the records that it cannot read. So it is added only
//! where a missing row changes nothing but that row's own writes: not under an aggregate, in a
//! subquery, or on the side of a join whose absence counts, as for `NOT MATCHED BY SOURCE`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, ScalarValue};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, TableScan, Union, ident, lit,
};

use crate::documents::output::WriteInput;
use crate::documents::projection::project;
use crate::files::table::FileTable;
use crate::options::{CosmosOptions, OnBadRow};
use crate::plan::rejects::ORIGIN_COLUMN;

/// Adds the column [`ORIGIN_COLUMN`] to the rows of a write, if its options and its query allow.
pub(crate) fn with_origins(
    (rows, write_input): (LogicalPlan, WriteInput),
    options: &CosmosOptions,
) -> Result<(LogicalPlan, WriteInput)> {
    // A record that cannot be read could belong to any transaction.
    if options.write().on_bad_row != OnBadRow::Continue || options.write().transactional {
        return Ok((rows, write_input));
    }
    Ok((carry(&rows)?.unwrap_or(rows), write_input))
}

/// Returns the plan with the column, or `None` if no scan of files can give it.
#[recursive::recursive]
fn carry(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let inputs: &[usize] = match plan {
        LogicalPlan::TableScan(scan) => return scan_with_origins(scan),
        LogicalPlan::Union(union) => return union_with_origins(union),
        LogicalPlan::Projection(list) => {
            let items = list.expr.iter().cloned().chain([ident(ORIGIN_COLUMN)]);
            let input = carry(&list.input)?;
            return input.map(|it| project(it, items.collect())).transpose();
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Unnest(_) => &[0],
        LogicalPlan::Join(join) => match join.join_type {
            JoinType::Inner => &[0, 1],
            JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti => &[0],
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => &[1],
            _ => &[],
        },
        _ => &[],
    };
    for &at in inputs {
        if let Some(carried) = carry(plan.inputs()[at])? {
            let mut position = 0;
            let replace = |input| {
                position += 1;
                Ok(Transformed::yes(if position == at + 1 {
                    carried.clone()
                } else {
                    input
                }))
            };
            return Ok(Some(
                plan.clone()
                    .map_children(replace)?
                    .data
                    .recompute_schema()?,
            ));
        }
    }
    Ok(None)
}

fn scan_with_origins(scan: &TableScan) -> Result<Option<LogicalPlan>> {
    let provider = source_as_provider(&scan.source).ok();
    let files = provider
        .as_ref()
        .and_then(|it| it.downcast_ref::<FileTable>());
    let Some(table) = files.map_or(Ok(None), FileTable::with_origins)? else {
        return Ok(None);
    };
    let schema = table.schema();
    let names = scan
        .projected_schema
        .fields()
        .iter()
        .map(|it| it.name().as_str());
    let projection = names
        .chain([ORIGIN_COLUMN])
        .map(|name| schema.index_of(name));
    let scan = LogicalPlanBuilder::scan_with_filters_fetch(
        scan.table_name.clone(),
        provider_as_source(table),
        Some(projection.collect::<Result<_, _>>()?),
        scan.filters.clone(),
        scan.fetch,
    );
    scan?.build().map(Some)
}

fn union_with_origins(union: &Union) -> Result<Option<LogicalPlan>> {
    let carried = union.inputs.iter().map(|input| carry(input));
    let carried = carried.collect::<Result<Vec<_>>>()?;
    if carried.iter().all(Option::is_none) {
        return Ok(None);
    }
    let mut inputs = Vec::new();
    for (input, carried) in union.inputs.iter().zip(carried) {
        let origin = match carried {
            Some(_) => ident(ORIGIN_COLUMN),
            None => lit(ScalarValue::Utf8(None)).alias(ORIGIN_COLUMN),
        };
        let columns = input.schema().columns().into_iter().map(Expr::Column);
        let input = carried.unwrap_or_else(|| LogicalPlan::clone(input));
        inputs.push(Arc::new(project(input, columns.chain([origin]).collect())?));
    }
    let mut schema = union.schema.as_ref().clone();
    let origin = Field::new(ORIGIN_COLUMN, DataType::Utf8, true);
    schema.merge(&Schema::new(vec![origin]).try_into()?);
    Ok(Some(LogicalPlan::Union(Union {
        inputs,
        schema: Arc::new(schema),
    })))
}
