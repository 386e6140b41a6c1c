//! A mirror's requests to its container.
//!
//! The feed never sends a change twice, so an answer from a replica that lags behind an earlier
//! answer could lose a row for good. Each request is therefore sent again until its reply has at
//! least the LSN that its range has shown before.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::document::{Change, KeyReader, hash_of, texts_of};
use super::expiry::Expiry;
use super::state::{RangeState, State};
use crate::cosmos::{
    AccountDetails, ChangeFeedReply, Container, ContainerDetails, DocumentClient, Freshness,
    HashRange, Page, Pages, PartialResults, Position, RangeLsn, Scope, Start, code,
};
use crate::error::{Error, Result, invalid};
use crate::feed::entry::{Entry, lsn_of, parse_entry};
use crate::json::path::Path;
use crate::lock::lock;
use crate::options::ChangeFeedMode;
use crate::query::aggregate::as_count;
use crate::query::cost::{CostModel, MAX_PAGE_BYTES};
use crate::query::sql::Query;

/// The most ranges that are read at a time. Each may hold a page in memory.
pub(super) const MAX_CONCURRENT_RANGES: usize = 16;
/// The pauses before a request to a lagging replica is sent again double from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LAST_PAUSE: Duration = Duration::from_secs(11);

/// What a query may spend on making a mirror current, before it reads the container instead.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Budget {
    pub(crate) request_units: f64,
    /// The memory for the changes.
    pub(crate) bytes: usize,
}

/// Why a mirror was not made current.
#[derive(Debug)]
pub(crate) enum Stop {
    Failed(Error),
    /// It would exceed its budget, as the text says.
    OverBudget(String),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Failed(error) => error,
            Stop::OverBudget(reason) => Self::Invalid(reason),
        }
    }
}

/// A container, during one check or load.
pub(super) struct Source {
    pub(super) client: Arc<DocumentClient>,
    /// As it was at the start.
    pub(super) account: AccountDetails,
    pub(super) details: Arc<ContainerDetails>,
    /// Only a query has one.
    pub(super) budget: Option<Budget>,
    /// The highest LSN of each range so far, by the range's id.
    newest: Mutex<HashMap<String, u64>>,
}

/// One reply of the feed.
pub(super) enum FeedReply {
    Page {
        changes: Vec<Change>,
        charge: f64,
        /// The range after this page.
        after: RangeState,
        is_at_head: bool,
    },
    /// The range has split into these.
    Split(Vec<RangeState>),
    /// The service no longer takes the position.
    Expired,
    /// A transaction has changed one document twice, and its entries may come in any order.
    Unordered,
}

impl Source {
    pub(super) fn new(
        client: &Arc<DocumentClient>,
        account: AccountDetails,
        details: Arc<ContainerDetails>,
        budget: Option<Budget>,
    ) -> Self {
        Self {
            client: Arc::clone(client),
            account,
            details,
            budget,
            newest: Mutex::default(),
        }
    }

    pub(super) fn container(&self) -> &Arc<Container> {
        &self.client.container
    }

    /// How many ranges to read at a time.
    pub(super) fn concurrent_ranges(&self) -> usize {
        let requests = self.client.options.read().max_concurrency;
        requests.min(MAX_CONCURRENT_RANGES)
    }

    pub(super) fn expiry(&self) -> Expiry {
        Expiry {
            default_ttl: self.details.definition["defaultTtl"].as_i64(),
            now: self.account.now,
        }
    }

    pub(super) fn is_indexed(&self, property: &str) -> bool {
        let indexing = &self.details.indexing;
        indexing.is_indexed(&Path::top(property)) && !indexing.is_building
    }

    pub(super) fn cost_model(&self) -> CostModel {
        CostModel::new(self.details.documents, self.details.bytes)
    }

    /// Fails if the check cannot afford this many more request units, and changes of this size.
    pub(super) fn check_budget(&self, request_units: f64, bytes: usize) -> Result<(), Stop> {
        let total = self.client.meter.usage().request_charge + request_units;
        match self.budget {
            Some(budget) if total > budget.request_units => Err(Stop::OverBudget(format!(
                "making the mirror current would cost {total:.0} RU or more"
            ))),
            Some(budget) if bytes > budget.bytes => Err(Stop::OverBudget(
                "the changes since the mirror's last refresh do not fit in memory".to_owned(),
            )),
            _ => Ok(()),
        }
    }

    /// Takes no reply from before the positions in `state`. Each write region counts its own LSNs.
    pub(super) fn read_after(&self, state: &State) {
        if !self.account.has_several_write_regions {
            self.record(
                state
                    .ranges
                    .iter()
                    .filter_map(|range| range.newest.as_ref()),
            );
        }
    }

