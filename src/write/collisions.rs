//! Warns when several rows of a statement were written to the same document, as can happen in a
//! copy to a container with another partition key.

use std::sync::Arc;

use super::progress::WriteProgress;
use crate::cosmos::{DocumentClient, HashRange, PartialResults, Scope};
use crate::query::sql::Query;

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
    if count_documents(client)
        .await
        .is_none_or(|stored| stored <= distinct)
    {
        tracing::warn!(
            "{} began empty, and holds {distinct} documents for {} rows: a row replaced an \
             earlier one with the same id and partition key in {}. To keep them all, give each \
             its own id",
            client.container.location,
            progress.written,
            progress.replaced
        );
    }
}

/// Counts the container's documents with one query to each range. Returns `None` if any fails.
async fn count_documents(client: &Arc<DocumentClient>) -> Option<u64> {
    let mut total = 0;
    for (hash_range, _) in client.container.split_by_range(&HashRange::ALL) {
        let query = Query::verbatim("SELECT VALUE COUNT(1) FROM c");
        let answer = client
            .partial_results(&query, &Scope::HashRange(hash_range), |_| true)
            .await;
        let Ok(PartialResults::Pages(pages)) = answer else {
            return None;
        };
        for page in pages {
            let counts = page.documents.parse().ok()?;
            total += counts
                .iter()
                .map(serde_json::Value::as_u64)
                .sum::<Option<u64>>()?;
        }
    }
    Some(total)
}
