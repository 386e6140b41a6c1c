//! Decides from a container's indexing policy whether ORDER BY can use a path.

use serde::Deserialize;

use crate::json::path::Path;

/// The parts of a container's indexing policy that affect ORDER BY.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct IndexingPolicy {
    indexing_mode: String,
    included_paths: Vec<Rule>,
    excluded_paths: Vec<Rule>,
}

/// An included or excluded path, such as `/a/?` or `/a/*`.
#[derive(Debug, Clone, Deserialize)]
struct Rule {
    path: String,
}

impl IndexingPolicy {
    /// Whether the service can sort by a path without missing any document that has a value there.
    pub(crate) fn can_sort_by(&self, path: &Path) -> bool {
        let best_precedence =
            |rules: &[Rule]| rules.iter().filter_map(|rule| rule.precedence(path)).max();
        // A lazy index may lag behind the documents.
        self.indexing_mode.eq_ignore_ascii_case("consistent")
            && (path.is("id")
                || path.is("_ts")
                || best_precedence(&self.included_paths) > best_precedence(&self.excluded_paths))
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
