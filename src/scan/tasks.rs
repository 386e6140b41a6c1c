//! Chooses the cheapest requests that fetch the documents which match a predicate.

use std::sync::Arc;

use crate::cosmos::{Container, HashRange, PartitionKey, Scope, is_addressable};
use crate::error::Result;
use crate::options::CosmosOptions;
use crate::query::predicate::Predicate;
use crate::query::route::{KeyedPredicate, split_predicate};
use crate::query::value::Value;
use crate::query::value_list::ValueTuple;

/// The maximum number of point reads in one hash range. A point read costs 1 RU and a query at
/// least 2.3 RU, so a query is cheaper for three or more documents.
const MAX_POINT_READS: usize = 2;
/// The size limit for a partition key value in a header. The service's own is 2,048 bytes.
const MAX_KEY_BYTES: usize = 2000;

/// A point read of one document, or a query.
#[derive(Debug, Clone)]
pub(super) enum Task {
    Point { key: PartitionKey, id: String },
    Query(QueryTask),
}

/// A query for the documents that match a predicate, in one partition key or one hash range.
#[derive(Debug, Clone)]
pub(super) struct QueryTask {
    pub(super) scope: Scope,
    pub(super) predicate: Arc<Predicate>,
    /// The predicate lists several partition keys. The driver would send one request for each, so
    /// the query is sent over REST if possible.
    pub(super) has_several_keys: bool,
}

impl QueryTask {
    /// The same task for another predicate, which must imply this one's.
    pub(super) fn with_predicate(&self, predicate: Predicate) -> Self {
        Self {
            predicate: Arc::new(predicate),
            ..self.clone()
        }
    }

    /// The same task for the documents that also meet `condition`.
    pub(super) fn and(&self, condition: Predicate) -> Self {
        self.with_predicate(Predicate::all([
            Predicate::clone(&self.predicate),
            condition,
        ]))
    }
}

/// Returns the tasks for each of `hash_ranges`, which must be sorted and disjoint. A hash range
/// that holds none of the predicate's partition keys gets no tasks.
pub(super) fn tasks_by_hash_range(
    container: &Container,
    predicate: &Predicate,
    hash_ranges: &[HashRange],
    options: &CosmosOptions,
    allows_point_reads: bool,
) -> Result<Vec<Vec<Task>>> {
    let split = |predicate: &Predicate| -> Vec<Arc<Predicate>> {
        split_predicate(predicate, options.read().max_in_list_values)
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

    let key_of = |tuple: &ValueTuple| {
        container.key(
            keyed
                .key(tuple)
                .iter()
                .map(|value| serde_json::json!(value))
                .collect(),
        )
    };
    let mut tuples_by_hash_range: Vec<Vec<&ValueTuple>> = vec![Vec::new(); hash_ranges.len()];
    for tuple in keyed.rows() {
        for index in key_of(tuple)?
            .hash_range
            .overlapping_indexes(hash_ranges, |hash_range| hash_range)
        {
            tuples_by_hash_range[index].push(tuple);
        }
    }
    // Whether the row has a complete partition key that is safe to send in a header, where the
    // service uses it exactly as given.
    let fits_key_header = |tuple: &ValueTuple| {
        let is_safe = |value: &Value| !value.is_imprecise() && value.size() < MAX_KEY_BYTES;
        let key = keyed.key(tuple);
        key.len() == container.key_paths.len() && key.iter().all(is_safe)
    };
    let tasks_for_rows = |(hash_range, tuples): (&HashRange, Vec<&ValueTuple>)| {
        let Some(first) = tuples.first() else {
            return Ok(Vec::new());
        };
        let point_read_id = |tuple: &ValueTuple| {
            keyed
                .point_read_id(tuple)
                .filter(|id| fits_key_header(tuple) && is_addressable(id))
                .map(str::to_owned)
        };
        if allows_point_reads
            && tuples.len() <= MAX_POINT_READS
            && let Some(ids) = tuples
                .iter()
                .map(|tuple| point_read_id(tuple))
                .collect::<Option<Vec<_>>>()
        {
            return tuples
                .iter()
                .zip(ids)
                .map(|(tuple, id)| {
                    Ok(Task::Point {
                        key: key_of(tuple)?,
                        id,
                    })
                })
                .collect();
        }
        let first_key = keyed.key(first);
        let has_several_keys = tuples.iter().any(|tuple| keyed.key(tuple) != first_key);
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
        Ok(split(&keyed.narrowed(&tuples))
            .into_iter()
            .map(task)
            .collect())
    };
    hash_ranges
        .iter()
        .zip(tuples_by_hash_range)
        .map(tasks_for_rows)
        .collect()
}
