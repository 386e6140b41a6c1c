//! Reads some ranges of a feed: up to the present, or for ever.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt, future};

use super::columns::last_lsn;
use super::settings::FeedSettings;
use crate::cosmos::{Changes, DocumentClient, Page, Position};
use crate::error::{Error, Result};
use crate::lock::lock;

/// Where a read ended. It is filled only once every page has been handed on.
pub(super) type EndPositions = Arc<Mutex<Option<Vec<Position>>>>;

struct RangeProgress {
    position: Position,
    /// What was newest when this read first asked. Stopping there ends the read even while
    /// writers stay ahead of it.
    stop: Option<StopPoint>,
}

#[derive(Clone, Copy)]
enum StopPoint {
    Lsn(u64),
    /// For a reply that does not give its range's newest number.
    EpochSeconds(i64),
}

struct FeedReader {
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    concurrency: usize,
    /// In the order in which they are asked.
    pending: VecDeque<RangeProgress>,
    finished: Vec<Position>,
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

    /// Asks the next ranges for a page each. Pages are taken whole, and the service never divides
    /// a transaction between two.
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
                .changes(&range.position, start, mode, max_per_range)
        });
        let replies = future::try_join_all(requests).await?;
        let mut pages = Vec::new();
        for (mut range, reply) in ranges.into_iter().zip(replies) {
            match reply {
                Changes::Divided(hash_ranges) => {
                    for hash_range in hash_ranges {
                        let etag = range.position.etag.clone();
                        self.pending.push_back(RangeProgress {
                            position: Position { hash_range, etag },
                            stop: None,
                        });
                    }
                }
                Changes::Page {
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

    fn take_positions(&mut self) -> Vec<Position> {
        self.pending
            .drain(..)
            .map(|range| range.position)
            .chain(self.finished.drain(..))
            .collect()
    }
}

impl StopPoint {
    fn is_reached(self, page: &Page, etag: &str) -> bool {
        match self {
            // The service's ETag is the number itself.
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

/// The changes up to the present, or as many as the settings allow.
pub(super) fn read_to_present(
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    positions: Vec<Position>,
    concurrency: usize,
    end_positions: EndPositions,
) -> BoxStream<'static, Result<Page>> {
    let rounds = stream::try_unfold(
        (
            FeedReader::new(client, settings, positions, concurrency),
            end_positions,
        ),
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

/// The changes as they come.
pub(super) fn read_continuously(
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    positions: Vec<Position>,
    concurrency: usize,
) -> BoxStream<'static, Result<Page>> {
    let rounds = stream::try_unfold(
        (
            FeedReader::new(client, settings, positions, concurrency),
            false,
        ),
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

/// How many ranges each of some partitions may ask at once.
pub(super) fn concurrency_per_partition(client: &DocumentClient, partitions: usize) -> usize {
    (client.options.read().max_concurrency / partitions.max(1)).max(1)
}
