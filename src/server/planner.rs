//! Plans a client's SQL, in its own session or in the catalog.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::metadata::ScalarAndMetadata;
use pgwire::api::Type;

use super::allowed::{WRITES, check_plan, check_words};
use super::assigned::{Target, assigned_values};
use super::catalog::{self, CatalogQuery};
use super::context::{OwnTables, fork, own_tables, replace_tables};
use super::error::{Result, SqlError};
use super::execution::batches;
use super::literals::respell;
use super::parameters::used_values;
use super::portal::{Query, Rows};
use super::settings::{Settings, Values};
use super::shared::Shared;
use super::types::{Column, columns_of};
use crate::frontend::explain_error;
use crate::frontend::tokens::{Kind, Token};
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
        let sql = &self.with_json_casts(respell(sql)?, settings).await?;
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
            rows: Rows::new(batches(
                async move { session.execute(planned).await },
                meter.clone(),
            )),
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
        let sql = &respell(sql)?;
        let planned = self.checked(session.plan(sql).await, sql, session).await?;
        Ok(Outline {
            columns: result_columns(&planned)?,
            parameters: planned
                .logical_plan()
                .get_parameter_types()
                .unwrap_or_default(),
        })
    }

    /// Returns each value that a write stores as it is, and that `is_wanted`, with its column's type.
    pub(super) async fn assigned_types<'a>(
        &self,
        sql: &'a str,
        is_wanted: impl Fn(&Token) -> bool,
        settings: &Settings,
    ) -> Result<Vec<(Token<'a>, Type)>> {
        let (table, mut assigned) = assigned_values(sql).unwrap_or_default();
        assigned.retain(|(value, _)| is_wanted(value));
        if assigned.is_empty() {
            return Ok(Vec::new());
        }
        let columns_of = async |list: &str| {
            let outline = self
                .outline(&format!("SELECT {list} FROM {table}"), settings)
                .await;
            outline.map(|it| it.columns)
        };
        let (all, mut by_path, mut types) = (columns_of("*").await?, HashMap::new(), Vec::new());
        by_path.extend(
            all.iter()
                .map(|it| (it.name.as_str(), Some(it.pg_type.clone()))),
        );
        for (value, target) in assigned {
            let pg_type = match target {
                Target::Position(at) => all.get(at).map(|it| it.pg_type.clone()),
                Target::Path(path) if let Some(known) = by_path.get(path) => known.clone(),
                Target::Path(path) => {
                    // A new property has no column.
                    let found = columns_of(path)
                        .await
                        .unwrap_or_default()
                        .pop()
                        .map(|it| it.pg_type);
                    by_path.entry(path).or_insert(found).clone()
                }
            };
            types.extend(pg_type.map(|it| (value, it)));
        }
        Ok(types)
    }

    /// Has text such as `'{"a": 1}'` stored as JSON in a column that the client knows as `jsonb`.
    async fn with_json_casts(&self, sql: String, settings: &Settings) -> Result<String> {
        let may_be_json = |it: &Token| it.kind == Kind::Text && it.text.contains(['{', '[']);
        let (mut result, mut copied) = (String::new(), 0);
        for (literal, pg_type) in self.assigned_types(&sql, may_be_json, settings).await? {
            if pg_type == Type::JSONB && literal.start >= copied {
                result += &format!(
                    "{}CAST({} AS JSON)",
                    &sql[copied..literal.start],
                    literal.text
                );
                copied = literal.end();
            }
        }
        Ok(result + &sql[copied..])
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
