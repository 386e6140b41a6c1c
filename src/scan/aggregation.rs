//! The partial aggregate that a scan computes in the service, and the queries that can compute it.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;

use super::estimate::Estimate;
use super::top_k::TopK;
use crate::json::DecodeOptions;
use crate::json::decode::Output;
use crate::query::aggregate::{Measure, PartialQuery};
use crate::query::aggregate_risk::risky_values;
use crate::query::index::{IndexingPolicy, OrderedPath};
use crate::query::index_aggregate::ColumnQuery;
use crate::query::predicate::Predicate;
use crate::query::property::Property;
use crate::query::sql::can_quote;

/// On a small container the index is asked whatever the cost model says, if it takes at most this
/// many queries a range.
const MAX_QUERIES_WHEN_SMALL: usize = 40;

/// The measures that a scan computes for each range.
#[derive(Debug, Clone)]
pub(crate) struct Aggregation {
    pub(crate) measures: Arc<[Measure]>,
    /// The schema of DataFusion's partial aggregate state, with one field for each measure.
    pub(crate) schema: SchemaRef,
    /// The property of each of the scan's outputs.
    pub(super) properties: Arc<[Property]>,
    /// One query for all the measures, which loads the documents that match.
    pub(super) loading: Option<Arc<PartialQuery>>,
    /// A query for each column, which the index serves if it serves the filter.
    by_index: Option<Arc<[ColumnQuery]>>,
}

impl Aggregation {
    /// Returns `None` if the measures do not match `schema`, or if an output is not a property.
    pub(crate) fn new(
        measures: &[Measure],
        schema: SchemaRef,
        outputs: &[Output],
        options: DecodeOptions,
        indexing: &IndexingPolicy,
    ) -> Option<Self> {
        let property = |output: &Output| {
            let path = output.source.stored_path()?.clone();
            Some(Property::new(path, output.field.data_type(), options.time))
        };
        let properties: Vec<Property> = outputs.iter().map(property).collect::<Option<_>>()?;
        let by_index = |(column, property): (usize, &Property)| {
            let query = ColumnQuery::new(column, property, measures)?;
            // A sort may never fetch the misfit that should fail the statement.
            let hides_misfits = query.fits.is_none() && options.fails_at_misfits;
            let is_indexed = can_quote(&property.path) && indexing.is_indexed(&property.path);
            (is_indexed && !hides_misfits).then_some(query)
        };
        let is_grouped = measures.iter().any(|m| matches!(m, Measure::Key(_)));
        (measures.len() == schema.fields().len() && !measures.is_empty()).then(|| Self {
            measures: measures.into(),
            schema,
            loading: PartialQuery::new(measures, properties.clone()).map(Arc::new),
            by_index: (!is_grouped && !indexing.is_building)
                .then(|| properties.iter().enumerate().map(by_index).collect())
                .flatten(),
            properties: properties.into(),
        })
    }

    /// The queries with which the index aggregates the documents that match `filter`. Returns
    /// `None` if it cannot, or if that costs more than loading a whole range.
    pub(super) fn index_queries(
        &self,
        filter: &Predicate,
        indexing: &IndexingPolicy,
        estimate: &Estimate,
    ) -> Option<&[ColumnQuery]> {
        let columns = self.by_index.as_deref()?;
        let is_served = indexing.serves(&filter.without_arithmetic()) && !filter.has_string_scan();
        let is_worthwhile =
            (estimate.range_rows).is_none_or(|rows| is_cheaper(columns, rows, estimate));
        (is_served && is_worthwhile).then_some(columns)
    }

    /// Whether the index is first asked how many documents match. That is needed for `count(*)`,
    /// and to tell whether loading them is cheaper. With several columns it saves queries too: a
    /// column with as many values has no misfits.
    pub(super) fn counts_first(
        &self,
        columns: &[ColumnQuery],
        filter: &Predicate,
        estimate: &Estimate,
    ) -> bool {
        self.measures.contains(&Measure::CountAll)
            || columns.len() > 1
            || (*filter != Predicate::TRUE && estimate.may_have_large_ranges())
    }

    /// Matches the documents that would spoil the result of the loading query, if it is worth a
    /// page to look for one first.
    pub(super) fn risky_documents(
        &self,
        filter: &Predicate,
        indexing: &IndexingPolicy,
        estimate: &Estimate,
    ) -> Option<Predicate> {
        // A range may hold more than the average.
        let documents = 2 * estimate
            .range_rows
            .filter(|_| estimate.may_have_large_ranges())?;
        let filter = indexing.countable_part(filter);
        let risk = |measure: &Measure| {
            // Keys are seldom the cause, and a filtered query may cost no more than the check.
            if matches!(measure, Measure::Key(_)) && filter != Predicate::TRUE {
                return None;
            }
            let property = &self.properties[measure.column()?];
            Some(risky_values(*measure, property, documents)).filter(|risk| indexing.serves(risk))
        };
        let risks = Predicate::any(self.measures.iter().filter_map(risk));
        (risks != Predicate::FALSE).then(|| Predicate::all([filter, risks]))
    }
}

/// Whether to ask the index about these columns, instead of loading `documents` in one query.
pub(super) fn is_cheaper(columns: &[ColumnQuery], documents: usize, estimate: &Estimate) -> bool {
    let (queries, cost) = (
        columns.iter().map(ColumnQuery::max_queries).sum(),
        estimate.cost_model(),
    );
    cost.charge(queries, 0) <= cost.charge(1, documents)
        || (!estimate.may_have_large_ranges() && queries <= MAX_QUERIES_WHEN_SMALL)
}

/// The sort whose first row has a column's minimum or maximum.
pub(super) fn extreme_as_top_k(column: &ColumnQuery, measure: Measure) -> TopK {
    let key = OrderedPath {
        path: column.property.path.clone(),
        is_descending: matches!(measure, Measure::Max(_)),
    };
    TopK::by(key, 1)
}
