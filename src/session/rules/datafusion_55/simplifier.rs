//! Hides from DataFusion's simplifier the expressions that it would change the value of.
//!
//! They are wrapped in a function that it does not know, and unwrapped as soon as it has run. All
//! of these faults are fixed in DataFusion 56.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::utils::take_function_args;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::TableProviderFilterPushDown::Exact;
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    BinaryExpr, Case, Cast, ColumnarValue, Expr, ExprSchemable, LogicalPlan, Operator,
    ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TryCast, Volatility, binary_expr, lit,
};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::named::map_named_with_scans;
use super::time_units::compare_in_own_unit;

const HIDDEN: &str = "cosmos_hidden";

/// Runs the rule that simplifies the expressions of a node.
///
/// A scan keeps its filters as they are if it would no longer apply one exactly, since nothing else
/// applies that one.
pub(super) fn simplify(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::TableScan(before) = &plan else {
        return simplify_safely(rule, plan, config);
    };
    let simplified = simplify_safely(rule, plan.clone(), config)?;
    if let LogicalPlan::TableScan(after) = &simplified.data
        && after.filters != before.filters
    {
        let support = |filters| (before.source).supports_filters_pushdown(&Vec::from_iter(filters));
        let mut pairs = support(&before.filters)?
            .into_iter()
            .zip(support(&after.filters)?);
        if pairs.any(|(before, after)| before == Exact && after != Exact) {
            return Ok(Transformed::no(plan));
        }
    }
    Ok(simplified)
}

fn simplify_safely(
    rule: &dyn OptimizerRule,
    plan: LogicalPlan,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let schema = match (&plan, &plan.inputs()[..]) {
        (LogicalPlan::TableScan(scan), _) if !scan.filters.is_empty() => Arc::new(
            DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?,
        ),
        (_, [input]) => Arc::clone(input.schema()),
        (_, inputs) => Arc::new(merge_schema(inputs)),
    };
    let is_aggregate = matches!(plan, LogicalPlan::Aggregate(_));
    let plan = map_named_with_scans(plan, |expr| {
        let mut listed = HashSet::new();
        expr.transform_up(|part| protect(part, &schema, &mut listed))
    })?;
    let simplified = rule.rewrite(plan.data, config)?;
    if !plan.transformed {
        return Ok(simplified);
    }
    let mut plan = reveal(simplified.data)?;
    // The rule may have put a projection above an aggregate.
    if is_aggregate && matches!(plan.data, LogicalPlan::Projection(_)) {
        plan = plan.data.map_children(reveal)?;
    }
    let compare = |expr: Expr| expr.transform_up(|part| compare_in_own_unit(part, &schema));
    Ok(Transformed::yes(
        map_named_with_scans(plan.data, compare)?.data,
    ))
}

