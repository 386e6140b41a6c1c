//! Makes the paths of the JSON operators mean what they do in PostgreSQL and DuckDB.
//!
//! `body->>'$.a.b'` and `body#>>'{a,b}'` become `body->'a'->>'b'`. DataFusion would look for one
//! property with that name, and so give NULL.

use std::sync::LazyLock;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Value};
use regex::Regex;

use super::functions::{is_registered, plain_arguments};
use super::tree::{binary, call, function_name, number, take, template, walk_exprs};
use crate::error::{excerpt, invalid};
use crate::json::MAX_NESTING;
use crate::session::extensions::json_operands::AS_JSON;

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
    let takes_list = matches!(op, HashArrow | HashLongArrow);
    let listed = steps_in_array(right).filter(|_| takes_list);
    let is_in_braces = takes_list
        && (listed.is_some() || text_of(right).is_some_and(|path| path.starts_with('{')));
    let mut steps = match text_of(right) {
        _ if listed.is_some() => checked("ARRAY[...]", listed)?,
        Some(path) if is_in_braces => checked(path, steps_in_braces(path))?,
        Some(path) if path.starts_with("$.") || path.starts_with("$[") => {
            checked(path, steps_in_json_path(path))?
        }
        _ => return Ok(()),
    };
    let (last, mut json) = (steps.pop().map(|step| (step, op.clone())), take(left));
    for (step, op) in steps.into_iter().map(|step| (step, Arrow)).chain(last) {
        let digits = text_of(&step).filter(|_| is_in_braces);
        json = match digits.map(str::parse::<u32>) {
            Some(Ok(index)) => binary(property_or_item(json, step, index)?, op, number(0)),
            _ => binary(json, op, step),
        };
    }
    *expr = json;
    Ok(())
}

/// Spells DuckDB's `json_extract`, which gives JSON text, and `json_value`, which gives only a scalar's.
pub(super) fn rewrite_function(expr: &mut Expr, state: &SessionState) -> Result<()> {
    let Expr::Function(function) = expr else {
        return Ok(());
    };
    let name = function_name(&function.name);
    if !matches!(&*name, "json_extract" | "json_value") || is_registered(&name, state) {
        return Ok(());
    }
    let arguments = plain_arguments(function).and_then(|it| <[Expr; 2]>::try_from(it).ok());
    let usage = || invalid!("write {name}(json, '$.items[0].sku'), with the path in quotes");
    let [json, path] = arguments.ok_or_else(usage)?;
    let steps = match text_of(&path) {
        Some(text) if text.starts_with(['$', '/']) => {
            checked(text, steps_in_json_path(text).filter(|it| !it.is_empty()))?
        }
        _ if matches!(path, Expr::Value(_)) => vec![path],
        _ => return Err(usage().into()),
    };
    let json = binary(json, BinaryOperator::Custom(AS_JSON.to_owned()), number(0));
    *expr = call("json_get_json", [vec![json], steps].concat());
    if name == "json_value" {
        *expr = template(
            r"nullif(regexp_extract($1, '(?s)^[^{\[].*'), '')",
            &[take(expr)],
        )?;
    }
    Ok(())
}

/// Returns JSON text for an array of one item: the property `name` of an object, or the item at
/// `index` of an array. Digits in a path such as `{years,2024}` can mean either.
fn property_or_item(mut json: Expr, name: Expr, index: u32) -> Result<Expr> {
    /// `json` is needed twice, so each such step doubles the expression.
    const MAX_PARTS: usize = 2000;
    let mut parts = 0;
    walk_exprs(&mut json, |_| {
        parts += 1;
        Ok(())
    })?;
    if parts > MAX_PARTS {
        return Err(invalid!(
            "a path after #> or #>> has too many steps of digits: write it as '$.items[0].2024'"
        )
        .into());
    }
    let json = binary(json, BinaryOperator::Custom(AS_JSON.to_owned()), number(0));
    let member = |step| call("json_get_json", vec![json.clone(), step]);
    let member = call("coalesce", vec![member(name), member(number(index))]);
    let text = [member, name_step("]")].into_iter();
    let array = text.fold(name_step("["), |all, next| {
        binary(all, BinaryOperator::StringConcat, next)
    });
    Ok(Expr::Nested(Box::new(array)))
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
    let step = |step: &str| {
        let is_negative = step.parse::<i64>().is_ok_and(|index| index < 0);
        (!is_negative && !step.is_empty() && !step.contains(['"', '\\'])).then(|| name_step(step))
    };
    let steps = path.strip_prefix('{')?.strip_suffix('}')?.split(',');
    steps.map(str::trim).map(step).collect()
}

/// Reads `ARRAY['items', '0']::text[]`.
fn steps_in_array(mut path: &Expr) -> Option<Vec<Expr>> {
    while let Expr::Nested(inner) | Expr::Cast { expr: inner, .. } = path {
        path = inner;
    }
    match path {
        Expr::Array(array) if !array.elem.is_empty() => array
            .elem
            .iter()
            .map(|it| text_of(it).map(name_step))
            .collect(),
        _ => None,
    }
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
