//! The name of a database or a container in a command.

use std::fmt;

use datafusion::common::TableReference;

use crate::cosmos::{Location, Resource};
use crate::error::Result;

/// The full name of a database, or of a container in it.
#[derive(Debug)]
pub(super) struct Name {
    pub(super) catalog: String,
    pub(super) database: String,
    pub(super) container: Option<String>,
}

impl Name {
    pub(super) fn resource(&self) -> Resource<'_> {
        Resource {
            database: &self.database,
            container: self.container.as_deref(),
        }
    }

    /// Returns DataFusion's name for the container, or `None` for a database.
    pub(super) fn table(&self) -> Option<TableReference> {
        let (catalog, database) = (self.catalog.as_str(), self.database.as_str());
        Some(TableReference::full(
            catalog,
            database,
            self.container.as_deref()?,
        ))
    }

    /// Returns the container's location. It fails for the name of a database.
    pub(super) fn location(&self) -> Result<Location> {
        Location::new(
            &self.database,
            self.container.as_deref().unwrap_or_default(),
        )
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.container {
            Some(container) => write!(f, "{}.{}.{container}", self.catalog, self.database),
            None => write!(f, "{}.{}", self.catalog, self.database),
        }
    }
}
