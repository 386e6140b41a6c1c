//! Rewrites the comparisons at which DataFusion would fail on untidy documents.
//!
//! A property of mixed kinds is inferred as text. DataFusion would cast it to the other side's
//! type, and fail at the first `"n/a"`. Here such a value makes the comparison NULL. A comparison
//! with a time that nanoseconds cannot hold is made in microseconds.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::{coalesce, nullif};
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, TryCast, cast, lit,
    try_cast,
};
use datafusion::optimizer::AnalyzerRule;
use datafusion::sql::sqlparser::ast::BinaryOperator;

use crate::json::fresh_name;
use crate::json::time::is_beyond_nanoseconds;
use crate::json::{EXACT_INTEGER_LIMIT, is_text};
use crate::query::property::text_literal;
use crate::table::sources::reads_documents;

/// A type that holds the whole part of any integer or DECIMAL exactly, and fractions too.
const WIDE_DECIMAL: DataType = DataType::Decimal256(76, 18);

/// The name of the target field of a cast that only gets a comparison through SQL planning. It is
/// not yet known there whether the statement reads documents. The analyzer removes such a cast.
const PROVISIONAL: &str = "provisional";

/// The analyzer rule `cosmos_comparisons`. It leaves a statement that reads no documents alone.
///
/// It is also an expression planner, since SQL planning itself refuses `text = true`.
#[derive(Debug)]
pub(in crate::session) struct MixedComparisons;

impl AnalyzerRule for MixedComparisons {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        if !reads_documents(&plan)? {
            return Ok(plan);
        }
        plan.transform_up_with_subqueries(|node| {
            let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
            let has_conditions = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
            node.map_expressions(|expr| {
                let name = names.save(&expr);
                let rewritten = if has_conditions {
                    rewrite_condition(expr, &schema)?
                } else {
                    rewrite_value(expr, &schema)?
                };
                let is_changed = rewritten.transformed;
                Ok(
                    rewritten
                        .update_data(|expr| if is_changed { name.restore(expr) } else { expr }),
                )
            })
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "cosmos_comparisons"
    }
}

impl ExprPlanner for MixedComparisons {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_boolean = |side: &Expr| side.get_type(schema).is_ok_and(|t| t == DataType::Boolean);
        if matches!(expr.op, BinaryOperator::Eq | BinaryOperator::NotEq) {
            if is_text_column(&expr.left, schema) && is_boolean(&expr.right) {
                expr.left = provisional_cast(expr.left, DataType::Boolean);
            } else if is_text_column(&expr.right, schema) && is_boolean(&expr.left) {
                expr.right = provisional_cast(expr.right, DataType::Boolean);
            }
        }
        Ok(PlannerResult::Original(expr))
    }
}

/// The expression planner that lets `_ts > now()` through SQL planning, for the rule in `values`.
///
/// Only `CosmosSession::sql` has it. Elsewhere PREPARE would optimize its cast before that rule.
#[derive(Debug)]
pub(in crate::session) struct NumbersWithTimes;

impl ExprPlanner for NumbersWithTimes {
    fn plan_binary_op(
        &self,
        mut expr: RawBinaryExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        if matches!(expr.op, Eq | NotEq | Lt | LtEq | Gt | GtEq)
            && let Ok(left) = expr.left.get_type(schema)
            && let Ok(right) = expr.right.get_type(schema)
        {
            let is_timestamp = |side: &DataType| matches!(side, DataType::Timestamp(..));
            if left.is_numeric() && is_timestamp(&right) {
                expr.left = provisional_cast(expr.left, right);
            } else if right.is_numeric() && is_timestamp(&left) {
                expr.right = provisional_cast(expr.right, left);
            }
        }
        Ok(PlannerResult::Original(expr))
    }
}

fn provisional_cast(value: Expr, to: DataType) -> Expr {
    let field = Arc::new(Field::new(PROVISIONAL, to, true));
    Expr::TryCast(TryCast::new_from_field(Box::new(value), field))
}

/// Whether one of the expression planners here has added a cast.
pub(super) fn is_provisional(cast: &TryCast) -> bool {
    cast.field.name() == PROVISIONAL
}

/// Replaces such a cast with its operand. Returns whether the expression was one.
pub(super) fn remove_provisional_cast(expr: &mut Expr) -> bool {
    match expr {
        Expr::TryCast(cast) if is_provisional(cast) => {
            *expr = std::mem::take(&mut *cast.expr);
            true
        }
        _ => false,
    }
}

