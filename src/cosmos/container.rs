//! A container's metadata: its key, its ranges, its policy and its size.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use azure_core::http::headers::{HeaderName, HeaderValue};
use azure_data_cosmos_driver::CosmosDriver;
use azure_data_cosmos_driver::models::{ContainerReference, CosmosOperation, DatabaseReference};
use azure_data_cosmos_driver::options::OperationOptions;
use serde_json::Value;

use super::account::CosmosAccount;
use super::client::Client;
use super::range::{HashRange, PartitionKey, PartitionKeyRange};
use super::reply::Reply;
use super::status::{Status, code};
use crate::error::{Error, Result, excerpt, invalid};
use crate::json::documents::parse;
use crate::json::path::Path;
use crate::lock::lock;
use crate::options::CosmosOptions;

/// An account has only 240 RU/s for metadata, so it is kept for a while.
const DETAILS_LIFETIME: Duration = Duration::from_secs(300);

#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub(crate) struct Location {
    pub(crate) database: String,
    pub(crate) container: String,
}

impl Location {
    pub(crate) fn new(database: &str, container: &str) -> Result<Self> {
        Ok(Self {
            database: checked_name(database)?.to_owned(),
            container: checked_name(container)?.to_owned(),
        })
    }

    /// Reads `database/container`. What is left out comes from the options.
    pub(crate) fn parse(text: &str, options: &CosmosOptions) -> Result<Self> {
        let path = text.trim();
        let path = path
            .strip_prefix("cosmos://")
            .unwrap_or(path)
            .trim_matches('/');
        let names: Vec<&str> = path
            .splitn(3, '/')
            .filter(|name| !name.is_empty())
            .collect();
        match (
            &names[..],
            options.account().database.as_deref(),
            options.account().container.as_deref(),
        ) {
            _ if path.contains("://") => {}
            ([database, container], ..) => return Self::new(database, container),
            ([container], Some(database), _) => return Self::new(database, container),
            ([], Some(database), Some(container)) => return Self::new(database, container),
            _ => {}
        }
        // The text is not repeated: it may be a pasted connection string.
        Err(invalid!(
            "a location is 'database/container'; the account goes in the option accountEndpoint"
        ))
    }

    /// A table's own options must not name another container than its location does.
    pub(crate) fn check_agrees_with(&self, own: &CosmosOptions) -> Result<()> {
        match own
            .account()
            .container
            .as_deref()
            .filter(|name| *name != self.container)
        {
            Some(name) => Err(invalid!(
                "the option container says {}, but the location is {self}",
                excerpt(name)
            )),
            None => match own
                .account()
                .database
                .as_deref()
                .filter(|name| *name != self.database)
            {
                Some(name) => Err(invalid!(
                    "the option database says {}, but the location is {self}",
                    excerpt(name)
                )),
                None => Ok(()),
            },
        }
    }
}

/// A name that could change the meaning of a URL is one that the service does not allow either.
pub(crate) fn checked_name(name: &str) -> Result<&str> {
    let is_forbidden = |c: char| "/\\?#".contains(c) || c.is_control();
    if name.chars().count() > 255
        || name.contains(is_forbidden)
        || name.trim_matches(['.', ' ']).is_empty()
    {
        return Err(invalid!(
            "'{}' cannot name a database or container: use 1 to 255 characters, without / \\ ? #",
            excerpt(name)
        ));
    }
    Ok(name)
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.database, self.container)
    }
}

#[derive(Debug)]
pub(crate) struct Details {
    /// The container as the service describes it.
    pub(crate) definition: Value,
    pub(crate) documents: Option<usize>,
    pub(crate) bytes: Option<usize>,
}

pub(crate) struct Container {
    pub(crate) location: Location,
    pub(crate) key_paths: Vec<Path>,
    pub(super) client: Arc<Client>,
    pub(super) driver: Arc<CosmosDriver>,
    pub(super) reference: ContainerReference,
    /// With the time until which they are used.
    details: Mutex<(Instant, Arc<Details>)>,
    ranges: Mutex<Arc<[PartitionKeyRange]>>,
}

impl Container {
    pub(crate) async fn open(account: &CosmosAccount, location: Location) -> Result<Arc<Self>> {
        Box::pin(Self::open_with(Arc::clone(&account.client), location)).await
    }

    pub(super) async fn open_with(client: Arc<Client>, location: Location) -> Result<Arc<Self>> {
        let driver = Arc::clone(client.driver().await?);
        let details = read_details(&client, &location).await?;
        let resolve = || async {
            let options = OperationOptions::default;
            let cached = driver
                .resolve_container(&location.database, &location.container, options())
                .await?;
            if details.definition["_rid"] == cached.rid() {
                return Ok(cached);
            }
            Ok(driver
                .refresh_container_if_recreated(&cached, options())
                .await?
                .unwrap_or(cached))
        };
        let reference = client
            .with_retries(resolve)
            .await
            .map_err(|reply| reply.error(&format!("open {location}")))?;
        let paths = reference.partition_key_definition().paths();
        let container = Self {
            key_paths: paths
                .iter()
                .map(|path| Path::from_definition(path))
                .collect(),
            details: Mutex::new((Instant::now() + DETAILS_LIFETIME, Arc::new(details))),
            ranges: Mutex::default(),
            location,
            client,
            driver,
            reference,
        };
        container.load_ranges(false).await?;
        Ok(Arc::new(container))
    }

