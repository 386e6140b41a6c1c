//! Keeps a partition key as text where a file could not say whether it is.
//!
//! A CSV cell `4410` is read as a number. To the service, that is another key than `"4410"`, so a
//! load into a container with text keys would add every document a second time.

use std::sync::Arc;

use bytes::Bytes;

use super::plan::WritePlan;
use crate::cosmos::{DocumentClient, Freshness, HashRange, Pages, Scope};
use crate::error::Result;
use crate::json::documents::member;
use crate::query::sql::Query;
use crate::warning::warning;

/// The number of documents whose keys decide.
const SAMPLE_SIZE: usize = 10;

/// Decides which of a plan's guessed keys are written as text. It sends no request if there are
/// none.
pub(super) async fn choose_text_keys(client: &Arc<DocumentClient>, plan: &WritePlan) -> Result<()> {
    if plan.guessed_keys.is_empty() || plan.text_keys.get().is_some() {
        return Ok(());
    }
    let documents = first_documents(client).await?;
    let is_text = |name: &&String| {
        let keys = || {
            documents
                .iter()
                .filter_map(|document| member(document, name))
        };
        let has_text = keys().any(|key| key.starts_with(b"\""));
        let has_others = keys().any(|key| !key.starts_with(b"\"") && key != b"null");
        if has_text && has_others {
            warning!(
                "the partition key {name} is text in only some documents of {}, and the file's \
                 values are not written as text. To match those documents, cast it to VARCHAR",
                client.container.location
            );
        }
        if documents.is_empty() {
            warning!(
                "{} is empty, so the partition key {name} is not written as text, since the file's \
                 values look like numbers or booleans. If it is text, cast it to VARCHAR",
                client.container.location
            );
        }
        has_text && !has_others
    };
    let text_keys = plan.guessed_keys.iter().filter(is_text).cloned().collect();
    plan.text_keys.get_or_init(|| text_keys);
    Ok(())
}

/// Returns the container's first few documents.
async fn first_documents(client: &Arc<DocumentClient>) -> Result<Vec<Bytes>> {
    let (body, scope) = (
        Query::verbatim("SELECT * FROM c").body(),
        Scope::HashRange(HashRange::ALL),
    );
    let mut pages = Pages::open(client, body, &scope, Freshness::Configured).await?;
    let mut documents = Vec::new();
    while documents.len() < SAMPLE_SIZE
        && let Some(page) = pages.next(SAMPLE_SIZE - documents.len()).await?
    {
        documents.extend(page.documents.split()?);
    }
    Ok(documents)
}
