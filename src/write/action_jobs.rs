//! Turns the rows of an UPDATE, a DELETE or a MERGE into jobs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{Int64Type, Schema, SchemaRef};
use serde_json::value::RawValue;

use super::actions::{Action, Actions, Assignment};
use super::assign::{AssignedValues, DocumentChanges};
use super::check::checked_write_plan;
use super::failure::{BadRow, Cause, RowInput};
use super::job::Job;
use super::plan::{OmittedColumns, WritePlan};
use super::rows::{JobBuilder, address};
use crate::cosmos::Container;
use crate::documents::output::WriteInput;
use crate::error::{Error, Result};
use crate::json::documents::parse;
use crate::json::encode::Encoder;
use crate::json::encoding::Encoding;
use crate::json::path::Path;
use crate::options::{CosmosOptions, WriteStrategy};

/// What the jobs of one statement are made with.
#[derive(Debug)]
pub(super) struct ActionJobs {
    pub(super) actions: Arc<Actions>,
    /// The plan of each action that inserts, by its index.
    pub(super) insert_plans: HashMap<usize, Arc<WritePlan>>,
    write_input: WriteInput,
    encoding: Encoding,
    container: Arc<Container>,
    /// Whether each job keeps its source document, since bad rows are saved.
    keeps_rows: bool,
}

impl ActionJobs {
    /// Checks the actions against the schema of their rows, as an INSERT would be.
    pub(super) fn new(
        actions: Arc<Actions>,
        schema: &SchemaRef,
        write_input: WriteInput,
        container: &Arc<Container>,
        options: &CosmosOptions,
    ) -> Result<Self> {
        let create_options = (options.clone()).for_whole_documents(WriteStrategy::ItemAppend);
        let mut insert_plans = HashMap::new();
        for (index, action) in actions.list.iter().enumerate() {
            let Action::Insert { columns, view } = action else {
                continue;
            };
            let renamed = |names: &HashSet<String>| -> HashSet<String> {
                let listed = columns
                    .iter()
                    .filter(|(at, _)| names.contains(schema.field(*at).name()));
                listed.map(|(_, name)| name.clone()).collect()
            };
            let input = WriteInput {
                json_columns: renamed(&write_input.json_columns),
                guessed_columns: match view {
                    Some(_) => write_input.guessed_columns.clone(),
                    None => renamed(&write_input.guessed_columns),
                },
                never_absent_columns: renamed(&write_input.never_absent_columns),
                view: view.clone(),
                ..write_input.clone()
            };
            let plan = checked_write_plan(
                &insert_schema(schema, columns),
                &container.key_paths,
                &create_options,
                &OmittedColumns::default(),
                &input,
            )?;
            insert_plans.insert(index, plan);
        }
        Ok(Self {
            actions,
            insert_plans,
            encoding: (write_input.encoding.clone()).unwrap_or_else(|| Encoding::new(options)),
            write_input,
            container: Arc::clone(container),
            keeps_rows: options.write().rejects_location.is_some(),
        })
    }

    /// Prepares to make the jobs for the rows of one batch.
    pub(super) fn for_batch(self: &Arc<Self>, batch: &RecordBatch) -> Result<BatchJobs> {
        let encoder = |at: usize, path: Path| {
            let is_json =
                (self.write_input.json_columns).contains(batch.schema_ref().field(at).name());
            Encoder::of(batch.column(at), is_json, path, &self.encoding)
        };
        let text = |at: usize| Encoder::new(batch.column(at), Path::default(), &self.encoding);
        let assigned = |assignment: &Assignment| {
            let Assignment {
                target,
                value,
                stored,
            } = assignment;
            Ok(AssignedValues {
                target: target.clone(),
                values: value.map(|at| encoder(at, target.path())).transpose()?,
                stored: stored.map(text).transpose()?,
            })
        };
        let mut columns = Vec::new();
        for (index, action) in self.actions.list.iter().enumerate() {
            columns.push(match (action, self.insert_plans.get(&index)) {
                (Action::Update { assignments, .. }, _) => ActionColumns::Assigned(
                    assignments.iter().map(assigned).collect::<Result<_>>()?,
                ),
                (Action::UpdateAll { document, .. }, _) => {
                    ActionColumns::Document(Box::new(text(*document)?))
                }
                (Action::Insert { columns, .. }, Some(plan)) => {
                    let arrays = columns.iter().map(|(at, _)| Arc::clone(batch.column(*at)));
                    let schema = insert_schema(batch.schema_ref(), columns);
                    let rows = RecordBatch::try_new(schema, arrays.collect())?;
                    ActionColumns::Inserted(Box::new(JobBuilder::new(plan, &rows)?))
                }
                _ => ActionColumns::None,
            });
        }
        let indices = (batch.columns().get(1)).filter(|_| columns.len() > 1);
        Ok(BatchJobs {
            statement: Arc::clone(self),
            addresses: text(0)?,
            indices: indices.and_then(|array| array.as_primitive_opt::<Int64Type>().cloned()),
            columns,
        })
    }
}

