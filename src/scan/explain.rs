//! The fields that EXPLAIN shows for a scan: its ranges, its estimated cost and its queries.

use super::aggregation::{Aggregation, extreme_as_top_k};
use super::cost::estimate_cost;
use super::spec::{EarlyStop, Scan, ScanMode};
use super::top_k::TopK;
use crate::cosmos::HashRange;
use crate::json::path::Path;
use crate::query::index_aggregate::count_query;
use crate::query::predicate::{Predicate, TemplatePart};
use crate::query::property::Shape;
use crate::query::sql::Query;

const MAX_SHOWN_RANGES: usize = 8;

/// Stands for a condition on a value that an earlier query returns.
fn up_to_last_row() -> Predicate {
    Predicate::Template(vec![TemplatePart::Sql(
        "<a bound from the last row>".to_owned(),
    )])
}

/// Returns the fields that come before those of the plan node itself.
pub(super) fn scope_fields(scan: &Scan) -> Vec<(&'static str, String)> {
    let hash_ranges = scan.layout.hash_ranges();
    let mut shown: Vec<String> = hash_ranges
        .iter()
        .take(MAX_SHOWN_RANGES)
        .map(HashRange::to_string)
        .collect();
    if hash_ranges.len() > MAX_SHOWN_RANGES {
        shown.push("...".to_owned());
    }
    let ranges = format!(
        "{} of {} [{}]",
        hash_ranges.len(),
        scan.layout.ranges,
        shown.join(", ")
    );
    let mut fields = vec![
        ("container", scan.target.location.to_string()),
        ("ranges", ranges),
    ];
    if scan.layout.point_reads > 0 {
        fields.push(("point_reads", scan.layout.point_reads.to_string()));
    }
    if let Some(limit) = scan.limit {
        fields.push(("limit", limit.to_string()));
    }
    if let EarlyStop::After(rows) = scan.early_stop {
        fields.push(("limit_after_filter", rows.to_string()));
    }
    fields
}

/// Returns the estimate, the paths that lack an index, and the queries.
pub(super) fn cost_fields(scan: &Scan) -> Vec<(&'static str, String)> {
    let estimate = estimate_cost(scan).map_or("unknown".to_owned(), |cost| cost.to_string());
    let mut fields = vec![("estimate", estimate)];
    fields.extend(
        (scan.why_not_mirror.as_ref()).map(|reason| ("mirror", format!("not used, as {reason}"))),
    );
    if *scan.predicate == Predicate::FALSE {
        return fields;
    }
    // A filter on the partition key is served by routing.
    let mut unindexed: Vec<Path> = scan.predicate.paths();
    unindexed
        .retain(|path| !scan.indexing.is_indexed(path) && !scan.target.key_paths.contains(path));
    unindexed.extend(scan.unindexed_paths.iter().cloned());
    unindexed.sort();
    unindexed.dedup();
    let not_indexed = |path: &Path| format!("{} is not indexed", path.column_name());
    fields.extend(list_field(
        "warnings",
        unindexed.iter().map(not_indexed).collect(),
    ));
    let mut queries = queries(scan).into_iter();
    fields.extend(queries.next().map(|first| ("query", first)));
    fields.extend(list_field("then_if_needed", queries.collect()));
    fields
}

/// A field with several values, or nothing if there are none.
pub(super) fn list_field(
    name: &'static str,
    values: Vec<String>,
) -> Option<(&'static str, String)> {
    (!values.is_empty()).then(|| (name, format!("[{}]", values.join("; "))))
}

/// The query that each range gets first, and then every other that it may get.
fn queries(scan: &Scan) -> Vec<String> {
    let mut queries = QueryList {
        scan,
        texts: Vec::new(),
    };
    match &scan.mode {
        ScanMode::Rows => {}
        ScanMode::Custom(custom) => return vec![custom.text.clone()],
        ScanMode::TopK(top_k) => queries.add_top_k(top_k, &scan.select_list(), &scan.predicate),
        ScanMode::Aggregate(aggregation) => queries.add_aggregate(aggregation),
    }
    // This is also what an aggregate falls back to.
    if !matches!(scan.mode, ScanMode::TopK(_)) {
        queries.add_rows(&scan.select_list(), [&scan.predicate]);
    }
    queries.texts
}

