//! Adapts the filters and the projection of a scan to each of its Parquet files.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};

use super::convert::convert;
use crate::files::pipe::PipeCopy;
use crate::files::statistics::may_hold_nan;

/// Creates the [`ParquetAdapter`] for each file of a scan.
#[derive(Debug)]
pub(in crate::files) struct ParquetAdapterFactory {
    /// The columns that have another type in some file than in the table.
    pub(in crate::files) converted: Vec<String>,
    /// Whether the columns are declared, so that any other type is cast to theirs.
    pub(in crate::files) is_declared: bool,
    /// Keeps a pipe's temporary copy alive. This is the only part of a Parquet scan that this crate
    /// owns.
    pub(in crate::files) _pipe: Option<Arc<PipeCopy>>,
}

/// Adapts the filters and the projection of a scan to one file.
#[derive(Debug)]
struct ParquetAdapter {
    /// DataFusion's default adapter, which sees converted columns with the type that they have in the
    /// file.
    inner: Arc<dyn PhysicalExprAdapter>,
    /// The columns that are read through a function, by name, each with its field in the file and
    /// its field in the table.
    wrapped: HashMap<String, (FieldRef, FieldRef)>,
}

impl PhysicalExprAdapterFactory for ParquetAdapterFactory {
    fn create(&self, table: SchemaRef, file: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let (mut fields, mut wrapped) = (Vec::new(), HashMap::new());
        for field in table.fields() {
            let stored = file.fields().find(field.name()).filter(|(_, stored)| {
                // A file may have come after the columns were inferred.
                let is_new_type = !self.is_declared && stored.data_type() != field.data_type();
                is_new_type || self.converted.contains(field.name())
            });
            let read = stored.map_or(field, |(_, stored)| stored);
            if stored.is_some() || may_hold_nan(field.data_type()) {
                wrapped.insert(field.name().clone(), (Arc::clone(read), Arc::clone(field)));
            }
            fields.push(Arc::clone(read));
        }
        let inner =
            DefaultPhysicalExprAdapterFactory.create(Arc::new(Schema::new(fields)), file)?;
        Ok(Arc::new(ParquetAdapter { inner, wrapped }))
    }
}

impl PhysicalExprAdapter for ParquetAdapter {
    /// Wraps converted and floating-point columns in a function. That also stops row groups and
    /// pages from being pruned by statistics that are of another type, or leave out NaN.
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let wrapped = expr.transform_up(|expr| {
            let Some((read, shown)) = expr
                .downcast_ref::<Column>()
                .and_then(|column| self.wrapped.get(column.name()))
            else {
                return Ok(Transformed::no(expr));
            };
            let field = Arc::clone(shown);
            let convert = move |arguments: &[ColumnarValue]| {
                Ok(match &arguments[0] {
                    ColumnarValue::Array(array) => ColumnarValue::Array(convert(array, &field)?),
                    ColumnarValue::Scalar(value) => ColumnarValue::Scalar(
                        ScalarValue::try_from_array(&convert(&value.to_array()?, &field)?, 0)?,
                    ),
                })
            };
            let name = format!("__cosmos_read_{}", shown.name());
            let function = create_udf(
                &name,
                vec![read.data_type().clone()],
                shown.data_type().clone(),
                Volatility::Immutable,
                Arc::new(convert),
            );
            let call = ScalarFunctionExpr::new(
                &name,
                Arc::new(function),
                vec![expr],
                Arc::clone(shown),
                Arc::new(ConfigOptions::default()),
            );
            Ok(Transformed::yes(Arc::new(call) as _))
        });
        self.inner.rewrite(wrapped.data()?)
    }
}
