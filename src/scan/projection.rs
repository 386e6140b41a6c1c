//! Resolves physical expressions to the document properties that they read, including nested ones.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{CastExpr, Column, Literal};
use datafusion::physical_expr::projection::ProjectionExpr;
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::spec::{Scan, ScanMode};
use crate::json::decode::{Output, Source};
use crate::json::original::FIELD_FUNCTION;
use crate::plan::lambda_variables::renumber_variables;
use crate::query::property::keeps_values;

/// A physical expression.
pub(super) type Expression = Arc<dyn PhysicalExpr>;

/// Returns the output that reads the same value as `expression`, if that is a column of the scan or
/// a nested field of one.
pub(super) fn as_output(scan: &Scan, expression: &Expression) -> Option<Output> {
    if let Some(column) = expression.downcast_ref::<Column>() {
        return scan.outputs.get(column.index()).cloned();
    }
    // Strict mode must decode the parent, in order to fail if it is not an object.
    let call = expression
        .downcast_ref::<ScalarFunctionExpr>()
        .filter(|_| !scan.decode_options().fails_at_misfits)?;
    let is_field = ["get_field", FIELD_FUNCTION].contains(&call.name());
    let (parent, names) = call.args().split_first().filter(|_| is_field)?;
    names
        .iter()
        .try_fold(as_output(scan, parent)?, |parent, name| {
            let name = name.downcast_ref::<Literal>()?.value().try_as_str()??;
            if let Source::Original(path) = &parent.source {
                return Some(Output {
                    source: Source::Original(path.child(name)),
                    ..parent
                });
            }
            let DataType::Struct(fields) = parent.field.data_type() else {
                return None;
            };
            let field = fields.find(name)?.1.as_ref().clone().with_nullable(true);
            Some(Output {
                source: Source::Property(parent.source.path()?.child(name)),
                field: Arc::new(field),
            })
        })
}

/// The casts that [`as_output_through_cast`] may ignore.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum AllowedCasts {
    /// Casts that change no value.
    Lossless,
    /// Also casts from an integer to `Float64`, as in the input of a sum or an average.
    LosslessOrIntegerToFloat,
}

/// Like [`as_output`], but the expression may be wrapped in one of the `allowed` casts.
pub(super) fn as_output_through_cast(
    scan: &Scan,
    expression: &Expression,
    allowed: AllowedCasts,
) -> Option<Output> {
    let Some(cast) = expression.downcast_ref::<CastExpr>() else {
        return as_output(scan, expression);
    };
    as_output(scan, cast.expr()).filter(|output| {
        let (from, to) = (output.field.data_type(), cast.cast_type());
        let is_integer_to_float = from.is_integer() && *to == DataType::Float64;
        keeps_values(from, to)
            || (is_integer_to_float && allowed == AllowedCasts::LosslessOrIntegerToFloat)
    })
}

/// Returns the index of the output with the same source, appending `output` if there is none.
pub(super) fn find_or_push(outputs: &mut Vec<Output>, output: Output) -> usize {
    outputs
        .iter()
        .position(|known| known.source == output.source)
        .unwrap_or_else(|| {
            outputs.push(output);
            outputs.len() - 1
        })
}

/// A scan that fetches only the fields that a projection reads.
pub(super) struct Narrowed {
    pub(super) scan: Scan,
    /// The expressions that must still be computed over the new scan's columns. It is `None` if the
    /// projection only selects fields.
    pub(super) remainder: Option<Vec<ProjectionExpr>>,
}

/// Narrows a scan to the fields that a projection above it reads. Returns `None` if the scan would
/// fetch no less.
pub(super) fn narrow_to(scan: &Scan, projection: &ProjectionExec) -> Result<Option<Narrowed>> {
    if matches!(scan.mode, ScanMode::Aggregate(_)) {
        return Ok(None);
    }
    let with_outputs = |outputs: Vec<Output>| Scan {
        outputs,
        ..scan.clone()
    };
    let schema = projection.schema();
    let renamed = projection
        .expr()
        .iter()
        .zip(schema.fields())
        .map(|(item, field)| {
            Some(Output {
                source: as_output(scan, &item.expr)?.source,
                field: Arc::clone(field),
            })
        });
    if let Some(outputs) = renamed.collect::<Option<Vec<_>>>() {
        return Ok(Some(Narrowed {
            scan: with_outputs(outputs),
            remainder: None,
        }));
    }

    // The projection computes something. Make each field that it reads an output of the scan, and
    // rewrite its expressions over those outputs.
    let (mut outputs, mut is_narrower) = (Vec::new(), false);
    let mut items = Vec::new();
    for item in projection.expr() {
        // The new scan may have more columns than the old.
        let value = renumber_variables(&item.expr)?.data;
        let rewritten = value.transform_down(|expression| {
            let Some(Output { source, field }) = as_output(scan, &expression) else {
                return Ok(Transformed::no(expression));
            };
            is_narrower |= !expression.is::<Column>();
            let name = source
                .path()
                .map_or(field.name().clone(), ToString::to_string);
            let index = find_or_push(
                &mut outputs,
                Output {
                    source,
                    field: Arc::new(field.as_ref().clone().with_name(&name)),
                },
            );
            Ok(Transformed::new(
                Arc::new(Column::new(&name, index)) as _,
                true,
                TreeNodeRecursion::Jump,
            ))
        })?;
        items.push(ProjectionExpr::new(rewritten.data, item.alias.clone()));
    }
    Ok(is_narrower.then(|| Narrowed {
        scan: with_outputs(outputs),
        remainder: Some(items),
    }))
}
