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
pub(super) type Reached = Arc<Mutex<Option<Vec<Position>>>>;

struct Cursor {
    position: Position,
    /// What was newest when this read first asked. Stopping there ends the read even while
    /// writers stay ahead of it.
    end: Option<End>,
}

#[derive(Clone, Copy)]
enum End {
    Lsn(u64),
    /// For a reply that does not give its range's newest number.
    EpochSeconds(i64),
}

struct Read {
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    width: usize,
    /// In the order in which they are asked.
    open: VecDeque<Cursor>,
    done: Vec<Position>,
    wanted: usize,
}

impl Read {
    fn new(
        client: Arc<DocumentClient>,
        settings: FeedSettings,
        positions: Vec<Position>,
        width: usize,
    ) -> Self {
        let open = positions
            .into_iter()
            .map(|position| Cursor {
                position,
                end: None,
            })
            .collect();
        Self {
            client,
            settings,
            width,
            open,
            done: Vec::new(),
            wanted: settings.max_changes.unwrap_or(usize::MAX),
        }
    }

    fn is_over(&self) -> bool {
        self.open.is_empty() || self.wanted == 0
    }

    /// Asks the next ranges for a page each. Pages are taken whole, and the service never divides
    /// a transaction between two.
    async fn round(&mut self) -> Result<Vec<Page>> {
        let share = (self.wanted / self.open.len().max(1)).max(1);
        let asked: Vec<Cursor> = self
            .open
            .drain(..self.open.len().min(self.width).min(self.wanted))
            .collect();
        let FeedSettings { start, mode, .. } = self.settings;
        let requests = asked
            .iter()
            .map(|cursor| self.client.changes(&cursor.position, start, mode, share));
        let answers = future::try_join_all(requests).await?;
        let mut pages = Vec::new();
        for (mut cursor, answer) in asked.into_iter().zip(answers) {
            match answer {
                Changes::Divided(hash_ranges) => {
                    self.open
                        .extend(hash_ranges.into_iter().map(|hash_range| Cursor {
                            position: Position {
                                hash_range,
                                etag: cursor.position.etag.clone(),
                            },
                            end: None,
                        }))
                }
                Changes::Page {
                    page,
                    etag,
                    is_caught_up,
                    newest_lsn,
                } => {
                    let now = || End::EpochSeconds(chrono::Utc::now().timestamp());
                    let end = *cursor
                        .end
                        .get_or_insert_with(|| newest_lsn.map_or_else(now, End::Lsn));
                    let is_done = is_caught_up || end.is_passed(&page, &etag);
                    cursor.position.etag = Some(etag);
                    if is_done {
                        self.done.push(cursor.position)
                    } else {
                        self.open.push_back(cursor)
                    }
                    self.wanted = self.wanted.saturating_sub(page.count);
                    pages.extend((page.count > 0).then_some(page));
                }
            }
        }
        Ok(pages)
    }

    fn take_positions(&mut self) -> Vec<Position> {
        self.open
            .drain(..)
            .map(|cursor| cursor.position)
            .chain(self.done.drain(..))
            .collect()
    }
}

impl End {
    fn is_passed(self, page: &Page, etag: &str) -> bool {
        match self {
            // The service's ETag is the number itself.
            Self::Lsn(end) => etag
                .trim_matches('"')
                .parse()
                .ok()
                .or_else(|| last_lsn(&page.documents))
                .is_some_and(|lsn: u64| lsn >= end),
            Self::EpochSeconds(end) => {
                let last = page
                    .documents
                    .parse()
                    .ok()
                    .and_then(|mut changes| changes.pop())
                    .unwrap_or_default();
                last["metadata"]["crts"]
                    .as_i64()
                    .or(last["_ts"].as_i64())
                    .is_some_and(|at| at > end)
            }
        }
    }
}

/// The changes up to the present, or as many as the settings allow.
pub(super) fn bounded(
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    positions: Vec<Position>,
    width: usize,
    reached: Reached,
) -> BoxStream<'static, Result<Page>> {
    let rounds = stream::try_unfold(
        (Read::new(client, settings, positions, width), reached),
        |(mut read, reached)| async move {
            if read.is_over() {
                *lock(&reached) = Some(read.take_positions());
                return Ok::<_, Error>(None);
            }
            Ok(Some((
                stream::iter(read.round().await?).map(Ok),
                (read, reached),
            )))
        },
    );
    rounds.try_flatten().boxed()
}

/// The changes as they come.
pub(super) fn following(
    client: Arc<DocumentClient>,
    settings: FeedSettings,
    positions: Vec<Position>,
    width: usize,
) -> BoxStream<'static, Result<Page>> {
    let rounds = stream::try_unfold(
        (Read::new(client, settings, positions, width), false),
        |(mut read, mut has_read)| async move {
            if read.is_over() {
                if !std::mem::take(&mut has_read) {
                    tokio::time::sleep(read.settings.poll_interval).await;
                }
                read = Read::new(
                    Arc::clone(&read.client),
                    read.settings,
                    read.take_positions(),
                    read.width,
                );
            }
            let pages = read.round().await?;
            has_read |= !pages.is_empty();
            Ok::<_, Error>(Some((stream::iter(pages).map(Ok), (read, has_read))))
        },
    );
    rounds.try_flatten().boxed()
}

/// How many ranges each of some partitions may ask at once.
pub(super) fn width(client: &DocumentClient, partitions: usize) -> usize {
    (client.options.read().max_concurrency / partitions.max(1)).max(1)
}