/// The distinct queries of a scan, as text.
struct QueryList<'a> {
    scan: &'a Scan,
    texts: Vec<String>,
}

impl QueryList<'_> {
    fn add(&mut self, query: &Query) {
        let text = query.to_string();
        if !self.texts.contains(&text) {
            self.texts.push(text);
        }
    }

    /// Adds a query for the documents that meet all the conditions, unless there can be none.
    fn add_where<const N: usize>(
        &mut self,
        conditions: [&Predicate; N],
        build: impl Fn(&Predicate) -> Query,
    ) {
        match Predicate::all(conditions.map(Predicate::clone)) {
            Predicate::Constant(false) => {}
            filter => self.add(&build(&filter)),
        }
    }

    fn add_rows<const N: usize>(&mut self, select_list: &str, conditions: [&Predicate; N]) {
        self.add_where(conditions, |filter| Query::select(select_list, filter));
    }

    fn add_top_k(&mut self, top_k: &TopK, select_list: &str, filter: &Predicate) {
        let queries = self.scan.sort_queries(top_k);
        let (column, nulls) = (queries.first(), queries.nulls(filter));
        let unsortable = match nulls {
            Predicate::Constant(false) => Predicate::FALSE,
            _ => column.unsortable(),
        };
        if let Some(counted) = self.scan.count_before_sorting(top_k, filter) {
            self.add(&count_query(&counted));
            self.add_rows(select_list, [filter]);
        }
        if top_k.has_nulls_first {
            self.add_rows(select_list, [filter, &unsortable]);
        }
        self.add(&queries.sorted(select_list, filter));
        for condition in [queries.up_to(None), queries.with_unsortable_key(None)] {
            self.add_rows(select_list, [filter, &condition, &up_to_last_row()]);
        }
        for condition in [unsortable, column.non_strings(), nulls] {
            self.add_rows(select_list, [filter, &condition]);
        }
    }

    fn add_aggregate(&mut self, aggregation: &Aggregation) {
        let Scan {
            predicate,
            indexing,
            estimate,
            ..
        } = self.scan;
        if let Some(columns) = aggregation.index_queries(predicate, indexing, estimate) {
            let split = predicate.split_integers();
            let filter = &split.integers;
            if aggregation.counts_first(columns, predicate, estimate) {
                self.add_where([filter], count_query);
            }
            for column in columns {
                let select_list = self.scan.of_column(column.column).select_list();
                if let Some(fits) = &column.fits {
                    self.add_where([filter, fits], |filter| column.query(filter));
                    self.add_where([filter, &column.others()], count_query);
                    self.add_where([filter, &column.misfits], count_query);
                    self.add_rows(&select_list, [filter, &column.undecided]);
                    self.add_rows(&select_list, [filter, &column.misfits]);
                }
                for measure in column
                    .measures
                    .iter()
                    .filter(|measure| measure.is_extreme())
                {
                    if column.property.shape != Shape::Float {
                        let queries = self.scan.sort_queries(&extreme_as_top_k(column, *measure));
                        self.add(&queries.sorted(&select_list, filter));
                        let near = [filter, &queries.up_to(None), &up_to_last_row()];
                        self.add_rows(&select_list, near);
                        self.add_where(near, count_query);
                    }
                }
            }
            self.add_rows(&self.scan.select_list(), [&split.fractions]);
            // With only one column and no count, there is nothing to choose.
            if columns.is_empty() || !aggregation.counts_first(columns, predicate, estimate) {
                return;
            }
        } else if let Some(risky) = aggregation.risky_documents(predicate, indexing, estimate) {
            self.add_rows("VALUE 1", [&risky]);
        }
        if let Some(loading) = &aggregation.loading {
            self.add(&loading.query(predicate));
        }
    }
}
