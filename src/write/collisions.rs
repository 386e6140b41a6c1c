//! Warns when several rows of a statement were written to the same document, as can happen in a
//! copy to a container with another partition key.

use std::sync::Arc;

use super::progress::WriteProgress;
use crate::cosmos::DocumentClient;
use crate::scan::count::count_all;
use crate::warning::warning;

/// Warns if rows replaced earlier rows. Call it only for a container that was reported as empty
/// when the write began.
///
/// The reported size lags behind writes, so a count confirms it. If the container holds no more
/// documents than the statement wrote, every replaced document came from an earlier row.
pub(super) async fn warn_of_collisions(client: &Arc<DocumentClient>, progress: &WriteProgress) {
    if progress.replaced.count == 0 || progress.created == 0 || progress.has_stopped() {
        return;
    }
    let distinct = progress.written - progress.replaced.count;
    if count_all(client)
        .await
        .is_none_or(|stored| stored as u64 <= distinct)
    {
        warning!(
            "{} began empty, and holds {distinct} documents for {} rows: a row replaced an \
             earlier one with the same id and partition key in {}. To keep them all, give each \
             its own id",
            client.container.location,
            progress.written,
            progress.replaced
        );
    }
}
