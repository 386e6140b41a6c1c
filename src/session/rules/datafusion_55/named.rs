//! Rewrites expressions without renaming the columns that they give.

use std::cell::LazyCell;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan};

/// Rewrites the expressions of a node, and keeps the names of its columns.
///
/// It leaves the filters of a scan alone. The table has promised to apply those, and might not know
/// another form of them for one that it has promised.
pub(super) fn map_named(
    plan: LogicalPlan,
    rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    match plan {
        LogicalPlan::TableScan(_) => Ok(Transformed::no(plan)),
        _ => map_named_with_scans(plan, rewrite),
    }
}

/// Like [`map_named`], for the filters of a scan too.
pub(super) fn map_named_with_scans(
    plan: LogicalPlan,
    mut rewrite: impl FnMut(Expr) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let names = NamePreserver::new(&plan);
    let mut named = |expr: Expr| {
        let name = names.save(&expr);
        let mut expr = rewrite(expr)?;
        if expr.transformed {
            expr.data = name.restore(expr.data);
        }
        Ok(expr)
    };
    plan.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(&mut named),
        _ => named(expr),
    })
}

/// Returns the columns that the expressions of a node can read. They are found on first use.
pub(super) fn input_schema(
    plan: &LogicalPlan,
) -> LazyCell<DFSchema, impl FnOnce() -> DFSchema + use<>> {
    // A union has no expressions, and may have thousands of inputs.
    let inputs = plan.inputs().into_iter().take(2);
    let schemas: Vec<DFSchemaRef> = inputs.map(|input| Arc::clone(input.schema())).collect();
    LazyCell::new(move || {
        let mut all = DFSchema::empty();
        for schema in &schemas {
            all.merge(schema);
        }
        all
    })
}
