//! An account as a catalog: databases are schemas, and containers are tables.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex};

use datafusion::catalog::{CatalogProvider, SchemaProvider, TableProvider};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::TableType;
use datafusion::prelude::SessionContext;
use futures::future::{BoxFuture, ready};
use futures::{StreamExt, TryStreamExt, stream};

use crate::cosmos::{CosmosAccount, Location, none_if_not_found};
use crate::error::{Error, invalid};
use crate::lock::lock;
use crate::table::opened::TableContext;
use crate::table::{CosmosTable, CosmosTableBuilder};

/// The service has a small, separate budget for metadata requests, so the containers of only a few
/// databases are listed at a time.
const MAX_CONCURRENT_LISTINGS: usize = 8;
const SAMPLING_LOCKS: usize = 32;

/// An account's databases and containers, as `catalog.database.container`.
///
/// Any container can be named, listed or not. Its columns are inferred when it is first used.
/// Nothing done to a catalog through DataFusion deletes anything.
///
/// ```
/// use std::sync::Arc;
///
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosAccount, CosmosCatalog};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use datafusion_cosmosdb::{CosmosSession, emulator::Emulator};
/// # let emulator = Emulator::start(0, 2).await?;
/// # let options = emulator.options();
/// # let setup = CosmosSession::install(&SessionContext::new(), options.clone())?;
/// # setup.sql("CREATE DATABASE cosmos.shop").await?;
/// # setup.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
/// let catalog = CosmosCatalog::open(&CosmosAccount::new(options)?).await?;
/// let ctx = SessionContext::new();
/// ctx.register_catalog("live", Arc::new(catalog));
///
/// let orders = ctx.sql("SELECT * FROM live.shop.orders").await?;
/// assert_eq!(orders.count().await?, 1);
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct CosmosCatalog(Arc<State>);

/// What the clones of a catalog share. Its forks share the names and the tables.
struct State {
    /// Returns the context with the session's current settings. It is a closure because DataFusion
    /// does not pass the session to a catalog.
    context: Box<dyn Fn() -> TableContext + Send + Sync>,
    /// The known databases, each with its known containers.
    names: Arc<Mutex<BTreeMap<String, BTreeSet<String>>>>,
    /// The tables opened so far, cached so that their columns are inferred only once.
    tables: Arc<Mutex<HashMap<Location, CachedTable>>>,
    /// A container is sampled under the lock that its name picks, so that forks sample it once.
    sampling: Arc<[tokio::sync::Mutex<()>; SAMPLING_LOCKS]>,
}

#[derive(Clone)]
struct CachedTable {
    table: Arc<CosmosTable>,
    /// The version of its columns, which a write can raise.
    version: u64,
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("State")
            .field("names", &self.names)
            .finish_non_exhaustive()
    }
}

impl CosmosCatalog {
    /// Lists the account's databases and containers, and reads no documents.
    pub async fn open(account: &CosmosAccount) -> Result<Self, Error> {
        let context = TableContext::from(account);
        let catalog = Self::empty(move || context.clone());
        catalog.refresh().await?;
        Ok(catalog)
    }

    /// Returns a catalog that follows the settings of a session. It lists nothing until it is asked
    /// to.
    pub(crate) fn for_session(ctx: &SessionContext, context: TableContext) -> Self {
        // The session owns its catalogs, so a strong reference would never be freed.
        let state = ctx.state_weak_ref();
        Self::empty(move || match state.upgrade() {
            Some(state) => {
                let state = state.read();
                let mut context = context.in_session(state.config_options());
                context.runtime = Some(Arc::clone(state.runtime_env()));
                context
            }
            None => context.clone(),
        })
    }

    fn empty(context: impl Fn() -> TableContext + Send + Sync + 'static) -> Self {
        Self(Arc::new(State {
            context: Box::new(context),
            names: Arc::default(),
            tables: Arc::default(),
            sampling: Arc::default(),
        }))
    }

    /// Returns this catalog with the names and the tables of another session's.
    pub(crate) fn sharing_with(self, other: &Self) -> Self {
        Self(Arc::new(State {
            context: Box::new(move || self.context()),
            names: Arc::clone(&other.0.names),
            tables: Arc::clone(&other.0.tables),
            sampling: Arc::clone(&other.0.sampling),
        }))
    }

    /// Returns the catalog's account. Tables and change feeds that are opened from it share the
    /// catalog's client and usage totals.
    pub fn account(&self) -> Result<CosmosAccount, Error> {
        self.context().account()
    }

    /// Returns the context that tables are opened with, including the session's current settings.
    pub(crate) fn context(&self) -> TableContext {
        (self.0.context)()
    }

    /// Lists the names again, and forgets the inferred columns.
    pub async fn refresh(&self) -> Result<(), Error> {
        lock(&self.0.tables).clear();
        self.list().await
    }

    /// Replaces the known names with those that the account has now.
    pub(crate) async fn list(&self) -> Result<(), Error> {
        let account = &self.account()?;
        let list = |database: String| async move {
            // A database may be dropped after it was listed.
            let containers = none_if_not_found(account.admin().containers(&database).await)?;
            Ok::<_, Error>(containers.map(|names| (database, names.into_iter().collect())))
        };
        let listings: Vec<_> = account
            .admin()
            .databases()
            .await?
            .into_iter()
            .map(list)
            .collect();
        let names: Vec<_> = stream::iter(listings)
            .buffer_unordered(MAX_CONCURRENT_LISTINGS)
            .try_collect()
            .await?;
        *lock(&self.0.names) = names.into_iter().flatten().collect();
        Ok(())
    }

