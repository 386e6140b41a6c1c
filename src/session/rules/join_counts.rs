//! Counts the filtered sides of a join between containers, so that the smaller one is read first.
//!
//! Without a count, every filter is taken to keep the same share of its container.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};

use crate::cosmos::Spending;
use crate::options::DirectJoinSetting;
use crate::scan::count::{count_matches, countable_filter};
use crate::table::{CosmosTable, scanned_table};

/// A side with no more documents than this costs less to read than another side costs to count.
const SMALL_SIDE: usize = 100;

/// Returns the plan with counted tables under its joins between containers.
pub(in crate::session) async fn count_join_sides(
    plan: LogicalPlan,
    session: &dyn Session,
) -> Result<LogicalPlan> {
    let mut joins: Vec<Vec<Side>> = Vec::new();
    let plan = plan.transform_down_with_subqueries(|node| {
        let LogicalPlan::Join(join) = &node else {
            return Ok(Transformed::no(node));
        };
        if join.on.is_empty() || !has_container(&join.left)? || !has_container(&join.right)? {
            return Ok(Transformed::no(node));
        }
        let mut sides = Vec::new();
        let mut marked = node.transform_down(|node| Ok(mark_side(node, &mut sides)))?;
        joins.push(sides);
        // The joins below have had their tables marked too.
        marked.tnr = TreeNodeRecursion::Jump;
        Ok(marked)
    })?;
    let planning = Spending::of_planning().or_else(|| session.config().get_extension());
    let is_passed_on = planning.is_some();
    let spending = planning.unwrap_or_default();
    for sides in joins {
        count_sides(sides, session, &spending, is_passed_on).await?;
    }
    Ok(plan.data)
}

/// A scan of a container under a join, through a table of its own.
struct Side {
    table: Arc<CosmosTable>,
    filters: Vec<Expr>,
    limit: Option<usize>,
}

fn has_container(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| {
        Ok(matches!(node, LogicalPlan::TableScan(scan) if scanned_table(scan).is_some()))
    })
}

/// Gives a scan of a container a table of its own, and adds it to `sides`.
fn mark_side(node: LogicalPlan, sides: &mut Vec<Side>) -> Transformed<LogicalPlan> {
    match node {
        LogicalPlan::TableScan(scan)
            if let Some(table) = scanned_table(&scan).map(CosmosTable::for_counting) =>
        {
            let table = Arc::new(table);
            let source = provider_as_source(Arc::clone(&table) as _);
            sides.push(Side {
                table,
                filters: unnormalize_cols(scan.filters.clone()),
                limit: scan.fetch,
            });
            Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan }))
        }
        other => Transformed::no(other),
    }
}

/// Counts the sides, the cheapest to count first. Of two, it stops once one is known to be small,
/// unless the containers are so small that the other may well be smaller.
///
/// Unless `spending` `is_passed_on` to the running statement, each scan brings its count's charge.
async fn count_sides(
    sides: Vec<Side>,
    session: &dyn Session,
    spending: &Arc<Spending>,
    is_passed_on: bool,
) -> Result<()> {
    let is_pair = sides.len() == 2;
    let mut countable = Vec::new();
    for Side {
        table,
        filters,
        limit,
    } in sides
    {
        let (scan, _) = table.plan_scan(session, &filters, limit).await?;
        let read = scan.options().read();
        match countable_filter(&scan) {
            Some(_) if !read.runtime_filtering || read.direct_join != DirectJoinSetting::Auto => {}
            Some(filter) => countable.push((table, scan, filter)),
            None if is_pair
                && scan.estimate.rows.is_some_and(|rows| rows <= SMALL_SIDE)
                && scan.estimate.may_have_large_ranges() =>
            {
                return Ok(());
            }
            None => {}
        }
    }
    countable.sort_by_key(|(_, scan, _)| scan.layout.ranges_read());
    for (table, scan, filter) in countable {
        let Some(mut counted) = count_matches(&scan, &filter, spending).await? else {
            continue;
        };
        if is_passed_on {
            counted.request_charge = 0.0;
        }
        table.set_counted(counted);
        if is_pair && counted.documents <= SMALL_SIDE && scan.estimate.may_have_large_ranges() {
            break;
        }
    }
    Ok(())
}
