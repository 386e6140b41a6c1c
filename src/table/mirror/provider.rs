//! The `TableProvider` for a mirror.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::future::{BoxFuture, ready};

use super::named::NamedMirror;
use crate::documents::source::{ColumnRole, DocumentSource, append_columns};
use crate::error::invalid;
use crate::json::infer::{Inference, SampledNumbers};
use crate::json::original::HIDDEN_PREFIX;
use crate::json::path::Path;
use crate::json::{DecodeOptions, RAW_BODY};
use crate::mirror::{Contents, Extent, MirrorScan, PointInTime, Stop};
use crate::options::{CosmosOptions, key};
use crate::table::columns::{TableColumns, append_system_columns};
use crate::table::container::CosmosTable;
use crate::table::local_filter::scan_with_filters;
use crate::warning::warning;

const MISFIT_CURE: &str = "REFRESH MIRROR ... FULL infers the types again. A view or a prepared \
    statement keeps its types until it is made again";

/// A mirror as a table, which can only be read.
#[derive(Debug, Clone)]
pub(crate) struct MirrorTable {
    rows: Rows,
    schema: SchemaRef,
    numbers: Arc<SampledNumbers>,
    /// The system columns that the table has only because one statement names them.
    added_columns: Vec<&'static str>,
    /// Its rows decide what an UPDATE, a DELETE or a MERGE changes.
    is_for_modification: bool,
    /// It is `None` if the columns are the container's.
    misfit_cure: Option<&'static str>,
}

#[derive(Debug, Clone)]
enum Rows {
    /// Each scan gets those that are current then.
    Latest(Arc<NamedMirror>),
    Fixed(Arc<FixedRows>),
}

/// Rows that have been chosen for one statement.
#[derive(Debug)]
pub(super) struct FixedRows {
    pub(super) contents: Arc<Contents>,
    pub(super) options: CosmosOptions,
    pub(super) reason: String,
    /// The filters that DataFusion has left to the table.
    pub(super) filters: Vec<Expr>,
}

impl MirrorTable {
    /// Returns the table of a mirror's current rows, with the columns of `columns`.
    pub(crate) fn new(
        named: Arc<NamedMirror>,
        columns: &Inference,
        options: &CosmosOptions,
    ) -> Self {
        Self::with_rows(
            Rows::Latest(named),
            TableColumns::of_mirror(columns, options),
        )
    }

    fn with_rows(rows: Rows, columns: TableColumns) -> Self {
        Self {
            rows,
            schema: Arc::new(Schema::new(columns.columns)),
            numbers: columns.numbers,
            added_columns: Vec::new(),
            is_for_modification: false,
            misfit_cure: Some(MISFIT_CURE),
        }
    }

    /// Returns a table that takes the place of a container's in a plan that is already optimized.
    pub(super) fn in_place_of(table: &CosmosTable, rows: FixedRows) -> Self {
        Self {
            rows: Rows::Fixed(Arc::new(rows)),
            schema: table.schema(),
            numbers: Arc::clone(table.sampled_numbers()),
            added_columns: Vec::new(),
            is_for_modification: false,
            misfit_cure: None,
        }
    }

    /// Returns the table of an earlier version, with the columns that it had.
    pub(crate) async fn at(
        named: &NamedMirror,
        point: PointInTime,
        session: &dyn Session,
    ) -> Result<Self> {
        let (contents, options) = (
            named.mirror.at(point).await?,
            named.options_for(session.config_options()),
        );
        // Documents are copied back from a backup, and damage must not alter them.
        if contents.definition().is_some() {
            contents.verify_checksums().await?;
        }
        let columns = TableColumns::of_mirror(&contents.state.columns, &options);
        let reason = "mirror_at names this version".to_owned();
        let rows = FixedRows {
            contents: Arc::new(contents),
            options,
            reason,
            filters: Vec::new(),
        };
        Ok(Self::with_rows(Rows::Fixed(Arc::new(rows)), columns))
    }

    /// Returns the mirror, unless this is only one version of it.
    pub(crate) fn named(&self) -> Option<&Arc<NamedMirror>> {
        match &self.rows {
            Rows::Latest(named) => Some(named),
            Rows::Fixed(_) => None,
        }
    }

    /// Returns the paths of the container's partition key.
    pub(crate) async fn key_paths(&self) -> Result<Vec<Path>> {
        Ok(match &self.rows {
            Rows::Latest(named) => named.mirror.committed().await?.state.key_paths.clone(),
            Rows::Fixed(rows) => rows.contents.state.key_paths.clone(),
        })
    }