    /// Drops one cached table, or all those of a database, so that their columns are inferred again
    /// on their next use.
    pub(crate) fn forget_columns(&self, database: &str, container: Option<&str>) {
        lock(&self.0.tables).retain(|location, _| {
            location.database != database
                || container.is_some_and(|name| location.container != name)
        });
    }

    /// Adds a database, and optionally one of its containers, to the known names.
    pub(crate) fn add_name(&self, database: &str, container: Option<&str>) {
        lock(&self.0.names)
            .entry(database.to_owned())
            .or_default()
            .extend(container.map(str::to_owned));
    }

    /// Removes a container, or a whole database, from the known names and the cache.
    pub(crate) fn remove_name(&self, database: &str, container: Option<&str>) {
        self.forget_columns(database, container);
        let mut names = lock(&self.0.names);
        match container {
            Some(name) => {
                if let Some(containers) = names.get_mut(database) {
                    containers.remove(name);
                }
            }
            None => drop(names.remove(database)),
        }
    }

    /// Returns a container's table, or `None` if it does not exist. A cached table is reused unless
    /// the container was replaced, a write has outdated its columns, or an option for its schema
    /// or its client has changed.
    async fn table(&self, location: Location) -> Result<Option<Arc<CosmosTable>>, Error> {
        let context = self.context();
        if let Some(table) = self.cached_table(&location, &context).await? {
            return Ok(Some(table));
        }
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(&location);
        let _sampling = self.0.sampling[hash as usize % SAMPLING_LOCKS].lock().await;
        if let Some(table) = self.cached_table(&location, &context).await? {
            return Ok(Some(table));
        }
        let inferred = Arc::clone(&context.pool.inferred_columns);
        let version = inferred.version(&location);
        let builder = CosmosTableBuilder::new(context, &location.to_string());
        let Some(mut table) = none_if_not_found(builder.open().await)? else {
            return Ok(None);
        };
        table.is_in_catalog = true;
        let table = Arc::new(table);
        self.add_name(&location.database, Some(&location.container));
        // An empty container is sampled again next time, when it may have documents.
        if !table.has_empty_sample() {
            inferred.add(&location, &table.schema());
            let table = Arc::clone(&table);
            lock(&self.0.tables).insert(location, CachedTable { table, version });
        }
        Ok(Some(table))
    }

    /// Returns the table that was opened earlier, if it is still right for this session.
    async fn cached_table(
        &self,
        location: &Location,
        context: &TableContext,
    ) -> Result<Option<Arc<CosmosTable>>, Error> {
        let (options, version) = (
            context.options(),
            context.pool.inferred_columns.version(location),
        );
        let cached = lock(&self.0.tables).get(location).cloned();
        if let Some(CachedTable { table, .. }) = cached.filter(|cached| cached.version == version)
            && table.opened.account.options.has_same_schema(&options)
            && table.opened.account.options.has_same_client(&options)
            && table.opened.container.check_not_recreated().await.is_ok()
        {
            if Arc::ptr_eq(&table.opened.account.pool, &context.pool) {
                return Ok(Some(table));
            }
            // Another session has opened it, with its own usage totals and limits.
            let mut table = CosmosTable::clone(&table);
            table.opened = table.opened.in_context(context)?;
            return Ok(Some(Arc::new(table)));
        }
        Ok(None)
    }
}

impl CatalogProvider for CosmosCatalog {
    fn schema_names(&self) -> Vec<String> {
        lock(&self.0.names).keys().cloned().collect()
    }

    /// Returns a schema for any name, since a database may exist without having been listed.
    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        Some(Arc::new(Database {
            catalog: self.clone(),
            name: name.to_owned(),
        }))
    }

    fn deregister_schema(&self, _: &str, _: bool) -> Result<Option<Arc<dyn SchemaProvider>>> {
        Err(needs_session_error())
    }
}

/// One database, as a DataFusion schema.
#[derive(Debug)]
struct Database {
    catalog: CosmosCatalog,
    name: String,
}

impl Database {
    /// Opens a container's table, if it exists.
    fn open<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Option<Arc<dyn TableProvider>>>> {
        Box::pin(async move {
            Ok(self
                .catalog
                .table(Location::new(&self.name, name)?)
                .await?
                .map(|table| table as _))
        })
    }
}

impl SchemaProvider for Database {
    fn table_names(&self) -> Vec<String> {
        lock(&self.catalog.0.names)
            .get(&self.name)
            .into_iter()
            .flatten()
            .cloned()
            .collect()
    }

    fn table<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        name: &'b str,
    ) -> BoxFuture<'f, Result<Option<Arc<dyn TableProvider>>>> {
        self.open(name)
    }

    /// Answers from the known names. DataFusion's default opens the table, so listing the tables
    /// would sample every container.
    fn table_type<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        name: &'b str,
    ) -> BoxFuture<'f, Result<Option<TableType>>> {
        Box::pin(ready(Ok(self.table_exist(name).then_some(TableType::Base))))
    }

    fn table_exist(&self, name: &str) -> bool {
        lock(&self.catalog.0.names)
            .get(&self.name)
            .is_some_and(|containers| containers.contains(name))
    }

    fn register_table(
        &self,
        _: String,
        _: Arc<dyn TableProvider>,
    ) -> Result<Option<Arc<dyn TableProvider>>> {
        Err(needs_session_error())
    }

    fn deregister_table(&self, _: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        Err(needs_session_error())
    }
}

fn needs_session_error() -> DataFusionError {
    invalid!(
        "a Cosmos catalog holds only containers: create and drop them through CosmosSession::sql"
    )
    .into()
}