/// Hides or respells an expression, if it is at risk. `listed` holds the values that have been
/// tested against a list so far.
fn protect(expr: Expr, schema: &DFSchema, listed: &mut HashSet<Expr>) -> Result<Transformed<Expr>> {
    // The types of a prepared statement may not be known yet.
    let type_of = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
    Ok(Transformed::yes(match expr {
        // A year becomes a range of times, which is NULL if nanoseconds cannot hold it (#25140).
        Expr::BinaryExpr(_) | Expr::Between(_) | Expr::InList(_) if compares_far_year(&expr)? => {
            let hide_part = |operand: Expr| {
                Ok(Transformed::yes(if is_date_part(&operand) {
                    hide(operand)
                } else {
                    operand
                }))
            };
            let expr = expr.map_children(hide_part)?.data;
            return protect(expr, schema, listed).map(|protected| Transformed::yes(protected.data));
        }
        Expr::InList(test) if test.list.iter().any(has_case) => without_cases(test),
        // Two lists for one value are merged with no regard to NULLs or columns (#24246, #24952).
        _ if listed_value(&expr).is_some_and(|value| !listed.insert(value.clone())) => hide(expr),
        // `a ^ a` becomes 0 though `a` is NULL (#24248), and `-a` is taken for `~a` (#24668).
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::BitwiseAnd | Operator::BitwiseOr | Operator::BitwiseXor),
            right,
        }) => hide(binary_expr(hide(*left), op, *right)),
        // `a % 1` becomes 0 though `a` has a fraction (#25961).
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Modulo,
            right,
        }) if scale(&type_of(&left)) > 0 => hide(*left) % *right,
        // `a ~ '.*'` becomes false where `a` is NULL (#24380). The empty pattern means the same.
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::RegexMatch | Operator::RegexIMatch),
            right,
        }) if matches_all(&right) => {
            binary_expr(*left, op, lit("").cast_to(&type_of(&right), schema)?)
        }
        Expr::ScalarFunction(mut call)
            if call.name() == "regexp_like" && call.args.get(1).is_some_and(matches_all) =>
        {
            call.args[1] = lit("").cast_to(&type_of(&call.args[1]), schema)?;
            Expr::ScalarFunction(call)
        }
        // It becomes IN, which is NULL and not false beside a NULL item.
        Expr::ScalarFunction(mut call)
            if call.name() == "array_has" && call.args.first().is_some_and(may_list_null) =>
        {
            // Only a volatile function is not removed from a constant.
            call.args[0] = hide_as(Volatility::Volatile, std::mem::take(&mut call.args[0]));
            Expr::ScalarFunction(call)
        }
        // A cast that is compared with a literal is moved to the literal (#22142, #23095).
        Expr::Cast(Cast {
            expr: ref value,
            ref field,
        }) if alters_comparisons(field.data_type(), || type_of(value), false) => hide(expr),
        Expr::TryCast(TryCast {
            expr: ref value,
            ref field,
        }) if alters_comparisons(field.data_type(), || type_of(value), true) => hide(expr),
        // A CASE of booleans becomes AND and OR, which divide by the zero that it avoids (#25143).
        Expr::Case(mut case) if case.expr.is_none() && tests_quotient(&case, type_of) => {
            case.expr = Some(Box::new(lit(true)));
            Expr::Case(case)
        }
        _ => return Ok(Transformed::no(expr)),
    }))
}

/// Returns the value that is tested by `IN (...)`, or by `a = 1 OR a = 2`, which becomes that.
fn listed_value(expr: &Expr) -> Option<&Expr> {
    fn compared_column(expr: &Expr) -> Option<&Expr> {
        match expr {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::Eq,
                right,
            }) => [left.as_ref(), right.as_ref()]
                .into_iter()
                .find(|side| side.any_column_refs())
                .map(without_cast),
            _ => None,
        }
    }
    match expr {
        Expr::InList(test) => Some(without_cast(&test.expr)),
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Or,
            right,
        }) => compared_column(left).filter(|column| compared_column(right) == Some(*column)),
        _ => None,
    }
}

fn without_cast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast(cast) => &cast.expr,
        _ => expr,
    }
}

/// Whether an expression may become an array that is written out, and is empty or has a NULL.
fn may_list_null(array: &Expr) -> bool {
    match without_cast(array) {
        Expr::Literal(ScalarValue::List(list), _) => {
            list.values().is_empty() || list.values().logical_null_count() > 0
        }
        Expr::ScalarFunction(call) if call.name() == "make_array" => {
            let is_value = |item| {
                without_cast(item)
                    .as_literal()
                    .is_some_and(|it| !it.is_null())
            };
            call.args.is_empty() || !call.args.iter().all(is_value)
        }
        other => !other.any_column_refs() && other.as_literal().is_none(),
    }
}

