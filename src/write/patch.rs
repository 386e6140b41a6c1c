//! Patch operations: encodes them for the service, or applies them locally by the same rules.

use bytes::Bytes;
use serde_json::{Map, Value, json};

use crate::error::excerpt;
use crate::json::PATCH_TRACKING;
use crate::json::documents::parse;
use crate::json::encode::close_bracket;
use crate::json::text::push_json;

/// The service's limit on the operations in one patch request.
const MAX_OPERATIONS: usize = 10;
/// How long a document keeps the tracking entry of an applied patch. It is the SDK's default.
const TRACKING_RETENTION_SECONDS: i64 = 300;
/// How many tracking entries a document keeps. It is the SDK's default.
const MAX_TRACKING_ENTRIES: usize = 1000;

/// The service's patch operations, and two that are only applied locally.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum PatchAction {
    Add,
    Set,
    Replace,
    Remove,
    Increment,
    /// Like `Set`, but creates any missing parent object. The service has no such operation.
    Merge,
    /// Like `Remove`, but the property may be absent. The service has no such operation.
    Unset,
}

/// One patch operation on one property or array item.
#[derive(Debug, Clone)]
pub(super) struct Change {
    pub(super) action: PatchAction,
    /// The target, as a JSON pointer.
    pub(super) path: String,
    /// The operand as JSON text. It is empty for a removal.
    pub(super) value: Bytes,
}

/// Whether a change may already have been applied to the document.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Attempt {
    /// No earlier attempt can have been applied.
    First,
    /// An earlier attempt may have been applied, so a property to remove may already be gone.
    Repeat,
}

impl Change {
    /// Returns the names and indexes along the path.
    pub(super) fn names(&self) -> impl Iterator<Item = String> {
        let escaped = self.path.split('/').skip(1);
        escaped.map(|name| name.replace("~1", "/").replace("~0", "~"))
    }

    /// Whether applying it twice differs from applying it once.
    pub(super) fn is_cumulative(&self) -> bool {
        let last = self.path.rsplit('/').next().unwrap_or_default();
        let is_in_array = last == "-" || last.parse::<usize>().is_ok();
        self.action == PatchAction::Increment
            || (is_in_array
                && self.action != PatchAction::Replace
                && self.action != PatchAction::Merge)
    }

    /// Whether the document has this change's value at its path, or nothing there for a removal.
    fn is_reflected_in(&self, document: &Value) -> bool {
        match (
            document.pointer(&self.path),
            parse::<Value>(&self.value).ok(),
        ) {
            (Some(stored), Some(expected)) => json_equals(stored, &expected),
            (stored, expected) => stored.is_none() && expected.is_none(),
        }
    }

    /// Applies the change as the service would. The error says why it does not fit the document.
    pub(super) fn apply(&self, document: &mut Value, attempt: Attempt) -> Result<(), String> {
        let missing = || format!("it has no property {} to change", self.path);
        let mut names: Vec<String> = self.names().collect();
        let last = names.pop().ok_or_else(missing)?;
        let mut parent = document;
        for name in names {
            parent = match parent {
                Value::Object(members) => {
                    if self.action == PatchAction::Merge
                        && members.get(&name).is_none_or(Value::is_null)
                    {
                        members.insert(name.clone(), json!({}));
                    }
                    members.get_mut(&name).ok_or_else(missing)?
                }
                Value::Array(items) => name
                    .parse()
                    .ok()
                    .and_then(|at: usize| items.get_mut(at))
                    .ok_or_else(missing)?,
                _ => return Err(missing()),
            };
        }
        let is_removal = matches!(self.action, PatchAction::Remove | PatchAction::Unset);
        let value = if is_removal {
            Value::Null
        } else {
            parse(&self.value).map_err(|error| error.to_string())?
        };
        let is_applied = match parent {
            Value::Object(members) => self.apply_to_member(members, last, value)?,
            Value::Array(items) => self.apply_to_item(items, &last, value)?,
            _ => false,
        };
        let may_be_absent =
            self.action == PatchAction::Unset || (is_removal && attempt == Attempt::Repeat);
        if is_applied || may_be_absent {
            Ok(())
        } else {
            Err(missing())
        }
    }

    /// Applies the change to a member of an object. Returns false if the member is needed and
    /// absent.
    fn apply_to_member(
        &self,
        members: &mut Map<String, Value>,
        name: String,
        value: Value,
    ) -> Result<bool, String> {
        match (self.action, members.get_mut(&name)) {
            (PatchAction::Remove | PatchAction::Unset, _) => {
                return Ok(members.shift_remove(&name).is_some());
            }
            (PatchAction::Replace, None) => return Ok(false),
            (PatchAction::Increment, Some(stored)) => *stored = self.sum(stored, &value)?,
            _ => drop(members.insert(name, value)),
        }
        Ok(true)
    }

    /// Applies the change to an array, where the position `-` means the end. Returns false if there
    /// is no such position.
    fn apply_to_item(
        &self,
        items: &mut Vec<Value>,
        position: &str,
        value: Value,
    ) -> Result<bool, String> {
        let Some(at) = (if position == "-" {
            Some(items.len())
        } else {
            position.parse().ok()
        }) else {
            return Ok(false);
        };
        match (self.action, at.cmp(&items.len())) {
            (PatchAction::Add, order) if order.is_le() => items.insert(at, value),
            (PatchAction::Set | PatchAction::Merge, order) if order.is_eq() => items.push(value),
            (_, order) if order.is_ge() => return Ok(false),
            (PatchAction::Remove | PatchAction::Unset, _) => drop(items.remove(at)),
            (PatchAction::Increment, _) => items[at] = self.sum(&items[at], &value)?,
            _ => items[at] = value,
        }
        Ok(true)
    }

