//! Finds the partition keys that a predicate is limited to, and splits a large predicate into
//! several queries.

use super::index::IndexingPolicy;
use super::predicate::Predicate;
use super::value::Value;
use super::value_list::{ValueList, ValueTuple};
use crate::json::path::Path;
use crate::options::CosmosOptions;

/// The maximum total size of the lists in one query.
const MAX_LIST_BYTES: usize = 256 * 1024;
/// The maximum number of rows in a list over several properties. Such a list is sent as a chain of
/// ORs, over which the SDK's planner recurses.
const MAX_ALTERNATIVES: usize = 100;

/// A predicate that is limited to known partition keys, in the form `value_list AND rest`. Each row
/// of `value_list` gives a key, or a prefix of a hierarchical key.
#[derive(Debug)]
pub(crate) struct KeyedPredicate {
    value_list: ValueList,
    /// The index in each row of each known level of the partition key.
    key_columns: Vec<usize>,
    rest: Predicate,
}

impl KeyedPredicate {
    /// Returns `None` unless the predicate limits the first level of the key to a list of values.
    pub(crate) fn new(predicate: &Predicate, key_paths: &[Path]) -> Option<Self> {
        let mut value_list = implied_value_list(predicate, key_paths)?;
        value_list.column(key_paths.first()?)?;
        let id = Path::top("id");
        let mut rest = Vec::new();
        for part in predicate.conjuncts() {
            let has_id_or_key = |list: &&ValueList| {
                list.paths()
                    .iter()
                    .any(|p| *p == id || key_paths.contains(p))
            };
            match part
                .as_value_list()
                .filter(has_id_or_key)
                .and_then(|list| value_list.joined(list))
            {
                Some(joined) => value_list = joined,
                None => rest.push(part.clone()),
            }
        }
        let key_columns = key_paths
            .iter()
            .map_while(|path| value_list.column(path))
            .collect();
        Some(Self {
            value_list,
            key_columns,
            rest: Predicate::all(rest),
        })
    }

    pub(crate) fn rows(&self) -> &[ValueTuple] {
        self.value_list.rows()
    }

    /// A row's partition key or key prefix.
    pub(crate) fn key(&self, row: &ValueTuple) -> Vec<Value> {
        self.key_columns.iter().map(|at| row[*at].clone()).collect()
    }

    /// The row's id, if the predicate tests nothing but the id and the key, so that a point read
    /// can replace the query.
    pub(crate) fn point_read_id<'a>(&self, row: &'a ValueTuple) -> Option<&'a str> {
        let id = self.value_list.column(&Path::top("id"))?;
        let has_other_paths = (0..row.len()).any(|at| at != id && !self.key_columns.contains(&at));
        match &row[id] {
            Value::Text(id) if !has_other_paths && self.rest == Predicate::TRUE => Some(id),
            _ => None,
        }
    }

    /// The predicate, limited to the given rows.
    pub(crate) fn narrowed(&self, rows: &[&ValueTuple]) -> Predicate {
        let rows = rows.iter().map(|row| (*row).clone()).collect();
        let value_list = ValueList::new(self.value_list.paths().to_vec(), rows);
        Predicate::all([Predicate::one_of(value_list), self.rest.clone()])
    }
}

/// The values that a predicate allows for some of `paths`, or `None` if it limits none of them to a
/// list.
fn implied_value_list(predicate: &Predicate, paths: &[Path]) -> Option<ValueList> {
    match predicate {
        Predicate::OneOf(value_list) => value_list.projected(paths),
        Predicate::And(parts) => {
            let mut found: Vec<ValueList> = parts
                .iter()
                .filter_map(|part| implied_value_list(part, paths))
                .collect();
            // The first levels of the key are joined first, so that it is the later ones that are
            // dropped if the join grows too large.
            found.sort_by_key(|value_list| {
                paths
                    .iter()
                    .position(|path| value_list.column(path).is_some())
            });
            found
                .into_iter()
                .reduce(|all, next| all.joined(&next).unwrap_or(all))
        }
        Predicate::Or(parts) => {
            let found: Vec<ValueList> = parts
                .iter()
                .map(|part| implied_value_list(part, paths))
                .collect::<Option<_>>()?;
            let is_common = |path: &&Path| {
                found
                    .iter()
                    .all(|value_list| value_list.column(path).is_some())
            };
            let common: Vec<Path> = paths.iter().filter(is_common).cloned().collect();
            let rows = found
                .iter()
                .map(|value_list| value_list.projected(&common).map(ValueList::into_rows));
            let rows = rows.collect::<Option<Vec<_>>>()?.concat();
            Some(ValueList::new(common, rows))
        }
        _ => None,
    }
}

/// Splits a predicate's lists so that each resulting predicate fits in a query. No document matches
/// two of them. `max_values` limits the length of a list, and 0 means no limit.
pub(crate) fn split_predicate(predicate: &Predicate, max_values: usize) -> Vec<Predicate> {
    if *predicate == Predicate::FALSE {
        return Vec::new();
    }
    let is_long = |part: &&Predicate| {
        part.as_value_list()
            .is_some_and(|list| list.rows().len() > 1)
    };
    let max_bytes = MAX_LIST_BYTES / predicate.conjuncts().iter().filter(is_long).count().max(1);
    let mut pieces = vec![Vec::new()];
    for part in predicate.conjuncts() {
        let splits = match part.as_value_list() {
            Some(list) => {
                let max_rows = match (list.varying_columns().len(), max_values) {
                    (0 | 1, 0) => usize::MAX,
                    (0 | 1, _) => max_values,
                    (_, 1..MAX_ALTERNATIVES) => max_values,
                    _ => MAX_ALTERNATIVES,
                };
                list.pieces(max_rows, max_bytes)
                    .into_iter()
                    .map(Predicate::OneOf)
                    .collect()
            }
            None => vec![part.clone()],
        };
        let extend = |piece: &Vec<Predicate>| -> Vec<Vec<Predicate>> {
            splits
                .iter()
                .map(|split| piece.iter().chain([split]).cloned().collect())
                .collect()
        };
        pieces = pieces.iter().flat_map(extend).collect();
    }
    pieces.into_iter().map(Predicate::all).collect()
}

/// Whether a predicate has a list that takes several queries, each of which would load the same
/// documents because the index does not serve the list.
pub(crate) fn repeats_loads(
    predicate: &Predicate,
    indexing: &IndexingPolicy,
    key_paths: &[Path],
    options: &CosmosOptions,
) -> bool {
    predicate.conjuncts().iter().any(|part| {
        let is_served = |path: &Path| indexing.is_indexed(path) || key_paths.contains(path);
        part.as_value_list()
            .is_some_and(|list| !list.paths().iter().any(is_served))
            && split_predicate(part, options.read().max_in_list_values).len() > 1
    })
}
