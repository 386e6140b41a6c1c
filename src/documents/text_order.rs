//! Keeps an UPDATE, a DELETE or a MERGE from acting on how the digits of a number sort.
//!
//! An inferred text column shows a number as its digits, so 1796083200000 is less than
//! `'2020-01-01'`. The sample may have had no such number, so each document is tested.

use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, lit, when};

use super::expression::Scope;
use super::udf::{function, texts};
use crate::error::{Error, excerpt};
use crate::json::is_text;
use crate::query::property::text_literal;

/// Whether an operator compares by order.
pub(crate) fn is_ordering(op: Operator) -> bool {
    use Operator::{Gt, GtEq, Lt, LtEq};
    matches!(op, Lt | LtEq | Gt | GtEq)
}

/// Says how to choose the order of the text column `name`.
pub(crate) fn text_order_hint(name: &str) -> String {
    format!(
        "Write TRY_CAST({name} AS DOUBLE) for the order of numbers, or CAST({name} AS VARCHAR) for \
         that of text. To test the strings alone, add to_json({name}) LIKE '\"%'"
    )
}

/// Returns each value that an expression compares by order and that may be a stored number, with
/// what it is compared with.
pub(crate) fn ordered_values(expr: &Expr) -> Vec<[&Expr; 2]> {
    let pairs: Vec<[&Expr; 2]> = match expr {
        Expr::BinaryExpr(both) if is_ordering(both.op) => vec![[&both.left, &both.right]],
        Expr::Between(range) => vec![[&range.expr, &range.low], [&range.expr, &range.high]],
        _ => Vec::new(),
    };
    let both_ways = pairs.into_iter().flat_map(|[a, b]| [[a, b], [b, a]]);
    let with_its_like = sorted_values(expr).into_iter().map(|value| [value, value]);
    let may_be_number = |[value, _]: &[&Expr; 2]| match value {
        Expr::Column(column) => column.name != "id",
        other => other.as_literal().is_none(),
    };
    both_ways
        .chain(with_its_like)
        .filter(may_be_number)
        .collect()
}

/// Returns the values that an expression orders among several others.
fn sorted_values(expr: &Expr) -> Vec<&Expr> {
    let (name, arguments, keys) = match expr {
        Expr::SetComparison(test) if is_ordering(test.op) => return vec![&test.expr],
        Expr::ScalarFunction(call) => (call.name(), &call.args, &[][..]),
        Expr::AggregateFunction(call) => {
            (call.func.name(), &call.params.args, &*call.params.order_by)
        }
        Expr::WindowFunction(call) => (call.fun.name(), &call.params.args, &*call.params.order_by),
        _ => return Vec::new(),
    };
    let picks = ["greatest", "least", "max", "min"].contains(&name);
    let arguments = arguments.iter().filter(|_| picks);
    arguments.chain(keys.iter().map(|key| &key.expr)).collect()
}

/// Whether a node only aggregates whole columns of all rows, as a plain `min` or `max` does. The
/// service's index can give those, where a check would load every document.
fn is_plain_total(node: &LogicalPlan) -> bool {
    let is_plain = |expr: &Expr| {
        matches!(expr.clone().unalias(), Expr::AggregateFunction(call)
            if call.params.filter.is_none()
                && call.params.order_by.is_empty()
                && call.params.args.iter().all(|it| it.try_as_col().is_some()))
    };
    matches!(node, LogicalPlan::Aggregate(all)
        if all.group_expr.is_empty()
            && all.aggr_expr.iter().all(is_plain)
            && all.input.all_out_ref_exprs().is_empty())
}

