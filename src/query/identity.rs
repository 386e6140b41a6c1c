//! Translates filters on `_itemIdentity`, whose values have the form `id(a1).pk(["x"])`.

use super::predicate::{Predicate, Test, Translation};
use super::sql::can_quote;
use super::value::Value;
use super::value_list::ValueList;
use crate::json::path::Path;

/// Matches at least the documents that have one of these identities.
pub(super) fn any_of<'a>(
    identities: impl Iterator<Item = &'a str>,
    key_paths: &[Path],
) -> Translation {
    Translation::superset(documents(identities.flat_map(parse_identity), key_paths))
}

/// Matches at least the documents that have one of these pairs of id and partition key.
pub(crate) fn documents<'a>(
    addresses: impl Iterator<Item = (&'a str, Vec<serde_json::Value>)>,
    key_paths: &[Path],
) -> Predicate {
    let id_path = Path::top("id");
    let alternatives = addresses.map(|(id, key)| {
        // A null or missing level of the key has no value to compare with, so it is not tested.
        let levels = key_paths
            .iter()
            .zip(key)
            .filter(|(path, _)| can_quote(path))
            .filter_map(|(path, level)| {
                Some(ValueList::of(
                    path,
                    vec![serde_json::from_value(level).ok()?],
                ))
            });
        let has_id = Test::In(vec![Value::Text(id.to_owned())]).on(&id_path);
        Predicate::all(levels.map(Predicate::OneOf).chain([has_id]))
    });
    Predicate::any(alternatives)
}

/// Returns every way to split an identity into an id and a key. There can be several, because the
/// id is not escaped and the separator can occur in either part.
fn parse_identity(identity: &str) -> impl Iterator<Item = (&str, Vec<serde_json::Value>)> {
    const SEPARATOR: &str = ").pk(";
    /// No valid identity is longer, given the service's limits on an id and on three levels of key,
    /// with a margin for escapes.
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
