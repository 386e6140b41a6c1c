//! Which tables have documents behind their columns.

use std::sync::{Arc, Mutex, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, TableScan};

use super::batch_table::ChangeBatchTable;
use super::change_feed::CosmosChangeFeed;
use super::container::CosmosTable;
use crate::documents::source::TableKind;
use crate::documents::tracer::{Purpose, Tracer};
use crate::files::table::FileTable;
use crate::json::encoding::Encoding;
use crate::lock::lock;
use crate::options::CosmosOptions;

/// The tables in memory that were filled from documents. They are DataFusion's own, and have no
/// place for such a note.
static VIEW_COPIES: Mutex<Vec<Weak<dyn TableProvider>>> = Mutex::new(Vec::new());

pub(crate) fn register_view_copy(table: &Arc<dyn TableProvider>) {
    let mut copies = lock(&VIEW_COPIES);
    copies.retain(|copy| copy.strong_count() > 0);
    copies.push(Arc::downgrade(table));
}

pub(crate) fn new_tracer(purpose: Purpose, encoding: Encoding) -> Tracer {
    Tracer::new(classify_table, purpose, encoding)
}

fn classify_table(table: &Arc<dyn TableProvider>) -> TableKind<'_> {
    if let Some(table) = table.downcast_ref::<CosmosTable>() {
        TableKind::Documents(table)
    } else if let Some(feed) = table.downcast_ref::<CosmosChangeFeed>() {
        TableKind::Documents(feed)
    } else if let Some(changes) = table.downcast_ref::<ChangeBatchTable>() {
        TableKind::Documents(changes)
    } else if let Some(files) = table.downcast_ref::<FileTable>() {
        TableKind::Documents(files)
    } else if table
        .downcast_ref::<ListingTable>()
        .is_some_and(|files| files.options().format.get_ext() == "json")
    {
        TableKind::ViewOnly("read JSON files in SQL, after CosmosSession::enable_files")
    } else if lock(&VIEW_COPIES)
        .iter()
        .any(|copy| copy.ptr_eq(&Arc::downgrade(table)))
    {
        TableKind::ViewOnly("make it with CREATE VIEW, which keeps them")
    } else {
        TableKind::Other
    }
}

/// Makes the scans of inferred tables fail at a misfit, which would else be taken for NULL.
pub(crate) fn fail_scans_at_misfits(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_down_with_subqueries(fail_scan_at_misfits)
        .data()
}

/// The rows of an INSERT or a COPY. Under a strategy that deletes, they are as a DELETE's.
pub(crate) fn fail_at_misfits_if_deleting(
    rows: &LogicalPlan,
    options: &CosmosOptions,
) -> Result<LogicalPlan> {
    if options.write().strategy.deletes() {
        fail_scans_at_misfits(rows.clone())
    } else {
        Ok(rows.clone())
    }
}

fn fail_scan_at_misfits(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::TableScan(scan) = node else {
        return Ok(Transformed::no(node));
    };
    let provider = source_as_provider(&scan.source).ok();
    let table = provider
        .as_ref()
        .and_then(|table| table.downcast_ref())
        .and_then(CosmosTable::failing_at_misfits);
    let feed = provider
        .as_ref()
        .and_then(|feed| feed.downcast_ref())
        .and_then(CosmosChangeFeed::failing_at_misfits);
    let source = table
        .map(|table| provider_as_source(Arc::new(table)))
        .or(feed.map(|feed| provider_as_source(Arc::new(feed))));
    Ok(match source {
        Some(source) => Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan })),
        None => Transformed::no(LogicalPlan::TableScan(scan)),
    })
}
