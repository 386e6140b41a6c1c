//! Pushes a partial aggregate into a scan.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::union::UnionExec;

use super::find_scan::find_scan;
use super::type_split::{SplitPlan, split_plan};
use crate::json::decode::{Output, Source};
use crate::query::aggregate::Measure;
use crate::query::predicate::Predicate;
use crate::scan::aggregation::Aggregation;
use crate::scan::estimate::Estimate;
use crate::scan::exec::CosmosScanExec;
use crate::scan::projection::{AllowedCasts, as_output_through_cast, find_or_push};
use crate::scan::spec::{Scan, ScanMode};

/// Replaces DataFusion's partial aggregate and the scan under it with a scan that aggregates in the
/// service. The final aggregate stays in the plan.
#[derive(Debug)]
pub(crate) struct PushAggregates;

impl PhysicalOptimizerRule for PushAggregates {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|plan| {
            if let Some(scan) = plan.downcast_ref().and_then(aggregating_scan) {
                return CosmosScanExec::plan(scan).map(Transformed::yes);
            }
            if plan.is::<AggregateExec>()
                && let Some(SplitPlan {
                    strings,
                    non_strings,
                }) = split_plan(&plan)?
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

/// Returns a scan whose output equals that of `partial`, if the service can compute it.
fn aggregating_scan(partial: &AggregateExec) -> Option<Scan> {
    let is_supported = *partial.mode() == AggregateMode::Partial
        && !partial.group_expr().has_grouping_set()
        && partial.filter_expr().iter().all(Option::is_none)
        && partial.aggr_expr().iter().all(|call| {
            !call.is_distinct() && call.order_bys().is_empty() && call.expressions().len() == 1
        });
    let mut inputs = partial.group_expr().input_exprs();
    let key_count = inputs.len();
    inputs.extend(
        partial
            .aggr_expr()
            .iter()
            .flat_map(|call| call.expressions()),
    );
    let (scan, inputs) = find_scan(partial.input(), inputs).filter(|_| is_supported)?;

    let (mut outputs, mut measures) = (Vec::<Output>::new(), Vec::new());
    for key in &inputs[..key_count] {
        measures.push(Measure::Key(find_or_push(
            &mut outputs,
            as_output_through_cast(scan, key, AllowedCasts::Lossless)?,
        )));
    }
    for (call, input) in partial.aggr_expr().iter().zip(&inputs[key_count..]) {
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
        let casts = if function.is::<Sum>() || function.is::<Avg>() {
            AllowedCasts::LosslessOrIntegerToFloat
        } else {
            AllowedCasts::Lossless
        };
        let output = as_output_through_cast(scan, input, casts)?;
        // A write asks for the original JSON of a grouping key, as a `min` over a hidden column.
        // The service returns that JSON anyway, so it is treated as another key.
        if let Source::Original(path) = &output.source {
            let key = outputs
                .iter()
                .position(|key| key.source.path() == Some(path))?;
            if !function.is::<Min>() || !measures.contains(&Measure::Key(key)) {
                return None;
            }
            measures.push(Measure::Key(find_or_push(&mut outputs, output)));
            continue;
        }
        let column = find_or_push(&mut outputs, output);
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
    let (predicate, indexing) = (&scan.predicate, &scan.indexing);
    let aggregation = Aggregation::new(
        &measures,
        partial.schema(),
        &outputs,
        scan.decode_options(),
        indexing,
    )?;
    let is_by_index = aggregation
        .index_queries(predicate, indexing, &scan.estimate)
        .is_some();
    // Beside a string scan, an aggregate loads every document, and a plain query only the matches.
    let loads_more =
        predicate.has_string_scan() && indexing.indexed_part(predicate) != Predicate::TRUE;
    if !is_by_index && (aggregation.loading.is_none() || loads_more) {
        return None;
    }
    let aggregated = aggregation.properties.iter().map(|property| &property.path);
    let mut unindexed_paths = scan.unindexed_paths.clone();
    unindexed_paths.extend(
        aggregated
            .filter(|path| key_count == 0 && !indexing.is_indexed(path))
            .cloned(),
    );
    let rows = if key_count == 0 {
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
        unindexed_paths,
        estimate,
        ..scan.clone()
    })
}
