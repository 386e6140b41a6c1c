//! Reads the partial aggregate of one range.
//!
//! A single document is itself a valid partial state. So if the service refuses the query, or its
//! result cannot be trusted, the range's documents are fetched instead, and the final aggregate is
//! the same.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::compute::{cast, is_not_null};
use datafusion::arrow::datatypes::Field;
use serde_json::{Value, json};

use super::pages::{FetchStream, Fetched, Reader, RemainingRows, stream_with_reservation};
use crate::cosmos::{Page, PartialResults};
use crate::error::Result;
use crate::json::decode::Output;
use crate::json::documents::Documents;
use crate::plan::decode::report_misfits;
use crate::query::aggregate::{Measure, Misfits};
use crate::scan::aggregation::Aggregation;
use crate::scan::spec::Scan;
use crate::scan::tasks::QueryTask;

/// Fetches the partial states for one task, or falls back to its documents.
pub(super) async fn fetch(
    reader: Arc<Reader>,
    aggregation: Aggregation,
    query: QueryTask,
) -> Result<FetchStream> {
    let reservation = reader.memory.new_empty();
    let body = aggregation.query.query(&query.predicate).body();
    let partials = reader.client.partial_results(body, &query.scope, |bytes| {
        reservation.try_resize(bytes).is_ok()
    });
    let states = match reader.with_permit(partials).await? {
        PartialResults::Pages(pages) => decode_states(&aggregation, &reader.scan, &pages),
        PartialResults::TooLarge => None,
        PartialResults::Refused(reason) => {
            reader.warn_of_fallback("documents are fetched for an aggregate", &reason);
            None
        }
    };
    let Some((batches, misfits)) = states else {
        return Ok(reader.rows(query, RemainingRows::unlimited()));
    };
    for Misfits { column, count, id } in misfits {
        let path = aggregation.query.path(column);
        let data_type = reader.scan.outputs[column].field.data_type();
        report_misfits(&reader.client, &path.to_string(), count, || {
            let document = id.map_or("a document".to_owned(), |id| format!("document '{id}'"));
            format!("column {path} is {data_type}, but {document} holds a value that does not fit")
        });
    }
    let batches = batches.into_iter().map(Fetched::Batch);
    Ok(stream_with_reservation(batches, reservation))
}

/// Converts the service's results to batches of partial states, and collects the misfits that they
/// count. Returns `None` if the documents must be fetched instead.
fn decode_states(
    aggregation: &Aggregation,
    scan: &Scan,
    pages: &[Page],
) -> Option<(Vec<RecordBatch>, Vec<Misfits>)> {
    let (mut batches, mut misfits) = (Vec::new(), Vec::new());
    for page in pages {
        let rows = page.documents.parse().ok()?;
        misfits.extend(rows.iter().flat_map(|row| aggregation.query.misfits(row)));
        let states: Vec<Vec<Value>> = rows
            .iter()
            .map(|row| aggregation.query.state(row))
            .collect::<Option<_>>()?;
        let mut columns = Vec::new();
        for (index, measure) in aggregation.measures.iter().enumerate() {
            let values = states.iter().map(|state| &state[index]);
            columns.push(decode_measure(aggregation, scan, *measure, values)?);
        }
        batches.push(state_batch(aggregation, &columns).ok()?);
    }
    // In strict mode a misfit is an error. Fetching the documents raises it, and shows the value.
    (misfits.is_empty() || !scan.decode_options().fails_at_misfits).then_some((batches, misfits))
}

/// Converts the values of one measure to an array.
fn decode_measure<'a>(
    aggregation: &Aggregation,
    scan: &Scan,
    measure: Measure,
    values: impl Iterator<Item = &'a Value>,
) -> Option<ArrayRef> {
    match measure {
        Measure::Key(column) | Measure::Min(column) | Measure::Max(column) => {
            decode_stored_values(aggregation, scan, column, values)
        }
        Measure::Sum {
            is_exact: false, ..
        } => {
            let sums: Float64Array = values.map(Value::as_f64).collect();
            Some(Arc::new(sums))
        }
        _ => {
            let integers: Int64Array = values
                .map(|value| value.as_f64().map(|n| n as i64))
                .collect();
            Some(Arc::new(integers))
        }
    }
}

/// Decodes grouping keys, minimums or maximums. These are values from documents, so each is put at
/// its column's path in an otherwise empty document, and read by the decoder's usual rules.
///
/// Returns `None` if the decoder finds something to warn of that the query does not count.
fn decode_stored_values<'a>(
    aggregation: &Aggregation,
    scan: &Scan,
    column: usize,
    values: impl Iterator<Item = &'a Value>,
) -> Option<ArrayRef> {
    let names = &aggregation.query.path(column).0;
    let to_document = |value: &Value| {
        names
            .iter()
            .rev()
            .fold(value.clone(), |inner, name| json!({ name: inner }))
    };
    let documents: Vec<Value> = values.map(to_document).collect();
    let output = &scan.outputs[column];
    let field = Arc::new(Field::new("value", output.field.data_type().clone(), true));
    let source = output.source.clone();
    let decoder = scan.decoder(vec![Output { source, field }]).ok()?;
    let (batch, findings) = decoder
        .decode(&Documents::from_values(&documents), documents.len())
        .ok()?;
    let is_all_reported = findings.suspect_timestamps.is_empty()
        && (findings.misfits.is_empty() || aggregation.query.counts_misfits(column));
    batch.columns().first().cloned().filter(|_| is_all_reported)
}

/// Converts each decoded document to the partial state of a group with only that document.
pub(super) fn rows_to_states(aggregation: &Aggregation, rows: &RecordBatch) -> Result<RecordBatch> {
    let state = |measure: &Measure| -> Result<ArrayRef> {
        Ok(match *measure {
            Measure::CountAll => Arc::new(Int64Array::from_value(1, rows.num_rows())),
            Measure::Count(column) => Arc::new(is_not_null(rows.column(column))?),
            Measure::Divisor(column) => {
                let ones = vec![1; rows.num_rows()];
                let nulls = rows.column(column).logical_nulls();
                Arc::new(Int64Array::new(ones.into(), nulls))
            }
            Measure::Key(column)
            | Measure::Min(column)
            | Measure::Max(column)
            | Measure::Sum { column, .. } => Arc::clone(rows.column(column)),
        })
    };
    let columns: Vec<ArrayRef> = aggregation
        .measures
        .iter()
        .map(state)
        .collect::<Result<_>>()?;
    state_batch(aggregation, &columns)
}

/// Builds a batch of partial states, casting each column to the type that DataFusion expects.
fn state_batch(aggregation: &Aggregation, columns: &[ArrayRef]) -> Result<RecordBatch> {
    let schema = Arc::clone(&aggregation.schema);
    let columns = columns
        .iter()
        .zip(schema.fields())
        .map(|(column, field)| cast(column, field.data_type()))
        .collect::<Result<_, _>>()?;
    Ok(RecordBatch::try_new(schema, columns)?)
}
