//! Sends one query for plain rows: through the driver or over REST, and in a form that the account
//! takes.

use std::sync::Arc;

use crate::cosmos::{
    DocumentClient, Freshness, Page, Pages, RangeQuery, RangeQueryStep, Refusal, Scope,
};
use crate::error::{Error, Result};
use crate::query::feature::Feature;
use crate::query::predicate::Predicate;
use crate::query::sql::Query;
use crate::scan::tasks::QueryTask;

/// Writes the query for a predicate. It is called only when the query starts, because a scan may
/// have thousands of queries waiting.
type BuildQuery = dyn Fn(&Predicate) -> Query + Send + Sync;

/// A query whose results need no merging. If its first request is refused, it starts again without
/// the feature that the account lacks.
pub(super) struct RowQuery {
    client: Arc<DocumentClient>,
    task: QueryTask,
    build_query: Box<BuildQuery>,
    /// `None` until the query has started.
    route: Option<Route>,
    /// The features that the query does without.
    avoided: Vec<Feature>,
    has_returned_page: bool,
}

enum Route {
    Driver(Box<Pages>),
    /// For a list of partition keys, which the driver would send one by one. Also for a prefix of a
    /// key, if the account refuses what the driver makes of that.
    Rest(RangeQuery),
}

impl RowQuery {
    pub(super) fn new(
        client: &Arc<DocumentClient>,
        task: QueryTask,
        build_query: Box<BuildQuery>,
    ) -> Self {
        Self {
            client: Arc::clone(client),
            task,
            build_query,
            route: None,
            avoided: Vec::new(),
            has_returned_page: false,
        }
    }

    /// Fetches the next page, of at most `max_rows` rows. Returns `None` at the end.
    pub(super) async fn next(&mut self, max_rows: usize) -> Result<Option<Page>> {
        loop {
            match self.step(max_rows).await? {
                RangeQueryStep::Page(page) => {
                    self.has_returned_page = true;
                    return Ok(Some(page));
                }
                RangeQueryStep::Done => return Ok(None),
                RangeQueryStep::Repartitioned => {}
                RangeQueryStep::Refused(error) => self.fall_back(error).await?,
            }
        }
    }

    /// Like [`Self::request`], and tells a refusal of the first request from other errors.
    async fn step(&mut self, max_rows: usize) -> Result<RangeQueryStep> {
        match self.request(max_rows).await {
            Err(error) if !self.has_returned_page && error.is_refusal() => {
                Ok(RangeQueryStep::Refused(error))
            }
            outcome => outcome,
        }
    }

    async fn request(&mut self, max_rows: usize) -> Result<RangeQueryStep> {
        let route = match self.route.take() {
            Some(route) => route,
            None => self.start().await?,
        };
        match self.route.insert(route) {
            Route::Rest(query) => query.next(max_rows).await,
            Route::Driver(pages) => {
                let page = pages.next(max_rows).await?;
                Ok(page.map_or(RangeQueryStep::Done, RangeQueryStep::Page))
            }
        }
    }

    /// Chooses the route, and the form of the query.
    async fn start(&mut self) -> Result<Route> {
        self.avoided.extend(self.client.refused_features());
        let (body, scope) = (self.query().body(), &self.task.scope);
        let prefers_rest = self.task.has_several_keys
            || (self.may_have_key_prefix() && self.avoids(Feature::KeyPrefix));
        Ok(if prefers_rest && !self.avoids(Feature::RangeQuery) {
            Route::Rest(RangeQuery::new(&self.client, body, scope.hash_range()))
        } else {
            let pages = Pages::open(&self.client, body, scope, Freshness::Configured).await?;
            Route::Driver(Box::new(pages))
        })
    }

    /// Prepares to start again without one more feature, or returns `error` if none is to blame.
    async fn fall_back(&mut self, error: Error) -> Result<()> {
        let was_over_rest = matches!(self.route.take(), Some(Route::Rest(_)));
        let mut suspects = Vec::new();
        if was_over_rest {
            suspects.push(Feature::RangeQuery);
        } else if self.may_have_key_prefix() {
            suspects.push(Feature::KeyPrefix);
        }
        // A custom query has no predicate, and its own text cannot be changed.
        if *self.task.predicate != Predicate::TRUE {
            suspects.extend(Feature::functions_in(&self.query().text));
        }
        suspects.retain(|feature| !self.avoids(*feature));
        if self.client.find_refusal(&suspects).await?.is_some() {
            return Ok(());
        }
        if !was_over_rest {
            return Err(error);
        }
        let refusal = Refusal {
            error,
            is_reported: false,
        };
        self.client
            .warn_of_fallback("keys are looked up one by one", &refusal);
        self.avoided.push(Feature::RangeQuery);
        Ok(())
    }

    fn query(&self) -> Query {
        match &self.avoided[..] {
            [] => (self.build_query)(&self.task.predicate),
            avoided => (self.build_query)(&self.task.predicate.without_features(avoided)),
        }
    }

    fn avoids(&self, feature: Feature) -> bool {
        self.avoided.contains(&feature)
    }

    /// Whether the driver may narrow the query to a prefix of a hierarchical key.
    fn may_have_key_prefix(&self) -> bool {
        self.client.container.key_paths.len() > 1 && matches!(self.task.scope, Scope::HashRange(_))
    }
}
