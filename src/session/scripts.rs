//! What a session offers for scripts: start-up SQL, and a check of syntax before anything runs.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::common::{DFSchema, ParamValues};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{DdlStatement, DropView, LogicalPlan};
use futures::TryStreamExt;

use super::cosmos_session::CosmosSession;
use super::deferred::DeferredTable;
use super::parse::{Parsed, parse};
use super::rewrite::hints::with_hint;
use super::secrets::without_quoted_secret;
use super::sql_options::verify;

impl CosmosSession {
    /// Runs one statement of start-up SQL to its end, and drops its rows.
    ///
    /// A `CREATE VIEW` or `CREATE EXTERNAL TABLE` is only parsed, and sends no request. It takes
    /// effect when a statement of [`Self::sql`] or [`Self::plan`] first names its table.
    pub async fn init(&self, sql: &str) -> Result<()> {
        let (state, catalogs) = (self.ctx.state(), &self.installation.catalogs);
        if let Parsed::Sql(statement) = self.parsed(sql, None, &state)?
            && let Some(table) = DeferredTable::of(&statement, &state, catalogs)?
        {
            let other_ddl = LogicalPlan::Ddl(DdlStatement::DropView(DropView {
                name: table.name.clone().into(),
                if_exists: true,
                schema: Arc::new(DFSchema::empty()),
            }));
            verify(self.installation.sql_options, &other_ddl)?;
            catalogs.has_deferred_tables.store(true, Ordering::Relaxed);
            return table.register(Arc::new(table.clone()), &state);
        }
        let mut rows = self.sql(sql).await?.execute_stream().await?;
        while rows.try_next().await?.is_some() {}
        Ok(())
    }

    /// Fails if a statement cannot be parsed, whatever an earlier `USE` may choose. It sends no
    /// request and looks up no table, so a whole script can be checked before any of it runs.
    pub fn check_syntax(&self, sql: &str, params: Option<&ParamValues>) -> Result<()> {
        let mut state = self.ctx.state();
        let Err(error) = self.parsed(sql, params, &state) else {
            return Ok(());
        };
        // Some clauses exist only for containers, and a short name may come to mean one.
        let main = &self.installation.catalogs.main.name;
        (state.config_mut().options_mut().catalog.default_catalog).clone_from(main);
        match self.parsed(sql, params, &state) {
            Err(other) if is_syntax_error(&other) || other.to_string() == error.to_string() => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    fn parsed(
        &self,
        sql: &str,
        params: Option<&ParamValues>,
        state: &SessionState,
    ) -> Result<Parsed> {
        let parsed = parse(sql, params, state, &self.installation.catalogs);
        parsed.map_err(|error| without_quoted_secret(with_hint(error, sql), sql))
    }
}

fn is_syntax_error(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::SQL(..))
}
