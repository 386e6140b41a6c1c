//! The partial aggregate that a scan computes in the service.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;

use crate::json::decode::Output;
use crate::json::time::TimeMode;
use crate::query::aggregate::{Measure, PartialQuery};
use crate::query::property::Property;

/// The measures that a scan computes for each range, and the query that computes them.
#[derive(Debug, Clone)]
pub(crate) struct Aggregation {
    pub(crate) measures: Arc<[Measure]>,
    /// The schema of DataFusion's partial aggregate state, with one field for each measure.
    pub(crate) schema: SchemaRef,
    pub(crate) query: Arc<PartialQuery>,
}

impl Aggregation {
    /// Returns `None` if the service cannot compute the measures, or if they do not match `schema`.
    pub(crate) fn new(
        measures: &[Measure],
        schema: SchemaRef,
        outputs: &[Output],
        time_mode: TimeMode,
    ) -> Option<Self> {
        let property = |output: &Output| {
            Some(Property::new(
                output.source.stored_path()?.clone(),
                output.field.data_type(),
                time_mode,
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
}
