//! Finds the answers that an accident of the sample would decide.
//!
//! One word among numbers makes a column text, in which 8 comes after 75. And a column without a
//! fraction is an integer, of which 1 / 4 is 0.

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::numeric::{div, rem};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, ScalarUDF};

use super::context::Context;
use super::operands::{Operand, Test};
use super::origin::Origin;
use super::walk::{Site, Usage};
use crate::documents::text_order::text_order_hint;
use crate::documents::udf::function;
use crate::error::Error;
use crate::json::is_text;

/// Checks a value by which rows or items are sorted.
pub(super) fn check_sort_key(site: &Site<'_>, context: &mut Context) -> Result<()> {
    match site.usage {
        Usage::Ordered => check_order(site.origin, context),
        Usage::ItemsOrdered => check_order(&site.origin.clone().item(), context),
        Usage::Truncated | Usage::Other => Ok(()),
    }
}

/// Checks a comparison of texts by their order.
pub(super) fn check_comparison(
    operands: &[Operand<'_>],
    test: Test,
    site: &Site<'_>,
    context: &mut Context,
) -> Result<()> {
    // There `documents/text_order.rs` tests each document's own value.
    let is_checked_later = context.is_change && site.is_in_main_filter;
    if test == Test::Order
        && !is_checked_later
        && operands.iter().all(|operand| is_text(&operand.data_type))
    {
        for operand in operands {
            check_order(operand.origin, context)?;
        }
    }
    Ok(())
}

fn check_order(origin: &Origin, context: &mut Context) -> Result<()> {
    let Some(stored) = origin.stored().filter(|stored| stored.is_mixed()) else {
        return Ok(());
    };
    let name = stored.name();
    context.doubt(format!(
        "{name} holds numbers among other kinds, so it is ordered as text, where 8 comes after \
         75. {}",
        text_order_hint(&name)
    ))
}

/// Refuses a change that chooses between text and a time. All the text would be cast, and stored so.
pub(super) fn check_choice(expr: &Expr, site: &Site<'_>, context: &mut Context) -> Result<()> {
    let branches: Vec<&Expr> = match expr {
        _ if !context.is_change => return Ok(()),
        Expr::Case(case) => (case.when_then_expr.iter().map(|(_, then)| &**then))
            .chain(case.else_expr.as_deref())
            .collect(),
        Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl") => {
            call.args.iter().collect()
        }
        _ => return Ok(()),
    };
    let has = |test: fn(&DataType) -> bool, branch: &Expr| {
        branch.get_type(site.schema).is_ok_and(|it| test(&it))
    };
    if branches.iter().any(|it| has(DataType::is_temporal, it))
        && branches
            .iter()
            .any(|it| has(is_text, it) && it.any_column_refs())
    {
        context.doubt(
            "a choice between stored text and a date or a time would rewrite the text too: leave those documents out \
             with WHERE, or give both one type with CAST or strftime".to_owned(),
        )?;
    }
    Ok(())
}

/// Warns of a division of inferred integers. In a change, it makes the division fail if it has a
/// remainder. Returns whether it has done that.
pub(super) fn check_division(expr: &mut Expr, site: &Site<'_>, context: &mut Context) -> bool {
    let Expr::BinaryExpr(division) = &*expr else {
        return false;
    };
    let is_cast = |side: &Expr| matches!(side, Expr::Cast(_) | Expr::TryCast(_));
    let mut operands = site.operands.iter().filter_map(Origin::stored);
    let Some(stored) = operands.find(|stored| stored.is_inferred) else {
        return false;
    };
    if division.op != Operator::Divide
        || site.usage == Usage::Truncated
        || is_cast(&division.left)
        || is_cast(&division.right)
        || expr.get_type(site.schema).ok() != Some(DataType::Int64)
    {
        return false;
    }
    let name = stored.name();
    let message = format!(
        "{name} is an integer because its sample held no fraction, so a division drops the \
         remainder. Write CAST({name} AS DOUBLE) to keep it, or CAST(a / b AS BIGINT) to drop it"
    );
    if !context.is_change {
        context.warnings.insert(message);
        return false;
    }
    let arguments = vec![*division.left.clone(), *division.right.clone()];
    *expr = exact_division(message).call(arguments);
    true
}

/// Returns the function that divides two integers, and fails with this message at a remainder.
fn exact_division(message: String) -> ScalarUDF {
    function("__cosmos_divide", DataType::Int64, move |arguments, _| {
        let left = cast(&arguments[0], &DataType::Int64)?;
        let right = cast(&arguments[1], &DataType::Int64)?;
        let remainders = rem(&left, &right)?;
        let mut remainders = remainders.as_primitive::<Int64Type>().iter().flatten();
        if remainders.any(|remainder| remainder != 0) {
            return Err(Error::Data(message.clone()));
        }
        Ok(div(&left, &right)?)
    })
}
