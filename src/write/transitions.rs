//! The state machine of a job: from the response to one step, to the next step or the result.
//!
//! A write whose response is lost may or may not have been applied. So a step is either idempotent
//! or sent under an etag, and if a retry then finds the document changed, the document is read.
//! Finding the expected values there is no proof by itself, since another writer may have stored
//! the same.

use bytes::Bytes;
use serde_json::Value;

use super::failure::Cause;
use super::job::{Job, JobKind, PatchSpec, ReadsAssigned, Stored, read_operation};
use super::limits::MAX_DOCUMENT_BYTES;
use super::patch::{
    Attempt, Change, add_tracking_entry, are_reflected_in, has_tracking_entry, json_equals,
};
use crate::cosmos::{Operation, OperationType, Outcome, Status, code};
use crate::error::ErrorKind;
use crate::json::SYSTEM_PROPERTIES;
use crate::json::documents::{parse, text_member};

/// How often a read-modify-write may start again because another writer changed the document.
const MAX_CONFLICTS: usize = 100;
/// How often a create may conflict although a read finds no document. After that, the conflict is
/// taken to be with a unique key.
pub(super) const MAX_REFUSED_CREATES: usize = 3;

/// The state of a job after a response. All but `Continue` are final.
#[derive(Debug)]
pub(super) enum JobStatus {
    /// There is another step to send.
    Continue,
    /// The document was written or deleted.
    Written,
    /// Nothing was changed, because a condition of the row did not hold.
    Skipped,
    /// A response was lost, so the write may have been applied. Nothing is left to do either way.
    LostReplyHarmless,
    /// A response was lost, and the document is correct only if the write was applied.
    LostReplyNeedsCheck,
    /// The document is no longer the version that the row was computed from.
    EtagConflict,
    /// An undo has found the document neither as its statement left it nor as it was before.
    ChangedSince,
    /// The row cannot be written.
    Failed(Cause),
}

impl Job {
    /// Moves the job on, given the outcome of its current step after any retries.
    pub(super) fn advance(&mut self, outcome: &Outcome, has_unique_keys: bool) -> JobStatus {
        let cause = || Cause::from_outcome(outcome);
        if self.operation.operation_type == OperationType::Read {
            return match outcome.status {
                Status::NOT_FOUND => self.take_read(None),
                status if !status.is_success() => JobStatus::Failed(cause()),
                _ => self.take_read(Some(outcome.body.clone())),
            };
        }
        if outcome.status.is_success() {
            return JobStatus::Written;
        }
        if let Some(job_status) = self.restore_after_refusal(outcome.status.code()) {
            return job_status;
        }
        if let Some(postponed) = &mut self.postponed {
            match (self.operation.operation_type, outcome.status.code()) {
                (OperationType::Create, code::CONFLICT)
                    if postponed.refused_creates < MAX_REFUSED_CREATES =>
                {
                    postponed.refused_creates += 1;
                    return self.read_document_next();
                }
                (OperationType::Replace, code::NOT_FOUND) | (_, code::PRECONDITION_FAILED) => {
                    return self.retry_after_conflict();
                }
                _ => {}
            }
        }
        match (
            &mut self.kind,
            self.operation.operation_type,
            outcome.status.code(),
        ) {
            (JobKind::ConditionalWrite { conflict }, OperationType::Create, code::CONFLICT)
                if self.may_be_applied || has_unique_keys =>
            {
                *conflict = Some(cause());
                self.read_document_next()
            }
            (
                JobKind::ConditionalWrite { .. } | JobKind::Update { .. },
                _,
                code::PRECONDITION_FAILED,
            ) if self.may_be_applied => self.read_document_next(),
            (JobKind::ConditionalWrite { .. }, OperationType::Create, code::CONFLICT) => {
                JobStatus::Skipped
            }
            (JobKind::Insert { .. }, _, code::CONFLICT) if self.may_be_applied => {
                self.read_document_next()
            }
            (JobKind::Insert { .. } | JobKind::Upsert, _, code::CONFLICT)
                if self.recomputes_on_conflict =>
            {
                JobStatus::EtagConflict
            }
            (JobKind::Insert { .. }, _, code::CONFLICT) => {
                let reason = "a document with its id and partition key, or with its unique key, \
                              exists. In a MERGE, it does not meet the condition of ON";
                JobStatus::Failed(cause().with_reason(reason))
            }
            // A DELETE statement has read the document, so it existed. A row for ItemDelete may
            // never have had one.
            (JobKind::Delete, _, code::NOT_FOUND)
                if self.may_be_applied && self.recomputes_on_conflict =>
            {
                JobStatus::Written
            }
            (JobKind::Delete, _, code::NOT_FOUND) if self.may_be_applied => {
                JobStatus::LostReplyHarmless
            }
            (JobKind::ConditionalWrite { .. }, OperationType::Replace, code::NOT_FOUND)
            | (JobKind::Delete | JobKind::Update { .. }, _, code::NOT_FOUND) => JobStatus::Skipped,
            (
                JobKind::ConditionalWrite { .. } | JobKind::Delete | JobKind::Update { .. },
                _,
                code::PRECONDITION_FAILED,
            ) => JobStatus::EtagConflict,
            (JobKind::Patch(state), OperationType::Patch, code::NOT_FOUND) => {
                state.patch.status_if_missing()
            }
            (JobKind::Patch(_), OperationType::Patch, code::BAD_REQUEST) => {
                let cause = cause();
                let reason = format!(
                    "{}. The operation Replace needs its property to exist: set \
                     write.patch.defaultOperationType to Set",
                    cause.reason
                );
                JobStatus::Failed(cause.with_reason(reason))
            }
            (JobKind::Patch(state), OperationType::Create, code::CONFLICT)
                if state.refused_creates < MAX_REFUSED_CREATES =>
            {
                state.refused_creates += 1;
                self.read_document_next()
            }
            (
                JobKind::Patch(_),
                OperationType::Replace,
                code::NOT_FOUND | code::PRECONDITION_FAILED,
            ) => self.retry_after_conflict(),
            _ => JobStatus::Failed(cause()),
        }
    }