/// Whether a comparison only asks for equal values, so that NULL has the effect of false. It may
/// then be the key of a join.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Test {
    Equality,
    Other,
}

/// Rewrites the comparisons in the condition of a filter or a join.
#[recursive::recursive]
fn rewrite_condition(condition: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    if matches!(&condition, Expr::BinaryExpr(both) if both.op == Operator::And) {
        return condition.map_children(|side| rewrite_condition(side, schema));
    }
    (condition.map_children(|operand| rewrite_value(operand, schema))?)
        .transform_data(|condition| rewrite(condition, Test::Equality, schema))
}

/// Rewrites the comparisons in an expression for which NULL differs from false.
fn rewrite_value(value: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    value.transform_up(|part| rewrite(part, Test::Other, schema))
}

/// Rewrites one expression, if it is a comparison. `equality` is the test that `=` and `IN` make in
/// its place.
fn rewrite(mut expr: Expr, equality: Test, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_changed = match &mut expr {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(*op) => {
            let test = if *op == Operator::Eq {
                equality
            } else {
                Test::Other
            };
            convert(left, &[right], test, schema)
                || convert(right, &[left], test, schema)
                || compare_in_microseconds(vec![left, right], schema)
        }
        Expr::Between(between) => {
            let (value, low, high) = (&mut between.expr, &mut between.low, &mut between.high);
            convert(value, &[low, high], Test::Other, schema)
                | convert(low, &[value], Test::Other, schema)
                | convert(high, &[value], Test::Other, schema)
                | compare_in_microseconds(vec![value, low, high], schema)
        }
        Expr::InList(test) => match in_list(test, schema) {
            Some(rewritten) => return Ok(Transformed::yes(rewritten)),
            None => {
                let operands = std::iter::once(test.expr.as_mut()).chain(&mut test.list);
                compare_in_microseconds(operands.collect(), schema)
            }
        },
        Expr::IsTrue(value)
        | Expr::IsFalse(value)
        | Expr::IsNotTrue(value)
        | Expr::IsNotFalse(value) => convert(value, &[&lit(true)], Test::Other, schema),
        Expr::Case(case) => case.expr.as_mut().is_some_and(|value| {
            let others: Vec<&Expr> = case
                .when_then_expr
                .iter()
                .map(|(when, _)| &**when)
                .collect();
            convert(value, &others, Test::Equality, schema)
        }),
        Expr::InSubquery(test) => {
            let equality = if test.negated { Test::Other } else { equality };
            let rows = &mut test.subquery.subquery;
            let Some(column) = rows.schema().columns().pop().map(Expr::Column) else {
                return Ok(Transformed::no(expr));
            };
            let candidates = typed_null(&column, rows.schema());
            let mut converted = column;
            if convert(
                &mut converted,
                &[&typed_null(&test.expr, schema)],
                equality,
                rows.schema(),
            ) {
                let projected = LogicalPlanBuilder::from(Arc::clone(rows))
                    .project([converted.alias(fresh_name("value"))])?;
                *rows = Arc::new(projected.build()?);
                true
            } else {
                convert(&mut test.expr, &[&candidates], equality, schema)
            }
        }
        _ => false,
    };
    Ok(Transformed::new_transformed(expr, is_changed))
}

pub(super) fn is_comparison(op: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    matches!(
        op,
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
    )
}

/// Returns an expression that has the type of `value` in any schema, and is no literal.
fn typed_null(value: &Expr, schema: &DFSchema) -> Expr {
    let data_type = value.get_type(schema).unwrap_or(DataType::Null);
    cast(Expr::Literal(ScalarValue::Null, None), data_type)
}

