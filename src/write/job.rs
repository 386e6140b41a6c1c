//! What one row does to one document, as steps that are each safe to send again.
//!
//! A write whose reply is lost may or may not have been applied. So a step is either idempotent or
//! sent under an etag, and when a repeat then finds the document changed, it is read. Finding the
//! wanted values there proves nothing, since another writer may have stored the same.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::failure::{BadRow, Cause};
use super::patch::{Change, is_same, is_tracked, request_body, track};
use super::patch_config::Filter;

use crate::cosmos::{Address, Attempts, Operation, OperationType, Outcome, Status, code};
use crate::error::ErrorKind;
use crate::json::SYSTEM_PROPERTIES;
use crate::json::documents::parse;

/// The service's limit on the size of a document.
pub(super) const MAX_DOCUMENT_BYTES: usize = 2 * 1024 * 1024;
/// How often a read-modify-write starts over because another writer came between.
const MAX_CONFLICTS: usize = 100;
/// A create that conflicts although the document is not there has met a unique key.
const MAX_REFUSED_CREATES: usize = 3;

#[derive(Debug)]
pub(super) struct Job {
    pub(super) address: Address,
    pub(super) operation: Operation,
    /// Set while the next step is to ask whether this filter holds, before `operation` is sent.
    pub(super) check: Option<Arc<Filter>>,
    /// A write was sent, and may have been applied.
    pub(super) may_be_applied: bool,
    /// If its etag fails, the row is computed again instead of being skipped.
    pub(super) is_recomputed: bool,
    /// It did not get through in bulk.
    pub(super) goes_alone: bool,
    /// What the retry policy has counted for it: failures, throttling and splits.
    pub(super) attempts: Attempts,
    /// How often another writer changed the document between a read and the write.
    pub(super) conflicts: usize,
    /// The bytes that it counts as while it is pending.
    pub(super) weight: usize,
    intent: Intent,
    /// The last whole document that was sent, once another step has taken its place.
    sent: Bytes,
}

#[derive(Debug)]
pub(super) struct Patch {
    pub(super) changes: Vec<Change>,
    pub(super) must_exist: bool,
    pub(super) filter: Option<Arc<Filter>>,
    /// What to apply the changes to if there is no document.
    pub(super) base: Option<Value>,
}

#[derive(Debug)]
enum Intent {
    Upsert,
    /// Create, or replace under an etag. It is skipped if the condition fails.
    WriteIf {
        conflict: Option<Cause>,
    },
    Delete,
    Patch(Box<Patching>),
    /// An UPDATE, whose values hold only for one version of the document.
    Update {
        changes: Vec<Change>,
        etag: String,
        reads: ReadsAssigned,
    },
}

/// Where an UPDATE reads the properties that it assigns. That decides what a lost reply means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadsAssigned {
    /// It does not matter who stored the values, or how often.
    Nowhere,
    /// The values are right whoever stored them, but only one writer may claim the change.
    InCondition,
    /// Applying it once differs from applying it twice, or not at all.
    InValues,
}

#[derive(Debug)]
struct Patching {
    patch: Patch,
    tracking_id: Option<String>,
    refused_creates: usize,
    /// Why the changes do not apply, kept until it is known whether the filter holds.
    obstacle: Option<String>,
}

#[derive(Debug)]
pub(super) enum Verdict {
    /// There is another step to send.
    Continue,
    Written,
    Skipped,
    /// Its reply was lost, so it may have been applied. Nothing is left to do either way.
    Unconfirmed,
    /// Its reply was lost, and the document is only right if it was applied.
    Unknown,
    /// The document is no longer the version that the row was computed from.
    Changed,
    Refused(Cause),
}