    /// Moves the job on, given the result of its filter query: the etag that the query saw, and
    /// whether the filter held.
    pub(super) fn after_filter_check(&mut self, answer: Option<&Value>) -> JobStatus {
        self.filter_to_check = None;
        let apply_error = if let JobKind::Patch(state) = &mut self.kind {
            state.apply_error.take()
        } else {
            None
        };
        match answer
            .filter(|answer| answer["version"].as_str() == self.operation.if_match.as_deref())
        {
            None => self.retry_after_conflict(),
            Some(answer) if answer["holds"] != true => JobStatus::Skipped,
            Some(_) => apply_error
                .map(Cause::invalid_data)
                .map_or(JobStatus::Continue, JobStatus::Failed),
        }
    }

    /// Starts again with a read, unless there have been too many conflicts.
    pub(super) fn retry_after_conflict(&mut self) -> JobStatus {
        self.conflicts += 1;
        if self.conflicts > MAX_CONFLICTS {
            let reason = format!(
                "another writer changed it {MAX_CONFLICTS} times before it could be written"
            );
            return JobStatus::Failed(Cause::new(ErrorKind::PreconditionFailed, reason));
        }
        self.read_document_next()
    }

    /// Makes the next step a read, and remembers the body of the current one.
    pub(super) fn read_document_next(&mut self) -> JobStatus {
        self.last_sent_body = std::mem::replace(&mut self.operation, read_operation()).body;
        JobStatus::Continue
    }

    /// Moves the job on, given the JSON that a read has found, if any.
    fn take_read(&mut self, document: Option<Bytes>) -> JobStatus {
        let etag = (document.as_ref()).map(|document| text_member(document, "_etag"));
        if etag == Some(None) {
            return JobStatus::Failed(Cause::invalid_data("its reply has no etag"));
        }
        self.stored = document.clone().map_or(Stored::Missing, Stored::Found);
        if matches!(self.kind, JobKind::Restore(_)) {
            return self.restore_after_read(etag.flatten());
        }
        if self.postponed.is_some() {
            let Some(status) = self.resume_write(etag.flatten()) else {
                return JobStatus::Continue;
            };
            let refusal = Outcome {
                status,
                ..Outcome::default()
            };
            return self.advance(&refusal, false);
        }
        match document.map(|document| parse(&document)).transpose() {
            Ok(document) => self.after_read(document),
            Err(error) => JobStatus::Failed(Cause::invalid_data(format!(
                "it must be read and replaced, but {error}. If it holds half of a surrogate pair or \
                 bytes that are not UTF-8, first SET that property by itself"
            ))),
        }
    }

