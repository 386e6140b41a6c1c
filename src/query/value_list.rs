//! A list of allowed values for one or more properties, which represents equality, IN lists and
//! join keys.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::value::Value;
use crate::json::path::Path;

/// One value for each path of a [`ValueList`].
pub(crate) type ValueTuple = Vec<Value>;

/// The condition `(path, ...) IN (row, ...)`.
///
/// The rows are sorted and distinct, so no document matches two of them. A long list can therefore
/// be split over several queries without returning a document twice.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ValueList {
    paths: Vec<Path>,
    rows: Vec<ValueTuple>,
}

fn cmp_as_stored(a: &ValueTuple, b: &ValueTuple) -> Ordering {
    let mut orders = a.iter().zip(b).map(|(a, b)| a.cmp_as_stored(b));
    orders
        .find(|order| order.is_ne())
        .unwrap_or(Ordering::Equal)
}

impl ValueList {
    pub(crate) fn new(paths: Vec<Path>, mut rows: Vec<ValueTuple>) -> Self {
        rows.sort_unstable_by(|a, b| cmp_as_stored(a, b).then_with(|| a.cmp(b)));
        rows.dedup();
        Self { paths, rows }
    }

    /// The list of values for a single property.
    pub(crate) fn of(path: &Path, values: Vec<Value>) -> Self {
        Self::new(
            vec![path.clone()],
            values.into_iter().map(|value| vec![value]).collect(),
        )
    }

    pub(crate) fn paths(&self) -> &[Path] {
        &self.paths
    }

    pub(crate) fn rows(&self) -> &[ValueTuple] {
        &self.rows
    }

    pub(crate) fn into_rows(self) -> Vec<ValueTuple> {
        self.rows
    }

    /// The index of a path's value in each row.
    pub(crate) fn column(&self, path: &Path) -> Option<usize> {
        self.paths.iter().position(|other| other == path)
    }

    /// An estimate of the bytes that the values add to a request.
    pub(crate) fn size(&self) -> usize {
        self.rows.iter().flatten().map(Value::size).sum()
    }

    /// The indices of the columns whose value is not the same in every row.
    pub(crate) fn varying_columns(&self) -> Vec<usize> {
        let varies = |at: &usize| {
            self.rows
                .windows(2)
                .any(|pair| pair[0][*at] != pair[1][*at])
        };
        (0..self.paths.len()).filter(varies).collect()
    }

    /// Keeps only the columns for `paths`, in that order. Returns `None` if the list has none of
    /// them.
    pub(crate) fn projected(&self, paths: &[Path]) -> Option<Self> {
        let columns: Vec<usize> = paths.iter().filter_map(|path| self.column(path)).collect();
        let paths: Vec<Path> = columns.iter().map(|at| self.paths[*at].clone()).collect();
        let pick = |row: &ValueTuple| columns.iter().map(|at| row[*at].clone()).collect();
        (!paths.is_empty()).then(|| Self::new(paths, self.rows.iter().map(pick).collect()))
    }

    /// The conjunction of two lists, as a natural join of their rows. Returns `None` if the result
    /// would be several times as long as the longer list.
    pub(crate) fn joined(&self, other: &Self) -> Option<Self> {
        let max_rows = 256.max(4 * self.rows.len().max(other.rows.len()));
        let other_columns = 0..other.paths.len();
        let shared: Vec<(usize, usize)> = other_columns
            .clone()
            .filter_map(|at| Some((self.column(&other.paths[at])?, at)))
            .collect();
        let added: Vec<usize> = other_columns
            .filter(|at| self.column(&other.paths[*at]).is_none())
            .collect();

        let mut by_shared: BTreeMap<Vec<&Value>, Vec<&ValueTuple>> = BTreeMap::new();
        for row in &other.rows {
            by_shared
                .entry(shared.iter().map(|(_, at)| &row[*at]).collect())
                .or_default()
                .push(row);
        }
        let mut rows = Vec::new();
        for row in &self.rows {
            let shared_values: Vec<&Value> = shared.iter().map(|(at, _)| &row[*at]).collect();
            for other_row in by_shared.get(&shared_values).into_iter().flatten() {
                rows.push(
                    row.iter()
                        .chain(added.iter().map(|at| &other_row[*at]))
                        .cloned()
                        .collect(),
                );
            }
            if rows.len() > max_rows {
                return None;
            }
        }
        let paths = self
            .paths
            .iter()
            .chain(added.iter().map(|at| &other.paths[*at]));
        Some(Self::new(paths.cloned().collect(), rows))
    }

    /// Splits the list into parts of about `max_rows` rows and `max_bytes` bytes at most. Rows that
    /// the service considers equal stay together, so no document matches two parts.
    pub(crate) fn pieces(&self, max_rows: usize, max_bytes: usize) -> Vec<Self> {
        let mut pieces = Vec::new();
        let (mut start, mut bytes) = (0, 0);
        for (at, row) in self.rows.iter().enumerate() {
            let size: usize = row.iter().map(Value::size).sum();
            let is_full = at - start >= max_rows || bytes + size > max_bytes;
            if is_full && at > start && cmp_as_stored(&self.rows[at - 1], row).is_ne() {
                pieces.push(&self.rows[start..at]);
                (start, bytes) = (at, 0);
            }
            bytes += size;
        }
        pieces.push(&self.rows[start..]);
        pieces
            .into_iter()
            .map(|rows| Self {
                paths: self.paths.clone(),
                rows: rows.to_vec(),
            })
            .collect()
    }
}