impl Job {
    fn new(address: Address, intent: Intent, operation: Operation) -> Self {
        let changes = match &intent {
            Intent::Patch(patching) => patching.patch.changes.as_slice(),
            Intent::Update { changes, .. } => changes,
            _ => &[],
        };
        let weight = size_of::<Self>()
            + operation.size(&address)
            + changes
                .iter()
                .map(|c| c.path.len() + c.value.len())
                .sum::<usize>();
        Self {
            address,
            operation,
            intent,
            weight,
            check: None,
            may_be_applied: false,
            is_recomputed: false,
            goes_alone: false,
            attempts: Attempts::default(),
            conflicts: 0,

            sent: Bytes::new(),
        }
    }

    pub(super) fn upsert(address: Address, document: Bytes) -> Self {
        Self::new(
            address,
            Intent::Upsert,
            Operation::new(OperationType::Upsert, document),
        )
    }

    pub(super) fn create(address: Address, document: Bytes) -> Self {
        Self::new(
            address,
            Intent::WriteIf { conflict: None },
            Operation::new(OperationType::Create, document),
        )
    }

    pub(super) fn replace(address: Address, body: Bytes, etag: String) -> Self {
        Self::new(
            address,
            Intent::WriteIf { conflict: None },
            Operation {
                operation_type: OperationType::Replace,
                body,
                if_match: Some(etag),
            },
        )
    }

    pub(super) fn delete(address: Address, if_match: Option<String>) -> Self {
        Self::new(
            address,
            Intent::Delete,
            Operation {
                operation_type: OperationType::Delete,
                body: Bytes::new(),
                if_match,
            },
        )
    }

    pub(super) fn patch(address: Address, patch: Patch) -> Self {
        let direct =
            request_body(&patch.changes).filter(|_| patch.filter.is_none() && patch.base.is_none());
        let operation = direct.map_or(read(), |body| Operation::new(OperationType::Patch, body));
        let tracking_id = patch
            .changes
            .iter()
            .any(Change::accumulates)
            .then(|| uuid::Uuid::new_v4().to_string());
        Self::new(
            address,
            Intent::Patch(Box::new(Patching {
                patch,
                tracking_id,
                refused_creates: 0,
                obstacle: None,
            })),
            operation,
        )
    }

    pub(super) fn update(
        address: Address,
        changes: Vec<Change>,
        etag: String,
        reads: ReadsAssigned,
    ) -> Self {
        let operation = request_body(&changes).map_or(read(), |body| Operation {
            operation_type: OperationType::Patch,
            body,
            if_match: Some(etag.clone()),
        });
        Self::new(
            address,
            Intent::Update {
                changes,
                etag,
                reads,
            },
            operation,
        )
    }

    /// This job's row, as one that cannot be written.
    pub(super) fn bad_row(&self, cause: Cause) -> BadRow {
        BadRow {
            id: Some(self.address.id.clone()),
            key_text: Some(self.address.key_text.clone()),
            cause,
        }
    }

    /// The document that it is for.
    pub(super) fn identity(&self) -> String {
        [self.address.key_text.as_str(), self.address.id.as_str()].concat()
    }

    /// Whether the present step stores a whole document, whatever was there before.
    pub(super) fn overwrites(&self) -> bool {
        matches!(self.intent, Intent::Upsert | Intent::WriteIf { .. })
    }

