//! Reads the partial aggregate of one range, in the cheapest way that works.
//!
//! The index is asked first. Otherwise one query has the service load and aggregate the documents.
//! If that is refused, or its result cannot be trusted, the documents are fetched.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use futures::TryStreamExt;
use serde_json::Value;

use super::demand::Demand;
use super::index_aggregate::{self, Declined};
use super::pages::{FetchStream, Fetched, Reader, stream_with_reservation};
use super::states;
use crate::cosmos::{Page, PartialResults};
use crate::error::Result;
use crate::plan::decode::report_misfits;
use crate::query::aggregate::{Misfits, PartialQuery};
use crate::query::predicate::Predicate;
use crate::query::sql;
use crate::scan::aggregation::Aggregation;
use crate::scan::spec::Scan;
use crate::scan::tasks::QueryTask;

/// Fetches the partial states for one task, or falls back to its documents.
pub(super) async fn fetch(
    reader: Arc<Reader>,
    aggregation: Aggregation,
    task: QueryTask,
) -> Result<FetchStream> {
    let scan = &reader.scan;
    let states = match aggregation.index_queries(&task.predicate, &scan.indexing, &scan.estimate) {
        Some(columns) => {
            match index_aggregate::fetch(&reader, &aggregation, columns, &task).await {
                Ok(states) => Some(states),
                Err(Declined::LoadingIsCheaper) => by_loading(&reader, &aggregation, &task).await?,
                Err(Declined::NeedsDocuments) => None,
                Err(Declined::Failed(error)) => return Err(error),
            }
        }
        None if has_risky_document(&reader, &aggregation, &task).await? => None,
        None => by_loading(&reader, &aggregation, &task).await?,
    };
    Ok(states.unwrap_or_else(|| reader.rows(task, Demand::unlimited())))
}

/// Whether the index knows of a document that would spoil the result of the loading query.
async fn has_risky_document(
    reader: &Arc<Reader>,
    aggregation: &Aggregation,
    task: &QueryTask,
) -> Result<bool> {
    let scan = &reader.scan;
    let Some(risky) = aggregation.risky_documents(&task.predicate, &scan.indexing, &scan.estimate)
    else {
        return Ok(false);
    };
    let query = |predicate: &Predicate| sql::Query::select("VALUE 1", predicate);
    let pages =
        Arc::clone(reader).pages(task.with_predicate(risky), query, Demand::exactly(Some(1)));
    let pages: Vec<Page> = pages.try_collect().await?;
    Ok(pages.iter().any(|page| page.count > 0))
}

/// Has the service load and aggregate the documents. Returns `None` if they must be fetched.
async fn by_loading(
    reader: &Reader,
    aggregation: &Aggregation,
    task: &QueryTask,
) -> Result<Option<FetchStream>> {
    let Some(loading) = &aggregation.loading else {
        return Ok(None);
    };
    let (query, reservation) = (loading.query(&task.predicate), reader.memory.new_empty());
    let states = match reader
        .partial_results(&query, &task.scope, &reservation)
        .await?
    {
        PartialResults::Pages(pages) => decode_states(aggregation, loading, &reader.scan, &pages),
        PartialResults::TooLarge => None,
        PartialResults::Refused(reason) => {
            index_aggregate::warn_of_refusal(reader, &reason);
            None
        }
    };
    let Some((batches, misfits)) = states else {
        return Ok(None);
    };
    for Misfits { column, count, id } in misfits {
        let path = &aggregation.properties[column].path;
        let data_type = reader.scan.outputs[column].field.data_type();
        report_misfits(
            reader.client.as_ref().into(),
            &path.to_string(),
            count,
            || {
                let document = id.map_or("a document".to_owned(), |id| format!("document '{id}'"));
                format!(
                    "column {path} is {data_type}, but {document} holds a value that does not fit"
                )
            },
        );
    }
    let batches = batches.into_iter().map(Fetched::Batch);
    Ok(Some(stream_with_reservation(batches, reservation)))
}

/// Converts the service's results to batches of partial states, and collects the misfits that they
/// count. Returns `None` if the documents must be fetched instead.
fn decode_states(
    aggregation: &Aggregation,
    query: &PartialQuery,
    scan: &Scan,
    pages: &[Page],
) -> Option<(Vec<RecordBatch>, Vec<Misfits>)> {
    let (mut batches, mut misfits) = (Vec::new(), Vec::new());
    for page in pages {
        let rows = page.documents.parse().ok()?;
        misfits.extend(rows.iter().flat_map(|row| query.misfits(row)));
        let results: Vec<Vec<Value>> = rows
            .iter()
            .map(|row| query.state(row))
            .collect::<Option<_>>()?;
        batches.push(states::of_results(aggregation, scan, &results)?);
    }
    // In strict mode a misfit is an error. Fetching the documents raises it, and shows the value.
    (misfits.is_empty() || !scan.decode_options().fails_at_misfits).then_some((batches, misfits))
}
