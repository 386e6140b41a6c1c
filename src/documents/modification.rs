//! Keeps an UPDATE or a DELETE from acting on objects that their inferred type shows only in part.
//!
//! Two objects can be equal in the view and differ in a field that the sample missed. So wherever
//! such a statement compares, groups or casts a whole object, a check is added that fails the
//! statement if a document has such a field.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery, SetComparison};
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, Filter, LogicalPlan, Subquery, TryCast};

use super::checks::{always_true, fail_on_unsampled_fields};
use super::expression::Scope;
use super::marks::JSON_CAST;
use super::text_order::{is_ordering, ordered_texts};
use super::traced::is_traced;
use crate::json::is_text;
use crate::json::view::View;

/// The name prefixes of the functions that compare their arguments.
const COMPARING_FUNCTIONS: [&str; 9] = [
    "array_except",
    "array_has",
    "array_intersect",
    "array_position",
    "array_remove",
    "array_replace",
    "greatest",
    "least",
    "nullif",
];

/// Whether an expression compares or casts its operands, and so depends on all of their fields.
fn compares_or_casts_operands(expr: &Expr) -> bool {
    match expr {
        Expr::BinaryExpr(BinaryExpr { op, .. }) => op.swap().is_some(),
        Expr::InList(_) | Expr::InSubquery(_) | Expr::SetComparison(_) | Expr::Between(_) => true,
        Expr::Case(case) => case.expr.is_some(),
        Expr::Cast(Cast { field, .. }) | Expr::TryCast(TryCast { field, .. }) => {
            field.name() != JSON_CAST
        }
        Expr::ScalarFunction(call) => COMPARING_FUNCTIONS
            .iter()
            .any(|prefix| call.name().starts_with(prefix)),
        _ => false,
    }
}

/// What an expression takes from its subquery.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum SubqueryUse {
    /// The subquery's values, which may then be compared.
    Values,
    /// Its values, which are compared by order.
    OrderedValues,
    /// Only whether the subquery has rows.
    Existence,
}

/// Returns the subquery that an expression holds directly, and how it is used.
fn subquery_of(expr: &mut Expr) -> Option<(&mut Subquery, SubqueryUse)> {
    match expr {
        Expr::SetComparison(SetComparison { subquery, op, .. }) => {
            let usage = if is_ordering(*op) {
                SubqueryUse::OrderedValues
            } else {
                SubqueryUse::Values
            };
            Some((subquery, usage))
        }
        Expr::InSubquery(InSubquery { subquery, .. }) | Expr::ScalarSubquery(subquery) => {
            Some((subquery, SubqueryUse::Values))
        }
        Expr::Exists(Exists { subquery, .. }) => Some((subquery, SubqueryUse::Existence)),
        _ => None,
    }
}

impl Scope<'_> {
    /// Wraps `value` in a check that fails if its original JSON has a field that its type lacks. A
    /// value that holds no objects, or has no original JSON, is returned unchanged.
    pub(super) fn check_object(&self, value: Expr) -> Result<Expr> {
        let data_type = self.data_type(&value);
        let json = if View::of(&data_type).may_omit_fields() {
            self.json(&value)?
        } else {
            None
        };
        Ok(match json {
            Some(json) => fail_on_unsampled_fields(value, &data_type, json),
            None => value,
        })
    }

    /// Adds the checks of objects and of text order to a computed value or a join's condition.
    pub(super) fn with_checks(&self, expr: Expr) -> Result<Expr> {
        self.with_object_checks(self.with_text_order_checks(expr)?)
    }

    /// Adds [`Self::check_object`] to every operand that `expr` compares or casts, also in its
    /// subqueries.
    fn with_object_checks(&self, expr: Expr) -> Result<Expr> {
        expr.transform_up(|mut expr| {
            if let Some((subquery, usage)) = subquery_of(&mut expr) {
                self.add_checks_to_subquery(subquery, usage)?;
            }
            if !compares_or_casts_operands(&expr) {
                return Ok(Transformed::yes(expr));
            }
            expr.map_children(|operand| self.check_object(operand).map(Transformed::yes))
        })
        .data()
    }

    /// Like [`Self::with_checks`], for a filter's condition. It also checks the outer
    /// columns that correlated subqueries compare, in further conjuncts.
    pub(super) fn condition_with_checks(&self, condition: &Expr) -> Result<Expr> {
        let (mut checks, mut text_checks) = (Vec::new(), self.text_order_checks(condition)?);
        let mut check_outer = |parent: &Expr| {
            parent.apply_children(|operand| {
                if let Expr::OuterReferenceColumn(_, column) = operand
                    && compares_or_casts_operands(parent)
                {
                    let checked = self.check_object(Expr::Column(column.clone()))?;
                    checks.extend(checked.try_as_col().is_none().then(|| always_true(checked)));
                }
                Ok(TreeNodeRecursion::Continue)
            })
        };
        condition.clone().transform_down(|mut part| {
            if let Some((subquery, _)) = subquery_of(&mut part) {
                text_checks.extend(self.outer_text_order_checks(&subquery.subquery)?);
                subquery.subquery.apply_with_subqueries(|node| {
                    node.apply_expressions(|expr| expr.apply(&mut check_outer))
                })?;
            }
            Ok(Transformed::no(part))
        })?;
        Ok(text_checks
            .into_iter()
            .chain(checks)
            .fold(self.with_object_checks(condition.clone())?, Expr::and))
    }

    /// Traces a subquery that involves objects or orders text, which adds the checks inside it. If
    /// its values are used, they are checked too.
    fn add_checks_to_subquery(&self, subquery: &mut Subquery, usage: SubqueryUse) -> Result<()> {
        let has_objects = |node: &LogicalPlan| {
            Ok(node
                .schema()
                .fields()
                .iter()
                .any(|field| View::of(field.data_type()).may_omit_fields()))
        };
        let plan = &subquery.subquery;
        let is_ordered = usage == SubqueryUse::OrderedValues
            && (plan.schema().fields().iter()).any(|field| is_text(field.data_type()));
        let needs_checks =
            is_ordered || plan.exists(has_objects)? || !ordered_texts(plan)?.is_empty();
        if !needs_checks || is_traced(plan)? {
            return Ok(());
        }
        let mut traced = self.tracer.trace(&subquery.subquery)?;
        let mut items = Vec::new();
        for column in traced.visible_columns() {
            let value = Expr::Column(column.clone());
            if is_ordered
                && let Some(check) = self.tracer.scope(&traced, "").text_order_check_of(&value)?
            {
                traced.plan = LogicalPlan::Filter(Filter::try_new(check, traced.plan.into())?);
            }
            let value = if usage != SubqueryUse::Existence {
                self.tracer
                    .scope(&traced, &column.name)
                    .check_object(value)?
            } else {
                value
            };
            items.push(if value.try_as_col().is_some() {
                value
            } else {
                value.alias(column.name)
            });
        }
        subquery.subquery = self.tracer.project(traced.plan, items)?.into();
        Ok(())
    }
}