    /// The resource id, which changes if the container is deleted and made again.
    pub(crate) fn rid(&self) -> &str {
        self.reference.rid()
    }

    pub(crate) fn key(&self, levels: Vec<Value>) -> Result<PartitionKey> {
        PartitionKey::new(levels, self.reference.partition_key_definition())
    }

    pub(crate) fn subdivide(
        &self,
        hash_ranges: &[HashRange],
        wanted: usize,
    ) -> Result<Vec<HashRange>> {
        HashRange::subdivide(
            hash_ranges,
            wanted,
            self.reference.partition_key_definition(),
        )
    }

    pub(crate) async fn details(&self) -> Result<Arc<Details>> {
        let (expiry, known) = lock(&self.details).clone();
        if Instant::now() < expiry {
            return Ok(known);
        }
        let fresh = Arc::new(read_details(&self.client, &self.location).await?);
        *lock(&self.details) = (Instant::now() + DETAILS_LIFETIME, Arc::clone(&fresh));
        Ok(fresh)
    }

    /// For after a write, which has changed the size. A run of small writes still shares one read.
    pub(crate) fn forget_details(&self) {
        let expiry = &mut lock(&self.details).0;
        *expiry = (*expiry).min(Instant::now() + Duration::from_secs(2));
    }

    /// The ranges as last seen, in key order. A request to one that is gone says so.
    pub(crate) fn ranges(&self) -> Arc<[PartitionKeyRange]> {
        Arc::clone(&lock(&self.ranges))
    }

    /// The parts of a span that lie in each range, with their ranges.
    pub(crate) fn parts(&self, hash_range: &HashRange) -> Vec<(HashRange, PartitionKeyRange)> {
        let ranges = self.ranges();
        let overlapping = &ranges[hash_range.find_in(&ranges, |range| &range.hash_range)];
        overlapping
            .iter()
            .filter_map(|range| Some((range.hash_range.intersection(hash_range)?, range.clone())))
            .collect()
    }

    /// Takes over the SDK's view of the ranges, after it has asked the service if `is_stale`.
    pub(crate) async fn load_ranges(&self, is_stale: bool) -> Result<()> {
        let load = || async {
            let found = self
                .driver
                .resolve_all_partition_key_ranges(&self.reference, is_stale)
                .await?;
            let range = |range: azure_data_cosmos_driver::models::partition_key_range::PartitionKeyRange| PartitionKeyRange {
                id: range.id,
                hash_range: HashRange::new(range.min_inclusive, range.max_exclusive),
            };
            let mut ranges: Vec<PartitionKeyRange> =
                found.into_iter().flatten().map(range).collect();
            ranges.sort_by(|a, b| a.hash_range.cmp(&b.hash_range));
            match HashRange::union(
                ranges
                    .iter()
                    .map(|range| range.hash_range.clone())
                    .collect(),
            ) == [HashRange::ALL]
            {
                true => Ok(ranges),
                false => Err(Reply::failed(
                    Status::UNAVAILABLE,
                    "they did not arrive whole".to_owned(),
                )),
            }
        };
        let ranges = self.client.with_retries(load).await;
        *lock(&self.ranges) = ranges
            .map_err(|r| r.error(&format!("list the ranges of {}", self.location)))?
            .into();
        Ok(())
    }

    /// Whether the SDK, which learns of splits as it sends, still has a span in one range.
    pub(super) async fn lies_in_one_range(&self, hash_range: &HashRange) -> Result<bool> {
        self.load_ranges(false).await?;
        Ok(self.parts(hash_range).len() == 1)
    }

    /// Fails if the SDK has found that the name now belongs to another container. It would carry
    /// on there, but the key and the schema in use here may no longer hold.
    pub(crate) async fn check_not_replaced(&self) -> Result<()> {
        let Location {
            database,
            container,
        } = &self.location;
        match self
            .driver
            .resolve_container(database, container, OperationOptions::default())
            .await
        {
            Ok(current) if current.rid() != self.rid() => Err(self.replaced()),
            _ => Ok(()),
        }
    }

    pub(super) fn replaced(&self) -> Error {
        invalid!(
            "container {} was deleted and made again: open the table again",
            self.location
        )
    }
}

impl fmt::Debug for Container {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Container({})", self.location)
    }
}

pub(super) async fn read_details(client: &Client, location: &Location) -> Result<Details> {
    let account = client.driver().await?.account().clone();
    let database = DatabaseReference::from_name(account, location.database.clone());
    let mut options = OperationOptions::default();
    options.custom_headers = Some(HashMap::from([(
        HeaderName::from_static("x-ms-documentdb-populatequotainfo"),
        HeaderValue::from_static("true"),
    )]));
    let read = CosmosOperation::read_container_by_name(database, location.container.clone());
    let mut reply = client.metadata(read, options).await?;
    if reply.status.code() == code::NOT_FOUND {
        reply.failure = Some("no such database or container; names are case-sensitive".to_owned());
    }
    let reply = reply.or_error(|| format!("open {location}"))?;
    let usage = |name: &str| {
        let entries = reply.headers.resource_usage.as_deref()?.split(';');
        entries
            .filter_map(|entry| entry.split_once('='))
            .find(|(key, _)| *key == name)?
            .1
            .parse()
            .ok()
    };
    Ok(Details {
        definition: parse(&reply.bytes())?,
        documents: usage("documentsCount"),
        bytes: usage("documentsSize").map(|kilobytes: usize| kilobytes.saturating_mul(1024)),
    })
}
