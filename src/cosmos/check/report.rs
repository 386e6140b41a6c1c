//! The steps of a check, and the helper that hands them to the caller.

use std::sync::Arc;

use crate::cosmos::status::Status;
use crate::cosmos::transport::reply::Reply;
use crate::cosmos::usage::Meter;
use crate::error::Error;

/// How one step of [`CosmosAccount::check`](crate::CosmosAccount::check) ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CheckStatus {
    /// All is as expected.
    Passed,
    /// Statements will work, but may be slower or cost more than they could.
    Warning,
    /// Statements will fail, or may give wrong rows.
    Failed,
    /// The step does not apply, or had nothing to work with.
    Skipped,
}

/// One step of [`CosmosAccount::check`](crate::CosmosAccount::check).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CheckStep {
    /// What was checked, such as `address` or `sign-in`.
    pub name: &'static str,
    /// How it ended.
    pub status: CheckStatus,
    /// What was found.
    pub detail: String,
    /// What to do about a warning or a failure, if that is known.
    pub cure: Option<String>,
    /// The request units that the step's queries spent.
    pub request_charge: f64,
}

/// Passes each step on, with the request units that were spent since the one before.
pub(super) struct Report<'a> {
    on_step: &'a mut (dyn FnMut(CheckStep) + Send),
    /// Counts the check's queries.
    pub(super) meter: Arc<Meter>,
    reported_charge: f64,
}

impl<'a> Report<'a> {
    /// The check's cost is also added to `account_meter`.
    pub(super) fn new(
        on_step: &'a mut (dyn FnMut(CheckStep) + Send),
        account_meter: &Arc<Meter>,
    ) -> Self {
        Self {
            on_step,
            meter: Meter::with_parent(account_meter),
            reported_charge: 0.0,
        }
    }

    pub(super) fn pass(&mut self, name: &'static str, detail: impl Into<String>) {
        self.add(name, CheckStatus::Passed, detail.into(), None);
    }

    pub(super) fn skip(&mut self, name: &'static str, detail: impl Into<String>) {
        self.add(name, CheckStatus::Skipped, detail.into(), None);
    }

    pub(super) fn warn(&mut self, name: &'static str, detail: impl Into<String>, cure: &str) {
        self.add(name, CheckStatus::Warning, detail.into(), Some(cure));
    }

    pub(super) fn fail(&mut self, name: &'static str, detail: impl Into<String>, cure: &str) {
        self.add(name, CheckStatus::Failed, detail.into(), Some(cure));
    }

    pub(super) fn fail_with_reply(&mut self, name: &'static str, reply: &Reply) {
        let detail = reply.reason_with_status();
        self.add(name, CheckStatus::Failed, detail, reply.hint());
    }

    /// Reports a failure, with the advice at the end of the error's message as its cure.
    pub(super) fn fail_with_error(&mut self, name: &'static str, error: &Error) {
        let message = error.to_string();
        let cure = match error {
            Error::Service {
                status, sub_status, ..
            } => Status(*status, *sub_status).hint(&message),
            _ => None,
        };
        let detail = cure.and_then(|cure| message.strip_suffix(cure)?.strip_suffix(". "));
        self.add(
            name,
            CheckStatus::Failed,
            detail.unwrap_or(&message).to_owned(),
            cure,
        );
    }

    fn add(&mut self, name: &'static str, status: CheckStatus, detail: String, cure: Option<&str>) {
        let spent = self.meter.usage().request_charge;
        let request_charge = spent - std::mem::replace(&mut self.reported_charge, spent);
        (self.on_step)(CheckStep {
            name,
            status,
            detail,
            cure: cure.map(str::to_owned),
            request_charge,
        });
    }
}
