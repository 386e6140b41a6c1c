//! Makes the paths of the JSON operators mean what they do in PostgreSQL and DuckDB.
//!
//! `body->>'$.a.b'` and `body#>>'{a,b}'` become `body->'a'->>'b'`. DataFusion would look for one
//! property with that name, and so give NULL.

use std::sync::LazyLock;

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Value};
use regex::Regex;

use super::tree::{binary, number, take};
use crate::error::{excerpt, invalid};
use crate::json::MAX_NESTING;

/// The first step of a JSONPath: `.name`, `."name"` or `[index]`.
static STEP: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r#"^(?:\.([^.\["*]+)|\."([^"\\]*)"|\[(\d+)\])"#).ok());

/// Turns a path into one operator for each step.
pub(super) fn rewrite(expr: &mut Expr) -> Result<()> {
    use BinaryOperator::{Arrow, HashArrow, HashLongArrow, LongArrow};
    let Expr::BinaryOp {
        left,
        op: op @ (Arrow | LongArrow | HashArrow | HashLongArrow),
        right,
    } = expr
    else {
        return Ok(());
    };
    let mut steps = match text_of(right) {
        Some(path) if matches!(op, HashArrow | HashLongArrow) && path.starts_with('{') => {
            checked(path, steps_in_braces(path))?
        }
        Some(path) if path.starts_with("$.") || path.starts_with("$[") => {
            checked(path, steps_in_json_path(path))?
        }
        _ => return Ok(()),
    };
    let last = steps.pop();
    let parent = (steps.into_iter()).fold(take(left), |json, step| binary(json, Arrow, step));
    *expr = (last.into_iter()).fold(parent, |json, step| binary(json, op.clone(), step));
    Ok(())
}

fn text_of(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(value) if let Value::SingleQuotedString(text) = &value.value => Some(text),
        _ => None,
    }
}

fn name_step(name: &str) -> Expr {
    Expr::value(Value::SingleQuotedString(name.to_owned()))
}

/// Reads `$.items[0].sku`.
fn steps_in_json_path(path: &str) -> Option<Vec<Expr>> {
    let (mut steps, mut rest) = (Vec::new(), path.strip_prefix('$')?);
    while !rest.is_empty() {
        let step = STEP.as_ref()?.captures(rest)?;
        steps.push(match step.get(1).or(step.get(2)) {
            Some(name) => name_step(name.as_str()),
            None => number(step.get(3)?.as_str()),
        });
        rest = &rest[step.get(0)?.end()..];
    }
    Some(steps)
}

/// Reads `{items,0,sku}`.
fn steps_in_braces(path: &str) -> Option<Vec<Expr>> {
    let step = |step: &str| match step.parse::<i64>() {
        Ok(index) => (index >= 0).then(|| number(index)),
        Err(_) => (!step.is_empty() && !step.contains(['"', '\\'])).then(|| name_step(step)),
    };
    let steps = path.strip_prefix('{')?.strip_suffix('}')?.split(',');
    steps.map(str::trim).map(step).collect()
}

fn checked(path: &str, steps: Option<Vec<Expr>>) -> Result<Vec<Expr>> {
    steps.filter(|steps| steps.len() <= MAX_NESTING).ok_or_else(|| {
        invalid!(
            "the JSON path '{}' is not supported: write up to {MAX_NESTING} names and positions, as in \
             '$.items[0].sku'",
            excerpt(path)
        )
        .into()
    })
}
