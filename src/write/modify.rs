//! Runs an UPDATE, a DELETE or a MERGE. Each row is written under the etag that it was read with.
//!
//! The statement runs in rounds. If another writer has changed a document since it was read, the
//! next round reads it again and evaluates the conditions and the values anew. So neither writer's
//! change is lost. `session/dml/modify/` plans the query that produces the rows.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use datafusion::error::DataFusionError;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::future::BoxFuture;

use super::action_jobs::ActionJobs;
use super::actions::Verb;
use super::failure::{BadRow, Cause};
use super::input::{JobStream, MakeJobs};
use super::job::{Job, JobKind};
use super::precheck::Repeats;
use super::run::Run;
use crate::cosmos::{Address, backoff};
use crate::error::{ErrorKind, Result};
use crate::json::documents::parse;
use crate::query::identity;
use crate::query::predicate::Predicate;
use crate::warning::warning;

/// The statement fails if documents still have etag conflicts after this many rounds.
const MAX_ROUNDS: usize = 100;

/// Plans the statement's rows again, for only the documents that a predicate matches.
pub(crate) type Replan = Box<
    dyn Fn(Predicate) -> BoxFuture<'static, Result<Arc<dyn ExecutionPlan>, DataFusionError>>
        + Send
        + Sync,
>;

/// A planned statement, which the sink runs.
pub(super) struct Modification {
    pub(super) jobs: Arc<ActionJobs>,
    pub(super) replan: Replan,
}

impl fmt::Debug for Modification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.jobs.actions.verb.keyword())
    }
}

/// The documents that a later round is for: the partition keys that each id has.
type Conflicted = Arc<HashMap<String, HashSet<String>>>;

impl Modification {
    /// Writes the input, and then runs further rounds for the documents that had etag conflicts.
    pub(super) async fn run(
        &self,
        run: &mut Run<'_>,
        input: SendableRecordBatchStream,
    ) -> Result<(), Cause> {
        let jobs = self.jobs_of_round(run, input, None).await?;
        let mut jobs = run.priced(jobs).await;
        for round in 1.. {
            let conflicted = run.dispatch(jobs).await?;
            let Some(first) = conflicted.first().filter(|_| !run.progress.has_stopped()) else {
                break;
            };
            if round == MAX_ROUNDS {
                let id = &first.id;
                let reason = format!(
                    "other writers changed document '{id}' {MAX_ROUNDS} times before it could be \
                     written"
                );
                return Err(Cause::new(ErrorKind::PreconditionFailed, reason));
            }
            tokio::time::sleep(backoff(round.min(5) - 1, fastrand::f64())).await;
            let input = self.rows_again(run, &conflicted).await?;
            let mut keys: HashMap<String, HashSet<String>> = HashMap::new();
            for Address { id, key_json, .. } in conflicted {
                keys.entry(id).or_default().insert(key_json);
            }
            jobs = self.jobs_of_round(run, input, Some(Arc::new(keys))).await?;
        }
        Ok(())
    }

    /// Runs the statement's query again, on at least these documents.
    async fn rows_again(
        &self,
        run: &mut Run<'_>,
        documents: &[Address],
    ) -> Result<SendableRecordBatchStream, Cause> {
        let keys = (documents.iter())
            .map(|address| Ok((address.id.as_str(), parse(address.key_json.as_bytes())?)))
            .collect::<Result<Vec<_>>>()?;
        let only = identity::documents(keys.into_iter(), &run.client.container.key_paths);
        run.progress.rejects.start_rereading();
        let spending = &run.client.statement.spending;
        let plan = spending.during((self.replan)(only)).await;
        plan.and_then(|plan| execute_stream(plan, Arc::clone(run.context)))
            .map_err(|error| Cause::from_input_error(Arc::new(error)))
    }

    /// Returns the jobs of one round, once they have passed the check that the statement needs.
    async fn jobs_of_round(
        &self,
        run: &mut Run<'_>,
        input: SendableRecordBatchStream,
        only: Option<Conflicted>,
    ) -> Result<JobStream, Cause> {
        let actions = &self.jobs.actions;
        let conflicted: usize = (only.iter().flat_map(|keys| keys.values()))
            .map(HashSet::len)
            .sum();
        let make_jobs = make_jobs(Arc::clone(&self.jobs), only);
        if !actions.checks_rows_first() && !run.counts_first() {
            let reads_all_first = actions.buffers_input && conflicted == 0;
            return run.unchecked_jobs(input, make_jobs, reads_all_first).await;
        }
        let repeats = match actions.verb {
            Verb::Merge => Repeats::Refused,
            verb if actions.is_joined => Repeats::MustAgree(verb),
            _ => Repeats::Impossible,
        };
        let checked = run.check(input, make_jobs, repeats).await?;
        let findings = &checked.findings;
        if actions.inserts() && findings.documents < conflicted && findings.first_bad_row.is_none()
        {
            warning!(
                "another writer changed {} documents so that no clause of the MERGE applies to \
                 them now. Their source rows were not inserted",
                conflicted - findings.documents
            );
        }
        run.jobs_to_send(checked).await
    }
}

/// If `only` is given, rows for other documents are left out.
fn make_jobs(statement: Arc<ActionJobs>, only: Option<Conflicted>) -> MakeJobs {
    Arc::new(move |batch| {
        let (mut rows, only) = (statement.for_batch(batch)?, only.clone());
        Ok(Box::new(move |row| {
            let job = rows.job(row).transpose()?;
            match &only {
                Some(only) => in_later_round(job, only),
                None => Some(job),
            }
        }))
    })
}

/// Returns a row's job if it is for one of the documents that had conflicts.
///
/// The other source rows of a MERGE look unmatched in a later round, and must not be inserted.
fn in_later_round(job: Result<Job, BadRow>, only: &Conflicted) -> Option<Result<Job, BadRow>> {
    match job {
        Ok(mut job) => {
            // The query has just looked for the document, so reading it again cannot help.
            job.recomputes_on_conflict = !matches!(job.kind, JobKind::Insert { .. });
            let keys = only.get(&job.address.id)?;
            keys.contains(&job.address.key_json).then_some(Ok(job))
        }
        Err(row) => only.contains_key(row.id.as_ref()?).then_some(Err(row)),
    }
}
