//! The two versions of a document that a preview shows and an undo saves: as it is stored, and as a
//! job's write would leave it.
//!
//! If the statement's scan has not brought the stored version, the job reads it first. The write
//! then goes under that version's etag, so that it cannot replace any other.

use bytes::Bytes;
use serde_json::{Map, Value};

use super::job::{Job, JobKind, PostponedWrite, Stored, read_operation};
use super::patch::{Attempt, Change, json_equals};
use crate::cosmos::{OperationType, Status};
use crate::json::documents::{member, parse};
use crate::json::encode::close_bracket;
use crate::json::text::{push_json, without_lone_surrogates};
use crate::json::{SYSTEM_PROPERTIES, raw};

/// What a write does to its document.
pub(super) enum Effect<'a> {
    Stores(&'a Bytes),
    Patches(&'a [Change]),
    Deletes,
}

impl Job {
    /// Puts a read of the document before the job's write.
    pub(super) fn read_first(&mut self) {
        let operation = std::mem::replace(&mut self.operation, read_operation());
        // A patch has a way of its own from a read to a write.
        if operation.operation_type != OperationType::Patch {
            self.postponed = Some(Box::new(PostponedWrite {
                operation,
                refused_creates: 0,
            }));
        }
    }

    /// Makes the postponed write the current step, under the etag that has been read. Returns the
    /// status with which the service would refuse it, if it would.
    pub(super) fn resume_write(&mut self, etag: Option<String>) -> Option<Status> {
        let postponed = self.postponed.take()?;
        self.operation = postponed.operation.clone();
        let write = &mut self.operation;
        // A write without a condition of its own starts again if another writer comes between.
        if write.operation_type != OperationType::Create && write.if_match.is_none() {
            self.postponed = Some(postponed);
        }
        match (write.operation_type, etag) {
            (OperationType::Upsert | OperationType::Create, None) => {
                write.operation_type = OperationType::Create;
            }
            (OperationType::Create, Some(_)) => return Some(Status::CONFLICT),
            (_, None) => return Some(Status::NOT_FOUND),
            (_, etag) if write.if_match.is_some() && write.if_match != etag => {
                return Some(Status::PRECONDITION_FAILED);
            }
            (OperationType::Upsert, etag) => {
                (write.operation_type, write.if_match) = (OperationType::Replace, etag);
            }
            (_, etag) => write.if_match = etag,
        }
        None
    }

    /// Returns the stored document, if it is known to exist.
    pub(super) fn before(&self) -> Option<&Bytes> {
        match &self.stored {
            Stored::Found(document) => Some(document),
            Stored::Unknown | Stored::Missing => None,
        }
    }

    /// Returns what the current step does, which must be a write.
    pub(super) fn effect(&self) -> Effect<'_> {
        match (self.operation.operation_type, &self.kind) {
            (OperationType::Delete, _) => Effect::Deletes,
            (OperationType::Patch, JobKind::Update { changes, .. }) => Effect::Patches(changes),
            (OperationType::Patch, JobKind::Patch(state)) => Effect::Patches(&state.patch.changes),
            _ => Effect::Stores(&self.operation.body),
        }
    }

    /// Returns the document as the current step would leave it, or `None` if it deletes it.
    pub(super) fn after(&self) -> Result<Option<Bytes>, String> {
        Ok(match self.effect() {
            Effect::Stores(document) => Some(document.clone()),
            Effect::Patches(changes) => {
                Some(patched(self.before().map_or(b"{}", |it| it), changes)?)
            }
            Effect::Deletes => None,
        })
    }
}

/// Applies changes as the service would. The properties that they do not name keep their text.
pub(super) fn patched(document: &[u8], changes: &[Change]) -> Result<Bytes, String> {
    let names: Vec<String> = changes.iter().filter_map(|it| it.names().next()).collect();
    let mut changed = Map::new();
    for name in &names {
        if let Some(value) = member(document, name) {
            let value = parsed(value).ok_or_else(|| format!("its {name} cannot be parsed"))?;
            changed.insert(name.clone(), value);
        }
    }
    let mut changed = Value::Object(changed);
    for change in changes {
        change.apply(&mut changed, Attempt::First)?;
    }
    let mut changed = changed
        .as_object_mut()
        .map(std::mem::take)
        .unwrap_or_default();

    let mut out = vec![b'{'];
    let push_member = |name: &str, value: &Value, out: &mut Vec<u8>| {
        push_json(name, out);
        out.push(b':');
        push_json(value, out);
        out.push(b',');
    };
    for member in raw::members(document) {
        if !names.iter().any(|name| member.is_named(name)) {
            member.copy_to(&mut out);
        } else if let Some(value) = changed.shift_remove(member.name().as_ref()) {
            push_member(&member.name(), &value, &mut out);
        }
    }
    for (name, value) in &changed {
        push_member(name, value, &mut out);
    }
    close_bracket(&mut out, b'}');
    Ok(out.into())
}

/// Returns a document without the properties that the service adds.
pub(super) fn without_system_properties(document: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(document.len());
    push_without_system_properties(document, &mut out);
    out
}

pub(super) fn push_without_system_properties(document: &[u8], out: &mut Vec<u8>) {
    out.push(b'{');
    for member in raw::members(document) {
        if !(member.may_be_reserved() && SYSTEM_PROPERTIES.contains(&member.name().as_ref())) {
            member.copy_to(out);
        }
    }
    close_bracket(out, b'}');
}

fn parsed(json: &[u8]) -> Option<Value> {
    parse(without_lone_surrogates(json).as_deref().unwrap_or(json)).ok()
}

/// Whether two documents have the same content, apart from the properties that the service adds.
pub(super) fn are_same(a: Option<&Bytes>, b: Option<&Bytes>) -> bool {
    let Some((a, b)) = a.zip(b) else {
        return a.is_none() && b.is_none();
    };
    let (a, b) = (without_system_properties(a), without_system_properties(b));
    a == b || (parsed(&a).zip(parsed(&b))).is_some_and(|(a, b)| json_equals(&a, &b))
}
