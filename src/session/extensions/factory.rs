//! The factories behind `STORED AS COSMOS` and `STORED AS COSMOS_CHANGE_FEED`.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::GetExt;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::error::Result;
use datafusion::logical_expr::CreateExternalTable;
use futures::future::BoxFuture;

use crate::error::{Error, invalid};
use crate::options::CosmosOptions;
use crate::table::CosmosTableBuilder;
use crate::table::opened::TableContext;
use crate::warning::warning;

/// The kind of table that a `STORED AS` clause asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::session) enum StoredAs {
    Container,
    ChangeFeed,
}

/// Opens the table of a `CREATE EXTERNAL TABLE`.
#[derive(Debug)]
pub(in crate::session) struct TableFactory {
    pub(in crate::session) table_context: TableContext,
    pub(in crate::session) stored_as: StoredAs,
}

impl TableFactory {
    /// Opens the container or the change feed of a CREATE EXTERNAL TABLE.
    fn open<'a>(
        &'a self,
        state: &'a dyn Session,
        command: &'a CreateExternalTable,
    ) -> BoxFuture<'a, Result<Arc<dyn TableProvider>>> {
        Box::pin(async move {
            let unsupported = [
                (command.locations.len() != 1, "several locations"),
                (
                    !command.table_partition_cols.is_empty(),
                    "PARTITIONED BY: the container's own key is used",
                ),
                (
                    !command.order_exprs.is_empty(),
                    "WITH ORDER: a container has no order",
                ),
                (
                    !command.constraints.is_empty(),
                    "constraints: nothing would enforce them",
                ),
                (!command.column_defaults.is_empty(), "column defaults"),
                (
                    command.unbounded && self.stored_as == StoredAs::Container,
                    "UNBOUNDED: to follow changes, use STORED AS COSMOS_CHANGE_FEED",
                ),
            ];
            if let Some((_, clause)) = unsupported.into_iter().find(|(is_used, _)| *is_used) {
                return Err(invalid!("a Cosmos table cannot have {clause}").into());
            }
            let options = parse_options(&command.options)?;
            if let Some(name) = options
                .first_change_feed_option()
                .filter(|_| self.stored_as == StoredAs::Container)
            {
                warning!(
                    "{name} has no effect on this table, which reads the whole container: to read \
                 changes, use STORED AS COSMOS_CHANGE_FEED"
                );
            }
            let mut builder = CosmosTableBuilder::new(
                self.table_context.in_session(state.config_options()),
                &command.locations.concat(),
            )
            .with_options(options);
            builder.definition.clone_from(&command.definition);
            if !command.schema.fields().is_empty() {
                builder = builder.with_schema(Arc::clone(command.schema.inner()));
                // `JSON` is the only SQL type that gives plain Utf8, unless the session maps VARCHAR to
                // it too.
                if state
                    .config_options()
                    .sql_parser
                    .map_string_types_to_utf8view
                {
                    let json = command
                        .schema
                        .fields()
                        .iter()
                        .filter(|field| *field.data_type() == DataType::Utf8);
                    builder.json_columns = json.map(|field| field.name().clone()).collect();
                }
            }
            Ok(match self.stored_as {
                StoredAs::Container => Arc::new(builder.open().await?) as Arc<dyn TableProvider>,
                StoredAs::ChangeFeed if command.unbounded => {
                    Arc::new(builder.open_change_feed().await?.following())
                }
                StoredAs::ChangeFeed => Arc::new(builder.open_change_feed().await?),
            })
        })
    }
}

impl TableProviderFactory for TableFactory {
    fn create<'a: 'f, 'b: 'f, 'c: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        command: &'c CreateExternalTable,
    ) -> BoxFuture<'f, Result<Arc<dyn TableProvider>>> {
        self.open(state, command)
    }
}

/// Parses an `OPTIONS` clause. The names are sorted first, so that the same mistake always gives
/// the same message.
pub(in crate::session) fn parse_options(
    written: &HashMap<String, String>,
) -> Result<CosmosOptions, Error> {
    CosmosOptions::from_pairs(written.iter().collect::<BTreeMap<_, _>>())
}

/// A placeholder file format, which lets the SQL planner accept a `COPY` with this format or
/// extension. The rule `PlanWrites` then replaces the `COPY`.
#[derive(Debug)]
pub(in crate::session) struct CopyFormat(pub(in crate::session) &'static str);

impl GetExt for CopyFormat {
    fn get_ext(&self) -> String {
        self.0.to_owned()
    }
}

impl FileFormatFactory for CopyFormat {
    fn create(&self, _: &dyn Session, _: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        Err(match self.0 {
            "cosmos" => invalid!(
                "COSMOS is no file format: write COPY (...) TO 'cosmos://database/container' \
                 STORED AS COSMOS"
            ),
            name => invalid!("reading .{name} files needs CosmosSession::enable_files"),
        }
        .into())
    }

    /// DataFusion calls this only to guess a format from a file's name.
    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(JsonFormat::default())
    }
}
