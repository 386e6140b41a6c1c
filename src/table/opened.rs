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

    pub(crate) async fn bind(
        &self,
        location: &str,
        own: &CosmosOptions,
    ) -> Result<OpenedContainer> {
        let options = self.options().merge(own);
        let location = Location::parse(location, &options)?;
        location.check_agrees_with(own)?;
        let account = self.pool.account(checked(options)?)?;
        let container = account.open_container(location).await?;
        Ok(OpenedContainer {
            account,
            container,
            base: self.base.clone(),
            own: own.clone(),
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
    own: CosmosOptions,
    client_warning: Arc<Once>,
}

impl OpenedContainer {
    /// For the rows that decide an UPDATE or a DELETE.
    pub(super) fn guarding_write(&self) -> Self {
        let mut guarded = self.clone();
        (
            guarded.own.guards_write,
            guarded.account.options.guards_write,
        ) = (true, true);
        guarded
    }

    /// With the options for a statement: the table's own, then the session's, then the account's.
    pub(crate) fn account_for(&self, config: &ConfigOptions) -> Result<CosmosAccount> {
        let mut account = self.account.clone();
        if let Some(settings) = SessionSettings::of(config) {
            account.options = self.base.merge(settings).merge(&self.own);
            check_control_options(&account.options)?;
        }
        if let Some(name) = account
            .options
            .different_client_option(&self.account.options)
        {
            self.client_warning.call_once(|| tracing::warn!(
        "a table on {} keeps the {name} that it was opened with: create it again to use \
         the session's", self.container.location));
        }
        Ok(account)
    }
}

fn checked(options: CosmosOptions) -> Result<CosmosOptions> {
    check_partitioning_options(&options)?;
    check_control_options(&options)?;
    Ok(options)
}
