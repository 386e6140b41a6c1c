//! Plans a client's SQL, in its own session or in the catalog.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::metadata::ScalarAndMetadata;
use futures::{TryStreamExt, stream};

use super::allowed::{WRITES, check_plan, check_words};
use super::catalog::{self, CatalogQuery};
use super::context::{OwnTables, fork, own_tables, replace_tables};
use super::error::{Result, SqlError};
use super::parameters::used_values;
use super::portal::{Query, Rows};
use super::settings::{Settings, Values};
use super::shared::Shared;
use super::types::{Column, columns_of};
use crate::frontend::explain_error;
use crate::{CosmosSession, PlannedStatement, UsageMeter};

pub(super) struct Planner {
    shared: Arc<Shared>,
    process_id: i32,
    /// It is forked when a statement first needs it.
    session: OnceCell<CosmosSession>,
    /// The settings that the session has.
    applied: RefCell<Values>,
}

/// What is known of a statement whose parameters have no values.
pub(super) struct Outline {
    pub(super) columns: Vec<Column>,
    pub(super) parameters: HashMap<String, Option<DataType>>,
}

impl Planner {
    pub(super) fn new(shared: Arc<Shared>, process_id: i32) -> Self {
        Self {
            shared,
            process_id,
            session: OnceCell::new(),
            applied: RefCell::default(),
        }
    }

    /// Returns the client's session, with its current settings.
    async fn session(&self, settings: &Settings) -> Result<&CosmosSession> {
        let session = match self.session.get() {
            Some(session) => session,
            None => {
                let forked = fork(&self.shared.session).await?;
                self.session.get_or_init(|| forked)
            }
        };
        if *self.applied.borrow() != settings.values {
            settings.apply_to(session)?;
            self.applied.replace(settings.values.clone());
        }
        Ok(session)
    }

    fn source<'a>(
        &'a self,
        session: &'a CosmosSession,
        settings: &'a Settings,
    ) -> catalog::Source<'a> {
        catalog::Source {
            shared: &self.shared,
            session,
            settings,
            process_id: self.process_id,
        }
    }

    /// Plans a statement that the client may run.
    pub(super) async fn plan(
        &self,
        sql: &str,
        values: &[ScalarAndMetadata],
        settings: &Settings,
        meter: &UsageMeter,
    ) -> Result<Query> {
        check_words(sql, &self.shared.limits)?;
        let session = self.session(settings).await?.clone();
        if let Some(query) = CatalogQuery::parse(sql)? {
            let source = self.source(&session, settings);
            return query.plan(values, &source, meter).await;
        }
        let planned = match values {
            [] => session.plan(sql).await,
            _ => {
                session
                    .plan_with_params(sql, &used_values(sql, values))
                    .await
            }
        };
        let planned = self.checked(planned, sql, &session).await?;
        Ok(Query {
            verb: planned.verb(),
            columns: result_columns(&planned)?,
            writes_documents: planned.effects().writes_documents,
            assignments: Vec::new(),
            rows: Rows::new(
                stream::once(async move { session.execute(planned).await?.execute_stream().await })
                    .try_flatten(),
            ),
        })
    }

    /// Plans a statement only to learn its types.
    pub(super) async fn outline(&self, sql: &str, settings: &Settings) -> Result<Outline> {
        check_words(sql, &self.shared.limits)?;
        let session = self.session(settings).await?;
        if let Some(query) = CatalogQuery::parse(sql)? {
            let (columns, plan) = query.outline(&self.source(session, settings)).await?;
            return Ok(Outline {
                columns,
                parameters: plan.get_parameter_types().unwrap_or_default(),
            });
        }
        let planned = self.checked(session.plan(sql).await, sql, session).await?;
        Ok(Outline {
            columns: result_columns(&planned)?,
            parameters: planned
                .logical_plan()
                .get_parameter_types()
                .unwrap_or_default(),
        })
    }

    async fn checked(
        &self,
        planned: datafusion::error::Result<PlannedStatement>,
        sql: &str,
        session: &CosmosSession,
    ) -> Result<PlannedStatement> {
        match planned {
            Ok(planned) => check_plan(&planned, &self.shared.limits).map(|()| planned),
            Err(error) => {
                let plain = SqlError::from(&error);
                Err(SqlError {
                    message: explain_error(error, sql, session).await,
                    ..plain
                })
            }
        }
    }

    pub(super) async fn own_tables(&self) -> Result<OwnTables> {
        Ok(own_tables(self.session.get().unwrap_or(&self.shared.session)).await?)
    }

    pub(super) fn restore_tables(&self, tables: OwnTables) -> Result<()> {
        Ok(self
            .session
            .get()
            .map_or(Ok(()), |session| replace_tables(session, tables))?)
    }

    /// Drops the session, with the views that the client has made.
    pub(super) fn reset(&mut self) {
        self.session.take();
        self.applied.take();
    }

    /// Waits for the replies to a write that has been dropped.
    pub(super) async fn wait_for_writes(&self) {
        if let Some(session) = self.session.get() {
            session.wait_for_writes().await;
        }
    }
}

fn result_columns(planned: &PlannedStatement) -> Result<Vec<Column>> {
    if WRITES.contains(&planned.verb()) {
        Ok(Vec::new())
    } else {
        columns_of(planned.schema())
    }
}
