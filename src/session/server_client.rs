//! The session that the server gives to a client.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::prelude::SessionContext;

use super::catalogs::SchemaName;
use super::cosmos_session::CosmosSession;
use crate::options::CosmosOptions;

impl CosmosSession {
    /// Returns a fork with this session's settings and mirrors, and only its main account. That is
    /// the default catalog, in which the fork's own tables appear as a schema.
    pub(crate) fn fork_for_client(&self, ctx: &SessionContext) -> Result<Self> {
        let first = ctx.copied_config().options().catalog.clone();
        let session = self.fork().for_server_client().install(ctx)?;
        let catalogs = &session.installation.catalogs;
        catalogs.first_schema.get_or_init(|| SchemaName {
            catalog: first.default_catalog,
            schema: first.default_schema,
        });
        let mut options =
            Arc::unwrap_or_clone(Arc::clone(self.ctx.state_ref().read().config_options()));
        options
            .catalog
            .default_catalog
            .clone_from(&catalogs.main.name);
        // The server has its own, which does not sample every container.
        options.catalog.information_schema = false;
        *ctx.state_ref().write().config_mut().options_mut() = options;
        Ok(session)
    }

    /// Returns the main account's options, with those that have been `SET`.
    pub(crate) fn current_options(&self) -> CosmosOptions {
        self.catalog().context().options()
    }
}
