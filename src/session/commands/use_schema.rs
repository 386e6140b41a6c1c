//! Runs `USE`, which sets DataFusion's default catalog and schema.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;

use crate::cosmos::{Resource, checked_name};
use crate::error::{Error, invalid};
use crate::session::catalogs::{Catalogs, SchemaName};

/// Makes a name the session's default. It fails if the database does not exist.
pub(super) async fn use_schema(
    parts: &[String],
    ctx: &SessionContext,
    catalogs: &Catalogs,
) -> Result<()> {
    let state = ctx.state();
    let defaults = &state.config_options().catalog;
    let current = SchemaName {
        catalog: defaults.default_catalog.clone(),
        schema: defaults.default_schema.clone(),
    };
    let first = catalogs.first_schema().unwrap_or(&current);
    let (catalog, schema) = match parts {
        [catalog, schema] => (catalog, Some(schema)),
        [catalog] if ctx.catalog(catalog).is_some() => (catalog, None),
        [schema]
            if catalogs.get(&current.catalog).is_none()
                && has_schema(&state, &current.catalog, schema) =>
        {
            (&current.catalog, Some(schema))
        }
        parts => (&catalogs.current(&state).name, parts.first()),
    };
    match (catalogs.get(catalog), schema) {
        (Some(cosmos), Some(database)) => {
            let resource = Resource {
                database: checked_name(database)?,
                container: None,
            };
            if !cosmos.account()?.admin().exists(resource).await? {
                return Err(Error::not_found(resource).into());
            }
            cosmos.add_name(database, None);
        }
        (None, Some(schema)) if !has_schema(&state, catalog, schema) => {
            return Err(invalid!(
                "there is no schema {catalog}.{schema}: for a database, write USE {}.{schema}",
                catalogs.current(&state).name
            )
            .into());
        }
        _ => {}
    }
    if catalogs.get(catalog).is_some() && catalogs.get(&current.catalog).is_none() {
        catalogs.first_schema.get_or_init(|| current.clone());
    }
    let shared = ctx.state_ref();
    let mut shared = shared.write();
    let defaults = &mut shared.config_mut().options_mut().catalog;
    defaults.default_catalog.clone_from(catalog);
    defaults
        .default_schema
        .clone_from(schema.unwrap_or(&first.schema));
    Ok(())
}

fn has_schema(state: &SessionState, catalog: &str, schema: &str) -> bool {
    let catalog = state.catalog_list().catalog(catalog);
    catalog.is_some_and(|catalog| catalog.schema(schema).is_some())
}
