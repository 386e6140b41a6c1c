//! Builds batches of DataFusion's partial aggregate state, from the service's results or from rows.
//!
//! A single document is itself a valid partial state, so documents can always take the place of a
//! result that is refused or cannot be trusted.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, new_null_array};
use datafusion::arrow::compute::{cast, is_not_null};
use datafusion::arrow::datatypes::Field;
use serde_json::{Value, json};

use crate::error::Result;
use crate::json::decode::Output;
use crate::json::documents::Documents;
use crate::query::aggregate::Measure;
use crate::scan::aggregation::Aggregation;
use crate::scan::spec::Scan;

/// The value of a measure over no rows, which leaves the final aggregate as it is.
pub(super) fn neutral(measure: Measure) -> Value {
    match measure {
        Measure::CountAll | Measure::Count(_) => 0.into(),
        _ => Value::Null,
    }
}

/// Converts states that have one JSON value for each measure. Returns `None` if the documents must
/// be fetched instead.
pub(super) fn of_results(
    aggregation: &Aggregation,
    scan: &Scan,
    states: &[Vec<Value>],
) -> Option<RecordBatch> {
    let mut columns = Vec::new();
    for (index, measure) in aggregation.measures.iter().enumerate() {
        let values = states.iter().map(|state| &state[index]);
        columns.push(decode_measure(aggregation, scan, *measure, values)?);
    }
    state_batch(aggregation, &columns).ok()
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
    let names = &aggregation.properties[column].path.0;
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
    let counts_misfits =
        (aggregation.loading.as_ref()).is_some_and(|query| query.counts_misfits(column));
    let is_all_reported =
        findings.suspect_timestamps.is_empty() && (findings.misfits.is_empty() || counts_misfits);
    batch.columns().first().cloned().filter(|_| is_all_reported)
}

/// Converts each decoded document to the partial state of a group with only that document.
pub(super) fn of_rows(aggregation: &Aggregation, rows: &RecordBatch) -> Result<RecordBatch> {
    let state = |measure: &Measure| match measure.column() {
        Some(column) => state_of_values(*measure, rows.column(column)),
        None => Ok(Arc::new(Int64Array::from_value(1, rows.num_rows())) as _),
    };
    let columns: Vec<ArrayRef> = aggregation
        .measures
        .iter()
        .map(state)
        .collect::<Result<_>>()?;
    state_batch(aggregation, &columns)
}

/// Converts each value of one column to a state that adds to `measures` and to no others.
pub(super) fn of_values(
    aggregation: &Aggregation,
    measures: &[Measure],
    values: &ArrayRef,
) -> Result<RecordBatch> {
    let state = |(measure, field): (&Measure, &Arc<Field>)| match neutral(*measure).as_i64() {
        _ if measures.contains(measure) => state_of_values(*measure, values),
        Some(zero) => Ok(Arc::new(Int64Array::from_value(zero, values.len())) as _),
        None => Ok(new_null_array(field.data_type(), values.len())),
    };
    let states = aggregation
        .measures
        .iter()
        .zip(aggregation.schema.fields())
        .map(state);
    state_batch(aggregation, &states.collect::<Result<Vec<_>>>()?)
}

/// The state of a measure for each of its column's values alone.
fn state_of_values(measure: Measure, values: &ArrayRef) -> Result<ArrayRef> {
    Ok(match measure {
        Measure::Count(_) => Arc::new(is_not_null(values)?),
        Measure::Divisor(_) => Arc::new(Int64Array::new(
            vec![1; values.len()].into(),
            values.logical_nulls(),
        )),
        _ => Arc::clone(values),
    })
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
