//! Prepares the tables that a write reads: it tells which have documents behind their columns, and
//! makes the scans of an UPDATE or a DELETE strict.

use std::sync::{Arc, Mutex, Weak};

use datafusion::catalog::TableProvider;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, TableScan};

use super::batch_table::ChangeBatchTable;
use super::change_feed::CosmosChangeFeed;
use super::container::CosmosTable;
#[cfg(feature = "mirror")]
use super::mirror::provider::MirrorTable;
use crate::documents::column_facts::column_facts;
use crate::documents::field_names::with_field_names;
use crate::documents::source::{DocumentSource, TableKind};
use crate::documents::tracer::{Purpose, Tracer};
use crate::files::table::FileTable;
use crate::json::encoding::Encoding;
use crate::lock::lock;
use crate::options::CosmosOptions;
use crate::warning::warning;

/// The in-memory tables that were filled from documents, and so hold only a view of them. They are
/// DataFusion's own type, which has no field to record that in.
static VIEW_COPIES: Mutex<Vec<Weak<dyn TableProvider>>> = Mutex::new(Vec::new());

/// Records that an in-memory table was filled from documents, so that a write from it can warn.
pub(crate) fn register_view_copy(table: &Arc<dyn TableProvider>) {
    let mut copies = lock(&VIEW_COPIES);
    copies.retain(|copy| copy.strong_count() > 0);
    copies.push(Arc::downgrade(table));
}

/// Returns a tracer that recognizes this crate's table providers.
pub(crate) fn new_tracer(purpose: Purpose, encoding: Encoding) -> Tracer {
    Tracer::new(classify_table, purpose, encoding)
}

/// Rewrites a query to give one text column: each row as the JSON that an export would write. It
/// logs any warning about that.
pub(crate) fn as_json_documents(
    rows: &LogicalPlan,
    options: &CosmosOptions,
) -> Result<LogicalPlan> {
    let (documents, input) = new_tracer(Purpose::Statement, Encoding::for_file(options))
        .trace_for_documents(&with_field_names(rows)?)?
        .into_json_lines(&[], false)?;
    for warning in input.warnings {
        warning!("{warning}");
    }
    Ok(documents)
}

/// Whether a plan reads a container, a change feed or one of this crate's file tables.
pub(crate) fn reads_documents(plan: &LogicalPlan) -> Result<bool> {
    let mut is_found = false;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(table) = source_as_provider(&scan.source)
        {
            is_found |= matches!(classify_table(&table), TableKind::Documents(_));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(is_found)
}

/// Returns the columns of a plan that are numbers or booleans only because a file's text looks so.
pub(crate) fn guessed_columns(plan: &LogicalPlan) -> Vec<Column> {
    let columns = plan.schema().columns().into_iter();
    let columns = columns.zip(column_facts(plan, classify_table));
    columns
        .filter_map(|(column, facts)| facts.is_guessed.then_some(column))
        .collect()
}

/// Whether a table's columns come from a sample of its documents.
pub(crate) fn has_inferred_columns(scan: &TableScan) -> bool {
    ask_scanned(scan, |table| table.has_documents()) == Some(true)
}

/// Asks the table of a scan something, if it is a source of documents.
pub(crate) fn ask_scanned<T>(
    scan: &TableScan,
    question: impl FnOnce(&dyn DocumentSource) -> T,
) -> Option<T> {
    document_source(&source_as_provider(&scan.source).ok()?).map(question)
}

/// Returns a table as a source of documents, if it is one.
pub(crate) fn document_source(table: &Arc<dyn TableProvider>) -> Option<&dyn DocumentSource> {
    match classify_table(table) {
        TableKind::Documents(source) => Some(source),
        TableKind::ViewOnly(_) | TableKind::Other => None,
    }
}

/// Tells the tracer whether a table can provide the original JSON of its rows.
fn classify_table(table: &Arc<dyn TableProvider>) -> TableKind<'_> {
    #[cfg(feature = "mirror")]
    if let Some(mirror) = table.downcast_ref::<MirrorTable>() {
        return TableKind::Documents(mirror);
    }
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

/// Prepares a query whose rows decide what is changed or deleted. Its scans bypass the integrated
/// cache, and those of inferred tables fail at a misfit, which they would otherwise read as NULL.
pub(crate) fn for_modification(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_down_with_subqueries(scan_for_modification)
        .data()
}

/// Returns the query of an INSERT or a COPY. If the write strategy deletes, it is prepared like
/// that of a DELETE.
pub(crate) fn for_modification_if_deleting(
    rows: &LogicalPlan,
    options: &CosmosOptions,
) -> Result<LogicalPlan> {
    if options.write().strategy.deletes() {
        for_modification(rows.clone())
    } else {
        Ok(rows.clone())
    }
}

/// Rewrites one node, if it scans a container, a mirror or an inferred change feed.
fn scan_for_modification(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::TableScan(scan) = node else {
        return Ok(Transformed::no(node));
    };
    let provider = source_as_provider(&scan.source).ok();
    let table = provider
        .as_ref()
        .and_then(|table| table.downcast_ref())
        .map(CosmosTable::for_modification);
    let feed = provider
        .as_ref()
        .and_then(|feed| feed.downcast_ref())
        .and_then(CosmosChangeFeed::failing_at_misfits);
    let source = table
        .map(|table| provider_as_source(Arc::new(table)))
        .or(feed.map(|feed| provider_as_source(Arc::new(feed))));
    #[cfg(feature = "mirror")]
    let source = source.or_else(|| {
        let mirror = provider.as_ref()?.downcast_ref::<MirrorTable>()?;
        Some(provider_as_source(Arc::new(mirror.for_modification())))
    });
    Ok(match source {
        Some(source) => Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan })),
        None => Transformed::no(LogicalPlan::TableScan(scan)),
    })
}