    fn record<'a>(&self, replies: impl IntoIterator<Item = &'a RangeLsn>) {
        let mut newest = lock(&self.newest);
        for RangeLsn { range_id, lsn } in replies {
            let known = newest.entry(range_id.clone()).or_default();
            *known = (*known).max(*lsn);
        }
    }

    /// Returns what the replies to a request that is sent now must have reached.
    fn floor(&self, hash_range: &HashRange) -> Floor<'_> {
        let (newest, ranges) = (
            lock(&self.newest),
            self.container().split_by_range(hash_range),
        );
        let lsns = ranges
            .into_iter()
            .filter_map(|(_, range)| Some((*newest.get(&range.id)?, range.id)));
        Floor {
            source: self,
            lsns: lsns.collect(),
            pause: FIRST_PAUSE,
        }
    }

    /// Returns the present position of each range in `hash_range`, in the all-versions feed if it
    /// `wants_deletes` and the account has that.
    pub(super) async fn positions_now(
        &self,
        hash_range: &HashRange,
        cut_off: i64,
        wants_deletes: bool,
    ) -> Result<Vec<RangeState>> {
        let mut pending = vec![RangeState {
            hash_range: hash_range.clone(),
            etag: "*".to_owned(),
            has_deletes: wants_deletes,
            cut_off,
            newest: None,
            is_reconciled: false,
            is_being_reconciled: false,
        }];
        let mut positions = Vec::new();
        while let Some(range) = pending.pop() {
            match self.read_feed(&range, 1).await? {
                FeedReply::Page { after, .. } => positions.push(after),
                FeedReply::Split(parts) => pending.extend(parts),
                _ if range.has_deletes => {
                    pending.push(RangeState {
                        has_deletes: false,
                        ..range
                    });
                }
                FeedReply::Expired | FeedReply::Unordered => {
                    return Err(invalid!(
                        "the service refuses the change feed of {}",
                        self.container().location
                    ));
                }
            }
        }
        Ok(positions)
    }

    /// Reads the next page of a range's feed.
    pub(super) async fn read_feed(
        &self,
        range: &RangeState,
        max_items: usize,
    ) -> Result<FeedReply> {
        let position = Position {
            hash_range: range.hash_range.clone(),
            etag: Some(range.etag.clone()),
        };
        let mode = if range.has_deletes {
            ChangeFeedMode::AllVersionsAndDeletes
        } else {
            ChangeFeedMode::LatestVersion
        };
        let mut floor = self.floor(&range.hash_range);
        let (page, etag, is_caught_up) = loop {
            match self
                .client
                .read_changes(&position, Start::Now, mode, max_items)
                .await
            {
                Ok(ChangeFeedReply::Page {
                    page,
                    etag,
                    is_caught_up,
                    ..
                }) => {
                    if floor.is_reached(std::slice::from_ref(&page)).await? {
                        break (page, etag, is_caught_up);
                    }
                }
                Ok(ChangeFeedReply::Split(parts)) => {
                    let part = |hash_range| RangeState {
                        hash_range,
                        ..range.clone()
                    };
                    return Ok(FeedReply::Split(parts.into_iter().map(part).collect()));
                }
                Err(error) if error.status() == Some(code::BAD_REQUEST) => {
                    return Ok(FeedReply::Expired);
                }
                Err(error) => return Err(error),
            }
        };
        let (entries, keys) = (
            texts_of(&page.documents)?,
            KeyReader::new(self.container(), &range.hash_range),
        );
        let newest = page.replica.as_ref().map(|replica| replica.lsn);
        let mut may_hide_deletes =
            !range.has_deletes && (newest.is_none() || page.replica != range.newest);
        let (mut changes, mut seen) = (Vec::new(), HashSet::new());
        for entry in &entries {
            let change = match parse_entry(entry, &self.container().key_paths)? {
                Entry::Written(json) => Change::Written(keys.document(json)?),
                Entry::Deleted(json) => {
                    let key = keys.key(&json);
                    // The entry may have lacked the id, or had the key in an unknown form.
                    may_hide_deletes |= key.starts_with("[null") || key.contains("{}");
                    Change::Deleted(hash_of(&key))
                }
            };
            if range.has_deletes && !seen.insert((change.key_hash(), lsn_of(entry))) {
                return Ok(FeedReply::Unordered);
            }
            changes.push(change);
        }
        // Stopping at an LSN of an earlier reply would miss a document that was written again since.
        let reached = (etag.trim_matches('"').parse().ok()).or_else(|| lsn_of(entries.last()?));
        let after = RangeState {
            etag,
            newest: page.replica,
            is_reconciled: range.is_reconciled && !may_hide_deletes,
            is_being_reconciled: range.is_being_reconciled && !may_hide_deletes,
            ..range.clone()
        };
        let is_at_head = is_caught_up || (reached.is_some() && reached == newest);
        Ok(FeedReply::Page {
            changes,
            charge: page.charge,
            after,
            is_at_head,
        })
    }

    /// Counts the documents that meet all the conditions. Returns `None` if the account refuses.
    pub(super) async fn count(
        &self,
        hash_range: &HashRange,
        conditions: &[String],
    ) -> Result<Option<u64>> {
        let (query, scope) = (
            select("VALUE COUNT(1)", conditions),
            Scope::HashRange(hash_range.clone()),
        );
        let mut floor = self.floor(hash_range);
        loop {
            let PartialResults::Pages(pages) = self
                .client
                .partial_results(&query, &scope, |_| true)
                .await?
            else {
                return Ok(None);
            };
            if floor.is_reached(&pages).await? {
                let rows: Result<Vec<_>> =
                    pages.iter().map(|page| page.documents.parse()).collect();
                return Ok(rows?.concat().iter().map(as_count).sum());
            }
        }
    }

    /// Prepares a query, which goes on from `continuation` if there is one.
    pub(super) fn query(
        &self,
        query: Query,
        hash_range: &HashRange,
        continuation: Option<String>,
    ) -> QueryPages<'_> {
        QueryPages {
            source: self,
            query,
            hash_range: hash_range.clone(),
            continuation,
            pages: None,
            page_size: self.client.options.read().page_size,
        }
    }
}

