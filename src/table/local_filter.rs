//! Applies the filters that a provider has accepted and does not send to the service.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Fields, Schema};
use datafusion::catalog::Session;
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExecBuilder;

/// Returns a plan that applies `filters` with a `FilterExec` and outputs `projection`.
///
/// `leaf` makes the scan below it. It is given the projected columns, followed by any others that
/// the filters read.
pub(super) fn scan_with_filters(
    state: &dyn Session,
    schema: &Schema,
    projection: Option<&Vec<usize>>,
    filters: Vec<Expr>,
    leaf: impl FnOnce(Fields) -> Result<Arc<dyn ExecutionPlan>>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let mut columns: Vec<usize> = projection
        .cloned()
        .unwrap_or_else(|| (0..schema.fields().len()).collect());
    let projected_count = columns.len();
    let filter_columns = filters
        .iter()
        .flat_map(Expr::column_refs)
        .map(|column| schema.index_of(&column.name));
    let extra: Vec<usize> = filter_columns
        .collect::<Result<BTreeSet<_>, _>>()?
        .into_iter()
        .filter(|at| !columns.contains(at))
        .collect();
    columns.extend(extra);
    let leaf = leaf(schema.project(&columns)?.fields().clone())?;
    let Some(filter) = conjunction(unnormalize_cols(filters)) else {
        return Ok(leaf);
    };

    let predicate = state.create_physical_expr(filter, &DFSchema::try_from(leaf.schema())?)?;
    // A `FilterExec` collects rows until it has a full batch, which would delay the changes of an
    // unbounded feed.
    let batch_size = if leaf.properties().boundedness.is_unbounded() {
        1
    } else {
        state.config().batch_size()
    };
    let filter = FilterExecBuilder::new(predicate, leaf).with_batch_size(batch_size);
    Ok(Arc::new(
        filter
            .apply_projection(Some((0..projected_count).collect()))?
            .build()?,
    ))
}