    /// Returns the table with the columns of its current rows, if those are others.
    pub(crate) async fn with_current_columns(&self, session: &dyn Session) -> Result<Option<Self>> {
        let Some(named) = self.named() else {
            return Ok(None);
        };
        let options = named.options_for(session.config_options());
        let contents = match named.contents(session, &options, Extent::Writes).await {
            Ok((contents, _)) => contents,
            Err(Stop::OverBudget(_)) => named.mirror.committed().await?,
            Err(Stop::Failed(error)) => return Err(error.into()),
        };
        let table = Self::new(Arc::clone(named), &contents.state.columns, &options);
        Ok((table.schema != self.schema || table.numbers != self.numbers).then_some(table))
    }

    /// Returns a copy whose rows are never stale, and that fails at a misfit.
    pub(crate) fn for_modification(&self) -> Self {
        Self {
            is_for_modification: true,
            ..self.clone()
        }
    }

    fn scan_boxed<'a>(
        &'a self,
        session: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
        filters: &'a [Expr],
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let named = match &self.rows {
                Rows::Fixed(rows) => return self.scan_rows(rows, session, projection, filters),
                Rows::Latest(named) => named,
            };
            let mut options = named.options_for(session.config_options());
            if self.is_for_modification {
                options.unset(key::MAX_STALENESS.name)?;
            }
            match named
                .contents(session, &options, Extent::WritesAndDeletes)
                .await
            {
                Ok((contents, reason)) => {
                    let rows = FixedRows {
                        contents,
                        options,
                        reason,
                        filters: Vec::new(),
                    };
                    self.scan_rows(&rows, session, projection, filters)
                }
                Err(Stop::OverBudget(reason)) => {
                    let container = self.container_instead(named, reason, session).await?;
                    container.scan(session, projection, filters, None).await
                }
                Err(Stop::Failed(error)) => Err(error.into()),
            }
        })
    }

    fn scan_rows(
        &self,
        rows: &FixedRows,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (mut options, age) = (rows.options.clone(), rows.contents.state.age().as_secs());
        options.selects_rows_to_modify |= self.is_for_modification;
        if age > 0 && !options.mirror().max_staleness.is_zero() {
            let age = humantime::format_duration(Duration::from_secs(age));
            tracing::info!(
                "the rows of the mirror at {} are {age} old",
                rows.contents.folder.display_path
            );
        }
        let scan = MirrorScan {
            contents: &rows.contents,
            options: DecodeOptions {
                misfit_cure: self.misfit_cure,
                ..DecodeOptions::new(&options)
            },
            table_schema: &self.schema,
            filters,
            reason: &rows.reason,
        };
        scan_with_filters(
            session,
            &self.schema,
            projection,
            rows.filters.clone(),
            |fields| scan.plan(session, &fields),
        )
    }

    /// Returns the container's table with the same columns, for when the mirror is too far behind.
    async fn container_instead(
        &self,
        named: &NamedMirror,
        reason: String,
        session: &dyn Session,
    ) -> Result<CosmosTable> {
        let rid = named.mirror.committed().await?.state.container_rid.clone();
        warning!(
            "{} is read in place of its mirror, since {reason}: REFRESH MIRROR",
            named.location
        );
        let columns =
            TableColumns::inferred(self.schema.fields().to_vec(), Arc::clone(&self.numbers));
        let mut table =
            CosmosTable::with_columns(named.container(session, Some(&rid)).await?, columns);
        table.why_not_mirror = Some(reason);
        Ok(if self.is_for_modification {
            table.for_modification()
        } else {
            table
        })
    }
}

/// Returns the error for any write to a mirror.
pub(crate) fn read_only_error() -> DataFusionError {
    invalid!("a mirror cannot be written: write to its container, which it follows").into()
}

impl DocumentSource for MirrorTable {
    fn role(&self, column: &str) -> ColumnRole {
        match column {
            RAW_BODY => ColumnRole::Value,
            _ if column.starts_with(HIDDEN_PREFIX) => ColumnRole::Metadata,
            _ => ColumnRole::Property,
        }
    }

    fn has_documents(&self) -> bool {
        true
    }

    fn sampled_numbers(&self) -> &Arc<SampledNumbers> {
        &self.numbers
    }

    fn with_system_columns(&self, names: BTreeSet<&'static str>) -> Option<Arc<dyn TableProvider>> {
        let (schema, added_columns) = append_system_columns(&self.schema, names);
        Some(Arc::new(Self {
            schema,
            added_columns,
            ..self.clone()
        }))
    }

    fn added_columns(&self) -> &[&'static str] {
        &self.added_columns
    }

    fn is_for_modification(&self) -> bool {
        self.is_for_modification
    }

    fn with_originals(&self, hidden: Vec<FieldRef>) -> Result<Arc<dyn TableProvider>> {
        Ok(Arc::new(Self {
            schema: append_columns(&self.schema, hidden),
            ..self.clone()
        }))
    }
}

impl TableProvider for MirrorTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        session: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        filters: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.scan_boxed(session, projection, filters)
    }

    fn insert_into<'a: 'f, 'b: 'f, 'f>(
        &'a self,
        _: &'b dyn Session,
        _: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(ready(Err(read_only_error())))
    }
}
