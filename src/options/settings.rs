//! `SET cosmos.<option>`: a session's defaults.

use std::any::Any;
use std::sync::{Arc, Mutex};

use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};

use super::cosmos_options::CosmosOptions;
use super::definition::OptionKey;
use super::table as key;
use crate::error::invalid;
use crate::lock::lock;

/// Shared with the catalog, which DataFusion calls without a session.
#[derive(Debug, Clone, Default)]
pub(crate) struct SessionSettings(Arc<Mutex<CosmosOptions>>);

impl SessionSettings {
    /// None in a session where the crate is not installed.
    pub(crate) fn of(config: &ConfigOptions) -> Option<&Self> {
        config.extensions.get()
    }

    pub(crate) fn current(&self) -> CosmosOptions {
        lock(&self.0).clone()
    }

    pub(crate) fn reset(&self, name: &str) -> crate::error::Result<()> {
        lock(&self.0).unset(name)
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
            return Ok(self.reset(name)?);
        }
        let changed = self.current().with(name, value)?;
        // Settings can be listed, and a session's credentials belong to its own endpoint.
        if let Some(name) = changed
            .secret_name()
            .or(changed.is_set(key::ENDPOINT).then_some(key::ENDPOINT.name))
        {
            return Err(invalid!(
                "{name} cannot be SET: give it in a table's OPTIONS, or when the session starts"
            )
            .into());
        }
        if !changed.has_same_schema(&self.current()) {
            tracing::warn!(
                "{name} decides a table's columns, so external tables that exist keep the value that they had"
            );
        }
        *lock(&self.0) = changed;
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let options = self.current();
        let entry = |(key, value): (OptionKey, Option<&str>)| ConfigEntry {
            // SHOW looks a name up in lower case.
            key: format!("{}.{}", Self::PREFIX, key.name.to_lowercase()),
            value: value.map(str::to_owned),
            description: key.help,
        };
        options.shown().map(entry).collect()
    }
}
