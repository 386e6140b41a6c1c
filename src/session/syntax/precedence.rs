//! Groups operators as PostgreSQL and DuckDB do.
//!
//! sqlparser 0.62 lets `IS DISTINCT FROM` take all that follows it, even an AND
//! (apache/datafusion#23692). Its default dialect also has an order of its own for `||`, LIKE, IN,
//! and the JSON and bit operators. But it keeps the order of the text, and its brackets. So each run
//! of operators without brackets is taken apart, and put together again by [`Level`].

use std::collections::HashSet;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{self, BinaryExpr, LogicalPlan, Operator};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CastKind, Expr, UnaryOperator, Value, VisitMut,
};

use crate::session::rewrite::tree::{Node, take, walk};

/// How tightly an operator binds, from the least. Those of one level group from the left.
///
/// PostgreSQL has one level for `Match`, `Other` and `Json`, so that `a ~ '^' || b` and
/// `'no. ' || body->>'n'` need brackets there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Or,
    And,
    Not,
    Is,
    Comparison,
    /// BETWEEN, IN and LIKE.
    Membership,
    /// The other tests, such as `~` and `@>`.
    Match,
    /// `||`, and the bit operators.
    Other,
    Json,
    Sum,
    Product,
    Power,
    TimeZone,
    Sign,
    Cast,
}

/// Regroups every expression of a syntax tree that is still as the parser made it.
pub(super) fn regroup(tree: &mut impl VisitMut) -> Result<()> {
    // The operands that the walk has yet to reach, of runs that are done. To regroup each of them
    // again would take quadratic time.
    let mut done = HashSet::new();
    walk(tree, |node| {
        let Node::BeforeExpr(expr) = node else {
            return Ok(());
        };
        if !done.remove(&std::ptr::from_mut(expr)) && operator(expr).is_some() {
            *expr = regrouped(take(expr));
        }
        if let Some((_, left, right)) = operator(expr) {
            done.extend(left.into_iter().chain(right).map(std::ptr::from_mut));
        }
        Ok(())
    })
}

/// A part of a run.
enum Piece {
    /// An operand, or a part that has yet to be taken apart.
    Tree(Expr),
    /// An operator whose operands have been taken out.
    Operator(Expr),
}

/// Regroups one run by the shunting-yard method.
fn regrouped(run: Expr) -> Expr {
    // What is still to be read, from the right, and the operators that await their right operand.
    let (mut unread, mut waiting) = (vec![Piece::Tree(run)], Vec::new());
    let mut value = Expr::value(Value::Null);
    while let Some(piece) = unread.pop() {
        match piece {
            Piece::Tree(mut node) => match operator(&mut node) {
                Some((_, left, right)) => {
                    let (left, right) = (left.map(take), right.map(take));
                    unread.extend(right.map(Piece::Tree));
                    unread.push(Piece::Operator(node));
                    unread.extend(left.map(Piece::Tree));
                }
                None => value = node,
            },
            Piece::Operator(mut node) => {
                let Some((level, left, right)) = operator(&mut node) else {
                    continue;
                };
                if let Some(left) = left {
                    *left = left_operand(take(&mut value), level, &mut waiting);
                }
                if right.is_some() {
                    waiting.push((level, node));
                } else {
                    value = node;
                }
            }
        }
    }
    left_operand(value, Level::Or, &mut waiting)
}

/// Returns the left operand of an operator at `level`: the `value` before it, within those of the
/// `waiting` operators that bind at least as tightly.
fn left_operand(mut value: Expr, mut level: Level, waiting: &mut Vec<(Level, Expr)>) -> Expr {
    match &mut value {
        // The parser makes one operand of NOT EXISTS, though its NOT binds like any other.
        Expr::Exists { negated, .. } if *negated && level > Level::Not => {
            *negated = false;
            let (op, expr) = (UnaryOperator::Not, Box::new(Expr::value(Value::Null)));
            waiting.push((Level::Not, Expr::UnaryOp { op, expr }));
        }
        // In `'[' || n || ']' -> 0`, the JSON is all of the text.
        Expr::Value(text)
            if level == Level::Json
                && matches!(text.value, Value::SingleQuotedString(_))
                && matches!(waiting.last(), Some((Level::Other, _))) =>
        {
            level = Level::Other;
        }
        _ => {}
    }
    while let Some((_, mut node)) = waiting.pop_if(|(before, _)| *before >= level) {
        if let Some((_, _, Some(right))) = operator(&mut node) {
            *right = value;
        }
        value = node;
    }
    value
}

