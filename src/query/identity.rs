//! Filters on `_itemIdentity`, whose values read `id(a1).pk(["x"])`.

use super::choices::Choices;
use super::predicate::{Predicate, Test, Translation};
use super::sql::can_spell;
use super::value::Value;
use crate::json::path::Path;

/// The documents that have one of these identities.
pub(super) fn any_of<'a>(
    identities: impl Iterator<Item = &'a str>,
    key_paths: &[Path],
) -> Translation {
    Translation::superset(documents(identities.flat_map(parse_identity), key_paths))
}

/// At least the documents with these ids and keys.
pub(crate) fn documents<'a>(
    addresses: impl Iterator<Item = (&'a str, Vec<serde_json::Value>)>,
    key_paths: &[Path],
) -> Predicate {
    let id_path = Path::top("id");
    let alternatives = addresses.map(|(id, key)| {
        // A null or missing level names no value to look up.
        let levels = key_paths
            .iter()
            .zip(key)
            .filter(|(path, _)| can_spell(path))
            .filter_map(|(path, level)| {
                Some(Choices::of(path, vec![serde_json::from_value(level).ok()?]))
            });
        let has_id = Test::In(vec![Value::Text(id.to_owned())]).on(&id_path);
        Predicate::all(levels.map(Predicate::OneOf).chain([has_id]))
    });
    Predicate::any(alternatives)
}

/// The id is not escaped, so the separator can occur in it or in the key.
fn parse_identity(identity: &str) -> impl Iterator<Item = (&str, Vec<serde_json::Value>)> {
    const SEPARATOR: &str = ").pk(";
    /// The service's limits on an id and on three levels of key, with room for escapes.
    const MAX_BYTES: usize = 40 * 1024;
    let inner = identity
        .strip_prefix("id(")
        .and_then(|rest| rest.strip_suffix(')'));
    let inner = inner
        .filter(|inner| inner.len() <= MAX_BYTES)
        .unwrap_or_default();
    inner.match_indices(SEPARATOR).filter_map(|(at, _)| {
        Some((
            &inner[..at],
            serde_json::from_str(&inner[at + SEPARATOR.len()..]).ok()?,
        ))
    })
}