/// Rewrites `text IN (10, 'ten')` as one test of the numbers, and one of the words.
fn in_list(test: &InList, schema: &DFSchema) -> Option<Expr> {
    let is_typed = |item: &Expr| {
        item.get_type(schema)
            .is_ok_and(|t| t.is_numeric() || t == DataType::Boolean)
    };
    if !is_text_column(&test.expr, schema) || !test.list.iter().any(is_typed) {
        return None;
    }
    // A NULL goes with the words, where it makes NOT IN unknown for every value.
    let is_word = |item: &Expr| {
        item.as_literal().is_some_and(ScalarValue::is_null)
            || text_literal(item).is_some_and(|text| !text.parse().is_ok_and(f64::is_finite))
    };
    let (words, values): (Vec<Expr>, Vec<Expr>) = test.list.iter().cloned().partition(is_word);
    let mut converted = Expr::clone(&test.expr);
    let typed: Vec<&Expr> = values.iter().filter(|item| is_typed(item)).collect();
    convert(&mut converted, &typed, Test::Other, schema).then_some(())?;
    let in_values = converted.clone().in_list(values, test.negated);
    if words.is_empty() {
        return Some(in_values);
    }
    // Text that is no number can still be none of the list, so it is not NULL here.
    let in_words = Expr::clone(&test.expr).in_list(words, test.negated);
    Some(if test.negated {
        in_words.and(converted.is_null().or(in_values))
    } else {
        in_words.or(in_values)
    })
}

/// Whether an expression is text that depends on the row.
fn is_text_column(expr: &Expr, schema: &DFSchema) -> bool {
    let reads_row = |part: &Expr| {
        Ok(matches!(
            part,
            Expr::Column(_)
                | Expr::OuterReferenceColumn(..)
                | Expr::LambdaVariable(_)
                | Expr::ScalarSubquery(_)
        ))
    };
    expr.get_type(schema)
        .is_ok_and(|data_type| is_text(&data_type))
        && expr.exists(reads_row).unwrap_or(false)
}

/// Converts a text column for a comparison with `others`, if those are all numbers or all booleans.
/// Returns whether it did.
fn convert(text: &mut Expr, others: &[&Expr], test: Test, schema: &DFSchema) -> bool {
    if !is_text_column(text, schema) {
        return false;
    }
    let type_of = |other: &&Expr| other.get_type(schema).unwrap_or(DataType::Utf8);
    let types: Vec<DataType> = others
        .iter()
        .map(type_of)
        .filter(|t| !t.is_null())
        .collect();
    let is_small_integer = |other: &&Expr| match other.as_literal() {
        Some(ScalarValue::Int64(Some(number))) => {
            number.unsigned_abs() < EXACT_INTEGER_LIMIT.unsigned_abs()
        }
        literal => literal.is_some_and(ScalarValue::is_null),
    };
    let to = |data_type: DataType| try_cast(text.clone(), data_type);
    *text = match &types[..] {
        [] => return false,
        _ if types.iter().all(|t| *t == DataType::Boolean) => to(DataType::Boolean),
        _ if !types.iter().all(DataType::is_numeric) => return false,
        // An integer would not do, since 10.5 is greater than 9.
        _ if types.iter().any(DataType::is_floating) || others.iter().all(is_small_integer) => {
            // The text "NaN" casts, and would then be greater than every number.
            nullif(to(DataType::Float64), lit(f64::NAN))
        }
        // The other side keeps its type, so that a join can still look its values up.
        [own] if test == Test::Equality && own.is_integer() => to(own.clone()),
        // A cast to a decimal does not read an exponent.
        _ => coalesce(vec![
            to(WIDE_DECIMAL),
            try_cast(to(DataType::Float64), WIDE_DECIMAL),
        ]),
    };
    true
}

/// Casts the operands of a comparison of timestamps to microseconds, if one is a literal that
/// nanoseconds cannot hold. DataFusion would compare them in nanoseconds. Returns whether it did.
fn compare_in_microseconds(operands: Vec<&mut Expr>, schema: &DFSchema) -> bool {
    let is_beyond = |operand: &Expr| match operand {
        Expr::Cast(cast) => text_literal(&cast.expr).is_some_and(is_beyond_nanoseconds),
        other => text_literal(other).is_some_and(is_beyond_nanoseconds),
    };
    let zone_of = |operand: &Expr| match operand.get_type(schema) {
        Ok(DataType::Timestamp(_, zone)) => Some(zone),
        _ => None,
    };
    let has_such_literal = operands.iter().any(|operand| is_beyond(operand));
    let first_zone = has_such_literal.then(|| operands.iter().find_map(|operand| zone_of(operand)));
    let Some(first_zone) = first_zone.flatten() else {
        return false;
    };
    for operand in operands {
        let zone = zone_of(operand).unwrap_or(first_zone.clone());
        *operand = cast(
            operand.clone(),
            DataType::Timestamp(TimeUnit::Microsecond, zone),
        );
    }
    true
}
