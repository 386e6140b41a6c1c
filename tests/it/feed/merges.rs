//! Tests of a feed whose ranges merge, against a scripted feed.
//!
//! The emulator cannot show this: it numbers the changes of a merged range from 1 again, so every
//! older position points to the wrong place. In the service, a change keeps its number, and a
//! position stays valid for the hashes that it was read for.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::helpers::{checkpointed_feed_ddl, feed_fixture, read_changes};
use crate::support::*;

const CHANGES_PER_RANGE: usize = 6;

/// One change, with its effective partition key and its log sequence number.
struct Change {
    hash: String,
    lsn: u64,
    n: usize,
}

#[derive(Clone, Default)]
struct ScriptedFeed(Arc<Mutex<Vec<Change>>>);

impl ScriptedFeed {
    /// Adds changes to each of the original ranges. Their numbers lie far apart, so a position that
    /// is used for another range's hashes skips or repeats changes.
    fn add_changes(&self, original: &[Value], current: &[Value]) {
        let mut changes = self.0.lock().unwrap();
        for (range, first_lsn) in original.iter().zip([5000, 100, 9000, 700]) {
            let hash = format!("{:0<32}1", range["minInclusive"].as_str().unwrap());
            let holder = current.iter().find(|range| holds(range, &hash)).unwrap();
            for _ in 0..CHANGES_PER_RANGE {
                let lsn = newest_lsn(&changes, holder).max(first_lsn) + 1;
                let n = changes.len();
                changes.push(Change {
                    hash: hash.clone(),
                    lsn,
                    n,
                });
            }
        }
    }

    fn page(&self, request: &Request, ranges: &[Value]) -> Reply {
        let Some(range) = ranges
            .iter()
            .find(|range| range["id"].as_str() == request.range_id())
        else {
            return Reply::error(Status::PARTITION_KEY_RANGE_GONE, "Merged");
        };
        let changes = self.0.lock().unwrap();
        let after: u64 = request
            .header("if-none-match")
            .map_or(0, |etag| etag.trim_matches('"').parse().unwrap());
        let bounds = request.header("x-ms-start-epk").unwrap_or("")
            ..request.header("x-ms-end-epk").unwrap_or("FF");
        let mut page: Vec<&Change> = (changes.iter())
            .filter(|change| {
                holds(range, &change.hash)
                    && bounds.contains(&change.hash.as_str())
                    && change.lsn > after
            })
            .collect();
        page.sort_by_key(|change| change.lsn);
        page.truncate(
            request
                .header("x-ms-max-item-count")
                .unwrap()
                .parse()
                .unwrap(),
        );
        let newest = newest_lsn(&changes, range);
        let reply = match page.last() {
            None => Reply::not_modified(&format!("\"{newest}\"")),
            Some(last) => {
                let document = |change: &&Change| json!({ "id": change.n.to_string(), "n": change.n, "_lsn": change.lsn });
                Reply::page(page.iter().map(document).collect())
                    .with_header("etag", format!("\"{}\"", last.lsn))
            }
        };
        reply.with_header("lsn", newest)
    }
}

fn holds(range: &Value, hash: &str) -> bool {
    (range["minInclusive"].as_str().unwrap()..range["maxExclusive"].as_str().unwrap())
        .contains(&hash)
}

fn newest_lsn(changes: &[Change], range: &Value) -> u64 {
    let in_range = changes.iter().filter(|change| holds(range, &change.hash));
    in_range.map(|change| change.lsn).max().unwrap_or(0)
}

#[tokio::test]
async fn each_change_is_read_once_whenever_the_ranges_merge() {
    for merge_at in [1, 2, 4, 5, 7, 10, 12, 13, 16, 20] {
        let (fixture, folder) = feed_fixture(Vec::new(), ", 'read.maxItemCount' '2'").await;
        let (feed, original) = (ScriptedFeed::default(), fixture.db.ranges("t").await);
        let (db, script) = (fixture.db.clone(), feed.clone());
        // No request is answered in the middle of a merge.
        let turn = Arc::new(tokio::sync::Mutex::new(()));
        fixture
            .proxy
            .script(RequestKind::ChangeFeed, move |request, number| {
                let (db, feed, turn) = (db.clone(), script.clone(), Arc::clone(&turn));
                async move {
                    let _turn = turn.lock().await;
                    if number == merge_at || number == merge_at + 6 {
                        db.merge_ranges("t", 0).await;
                    }
                    Some(feed.page(&request, &db.ranges("t").await))
                }
            });
        let mut read = Vec::new();
        for round in 0..3 {
            feed.add_changes(&original, &fixture.db.ranges("t").await);
            // The last read is by a new session, which knows only the merged ranges.
            let later = Session::new(fixture.options());
            later
                .run(&checkpointed_feed_ddl(&folder, ", 'read.maxItemCount' '2'"))
                .await;
            read.extend(read_changes(if round < 2 { &fixture } else { &later }).await);
        }
        assert_eq!(fixture.db.ranges("t").await.len(), 2);
        assert_eq!(
            read,
            Vec::from_iter(0..3 * 4 * CHANGES_PER_RANGE),
            "merged at {merge_at}"
        );
    }
}
