//! A connection's session, which is the same as the shell's.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion_cosmosdb::datafusion::catalog::TableProvider;
use datafusion_cosmosdb::datafusion::common::metadata::{FieldMetadata, ScalarAndMetadata};
use datafusion_cosmosdb::datafusion::common::{ParamValues, ScalarValue, TableReference};
use datafusion_cosmosdb::datafusion::datasource::{MemTable, ViewTable};
use datafusion_cosmosdb::datafusion::error::DataFusionError;
use datafusion_cosmosdb::datafusion::logical_expr::LogicalPlan;
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::frontend::Accounts;
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, Error, frontend};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use crate::batch::read_ipc;
use crate::credential::PythonCredential;
use crate::failure::Failure;
use crate::feed::Feed;
use crate::query::Query;
use crate::runtime::Shared;
use crate::task::Task;
use crate::tracker::{Tracker, usage_fields};
use crate::writer::{Writer, copy};

/// Opens a session. `options` apply in order, on top of the demo's, a profile's or the environment's.
#[pyfunction]
pub fn connect(
    tracker: &Tracker,
    options: Vec<(String, String)>,
    get_token: Option<Py<PyAny>>,
    demo: bool,
    profile: Option<&str>,
    memory_limit: Option<String>,
    read_only: bool,
) -> PyResult<Task> {
    // Python changes the environment only while it holds the GIL, as this thread does now.
    let environment = (!demo).then(|| Accounts::from_env(profile));
    Task::start(tracker, async move {
        let (accounts, demo) = match environment {
            Some(accounts) => (accounts?, None),
            None => {
                let demo = frontend::start_demo().await?;
                (Accounts::only(demo.options()), Some(demo))
            }
        };
        let pairs = options.iter().map(|(name, value)| (&**name, &**value));
        let mut accounts = accounts.with_options(pairs)?;
        if let Some(function) = get_token {
            let credential = Arc::new(PythonCredential(Arc::new(function)));
            accounts.options = accounts.options.with_credential(credential);
        }
        let cosmos = frontend::open_session(&accounts, memory_limit.as_deref(), read_only)?;
        let catalog = cosmos.context().copied_config().options().catalog.clone();
        Box::pin(frontend::init_session(&cosmos, &accounts, &[])).await?;
        Ok(Session(Shared::new(Open {
            cosmos,
            own_schema: [catalog.default_catalog, catalog.default_schema],
            _demo: demo,
        })))
    })
}

#[pyclass(frozen, module = "datafusion_cosmosdb._native")]
pub struct Session(Shared<Open>);

/// A session that has not been closed.
struct Open {
    cosmos: CosmosSession,
    /// The catalog and the schema of registered tables, whatever `USE` has chosen since.
    own_schema: [String; 2],
    _demo: Option<Emulator>,
}