    /// Adds an increment to a stored number, exactly if both are integers.
    fn sum(&self, stored: &Value, step: &Value) -> Result<Value, String> {
        let sum = match stored.as_i64().zip(step.as_i64()) {
            Some((a, b)) => a.checked_add(b).map(Value::from),
            None => stored
                .as_f64()
                .zip(step.as_f64())
                .map(|(a, b)| a + b)
                .filter(|sum| sum.is_finite())
                .map(Value::from),
        };
        sum.ok_or_else(|| {
            format!(
                "its property {} holds {}, which cannot be incremented by {step}",
                self.path,
                excerpt(&stored.to_string())
            )
        })
    }
}

/// Encodes the changes as one patch request. Returns `None` if one request cannot hold them, or if
/// it would not be safe to send twice.
pub(super) fn patch_request_body(changes: &[Change]) -> Option<Bytes> {
    let is_idempotent =
        |change: &Change| !change.is_cumulative() && change.action != PatchAction::Remove;
    conditional_patch_body(changes).filter(|_| changes.iter().all(is_idempotent))
}

/// Like [`patch_request_body`], for a request under an etag, which cannot be applied twice.
pub(super) fn conditional_patch_body(changes: &[Change]) -> Option<Bytes> {
    // The service has refused such a name, which it takes for the number of an item
    // (Azure/azure-cosmos-dotnet-v3#4817).
    let is_long_number =
        |name: &str| name.len() >= 20 && name.bytes().all(|it| it.is_ascii_digit());
    let has_long_number = |change: &Change| change.path.split('/').any(is_long_number);
    if changes.len() > MAX_OPERATIONS || changes.iter().any(has_long_number) {
        return None;
    }
    const OPENING: &[u8] = br#"{"operations":["#;
    const LONGEST_SYNTAX: &str = r#"{"op":"replace","path":"","value":},"#;
    let size = |change: &Change| LONGEST_SYNTAX.len() + change.path.len() + change.value.len();
    let mut body = Vec::with_capacity(OPENING.len() + changes.iter().map(size).sum::<usize>() + 1);
    body.extend_from_slice(OPENING);
    for change in changes {
        body.extend_from_slice(match change.action {
            PatchAction::Add => br#"{"op":"add","path":"#,
            PatchAction::Set => br#"{"op":"set","path":"#,
            PatchAction::Replace => br#"{"op":"replace","path":"#,
            PatchAction::Remove => br#"{"op":"remove","path":"#,
            _ => return None,
        });
        push_json(&change.path, &mut body);
        if change.action != PatchAction::Remove {
            body.extend_from_slice(br#","value":"#);
            body.extend_from_slice(&change.value);
        }
        body.extend_from_slice(b"},");
    }
    close_bracket(&mut body, b']');
    body.push(b'}');
    Some(body.into())
}

/// Whether the document is as the changes would leave it. A change that only makes the parent for
/// a later one is passed over.
pub(super) fn are_reflected_in(changes: &[Change], document: &Value) -> bool {
    changes.iter().all(|change| {
        let is_within = |other: &Change| {
            let rest = other.path.strip_prefix(&change.path);
            rest.is_some_and(|rest| rest.starts_with('/'))
        };
        change.is_reflected_in(document)
            || (*change.value == *b"{}" && changes.iter().any(is_within))
    })
}

/// Compares JSON values as the service does, which may return 1.0 as 1.
pub(super) fn json_equals(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(x), Value::Number(y)) if x.is_f64() || y.is_f64() => {
            x.as_f64() == y.as_f64()
        }
        (Value::Array(x), Value::Array(y)) => {
            x.len() == y.len() && x.iter().zip(y).all(|(x, y)| json_equals(x, y))
        }
        (Value::Object(x), Value::Object(y)) => {
            x.len() == y.len()
                && x.iter()
                    .all(|(name, x)| y.get(name).is_some_and(|y| json_equals(x, y)))
        }
        _ => a == b,
    }
}

/// Whether the document records that the patch with this tracking id was applied.
pub(super) fn has_tracking_entry(document: &Value, id: &str) -> bool {
    document[PATCH_TRACKING]
        .as_array()
        .is_some_and(|entries| entries.iter().any(|entry| entry["trackingId"] == id))
}

/// Records a patch in the document that it changes, as the SDK does, so that a retry can tell that
/// it was applied. Expired entries are dropped.
pub(super) fn add_tracking_entry(document: &mut Value, id: &str) {
    let now = document["_ts"].as_i64().unwrap_or(0);
    let mut entries = document[PATCH_TRACKING]
        .as_array()
        .cloned()
        .unwrap_or_default();
    // The last entry has the time of the version before its write. Its true time is that of the
    // current version.
    if let Some(last) = entries.last_mut().and_then(Value::as_object_mut) {
        last.insert("attemptedAt".to_owned(), now.into());
    }
    entries.retain(|entry| {
        let (at, retention) = (
            entry["attemptedAt"].as_i64(),
            entry["retentionSeconds"].as_i64(),
        );
        at.unwrap_or(0)
            .saturating_add(retention.unwrap_or(TRACKING_RETENTION_SECONDS))
            >= now
    });
    entries.drain(..entries.len().saturating_sub(MAX_TRACKING_ENTRIES - 1));
    entries.push(json!({
        "trackingId": id,
        "attemptedAt": now,
        "retentionSeconds": TRACKING_RETENTION_SECONDS,
    }));
    if let Some(members) = document.as_object_mut() {
        members.insert(PATCH_TRACKING.to_owned(), entries.into());
    }
}
