//! The builder that installs Cosmos DB in a session.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::prelude::{SQLOptions, SessionContext};

use super::catalogs::{Catalogs, NamedCatalog};
use super::cosmos_session::CosmosSession;
use super::install::{Installation, install};
use crate::catalog::CosmosCatalog;
use crate::error::{Error, invalid};
use crate::options::CosmosOptions;
use crate::options::settings::SessionSettings;
#[cfg(feature = "azure-storage")]
use crate::storage::install as install_storage;
use crate::table::opened::TableContext;

const DEFAULT_CATALOG_NAME: &str = "cosmos";

/// Sets up a [`CosmosSession`]: its accounts, their catalogs' names, and what its SQL may do.
///
/// ```
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosOptions, CosmosSession};
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let live = CosmosOptions::new().with_endpoint("live.documents.azure.com")?;
/// let archive = CosmosOptions::new().with_endpoint("archive.documents.azure.com")?;
/// let cosmos = CosmosSession::builder(live)
///     .with_catalog_name("live")
///     .with_catalog("archive", archive)
///     .read_only()
///     .install(&SessionContext::new())?;
///
/// let refused = cosmos.sql("DROP TABLE archive.shop.orders").await.unwrap_err();
/// assert!(refused.to_string().contains("read-only"));
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct CosmosSessionBuilder {
    catalog_name: String,
    options: CosmosOptions,
    other_catalogs: Vec<(String, CosmosOptions)>,
    sql_options: SQLOptions,
    is_read_only: bool,
    /// The catalogs of the session that this is a fork of.
    forked: Option<Catalogs>,
    is_server_client: bool,
}

impl CosmosSession {
    /// Adds to a session: the catalog `cosmos`, `STORED AS COSMOS` and `COSMOS_CHANGE_FEED`,
    /// `COPY TO 'cosmos://...'`, UPDATE and DELETE, aggregates, top-k and large joins in the
    /// service, checkpoints, and `SET cosmos.<option>`.
    ///
    /// `options` name the catalog's account, and are the defaults of every table. They may be
    /// empty if each table names its own. Nothing is sent until a statement needs it.
    pub fn install(ctx: &SessionContext, options: CosmosOptions) -> Result<Self> {
        Self::builder(options).install(ctx)
    }

    /// Like [`Self::install`], with another catalog name, more accounts, or limits on the SQL.
    pub fn builder(options: CosmosOptions) -> CosmosSessionBuilder {
        CosmosSessionBuilder {
            catalog_name: DEFAULT_CATALOG_NAME.to_owned(),
            options,
            other_catalogs: Vec::new(),
            sql_options: SQLOptions::new(),
            is_read_only: false,
            forked: None,
            is_server_client: false,
        }
    }

    /// Returns a builder for another session on the same accounts, such as one for each user of a
    /// server. Install it in a new `SessionContext`.
    ///
    /// The two share their clients, rate limits and inferred columns, and read each other's writes.
    /// The new one starts with this one's options and limits, and has its own settings, views,
    /// tables in memory and usage totals. Files and workers are off in it until they are enabled.
    pub fn fork(&self) -> CosmosSessionBuilder {
        let Installation {
            table_context,
            catalogs,
            sql_options,
            is_read_only,
            ..
        } = &self.installation;
        let with_options =
            |named: &NamedCatalog| (named.name.clone(), named.catalog.context().base);
        CosmosSessionBuilder {
            catalog_name: catalogs.main.name.clone(),
            options: table_context.base.clone(),
            other_catalogs: catalogs.others.iter().map(with_options).collect(),
            sql_options: *sql_options,
            is_read_only: *is_read_only,
            forked: Some(catalogs.clone()),
            is_server_client: false,
        }
    }
}

impl CosmosSessionBuilder {
    #[cfg(feature = "server")]
    pub(super) fn for_server_client(mut self) -> Self {
        self.other_catalogs.clear();
        self.is_server_client = true;
        self
    }

    /// Names the main account's catalog. The default is `cosmos`.
    ///
    /// Options keep the prefix `cosmos.` in `SET`, whatever the name.
    pub fn with_catalog_name(mut self, name: impl Into<String>) -> Self {
        self.catalog_name = name.into();
        self
    }

    /// Adds another account, as a catalog that can be read, written and given DDL like the first.
    ///
    /// It takes no options or credentials from the main account. External tables and
    /// `COPY TO 'cosmos://...'` use the main account, unless their location is
    /// `catalog/database/container`.
    pub fn with_catalog(mut self, name: impl Into<String>, options: CosmosOptions) -> Self {
        self.other_catalogs.push((name.into(), options));
        self
    }

    /// Adds each profile as a catalog of its name, which keeps its own limits and `readOnly`. It is
    /// not connected, or listed by `SHOW TABLES`, until a statement names it.
    #[cfg(feature = "profiles")]
    pub fn with_profiles(mut self, profiles: &crate::options::Profiles) -> Self {
        self.other_catalogs.extend(profiles.catalogs());
        self
    }

