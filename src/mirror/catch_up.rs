//! Fetches what has been written since a mirror's positions: from the feed, or by a query where
//! that costs less.

use std::collections::VecDeque;

use futures::future::try_join_all;

use super::contents::Contents;
use super::document::{Change, KeyHash, KeyReader};
use super::source::{FeedReply, QueryPages, Source, Stop, select};
use super::state::RangeState;
use super::stored_columns::TS;
use crate::error::{Result, invalid};

/// A refresh writes its changes to files once they take this much memory.
const BATCH_BYTES: usize = 64 * 1024 * 1024;
/// Once a range's feed has cost this many request units, the index is asked how much more there is.
const CHARGE_BEFORE_COUNT: f64 = 100.0;
/// A query goes back this many seconds before the cut-off, in case a clock or a write was late.
const QUERY_OVERLAP: i64 = 300;

/// How one hash range is being read.
enum Reader<'a> {
    Feed {
        range: RangeState,
        /// What it has read, until the feed is known to be the cheaper way.
        seen: Option<Seen>,
    },
    /// The feed goes on from `positions`, which were taken before the query began.
    Query {
        pages: Box<QueryPages<'a>>,
        positions: Vec<RangeState>,
    },
}

/// Some changes from the feed, and their cost.
#[derive(Clone, Copy, Default)]
struct Seen {
    changes: usize,
    charge: f64,
}

/// The outcome of one page.
#[derive(Default)]
struct Step<'a> {
    changes: Vec<Change>,
    next: Vec<Reader<'a>>,
    at_head: Option<RangeState>,
}

/// Reads the ranges for which `is_wanted` holds to the head of their feeds, and applies the changes.
/// `on_change` is told of each key. Every write with a `_ts` before `cut_off` must have arrived.
pub(super) async fn catch_up(
    contents: &mut Contents,
    source: &Source,
    cut_off: i64,
    is_wanted: impl Fn(&RangeState) -> bool,
    mut on_change: impl FnMut(KeyHash),
) -> Result<(), Stop> {
    let (wanted, mut ranges): (Vec<_>, Vec<_>) =
        contents.state.ranges.iter().cloned().partition(is_wanted);
    let mut readers: VecDeque<Reader<'_>> = (wanted.into_iter().map(|range| Reader::Feed {
        range,
        seen: Some(Seen::default()),
    }))
    .collect();
    let concurrency = source.concurrent_ranges();
    let mut has_queried = false;
    while !readers.is_empty() {
        let mut steps = Vec::new();
        for reader in readers.drain(..readers.len().min(concurrency)) {
            has_queried |= matches!(reader, Reader::Query { .. });
            steps.push(reader.step(source, cut_off));
        }
        for step in try_join_all(steps).await? {
            for change in &step.changes {
                on_change(change.key_hash());
            }
            contents.apply(step.changes)?;
            readers.extend(step.next);
            ranges.extend(step.at_head);
        }
        make_room(contents, source, has_queried).await?;
    }
    ranges.sort_by(|a, b| a.hash_range.cmp(&b.hash_range));
    contents.state.ranges = ranges;
    if has_queried {
        contents.remove_replaced_rows(true).await?;
    }
    Ok(())
}

/// Keeps the changes within their memory: a refresh writes them, and a query gives up.
pub(super) async fn make_room(
    contents: &mut Contents,
    source: &Source,
    compares_etags: bool,
) -> Result<(), Stop> {
    if source.budget.is_none() && contents.memory() > BATCH_BYTES {
        contents.remove_replaced_rows(compares_etags).await?;
        contents.save_new_documents().await?;
    }
    source.check_budget(0.0, contents.memory())
}

