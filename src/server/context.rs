//! The DataFusion context of a client, and the schema that has its views and the server's.

use std::sync::Arc;

use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::TableReference;
use datafusion::config::CatalogOptions;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

use super::casts::RoundIntegerCasts;
use crate::CosmosSession;

/// The tables in the schema `public`, by name.
pub(super) type OwnTables = Vec<(String, Arc<dyn TableProvider>)>;

/// Returns a session with the tables, the settings and the memory pool of `origin`, which can name no file.
pub(super) async fn fork(origin: &CosmosSession) -> Result<CosmosSession> {
    let mut ctx =
        SessionContext::new_with_config_rt(SessionConfig::new(), origin.context().runtime_env());
    datafusion_functions_json::register_all(&mut ctx)?;
    let session = origin.fork_for_client(&ctx)?;
    let shared = ctx.state_ref();
    let mut state = SessionStateBuilder::new_from_existing(shared.read().clone());
    (state.analyzer().get_or_insert_default().rules).insert(0, Arc::new(RoundIntegerCasts));
    *shared.write() = state.build();
    replace_tables(&session, own_tables(origin).await?)?;
    Ok(session)
}

/// Makes the views and external tables of the start-up SQL, so that all clients share them.
pub(crate) async fn make_tables(session: &CosmosSession) -> Result<()> {
    let first = CatalogOptions::default();
    for name in own_schema(session)?.table_names() {
        let name = TableReference::full(&*first.default_catalog, &*first.default_schema, name);
        session
            .plan(&format!("DESCRIBE {}", name.to_quoted_string()))
            .await?;
    }
    let schemas = session
        .context()
        .catalog(&first.default_catalog)
        .map(|it| it.schema_names());
    for name in schemas
        .iter()
        .flatten()
        .filter(|it| **it != first.default_schema)
    {
        tracing::warn!(
            "clients do not see the schema {name} of the start-up SQL: give its tables views without a schema"
        );
    }
    Ok(())
}

fn own_schema(session: &CosmosSession) -> Result<Arc<dyn SchemaProvider>> {
    let first = CatalogOptions::default();
    let name = TableReference::full(first.default_catalog, first.default_schema, "");
    session.context().state_ref().read().schema_for_ref(name)
}

pub(super) async fn own_tables(session: &CosmosSession) -> Result<OwnTables> {
    let (schema, mut tables) = (own_schema(session)?, Vec::new());
    for name in schema.table_names() {
        tables.extend(schema.table(&name).await?.map(|table| (name, table)));
    }
    Ok(tables)
}

pub(super) fn replace_tables(session: &CosmosSession, tables: OwnTables) -> Result<()> {
    let schema = own_schema(session)?;
    for name in schema.table_names() {
        schema.deregister_table(&name)?;
    }
    for (name, table) in tables {
        schema.register_table(name, table)?;
    }
    Ok(())
}