    /// Takes the service's final answer to the present step.
    pub(super) fn advance(&mut self, outcome: &Outcome, has_unique_keys: bool) -> Verdict {
        let cause = || Cause::of_outcome(outcome);
        if self.operation.operation_type == OperationType::Read {
            return match outcome.status {
                Status::NOT_FOUND => self.after_read(None),
                status if !status.is_success() => Verdict::Refused(cause()),
                _ => match parse::<Value>(&outcome.body) {
                    Ok(document) if document["_etag"].is_string() => {
                        self.after_read(Some(document))
                    }
                    _ => {
                        Verdict::Refused(Cause::invalid_data("the stored document cannot be read"))
                    }
                },
            };
        }
        if outcome.status.is_success() {
            return Verdict::Written;
        }
        match (
            &mut self.intent,
            self.operation.operation_type,
            outcome.status.code(),
        ) {
            (Intent::WriteIf { conflict }, OperationType::Create, code::CONFLICT)
                if self.may_be_applied || has_unique_keys =>
            {
                *conflict = Some(cause());
                self.read_next()
            }
            (Intent::WriteIf { .. } | Intent::Update { .. }, _, code::PRECONDITION_FAILED)
                if self.may_be_applied =>
            {
                self.read_next()
            }
            (Intent::WriteIf { .. }, OperationType::Create, code::CONFLICT) => Verdict::Skipped,
            // DELETE has read the document, whereas a row for ItemDelete may never have had one.
            (Intent::Delete, _, code::NOT_FOUND) if self.may_be_applied && self.is_recomputed => {
                Verdict::Written
            }
            (Intent::Delete, _, code::NOT_FOUND) if self.may_be_applied => Verdict::Unconfirmed,
            (Intent::WriteIf { .. }, OperationType::Replace, code::NOT_FOUND)
            | (Intent::Delete | Intent::Update { .. }, _, code::NOT_FOUND) => Verdict::Skipped,
            (
                Intent::WriteIf { .. } | Intent::Delete | Intent::Update { .. },
                _,
                code::PRECONDITION_FAILED,
            ) => Verdict::Changed,
            (Intent::Patch(patching), OperationType::Patch, code::NOT_FOUND) => {
                patching.patch.when_missing()
            }
            (Intent::Patch(_), OperationType::Patch, code::BAD_REQUEST) => {
                let cause = cause();
                let reason = format!(
                    "{}. The operation Replace needs its property to exist: set \
                     write.patch.defaultOperationType to Set",
                    cause.reason
                );
                Verdict::Refused(cause.reworded(reason))
            }
            (Intent::Patch(patching), OperationType::Create, code::CONFLICT)
                if patching.refused_creates < MAX_REFUSED_CREATES =>
            {
                patching.refused_creates += 1;
                self.read_next()
            }
            (
                Intent::Patch(_),
                OperationType::Replace,
                code::NOT_FOUND | code::PRECONDITION_FAILED,
            ) => self.start_over(),
            _ => Verdict::Refused(cause()),
        }
    }

    /// Takes the answer to a filter's query: the version that it saw, and whether the filter held.
    pub(super) fn after_check(&mut self, answer: Option<&Value>) -> Verdict {
        self.check = None;
        let obstacle = if let Intent::Patch(patching) = &mut self.intent {
            patching.obstacle.take()
        } else {
            None
        };
        match answer
            .filter(|answer| answer["version"].as_str() == self.operation.if_match.as_deref())
        {
            None => self.start_over(),
            Some(answer) if answer["holds"] != true => Verdict::Skipped,
            Some(_) => obstacle
                .map(Cause::invalid_data)
                .map_or(Verdict::Continue, Verdict::Refused),
        }
    }

    fn start_over(&mut self) -> Verdict {
        self.conflicts += 1;
        if self.conflicts > MAX_CONFLICTS {
            let reason = format!(
                "another writer changed it {MAX_CONFLICTS} times while it was being patched"
            );
            return Verdict::Refused(Cause::new(ErrorKind::PreconditionFailed, reason));
        }
        self.read_next()
    }

    fn read_next(&mut self) -> Verdict {
        self.sent = std::mem::replace(&mut self.operation, read()).body;
        Verdict::Continue
    }

