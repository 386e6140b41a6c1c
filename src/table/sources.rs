//! Which tables have documents behind their columns.

use std::sync::{Arc, Mutex, Weak};

use datafusion::catalog::TableProvider;
use datafusion::datasource::listing::ListingTable;

use super::held_changes::HeldChanges;
use super::{CosmosChangeFeed, CosmosTable};
use crate::documents::source::Source;
use crate::documents::trace::{Purpose, Tracer};
use crate::files::table::FileTable;
use crate::json::encoding::Encoding;
use crate::lock::lock;

/// The tables in memory that were filled from documents. They are DataFusion's own, and have no
/// place for such a note.
static VIEW_COPIES: Mutex<Vec<Weak<dyn TableProvider>>> = Mutex::new(Vec::new());

pub(crate) fn note_view_copy(table: &Arc<dyn TableProvider>) {
    let mut copies = lock(&VIEW_COPIES);
    copies.retain(|copy| copy.strong_count() > 0);
    copies.push(Arc::downgrade(table));
}

pub(crate) fn tracer(purpose: Purpose, encoding: Encoding) -> Tracer {
    Tracer::new(recognize, purpose, encoding)
}

fn recognize(table: &Arc<dyn TableProvider>) -> Source<'_> {
    if let Some(table) = table.downcast_ref::<CosmosTable>() {
        Source::Documents(table)
    } else if let Some(feed) = table.downcast_ref::<CosmosChangeFeed>() {
        Source::Documents(feed)
    } else if let Some(changes) = table.downcast_ref::<HeldChanges>() {
        Source::Documents(changes)
    } else if let Some(files) = table.downcast_ref::<FileTable>() {
        Source::Documents(files)
    } else if table
        .downcast_ref::<ListingTable>()
        .is_some_and(|files| files.options().format.get_ext() == "json")
    {
        Source::ViewOnly("read JSON files in SQL, after CosmosSession::enable_files")
    } else if lock(&VIEW_COPIES).iter().any(|copy| copy.ptr_eq(&Arc::downgrade(table))) {
        Source::ViewOnly("make it with CREATE VIEW, which keeps them")
    } else {
        Source::Other
    }
}
