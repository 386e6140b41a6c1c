//! The DataFusion config extension behind `SET cosmos.<option>`, which holds a session's defaults.

use std::any::Any;

use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};

use super::cosmos_options::CosmosOptions;
use super::definition::OptionKey;
use super::table as key;
use crate::error::{Result, invalid};
use crate::warning::warning;

/// The options that have been `SET` in one session. Cloning the session's state copies them.
#[derive(Debug, Clone)]
pub(crate) struct SessionSettings {
    options: CosmosOptions,
    /// Settings apply to every catalog, so with several they must not say which account to use.
    has_several_accounts: bool,
}

impl SessionSettings {
    /// The settings of a session with this many Cosmos catalogs, before any `SET`.
    pub(crate) fn new(catalogs: usize, is_read_only: bool) -> Self {
        // As a setting, it also reaches the tables that were opened outside the session.
        let mut options = CosmosOptions::new();
        options.is_read_only = is_read_only;
        Self {
            options,
            has_several_accounts: catalogs > 1,
        }
    }

    /// Whether `CosmosSession::install` has set this session up.
    pub(crate) fn is_installed(config: &ConfigOptions) -> bool {
        Self::of(config).is_some()
    }

    /// A session's settings. `None` in a session where the crate is not installed.
    pub(crate) fn of(config: &ConfigOptions) -> Option<&CosmosOptions> {
        config
            .extensions
            .get::<Self>()
            .map(|settings| &settings.options)
    }

    /// Makes the writes that are planned under this configuration send only reads.
    pub(crate) fn start_preview(config: &mut ConfigOptions) {
        if let Some(settings) = config.extensions.get_mut::<Self>() {
            settings.options.is_preview = true;
        }
    }

    /// Runs `RESET cosmos.<name>`.
    pub(crate) fn reset(config: &mut ConfigOptions, name: &str) -> Result<()> {
        let settings = config.extensions.get_mut::<Self>();
        settings.map_or(Ok(()), |settings| settings.options.unset(name))
    }
}

impl ConfigExtension for SessionSettings {
    const PREFIX: &'static str = "cosmos";
}

impl ExtensionOptions for SessionSettings {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, name: &str, value: &str) -> datafusion::error::Result<()> {
        if value.is_empty() {
            return Ok(self.options.unset(name)?);
        }
        let changed = self.options.clone().with(name, value)?;
        changed.check_has_no_storage_option()?;
        changed.check_reads_change_nothing()?;
        // A secret is refused because settings can be listed. An endpoint is refused because the
        // session's credentials must not be sent to another one.
        let endpoint = changed.is_set(key::ENDPOINT).then_some(key::ENDPOINT.name);
        if let Some(name) = changed.first_secret_name().or(endpoint) {
            return Err(invalid!(
                "{name} cannot be SET: give it in a table's OPTIONS, or when the session starts"
            )
            .into());
        }
        let sign_in = key::SIGN_IN.iter().find(|key| changed.is_set(key));
        if let Some(key) = sign_in.filter(|_| self.has_several_accounts) {
            return Err(invalid!(
                "{} cannot be SET in a session with several accounts: give it in the options of \
                 the one that it belongs to",
                key.name
            )
            .into());
        }
        if changed.different_schema_option(&self.options).is_some() {
            warning!(
                "{name} decides a table's columns, so external tables that exist keep the value \
                 that they had"
            );
        }
        self.options = changed;
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |(key, value): (OptionKey, Option<&str>)| ConfigEntry {
            // SHOW looks a name up in lower case.
            key: format!("{}.{}", Self::PREFIX, key.name.to_lowercase()),
            value: value.map(str::to_owned),
            description: key.help,
        };
        self.options.visible_options().map(entry).collect()
    }
}
