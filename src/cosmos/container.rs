//! A container's metadata: its partition key, its ranges, its definition and its size.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use azure_core::http::headers::{HeaderName, HeaderValue};
use azure_data_cosmos_driver::CosmosDriver;
use azure_data_cosmos_driver::error::status_codes::CLIENT_TOPOLOGY_RESOLUTION_FAILED;
use azure_data_cosmos_driver::models::{ContainerReference, CosmosOperation};
use azure_data_cosmos_driver::options::OperationOptions;
use serde::Deserialize;
use serde_json::Value;

use super::location::Location;
use super::protection::Protection;
use super::range::{HashRange, PartitionKey, PartitionKeyRange};
use super::status::{Status, code};
use super::transport::client::AccountClient;
use super::transport::reply::Reply;
use super::transport::reply::value_in_header;
use crate::error::{Error, Result, invalid};
use crate::json::documents::parse;
use crate::json::path::Path;
use crate::lock::lock;
use crate::options::CosmosOptions;
use crate::query::index::IndexingPolicy;

/// How long details are cached. An account has only 240 RU/s for metadata requests.
const DETAILS_TTL: Duration = Duration::from_secs(300);
/// A short delay after a write lets a series of small writes share one read of the details.
const DETAILS_TTL_AFTER_WRITE: Duration = Duration::from_secs(2);

/// A container's definition and size.
#[derive(Debug)]
pub(crate) struct ContainerDetails {
    /// The container's JSON definition, as the service returns it.
    pub(crate) definition: Value,
    /// The number of documents, if the service reported it.
    pub(crate) documents: Option<usize>,
    /// The total size of the documents, if the service reported it.
    pub(crate) bytes: Option<usize>,
    pub(crate) indexing: Arc<IndexingPolicy>,
}

/// A container's details, with the time at which they must be read again.
#[derive(Clone)]
struct CachedDetails {
    details: Arc<ContainerDetails>,
    expires_at: Instant,
}

impl CachedDetails {
    fn new(details: Arc<ContainerDetails>) -> Self {
        Self {
            details,
            expires_at: Instant::now() + DETAILS_TTL,
        }
    }
}

/// An open container, with its cached metadata.
pub(crate) struct Container {
    pub(crate) location: Location,
    /// The path of each level of the partition key.
    pub(crate) key_paths: Vec<Path>,
    /// The container was once not partitioned, and the service has given it its key.
    has_system_key: bool,
    pub(super) account_client: Arc<AccountClient>,
    pub(super) driver: Arc<CosmosDriver>,
    /// The driver's handle for the container.
    pub(super) reference: ContainerReference,
    details: Mutex<CachedDetails>,
    ranges: Mutex<Arc<[PartitionKeyRange]>>,
}

impl Container {
    /// Reads the container's details and lists its ranges.
    pub(super) async fn open(
        account_client: Arc<AccountClient>,
        location: Location,
    ) -> Result<Arc<Self>> {
        let driver = Arc::clone(account_client.driver().await?);
        let details = read_details(&account_client, &location).await?;
        let resolve = || async {
            let options = OperationOptions::default;
            let cached = match driver
                .resolve_container(&location.database, &location.container, options())
                .await
            {
                Err(error) if error.status() == CLIENT_TOPOLOGY_RESOLUTION_FAILED => {
                    return Err(why_ranges_are_missing(&account_client, &location).await);
                }
                cached => cached?,
            };
            // The driver's cache may still hold a deleted container of the same name.
            if details.definition["_rid"] == cached.rid() {
                return Ok(cached);
            }
            Ok(driver
                .refresh_container_if_recreated(&cached, options())
                .await?
                .unwrap_or(cached))
        };
        let reference = account_client
            .with_retries(resolve)
            .await
            .map_err(|reply| reply.error(&format!("open {location}")))?;
        let paths = reference.partition_key_definition().paths();
        let container = Self {
            key_paths: paths
                .iter()
                .map(|path| Path::from_definition(path))
                .collect(),
            has_system_key: details.definition["partitionKey"]["systemKey"] == true,
            details: Mutex::new(CachedDetails::new(Arc::new(details))),
            ranges: Mutex::default(),
            location,
            account_client,
            driver,
            reference,
        };
        container.sync_ranges().await?;
        Ok(Arc::new(container))
    }