/// Returns the query for the documents that meet all the conditions, which hold no user's text.
pub(super) fn select(list: &str, conditions: &[String]) -> Query {
    Query::verbatim(match conditions {
        [] => format!("SELECT {list} FROM c"),
        _ => format!("SELECT {list} FROM c WHERE {}", conditions.join(" AND ")),
    })
}

/// The LSNs that the replies to one request must have reached.
struct Floor<'a> {
    source: &'a Source,
    /// Each with its range's id.
    lsns: Vec<(u64, String)>,
    pause: Duration,
}

impl Floor<'_> {
    /// Whether the replies can be used. If not, it has waited for the request to be sent again.
    async fn is_reached(&mut self, pages: &[Page]) -> Result<bool> {
        let replicas = || pages.iter().filter_map(|page| page.replica.as_ref());
        let lags = |it: &RangeLsn| {
            self.lsns
                .iter()
                .any(|(lsn, id)| *id == it.range_id && it.lsn < *lsn)
        };
        if !replicas().any(lags) {
            self.source.record(replicas());
            return Ok(true);
        }
        if self.pause > LAST_PAUSE {
            return Err(invalid!(
                "the replicas of {} that answer are behind its mirror. Try again later, or from the \
                 write region. If the account has lost writes, use REFRESH MIRROR ... FULL",
                self.source.container().location
            ));
        }
        tokio::time::sleep(self.pause).await;
        self.pause *= 2;
        Ok(false)
    }
}

/// A running query on one hash range.
pub(super) struct QueryPages<'a> {
    source: &'a Source,
    query: Query,
    pub(super) hash_range: HashRange,
    /// The position after the last page.
    pub(super) continuation: Option<String>,
    pages: Option<Pages>,
    page_size: usize,
}

impl QueryPages<'_> {
    /// Returns the next page, or `None` at the end.
    pub(super) async fn next(&mut self) -> Result<Option<Page>> {
        let (client, mut floor) = (&self.source.client, self.source.floor(&self.hash_range));
        loop {
            let mut pages = match self.pages.take() {
                Some(pages) => pages,
                None => {
                    let (scope, from) = (
                        Scope::HashRange(self.hash_range.clone()),
                        self.continuation.clone(),
                    );
                    Pages::open_at(
                        client,
                        self.query.body(),
                        &scope,
                        Freshness::Configured,
                        from,
                    )
                    .await?
                }
            };
            let Some(page) = pages.next(self.page_size).await? else {
                return Ok(None);
            };
            if floor.is_reached(std::slice::from_ref(&page)).await? {
                if let Some(document_bytes) = page.documents.size().checked_div(page.count) {
                    self.page_size = MAX_PAGE_BYTES / (document_bytes + 1);
                }
                self.continuation = pages.continuation()?;
                self.pages = Some(pages);
                return Ok(Some(page));
            }
        }
    }
}