/// Returns the [`ordered_values`] in a subquery that are texts, and compared with texts.
pub(crate) fn ordered_texts(subquery: &LogicalPlan) -> Result<Vec<[Expr; 2]>> {
    let mut found = Vec::new();
    subquery.apply_with_subqueries(|node| {
        if is_plain_total(node) {
            return Ok(TreeNodeRecursion::Continue);
        }
        let inputs = node.inputs();
        let is_text_value = |value: &&Expr| {
            (inputs.iter()).any(|input| value.get_type(input.schema()).is_ok_and(|it| is_text(&it)))
        };
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                let pairs = ordered_values(part).into_iter();
                let texts = pairs.filter(|pair| pair.iter().all(is_text_value));
                found.extend(texts.map(|pair| pair.map(Expr::clone)));
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(found)
}

impl Scope<'_> {
    /// Returns conditions that are always true, but fail at a stored number that `condition` orders
    /// as text. They stand beside it, so that the service can still apply it.
    pub(super) fn text_order_checks(&self, condition: &Expr) -> Result<Vec<Expr>> {
        let mut checks = Vec::new();
        condition.apply(|part| {
            checks.extend(self.checks_of_comparison(part)?);
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(checks)
    }

    /// Puts those conditions before each comparison in an expression that is not a filter's, such
    /// as a join's condition or the clause that a MERGE chooses for a row.
    pub(super) fn with_text_order_checks(&self, value: Expr) -> Result<Expr> {
        value
            .transform_up(|part| {
                Ok(match conjunction(self.checks_of_comparison(&part)?) {
                    Some(checks) if matches!(part, Expr::ScalarFunction(_)) => {
                        Transformed::yes(when(checks, part).end()?)
                    }
                    Some(checks) => Transformed::yes(checks.and(part)),
                    None => Transformed::no(part),
                })
            })
            .data()
    }

    /// Returns one such condition for the input of an aggregate or a window, if it needs any.
    pub(super) fn text_order_check_below(&self, node: &LogicalPlan) -> Result<Option<Expr>> {
        if is_plain_total(node) {
            return Ok(None);
        }
        let mut checks = Vec::new();
        for expr in node.expressions() {
            checks.extend(self.text_order_checks(&expr)?);
        }
        Ok(conjunction(checks))
    }

    /// Returns such a condition for a value that a subquery gives to `< ANY` or the like.
    pub(super) fn text_order_check_of(&self, value: &Expr) -> Result<Option<Expr>> {
        Ok(conjunction(
            self.text_order_checks(&value.clone().lt(lit("")))?,
        ))
    }

    /// Returns the conditions for the columns of this scope that a correlated subquery orders.
    pub(super) fn outer_text_order_checks(&self, subquery: &LogicalPlan) -> Result<Vec<Expr>> {
        let mut checks = Vec::new();
        for [value, bound] in ordered_texts(subquery)? {
            if let Expr::OuterReferenceColumn(_, column) = value
                && let value = Expr::Column(column)
                && let Some(json) = self.json(&value)?
            {
                checks.push(fail_on_number(&value, json, text_literal(&bound)));
            }
        }
        Ok(checks)
    }

    fn checks_of_comparison(&self, comparison: &Expr) -> Result<Vec<Expr>> {
        let mut checks = Vec::new();
        for [value, bound] in ordered_values(comparison) {
            if is_text(&self.data_type(value))
                && is_text(&self.data_type(bound))
                && let Some(json) = self.json(value)?
            {
                checks.push(fail_on_number(value, json, text_literal(bound)));
            }
        }
        Ok(checks)
    }
}

/// Returns the check of one value. A number passes if `bound` reads as a number too, and the two
/// have the same order either way, as postal codes do.
fn fail_on_number(value: &Expr, json: Expr, bound: Option<&str>) -> Expr {
    let name = value.human_display().to_string();
    let bound = bound.and_then(|text| Some((text.to_owned(), text.parse::<f64>().ok()?)));
    let is_misread = move |json: &&str| {
        json.parse().is_ok_and(|number: f64| {
            bound.as_ref().is_none_or(|(text, bound)| {
                number.partial_cmp(bound) != Some(Ord::cmp(*json, text.as_str()))
            })
        })
    };
    let check = function(
        "__cosmos_order",
        DataType::Boolean,
        move |json, rows| match texts(&json[0])?.iter().flatten().find(&is_misread) {
            Some(number) => Err(Error::Data(format!(
                "a document holds the number {} in {name}, which the statement would compare as \
                 text. {}",
                excerpt(number),
                text_order_hint(&name)
            ))),
            None => Ok(Arc::new(BooleanArray::from(vec![true; rows]))),
        },
    );
    check.call(vec![json])
}
