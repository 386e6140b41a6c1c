//! Windows of `_ts` within a hash range, and the rows that a mirror has in them.

use std::collections::BTreeMap;
use std::ops::Range;

use datafusion::common::HashSet;

use super::contents::Contents;
use super::data_file::{DataFile, Rows};
use super::document::KeyHash;
use super::stored_columns::{EPK, KEY_HASH, TS};
use crate::cosmos::HashRange;
use crate::error::Result;

/// The documents of one hash range whose `_ts` is within some seconds.
#[derive(Debug, Clone)]
pub(super) struct Window {
    pub(super) hash_range: HashRange,
    epks: Range<String>,
    pub(super) seconds: Range<i64>,
    /// The number of the mirror's rows for each `_ts`, as of the last [`tally`].
    rows: BTreeMap<i64, u64>,
}

impl Window {
    pub(super) fn new(hash_range: &HashRange, seconds: Range<i64>) -> Self {
        let (min, max) = hash_range.hex_bounds();
        Self {
            hash_range: hash_range.clone(),
            epks: min..max,
            seconds,
            rows: BTreeMap::new(),
        }
    }

    pub(super) fn rows(&self) -> u64 {
        self.rows.values().sum()
    }

    /// The conditions that select its documents in the service.
    pub(super) fn conditions(&self) -> Vec<String> {
        let Range { start, end } = self.seconds;
        let from = (start > i64::MIN).then(|| format!("c._ts >= {start}"));
        let until = (end < i64::MAX).then(|| format!("c._ts < {end}"));
        from.into_iter().chain(until).collect()
    }

    /// Splits it at its median `_ts`, unless all its rows have the same.
    pub(super) fn halves(&self) -> Option<[Self; 2]> {
        let (half, mut before) = (self.rows() / 2, 0);
        let median = self.rows.iter().find(|(_, rows)| {
            before += **rows;
            before > half
        });
        let middle = (*median?.0).max(*self.rows.keys().nth(1)?);
        Some(
            [self.seconds.start..middle, middle..self.seconds.end].map(|seconds| Self {
                rows: self
                    .rows
                    .range(seconds.clone())
                    .map(|(ts, rows)| (*ts, *rows))
                    .collect(),
                ..Self::new(&self.hash_range, seconds)
            }),
        )
    }

    fn contains(&self, epk: &str, ts: i64) -> bool {
        (self.epks.start.as_str()..self.epks.end.as_str()).contains(&epk)
            && self.seconds.contains(&ts)
    }

    fn overlaps(&self, file: &DataFile) -> bool {
        let it = &file.summary;
        (it.min_epk < self.epks.end && it.max_epk >= self.epks.start)
            && (it.min_ts < self.seconds.end && it.max_ts >= self.seconds.start)
    }

    fn holds_all_of(&self, file: &DataFile) -> bool {
        let it = &file.summary;
        self.contains(&it.min_epk, it.min_ts) && self.contains(&it.max_epk, it.max_ts)
    }
}

/// Puts windows that do not overlap into the order that the functions below need.
pub(super) fn sort(windows: &mut [Window]) {
    windows.sort_by(|a, b| (&a.epks.start, a.seconds.start).cmp(&(&b.epks.start, b.seconds.start)));
}

/// Returns the index of the window that holds a row.
fn find(windows: &[Window], epk: &str, ts: i64) -> Option<usize> {
    let is_before = |it: &Window| {
        it.epks.end.as_str() <= epk || (it.epks.start.as_str() <= epk && it.seconds.end <= ts)
    };
    let at = windows.partition_point(is_before);
    windows.get(at)?.contains(epk, ts).then_some(at)
}

/// How exactly [`tally`] knows the `_ts` of the rows in a window.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Precision {
    /// Only their number is right. A file that lies within one window is not read.
    Total,
    EachSecond,
}

/// Counts the mirror's rows in each window.
pub(super) async fn tally(
    contents: &Contents,
    windows: &mut [Window],
    precision: Precision,
) -> Result<()> {
    let mut tallies = vec![BTreeMap::<i64, u64>::new(); windows.len()];
    let mut add =
        |window: usize, ts: i64, rows: u64| *tallies[window].entry(ts).or_default() += rows;
    let whole_in = |file: &DataFile| {
        let window = find(windows, &file.summary.min_epk, file.summary.min_ts)?;
        (precision == Precision::Total && windows[window].holds_all_of(file)).then_some(window)
    };
    for file in &contents.files {
        if let Some(window) = whole_in(file) {
            add(window, file.summary.min_ts, file.live_rows());
        }
    }
    for document in contents.new_documents.values() {
        if let Some(window) = find(windows, &document.epk, document.ts) {
            add(window, document.ts, 1);
        }
    }
    let is_wanted = |file: &DataFile| whole_in(file).is_none();
    for_each_row(contents, windows, is_wanted, &[], |rows, found| {
        let ts = rows.integers(TS)?;
        for &(at, window) in found {
            add(window, ts.value(at), 1);
        }
        Ok(())
    })
    .await?;
    for (window, rows) in windows.iter_mut().zip(tallies) {
        window.rows = rows;
    }
    Ok(())
}

/// Returns the keys of the mirror's rows in each window.
pub(super) async fn keys(contents: &Contents, windows: &[Window]) -> Result<Vec<HashSet<KeyHash>>> {
    let mut keys = vec![HashSet::new(); windows.len()];
    for document in contents.new_documents.values() {
        if let Some(window) = find(windows, &document.epk, document.ts) {
            keys[window].insert(document.key_hash);
        }
    }
    for_each_row(
        contents,
        windows,
        |_| true,
        &KEY_HASH,
        |rows, found| {
            let key_at = rows.key_hashes()?;
            for &(at, window) in found {
                keys[window].insert(key_at(at));
            }
            Ok(())
        },
    )
    .await?;
    Ok(keys)
}

/// Calls `visit` with the rows of some files, and with the index and the window of each live row
/// that is in one.
async fn for_each_row(
    contents: &Contents,
    windows: &[Window],
    is_wanted: impl Fn(&DataFile) -> bool,
    other_columns: &[&'static str],
    mut visit: impl FnMut(&Rows, &[(usize, usize)]) -> Result<()>,
) -> Result<()> {
    // The hashes of a file within one range need not be read.
    let is_in_one_range = |file: &DataFile| {
        let (min, max) = (&file.summary.min_epk, &file.summary.max_epk);
        windows
            .iter()
            .any(|it| it.epks.contains(min) && it.epks.contains(max))
    };
    for reads_epks in [false, true] {
        let is_read = |file: &DataFile| {
            is_wanted(file)
                && is_in_one_range(file) != reads_epks
                && windows.iter().any(|it| it.overlaps(file))
        };
        let columns = [&[TS, EPK][..=usize::from(reads_epks)], other_columns].concat();
        let visit = |file: usize, rows: &Rows| {
            let (ts, epks) = (
                rows.integers(TS)?,
                reads_epks.then(|| rows.text(EPK)).transpose()?,
            );
            let any_epk = contents.files[file].summary.min_epk.as_str();
            let window_of = |at| {
                find(
                    windows,
                    epks.map_or(any_epk, |it| it.value(at)),
                    ts.value(at),
                )
            };
            let found: Vec<_> = rows
                .live()
                .filter_map(|at| Some((at, window_of(at)?)))
                .collect();
            visit(rows, &found)
        };
        contents.read_files(is_read, &columns, visit).await?;
    }
    Ok(())
}
