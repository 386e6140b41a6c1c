//! Reads the partial aggregate of one range.
//!
//! One document is itself a valid partial state. So wherever the service's answer cannot be had
//! or trusted, that range's documents are fetched instead, and the final aggregate is the same.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::compute::{cast, is_not_null};
use datafusion::arrow::datatypes::Field;
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use super::pages::{FetchStream, Fetched, Reader, wanted};
use crate::cosmos::{Page, Partials};
use crate::error::Result;
use crate::json::decode::Output;
use crate::json::documents::Documents;
use crate::plan::decode::report_misfits;
use crate::query::aggregate::{Measure, Misfits};
use crate::scan::aggregation::Aggregation;
use crate::scan::spec::Scan;
use crate::scan::tasks::QueryTask;

impl Aggregation {
    pub(super) async fn fetch(self, reader: Arc<Reader>, query: QueryTask) -> Result<FetchStream> {
        let held = reader.memory.new_empty();
        let body = self.query.query(&query.predicate).body();
        let partials = reader
            .client
            .partials(body, &query.scope, |bytes| held.try_resize(bytes).is_ok());
        let pages = match reader.with_permit(partials).await? {
            Partials::Pages(pages) => Some(pages),
            Partials::TooLarge => None,
            Partials::Refused(reason) => {
                reader.warn_of_fallback("documents are fetched for an aggregate", &reason);
                None
            }
        };
        let Some((batches, misfits)) = pages.and_then(|pages| self.states(&reader.scan, &pages))
        else {
            return Ok(reader.rows(query, wanted(None)));
        };
        for Misfits { column, count, id } in misfits {
            let (path, data_type) = (
                self.query.path(column),
                reader.scan.outputs[column].field.data_type(),
            );
            report_misfits(&reader.client, &path.to_string(), count, || {
                let document = id.map_or("a document".to_owned(), |id| format!("document '{id}'"));
                format!(
                    "column {path} is {data_type}, but {document} holds a value that does not fit"
                )
            });
        }
        let hand_over = move |batch: RecordBatch| {
            let _until_the_last = &held;
            Ok(Fetched::Batch(batch))
        };
        Ok(stream::iter(batches).map(hand_over).boxed())
    }

    /// The partial states in the service's answer, unless something in it is in doubt.
    fn states(&self, scan: &Scan, pages: &[Page]) -> Option<(Vec<RecordBatch>, Vec<Misfits>)> {
        let (mut batches, mut misfits) = (Vec::new(), Vec::new());
        for page in pages {
            let rows = page.documents.parse().ok()?;
            misfits.extend(rows.iter().flat_map(|row| self.query.misfits(row)));
            let states: Vec<Vec<Value>> = rows
                .iter()
                .map(|row| self.query.state(row))
                .collect::<Option<_>>()?;
            let column = |(at, measure): (usize, &Measure)| {
                self.array(scan, *measure, states.iter().map(|state| &state[at]))
            };
            batches.push(
                self.batch(
                    self.measures
                        .iter()
                        .enumerate()
                        .map(column)
                        .collect::<Option<_>>()?,
                )
                .ok()?,
            );
        }
        // A scan then fails on the misfit, and can show it.
        (misfits.is_empty() || !scan.decode_options().is_strict).then_some((batches, misfits))
    }

    fn array<'a>(
        &self,
        scan: &Scan,
        measure: Measure,
        values: impl Iterator<Item = &'a Value>,
    ) -> Option<ArrayRef> {
        let column = match measure {
            Measure::Key(column) | Measure::Min(column) | Measure::Max(column) => column,
            Measure::Sum {
                is_exact: false, ..
            } => {
                return Some(Arc::new(
                    values.map(Value::as_f64).collect::<Float64Array>(),
                ));
            }
            _ => {
                return Some(Arc::new(
                    values
                        .map(|value| value.as_f64().map(|n| n as i64))
                        .collect::<Int64Array>(),
                ));
            }
        };
        // These are stored values, so they are read by the decoder's rules, from their own place.
        let names = &self.query.path(column).0;
        let place = |value: &Value| {
            names
                .iter()
                .rev()
                .fold(value.clone(), |inner, name| json!({ name: inner }))
        };
        let documents: Vec<Value> = values.map(place).collect();
        let output = &scan.outputs[column];
        let field = Arc::new(Field::new("value", output.field.data_type().clone(), true));
        let decoder = scan
            .decoder(vec![Output {
                source: output.source.clone(),
                field,
            }])
            .ok()?;
        let (batch, found) = decoder
            .decode(&Documents::from_values(&documents), documents.len())
            .ok()?;
        let is_reported = found.other_units.is_empty()
            && (found.misfits.is_empty() || self.query.counts_misfits(column));
        batch.columns().first().cloned().filter(|_| is_reported)
    }

    pub(super) fn state_of_each_row(&self, rows: &RecordBatch) -> Result<RecordBatch> {
        let state = |measure: &Measure| -> Result<ArrayRef> {
            Ok(match *measure {
                Measure::CountAll => Arc::new(Int64Array::from_value(1, rows.num_rows())),
                Measure::Count(at) => Arc::new(is_not_null(rows.column(at))?),
                Measure::Divisor(at) => {
                    let ones = vec![1; rows.num_rows()];
                    Arc::new(Int64Array::new(
                        ones.into(),
                        rows.column(at).logical_nulls(),
                    ))
                }
                Measure::Key(at)
                | Measure::Min(at)
                | Measure::Max(at)
                | Measure::Sum { column: at, .. } => Arc::clone(rows.column(at)),
            })
        };
        self.batch(self.measures.iter().map(state).collect::<Result<_>>()?)
    }

    fn batch(&self, columns: Vec<ArrayRef>) -> Result<RecordBatch> {
        let typed = columns
            .iter()
            .zip(self.schema.fields())
            .map(|(column, field)| cast(column, field.data_type()));
        Ok(RecordBatch::try_new(
            Arc::clone(&self.schema),
            typed.collect::<Result<_, _>>()?,
        )?)
    }
}
