//! Lets a value that does not fit a declared column fail its row, and not its whole INSERT.

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, try_cast, when};

use crate::documents::projection::project;
use crate::plan::rejects::MISFIT_PREFIX;

/// Makes the casts of a row to its declared types give NULL where they would fail. A further column
/// for each then has the value, as text.
pub(super) fn with_misfit_columns(row: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(list) = &row else {
        return Ok(row);
    };
    let (mut values, mut misfits) = (Vec::new(), Vec::new());
    for (item, field) in list.expr.iter().zip(list.schema.fields()) {
        match item.clone().unalias() {
            Expr::Cast(declared)
                if matches!(*declared.expr, Expr::Column(_))
                    && is_printable(&declared.expr.get_type(list.input.schema())?) =>
            {
                let given = *declared.expr;
                let value = try_cast(given.clone(), field.data_type().clone());
                let misfit = when(value.clone().is_null(), cast(given, DataType::Utf8)).end()?;
                misfits.push(misfit.alias(format!("{MISFIT_PREFIX}{}", field.name())));
                values.push(value.alias(field.name()));
            }
            _ => values.push(item.clone()),
        }
    }
    project(LogicalPlan::clone(&list.input), [values, misfits].concat())
}

fn is_printable(data_type: &DataType) -> bool {
    data_type.is_numeric() || crate::json::is_text(data_type)
}
