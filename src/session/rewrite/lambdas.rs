//! Lets `x -> x.qty > 1` be a lambda in DataFusion's default dialect.
//!
//! That dialect reads `->` as the JSON operator, and the dialects with lambdas lose that operator.
//! So it is a lambda only as a later argument of a function that takes one.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, LambdaFunction,
    LambdaFunctionParameter, LambdaSyntax, OneOrManyWithParens,
};

use super::paths::with_fields;
use super::tree::{Names, call, function_name, take, walk_exprs};

/// Returns `parameters -> body`.
pub(super) fn lambda(parameters: Vec<Ident>, body: Expr) -> Expr {
    let parameter = |name| LambdaFunctionParameter {
        name,
        data_type: None,
    };
    Expr::Lambda(LambdaFunction {
        params: OneOrManyWithParens::Many(parameters.into_iter().map(parameter).collect()),
        body: Box::new(body),
        syntax: LambdaSyntax::Arrow,
    })
}

/// Turns the arguments that were parsed as uses of the JSON operator into lambdas.
pub(super) fn from_arrows(expr: &mut Expr, state: &SessionState) {
    let Expr::Function(call) = expr else { return };
    let takes_lambdas = (state.higher_order_functions()).contains_key(&function_name(&call.name));
    let (true, FunctionArguments::List(list)) = (takes_lambdas, &mut call.args) else {
        return;
    };
    for argument in list.args.iter_mut().skip(1) {
        if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument
            && let Some(parameters) = take_parameters(value)
        {
            *value = lambda(parameters, take(value));
        }
    }
}

/// Removes the `x ->` that an expression begins with, and returns the names before the arrow.
///
/// The arrow binds more tightly than AND and OR, so it can be far down the left of the tree.
fn take_parameters(mut expr: &mut Expr) -> Option<Vec<Ident>> {
    while matches!(expr, Expr::BinaryOp { left, .. } if matches!(**left, Expr::BinaryOp { .. })) {
        let Expr::BinaryOp { left, .. } = expr else {
            return None;
        };
        expr = left;
    }
    let Expr::BinaryOp {
        left,
        op: BinaryOperator::Arrow,
        right,
    } = expr
    else {
        return None;
    };
    let name = |parameter: &Expr| match parameter {
        Expr::Identifier(name) => Some(name.clone()),
        _ => None,
    };
    let parameters = match left.as_ref() {
        Expr::Tuple(parameters) => parameters.iter().map(name).collect::<Option<_>>()?,
        Expr::Nested(parameter) => vec![name(parameter)?],
        parameter => vec![name(parameter)?],
    };
    *expr = take(right);
    Some(parameters)
}

/// Turns `[x]` into `make_array(x)`. In brackets, DataFusion 55 knows neither a lambda's parameters
/// nor an outer query, and so would take `x` for a column of the nearest table.
pub(super) fn array_to_call(expr: &mut Expr, state: &SessionState) {
    if let Expr::Array(array) = expr
        && !array.elem.iter().all(|item| matches!(item, Expr::Value(_)))
        && state.scalar_functions().contains_key("make_array")
    {
        *expr = call("make_array", std::mem::take(&mut array.elem));
    }
}

/// Turns `x.qty` into `x['qty']` in a lambda over `x`. DataFusion would look for a table `x`.
pub(super) fn fields_of_parameters(expr: &mut Expr, names: Names) -> Result<()> {
    let Expr::Lambda(LambdaFunction { params, body, .. }) = expr else {
        return Ok(());
    };
    let is_parameter = |name: &Ident| params.iter().any(|own| names.are_same(&own.name, name));
    walk_exprs(body, |part| {
        if let Expr::CompoundIdentifier(path) = &*part
            && let [first, fields @ ..] = &path[..]
            && is_parameter(first)
        {
            *part = with_fields(Expr::Identifier(first.clone()), fields, names);
        }
        Ok(())
    })
}
