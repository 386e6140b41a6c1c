//! Decides from a container's indexing policy which conditions and sort orders its index serves.

use datafusion::arrow::datatypes::Schema;
use serde::{Deserialize, Serialize};

use super::predicate::Predicate;
use crate::json::path::Path;

/// The parts of a container's indexing policy that affect queries.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct IndexingPolicy {
    indexing_mode: String,
    included_paths: Vec<Rule>,
    excluded_paths: Vec<Rule>,
    composite_indexes: Vec<Vec<CompositePath>>,
    /// The policy has changed, and its new indexes serve nothing until they are built. The service
    /// does not say which ones are new.
    pub(crate) is_building: bool,
    /// The names of the container's computed properties. They are not stored, so only a query that
    /// names one returns it, and no wildcard indexes it.
    pub(crate) computed: Vec<String>,
}

/// An included or excluded path, such as `/a/?` or `/a/*`.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Rule {
    path: String,
}

/// One path of a composite index.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct CompositePath {
    path: String,
    #[serde(default)]
    order: String,
}

/// One item of an ORDER BY.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct OrderedPath {
    pub(crate) path: Path,
    pub(crate) is_descending: bool,
}

/// How a composite index serves a sort.
#[derive(Debug, PartialEq)]
pub(crate) struct CompositeOrder {
    /// The paths that the index has before the sort keys. The filter gives each a single value.
    pub(crate) fixed: Vec<OrderedPath>,
    /// How many of the sort keys follow them.
    pub(crate) keys: usize,
}

impl IndexingPolicy {
    /// Whether the index has every document's value at a path.
    pub(crate) fn is_indexed(&self, path: &Path) -> bool {
        let min_depth = usize::from(path.0.first().is_some_and(|it| self.computed.contains(it)));
        let best_precedence = |rules: &[Rule]| {
            let precedences = rules.iter().filter_map(|rule| rule.precedence(path));
            precedences.filter(|(depth, _)| *depth >= min_depth).max()
        };
        // A lazy index may lag behind the documents.
        self.indexing_mode.eq_ignore_ascii_case("consistent")
            && (path.is("id")
                || path.is("_ts")
                || best_precedence(&self.included_paths) > best_precedence(&self.excluded_paths))
    }

    /// Returns a computed property that is a column of `schema`, if there is one.
    pub(crate) fn computed_column(&self, schema: &Schema) -> Option<&String> {
        (self.computed.iter()).find(|name| schema.fields().find(name).is_some())
    }

    /// Whether the index alone can tell which documents match.
    pub(crate) fn serves(&self, predicate: &Predicate) -> bool {
        predicate.leaves().into_iter().all(|leaf| {
            !matches!(leaf, Predicate::Template(_))
                && leaf.as_arithmetic().is_none()
                && leaf.paths().iter().all(|path| self.is_indexed(path))
        })
    }

    /// The superset that the index narrows a predicate to: the documents that the service loads.
    pub(crate) fn indexed_part(&self, predicate: &Predicate) -> Predicate {
        (predicate.without_arithmetic())
            .map_leaves(&|leaf| (!self.serves(leaf)).then_some(Predicate::TRUE))
    }

    /// The part of a predicate whose matches the service counts without loading any document.
    pub(crate) fn countable_part(&self, predicate: &Predicate) -> Predicate {
        self.indexed_part(predicate)
            .map_leaves(&|leaf| leaf.has_string_scan().then_some(Predicate::TRUE))
    }

    /// Returns the paths of a composite index that is ready, if there is one.
    pub(crate) fn first_composite_index(&self) -> Option<Vec<OrderedPath>> {
        let index = self
            .composite_indexes
            .first()
            .filter(|_| !self.is_building)?;
        Some(index.iter().map(CompositePath::parse).collect())
    }

    /// Finds the composite index that serves the most of `keys`, from the first on. `is_fixed` says
    /// whether the filter allows only one stored value at a path.
    ///
    /// An ORDER BY must name all the paths of the index, with all their directions or all reversed.
    pub(crate) fn composite_order(
        &self,
        keys: &[OrderedPath],
        is_fixed: impl Fn(&Path) -> bool,
    ) -> Option<CompositeOrder> {
        let first = keys.first().filter(|_| !self.is_building)?;
        let order_by_index = |index: &Vec<CompositePath>| {
            let mut fixed: Vec<OrderedPath> = index.iter().map(CompositePath::parse).collect();
            let start = fixed.iter().position(|item| item.path == first.path)?;
            if fixed[start].is_descending != first.is_descending {
                for item in &mut fixed {
                    item.is_descending = !item.is_descending;
                }
            }
            let sorted = fixed.split_off(start);
            let keys = keys.starts_with(&sorted).then_some(sorted.len())?;
            (fixed.iter().all(|item| is_fixed(&item.path)))
                .then_some(CompositeOrder { fixed, keys })
        };
        (self.composite_indexes.iter())
            .filter_map(order_by_index)
            .max_by_key(|order| (order.keys, order.fixed.len()))
    }
}

impl CompositePath {
    fn parse(&self) -> OrderedPath {
        OrderedPath {
            path: Path::from_definition(&self.path),
            is_descending: self.order.eq_ignore_ascii_case("descending"),
        }
    }
}

impl Rule {
    /// The rule's precedence for a path, or `None` if it does not cover the path. As in the
    /// service, a deeper rule wins, and `?` wins over `*`.
    fn precedence(&self, path: &Path) -> Option<(usize, bool)> {
        let mut named = Path::from_definition(&self.path);
        match named.0.pop()?.as_str() {
            "?" if named == *path => Some((named.0.len(), true)),
            "*" if path.starts_with(&named) => Some((named.0.len(), false)),
            _ => None,
        }
    }
}
