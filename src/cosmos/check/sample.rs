//! The few documents that a check's queries are limited to.

use std::sync::Arc;

use serde_json::Value;

use crate::cosmos::container::ContainerDetails;
use crate::cosmos::documents::client::DocumentClient;
use crate::cosmos::documents::headers::Freshness;
use crate::cosmos::documents::pages::{Pages, Scope};
use crate::cosmos::range::HashRange;
use crate::error::Result;
use crate::json::documents::parse;
use crate::json::path::Path;
use crate::query::identity;
use crate::query::predicate::Predicate;
use crate::query::sql::{Query, can_quote};

const SAMPLE_SIZE: usize = 12;
/// The most ranges that are asked for documents.
const MAX_RANGES: usize = 4;

/// Some documents of one range, read by the plainest query there is.
pub(super) struct Sample {
    pub(super) details: Arc<ContainerDetails>,
    pub(super) hash_range: HashRange,
    pub(super) documents: Vec<SampledDocument>,
    /// Matches just those documents, by their ids and keys.
    pub(super) filter: Predicate,
}

/// A document that a filter can single out.
pub(super) struct SampledDocument {
    pub(super) json: Value,
    pub(super) id: String,
    /// It differs for each document and version, so it names a row in an answer.
    pub(super) etag: String,
    pub(super) timestamp: i64,
    /// The levels of the partition key.
    pub(super) key: Vec<Value>,
    pub(super) hash_range: HashRange,
}

impl Sample {
    /// Reads one page of the first range that has documents.
    pub(super) async fn take(client: &Arc<DocumentClient>) -> Result<Self> {
        let container = &client.container;
        let (mut hash_range, mut documents) = (HashRange::ALL, Vec::new());
        for range in container.ranges().iter().take(MAX_RANGES) {
            hash_range = range.hash_range.clone();
            let (query, scope) = (
                Query::verbatim("SELECT * FROM c"),
                Scope::HashRange(hash_range.clone()),
            );
            let mut pages =
                Pages::open(client, query.body(), &scope, Freshness::Configured).await?;
            if let Some(page) = pages.next(SAMPLE_SIZE).await? {
                let split = page.documents.split()?;
                let usable = split
                    .iter()
                    .filter_map(|json| SampledDocument::new(parse(json).ok()?, client));
                documents = usable.take(SAMPLE_SIZE).collect();
            }
            if !documents.is_empty() {
                break;
            }
        }
        let addresses = documents
            .iter()
            .map(|document: &SampledDocument| (document.id.as_str(), document.key.clone()));
        Ok(Self {
            details: container.details().await?,
            filter: identity::documents(addresses, &container.key_paths),
            hash_range,
            documents,
        })
    }
}

impl SampledDocument {
    /// Returns `None` if a level of the key is missing or null, or cannot be named in a query.
    fn new(json: Value, client: &DocumentClient) -> Option<Self> {
        let is_plain =
            |level: &&Value| level.is_string() || level.is_number() || level.is_boolean();
        let level = |path| {
            json.pointer(&Path::pointer(path))
                .filter(is_plain)
                .filter(|_| can_quote(path))
                .cloned()
        };
        let key: Vec<Value> = client
            .container
            .key_paths
            .iter()
            .map(level)
            .collect::<Option<_>>()?;
        Some(Self {
            id: json["id"].as_str()?.to_owned(),
            etag: json["_etag"].as_str()?.to_owned(),
            timestamp: json["_ts"].as_i64()?,
            hash_range: client.container.key(key.clone()).ok()?.hash_range,
            key,
            json,
        })
    }
}