    /// The resource id, which changes if the container is deleted and recreated.
    pub(crate) fn rid(&self) -> &str {
        self.reference.rid()
    }

    /// Builds a partition key, or a prefix of one, from the value of each level.
    pub(crate) fn key(&self, levels: Vec<Value>) -> Result<PartitionKey> {
        let is_empty = self.has_system_key && levels.iter().all(Value::is_object);
        let key = PartitionKey::new(levels, self.reference.partition_key_definition())?;
        Ok(if is_empty { key.into_empty() } else { key })
    }

    /// Calls [`HashRange::subdivide`] with this container's partition key definition.
    pub(crate) fn subdivide(
        &self,
        hash_ranges: &[HashRange],
        target_count: usize,
    ) -> Result<Vec<HashRange>> {
        HashRange::subdivide(
            hash_ranges,
            target_count,
            self.reference.partition_key_definition(),
        )
    }

    /// Returns the cached details, or reads them again if they have expired.
    pub(crate) async fn details(&self) -> Result<Arc<ContainerDetails>> {
        let cached = lock(&self.details).clone();
        if Instant::now() < cached.expires_at {
            return Ok(cached.details);
        }
        self.refresh_details().await
    }

    /// Reads the details from the service.
    pub(crate) async fn refresh_details(&self) -> Result<Arc<ContainerDetails>> {
        let fresh = Arc::new(read_details(&self.account_client, &self.location).await?);
        *lock(&self.details) = CachedDetails::new(Arc::clone(&fresh));
        Ok(fresh)
    }

    /// Returns the details as they were last read.
    pub(crate) fn cached_details(&self) -> Arc<ContainerDetails> {
        Arc::clone(&lock(&self.details).details)
    }

    /// Returns what the container encrypts or masks, as far as its details were last read.
    pub(crate) fn protection(&self, options: &CosmosOptions) -> Protection {
        Protection::new(&self.location, &self.cached_details().definition, options)
    }

    /// Makes the cached details expire soon, because a write has changed the container's size.
    pub(crate) fn expire_details(&self) {
        let expiry = &mut lock(&self.details).expires_at;
        *expiry = (*expiry).min(Instant::now() + DETAILS_TTL_AFTER_WRITE);
    }

    /// The cached ranges, in hash order. They may be out of date: the service answers 410 to a
    /// request for a range that no longer exists.
    pub(crate) fn ranges(&self) -> Arc<[PartitionKeyRange]> {
        Arc::clone(&lock(&self.ranges))
    }

    /// Cuts a hash range at the boundaries of the cached ranges, and returns each part with the
    /// range that holds it.
    pub(crate) fn split_by_range(
        &self,
        hash_range: &HashRange,
    ) -> Vec<(HashRange, PartitionKeyRange)> {
        let ranges = self.ranges();
        let overlapping =
            &ranges[hash_range.overlapping_indexes(&ranges, |range| &range.hash_range)];
        overlapping
            .iter()
            .filter_map(|range| Some((range.hash_range.intersection(hash_range)?, range.clone())))
            .collect()
    }

    /// Copies the driver's cached list of the ranges.
    pub(crate) async fn sync_ranges(&self) -> Result<()> {
        self.load_ranges(false).await
    }

    /// Fetches the list of the ranges from the service, as is needed after a split or a merge.
    pub(crate) async fn refresh_ranges(&self) -> Result<()> {
        self.load_ranges(true).await
    }

    /// Replaces the cached ranges with the driver's, which it first fetches again if
    /// `force_refresh`.
    async fn load_ranges(&self, force_refresh: bool) -> Result<()> {
        let load = || async {
            let found = self
                .driver
                .resolve_all_partition_key_ranges(&self.reference, force_refresh)
                .await?;
            let mut ranges: Vec<PartitionKeyRange> = found
                .into_iter()
                .flatten()
                .map(|range| PartitionKeyRange {
                    id: range.id,
                    hash_range: HashRange::new(range.min_inclusive, range.max_exclusive),
                })
                .collect();
            ranges.sort_by(|a, b| a.hash_range.cmp(&b.hash_range));
            let hash_ranges = ranges.iter().map(|range| range.hash_range.clone());
            if HashRange::union(hash_ranges.collect()) != [HashRange::ALL] {
                return Err(why_ranges_are_missing(&self.account_client, &self.location).await);
            }
            Ok(ranges)
        };
        let ranges = self.account_client.with_retries(load).await;
        *lock(&self.ranges) = ranges
            .map_err(|reply| reply.error(&format!("list the ranges of {}", self.location)))?
            .into();
        Ok(())
    }

