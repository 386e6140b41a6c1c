//! Balances a long chain of ANDs or ORs.
//!
//! The parser nests a chain as deep as it is long, and DataFusion walks all that is below a node at
//! each level. A balanced tree has the same operands in the same order, and is planned in time that
//! grows with its size.

use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr};

use super::tree::{binary, take};

/// A chain with no more operands stays as it is written, for those who read its plan.
const MAX_PLAIN_CHAIN: usize = 32;

/// Balances the chain that begins here, if it is long.
pub(super) fn balance(expr: &mut Expr) {
    if let Expr::BinaryOp {
        op: op @ (BinaryOperator::And | BinaryOperator::Or),
        ..
    } = expr
    {
        let op = op.clone();
        if links(expr, &op).nth(MAX_PLAIN_CHAIN).is_some() {
            *expr = balanced(operands(take(expr), &op), &op);
        }
    }
}

/// Returns a chain, and then each shorter one that it begins with.
fn links<'a>(chain: &'a Expr, operator: &'a BinaryOperator) -> impl Iterator<Item = &'a Expr> {
    std::iter::successors(Some(chain), move |link| match link {
        Expr::BinaryOp { left, op, .. } if op == operator => Some(left),
        _ => None,
    })
}

/// Takes a chain apart.
fn operands(mut chain: Expr, operator: &BinaryOperator) -> Vec<Expr> {
    let mut operands = Vec::new();
    while let Expr::BinaryOp { left, op, right } = &mut chain
        && op == operator
    {
        operands.push(take(right));
        chain = take(left);
    }
    operands.push(chain);
    operands.reverse();
    operands
}

/// Joins operands, of which there must be one at least.
pub(in crate::session) fn balanced(mut operands: Vec<Expr>, operator: &BinaryOperator) -> Expr {
    if let [only] = &mut operands[..] {
        return take(only);
    }
    let right = operands.split_off(operands.len() / 2);
    binary(
        balanced(operands, operator),
        operator.clone(),
        balanced(right, operator),
    )
}
