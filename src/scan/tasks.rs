//! The cheapest requests that fetch what a predicate matches.

use std::sync::Arc;

use crate::cosmos::{Container, HashRange, PartitionKey, Scope, is_addressable};
use crate::error::Result;
use crate::options::CosmosOptions;
use crate::query::predicate::Predicate;
use crate::query::route::{KeyedPredicate, split_predicate};
use crate::query::value::Value;
use crate::query::value_list::Row;

/// A point read costs 1 RU and a query at least 2.3, so from three documents on the query wins.
const MAX_POINT_READS: usize = 2;
/// Under the service's 2,048 bytes for a key.
const MAX_KEY_BYTES: usize = 2000;

#[derive(Debug, Clone)]
pub(super) enum Task {
    Point { key: PartitionKey, id: String },
    Query(QueryTask),
}

#[derive(Debug, Clone)]
pub(super) struct QueryTask {
    pub(super) scope: Scope,
    pub(super) predicate: Arc<Predicate>,
    /// The predicate lists several keys, for each of which the SDK would make a request.
    pub(super) has_several_keys: bool,
}

/// The tasks for each of some sorted, disjoint spans.
pub(super) fn tasks_by_hash_range(
    container: &Container,
    predicate: &Predicate,
    hash_ranges: &[HashRange],
    options: &CosmosOptions,
) -> Result<Vec<Vec<Task>>> {
    let split = |predicate: &Predicate| -> Vec<Arc<Predicate>> {
        split_predicate(predicate, options.read().in_list_piece)
            .into_iter()
            .map(Arc::new)
            .collect()
    };
    let Some(keyed) = KeyedPredicate::new(predicate, &container.key_paths) else {
        let pieces = split(predicate);
        let tasks_for_range = |hash_range: &HashRange| {
            let task = |piece: &Arc<Predicate>| {
                Task::Query(QueryTask {
                    scope: Scope::HashRange(hash_range.clone()),
                    predicate: Arc::clone(piece),
                    has_several_keys: false,
                })
            };
            pieces.iter().map(task).collect()
        };
        return Ok(hash_ranges.iter().map(tasks_for_range).collect());
    };

    let key_of = |row: &Row| {
        container.key(
            keyed
                .key(row)
                .iter()
                .map(|value| serde_json::json!(value))
                .collect(),
        )
    };
    let mut rows_by_hash_range: Vec<Vec<&Row>> = vec![Vec::new(); hash_ranges.len()];
    for row in keyed.rows() {
        for index in key_of(row)?
            .hash_range
            .find_in(hash_ranges, |hash_range| hash_range)
        {
            rows_by_hash_range[index].push(row);
        }
    }
    // Whether the row's key can go in a header, where the service takes it as given.
    let fits_key_header = |row: &Row| {
        let is_safe = |value: &Value| !value.is_imprecise() && value.size() < MAX_KEY_BYTES;
        let key = keyed.key(row);
        key.len() == container.key_paths.len() && key.iter().all(is_safe)
    };
    let tasks_for_rows = |(hash_range, rows): (&HashRange, Vec<&Row>)| {
        let Some(first) = rows.first() else {
            return Ok(Vec::new());
        };
        let point_read_id = |row: &Row| {
            keyed
                .point_read_id(row)
                .filter(|id| fits_key_header(row) && is_addressable(id))
                .map(str::to_owned)
        };
        if rows.len() <= MAX_POINT_READS
            && let Some(ids) = rows
                .iter()
                .map(|row| point_read_id(row))
                .collect::<Option<Vec<_>>>()
        {
            return rows
                .iter()
                .zip(ids)
                .map(|(row, id)| {
                    Ok(Task::Point {
                        key: key_of(row)?,
                        id,
                    })
                })
                .collect();
        }
        let first_key = keyed.key(first);
        let has_several_keys = rows.iter().any(|row| keyed.key(row) != first_key);
        let scope = if !has_several_keys && fits_key_header(first) {
            Scope::PartitionKey(key_of(first)?)
        } else {
            Scope::HashRange(hash_range.clone())
        };
        let task = |predicate| {
            Task::Query(QueryTask {
                scope: scope.clone(),
                predicate,
                has_several_keys,
            })
        };
        Ok(split(&keyed.narrowed(&rows))
            .into_iter()
            .map(task)
            .collect())
    };
    hash_ranges
        .iter()
        .zip(rows_by_hash_range)
        .map(tasks_for_rows)
        .collect()
}