/// Returns the schema of the INSERT that has these columns of `schema`, under these names.
fn insert_schema(schema: &Schema, columns: &[(usize, String)]) -> SchemaRef {
    let field = |(at, name): &(usize, String)| schema.field(*at).clone().with_name(name);
    Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
}

/// Makes the jobs for the rows of one batch.
pub(super) struct BatchJobs {
    statement: Arc<ActionJobs>,
    addresses: Encoder,
    /// The index of each row's action, if there are several.
    indices: Option<Int64Array>,
    columns: Vec<ActionColumns>,
}

/// The columns that one action reads.
enum ActionColumns {
    None,
    Assigned(Vec<AssignedValues>),
    Document(Box<Encoder>),
    Inserted(Box<JobBuilder>),
}

impl BatchJobs {
    /// Makes the job for one row. Returns `None` if the row changes nothing.
    pub(super) fn job(&mut self, row: usize) -> Result<Option<Job>, BadRow> {
        let ActionJobs {
            actions,
            container,
            keeps_rows,
            ..
        } = self.statement.as_ref();
        let index = self
            .indices
            .as_ref()
            .map_or(0, |indices| indices.value(row) as usize);
        let job = match &mut self.columns[index] {
            ActionColumns::Inserted(rows) => Some(
                rows.job(row, container)?
                    .into_insert(actions.is_repeatable()),
            ),
            columns => {
                let text = self.addresses.text(row).unwrap_or_default();
                let (text, stored) = text
                    .split_once('\n')
                    .map_or((text, None), |(address, stored)| (address, Some(stored)));
                let (id, etag, key): (String, String, Box<RawValue>) =
                    parse(text.as_bytes()).map_err(|error| bad_row(None, None, &error))?;
                let document = (id.clone(), key.get().to_owned(), etag);
                let action = match &actions.list[index] {
                    // Only the version that is known may be deleted.
                    Action::DeleteAll if stored.is_some() => &Action::Delete,
                    action => action,
                };
                let source = match &*columns {
                    ActionColumns::Document(documents) if *keeps_rows => documents.text(row),
                    _ => None,
                };
                let input = source.map(|it| RowInput::with_document(it.to_owned().into()));
                let job = match job_for_document(action, columns, row, document, container) {
                    Ok(job) => job.map(|job| Job { input, ..job }),
                    Err(error) => {
                        let bad_row = bad_row(Some(id), Some(key.get()), &error);
                        return Err(BadRow { input, ..bad_row });
                    }
                };
                match stored {
                    Some(stored) => job.map(|job| job.with_stored(stored.as_bytes())),
                    None => job,
                }
            }
        };
        Ok(job.map(|job| Job {
            recomputes_on_conflict: true,
            ..job
        }))
    }
}

/// Makes the job that deletes or updates the stored document with this id, key and etag.
fn job_for_document(
    action: &Action,
    columns: &ActionColumns,
    row: usize,
    (id, key_json, etag): (String, String, String),
    container: &Container,
) -> Result<Option<Job>> {
    let address = address(id, key_json.clone(), container)?;
    let (Action::Update { reads, .. } | Action::UpdateAll { reads, .. }) = action else {
        let etag = Some(etag).filter(|_| !matches!(action, Action::DeleteAll));
        return Ok(Some(Job::delete(address, etag)));
    };
    let mut changes = DocumentChanges::new(&address.id, &key_json, &container.key_paths);
    match columns {
        ActionColumns::Assigned(assigned) => changes.assign(assigned, row)?,
        ActionColumns::Document(documents) => {
            changes.assign_all(documents.text(row).unwrap_or("{}"))?
        }
        ActionColumns::None | ActionColumns::Inserted(_) => {}
    }
    let changes = changes.finish();
    Ok((!changes.is_empty()).then(|| Job::update(address, changes, etag, *reads)))
}

fn bad_row(id: Option<String>, key_json: Option<&str>, error: &Error) -> BadRow {
    BadRow {
        id,
        key_json: key_json.map(str::to_owned),
        cause: Cause::invalid_data(error.to_string()),
        input: None,
    }
}
