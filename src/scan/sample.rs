//! Reads the sample of documents that a schema is inferred from.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::partitioning::hash_ranges_to_read;
use super::read::custom;
use crate::cosmos::{DocumentClient, Freshness, HashRange, Page, Pages, Scope};
use crate::error::Result;
use crate::json::documents::{Documents, id_of};
use crate::json::infer::Inference;
use crate::query::custom::{CustomQuery, MergeStrategy};
use crate::query::sql::Query;

/// What a sample showed.
pub(crate) struct Sample {
    pub(crate) inference: Inference,
    /// The hash ranges that have documents beyond the sample.
    pub(crate) unfinished: Vec<HashRange>,
}

/// Infers a schema from a sample of the results of `query`. It takes the same number of documents
/// from every range, and more from the others if one runs out.
pub(crate) async fn infer_from_sample(
    client: &Arc<DocumentClient>,
    query: &Arc<CustomQuery>,
) -> Result<Sample> {
    let sample_size = client.options.schema().sample_size;
    let mut inference = Inference::default();
    if !matches!(query.merge_strategy, MergeStrategy::PerRange) {
        let mut pages = custom::merged_pages(Arc::clone(client), Arc::clone(query), None);
        while inference.documents() < sample_size
            && let Some(page) = pages.try_next().await?
        {
            inference.add(&page.documents)?;
        }
        return Ok(Sample {
            inference,
            unfinished: Vec::new(),
        });
    }

    let concurrency = client.options.read().max_concurrency;
    let (mut unfinished, mut unread) = (Vec::new(), Vec::new());
    for hash_range in hash_ranges_to_read(&client.container, &client.options)? {
        let body = Query::verbatim(query.text.clone()).body();
        let scope = Scope::HashRange(hash_range);
        unfinished.push(Pages::open(client, body, &scope, Freshness::Configured).await?);
    }
    while !unfinished.is_empty() && inference.documents() < sample_size {
        let max_per_range = (sample_size - inference.documents())
            .div_ceil(unfinished.len())
            .min(client.options.read().page_size);
        // The pages are processed in the order of their ranges, so that the same documents always
        // give the same order of columns.
        let requests: Vec<_> = std::mem::take(&mut unfinished)
            .into_iter()
            .map(|pages| next_non_empty_page(pages, max_per_range))
            .collect();
        let mut results = stream::iter(requests).buffered(concurrency);
        while let Some(result) = results.try_next().await? {
            if let Some((page, pages)) = result {
                let page = custom::wrap_bare_values(query, page)?;
                // If a server sends more than was asked for, the sample keeps its size, and does
                // not depend on the order in which they came.
                let allowed = max_per_range.max(sample_size.saturating_sub(inference.documents()));
                if page.count > allowed {
                    let mut documents = page.documents.split()?;
                    documents.sort_by_cached_key(|document| id_of(document));
                    documents.truncate(allowed);
                    inference.add(&Documents::Items(documents))?;
                    unread.push(pages.hash_range().clone());
                } else {
                    inference.add(&page.documents)?;
                    unfinished.push(pages);
                }
            }
        }
    }
    unfinished.retain(Pages::expects_more);
    unread.extend(unfinished.iter().map(|pages| pages.hash_range().clone()));
    Ok(Sample {
        inference,
        unfinished: unread,
    })
}

/// Fetches the next page that has documents, and returns it with `pages` for further reading.
async fn next_non_empty_page(
    mut pages: Pages,
    max_documents: usize,
) -> Result<Option<(Page, Pages)>> {
    while let Some(page) = pages.next(max_documents).await? {
        if page.count > 0 {
            return Ok(Some((page, pages)));
        }
    }
    Ok(None)
}
