//! Corrects or refuses some calls of scalar functions, and gives LIKE its ESCAPE.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit, when};

use super::named::{input_schema, map_named};
use crate::error::invalid;
use crate::query::property::text_literal;

/// Corrects the calls of a whole plan. A second pass does no harm.
pub(in crate::session) fn correct_calls(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        let schema = input_schema(&node);
        let type_of = |value: &Expr| value.get_type(&*schema).unwrap_or(DataType::Null);
        map_named(node, |expr| {
            expr.transform_up(|part| {
                correct_call(part, type_of)?.transform_data(|part| Ok(escape_by_backslash(part)))
            })
        })
    })
    .data()
}

fn correct_call(expr: Expr, type_of: impl Fn(&Expr) -> DataType) -> Result<Transformed<Expr>> {
    let Expr::ScalarFunction(call) = &expr else {
        return Ok(Transformed::no(expr));
    };
    match (call.name(), &call.args[..]) {
        // If one array is empty, a NULL for the other is ignored (#24986, fixed in 56).
        ("array_has_all" | "array_has_any", [first, second])
            if !has_items(first) && !has_items(second) =>
        {
            let are_known = (first.clone().is_not_null()).and(second.clone().is_not_null());
            when(are_known, expr).end().map(Transformed::yes)
        }
        // These make text of a time or an array, and a double of a decimal (#25964, #26498, fixed
        // in 56).
        ("nvl", values)
            if values
                .iter()
                .map(&type_of)
                .any(|it| it.is_temporal() || it.is_nested() || it.is_decimal()) =>
        {
            Ok(Transformed::yes(coalesce(values.to_vec())))
        }
        ("nvl2", [test, first, second]) => {
            let mut choice = when(test.clone().is_not_null(), first.clone());
            choice.otherwise(second.clone()).map(Transformed::yes)
        }
        // A cast of the digits would make the plan announce another scale than its rows have
        // (#23232, fixed in 56).
        ("round", [value, Expr::Literal(digits @ ScalarValue::Int64(_), _)])
            if type_of(value).is_decimal() =>
        {
            let digits = lit(digits.cast_to(&DataType::Int32)?);
            Ok(Transformed::yes(
                call.func.call(vec![value.clone(), digits]),
            ))
        }
        // It gives NULL for a time that nanoseconds cannot hold, where a cast to them fails.
        ("date_bin", [_, time, ..]) => match type_of(time) {
            DataType::Timestamp(unit, zone) if unit != TimeUnit::Nanosecond => {
                let mut arguments = call.args.clone();
                let nanoseconds = DataType::Timestamp(TimeUnit::Nanosecond, zone.clone());
                arguments[1] = cast(time.clone(), nanoseconds);
                let binned = call.func.call(arguments);
                Ok(Transformed::yes(cast(
                    binned,
                    DataType::Timestamp(unit, zone),
                )))
            }
            _ => Ok(Transformed::no(expr)),
        },
        // The group is looked for in the first match (#24991, fixed in 56).
        ("regexp_instr", [_, _, _, nth, _, group])
            if *nth != lit(1_i64) && *group != lit(0_i64) =>
        {
            Err(invalid!(
                "regexp_instr finds a group only in the first match: give a later start, and 1 as \
                 the number of the match"
            )
            .into())
        }
        _ => Ok(Transformed::no(expr)),
    }
}

/// Respells the pattern of a LIKE, since DataFusion evaluates no other escape than a backslash.
fn escape_by_backslash(mut expr: Expr) -> Transformed<Expr> {
    let Expr::Like(test) = &mut expr else {
        return Transformed::no(expr);
    };
    let escape = test.escape_char.filter(|escape| *escape != '\\');
    let Some((escape, pattern)) = escape.zip(text_literal(&test.pattern)) else {
        return Transformed::no(expr);
    };
    let (mut respelled, mut is_escaped) = (String::new(), false);
    for character in pattern.chars() {
        if character == escape && !is_escaped {
            is_escaped = true;
            continue;
        }
        if character == '\\' || (is_escaped && ['%', '_'].contains(&character)) {
            respelled.push('\\');
        }
        respelled.push(character);
        is_escaped = false;
    }
    // DataFusion refuses a pattern that ends in its escape.
    if !is_escaped {
        (*test.pattern, test.escape_char) = (lit(respelled), None);
    }
    Transformed::new_transformed(expr, !is_escaped)
}

/// Whether an expression is an array that is written out, and is not empty.
fn has_items(array: &Expr) -> bool {
    match array {
        Expr::ScalarFunction(call) => call.name() == "make_array" && !call.args.is_empty(),
        Expr::Literal(ScalarValue::List(list), _) => !list.values().is_empty(),
        Expr::Cast(cast) => has_items(&cast.expr),
        _ => false,
    }
}
