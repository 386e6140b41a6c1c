//! Fetches the pages of some ranges of a change feed, either up to the present or continuously.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};

use super::columns::last_lsn;
use super::settings::FeedSettings;
use crate::cosmos::{ChangeFeedReply, DocumentClient, Page, Position};
use crate::error::{Error, Result};
use crate::lock::lock;

/// The positions at which a read ended. They are set only after its last page has been yielded.
pub(super) type EndPositions = Arc<Mutex<Option<Vec<Position>>>>;

/// How far one hash range has been read, and where its read stops.
struct RangeProgress {
    position: Position,
    /// The range's newest change at the time of the first request. Stopping there ends the read
    /// even if writers add changes faster than they are read.
    stop: Option<StopPoint>,
}

/// The point in a range's feed at which a read stops.
#[derive(Clone, Copy)]
enum StopPoint {
    /// A log sequence number (LSN).
    Lsn(u64),
    /// A time, used if the reply does not give the range's newest LSN.
    EpochSeconds(i64),
}

/// Reads some ranges in rounds, until all reach their stop points or enough changes were read.
struct FeedReader {
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    /// The maximum number of requests in one round.
    concurrency: usize,
    /// The ranges that have more to read, in the order in which they are requested.
    pending: VecDeque<RangeProgress>,
    finished: Vec<Position>,
    /// How many more changes the settings allow.
    remaining_changes: usize,
}

impl FeedReader {
    fn new(
        client: Arc<DocumentClient>,
        settings: FeedSettings,
        positions: Vec<Position>,
        concurrency: usize,
    ) -> Self {
        let pending = positions
            .into_iter()
            .map(|position| RangeProgress {
                position,
                stop: None,
            })
            .collect();
        Self {
            client,
            settings,
            concurrency,
            pending,
            finished: Vec::new(),
            remaining_changes: settings.max_changes.unwrap_or(usize::MAX),
        }
    }

    fn is_finished(&self) -> bool {
        self.pending.is_empty() || self.remaining_changes == 0
    }

    /// Requests one page from each of the next ranges, and returns the pages that have changes.
    ///
    /// A page is never truncated, and the service never splits a transaction across pages, so a
    /// read never ends inside a transaction.
    async fn read_round(&mut self) -> Result<Vec<Page>> {
        let max_per_range = (self.remaining_changes / self.pending.len().max(1)).max(1);
        let count = self
            .pending
            .len()
            .min(self.concurrency)
            .min(self.remaining_changes);
        let ranges: Vec<RangeProgress> = self.pending.drain(..count).collect();
        let FeedSettings { start, mode, .. } = self.settings;
        let requests = ranges.iter().map(|range| {
            self.client
                .read_changes(&range.position, start, mode, max_per_range)
        });
        let replies = future::try_join_all(requests).await?;
        let mut pages = Vec::new();
        for (mut range, reply) in ranges.into_iter().zip(replies) {
            match reply {
                ChangeFeedReply::Split(hash_ranges) => {
                    for hash_range in hash_ranges {
                        let etag = range.position.etag.clone();
                        self.pending.push_back(RangeProgress {
                            position: Position { hash_range, etag },
                            stop: None,
                        });
                    }
                }
                ChangeFeedReply::Page {
                    page,
                    etag,
                    is_caught_up,
                    newest_lsn,
                } => {
                    let now = || StopPoint::EpochSeconds(chrono::Utc::now().timestamp());
                    let stop = *range
                        .stop
                        .get_or_insert_with(|| newest_lsn.map_or_else(now, StopPoint::Lsn));
                    let is_done = is_caught_up || stop.is_reached(&page, &etag);
                    range.position.etag = Some(etag);
                    if is_done {
                        self.finished.push(range.position);
                    } else {
                        self.pending.push_back(range);
                    }
                    self.remaining_changes = self.remaining_changes.saturating_sub(page.count);
                    if page.count > 0 {
                        pages.push(page);
                    }
                }
            }
        }
        Ok(pages)
    }

    /// Removes and returns the current positions of all ranges, finished or not.
    fn take_positions(&mut self) -> Vec<Position> {
        self.pending
            .drain(..)
            .map(|range| range.position)
            .chain(self.finished.drain(..))
            .collect()
    }
}

impl StopPoint {
    /// Whether a page, whose reply had this etag, reaches the stop point.
    fn is_reached(self, page: &Page, etag: &str) -> bool {
        match self {
            // The service's etag is the LSN in quotes. Otherwise, use the last change's LSN.
            Self::Lsn(stop) => etag
                .trim_matches('"')
                .parse()
                .ok()
                .or_else(|| last_lsn(&page.documents))
                .is_some_and(|lsn: u64| lsn >= stop),
            Self::EpochSeconds(stop) => {
                let last = page
                    .documents
                    .parse()
                    .ok()
                    .and_then(|mut changes| changes.pop())
                    .unwrap_or_default();
                last["metadata"]["crts"]
                    .as_i64()
                    .or(last["_ts"].as_i64())
                    .is_some_and(|seconds| seconds > stop)
            }
        }
    }
}

/// Reads the changes up to the present, or as many as the settings allow. It then sets
/// `end_positions`.
pub(super) fn read_to_present(
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    positions: Vec<Position>,
    concurrency: usize,
    end_positions: EndPositions,
) -> BoxStream<'static, Result<Page>> {
    let reader = FeedReader::new(client, settings, positions, concurrency);
    let rounds = stream::try_unfold(
        (reader, end_positions),
        |(mut reader, end_positions)| async move {
            if reader.is_finished() {
                *lock(&end_positions) = Some(reader.take_positions());
                return Ok::<_, Error>(None);
            }
            Ok(Some((
                stream::iter(reader.read_round().await?).map(Ok),
                (reader, end_positions),
            )))
        },
    );
    rounds.try_flatten().boxed()
}

/// Reads changes without end. After a pass over the ranges finds none, it waits for the poll
/// interval.
pub(super) fn read_continuously(
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    positions: Vec<Position>,
    concurrency: usize,
) -> BoxStream<'static, Result<Page>> {
    let reader = FeedReader::new(client, settings, positions, concurrency);
    let rounds = stream::try_unfold(
        (reader, false),
        |(mut reader, mut found_changes)| async move {
            if reader.is_finished() {
                if !std::mem::take(&mut found_changes) {
                    tokio::time::sleep(reader.settings.poll_interval).await;
                }
                reader = FeedReader::new(
                    Arc::clone(&reader.client),
                    reader.settings,
                    reader.take_positions(),
                    reader.concurrency,
                );
            }
            let pages = reader.read_round().await?;
            found_changes |= !pages.is_empty();
            Ok::<_, Error>(Some((stream::iter(pages).map(Ok), (reader, found_changes))))
        },
    );
    rounds.try_flatten().boxed()
}

/// Returns each partition's share of `read.maxConcurrency`, which is at least 1.
pub(super) fn concurrency_per_partition(client: &DocumentClient, partitions: usize) -> usize {
    (client.options.read().max_concurrency / partitions.max(1)).max(1)
}
