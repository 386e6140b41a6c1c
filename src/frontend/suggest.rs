//! Finds the name that a misspelt one may stand for.

use super::names::{FullName, Names, quoted};

/// The most names that a message lists.
const MAX_LISTED_NAMES: usize = 30;

/// Returns the known table that is nearest to a name of one to three parts.
pub(crate) fn nearest_table(parts: &[String], names: &Names) -> Option<String> {
    let (own_name, qualifiers) = parts.split_last()?;
    let rank = |table: FullName| {
        let database = qualifiers
            .last()
            .cloned()
            .unwrap_or(names.defaults()[1].clone());
        let own = closeness(own_name, &table[2])?;
        Some((
            (own, strsim::damerau_levenshtein(&database, &table[1])),
            table,
        ))
    };
    let (_, table) = names.all_tables().into_iter().filter_map(rank).min()?;
    Some(names.shortest(&table))
}

pub(crate) fn nearest<'a>(name: &str, known: &'a [String]) -> Option<&'a String> {
    let ranked = (known.iter()).filter_map(|other| Some((closeness(name, other)?, other)));
    ranked.min().map(|(_, other)| other)
}

/// Returns the number of edits between two names, if it is small enough for a slip.
fn closeness(name: &str, other: &str) -> Option<usize> {
    let edits = strsim::damerau_levenshtein(&name.to_lowercase(), &other.to_lowercase());
    (edits <= (name.chars().count() + 1) / 3).then_some(edits)
}

pub(crate) fn did_you_mean(name: Option<String>) -> String {
    name.map_or(String::new(), |name| format!(". Did you mean {name}?"))
}

/// Suggests the nearest of the `known` names, or lists them if none is near.
pub(crate) fn suggest_or_list(name: &str, known: &[String], noun: &str) -> String {
    let nearest = nearest(name, known).filter(|nearest| *nearest != name);
    if nearest.is_some() || known.is_empty() {
        return did_you_mean(nearest.map(|nearest| quoted(nearest)));
    }
    let mut listed: Vec<String> = known
        .iter()
        .take(MAX_LISTED_NAMES)
        .map(|n| quoted(n))
        .collect();
    if known.len() > MAX_LISTED_NAMES {
        listed.push(format!("and {} more", known.len() - MAX_LISTED_NAMES));
    }
    format!(". The {noun} are {}", listed.join(", "))
}
