//! Makes -0.0 equal to 0.0 in `IN`, `CASE`, `nullif` and `ORDER BY`, as it is everywhere else.
//!
//! `round(-0.2)` is -0.0. These compare bits, and adding 0.0 gives both zeros the same ones.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Sort, TableScan, lit};

use super::named::{input_schema, map_named};
use crate::documents::lineage::{OfInput, follow_columns};

pub(super) fn unify(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    unify_sort_keys(plan)?.transform_data(unify_comparisons)
}

/// Lets the next key order the rows with either zero. A table's own column is left as it is, so
/// that the service can still sort by it.
fn unify_sort_keys(mut plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Sort(Sort { expr, input, .. }) = &mut plan else {
        return Ok(Transformed::no(plan));
    };
    let (schema, mut is_changed) = (input.schema(), false);
    for key in expr.iter_mut().rev().skip(1) {
        let data_type = key.expr.get_type(schema)?;
        if data_type.is_floating() && !is_stored(&key.expr, input) {
            key.expr = std::mem::take(&mut key.expr) + lit(ScalarValue::new_zero(&data_type)?);
            is_changed = true;
        }
    }
    Ok(Transformed::new_transformed(plan, is_changed))
}

/// Whether an expression over `input` only passes on a table's column, or a field of one.
fn is_stored(key: &Expr, input: &LogicalPlan) -> bool {
    fn passes_on(item: &Expr, of_input: OfInput<'_, ()>) -> Option<()> {
        match item {
            Expr::Column(column) => of_input(column),
            Expr::Alias(alias) => passes_on(&alias.expr, of_input),
            Expr::ScalarFunction(call) if call.name() == "get_field" => {
                passes_on(call.args.first()?, of_input)
            }
            _ => None,
        }
    }
    let of_scan = |scan: &TableScan| vec![Some(()); scan.projected_schema.fields().len()];
    let stored = follow_columns(input, &of_scan, &passes_on);
    passes_on(key, &|column| {
        stored[input.schema().index_of_column(column).ok()?]
    })
    .is_some()
}

fn unify_comparisons(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let schema = input_schema(&plan);
    map_named(plan, |expr| {
        expr.transform_up(|mut part| {
            let values = compared_values(&mut part);
            let data_type = values.first().and_then(|it| it.get_type(&*schema).ok());
            let Some(data_type) = data_type.filter(|it| it.is_floating()) else {
                return Ok(Transformed::no(part));
            };
            let zero = ScalarValue::new_zero(&data_type)?;
            for value in values {
                *value = match std::mem::take(value) {
                    Expr::Literal(number, _) => lit(number.add(&zero)?),
                    other => other + lit(zero.clone()),
                };
            }
            Ok(Transformed::yes(part))
        })
    })
}

fn compared_values(expr: &mut Expr) -> Vec<&mut Expr> {
    match expr {
        Expr::InList(test) => std::iter::once(&mut *test.expr)
            .chain(&mut test.list)
            .collect(),
        Expr::Case(case) if case.expr.is_some() => {
            let whens = case.when_then_expr.iter_mut().map(|(when, _)| when);
            case.expr
                .iter_mut()
                .chain(whens)
                .map(AsMut::as_mut)
                .collect()
        }
        Expr::ScalarFunction(call) if call.name() == "nullif" => call.args.iter_mut().collect(),
        _ => Vec::new(),
    }
}