/// Whether an expression has `date_part` beside a value that may be no year from 1678 to 2260.
fn compares_far_year(expr: &Expr) -> Result<bool> {
    use ScalarValue::{Int32, Int64};
    let mut operands = Vec::new();
    expr.apply_children(|operand| {
        operands.push(operand);
        Ok(TreeNodeRecursion::Continue)
    })?;
    let may_be_far = |operand: &&Expr| {
        let year = without_cast(operand).as_literal();
        !operand.any_column_refs()
            && !matches!(
                year,
                Some(Int64(Some(1678..=2260)) | Int32(Some(1678..=2260)))
            )
    };
    Ok(operands.iter().any(|operand| is_date_part(operand)) && operands.iter().any(may_be_far))
}

fn is_date_part(expr: &Expr) -> bool {
    matches!(without_cast(expr), Expr::ScalarFunction(call) if call.name() == "date_part")
}

fn has_case(expr: &Expr) -> bool {
    expr.exists(|part| Ok(matches!(part, Expr::Case(_))))
        .unwrap_or(false)
}

/// Compares one by one with the items that have a CASE, which a list takes for constants (#26083).
fn without_cases(
    InList {
        expr,
        list,
        negated,
    }: InList,
) -> Expr {
    let (cases, others): (Vec<_>, Vec<_>) = list.into_iter().partition(has_case);
    let rest = if others.is_empty() {
        lit(false)
    } else {
        hide(expr.clone().in_list(others, false))
    };
    let any = (cases.into_iter()).fold(rest, |any, case| any.or(Expr::clone(&expr).eq(case)));
    if negated { !any } else { any }
}

fn matches_all(pattern: &Expr) -> bool {
    (without_cast(pattern).as_literal()).is_some_and(|text| text.try_as_str() == Some(Some(".*")))
}

/// Returns the number of digits after the point of a decimal, and 0 for any other type.
fn scale(data_type: &DataType) -> i8 {
    match data_type {
        DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale)
        | DataType::Decimal256(_, scale) => *scale,
        _ => 0,
    }
}

/// Whether a comparison with a literal may have another result without the cast.
fn alters_comparisons(to: &DataType, from: impl FnOnce() -> DataType, is_try_cast: bool) -> bool {
    if !(to.is_integer() || to.is_decimal() || to.is_temporal()) {
        return false;
    }
    match from() {
        from if from == *to => false,
        // The literal would be rounded to the unit of the column, and lose its zone.
        DataType::Timestamp(..) => matches!(to, DataType::Timestamp(..)),
        from => {
            scale(&from) > scale(to) || (is_try_cast && (from.is_integer() || from.is_decimal()))
        }
    }
}

/// Whether a result of a CASE is a condition that divides by a column.
fn tests_quotient(case: &Case, type_of: impl Fn(&Expr) -> DataType) -> bool {
    let divides = |part: &Expr| {
        Ok(
            matches!(part, Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. })
            if right.any_column_refs()),
        )
    };
    let results = case.when_then_expr.iter().map(|(_, then)| then);
    (results.chain(&case.else_expr)).any(|result| {
        result.exists(divides).unwrap_or(false) && type_of(result) == DataType::Boolean
    })
}

fn hide(expr: Expr) -> Expr {
    hide_as(Volatility::Immutable, expr)
}

fn hide_as(volatility: Volatility, expr: Expr) -> Expr {
    ScalarUDF::new_from_impl(Hidden(Signature::any(1, volatility))).call(vec![expr])
}

fn reveal(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    map_named_with_scans(plan, |expr| {
        expr.transform_up(|part| match part {
            Expr::ScalarFunction(call) if call.name() == HIDDEN => {
                let [value] = take_function_args(HIDDEN, call.args)?;
                Ok(Transformed::yes(value))
            }
            _ => Ok(Transformed::no(part)),
        })
    })
}

/// Returns its argument. It is only called if that is a constant.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Hidden(Signature);

impl ScalarUDFImpl for Hidden {
    fn name(&self) -> &'static str {
        HIDDEN
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        let [data_type] = take_function_args(HIDDEN, types)?;
        Ok(data_type.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [value] = take_function_args(HIDDEN, call.args)?;
        Ok(value)
    }
}