    /// Moves the job on, given the stored document, or `None` if there is none.
    fn after_read(&mut self, stored: Option<Value>) -> JobStatus {
        let matches_last_sent = |stored: &Value| {
            self.may_be_applied
                && parse(&self.last_sent_body).is_ok_and(|last_sent_body| {
                    json_equals(&without_system_properties(stored.clone()), &last_sent_body)
                })
        };
        let matches_last_sent = stored.as_ref().is_some_and(matches_last_sent);
        let next = match (&mut self.kind, stored) {
            (
                JobKind::ConditionalWrite {
                    conflict: conflict @ Some(_),
                },
                None,
            ) => {
                return conflict
                    .take()
                    .map_or(JobStatus::Skipped, JobStatus::Failed);
            }
            (JobKind::ConditionalWrite { .. }, _) if self.may_be_applied => {
                return JobStatus::LostReplyHarmless;
            }
            (
                JobKind::Update {
                    changes,
                    etag,
                    reads,
                },
                Some(stored),
            ) if stored["_etag"] != etag.as_str() => {
                let has_new_values = are_reflected_in(changes, &stored);
                return match reads {
                    _ if !self.may_be_applied => JobStatus::EtagConflict,
                    ReadsAssigned::InValues => JobStatus::LostReplyNeedsCheck,
                    _ if !has_new_values => JobStatus::EtagConflict,
                    ReadsAssigned::InCondition => JobStatus::LostReplyHarmless,
                    ReadsAssigned::Nowhere => JobStatus::Written,
                };
            }
            (JobKind::Insert { is_repeatable }, _) => {
                return match (matches_last_sent, *is_repeatable) {
                    (true, true) => JobStatus::Written,
                    (true, false) => JobStatus::LostReplyHarmless,
                    (false, _) => JobStatus::LostReplyNeedsCheck,
                };
            }
            // A cumulative patch has its tracking id in the sent body, so a match proves that it
            // was applied.
            (JobKind::Patch(state), _) if matches_last_sent => {
                let is_conditional = state.patch.filter.is_some() && state.tracking_id.is_none();
                return if is_conditional {
                    JobStatus::LostReplyHarmless
                } else {
                    JobStatus::Written
                };
            }
            (JobKind::Update { changes, .. }, Some(stored)) => {
                write_with_changes(stored, changes, None, Attempt::First)
            }
            (JobKind::Patch(state), Some(stored)) => {
                if state
                    .tracking_id
                    .as_ref()
                    .is_some_and(|id| has_tracking_entry(&stored, id))
                {
                    return JobStatus::Written;
                }
                let if_match = stored["_etag"].as_str().map(str::to_owned);
                self.filter_to_check = state.patch.filter.clone();
                let attempt = if self.may_be_applied {
                    Attempt::Repeat
                } else {
                    Attempt::First
                };
                match write_with_changes(
                    stored,
                    &state.patch.changes,
                    state.tracking_id.as_deref(),
                    attempt,
                ) {
                    Err(apply_error) if self.filter_to_check.is_some() => {
                        // The read below is never sent. It carries the etag for the filter query.
                        state.apply_error = Some(apply_error);
                        Ok(Operation {
                            if_match,
                            ..read_operation()
                        })
                    }
                    next => next,
                }
            }
            (JobKind::Patch(state), None) => match state.patch.base.clone() {
                Some(base) => write_with_changes(base, &state.patch.changes, None, Attempt::First),
                None => return state.patch.status_if_missing(),
            },
            _ => return JobStatus::Skipped,
        };
        match next {
            Ok(operation) => {
                self.operation = operation;
                JobStatus::Continue
            }
            Err(reason) => JobStatus::Failed(Cause::invalid_data(reason)),
        }
    }
}

impl PatchSpec {
    /// Returns the job's result for a document that does not exist.
    fn status_if_missing(&self) -> JobStatus {
        if !self.must_exist {
            return JobStatus::Skipped;
        }
        let reason =
            "it does not exist. ItemPatchIfExists skips such rows, and ItemBulkUpdate creates them";
        JobStatus::Failed(Cause::new(ErrorKind::NotFound, reason))
    }
}

fn without_system_properties(mut document: Value) -> Value {
    if let Some(members) = document.as_object_mut() {
        members.retain(|name, _| !SYSTEM_PROPERTIES.contains(&name.as_str()));
    }
    document
}

/// Applies the changes to a document, and returns the operation that stores the result. That is a
/// replace under the document's etag, or a create if it has none.
fn write_with_changes(
    mut document: Value,
    changes: &[Change],
    tracking_id: Option<&str>,
    attempt: Attempt,
) -> Result<Operation, String> {
    let if_match = document["_etag"].as_str().map(str::to_owned);
    for change in changes {
        change.apply(&mut document, attempt)?;
    }
    if let Some(id) = tracking_id {
        add_tracking_entry(&mut document, id);
    }
    let body = without_system_properties(document).to_string();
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
