//! The table that `cosmos_diff` returns. It reads both sides each time that it is scanned.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::future::BoxFuture;

use super::container::CosmosTable;
use super::mirror::provider::MirrorTable;
use super::mirror_source::DiffSideMarker;
use super::sources::as_json_documents;
use super::write_target::state_for_partial_plan;
use crate::cosmos::Meter;
use crate::json::path::Path;
use crate::options::CosmosOptions;
use crate::transfer::{CosmosDiffExec, DIFF_COLUMNS};

/// A table with a row for each document that two queries do not have in common.
#[derive(Debug)]
pub(crate) struct DiffTable {
    pub(crate) sides: [LogicalPlan; 2],
    /// By default it is that of the first side that has one.
    pub(crate) partition_key: Option<Vec<Path>>,
    /// The session's.
    pub(crate) meter: Arc<Meter>,
}

impl DiffTable {
    fn scan_boxed<'a>(
        &'a self,
        state: &'a dyn Session,
        projection: Option<&'a Vec<usize>>,
    ) -> BoxFuture<'a, Result<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let mut state = state_for_partial_plan(state, "cosmos_diff")?;
            state.config_mut().set_extension(Arc::new(DiffSideMarker));
            let [left, right] = &self.sides;
            let plan = async |side| {
                state
                    .create_physical_plan(&as_json_documents(side, &CosmosOptions::new())?)
                    .await
            };
            let sides = [plan(left).await?, plan(right).await?];
            let partition_key = match &self.partition_key {
                Some(paths) => Some(paths.clone()),
                None => match partition_key_of(left).await? {
                    None => partition_key_of(right).await?,
                    found => found,
                },
            };
            let exec = Arc::new(CosmosDiffExec::new(
                sides,
                partition_key.unwrap_or_default(),
                &self.meter,
            )?);
            let Some(projection) = projection else {
                return Ok(exec as _);
            };
            let columns = projection.iter().map(|&at| {
                let name = DIFF_COLUMNS.field(at).name();
                (
                    Arc::new(Column::new(name, at)) as Arc<dyn PhysicalExpr>,
                    name.clone(),
                )
            });
            Ok(Arc::new(ProjectionExec::try_new(columns, exec)?) as _)
        })
    }
}

/// Returns the partition key of the first container or mirror that a query reads.
async fn partition_key_of(query: &LogicalPlan) -> Result<Option<Vec<Path>>> {
    let mut tables = Vec::new();
    query.apply(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            tables.extend(source_as_provider(&scan.source).ok());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    for table in tables {
        if let Some(table) = table.downcast_ref::<CosmosTable>() {
            return Ok(Some(table.opened.container.key_paths.clone()));
        }
        if let Some(mirror) = table.downcast_ref::<MirrorTable>() {
            return Ok(Some(mirror.key_paths().await?));
        }
    }
    Ok(None)
}

impl TableProvider for DiffTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&DIFF_COLUMNS)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    fn scan<'a: 'f, 'b: 'f, 'c: 'f, 'd: 'f, 'f>(
        &'a self,
        state: &'b dyn Session,
        projection: Option<&'c Vec<usize>>,
        _: &'d [Expr],
        _: Option<usize>,
    ) -> BoxFuture<'f, Result<Arc<dyn ExecutionPlan>>> {
        self.scan_boxed(state, projection)
    }
}
