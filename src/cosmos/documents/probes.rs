//! Finds out whether a request was refused for a feature that the account lacks.
//!
//! A refusal may be about one query or one document, and the plain way can cost far more. So the
//! session gives a feature up only after the simplest request with that feature is refused too, and
//! a plain query is not. A probe matches no document, and is sent once.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::json;

use super::client::DocumentClient;
use super::headers::Freshness;
use super::operation::{Address, BatchOutcome, Operation, OperationType};
use super::pages::{Pages, Scope};
use super::range_query::{RangeQuery, RangeQueryStep};
use crate::cosmos::range::{HashRange, PartitionKey};
use crate::error::{Error, Result};
use crate::query::feature::Feature;
use crate::query::predicate::Test;
use crate::query::sql::Query;
use crate::query::value::Value;

/// Why a request was not run, although the same work may succeed in another way.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) error: Error,
    /// The account lacks a feature, and the session has warned of that.
    pub(crate) is_reported: bool,
}

impl DocumentClient {
    /// The features that the account is known to refuse.
    pub(crate) fn refused_features(&self) -> Vec<Feature> {
        self.container.account_client.refusals.refused()
    }

    /// Returns the refusal of the first of `features` that the account lacks, if there is one. It
    /// probes those that are not known yet, and warns once when it finds one.
    pub(crate) async fn find_refusal(
        self: &Arc<Self>,
        features: &[Feature],
    ) -> Result<Option<Refusal>> {
        for &feature in features {
            let result = self.container.account_client.refusals.probe_result(feature);
            let probe = || async {
                match Box::pin(self.probe(feature)).await {
                    Ok(()) => Ok(None),
                    Err(error) if error.is_refusal() => {
                        // A wrong option can have every request refused, whatever its features.
                        Box::pin(self.probe_plain_query()).await?;
                        self.warn_of_refusal(feature, &error);
                        Ok(Some(error))
                    }
                    Err(error) => Err(error),
                }
            };
            match result.get_or_try_init(probe).await {
                Ok(Some(error)) => {
                    return Ok(Some(Refusal {
                        error: error.clone(),
                        is_reported: true,
                    }));
                }
                Ok(None) => {}
                Err(error @ Error::CostCap { .. }) => return Err(error),
                // Another failure, such as an expired token, says nothing about any feature.
                Err(_) => break,
            }
        }
        Ok(None)
    }

    /// Warns once per statement that a refused request is done in a dearer way, which `fallback`
    /// describes.
    pub(crate) fn warn_of_fallback(&self, fallback: &str, refusal: &Refusal) {
        if !refusal.is_reported {
            let subject = format!("{fallback} {}", self.container.location);
            let message = || format!("{fallback}, which costs more RU: {}", refusal.error);
            self.statement.warn_once(subject, message);
        }
    }

    fn warn_of_refusal(&self, feature: Feature, error: &Error) {
        let (refused, fallback) = (feature.description(), feature.fallback());
        self.statement.warn_once(refused.to_owned(), || {
            format!(
                "the account refuses {refused}. For the rest of this session, {fallback}: {error}"
            )
        });
    }

    /// Sends the simplest request that needs a feature.
    async fn probe(self: &Arc<Self>, feature: Feature) -> Result<()> {
        let in_range = |query: &'static str| self.probe_range(query);
        let in_key = |condition: &'static str| self.probe_function(condition);
        match feature {
            Feature::RangeQuery => in_range("SELECT c.id FROM c WHERE false").await,
            Feature::Aggregate => in_range("SELECT COUNT(1) AS n FROM c WHERE false").await,
            Feature::SeveralAggregates => {
                in_range("SELECT COUNT(1) AS n, MAX(c._ts) AS t FROM c WHERE false").await
            }
            Feature::GroupBy => {
                in_range("SELECT c._ts AS t, COUNT(1) AS n FROM c WHERE false GROUP BY c._ts").await
            }
            Feature::OrderBy => {
                in_range("SELECT TOP 1 c.id FROM c WHERE false ORDER BY c._ts").await
            }
            Feature::IsInteger => in_key("IS_INTEGER(c._ts)").await,
            Feature::IgnoreCase => {
                in_key("STRINGEQUALS(c.id, 'a', true) OR STARTSWITH(c.id, 'a', true)").await
            }
            Feature::RegexMatch => in_key("RegexMatch(c.id, '^a$')").await,
            Feature::Exists => {
                in_key("EXISTS(SELECT VALUE 1 FROM item IN c.items WHERE item.n > 1)").await
            }
            Feature::KeyPrefix => self.probe_key_prefix().await,
            Feature::Bulk => self.probe_bulk().await,
        }
    }

    async fn probe_range(self: &Arc<Self>, query: &str) -> Result<()> {
        let mut query = RangeQuery::new(self, Query::verbatim(query).body(), &HashRange::ALL);
        loop {
            match query.next(1).await? {
                RangeQueryStep::Refused(error) => return Err(error),
                RangeQueryStep::Repartitioned => {}
                RangeQueryStep::Page(_) | RangeQueryStep::Done => return Ok(()),
            }
        }
    }

    /// Sends a query that needs no feature.
    pub(in crate::cosmos) async fn probe_plain_query(self: &Arc<Self>) -> Result<()> {
        self.probe_function("IS_DEFINED(c.id)").await
    }

    async fn probe_function(self: &Arc<Self>, condition: &str) -> Result<()> {
        let query = Query::verbatim(format!("SELECT c.id FROM c WHERE {condition}"));
        self.probe_driver(&query, &Scope::PartitionKey(self.unused_key()?))
            .await
    }

    async fn probe_key_prefix(self: &Arc<Self>) -> Result<()> {
        let Some(first_level) = self.container.key_paths.first() else {
            return Ok(());
        };
        let prefix = Test::In(vec![Value::Text(unused_text())]).on(first_level);
        self.probe_driver(
            &Query::select("c.id", &prefix),
            &Scope::HashRange(HashRange::ALL),
        )
        .await
    }

    async fn probe_driver(self: &Arc<Self>, query: &Query, scope: &Scope) -> Result<()> {
        let mut pages = Pages::open(self, query.body(), scope, Freshness::Configured).await?;
        pages.next(1).await.map(drop)
    }

    /// Sends a batch that only reads a document which does not exist.
    async fn probe_bulk(&self) -> Result<()> {
        let id = unused_text();
        let address = Address {
            key: self.key_of_text(&id)?,
            key_json: json!(vec![&id; self.container.key_paths.len()]).to_string(),
            id,
        };
        let ranges = self.container.ranges();
        let at = (address.key.hash_range).overlapping_indexes(&ranges, |range| &range.hash_range);
        let Some(range) = ranges[at].first() else {
            return Err(self.container.recreated_error());
        };
        let read = Operation::new(OperationType::Read, Bytes::new());
        match self.send_bulk(range, &[(&address, &read)]).await? {
            BatchOutcome::RequestFailed(outcome) => {
                outcome.failure.map_or(Ok(()), |failure| Err(failure.error))
            }
            BatchOutcome::PerOperation(_) => Ok(()),
        }
    }

    /// A partition key that no document has, so that a query within it loads nothing.
    pub(in crate::cosmos) fn unused_key(&self) -> Result<PartitionKey> {
        self.key_of_text(&unused_text())
    }

    /// The partition key that has `text` at every level.
    fn key_of_text(&self, text: &str) -> Result<PartitionKey> {
        self.container
            .key(vec![text.into(); self.container.key_paths.len()])
    }
}

/// Text that no document has as its id or its key.
fn unused_text() -> String {
    uuid::Uuid::new_v4().to_string()
}
