//! Runs a Cosmos query that a user wrote, and combines its results across ranges.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use serde_json::Value;

use super::demand::Demand;
use super::pages::{FetchStream, Fetched, Reader, deferred_stream};
use crate::cosmos::{DocumentClient, Freshness, HashRange, Page, Pages, PartialResults, Scope};
use crate::error::{Error, Result, invalid};
use crate::json::documents::Documents;
use crate::query::custom::{CustomQuery, Grouping, Groups, MergeStrategy, VALUE_COLUMN};
use crate::query::sql;
use crate::scan::partitioning::hash_ranges_to_read;
use crate::scan::tasks::QueryTask;

/// The estimated memory of one group while groups are being merged.
const GROUP_BYTES: usize = 512;
/// The number of merged groups in one page of the result.
const GROUPS_PER_PAGE: usize = 8192;

/// Fetches the results of a custom query for one task. A query that needs merging has only one
/// task, for the whole container.
pub(super) fn fetch(
    reader: Arc<Reader>,
    custom: &Arc<CustomQuery>,
    query: QueryTask,
    demand: Demand,
) -> FetchStream {
    let pages = match custom.merge_strategy {
        MergeStrategy::PerRange => {
            let (custom, text) = (Arc::clone(custom), custom.text.clone());
            let pages = reader.pages(query, move |_| sql::Query::verbatim(text.clone()), demand);
            pages
                .map(move |page| wrap_bare_values(&custom, page?))
                .boxed()
        }
        _ => merged_pages(
            Arc::clone(&reader.client),
            Arc::clone(custom),
            Some(reader.memory.new_empty()),
        ),
    };
    pages.map_ok(Fetched::Page).boxed()
}

/// Returns the pages of a query whose results must be merged across ranges, either here (aggregates
/// and GROUP BY) or by the driver.
pub(in crate::scan) fn merged_pages(
    client: Arc<DocumentClient>,
    custom: Arc<CustomQuery>,
    memory: Option<MemoryReservation>,
) -> BoxStream<'static, Result<Page>> {
    deferred_stream(async move {
        if let MergeStrategy::Grouped(grouping) = &custom.merge_strategy {
            let rows = merge_groups(&client, grouping, memory.as_ref()).await?;
            let page = |rows: &[Value]| Ok(Page::new(Documents::from_values(rows), rows.len()));
            return Ok(
                stream::iter(rows.chunks(GROUPS_PER_PAGE).map(page).collect::<Vec<_>>()).boxed(),
            );
        }
        let selected = HashRange::from_options(&client.options)?;
        let Ok([hash_range]) = <[HashRange; 1]>::try_from(selected) else {
            return Err(invalid!(
                "with TOP, OFFSET, ORDER BY or DISTINCT in a custom query, \
                 partitioning.feedRangeFilter must be one unbroken range"
            ));
        };
        let pages = Pages::open_cross_range(
            &client,
            sql::Query::verbatim(custom.text.clone()).body(),
            hash_range,
        )
        .await?;
        let max_rows = match custom.merge_strategy {
            MergeStrategy::MergedBySdk { max_rows } => max_rows,
            _ => usize::MAX,
        };
        let max_rows = max_rows.min(client.options.read().page_size);
        let pages = stream::try_unfold(pages, move |mut pages| async move {
            Ok::<_, Error>(pages.next(max_rows).await?.map(|page| (page, pages)))
        });
        Ok(pages
            .map(move |page| wrap_bare_values(&custom, page?))
            .boxed())
    })
}

/// Runs the partial queries in every range, and merges the results into one row for each group.
async fn merge_groups(
    client: &Arc<DocumentClient>,
    grouping: &Grouping,
    memory: Option<&MemoryReservation>,
) -> Result<Vec<Value>> {
    let query_range = |(hash_range, query): (HashRange, &String)| {
        let query = sql::Query::verbatim(query);
        async move {
            let reservation = memory.map(MemoryReservation::new_empty);

            let try_reserve = |bytes| {
                reservation
                    .as_ref()
                    .is_none_or(|reservation| reservation.try_resize(bytes).is_ok())
            };
            client
                .partial_results(&query, &Scope::HashRange(hash_range), try_reserve)
                .await
        }
    };
    let requests: Vec<_> = hash_ranges_to_read(&client.container, &client.options)?
        .into_iter()
        .flat_map(|range| {
            grouping
                .partial_queries
                .iter()
                .map(move |query| (range.clone(), query))
        })
        .map(query_range)
        .collect();
    let mut results = stream::iter(requests).buffered(client.options.read().max_concurrency);
    let mut groups = Groups::new(grouping);
    while let Some(result) = results.try_next().await? {
        match result {
            PartialResults::Pages(pages) => {
                for page in pages {
                    for partial in &page.documents.parse()? {
                        groups.add(partial);
                    }
                }
            }
            PartialResults::Refused(refusal) if refusal.is_reported => {
                drop((results, groups));
                return merge_inputs(client, grouping, memory).await;
            }
            PartialResults::Refused(refusal) => return Err(refusal.error),
            PartialResults::TooLarge => return Err(too_large()),
        }
        reserve(memory, &groups)?;
    }
    Ok(groups.finish())
}

/// Like [`merge_groups`], for an account that refuses the partial queries: it fetches their inputs.
async fn merge_inputs(
    client: &Arc<DocumentClient>,
    grouping: &Grouping,
    memory: Option<&MemoryReservation>,
) -> Result<Vec<Value>> {
    let mut groups = Groups::new(grouping);
    for hash_range in hash_ranges_to_read(&client.container, &client.options)? {
        let body = sql::Query::verbatim(&grouping.plain_query).body();
        let scope = Scope::HashRange(hash_range);
        let mut pages = Pages::open(client, body, &scope, Freshness::Configured).await?;
        while let Some(page) = pages.next(client.options.read().page_size).await? {
            for input in &page.documents.parse()? {
                groups.add(input);
            }
            reserve(memory, &groups)?;
        }
    }
    Ok(groups.finish())
}

fn reserve(memory: Option<&MemoryReservation>, groups: &Groups<'_>) -> Result<()> {
    let resize = |memory: &MemoryReservation| memory.try_resize(groups.len() * GROUP_BYTES);
    memory.map_or(Ok(()), resize).map_err(|_| too_large())
}

fn too_large() -> Error {
    invalid!(
        "the groups of the custom query do not fit in memory: use GROUP BY in SQL, which can spill"
    )
}

/// Wraps each result of a `SELECT VALUE` that is not an object in an object with the single
/// property [`VALUE_COLUMN`], so that it can be decoded as a column.
pub(in crate::scan) fn wrap_bare_values(custom: &CustomQuery, page: Page) -> Result<Page> {
    if !custom.is_select_value {
        return Ok(page);
    }
    let wrap = |value: Bytes| {
        if value.starts_with(b"{") {
            value
        } else {
            [b"{\"", VALUE_COLUMN.as_bytes(), b"\":", &value, b"}"]
                .concat()
                .into()
        }
    };
    Ok(Page {
        documents: Documents::Items(page.documents.split()?.into_iter().map(wrap).collect()),
        ..page
    })
}