    fn after_read(&mut self, stored: Option<Value>) -> Verdict {
        let is_as_sent = |stored: &Value| {
            self.may_be_applied
                && parse(&self.sent)
                    .is_ok_and(|sent| is_same(&without_system(stored.clone()), &sent))
        };
        let is_as_sent = stored.as_ref().is_some_and(is_as_sent);
        let next = match (&mut self.intent, stored) {
            (
                Intent::WriteIf {
                    conflict: conflict @ Some(_),
                },
                None,
            ) => {
                return conflict.take().map_or(Verdict::Skipped, Verdict::Refused);
            }
            (Intent::WriteIf { .. }, _) if self.may_be_applied => return Verdict::Unconfirmed,
            (
                Intent::Update {
                    changes,
                    etag,
                    reads,
                },
                Some(stored),
            ) if stored["_etag"] != etag.as_str() => {
                let is_shown = changes.iter().all(|change| change.is_shown_by(&stored));
                return match reads {
                    _ if !self.may_be_applied => Verdict::Changed,
                    ReadsAssigned::InValues => Verdict::Unknown,
                    _ if !is_shown => Verdict::Changed,
                    ReadsAssigned::InCondition => Verdict::Unconfirmed,
                    ReadsAssigned::Nowhere => Verdict::Written,
                };
            }
            // A patch that accumulates has its tracking id in what was sent, which is proof.
            (Intent::Patch(patching), _) if is_as_sent => {
                let is_conditional =
                    patching.patch.filter.is_some() && patching.tracking_id.is_none();
                return if is_conditional {
                    Verdict::Unconfirmed
                } else {
                    Verdict::Written
                };
            }
            (Intent::Update { changes, .. }, Some(stored)) => {
                rewritten(stored, changes, None, false)
            }
            (Intent::Patch(patching), Some(stored)) => {
                if patching
                    .tracking_id
                    .as_ref()
                    .is_some_and(|id| is_tracked(&stored, id))
                {
                    return Verdict::Written;
                }
                let if_match = stored["_etag"].as_str().map(str::to_owned);
                self.check = patching.patch.filter.clone();
                match rewritten(
                    stored,
                    &patching.patch.changes,
                    patching.tracking_id.as_deref(),
                    self.may_be_applied,
                ) {
                    Err(obstacle) if self.check.is_some() => {
                        patching.obstacle = Some(obstacle);
                        Ok(Operation { if_match, ..read() })
                    }
                    next => next,
                }
            }
            (Intent::Patch(patching), None) => match patching.patch.base.clone() {
                Some(base) => rewritten(base, &patching.patch.changes, None, false),
                None => return patching.patch.when_missing(),
            },
            _ => return Verdict::Skipped,
        };
        match next {
            Ok(operation) => {
                self.operation = operation;
                Verdict::Continue
            }
            Err(reason) => Verdict::Refused(Cause::invalid_data(reason)),
        }
    }
}

impl Patch {
    fn when_missing(&self) -> Verdict {
        if !self.must_exist {
            return Verdict::Skipped;
        }
        let reason =
            "it does not exist. ItemPatchIfExists skips such rows, and ItemBulkUpdate creates them";
        Verdict::Refused(Cause::new(ErrorKind::NotFound, reason))
    }
}

fn read() -> Operation {
    Operation::new(OperationType::Read, Bytes::new())
}

fn without_system(mut document: Value) -> Value {
    if let Some(members) = document.as_object_mut() {
        members.retain(|name, _| !SYSTEM_PROPERTIES.contains(&name.as_str()));
    }
    document
}

/// The write that puts a changed document in place of the version read, or creates it.
fn rewritten(
    mut document: Value,
    changes: &[Change],
    tracking_id: Option<&str>,
    may_repeat: bool,
) -> Result<Operation, String> {
    let if_match = document["_etag"].as_str().map(str::to_owned);
    changes
        .iter()
        .try_for_each(|change| change.apply(&mut document, may_repeat))?;
    tracking_id
        .into_iter()
        .for_each(|id| track(&mut document, id));
    let body = without_system(document).to_string();
    if body.len() > MAX_DOCUMENT_BYTES {
        return Err("the change would take it over the service's limit of 2 MB".to_owned());
    }
    Ok(Operation {
        operation_type: if if_match.is_some() {
            OperationType::Replace
        } else {
            OperationType::Create
        },
        body: body.into(),
        if_match,
    })
}
