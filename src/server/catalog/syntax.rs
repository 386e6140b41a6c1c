//! Builds and reads pieces of syntax trees.

use std::ops::ControlFlow;

use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::ast::{
    Array, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName,
    Query, Value, VisitMut, visit_expressions, visit_expressions_mut,
};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;

use crate::server::error::Result;

fn parse<T>(sql: &str, read: impl FnOnce(&mut Parser) -> Result<T, ParserError>) -> Result<T> {
    let parsed = Parser::new(&PostgreSqlDialect {})
        .try_with_sql(sql)
        .and_then(|mut parser| {
            let value = read(&mut parser)?;
            parser.expect_token(&Token::EOF).map(|_| value)
        });
    Ok(parsed.map_err(DataFusionError::from)?)
}

pub(super) fn parse_query(sql: &str) -> Result<Query> {
    parse(sql, |parser| parser.parse_query()).map(|query| *query)
}

/// Parses an expression in which `$1` and `$2` stand for the arguments.
pub(super) fn template(sql: &str, arguments: &[Expr]) -> Result<Expr> {
    let mut expr = parse(sql, |parser| parser.parse_expr())?;
    bind(&mut expr, arguments);
    Ok(expr)
}

pub(super) fn bind(tree: &mut impl VisitMut, arguments: &[Expr]) {
    change_exprs(tree, |expr| {
        if let Expr::Value(value) = expr
            && let Value::Placeholder(name) = &value.value
            && let Some(Ok(number @ 1..)) = name.strip_prefix('$').map(str::parse::<usize>)
            && let Some(argument) = arguments.get(number - 1)
        {
            *expr = argument.clone();
        }
    });
}

/// Visits each expression after those inside it.
pub(super) fn change_exprs(tree: &mut impl VisitMut, mut change: impl FnMut(&mut Expr)) {
    let _ = visit_expressions_mut(tree, |expr| {
        change(expr);
        ControlFlow::<()>::Continue(())
    });
}

/// Whether the expression, or any inside it, passes the test.
pub(super) fn any_part(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    visit_expressions(expr, |it| {
        if test(it) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    })
    .is_break()
}

pub(super) fn is_subquery(expr: &Expr) -> bool {
    matches!(
        expr,
        Expr::Subquery(_) | Expr::InSubquery { .. } | Expr::Exists { .. }
    )
}

/// Passes an error out of a visitor.
pub(super) fn break_on<E>(result: Result<(), E>) -> ControlFlow<E> {
    result.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

pub(super) fn null() -> Expr {
    Expr::value(Value::Null)
}

pub(super) fn boolean(value: bool) -> Expr {
    Expr::value(Value::Boolean(value))
}

pub(super) fn number(value: impl ToString) -> Expr {
    Expr::value(Value::Number(value.to_string(), false))
}

pub(super) fn text(value: &str) -> Expr {
    Expr::value(Value::SingleQuotedString(value.to_owned()))
}

pub(super) fn array(items: impl IntoIterator<Item = Expr>) -> Expr {
    Expr::Array(Array {
        elem: items.into_iter().collect(),
        named: true,
    })
}

pub(super) fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, null())
}

/// Returns what is inside any brackets and casts.
pub(super) fn operand(mut expr: &Expr) -> &Expr {
    while let Expr::Nested(inner) | Expr::Cast { expr: inner, .. } = expr {
        expr = inner;
    }
    expr
}

pub(super) fn text_of(expr: &Expr) -> Option<String> {
    match operand(expr) {
        Expr::Value(value) => value.value.clone().into_string(),
        _ => None,
    }
}

pub(super) fn folded(name: &Ident) -> String {
    match name.quote_style {
        Some(_) => name.value.clone(),
        None => name.value.to_lowercase(),
    }
}

pub(super) fn parts(name: &ObjectName) -> Vec<String> {
    name.0
        .iter()
        .filter_map(|part| part.as_ident())
        .map(folded)
        .collect()
}

/// Returns a name without its schema.
pub(super) fn last_part(name: &ObjectName) -> String {
    parts(name).pop().unwrap_or_default()
}

/// Returns the name of the column that an expression is, without its table.
pub(super) fn column_name(expr: &Expr) -> Option<String> {
    match expr {
        Expr::Identifier(name) => Some(folded(name)),
        Expr::CompoundIdentifier(parts) => parts.last().map(folded),
        _ => None,
    }
}

pub(super) fn arguments(call: &Function) -> Vec<Expr> {
    let FunctionArguments::List(list) = &call.args else {
        return Vec::new();
    };
    let argument = |it: &FunctionArg| match it {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => Some(expr.clone()),
        _ => None,
    };
    list.args.iter().filter_map(argument).collect()
}
