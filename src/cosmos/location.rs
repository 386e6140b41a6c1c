//! The names of databases and containers.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::error::{Result, excerpt, invalid};
use crate::options::CosmosOptions;

/// The name of a container and of its database.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Location {
    pub(crate) database: String,
    pub(crate) container: String,
}

impl Location {
    pub(crate) fn new(database: &str, container: &str) -> Result<Self> {
        Ok(Self {
            database: checked_name(database)?.to_owned(),
            container: checked_name(container)?.to_owned(),
        })
    }

    /// Parses `database/container`. A name that is left out is taken from the options.
    pub(crate) fn parse(text: &str, options: &CosmosOptions) -> Result<Self> {
        let path = text.trim();
        let path = path
            .strip_prefix("cosmos://")
            .unwrap_or(path)
            .trim_matches('/');
        let names: Vec<&str> = path
            .splitn(3, '/')
            .filter(|name| !name.is_empty())
            .collect();
        match (
            &names[..],
            options.account().database.as_deref(),
            options.account().container.as_deref(),
        ) {
            _ if path.contains("://") => {}
            ([database, container], ..) => return Self::new(database, container),
            ([container], Some(database), _) => return Self::new(database, container),
            ([], Some(database), Some(container)) => return Self::new(database, container),
            _ => {}
        }
        // The message does not quote the text, which may be a pasted connection string.
        Err(invalid!(
            "a location is 'database/container'; the account goes in the option accountEndpoint"
        ))
    }

    /// Fails if a table's own options name another database or container than this location.
    pub(crate) fn check_agrees_with(&self, table_options: &CosmosOptions) -> Result<()> {
        let account = table_options.account();
        let names = [
            ("container", &account.container, &self.container),
            ("database", &account.database, &self.database),
        ];
        for (option, in_options, in_location) in names {
            if let Some(name) = in_options
                && name != in_location
            {
                return Err(invalid!(
                    "the option {option} says {}, but the location is {self}",
                    excerpt(name)
                ));
            }
        }
        Ok(())
    }
}

/// Returns the name of a database or container if it is valid. This also keeps a name from changing
/// the meaning of a URL, since the service forbids the characters that could.
pub(crate) fn checked_name(name: &str) -> Result<&str> {
    let is_forbidden = |c: char| "/\\?#".contains(c) || c.is_control();
    if name.chars().count() > 255
        || name.contains(is_forbidden)
        || name.trim_matches(['.', ' ']).is_empty()
    {
        return Err(invalid!(
            "'{}' cannot name a database or container: use 1 to 255 characters, without / \\ ? #",
            excerpt(name)
        ));
    }
    Ok(name)
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.database, self.container)
    }
}

/// A database, or a container in it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Resource<'a> {
    pub(crate) database: &'a str,
    pub(crate) container: Option<&'a str>,
}

impl<'a> From<&'a Location> for Resource<'a> {
    fn from(location: &'a Location) -> Self {
        Self {
            database: &location.database,
            container: Some(&location.container),
        }
    }
}

impl fmt::Display for Resource<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.container {
            Some(container) => write!(f, "container {}/{container}", self.database),
            None => write!(f, "database {}", self.database),
        }
    }
}