impl<'a> Reader<'a> {
    async fn step(self, source: &'a Source, cut_off: i64) -> Result<Step<'a>, Stop> {
        match self {
            Self::Feed { range, seen } => Self::read_feed(source, range, seen, cut_off).await,
            Self::Query {
                mut pages,
                positions,
            } => {
                let mut step = Step::default();
                if let Some(page) = pages.next().await? {
                    let documents = KeyReader::new(source.container(), &pages.hash_range)
                        .documents(&page.documents)?;
                    step.changes = documents.into_iter().map(Change::Written).collect();
                    step.next.push(Self::Query { pages, positions });
                } else {
                    let from = |range| Self::Feed { range, seen: None };
                    step.next.extend(positions.into_iter().map(from));
                }
                Ok(step)
            }
        }
    }

    async fn read_feed(
        source: &'a Source,
        range: RangeState,
        seen: Option<Seen>,
        cut_off: i64,
    ) -> Result<Step<'a>, Stop> {
        let mut step = Step::default();
        // A change costs about 1 RU for each KB.
        let kilobytes = source.cost_model().document_bytes.div_ceil(1024);
        let max_items = seen.map_or(usize::MAX, |_| {
            (CHARGE_BEFORE_COUNT as usize).div_ceil(kilobytes)
        });
        match source.read_feed(&range, max_items).await? {
            FeedReply::Split(parts) => {
                let from = |range| Self::Feed { range, seen };
                step.next.extend(parts.into_iter().map(from));
            }
            FeedReply::Expired => {
                // Taking a new position would not help if that one is refused too.
                if range.cut_off >= cut_off && seen.is_none() {
                    return Err(Stop::Failed(invalid!(
                        "the service refuses its own position in the change feed of {}",
                        source.container().location
                    )));
                }
                step.next.push(Self::query(source, &range, cut_off).await?);
            }
            FeedReply::Unordered => {
                let range = RangeState {
                    has_deletes: false,
                    ..range
                };
                step.next.push(Self::query(source, &range, cut_off).await?);
            }
            FeedReply::Page {
                changes,
                mut after,
                is_at_head: true,
                ..
            } => {
                after.cut_off = cut_off;
                (step.changes, step.at_head) = (changes, Some(after));
            }
            FeedReply::Page {
                changes,
                charge,
                after,
                ..
            } => {
                let mut seen = seen.map(|it| Seen {
                    changes: it.changes + changes.len(),
                    charge: it.charge + charge,
                });
                step.changes = changes;
                step.next
                    .push(match seen.take_if(|it| it.charge >= CHARGE_BEFORE_COUNT) {
                        Some(seen) if is_query_cheaper(source, &after, seen).await? => {
                            Self::query(source, &after, cut_off).await?
                        }
                        _ => Self::Feed { range: after, seen },
                    });
            }
        }
        Ok(step)
    }

    /// Takes new positions, and prepares the query for what was written before them.
    async fn query(source: &'a Source, range: &RangeState, cut_off: i64) -> Result<Self> {
        let positions = source
            .positions_now(&range.hash_range, cut_off, range.has_deletes)
            .await?;
        // With several write regions, a write can arrive at any time after its `_ts`.
        let conditions = if source.account.has_several_write_regions {
            Vec::new()
        } else {
            written_since(range.cut_off - QUERY_OVERLAP)
        };
        let pages = Box::new(source.query(select("*", &conditions), &range.hash_range, None));
        Ok(Self::Query { pages, positions })
    }
}

fn written_since(time: i64) -> Vec<String> {
    vec![format!("c._ts >= {time}")]
}

/// Whether a query would fetch the rest of a range's changes for less than the feed, which has given
/// `seen` so far. It fails if neither fits the budget.
async fn is_query_cheaper(source: &Source, range: &RangeState, seen: Seen) -> Result<bool, Stop> {
    let may_query = !source.account.has_several_write_regions;
    if !source.is_indexed(TS) || (!may_query && source.budget.is_none()) {
        return Ok(false);
    }
    let (changed, matching) = (
        written_since(range.cut_off),
        written_since(range.cut_off - QUERY_OVERLAP),
    );
    let counts = futures::try_join!(
        source.count(&range.hash_range, &changed),
        source.count(&range.hash_range, &matching)
    )?;
    let (Some(changed), Some(matching)) = counts else {
        return Ok(false);
    };
    let (changed, matching, model) = (changed as usize, matching as usize, source.cost_model());
    let by_feed =
        changed.saturating_sub(seen.changes) as f64 * seen.charge / seen.changes.max(1) as f64;
    // A new position and a count come with it.
    let by_query = model.charge(3 + matching / 1000, matching);
    let is_cheaper = may_query && by_query < by_feed;
    let (charge, documents) = if is_cheaper {
        (by_query, matching)
    } else {
        (by_feed, changed)
    };
    source.check_budget(charge, documents.saturating_mul(model.document_bytes))?;
    Ok(is_cheaper)
}
