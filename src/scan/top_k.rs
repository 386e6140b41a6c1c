//! ORDER BY with LIMIT: each range gives only the rows that can be among the first k.
//!
//! DataFusion's sort stays above the scan, so the scan need only return a superset of them. The
//! service sorts by the first key alone, and only values of the column's own kind: it may drop or
//! misplace the others, which are fetched by queries of their own.

use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use super::exec::CosmosScanExec;
use super::projection::{output_under_cast, scan_under};
use super::reader::{FetchStream, Fetched, Reader, wanted};
use super::spec::{Scan, ScanMode};
use super::tasks::QueryTask;
use super::type_split::split_plan;
use crate::cosmos::{Page, Partials};
use crate::error::{Error, Result};
use crate::json::EXACT_INTEGERS;
use crate::json::decode::{Output, Source};
use crate::json::path::Path;
use crate::query::predicate::{Kind, Order, Predicate, Test};
use crate::query::property::{Property, Shape};
use crate::query::sql::{self, can_spell};
use crate::query::value::has_one_order;

/// Past this, sorting in every range costs about what a scan does.
const MAX_K: usize = 20_000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TopK {
    path: Path,
    is_descending: bool,
    has_nulls_first: bool,
    /// Later keys decide among equal values, so all that tie for the last place are needed.
    needs_ties: bool,
    k: usize,
}

impl TopK {
    fn column(&self, scan: &Scan) -> (Property, DataType) {
        let mut fields = Some(scan.table_schema.fields());
        let mut data_type = &DataType::Null;
        for name in &self.path.0 {
            data_type = fields
                .and_then(|f| f.find(name))
                .map_or(&DataType::Null, |(_, field)| field.data_type());
            fields = if let DataType::Struct(inner) = data_type {
                Some(inner)
            } else {
                None
            };
        }
        (
            Property::new(self.path.clone(), data_type, scan.rules().time),
            data_type.clone(),
        )
    }

    /// The documents whose values the service is asked to sort.
    fn sortable(column: &Property) -> Predicate {
        match column.shape {
            Shape::Text { .. } => Test::Is(Kind::String).on(&column.path),
            _ => column.fits().predicate,
        }
    }

    /// One more than k shows whether anything was left behind.
    pub(super) fn query(&self, scan: &Scan, filter: &Predicate) -> sql::Query {
        let filter = Predicate::all([filter.clone(), Self::sortable(&self.column(scan).0)]);
        let direction = if self.is_descending { "DESC" } else { "ASC" };
        sql::Query::select(
            &format!("TOP {} {}", self.k + 1, scan.select_list()),
            &filter,
        )
        .followed_by(&format!(
            "ORDER BY {} {direction}",
            sql::property(&self.path)
        ))
    }

    pub(super) async fn fetch(self, reader: Arc<Reader>, query: QueryTask) -> Result<FetchStream> {
        let held = reader.memory.new_empty();
        let body = self.query(&reader.scan, &query.predicate).body();
        let sorted = reader
            .client
            .partials(body, &query.scope, |bytes| held.try_resize(bytes).is_ok());
        let mut pages = match reader.with_permit(sorted).await? {
            Partials::Pages(pages) => pages,
            Partials::TooLarge => return Ok(reader.rows(query, wanted(None))),
            Partials::Refused(reason) => {
                reader.warn_of_fallback("documents are fetched for ORDER BY", &reason);
                return Ok(reader.rows(query, wanted(None)));
            }
        };
        let (column, data_type) = self.column(&reader.scan);
        let values = self.sorted_values(&reader.scan, &data_type, &pages)?;
        let is_cut = pages.iter().map(|page| page.count).sum::<usize>() > self.k;
        let sortable = Self::sortable(&column);

        // Further conditions to fetch, each with the number of rows that is enough.
        let mut more: Vec<(Predicate, Option<usize>)> = Vec::new();
        let fits = column.fits();
        if is_cut && self.is_in_doubt(&values, fits.is_exact) {
            let order = if self.is_descending {
                Order::AtLeast
            } else {
                Order::AtMost
            };
            let up_to_last = values.get(self.k - 1).map_or(Predicate::TRUE, |last| {
                column.compare(order, last).predicate
            });
            more.push((Predicate::all([sortable.clone(), up_to_last]), None));
            pages.clear();
        }
        let is_ruled_out = |outside: &Predicate| {
            let filter = Predicate::clone(&query.predicate);
            Predicate::all([filter.clone(), outside.clone()]) == Predicate::all([filter])
        };
        if let Shape::Text { .. } = column.shape {
            more.push((
                Predicate::all([
                    fits.predicate.clone(),
                    Test::Is(Kind::String).not_on(&self.path),
                ]),
                None,
            ));
        }
        if (self.has_nulls_first || values.len() < self.k) && !is_ruled_out(&fits.predicate) {
            let unsorted = match column.shape {
                Shape::Rounded { .. } => Test::Is(Kind::Number).not_on(&self.path),
                Shape::Instant { .. } => Predicate::has_no_value(&self.path),
                _ => column.is_null().predicate,
            };
            more.push((unsorted, (!self.needs_ties).then_some(self.k)));
        }
        let fetch_more = move |(condition, limit): (Predicate, Option<usize>)| {
            let predicate = Arc::new(Predicate::all([
                Predicate::clone(&query.predicate),
                condition,
            ]));
            Arc::clone(&reader).rows(
                QueryTask {
                    predicate,
                    ..query.clone()
                },
                wanted(limit),
            )
        };
        let hand_over = move |page: Page| {
            let _until_the_last = &held;
            Ok(Fetched::Page(page))
        };
        Ok(stream::iter(pages)
            .map(hand_over)
            .chain(stream::iter(more).flat_map(fetch_more))
            .boxed())
    }

