//! Finds the deletes that the feed does not report.
//!
//! A write gets a new `_ts`, so the documents from before a past time can only become fewer, and a
//! mirror that has read the feed since then holds them all. In a window before that cut-off, equal
//! counts therefore mean equal documents. A window whose counts differ is halved until listing its
//! keys is cheap.
//!
//! Three orders matter. A count is compared with the rows from before it was sent, or an update
//! would hide a delete. Rows from the cut-off on are listed, or an insert would hide one. And a
//! missing key is asked for again, since an update also takes a document out of its window.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::common::{HashMap, HashSet};
use futures::{StreamExt, TryStreamExt, stream};

use super::catch_up::{catch_up, make_room};
use super::contents::Contents;
use super::data_file::Rows;
use super::document::{Change, KeyHash, KeyReader, hash_of, id_in, texts_of};
use super::source::{Source, Stop, select};
use super::state::RangeState;
use super::stored_columns::{KEY, KEY_HASH, TS};
use super::windows::{self, Precision, Window};
use crate::cosmos::HashRange;
use crate::error::Result;
use crate::json::path::Path;
use crate::query::cost::PAGE_CHARGE;
use crate::query::predicate::Test;
use crate::query::sql::{Query, projection};
use crate::query::value::Value;

/// Listing this many keys costs about as much as halving their window twice.
const LISTED_ROWS: u64 = 400;
/// About the most keys that are compared at a time, unless one window has more.
const MAX_COMPARED_KEYS: u64 = 2_000_000;
/// The most ids in one query. An id has at most 1,023 bytes.
const IDS_PER_QUERY: usize = 250;

/// Removes the deleted documents of the ranges that may have some. The feed must have been read to
/// its head since `cut_off`. If it `lists_all`, no count is trusted.
pub(super) async fn reconcile(
    contents: &mut Contents,
    source: &Source,
    cut_off: i64,
    lists_all: bool,
) -> Result<(), Stop> {
    let mut hash_ranges = Vec::new();
    // Ranges that have merged are counted as one, since a count of a part would load its documents.
    let range_id = |it: &RangeState| {
        source
            .container()
            .split_by_range(&it.hash_range)
            .pop()
            .map(|(_, range)| range.id)
    };
    for parts in contents
        .state
        .ranges
        .chunk_by_mut(|a, b| range_id(a) == range_id(b))
    {
        if lists_all || parts.iter().any(|part| !part.is_reconciled) {
            hash_ranges.extend(HashRange::union(
                parts.iter().map(|it| it.hash_range.clone()).collect(),
            ));
            for part in parts {
                part.is_being_reconciled = true;
            }
        }
    }
    let windows_of = |seconds: std::ops::Range<i64>| -> Vec<Window> {
        hash_ranges
            .iter()
            .map(|it| Window::new(it, seconds.clone()))
            .collect()
    };
    let mut reconciliation = Reconciliation {
        contents,
        source,
        cut_off,
    };
    let unexpired = reconciliation.unexpired_conditions().filter(|_| !lists_all);
    let mut listed = windows_of(unexpired.as_ref().map_or(i64::MIN, |_| cut_off)..i64::MAX);
    let mut differing = Vec::new();
    if let Some(unexpired) = &unexpired {
        differing = reconciliation
            .differing_windows(windows_of(i64::MIN..cut_off), unexpired)
            .await?;
    }
    reconciliation.tally(&mut listed, Precision::Total).await?;
    listed.retain(|window| lists_all || window.rows() > 0);
    listed.extend(differing);
    windows::sort(&mut listed);
    reconciliation.compare_keys(&listed).await?;
    for range in &mut contents.state.ranges {
        range.is_reconciled |= std::mem::take(&mut range.is_being_reconciled);
    }
    Ok(())
}

struct Reconciliation<'a> {
    contents: &'a mut Contents,
    source: &'a Source,
    cut_off: i64,
}

/// A key on which the mirror and a listing disagree.
struct Doubt {
    hash_range: HashRange,
    /// It is `None` until it has been read from the mirror, or if no query can name it.
    id: Option<String>,
    is_in_mirror: bool,
}

