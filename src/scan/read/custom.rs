//! Runs a query that a user wrote, for its answer over the whole container.

use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::pages::{FetchStream, Fetched, Reader, RemainingRows, deferred_stream};
use crate::cosmos::{DocumentClient, HashRange, Page, Pages, Partials, Scope};
use crate::error::{Error, Result, invalid};
use crate::json::documents::Documents;
use crate::query::custom::{CustomQuery, Grouping, Groups, MergeStrategy, VALUE_COLUMN};
use crate::query::sql;
use crate::scan::partitioning::hash_ranges_to_read;
use crate::scan::tasks::QueryTask;

/// A rough weight for a group that is being merged.
const GROUP_BYTES: usize = 512;

pub(in crate::scan) fn fetch(
    reader: Arc<Reader>,
    custom: &Arc<CustomQuery>,
    query: QueryTask,
    remaining: RemainingRows,
) -> FetchStream {
    let pages = match custom.shape {
        MergeStrategy::PerRange => {
            let (custom, text) = (Arc::clone(custom), custom.text.clone());
            let pages = reader.pages(
                query,
                move |_| sql::Query::verbatim(text.clone()).body(),
                remaining,
            );
            pages.map(move |page| as_objects(&custom, page?)).boxed()
        }
        _ => merged(
            Arc::clone(&reader.client),
            Arc::clone(custom),
            Some(reader.memory.new_empty()),
        ),
    };
    pages.map_ok(Fetched::Page).boxed()
}

/// The answer of a query that is not simply the ranges' answers one after another.
pub(in crate::scan) fn merged(
    client: Arc<DocumentClient>,
    custom: Arc<CustomQuery>,
    memory: Option<MemoryReservation>,
) -> BoxStream<'static, Result<Page>> {
    deferred_stream(async move {
        if let MergeStrategy::Grouped(grouping) = &custom.shape {
            let rows = groups(&client, grouping, memory.as_ref()).await?;
            let page = |rows: &[serde_json::Value]| {
                Ok(Page {
                    documents: Documents::from_values(rows),
                    count: rows.len(),
                })
            };
            return Ok(stream::iter(rows.chunks(8192).map(page).collect::<Vec<_>>()).boxed());
        }
        let [hash_range] = <[HashRange; 1]>::try_from(HashRange::selected(&client.options)?).map_err(|_| {
            invalid!("with TOP, OFFSET, ORDER BY or DISTINCT in a custom query, partitioning.feedRangeFilter must be one unbroken range")
        })?;
        let pages = Pages::open_merging(
            &client,
            sql::Query::verbatim(custom.text.clone()).body(),
            hash_range,
        )
        .await?;
        let max_rows = match custom.shape {
            MergeStrategy::MergedBySdk { max_rows } => max_rows,
            _ => usize::MAX,
        };
        let pages = stream::try_unfold(pages, move |mut pages| async move {
            Ok::<_, Error>(pages.next(max_rows).await?.map(|page| (page, pages)))
        });
        Ok(pages.map(move |page| as_objects(&custom, page?)).boxed())
    })
}

async fn groups(
    client: &Arc<DocumentClient>,
    grouping: &Grouping,
    memory: Option<&MemoryReservation>,
) -> Result<Vec<serde_json::Value>> {
    let too_large = || {
        invalid!(
            "the groups of the custom query do not fit in memory: use GROUP BY in SQL, which can spill"
        )
    };
    let ask = |hash_range: HashRange| async move {
        let reservation = memory.map(MemoryReservation::new_empty);
        let body = sql::Query::verbatim(grouping.partial_query.clone()).body();
        let has_room = |bytes| {
            reservation
                .as_ref()
                .is_none_or(|reservation| reservation.try_resize(bytes).is_ok())
        };
        client
            .partials(body, &Scope::HashRange(hash_range), has_room)
            .await
    };
    let asked: Vec<_> = hash_ranges_to_read(&client.container, &client.options)?
        .into_iter()
        .map(ask)
        .collect();
    let mut answers = stream::iter(asked).buffered(client.options.read().max_concurrency);
    let mut groups = Groups::new(grouping);
    while let Some(answer) = answers.try_next().await? {
        match answer {
            Partials::Pages(pages) => {
                for page in pages {
                    page.documents
                        .parse()?
                        .iter()
                        .for_each(|partial| groups.add(partial));
                }
            }
            Partials::Refused(error) => return Err(error),
            Partials::TooLarge => return Err(too_large()),
        }
        if memory.is_some_and(|memory| memory.try_resize(groups.len() * GROUP_BYTES).is_err()) {
            return Err(too_large());
        }
    }
    Ok(groups.finish())
}

/// Gives bare values a column to stand in.
pub(in crate::scan) fn as_objects(custom: &CustomQuery, page: Page) -> Result<Page> {
    if !custom.is_select_value {
        return Ok(page);
    }
    let wrap = |value: bytes::Bytes| match value.starts_with(b"{") {
        true => value,
        false => [b"{\"", VALUE_COLUMN.as_bytes(), b"\":", &value, b"}"]
            .concat()
            .into(),
    };
    Ok(Page {
        documents: Documents::Items(page.documents.split()?.into_iter().map(wrap).collect()),
        ..page
    })
}