    /// The values that are not NULL, in SQL's order.
    fn sorted_values(
        &self,
        scan: &Scan,
        data_type: &DataType,
        pages: &[Page],
    ) -> Result<Vec<ScalarValue>> {
        let field = Arc::new(Field::new("value", data_type.clone(), true));
        let decoder = scan.decoder(vec![Output {
            source: Source::Property(self.path.clone()),
            field,
        }])?;
        let mut values = Vec::new();
        for page in pages {
            let (batch, _) = decoder.decode(&page.documents, page.count)?;
            let array = batch.column(0);
            for at in (0..array.len()).filter(|at| array.is_valid(*at)) {
                values.push(
                    ScalarValue::try_from_array(array, at)
                        .map_err(|error| Error::Data(error.to_string()))?,
                );
            }
        }
        // Values of one type are always comparable.
        values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        if self.is_descending {
            values.reverse();
        }
        Ok(values)
    }

    /// Whether a row that the service left behind might belong among the first k.
    fn is_in_doubt(&self, values: &[ScalarValue], is_read_exactly: bool) -> bool {
        let is_ordered_alike = |value: &ScalarValue| match value {
            ScalarValue::Int64(Some(number)) => {
                number.unsigned_abs() < EXACT_INTEGERS.unsigned_abs()
            }
            ScalarValue::UInt64(Some(number)) => *number < EXACT_INTEGERS.unsigned_abs(),
            other => other.try_as_str().flatten().is_none_or(has_one_order),
        };
        let has_tie = self.needs_ties && values.get(self.k - 1) == values.get(self.k);
        !is_read_exactly || has_tie || !values.iter().all(is_ordered_alike)
    }
}

#[derive(Debug)]
pub(crate) struct PushTopK;

impl PhysicalOptimizerRule for PushTopK {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|plan| {
            if let Some(sort) = over_top_k(&plan)? {
                return Ok(Transformed::yes(sort));
            }
            if plan.is::<SortExec>()
                && let Some([strings, non_strings]) = split_plan(&plan)?
                && let Some(strings) = over_top_k(&strings)?
            {
                let inputs = [strings.children(), non_strings.children()]
                    .concat()
                    .into_iter()
                    .cloned();
                let both = UnionExec::try_new(inputs.collect())?;
                return plan.map_children(|_| Ok(Transformed::yes(Arc::clone(&both))));
            }
            Ok(Transformed::no(plan))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosPushTopK"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// The sort over a scan that fetches only its top rows, if it can have one.
fn over_top_k(
    sort: &Arc<dyn ExecutionPlan>,
) -> datafusion::error::Result<Option<Arc<dyn ExecutionPlan>>> {
    let Some(scan) = sort.downcast_ref().and_then(top_k_scan) else {
        return Ok(None);
    };
    // Only projections lie between the sort and the scan, so there is one leaf.
    let rebuilt = Arc::clone(sort).transform_up(|node| match node.is::<CosmosScanExec>() {
        true => CosmosScanExec::plan(scan.clone()).map(Transformed::yes),
        false => Ok(Transformed::no(node)),
    });
    rebuilt.data().map(Some)
}

fn top_k_scan(sort: &SortExec) -> Option<Scan> {
    let (first, k) = (
        sort.expr().first(),
        sort.fetch().filter(|k| (1..=MAX_K).contains(k))?,
    );
    let (scan, keys) = scan_under(sort.input(), vec![Arc::clone(&first.expr)])?;
    let top_k = TopK {
        path: output_under_cast(scan, keys.first()?, |_, _| false)?
            .source
            .path()?
            .clone(),
        is_descending: first.options.descending,
        has_nulls_first: first.options.nulls_first,
        needs_ties: sort.expr().len() > 1,
        k,
    };
    let (column, _) = top_k.column(scan);
    let is_possible = match column.shape {
        Shape::Container(_) | Shape::Opaque => false,
        // The service cannot find the values of these that read as NULL.
        Shape::Rounded { .. } | Shape::Instant { .. } => !top_k.has_nulls_first,
        _ => true,
    };
    let hides_misfits = scan.rules().is_strict && column.misfit() != Predicate::FALSE;
    let is_indexed = can_spell(&top_k.path) && scan.indexing.can_sort_by(&top_k.path);
    (is_possible && is_indexed && !hides_misfits).then(|| Scan {
        mode: ScanMode::TopK(top_k),
        ..scan.clone()
    })
}