    /// Whether a hash range still lies within one range. The driver's cache is asked, because the
    /// driver learns of splits from its own requests.
    pub(super) async fn is_in_one_range(&self, hash_range: &HashRange) -> Result<bool> {
        self.sync_ranges().await?;
        Ok(self.split_by_range(hash_range).len() == 1)
    }

    /// Fails if the driver has found that the container was deleted and recreated. The driver would
    /// go on with the new container, but the partition key and the schema in use may not fit it.
    pub(crate) async fn check_not_recreated(&self) -> Result<()> {
        let Location {
            database,
            container,
        } = &self.location;
        match self
            .driver
            .resolve_container(database, container, OperationOptions::default())
            .await
        {
            Ok(current) if current.rid() != self.rid() => Err(self.recreated_error()),
            _ => Ok(()),
        }
    }

    /// Like [`Self::check_not_recreated`], but asks the service. It is for a reply over REST,
    /// which the driver does not see.
    pub(super) async fn confirm_not_recreated(&self) -> Result<()> {
        let refresh = (self.driver)
            .refresh_container_if_recreated(&self.reference, OperationOptions::default());
        // If the service cannot be asked, the next request finds that out too.
        let _ = Box::pin(refresh).await;
        self.check_not_recreated().await
    }

    /// The error for a container that was deleted and recreated while it was open.
    pub(super) fn recreated_error(&self) -> Error {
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

/// Asks for a container's ranges over REST to learn why the driver has none, since it gives no
/// reason.
async fn why_ranges_are_missing(account_client: &AccountClient, location: &Location) -> Reply {
    match account_client.rest.get_ranges(location).await {
        reply if reply.status.is_success() => Reply::failed(
            Status::UNAVAILABLE,
            "its ranges did not arrive whole".to_owned(),
        ),
        reply => reply,
    }
}

/// Reads a container's definition and size from the service.
pub(super) async fn read_details(
    account_client: &AccountClient,
    location: &Location,
) -> Result<ContainerDetails> {
    let database = account_client
        .database_reference(&location.database)
        .await?;
    let mut options = OperationOptions::default();
    options.custom_headers = Some(HashMap::from([(
        HeaderName::from_static("x-ms-documentdb-populatequotainfo"),
        HeaderValue::from_static("true"),
    )]));
    let read = CosmosOperation::read_container_by_name(database, location.container.clone());
    let mut reply = account_client.send_metadata_request(read, options).await?;
    if reply.status.code() == code::NOT_FOUND && reply.status != Status::CONTAINER_BEING_CREATED {
        reply.failure = Some("no such database or container; names are case-sensitive".to_owned());
    }
    let reply = reply.or_error(|| format!("open {location}"))?;
    let usage = |name: &str| value_in_header(reply.headers.resource_usage.as_deref()?, name);
    let definition: Value = parse(&reply.bytes())?;
    // A policy that cannot be read is taken to index nothing.
    let mut indexing =
        IndexingPolicy::deserialize(&definition["indexingPolicy"]).unwrap_or_default();
    let progress = reply.headers.collection_index_transformation_progress;
    indexing.is_building = progress.is_some_and(|percent| (0..100).contains(&percent));
    let computed = definition["computedProperties"]
        .as_array()
        .into_iter()
        .flatten();
    indexing.computed = computed
        .filter_map(|it| Some(it["name"].as_str()?.to_owned()))
        .collect();
    Ok(ContainerDetails {
        definition,
        indexing: Arc::new(indexing),
        documents: usage("documentsCount"),
        bytes: usage("documentsSize").map(|kilobytes: usize| kilobytes.saturating_mul(1024)),
    })
}