/// Returns an operator's level, and the operands at its two ends. Others, such as the list after
/// IN, are enclosed by its keywords or brackets.
#[rustfmt::skip]
fn operator(node: &mut Expr) -> Option<(Level, Option<&mut Expr>, Option<&mut Expr>)> {
    let (level, left, right) = match node {
        Expr::BinaryOp { left, op, right } => (level_of(op), Some(left), Some(right)),
        Expr::UnaryOp { op: UnaryOperator::Not, expr } => (Level::Not, None, Some(expr)),
        Expr::UnaryOp { op: UnaryOperator::Minus | UnaryOperator::Plus, expr } => {
            (Level::Sign, None, Some(expr))
        }
        Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
            (Level::Is, Some(left), Some(right))
        }
        Expr::IsNull(left) | Expr::IsNotNull(left)
        | Expr::IsTrue(left) | Expr::IsNotTrue(left)
        | Expr::IsFalse(left) | Expr::IsNotFalse(left)
        | Expr::IsUnknown(left) | Expr::IsNotUnknown(left) => (Level::Is, Some(left), None),
        Expr::AnyOp { left, .. } | Expr::AllOp { left, .. } => (Level::Comparison, Some(left), None),
        Expr::InList { expr, .. } | Expr::InSubquery { expr, .. } | Expr::InUnnest { expr, .. } => {
            (Level::Membership, Some(expr), None)
        }
        Expr::Between { expr, high: right, .. }
        | Expr::Like { expr, pattern: right, .. }
        | Expr::ILike { expr, pattern: right, .. }
        | Expr::SimilarTo { expr, pattern: right, .. }
        | Expr::RLike { expr, pattern: right, .. } => (Level::Membership, Some(expr), Some(right)),
        Expr::AtTimeZone { timestamp, time_zone } => {
            (Level::TimeZone, Some(timestamp), Some(time_zone))
        }
        Expr::Cast { kind: CastKind::DoubleColon, expr, .. } => (Level::Cast, Some(expr), None),
        _ => return None,
    };
    Some((level, left.map(Box::as_mut), right.map(Box::as_mut)))
}

fn level_of(op: &BinaryOperator) -> Level {
    use BinaryOperator::*;
    match op {
        Or => Level::Or,
        And => Level::And,
        Eq | NotEq | Lt | LtEq | Gt | GtEq | Spaceship => Level::Comparison,
        PGRegexMatch | PGRegexIMatch | PGRegexNotMatch | PGRegexNotIMatch => Level::Match,
        PGLikeMatch | PGILikeMatch | PGNotLikeMatch | PGNotILikeMatch => Level::Match,
        AtArrow | ArrowAt | PGOverlap | PGStartsWith => Level::Match,
        AtAt | AtQuestion | Question | QuestionAnd | QuestionPipe => Level::Match,
        Arrow | LongArrow | HashArrow | HashLongArrow => Level::Json,
        Plus | Minus => Level::Sum,
        Multiply | Divide | Modulo | DuckIntegerDivide | MyIntegerDivide => Level::Product,
        PGExp => Level::Power,
        _ => Level::Other,
    }
}

/// Whether a plan has `a IS [NOT] DISTINCT FROM (b AND c)`, or the same with OR. That is what
/// `SessionContext::sql` makes of the same text without brackets, and a plan shows no brackets.
pub(in crate::session) fn may_be_misgrouped(plan: &LogicalPlan) -> Result<bool> {
    use Operator::{And, IsDistinctFrom, IsNotDistinctFrom, Or};
    use logical_expr::Expr::BinaryExpr as Binary;
    let is_suspect = |expr: &logical_expr::Expr| {
        Ok(
            matches!(expr, Binary(BinaryExpr { op: IsDistinctFrom | IsNotDistinctFrom, right, .. })
            if matches!(**right, Binary(BinaryExpr { op: And | Or, .. }))),
        )
    };
    let search = plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            Ok(if expr.exists(is_suspect)? {
                TreeNodeRecursion::Stop
            } else {
                TreeNodeRecursion::Continue
            })
        })
    })?;
    Ok(search == TreeNodeRecursion::Stop)
}
