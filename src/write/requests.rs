use std::sync::Arc;

use serde_json::Value;

use super::job::Job;
use crate::cosmos::{
    DocumentClient, Freshness, Outcome, Outcomes, Pages, PartitionKeyRange, Scope,
};
use crate::error::Result;

pub(super) enum Completion {
    Batch(PartitionKeyRange, Vec<Job>, Result<Outcomes>),
    Point(Job, Result<Outcome>),
    FilterCheck(Job, Result<Vec<Value>>),
    /// Jobs whose pause is over, and the range whose turn they were keeping.
    Delayed(Option<PartitionKeyRange>, Vec<Job>),
}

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

pub(super) async fn send_point(client: Arc<DocumentClient>, job: Job) -> Completion {
    let Some(filter) = &job.filter_to_check else {
        let outcome = client.send_alone(&job.address, &job.operation).await;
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
