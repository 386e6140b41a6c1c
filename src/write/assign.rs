//! Turns the assignments of one row into the changes of a patch.

use bytes::{Bytes, BytesMut};
use serde_json::Value;

use super::limits::{checked_ttl, data_error};
use super::patch::{Change, PatchAction, json_equals};
use super::target::{Target, order_removals};
use crate::error::{Result, excerpt};
use crate::json::documents::{find, members, parse};
use crate::json::encode::{Encoder, json_or_error};
use crate::json::path::{Path, pointer_to};
use crate::json::{is_metadata_property, raw};

/// The new values of most documents fit in a buffer of this size.
const BUFFER_BYTES: usize = 512;

/// One assignment's columns in a batch: see [`Assignment`](super::actions::Assignment).
pub(super) struct AssignedValues {
    pub(super) target: Target,
    pub(super) values: Option<Encoder>,
    pub(super) stored: Option<Encoder>,
}

/// Collects the changes to one document.
pub(super) struct DocumentChanges<'a> {
    id: &'a str,
    /// The document's partition key, as a JSON array.
    key_json: &'a str,
    key_paths: &'a [Path],
    changes: Vec<Change>,
    /// The path of each nested target so far, with a `/` at its end.
    places: Vec<String>,
}

impl<'a> DocumentChanges<'a> {
    pub(super) fn new(id: &'a str, key_json: &'a str, key_paths: &'a [Path]) -> Self {
        Self {
            id,
            key_json,
            key_paths,
            changes: Vec::new(),
            places: Vec::new(),
        }
    }

    /// Adds a row's assignments. A target is removed if the inclusion mode would leave its value out
    /// of a new document.
    pub(super) fn assign(&mut self, assignments: &[AssignedValues], row: usize) -> Result<()> {
        self.changes.reserve_exact(assignments.len());
        // The values share one allocation, since allocating is most of the cost of a wide SET.
        let mut shared = BytesMut::with_capacity(BUFFER_BYTES);
        let mut json = Vec::with_capacity(BUFFER_BYTES);
        for assigned in assignments {
            let is_kept = |values: &&Encoder| assigned.target.is_item() || !values.is_omitted(row);
            let mut value = None;
            if let Some(values) = assigned.values.as_ref().filter(is_kept) {
                json.clear();
                values.write(row, &mut json)?;
                shared.extend_from_slice(&json);
                value = Some(shared.split().freeze());
            }
            self.assign_one(assigned, row, value)?;
        }
        Ok(())
    }

    fn assign_one(
        &mut self,
        assigned: &AssignedValues,
        row: usize,
        value: Option<Bytes>,
    ) -> Result<()> {
        let target = &assigned.target;
        match &assigned.stored {
            Some(stored) => {
                let (stored, before) = (stored.text(row).map(str::as_bytes), self.changes.len());
                target.push_changes(stored, value, &mut self.changes)?;
                self.check_is_new_place(target, before)
            }
            None => self.replace_property(&target.property, value),
        }
    }

    /// Fails if the changes from `first` on are to a place that an earlier assignment has, as `[2]`
    /// and `[-1]` are in an array of two.
    fn check_is_new_place(&mut self, target: &Target, first: usize) -> Result<()> {
        let Some(change) = self.changes[first..].last() else {
            return Ok(());
        };
        let place = format!("{}/", change.path);
        let overlaps = |other: &String| place.starts_with(other) || other.starts_with(&place);
        if self.places.iter().any(overlaps) {
            return data_error(format!(
                "SET assigns {target} twice, under two numbers: leave one out"
            ));
        }
        self.places.push(place);
        Ok(())
    }

    /// Assigns each property of a JSON object, except system properties.
    pub(super) fn assign_all(&mut self, document: &str) -> Result<()> {
        let mut properties = Vec::new();
        members(json_or_error(document)?, |name, value| {
            if !is_metadata_property(name) {
                properties.push((name.to_owned(), Bytes::copy_from_slice(value)));
            }
        })
        .or_else(|error| data_error(format!("its source is not a JSON object: {error}")))?;
        (properties.into_iter())
            .try_for_each(|(name, value)| self.replace_property(&name, Some(value)))
    }

    /// Adds the change that replaces a top-level property, or removes it if there is no value. A
    /// NULL `ttl` is removed too.
    fn replace_property(&mut self, name: &str, value: Option<Bytes>) -> Result<()> {
        self.check_same_address(name, value.as_deref())?;
        if name == "id" || self.key_paths.iter().any(|path| path.is(name)) {
            return Ok(());
        }
        let value = match value {
            Some(value) if name == "ttl" && *value == *b"null" => None,
            Some(value) if name == "ttl" => Some(checked_ttl(&value)?.to_string().into()),
            value => value,
        };
        self.changes.push(Change {
            action: value
                .as_ref()
                .map_or(PatchAction::Unset, |_| PatchAction::Set),
            path: pointer_to(name),
            value: value.unwrap_or_default(),
        });
        Ok(())
    }

    /// Fails if a property's new value would change the id or the partition key. A MERGE may name
    /// them, as `SET *` does, so long as they stay as they are.
    fn check_same_address(&self, name: &str, value: Option<&[u8]>) -> Result<()> {
        let changed = |what: &dyn std::fmt::Display, new: Option<&[u8]>| {
            data_error(format!(
                "its {what} cannot be changed to {}: match on it in ON, or list the columns to SET",
                excerpt(&String::from_utf8_lossy(new.unwrap_or(b"null")))
            ))
        };
        // As in an INSERT, an id may be given as a number.
        let is_same_id = |id: &[u8]| {
            id == self.id.as_bytes() || parse::<String>(id).is_ok_and(|id| id == self.id)
        };
        if name == "id" && !value.is_some_and(is_same_id) {
            return changed(&name, value);
        }
        for (path, stored) in self
            .key_paths
            .iter()
            .zip(raw::items(self.key_json.as_bytes()))
        {
            let Some((_, within)) = path.0.split_first().filter(|(first, _)| *first == name) else {
                continue;
            };
            let new = value.and_then(|value| find(value, within));
            // In a partition key, `{}` stands for a missing property.
            let is_same = match new {
                // A CSV file gives `4410` for the key `"4410"`.
                Some(new) if new != stored && stored == [b"\"", new, b"\""].concat() => true,
                Some(new) if new != stored => json_equals(&parse::<Value>(new)?, &parse(stored)?),
                Some(_) => true,
                None => stored == b"{}",
            };
            if !is_same && name != "id" {
                return changed(&format!("partition key {path}"), new);
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Vec<Change> {
        order_removals(&mut self.changes);
        self.changes
    }
}
