//! The assumptions about the service's arithmetic, and about the largest requests that it takes.

use super::assumptions::{Assumption, Assumptions, Built, Expected, IfRefused, Route};
use crate::json::path::Path;
use crate::query::feature::Feature;
use crate::query::predicate::Predicate;
use crate::query::sql::{self, Query, can_quote};
use crate::query::value::Value;

/// The largest page that a scan asks for.
const PAGE_SIZE: usize = 100_000;
/// The most values in a list of keys.
const LIST_VALUES: i64 = 2500;
/// The most conditions with which inferred types are checked at once.
const CONDITIONS: usize = 200;

impl Assumptions<'_> {
    /// A grouped sum of integers leaves out fractions by their remainder.
    pub(super) fn remainder(&self) -> Built {
        let query = Query::select("((c._ts + 0.5) % 1) * 2 AS n", &self.sample.filter);
        let count = self.sample.documents.len();
        self.over_rest(query, Expected::Count(count), count, Feature::RangeQuery)
    }

    pub(super) fn large_page(&self) -> Built {
        Ok(Assumption {
            route: Route::OnePage(PAGE_SIZE),
            expected: Expected::NotEmpty,
            if_refused: IfRefused::Fails("Set read.maxItemCount to 1000"),
            ..self.key_list()?
        })
    }

    pub(super) fn composite_order(&self) -> Built {
        let indexing = &self.sample.details.indexing;
        let keys = (indexing.first_composite_index())
            .filter(|keys| keys.iter().all(|key| can_quote(&key.path)))
            .ok_or("the container has no composite index")?;
        let query = Query::select("TOP 1 c._etag", &self.sample.filter);
        let query = query.followed_by(&sql::order_by(&keys));
        Ok(Assumption {
            max_loaded: None,
            ..self.over_rest(query, Expected::NotEmpty, 0, Feature::OrderBy)?
        })
    }

    pub(super) fn many_conditions(&self) -> Built {
        let path = |at| sql::property(&Path::top(&format!("unused{at}")));
        let conditions = (0..CONDITIONS).map(|at| format!("IS_STRING({})", path(at)));
        let filter = conditions.collect::<Vec<_>>().join(" OR ");
        let query = Query::verbatim(format!("SELECT c._etag FROM c WHERE {filter}"));
        self.within_unused_key(query, "Set read.inferSchema.checkIndex to false")
    }

    pub(super) fn long_list(&self) -> Built {
        let mut query = Query::default();
        let names = (0..LIST_VALUES).map(|value| query.parameter(&Value::Integer(value)));
        let filter = format!("WHERE c._ts IN ({})", names.collect::<Vec<_>>().join(", "));
        let query = (query.complete_select("c._etag", &Predicate::TRUE)).followed_by(&filter);
        self.within_unused_key(query, "Lower sql.inClauseToJoinConversionThreshold")
    }

    /// A query that loads nothing, and only has to be accepted.
    fn within_unused_key(&self, query: Query, cure: &'static str) -> Built {
        self.first()?;
        Ok(Assumption {
            query,
            route: Route::UnusedKey,
            expected: Expected::Documents(Vec::new()),
            max_loaded: None,
            if_refused: IfRefused::Warns(cure),
        })
    }
}
