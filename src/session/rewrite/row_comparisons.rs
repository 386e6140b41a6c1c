//! Compares rows such as `(a, b)` value by value.
//!
//! DataFusion makes objects of them, in which NULL is a value like any other. So `(a, b) < (2, 5)`
//! would hold where `a` is NULL (apache/datafusion#21054).

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value};

use super::chains::balanced;
use super::tree::{Node, Tree, binary, call, take, visit_conditions, walk, walk_exprs};

pub(super) fn rewrite(tree: &mut Tree<'_>) -> Result<()> {
    // Where false has the effect of NULL, a list of plain values stays one, which is faster.
    walk(tree, |node| match node {
        Node::Select(select) => visit_conditions(&mut select.selection, |test| {
            if let Expr::InList {
                expr,
                list,
                negated: false,
            } = test
                && let Expr::Tuple(values) = expr.as_mut()
                && list.iter().all(has_only_values)
            {
                **expr = call("struct", std::mem::take(values));
            }
            Ok(())
        }),
        _ => Ok(()),
    })?;
    walk_exprs(tree, |test| {
        if let Some(by_value) = by_value(test) {
            *test = Expr::Nested(Box::new(by_value));
        }
        Ok(())
    })
}

fn has_only_values(row: &Expr) -> bool {
    matches!(row, Expr::Tuple(items)
        if items.iter().all(|item| matches!(item, Expr::Value(it) if it.value != Value::Null)))
}

/// Returns `None` for anything but a test of rows that have the same length.
fn by_value(test: &Expr) -> Option<Expr> {
    use BinaryOperator::{And, Eq, Or};
    let each = |row: &Expr, test: fn(Box<Expr>) -> Expr| match row {
        Expr::Tuple(values) if !values.is_empty() => {
            let tests = values.iter().map(|value| test(Box::new(value.clone())));
            Some(balanced(tests.collect(), &And))
        }
        _ => None,
    };
    match test {
        Expr::BinaryOp { left, op, right } => comparison(left, op, right),
        Expr::IsNull(row) => each(row, Expr::IsNull),
        Expr::IsNotNull(row) => each(row, Expr::IsNotNull),
        Expr::InList {
            expr,
            list,
            negated,
        } if !list.is_empty() => {
            let tests = list.iter().map(|row| comparison(expr, &Eq, row));
            let mut any = balanced(tests.collect::<Option<_>>()?, &Or);
            if *negated {
                let (op, expr) = (UnaryOperator::Not, Box::new(take(&mut any)));
                any = Expr::UnaryOp { op, expr };
            }
            Some(any)
        }
        _ => None,
    }
}

fn comparison(left: &Expr, op: &BinaryOperator, right: &Expr) -> Option<Expr> {
    use BinaryOperator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
    let (Expr::Tuple(left), Expr::Tuple(right)) = (left, right) else {
        return None;
    };
    let last = left
        .len()
        .checked_sub(1)
        .filter(|_| left.len() == right.len())?;
    let test =
        |at: usize, op: &BinaryOperator| binary(left[at].clone(), op.clone(), right[at].clone());
    let all = || (0..=last).map(|at| test(at, op)).collect();
    let strict = match op {
        Eq => return Some(balanced(all(), &And)),
        NotEq => return Some(balanced(all(), &Or)),
        Lt | LtEq => Lt,
        Gt | GtEq => Gt,
        _ => return None,
    };
    Some((0..last).rfold(test(last, op), |rest, at| {
        binary(test(at, &strict), Or, binary(test(at, &Eq), And, rest))
    }))
}
