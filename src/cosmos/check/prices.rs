//! The steps of a check that measure what a mirror pays: for a change in the feed, and for a count.

use std::sync::Arc;

use super::report::Report;
use super::sample::Sample;
use crate::cosmos::documents::changes::{ChangeFeedReply, Position, Start};
use crate::cosmos::documents::client::DocumentClient;
use crate::cosmos::documents::pages::Scope;
use crate::cosmos::documents::partials::PartialResults;
use crate::error::Result;
use crate::json::path::Path;
use crate::options::ChangeFeedMode;
use crate::query::aggregate::as_count;
use crate::query::sql::Query;

/// How many changes are read.
const CHANGES: usize = 10;

pub(super) async fn check(client: &Arc<DocumentClient>, sample: &Sample, report: &mut Report<'_>) {
    add(report, "feed price", feed_price(client, sample).await);
    add(report, "count price", count_price(client, sample).await);
}

/// A price that cannot be measured is no fault: earlier steps have tried the same requests.
fn add(report: &mut Report<'_>, step: &'static str, measured: Result<Result<String, &str>>) {
    match measured {
        Ok(Ok(price)) => report.pass(step, price),
        Ok(Err(reason)) => report.skip(step, reason),
        Err(error) => report.skip(step, error.to_string()),
    }
}

async fn feed_price(
    client: &DocumentClient,
    sample: &Sample,
) -> Result<Result<String, &'static str>> {
    let position = Position {
        hash_range: sample.hash_range.clone(),
        etag: None,
    };
    let reply = client.read_changes(
        &position,
        Start::Beginning,
        ChangeFeedMode::LatestVersion,
        CHANGES,
    );
    Ok(match reply.await? {
        ChangeFeedReply::Page { page, .. } if page.count > 0 => Ok(format!(
            "{:.2} RU for each change, in a page of {} with {} bytes each",
            page.charge / page.count as f64,
            page.count,
            page.documents.size() / page.count
        )),
        _ => Err("the feed gave no change"),
    })
}

async fn count_price(
    client: &Arc<DocumentClient>,
    sample: &Sample,
) -> Result<Result<String, &'static str>> {
    if !sample.details.indexing.is_indexed(&Path::top("_ts")) {
        return Ok(Err("without an index, a mirror lists keys to find deletes"));
    }
    let now = chrono::Utc::now().timestamp();
    let query = Query::verbatim(format!("SELECT VALUE COUNT(1) FROM c WHERE c._ts <= {now}"));
    let scope = Scope::HashRange(sample.hash_range.clone());
    let PartialResults::Pages(pages) = client.partial_results(&query, &scope, |_| true).await?
    else {
        return Ok(Err(
            "the account refuses it, so a mirror lists keys to find deletes",
        ));
    };
    let (mut documents, mut charge) = (0, 0.0);
    for page in pages {
        documents += page
            .documents
            .parse()?
            .iter()
            .filter_map(as_count)
            .sum::<u64>();
        charge += page.charge;
    }
    Ok(Ok(format!(
        "{charge:.1} RU for the {documents} documents of one range, by _ts"
    )))
}