/// The rows of a registered table.
#[derive(FromPyObject)]
enum Source<'py> {
    Query(Bound<'py, Query>),
    Ipc(Bound<'py, PyBytes>),
}

#[pymethods]
impl Session {
    /// Runs a script, and gives the query of its last statement. `params` is an IPC stream of one
    /// row, with a column for each parameter.
    fn sql(&self, tracker: &Tracker, script: String, params: Option<&[u8]>) -> PyResult<Task> {
        let (open, params) = (self.0.get()?, params.map(<[u8]>::to_vec));
        Task::start(tracker, async move {
            let params = params.as_deref().map(param_values).transpose()?;
            let statements = frontend::split_statements(&script);
            let Some((last, earlier)) = statements.split_last() else {
                return Err(Error::Invalid("the SQL has no statement".to_owned()).into());
            };
            let params = params.as_ref();
            if earlier.is_empty() {
                return open.run(last, params).await;
            }
            if matches!(params, Some(ParamValues::Map(values)) if values.contains_key("1")) {
                let hint = "a list of parameters is for one statement: give several a dict";
                return Err(Error::Invalid(hint.to_owned()).into());
            }
            frontend::check_params_are_used(&[&script], params)?;
            frontend::check_scripts(&[&script], params, &open.cosmos).await?;
            for sql in earlier {
                open.run(sql, frontend::params_for(sql, params).as_ref())
                    .await?;
            }
            open.run(last, frontend::params_for(last, params).as_ref())
                .await
        })
    }

    /// Makes a table of a query or of an IPC stream, in place of any of that name. `None` removes
    /// it.
    fn register(
        &self,
        tracker: &Tracker,
        name: String,
        source: Option<Source<'_>>,
    ) -> PyResult<Task> {
        let open = self.0.get()?;
        let (plan, rows) = match source {
            Some(Source::Query(query)) => (Some(query.get().plan.get()?), None),
            Some(Source::Ipc(rows)) => (None, Some(rows.as_bytes().to_vec())),
            None => (None, None),
        };
        Task::start(tracker, async move {
            let table: Option<Arc<dyn TableProvider>> = match (plan, rows) {
                (Some(plan), _) => Some(Arc::new(ViewTable::new(LogicalPlan::clone(&plan), None))),
                (None, Some(rows)) => {
                    let (schema, batches) = read_ipc(&rows)?;
                    Some(Arc::new(MemTable::try_new(schema, vec![batches])?))
                }
                (None, None) => None,
            };
            let [catalog, schema] = open.own_schema.clone();
            let (name, ctx) = (
                TableReference::full(catalog, schema, name),
                open.cosmos.context(),
            );
            let existed = ctx.deregister_table(name.clone())?.is_some();
            table
                .map(|table| ctx.register_table(name, table))
                .transpose()?;
            Ok(existed)
        })
    }

    fn write_query(
        &self,
        tracker: &Tracker,
        query: &Query,
        location: String,
        options: HashMap<String, String>,
    ) -> PyResult<Task> {
        let (open, rows) = (self.0.get()?, query.plan.get()?);
        Task::start(tracker, async move {
            copy(&open.cosmos, LogicalPlan::clone(&rows), location, options).await
        })
    }

    /// Starts a write of rows with the schema of an IPC stream. Send them to the writer.
    fn write_batches(
        &self,
        tracker: &Tracker,
        schema: &[u8],
        location: String,
        options: HashMap<String, String>,
    ) -> PyResult<(Writer, Task)> {
        let (open, (schema, _)) = (self.0.get()?, read_ipc(schema).map_err(Failure::from)?);
        let (writer, rows) = Writer::new(&open.cosmos, schema).map_err(Failure::from)?;
        let write = async move { copy(&open.cosmos, rows, location, options).await };
        Ok((writer, Task::start(tracker, write)?))
    }

    fn changes(
        &self,
        tracker: &Tracker,
        location: String,
        options: HashMap<String, String>,
    ) -> PyResult<Task> {
        let open = self.0.get()?;
        Task::start(tracker, async move {
            Feed::open(&open.cosmos, &location, CosmosOptions::from_pairs(options)?).await
        })
    }

    /// Gives a write that has been cancelled the time to count its last replies.
    fn wait_for_writes(&self, tracker: &Tracker) -> PyResult<Task> {
        let open = self.0.get()?;
        Task::start(tracker, async move {
            open.cosmos.wait_for_writes().await;
            Ok(())
        })
    }

    fn usage<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        usage_fields(py, self.0.get()?.cosmos.usage())
    }

    /// Fails if the session has been closed, or if this process is a fork.
    fn check_open(&self) -> Result<(), Failure> {
        self.0.get().map(drop)
    }

    fn close(&self) {
        self.0.close();
    }
}

impl Open {
    async fn run(&self, sql: &str, params: Option<&ParamValues>) -> Result<Query, Failure> {
        let cosmos = &self.cosmos;
        let rows = async {
            let plan = match params {
                Some(params) => cosmos.plan_with_params(sql, params).await?,
                None => cosmos.plan(sql).await?,
            };
            // A report and a change are run once, and a query each time that it is read.
            let runs_now = matches!(plan.verb(), "EXPLAIN" | "DESCRIBE")
                || !plan.effects().only_reads()
                || plan.schema().fields().is_empty();
            let schema = Arc::clone(plan.schema());
            Ok((cosmos.execute(plan).await?, runs_now, schema))
        };
        match Box::pin(rows).await {
            Ok((rows, true, _)) => Query::new(cosmos, rows, true).await,
            // A DataFrame does not know the types that a UNION will give its columns.
            Ok((rows, false, schema)) => {
                let mut query = Query::new(cosmos, rows, false).await?;
                query.schema = schema;
                Ok(query)
            }
            Err(error) => Err(self.explained(error, sql).await),
        }
    }

    async fn explained(&self, error: DataFusionError, sql: &str) -> Failure {
        let mut failure = Failure::of(&error);
        failure.message = frontend::explain_error(error, sql, &self.cosmos).await;
        failure
    }
}

fn param_values(ipc: &[u8]) -> Result<ParamValues, Failure> {
    let mut values = HashMap::new();
    for row in read_ipc(ipc)?.1 {
        for (field, column) in row.schema_ref().fields().iter().zip(row.columns()) {
            let value = ScalarValue::try_from_array(column, 0)?;
            let metadata = FieldMetadata::new_from_field(field);
            values.insert(
                field.name().clone(),
                ScalarAndMetadata::new(value, Some(metadata)),
            );
        }
    }
    Ok(ParamValues::Map(values))
}
