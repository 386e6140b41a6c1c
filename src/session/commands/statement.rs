//! A parsed statement about databases and containers.

use std::fmt;

use datafusion::sql::sqlparser::ast::Query;

use super::properties::Properties;
use crate::catalog::CosmosCatalog;
use crate::cosmos::{Location, Resource};
use crate::error::{Result, invalid};
use crate::session::catalogs::Catalogs;

/// The full name of a database, or of a container in it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(in crate::session) struct Name {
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

/// A statement that this crate runs itself.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Hash)]
pub(in crate::session) enum Statement {
    Create {
        name: Name,
        if_not_exists: bool,
        properties: Properties,
        /// The query of a `CREATE TABLE ... AS`.
        query: Option<Box<Query>>,
    },
    Alter {
        name: Name,
        properties: Properties,
    },
    Drop {
        name: Name,
        if_exists: bool,
        cascades: bool,
    },
    ShowDatabases {
        catalog: String,
    },
    ShowTables {
        name: Name,
    },
    ShowProperties {
        name: Name,
    },
    /// Makes the catalog infer the columns of a container, or of a database's containers, again.
    Refresh {
        name: Name,
    },
    /// Lists a catalog's names again, and forgets all its inferred columns.
    RefreshCatalog {
        catalog: String,
    },
    /// Undoes `SET cosmos.<option>`.
    Reset {
        option: String,
    },
    /// Chooses the default catalog, the default database, or both.
    Use {
        parts: Vec<String>,
    },
}

impl Statement {
    /// Returns the names of the statement's result columns, which are all text.
    pub(super) fn columns(&self) -> &'static [&'static str] {
        match self {
            Self::ShowDatabases { .. } => &["database_name"],
            Self::ShowTables { .. } => &["table_name"],
            Self::ShowProperties { .. } => &["key", "value"],
            _ => &[],
        }
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Create { name, .. } => write!(f, "CREATE {name}"),
            Self::Alter { name, .. } => write!(f, "ALTER {name}"),
            Self::Drop { name, .. } => write!(f, "DROP {name}"),
            Self::ShowDatabases { catalog } => write!(f, "SHOW DATABASES IN {catalog}"),
            Self::ShowTables { name } => write!(f, "SHOW TABLES IN {name}"),
            Self::ShowProperties { name } => write!(f, "DESCRIBE EXTENDED {name}"),
            Self::Refresh { name } => write!(f, "REFRESH {name}"),
            Self::RefreshCatalog { catalog } => write!(f, "REFRESH CATALOG {catalog}"),
            Self::Reset { option } => write!(f, "RESET cosmos.{option}"),
            Self::Use { parts } => write!(f, "USE {}", parts.join(".")),
        }
    }
}

/// Returns the catalog that a statement names. Only a plan from another session can name an unknown
/// one.
pub(super) fn catalog_named<'a>(catalogs: &'a Catalogs, name: &str) -> Result<&'a CosmosCatalog> {
    catalogs.get(name).ok_or_else(|| {
        invalid!("this session has no Cosmos catalog {name}: plan the statement again in it")
    })
}
