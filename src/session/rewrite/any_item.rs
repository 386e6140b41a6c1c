//! Makes `x < ANY (array)` NULL where SQL says so.
//!
//! DataFusion 55 makes it false beside a NULL item, so that its negation holds. It plans `ALL`
//! correctly, so this becomes `NOT (x >= ALL (array))`.

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator};

use super::tree::{Node, Tree, call, take, visit_conditions, walk, walk_exprs};

pub(super) fn rewrite(tree: &mut Tree<'_>) -> Result<()> {
    // Where false has the effect of NULL, `= ANY` keeps a form that the service can apply.
    walk(tree, |node| match node {
        Node::Select(select) => visit_conditions(&mut select.selection, |test| {
            if let Some((value, BinaryOperator::Eq, array)) = parts(test) {
                *test = call("array_has", vec![take(array), take(value)]);
            }
            Ok(())
        }),
        _ => Ok(()),
    })?;
    walk_exprs(tree, |test| {
        if let Some((value, operator, array)) = parts(test)
            && let Some(compare_op) = opposite(operator)
        {
            let all = Expr::AllOp {
                left: Box::new(take(value)),
                compare_op,
                right: Box::new(take(array)),
            };
            *test = Expr::UnaryOp {
                op: UnaryOperator::Not,
                expr: Box::new(all),
            };
        }
        Ok(())
    })
}

/// Returns the value, the operator and the array of such a test.
fn parts(test: &mut Expr) -> Option<(&mut Expr, &BinaryOperator, &mut Expr)> {
    match test {
        Expr::AnyOp {
            left,
            compare_op,
            right,
            ..
        } => (!matches!(**right, Expr::Subquery(_))).then_some((left, compare_op, right)),
        _ => None,
    }
}

fn opposite(operator: &BinaryOperator) -> Option<BinaryOperator> {
    use BinaryOperator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    Some(match operator {
        Eq => NotEq,
        NotEq => Eq,
        Lt => GtEq,
        LtEq => Gt,
        Gt => LtEq,
        GtEq => Lt,
        _ => return None,
    })
}
