//! The requests that the dispatcher has in flight. Each owns its jobs and returns them with the
//! response.

use std::slice::from_ref;
use std::sync::Arc;

use serde_json::Value;

use super::job::Job;
use crate::cosmos::{
    BatchOutcome, DocumentClient, Freshness, Outcome, Pages, PartitionKeyRange, Scope,
};
use crate::error::Result;

/// A finished request or delay.
pub(super) enum Completion {
    /// A bulk request to one range.
    Batch(PartitionKeyRange, Vec<Job>, Result<BatchOutcome>),
    /// A point request.
    Point(Job, Result<Outcome>),
    /// The query that evaluates `write.patch.filter` for one document.
    FilterCheck(Job, Result<Vec<Value>>),
    /// Jobs whose delay is over, with the range whose slot they held. `None` is for a point
    /// request.
    Delayed(Option<PartitionKeyRange>, Vec<Job>),
    /// The saving of these jobs' writes in the undo folder.
    Saved(Vec<Job>, Result<()>),
}

impl Completion {
    /// Whether the request was refused before it was sent, or its reply cannot be used.
    pub(super) fn has_failed(&self) -> bool {
        matches!(
            self,
            Self::Batch(.., Err(_)) | Self::Point(_, Err(_)) | Self::FilterCheck(_, Err(_))
        )
    }

    /// The jobs whose request has ended, with their outcomes if the reply has any.
    pub(super) fn answered(&self) -> (&[Job], &[Outcome]) {
        match self {
            Self::Batch(_, jobs, reply) => (
                jobs,
                reply.as_ref().map_or(&[], BatchOutcome::per_operation),
            ),
            Self::Point(job, reply) => (from_ref(job), reply.as_ref().map_or(&[], from_ref)),
            Self::FilterCheck(job, _) => (from_ref(job), &[]),
            Self::Delayed(..) | Self::Saved(..) => (&[], &[]),
        }
    }
}

/// Sends the current step of each job in one bulk request.
pub(super) async fn send_batch(
    client: Arc<DocumentClient>,
    range: PartitionKeyRange,
    jobs: Vec<Job>,
) -> Completion {
    let operations: Vec<_> = jobs
        .iter()
        .map(|job| (&job.address, &job.operation))
        .collect();
    let outcomes = client.send_bulk(&range, &operations).await;
    Completion::Batch(range, jobs, outcomes)
}

/// Sends a job's current step by itself: its filter query if one is due, or else its operation.
pub(super) async fn send_point(client: Arc<DocumentClient>, job: Job) -> Completion {
    let Some(filter) = &job.filter_to_check else {
        let outcome = client
            .send_point_operation(&job.address, &job.operation)
            .await;
        return Completion::Point(job, outcome);
    };
    let scope = Scope::PartitionKey(job.address.key.clone());
    let query = async {
        Pages::open(
            &client,
            filter.body(&job.address.id),
            &scope,
            Freshness::BeforeWrite,
        )
        .await?
        .values(1)
        .await
    };
    let answers = query.await;
    Completion::FilterCheck(job, answers)
}
