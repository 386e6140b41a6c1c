//! Finds a session's mirrors by name, and brings their columns up to date for a statement.

use std::sync::Arc;

use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::{ResolvedTableReference, TableReference};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;

use super::catalogs::Catalogs;
use super::rewrite::table_functions::MIRROR_AT;
use super::rewrite::tree::Names;
use crate::error::{excerpt, invalid};
use crate::json::time::TimeMode;
use crate::mirror::PointInTime;
use crate::table::mirror::named::NamedMirror;
use crate::table::mirror::provider::MirrorTable;

/// A name in a schema that holds the session's own tables.
pub(super) struct MirrorName {
    pub(super) name: ResolvedTableReference,
    pub(super) schema: Arc<dyn SchemaProvider>,
}

impl MirrorName {
    /// Completes a name. After `USE`, a short one still means the schema that the session began in.
    pub(super) fn resolve(
        name: TableReference,
        state: &SessionState,
        catalogs: &Catalogs,
    ) -> Result<Self> {
        let defaults = &state.config_options().catalog;
        let is_in_database =
            catalogs.get(&defaults.default_catalog).is_some() && name.schema().is_none();
        let name = match catalogs.first_schema().filter(|_| is_in_database) {
            Some(first) => name.resolve(&first.catalog, &first.schema),
            None => name.resolve(&defaults.default_catalog, &defaults.default_schema),
        };
        if catalogs.get(&name.catalog).is_some() {
            return Err(invalid!(
                "{name} would be a container. A mirror has a name of the session's own, as in \
                 CREATE MIRROR m FROM {name} LOCATION 'folder'"
            )
            .into());
        }
        Ok(Self {
            schema: state.schema_for_ref(name.clone())?,
            name,
        })
    }

    /// Returns the table of this name, if it is a mirror.
    pub(super) async fn table(&self) -> Result<Option<MirrorTable>> {
        // Asking for a name that is not listed might open a file.
        if !self.schema.table_exist(&self.name.table) {
            return Ok(None);
        }
        let table = self.schema.table(&self.name.table).await?;
        Ok(table.and_then(|table| table.downcast_ref().cloned()))
    }

    pub(super) async fn mirror(&self) -> Result<Arc<NamedMirror>> {
        let named = self.table().await?.and_then(|table| table.named().cloned());
        Ok(named.ok_or_else(|| {
            invalid!(
                "this session has no mirror {}: SHOW MIRRORS lists those that it has, and CREATE \
                 MIRROR IF NOT EXISTS attaches one",
                self.name.table
            )
        })?)
    }
}

/// Gives each mirror that a statement names the columns of its current documents.
pub(super) async fn update_columns(
    statement: &Statement,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<()> {
    if catalogs
        .iter()
        .all(|it| it.catalog.context().mirrors.is_empty())
    {
        return Ok(());
    }
    let defaults = &state.config_options().catalog;
    for name in state.resolve_table_references(statement)? {
        let name = name.resolve(&defaults.default_catalog, &defaults.default_schema);
        if let Ok(name) = MirrorName::resolve(name.into(), state, catalogs)
            && let Some(table) = name.table().await?
            && let Some(table) = table.with_current_columns(state).await?
        {
            name.schema.deregister_table(&name.name.table)?;
            name.schema
                .register_table(name.name.table.to_string(), Arc::new(table))?;
        }
    }
    Ok(())
}

/// Opens the table of a call of `mirror_at`.
pub(super) async fn open_version(
    name: &str,
    version: &str,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<Arc<dyn TableProvider>> {
    let point = parse_point(version, MIRROR_AT)?;
    let name = TableReference::parse_str_normalized(name, !Names::of(state).normalizes);
    let named = MirrorName::resolve(name, state, catalogs)?.mirror().await?;
    Ok(Arc::new(MirrorTable::at(&named, point, state).await?))
}

/// Parses the number of a version, or a time. `clause` is what has given it.
pub(super) fn parse_point(text: &str, clause: &str) -> Result<PointInTime> {
    let nanoseconds = TimeMode::default().parse_instant(text);
    match (
        text.parse(),
        nanoseconds.map(|it| i64::try_from(it / 1_000_000)),
    ) {
        (Ok(number), _) => Ok(PointInTime::Version(number)),
        (_, Some(Ok(milliseconds))) => Ok(PointInTime::Time(milliseconds)),
        _ => Err(invalid!(
            "{clause} takes a version, or a time such as '2026-12-01T00:00:00Z', not '{}'",
            excerpt(text)
        )
        .into()),
    }
}