    /// Refuses whatever would change an account or move a checkpoint, also through the
    /// `SessionContext`'s own SQL, DataFrames and the session's [`CosmosSession::account`].
    ///
    /// Views, tables in memory and exports to files stay allowed.
    pub fn read_only(mut self) -> Self {
        self.is_read_only = true;
        self
    }

    /// Limits every statement of the session. With DDL and DML both off, it cannot even make a view
    /// or an export.
    ///
    /// The limit on DML also holds for the `SessionContext`'s own SQL and DataFrames.
    pub fn with_sql_options(mut self, options: SQLOptions) -> Self {
        self.sql_options = options;
        self
    }

    /// Installs everything that [`CosmosSession::install`] lists. It sends no request.
    pub fn install(mut self, ctx: &SessionContext) -> Result<CosmosSession> {
        if SessionSettings::is_installed(ctx.state().config_options()) {
            return Err(invalid!(
                "Cosmos DB is already installed in this session: add another account with \
                 CosmosSessionBuilder::with_catalog, or with CosmosCatalog::open"
            )
            .into());
        }
        self.check_names(ctx)?;
        let others = self.other_catalogs.iter_mut().map(|(_, options)| options);
        for options in std::iter::once(&mut self.options).chain(others) {
            options.is_read_only |= self.is_read_only;
            // A profile that is not used must not keep the session from starting.
            if !options.is_profile_catalog {
                options.check_reads_change_nothing()?;
            }
        }
        // A client has the object stores of its server.
        if self.options.first_storage_option().is_some() && !self.is_server_client {
            install_storage(ctx, &self.options)?;
        }
        for (_, options) in &self.other_catalogs {
            options.check_has_no_storage_option()?;
        }
        let pool = (self.forked.as_ref()).map(|forked| forked.main.catalog.context().pool.fork());
        let mut pool = pool.unwrap_or_default();
        pool.catalogs.extend(self.other_catalogs.iter().cloned());
        (pool.catalogs).insert(self.catalog_name.clone(), self.options.clone());
        let table_context = TableContext::new(Arc::new(pool), self.options);
        // A fork's catalogs come in the order of its origin's, before any that it adds.
        let mut origins = self.forked.iter().flat_map(Catalogs::iter);
        let mut catalog = |(name, options)| {
            let mut context = TableContext::new(Arc::clone(&table_context.pool), options);
            let origin = origins.next();
            if let Some(origin) = origin.filter(|_| self.is_server_client) {
                context = context.with_mirrors_of(&origin.catalog.context());
            }
            let mut catalog = CosmosCatalog::for_session(ctx, context);
            if let Some(origin) = origin {
                catalog = catalog.sharing_with(&origin.catalog);
            }
            NamedCatalog { name, catalog }
        };
        let catalogs = Catalogs {
            main: catalog((self.catalog_name, table_context.base.clone())),
            others: self.other_catalogs.into_iter().map(catalog).collect(),
            first_schema: Arc::default(),
            has_deferred_tables: Arc::default(),
            is_server_client: self.is_server_client,
        };
        let installation = Installation {
            table_context,
            catalogs,
            sql_options: self.sql_options,
            is_read_only: self.is_read_only,
            files_enabled: Arc::default(),
        };
        install(ctx, &installation)?;
        Ok(CosmosSession {
            ctx: ctx.clone(),
            installation,
        })
    }

    /// Fails if a catalog's name is empty, is given twice, or would hide existing tables.
    fn check_names(&self, ctx: &SessionContext) -> Result<(), Error> {
        let others = self.other_catalogs.iter().map(|(name, _)| name);
        let mut seen = HashSet::new();
        for name in std::iter::once(&self.catalog_name).chain(others) {
            if name.trim().is_empty() {
                return Err(invalid!("a catalog's name cannot be empty"));
            }
            // The default name replaces any catalog that already has it.
            let hides_tables = name != DEFAULT_CATALOG_NAME && has_tables(ctx, name);
            if !seen.insert(name) || hides_tables {
                return Err(invalid!("the catalog name {name} is taken: choose another"));
            }
        }
        Ok(())
    }
}

#[cfg(not(feature = "azure-storage"))]
fn install_storage(_: &SessionContext, _: &CosmosOptions) -> Result<(), Error> {
    Err(invalid!(
        "the storage options need this crate's feature azure-storage"
    ))
}

/// Whether the session has a catalog of this name with any table in it.
fn has_tables(ctx: &SessionContext, catalog: &str) -> bool {
    ctx.catalog(catalog).is_some_and(|catalog| {
        let mut schemas = catalog
            .schema_names()
            .into_iter()
            .filter_map(|name| catalog.schema(&name));
        schemas.any(|schema| !schema.table_names().is_empty())
    })
}