impl Reconciliation<'_> {
    /// Returns the conditions for counting what has not expired, if the index can count that.
    fn unexpired_conditions(&self) -> Option<Vec<String>> {
        let in_files = self
            .contents
            .files
            .iter()
            .flat_map(|file| file.summary.ttls.iter().copied());
        let ttls: BTreeSet<i64> = in_files
            .chain(self.contents.new_documents.values().filter_map(|it| it.ttl))
            .collect();
        let conditions = self.source.expiry().conditions(&ttls)?;
        (self.source.is_indexed(TS) && (conditions.is_empty() || self.source.is_indexed("ttl")))
            .then_some(conditions)
    }

    async fn tally(&mut self, windows: &mut [Window], precision: Precision) -> Result<()> {
        self.contents.remove_replaced_rows(false).await?;
        windows::tally(self.contents, windows, precision).await
    }

    /// Reads the feed of the windows' ranges. Returns the keys that have changed.
    async fn catch_up(&mut self, hash_ranges: Vec<HashRange>) -> Result<HashSet<KeyHash>, Stop> {
        let (hash_ranges, mut changed) = (HashRange::union(hash_ranges), HashSet::new());
        let is_wanted = |it: &RangeState| {
            !it.hash_range
                .overlapping_indexes(&hash_ranges, |it| it)
                .is_empty()
        };
        let on_change = |key| {
            changed.insert(key);
        };
        catch_up(
            self.contents,
            self.source,
            self.cut_off,
            is_wanted,
            on_change,
        )
        .await?;
        Ok(changed)
    }

    /// Narrows windows down to small ones in which the service and the mirror differ.
    async fn differing_windows(
        &mut self,
        mut windows: Vec<Window>,
        unexpired: &[String],
    ) -> Result<Vec<Window>, Stop> {
        let (source, mut differing) = (self.source, Vec::new());
        let (mut counts_sent, mut is_tallied, mut precision) =
            (BTreeMap::<HashRange, usize>::new(), false, Precision::Total);
        while !windows.is_empty() {
            source.check_budget(PAGE_CHARGE * windows.len() as f64, 0)?;
            let mut requests = Vec::new();
            for window in &windows {
                *counts_sent.entry(window.hash_range.clone()).or_default() += 1;
                let conditions = [&window.conditions(), unexpired].concat();
                requests.push(async move { source.count(&window.hash_range, &conditions).await });
            }
            let concurrency = source.client.options.read().max_concurrency;
            let counts: Vec<Option<u64>> = stream::iter(requests)
                .buffered(concurrency)
                .try_collect()
                .await?;
            if !is_tallied {
                self.tally(&mut windows, precision).await?;
            }
            let is_refused = counts.contains(&None);
            let mut counts = counts.into_iter();
            windows.retain(|window| counts.next().flatten() != Some(window.rows()));
            if std::mem::replace(&mut precision, Precision::EachSecond) == Precision::Total {
                self.tally(&mut windows, precision).await?;
            }
            let mut halves = Vec::new();
            for of_range in windows.chunk_by(|a, b| a.hash_range == b.hash_range) {
                let spent = PAGE_CHARGE * counts_sent[&of_range[0].hash_range] as f64;
                let counts_pay = !is_refused && spent < self.listing_charge(of_range);
                for window in of_range {
                    match window
                        .halves()
                        .filter(|_| counts_pay && window.rows() > LISTED_ROWS)
                    {
                        Some(both) => halves.extend(both),
                        None => differing.push(window.clone()),
                    }
                }
            }
            windows = halves;
            // Without this, each update since the last read would look like a delete.
            is_tallied = self
                .catch_up(windows.iter().map(|it| it.hash_range.clone()).collect())
                .await?
                .is_empty();
        }
        Ok(differing)
    }

    fn listing_charge(&self, windows: &[Window]) -> f64 {
        let rows: u64 = windows.iter().map(Window::rows).sum();
        self.source
            .cost_model()
            .charge(windows.len(), rows as usize)
    }

    /// Lists the keys in the windows, and makes the mirror agree with them.
    async fn compare_keys(&mut self, windows: &[Window]) -> Result<(), Stop> {
        self.source.check_budget(self.listing_charge(windows), 0)?;
        let (mut doubts, mut rows) = (Vec::new(), 0);
        let groups: Vec<&[Window]> = windows
            .split_inclusive(|window| {
                rows = rows % MAX_COMPARED_KEYS + window.rows();
                rows >= MAX_COMPARED_KEYS
            })
            .collect();
        for group in groups {
            self.contents.remove_replaced_rows(false).await?;
            let keys = windows::keys(self.contents, group).await?;
            let listings: Vec<_> = group
                .iter()
                .zip(keys)
                .map(|(window, keys)| list(self.source, window, keys))
                .collect();
            let concurrency = self.source.client.options.read().max_concurrency;
            let found: Vec<_> = stream::iter(listings)
                .buffer_unordered(concurrency)
                .try_concat()
                .await?;
            doubts.extend(found);
        }
        // The feed explains most doubts: those about documents that were written meanwhile.
        let changed = self
            .catch_up(doubts.iter().map(|(_, it)| it.hash_range.clone()).collect())
            .await?;
        doubts.retain(|(key, _)| !changed.contains(key));
        self.look_up(doubts).await
    }

    /// Deletes the rows in doubt, and fetches those of their documents that exist.
    async fn look_up(&mut self, mut doubts: Vec<(KeyHash, Doubt)>) -> Result<(), Stop> {
        let source = self.source;
        let missing: Vec<KeyHash> = doubts
            .iter()
            .filter(|(_, it)| it.is_in_mirror)
            .map(|(key, _)| *key)
            .collect();
        // Without an index, each look-up would load the whole range.
        if source.is_indexed("id") {
            let mut ids = self.ids_of(&missing).await?;
            for (key, doubt) in doubts.iter_mut().filter(|(_, it)| it.is_in_mirror) {
                doubt.id = ids.remove(key).flatten();
            }
        }
        let mut ids_by_range = BTreeMap::<&HashRange, BTreeSet<&String>>::new();
        for (_, doubt) in &doubts {
            ids_by_range
                .entry(&doubt.hash_range)
                .or_default()
                .extend(&doubt.id);
        }
        let mut lookups = Vec::new();
        for (hash_range, ids) in ids_by_range {
            let ids: Vec<Value> = ids.into_iter().cloned().map(Value::Text).collect();
            for ids in ids.chunks(IDS_PER_QUERY) {
                let query = Query::select("*", &Test::In(ids.to_vec()).on(&Path::top("id")));
                lookups.push(fetch(source, query, hash_range));
            }
        }
        source.check_budget(PAGE_CHARGE * lookups.len() as f64, 0)?;
        // An id may also be that of other documents, which must stay as the feed has left them.
        let mut in_doubt: HashSet<KeyHash> = doubts.iter().map(|(key, _)| *key).collect();
        let mut lookups =
            stream::iter(lookups).buffer_unordered(source.client.options.read().max_concurrency);
        while let Some(mut found) = lookups.try_next().await? {
            found.retain(|change| in_doubt.remove(&change.key_hash()));
            self.contents.apply(found)?;
            make_room(self.contents, source, true).await?;
        }
        let deleted = missing.into_iter().filter(|key| in_doubt.contains(key));
        Ok(self
            .contents
            .apply(deleted.map(Change::Deleted).collect())?)
    }

    /// Reads the ids of some of the mirror's rows.
    async fn ids_of(&self, keys: &[KeyHash]) -> Result<HashMap<KeyHash, Option<String>>> {
        let (mut ids, mut in_files) = (HashMap::new(), HashSet::new());
        for key in keys {
            match self.contents.new_documents.get(key) {
                Some(document) => drop(ids.insert(*key, id_in(&document.key))),
                None => drop(in_files.insert(*key)),
            }
        }
        let visit = |_, rows: &Rows| {
            let (key_at, texts) = (rows.key_hashes()?, rows.text(KEY)?);
            for at in rows.live().filter(|at| in_files.contains(&key_at(*at))) {
                ids.insert(key_at(at), id_in(texts.value(at)));
            }
            Ok(())
        };
        let columns = [KEY, KEY_HASH[0], KEY_HASH[1]];
        self.contents
            .read_files(|_| !in_files.is_empty(), &columns, visit)
            .await?;
        Ok(ids)
    }
}

