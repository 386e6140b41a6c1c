//! Finds an option by any spelling of its name.

use super::definition::{OptionKey, normalize};
use super::table as key;
use crate::error::{Error, excerpt, invalid};

/// Prefixes that a name may have. DataFusion puts `format.` before a name that has no dot.
const PREFIXES: [&str; 4] = ["format.", "spark.cosmos.", "spark.cassandra.", "cosmos."];

/// Iterates over the option table.
pub(super) fn all_options() -> impl Iterator<Item = OptionKey> {
    key::SECTIONS
        .iter()
        .flat_map(|(_, keys)| keys.iter().copied())
}

/// Normalizes a name that a user has given, and removes its prefixes.
pub(super) fn normalize_option_name(name: &str) -> String {
    let name = excerpt(name.trim()).to_lowercase();
    normalize(PREFIXES.iter().fold(name.as_str(), |name, prefix| {
        name.strip_prefix(prefix).unwrap_or(name)
    }))
}

/// Looks an option up by its normalized name.
pub(super) fn find_option(normalized: &str) -> Option<OptionKey> {
    if normalized == "preferredregions" {
        return Some(key::PREFERRED_REGIONS);
    }
    all_options().find(|key| normalize(key.name) == normalized)
}

/// The error for an unknown option, which suggests the most similar name.
pub(super) fn unknown_option_error(name: &str, normalized: &str) -> Error {
    if normalized == "readonly" {
        return invalid!(
            "{name} is not an option: use --read-only, read_only in Python, or a profile"
        );
    }
    let distance = |key: &OptionKey| {
        let last_word = key.name.rsplit('.').next().unwrap_or(key.name);
        let to_last_word = strsim::damerau_levenshtein(normalized, &normalize(last_word));
        strsim::damerau_levenshtein(normalized, &normalize(key.name)).min(to_last_word + 1)
    };
    let nearest = all_options()
        .min_by_key(distance)
        .map_or("", |key| key.name);
    invalid!("unknown option '{name}': did you mean {nearest}? docs/options.md lists them all")
}
