//! Notices rows of one statement that became a single document, as under a new partition key.

use std::sync::Arc;

use super::tally::Tally;
use crate::cosmos::channel::Channel;
use crate::cosmos::direct::Partials;
use crate::cosmos::pages::Scope;
use crate::cosmos::range::Span;
use crate::query::sql::Query;

/// For a container that was reported as empty when the write began.
///
/// That figure lags behind writes, so a count confirms it: if the container holds no more than the
/// statement wrote, whatever a row replaced was an earlier row.
pub(super) async fn warn_of_collisions(channel: &Arc<Channel>, tally: &Tally) {
    if tally.replaced.count == 0 || tally.created == 0 || tally.has_stopped() {
        return;
    }
    let distinct = tally.written - tally.replaced.count;
    if count_documents(channel)
        .await
        .is_none_or(|held| held <= distinct)
    {
        tracing::warn!(
            "{} began empty, and holds {distinct} documents for {} rows: a row replaced an earlier \
             one with the same id and partition key in {}. To keep them all, give each its own id",
            channel.container.location,
            tally.written,
            tally.replaced
        );
    }
}

async fn count_documents(channel: &Arc<Channel>) -> Option<u64> {
    let mut total = 0;
    for (span, _) in channel.container.parts(&Span::ALL) {
        let body = Query::verbatim("SELECT VALUE COUNT(1) FROM c").body();
        let answer = channel.partials(body, &Scope::Span(span), |_| true).await;
        let Ok(Partials::Pages(pages)) = answer else {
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
