//! Finds an option by any spelling of its name.

use super::definition::{OptionKey, fold};
use super::table as key;
use crate::error::{Error, excerpt, invalid};

/// Prefixes that a name may have. DataFusion puts `format.` before a name that has no dot.
const PREFIXES: [&str; 4] = ["format.", "spark.cosmos.", "spark.cassandra.", "cosmos."];

pub(super) fn all() -> impl Iterator<Item = OptionKey> {
    key::SECTIONS
        .iter()
        .flat_map(|(_, keys)| keys.iter().copied())
}

pub(super) fn fold_name(name: &str) -> String {
    let name = excerpt(name.trim()).to_lowercase();
    fold(PREFIXES.iter().fold(name.as_str(), |name, p| {
        name.strip_prefix(p).unwrap_or(name)
    }))
}

pub(super) fn find(folded: &str) -> Option<OptionKey> {
    if folded == "preferredregions" {
        return Some(key::PREFERRED_REGIONS);
    }
    all().find(|key| fold(key.name) == folded)
}

pub(super) fn unknown(name: &str, folded: &str) -> Error {
    let distance = |key: &OptionKey| {
        let last_word = key.name.rsplit('.').next().unwrap_or(key.name);
        let to_last_word = strsim::damerau_levenshtein(folded, &fold(last_word));
        strsim::damerau_levenshtein(folded, &fold(key.name)).min(to_last_word + 1)
    };
    let nearest = all().min_by_key(distance).map_or("", |key| key.name);
    invalid!("unknown option '{name}': did you mean {nearest}? docs/options.md lists them all")
}
