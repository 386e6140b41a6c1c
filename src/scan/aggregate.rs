//! Aggregates in the service: the scan takes the place of DataFusion's partial aggregate.
//!
//! One document is itself a valid partial state. So wherever the service's answer cannot be had
//! or trusted, that range is scanned instead, and the final aggregate never knows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::compute::{cast, is_not_null};
use datafusion::arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use super::exec::CosmosScanExec;
use super::projection::{output_under_cast, position_of, scan_under};
use super::reader::{FetchStream, Fetched, Reader, report_misfits, wanted};
use super::spec::{Estimate, Scan, ScanMode};
use super::tasks::QueryTask;
use super::type_split::split_plan;
use crate::cosmos::{Page, Partials};
use crate::error::Result;
use crate::json::decode::{Output, Source};
use crate::json::documents::Documents;
use crate::json::time::TimeMode;
use crate::query::aggregate::{Measure, Misfits, PartialQuery};
use crate::query::property::Property;

#[derive(Debug, Clone)]
pub(crate) struct Aggregation {
    pub(crate) measures: Arc<[Measure]>,
    /// DataFusion's partial state, a field for each measure.
    pub(crate) schema: SchemaRef,
    pub(super) query: Arc<PartialQuery>,
}

impl Aggregation {
    pub(crate) fn new(
        measures: &[Measure],
        schema: SchemaRef,
        outputs: &[Output],
        mode: TimeMode,
    ) -> Option<Self> {
        let property = |o: &Output| {
            Some(Property::new(
                o.source.stored_path()?.clone(),
                o.field.data_type(),
                mode,
            ))
        };
        let query = PartialQuery::new(
            measures,
            outputs.iter().map(property).collect::<Option<_>>()?,
        )?;
        (measures.len() == schema.fields().len() && !measures.is_empty()).then(|| Self {
            measures: measures.into(),
            schema,
            query: Arc::new(query),
        })
    }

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
        (misfits.is_empty() || !scan.rules().is_strict).then_some((batches, misfits))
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

#[derive(Debug)]
pub(crate) struct PushAggregates;

impl PhysicalOptimizerRule for PushAggregates {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|plan| {
            if let Some(scan) = plan.downcast_ref().and_then(aggregating_scan) {
                return CosmosScanExec::plan(scan).map(Transformed::yes);
            }
            if plan.is::<AggregateExec>()
                && let Some([strings, non_strings]) = split_plan(&plan)?
                && let Some(scan) = strings.downcast_ref().and_then(aggregating_scan)
            {
                return UnionExec::try_new(vec![CosmosScanExec::plan(scan)?, non_strings])
                    .map(Transformed::yes);
            }
            Ok(Transformed::no(plan))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosPushAggregates"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn aggregating_scan(partial: &AggregateExec) -> Option<Scan> {
    let is_plain = *partial.mode() == AggregateMode::Partial
        && !partial.group_expr().has_grouping_set()
        && partial.filter_expr().iter().all(Option::is_none)
        && partial.aggr_expr().iter().all(|call| {
            !call.is_distinct() && call.order_bys().is_empty() && call.expressions().len() == 1
        });
    let mut inputs = partial.group_expr().input_exprs();
    let keys = inputs.len();
    inputs.extend(
        partial
            .aggr_expr()
            .iter()
            .flat_map(|call| call.expressions()),
    );
    let (scan, inputs) = scan_under(partial.input(), inputs).filter(|_| is_plain)?;

    let (mut outputs, mut measures) = (Vec::<Output>::new(), Vec::new());
    for key in &inputs[..keys] {
        measures.push(Measure::Key(position_of(
            &mut outputs,
            output_under_cast(scan, key, |_, _| false)?,
        )));
    }
    for (call, input) in partial.aggr_expr().iter().zip(&inputs[keys..]) {
        let function = call.fun().inner();
        if function.is::<Count>()
            && input
                .downcast_ref::<Literal>()
                .is_some_and(|literal| !literal.value().is_null())
        {
            measures.push(Measure::CountAll);
            continue;
        }
        let result_type = call.field().data_type().clone();
        let widens: fn(&DataType, &DataType) -> bool =
            match function.is::<Sum>() || function.is::<Avg>() {
                true => |from, to| from.is_integer() && *to == DataType::Float64,
                false => |_, _| false,
            };
        let output = output_under_cast(scan, input, widens)?;
        // A write asks for the JSON of a group's key, which the service returns anyway.
        if let Source::Original(path) = &output.source {
            let key = outputs
                .iter()
                .position(|key| key.source.path() == Some(path))?;
            (function.is::<Min>() && measures.contains(&Measure::Key(key))).then_some(())?;
            measures.push(Measure::Key(position_of(&mut outputs, output)));
            continue;
        }
        let column = position_of(&mut outputs, output);
        match function {
            _ if function.is::<Count>() => measures.push(Measure::Count(column)),
            _ if function.is::<Min>() => measures.push(Measure::Min(column)),
            _ if function.is::<Max>() => measures.push(Measure::Max(column)),
            _ if function.is::<Sum>() => measures.push(Measure::Sum {
                column,
                is_exact: result_type.is_integer(),
            }),
            _ if function.is::<Avg>() && result_type == DataType::Float64 => {
                measures.extend([
                    Measure::Divisor(column),
                    Measure::Sum {
                        column,
                        is_exact: false,
                    },
                ]);
            }
            _ => return None,
        }
    }
    let aggregation = Aggregation::new(&measures, partial.schema(), &outputs, scan.rules().time)?;
    let rows = if keys == 0 {
        Some(scan.layout.ranges)
    } else {
        scan.estimate.rows
    };
    let estimate = Estimate {
        rows,
        bytes: None,
        ..scan.estimate
    };
    Some(Scan {
        outputs,
        mode: ScanMode::Aggregate(aggregation),
        estimate,
        ..scan.clone()
    })
}
