//! Cuts a long result at the prompt, in the way that wastes the fewest request units.
//!
//! A query that reads documents as it returns rows gets a `LIMIT`, so that the rows which are not
//! shown are not paid for. One that has read everything before its first row, such as a `GROUP BY`,
//! runs to its end, and its rows are kept so that `\all` can show them at no further cost.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::DataFrame;

use super::output::Omitted;
use crate::CosmosChangeFeed;
use crate::frontend::summary::counted;

/// The most memory for the rows that are kept.
const MAX_KEPT_BYTES: usize = 256 * 1024 * 1024;

/// The most columns that are named as not shown.
const MAX_NAMED_COLUMNS: usize = 4;

/// What becomes of the rows that are not shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Rest {
    /// They would cost more, and are not read.
    Unread,
    /// They are paid for anyway, and are read while they can be kept.
    Kept,
    /// They are all read.
    Counted,
}

/// Decides which rows of one result are shown, and keeps the result if it can.
pub(crate) struct FirstRows {
    max_rows: usize,
    rest: Rest,
    rows: usize,
    kept: Vec<RecordBatch>,
    kept_bytes: usize,
}

impl FirstRows {
    /// Returns the cut, and the query to run for it. A query's own `LIMIT` overrides `max_rows`.
    pub(crate) fn plan(mut query: DataFrame, max_rows: Option<usize>) -> Result<(Self, DataFrame)> {
        let plan = query.logical_plan();
        let has_limit = matches!(plan, LogicalPlan::Limit(limit) if limit.fetch.is_some());
        let max_rows = max_rows.filter(|_| !has_limit);
        let is_rest_free = reads_everything_first(plan);
        // A LIMIT would end a feed that is being followed, and keep a checkpoint from moving.
        if let Some(max_rows) = max_rows.filter(|_| !is_rest_free && !reads_change_feed(plan)) {
            // The extra row tells whether there are more.
            query = query.limit(0, Some(max_rows + 1))?;
        }
        let rest = if is_rest_free {
            Rest::Kept
        } else {
            Rest::Unread
        };
        Ok((Self::new(max_rows, rest), query))
    }

    /// Returns the cut of a result that is read to its end.
    pub(crate) fn of_whole_result(max_rows: Option<usize>) -> Self {
        Self::new(max_rows, Rest::Counted)
    }

    fn new(max_rows: Option<usize>, rest: Rest) -> Self {
        Self {
            max_rows: max_rows.unwrap_or(usize::MAX),
            rest,
            rows: 0,
            kept: Vec::new(),
            kept_bytes: 0,
        }
    }

    /// Takes the next batch, and returns the part of it to show.
    pub(crate) fn take(&mut self, batch: &RecordBatch) -> RecordBatch {
        let room = self.max_rows.saturating_sub(self.rows);
        self.rows += batch.num_rows();
        self.kept_bytes += batch.get_array_memory_size();
        if self.kept_bytes <= MAX_KEPT_BYTES {
            self.kept.push(batch.clone());
        }
        batch.slice(0, room.min(batch.num_rows()))
    }

    /// Whether the result has more rows than are shown, and is not to be read to its end.
    pub(crate) fn has_stopped(&self) -> bool {
        let is_read = match self.rest {
            Rest::Unread => false,
            Rest::Kept => self.kept_bytes <= MAX_KEPT_BYTES,
            Rest::Counted => true,
        };
        self.rows > self.max_rows && !is_read
    }

    pub(crate) fn shown_rows(&self) -> usize {
        self.rows.min(self.max_rows)
    }

    /// Returns the whole result, if it was read and kept.
    pub(crate) fn into_rows(self) -> Option<Vec<RecordBatch>> {
        (!self.has_stopped() && self.kept_bytes <= MAX_KEPT_BYTES).then_some(self.kept)
    }
}

fn reads_everything_first(plan: &LogicalPlan) -> bool {
    match (plan, &plan.inputs()[..]) {
        (LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_), _) => true,
        (_, [input]) => reads_everything_first(input),
        _ => false,
    }
}

fn reads_change_feed(plan: &LogicalPlan) -> bool {
    let mut is_found = false;
    // The visitor returns no error.
    let _ = plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            let (table, view) = (
                source_as_provider(&scan.source),
                scan.source.get_logical_plan(),
            );
            is_found |= table.is_ok_and(|table| table.is::<CosmosChangeFeed>())
                || view.is_some_and(|view| reads_change_feed(&view));
        }
        Ok(TreeNodeRecursion::Continue)
    });
    is_found
}

/// Says what a result leaves out, if anything, and how to see it. `rows` is the number of rows that
/// are not shown, or `None` if there are more that were not read.
pub(crate) fn not_shown(rows: Option<usize>, omitted: &Omitted, is_kept: bool) -> Option<String> {
    let columns = match omitted.columns.len() {
        0 => None,
        count if count > MAX_NAMED_COLUMNS => Some(counted(count as u64, "column")),
        count => Some(format!(
            "{} ({})",
            counted(count as u64, "column"),
            omitted.columns.join(", ")
        )),
    };
    let rows = match rows {
        Some(0) => None,
        Some(count) => Some(counted(count as u64, "row")),
        None => Some("further rows".to_owned()),
    };
    let values = (omitted.has_cut_values).then(|| "the ends of long values".to_owned());
    let parts: Vec<String> = [rows, columns, values].into_iter().flatten().collect();
    let way = if is_kept {
        "\\all shows everything, at no further cost."
    } else {
        "\\all runs the query again, and shows everything."
    };
    (!parts.is_empty()).then(|| format!("Not shown: {}.\n{way}", parts.join(", ")))
}
