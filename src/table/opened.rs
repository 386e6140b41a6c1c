//! Ties a table to its container and its layers of options.

use std::sync::{Arc, Once};

use datafusion::config::ConfigOptions;

use crate::cosmos::{ClientPool, Container, CosmosAccount, Location, check_control_options};
use crate::error::Result;
use crate::options::CosmosOptions;
use crate::options::settings::SessionSettings;
use crate::scan::partitioning::check_partitioning_options;

/// What tables are opened from: an account, or a session, which need not have one.
#[derive(Debug, Clone)]
pub(crate) struct TableContext {
    pub(crate) pool: Arc<ClientPool>,
    /// The options that the account or the session was given.
    pub(crate) base: CosmosOptions,
    /// What has been `SET` in the session whose statement this serves.
    settings: CosmosOptions,
}

impl From<&CosmosAccount> for TableContext {
    fn from(account: &CosmosAccount) -> Self {
        Self::new(Arc::clone(&account.pool), account.options.clone())
    }
}

impl TableContext {
    pub(crate) fn new(pool: Arc<ClientPool>, base: CosmosOptions) -> Self {
        Self {
            pool,
            base,
            settings: CosmosOptions::new(),
        }
    }

    /// This context with the settings that a session has now.
    pub(crate) fn in_session(&self, config: &ConfigOptions) -> Self {
        Self {
            settings: SessionSettings::of(config).cloned().unwrap_or_default(),
            ..self.clone()
        }
    }

    pub(crate) fn options(&self) -> CosmosOptions {
        self.base.merge(&self.settings)
    }

    pub(crate) fn account(&self) -> Result<CosmosAccount> {
        self.pool.account(self.options())
    }

    pub(crate) async fn open_container(
        &self,
        location: &str,
        table_options: &CosmosOptions,
    ) -> Result<OpenedContainer> {
        let options = self.options().merge(table_options);
        let location = Location::parse(location, &options)?;
        location.check_agrees_with(table_options)?;
        check_partitioning_options(&options)?;
        check_control_options(&options)?;
        let account = self.pool.account(options)?;
        let container = account.open_container(location).await?;
        Ok(OpenedContainer {
            account,
            container,
            base: self.base.clone(),
            table_options: table_options.clone(),
            client_warning: Arc::new(Once::new()),
        })
    }
}

#[derive(Debug, Clone)]
pub(crate) struct OpenedContainer {
    /// With the options as they were when the table was opened.
    pub(crate) account: CosmosAccount,
    pub(crate) container: Arc<Container>,
    base: CosmosOptions,
    table_options: CosmosOptions,
    client_warning: Arc<Once>,
}

impl OpenedContainer {
    /// For the rows that decide an UPDATE or a DELETE.
    pub(super) fn failing_at_misfits(&self) -> Self {
        let mut opened = self.clone();
        opened.table_options.guards_write = true;
        opened.account.options.guards_write = true;
        opened
    }

    /// With the options for a statement: the table's own, then the session's, then the account's.
    pub(crate) fn account_for(&self, config: &ConfigOptions) -> Result<CosmosAccount> {
        let mut account = self.account.clone();
        if let Some(settings) = SessionSettings::of(config) {
            account.options = self.base.merge(settings).merge(&self.table_options);
            check_control_options(&account.options)?;
        }
        if let Some(name) = account
            .options
            .different_client_option(&self.account.options)
        {
            self.client_warning.call_once(|| {
                tracing::warn!(
                    "a table on {} keeps the {name} that it was opened with: create it again to \
                     use the session's",
                    self.container.location
                )
            });
        }
        Ok(account)
    }
}
