//! Makes a session read files with this crate's formats.

use std::sync::Arc;

use datafusion::catalog::{
    CatalogProvider, DynamicFileSchemaProvider, SchemaProvider, Session, TableProvider,
    TableProviderFactory, UrlTableFactory,
};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;

use crate::error::invalid;
use crate::files::kind::{EXTENSIONS, FileKind};
use crate::files::open;
use crate::table::opened::TableContext;

/// Replaces the session's table factories for files, and lets a file's path stand for a table.
pub(in crate::session) fn install(ctx: &SessionContext, table_context: &TableContext) {
    // With a storage option, the session has Azure Storage already. Without one, this cannot fail.
    #[cfg(feature = "azure-storage")]
    if table_context.base.first_storage_option().is_none() {
        let _ = crate::storage::install(ctx, &table_context.base);
    }
    // DataFusion caches a folder's listing without expiry, so a table would miss new files.
    if let Some(listings) = ctx.runtime_env().cache_manager.get_list_files_cache() {
        listings.update_cache_limit(0);
    }
    for (name, _) in EXTENSIONS
        .into_iter()
        .filter(|(_, kind)| *kind != FileKind::Parquet || cfg!(feature = "parquet"))
    {
        let (name, state) = (name.to_uppercase(), ctx.state_ref());
        let mut state = state.write();
        let unbounded_factory = state.table_factories().get(&name).cloned();
        state.table_factories_mut().insert(
            name,
            Arc::new(FileTableFactory {
                table_context: table_context.clone(),
                unbounded_factory,
            }),
        );
    }

    // This does what `enable_url_table` does, but only for the default catalog. A wrapped catalog
    // opens each table to list it, which would sample every container.
    let (state, fallback) = (ctx.state(), DynamicListTableFactory::default());
    fallback.session_store().with_state(ctx.state_weak_ref());
    let files = Arc::new(FilePathFactory {
        table_context: table_context.clone(),
        fallback,
    });
    let name = &state.config_options().catalog.default_catalog;
    if let Some(inner) = ctx.catalog(name) {
        ctx.register_catalog(name, Arc::new(CatalogWithFiles { inner, files }));
    }
}

/// A catalog in whose schemas a file's path names a table. DataFusion 55's own cannot drop a schema.
#[derive(Debug)]
struct CatalogWithFiles {
    inner: Arc<dyn CatalogProvider>,
    files: Arc<dyn UrlTableFactory>,
}

impl CatalogProvider for CatalogWithFiles {
    fn schema_names(&self) -> Vec<String> {
        self.inner.schema_names()
    }

    fn schema(&self, name: &str) -> Option<Arc<dyn SchemaProvider>> {
        let (schema, files) = (self.inner.schema(name)?, Arc::clone(&self.files));
        Some(Arc::new(DynamicFileSchemaProvider::new(schema, files)))
    }

    fn register_schema(
        &self,
        name: &str,
        schema: Arc<dyn SchemaProvider>,
    ) -> Result<Option<Arc<dyn SchemaProvider>>> {
        self.inner.register_schema(name, schema)
    }

    fn deregister_schema(
        &self,
        name: &str,
        cascade: bool,
    ) -> Result<Option<Arc<dyn SchemaProvider>>> {
        self.inner.deregister_schema(name, cascade)
    }
}

/// Opens the files of a `CREATE EXTERNAL TABLE`.
#[derive(Debug)]
struct FileTableFactory {
    table_context: TableContext,
    /// The factory that this one replaced. It still makes the unbounded tables.
    unbounded_factory: Option<Arc<dyn TableProviderFactory>>,
}

impl FileTableFactory {
    /// Opens the files of a CREATE EXTERNAL TABLE.
    fn open<'a>(
        &'a self,
        state: &'a dyn Session,
        command: &'a CreateExternalTable,
    ) -> BoxFuture<'a, Result<Arc<dyn TableProvider>>> {
        Box::pin(async move {
            if !command.unbounded {
                let options = self
                    .table_context
                    .in_session(state.config_options())
                    .options();
                return Ok(Arc::new(open::create(state, command, &options).await?) as _);
            }
            match &self.unbounded_factory {
                Some(factory) => factory.create(state, command).await,
                None => Err(
                    invalid!("an unbounded table of files must be STORED AS CSV or JSON").into(),
                ),
            }
        })
    }
}

impl TableProviderFactory for FileTableFactory {
    fn create<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        command: &'c CreateExternalTable,
    ) -> BoxFuture<'f, Result<Arc<dyn TableProvider>>> {
        self.open(state, command)
    }
}

/// Opens a table whose name is a path, as in `FROM 'orders.csv'`.
#[derive(Debug)]
struct FilePathFactory {
    table_context: TableContext,
    /// Opens the other formats that DataFusion reads.
    fallback: DynamicListTableFactory,
}

impl FilePathFactory {
    /// Opens the files that a name stands for, if it stands for any.
    fn open<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Option<Arc<dyn TableProvider>>>> {
        Box::pin(async move {
            let session = self.fallback.session_store().get_session().upgrade();
            let state = session.and_then(|session| {
                session
                    .read()
                    .as_any()
                    .downcast_ref::<SessionState>()
                    .cloned()
            });
            let Some(state) = state else { return Ok(None) };
            let options = self
                .table_context
                .in_session(state.config_options())
                .options();
            match open::by_name(&state, name, &options).await? {
                Some(table) => Ok(Some(Arc::new(table) as _)),
                None => self.fallback.try_new(name).await,
            }
        })
    }
}

impl UrlTableFactory for FilePathFactory {
    fn try_new<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        name: &'b str,
    ) -> BoxFuture<'f, Result<Option<Arc<dyn TableProvider>>>> {
        self.open(name)
    }
}