/// Lists a window's keys. Returns those that only the service or only the mirror has.
async fn list(
    source: &Source,
    window: &Window,
    mut in_mirror: HashSet<KeyHash>,
) -> Result<Vec<(KeyHash, Doubt)>> {
    let (keys, mut doubts) = (
        KeyReader::new(source.container(), &window.hash_range),
        Vec::new(),
    );
    let doubt = |id, is_in_mirror| Doubt {
        hash_range: window.hash_range.clone(),
        id,
        is_in_mirror,
    };
    let mut pages = source.query(
        select(&projection(&keys.paths), &window.conditions()),
        &window.hash_range,
        None,
    );
    while let Some(page) = pages.next().await? {
        for json in texts_of(&page.documents)? {
            let key = keys.key(&json);
            if !in_mirror.remove(&hash_of(&key)) {
                doubts.push((hash_of(&key), doubt(id_in(&key), false)));
            }
        }
    }
    doubts.extend(in_mirror.into_iter().map(|key| (key, doubt(None, true))));
    Ok(doubts)
}

async fn fetch(source: &Source, query: Query, hash_range: &HashRange) -> Result<Vec<Change>> {
    let (keys, mut found) = (KeyReader::new(source.container(), hash_range), Vec::new());
    let mut pages = source.query(query, hash_range, None);
    while let Some(page) = pages.next().await? {
        found.extend(
            keys.documents(&page.documents)?
                .into_iter()
                .map(Change::Written),
        );
    }
    Ok(found)
}
