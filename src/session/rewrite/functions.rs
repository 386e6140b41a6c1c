//! Spells the functions of DuckDB and Spark that DataFusion has in another form. Their filters then
//! reach the service as DataFusion's own do.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, Function, FunctionArguments, Value};

use super::tree::{argument_values, binary, call, function_name, template};
use crate::error::{counted, invalid};
use crate::functions::MOST_FREQUENT;
use crate::session::extensions::element_at::ELEMENT_AT;

/// Each function's names, the number of its arguments, and what it stands for.
const SCALARS: [(&[&str], usize, &str); 15] = [
    (&["year"], 1, "date_part('year', $1)"),
    (&["quarter"], 1, "date_part('quarter', $1)"),
    (&["month"], 1, "date_part('month', $1)"),
    (&["week", "weekofyear"], 1, "date_part('week', $1)"),
    (&["day", "dayofmonth"], 1, "date_part('day', $1)"),
    (&["dayofyear"], 1, "date_part('doy', $1)"),
    (&["hour"], 1, "date_part('hour', $1)"),
    (&["minute"], 1, "date_part('minute', $1)"),
    (&["second"], 1, "date_part('second', $1)"),
    (&["charindex"], 2, "strpos($2, $1)"),
    (
        &["array_cosine_distance", "list_cosine_distance"],
        2,
        "cosine_distance($1, $2)",
    ),
    (
        &["array_inner_product", "list_inner_product"],
        2,
        "inner_product($1, $2)",
    ),
    (&["l2_distance"], 2, "array_distance($1, $2)"),
    (&["if"], 3, "CASE WHEN $1 THEN $2 ELSE $3 END"),
    (&["json_extract_string"], 2, "(($1) ->> $2)"),
];
const AGGREGATES: [&str; 4] = ["arg_max", "arg_min", "count_if", "mode"];

/// Returns the names of these functions, which are not among the session's.
#[cfg(feature = "cli")]
pub(in crate::session) fn spelled_functions() -> impl Iterator<Item = &'static str> {
    SCALARS
        .into_iter()
        .flat_map(|(names, ..)| names)
        .copied()
        .chain(AGGREGATES)
        .chain(["json_extract", "json_value"])
}

/// Whether the session has a function of this name, which then keeps its meaning.
pub(in crate::session) fn is_registered(name: &str, state: &SessionState) -> bool {
    state.scalar_functions().contains_key(name)
        || state.higher_order_functions().contains_key(name)
        || state.aggregate_functions().contains_key(name)
        || state.window_functions().contains_key(name)
}

/// Returns the arguments of a call that has no clause, such as DISTINCT or OVER.
pub(super) fn plain_arguments(function: &Function) -> Option<Vec<Expr>> {
    let FunctionArguments::List(list) = &function.args else {
        return None;
    };
    let has_clause = list.duplicate_treatment.is_some()
        || !list.clauses.is_empty()
        || function.parameters != FunctionArguments::None
        || function.filter.is_some()
        || function.null_treatment.is_some()
        || function.over.is_some()
        || !function.within_group.is_empty();
    (!has_clause).then_some(argument_values(&list.args)?.into_iter().cloned().collect())
}

pub(super) fn rewrite(expr: &mut Expr, state: &SessionState) -> Result<()> {
    let Expr::Function(function) = expr else {
        return Ok(());
    };
    let name = function_name(&function.name);
    if matches!(&*name, "dateadd" | "date_add" | "datediff" | "date_diff") {
        return quote_unit(function, &name);
    }
    if is_registered(&name, state) {
        return Ok(());
    }
    if let Some((_, count, spelling)) = SCALARS.iter().find(|(names, ..)| names.contains(&&*name)) {
        let arguments = plain_arguments(function).filter(|it| it.len() == *count);
        let arguments = arguments.ok_or_else(|| {
            invalid!(
                "{name} takes {}, and no clause such as OVER",
                counted(*count, "argument")
            )
        })?;
        *expr = template(spelling, &arguments)?;
    } else if AGGREGATES.contains(&&*name) {
        *expr = aggregate(function.clone(), &name)?;
    }
    Ok(())
}

/// Leaves DataFusion's `element_at` to the planner that knows whether it has an array or a map.
pub(super) fn rewrite_element_at(expr: &mut Expr, state: &SessionState) {
    if let Expr::Function(function) = expr
        && function_name(&function.name) == ELEMENT_AT
        && state
            .scalar_functions()
            .get(ELEMENT_AT)
            .is_some_and(|it| it.name() == "map_extract")
        && let Some(Ok([items, key])) = plain_arguments(function).map(<[Expr; 2]>::try_from)
    {
        *expr = binary(items, BinaryOperator::Custom(ELEMENT_AT.to_owned()), key);
    }
}

/// Lets `dateadd` name its unit without quotes, as Spark and T-SQL do. In `datediff`, those two
/// differ in what such a unit counts.
fn quote_unit(function: &mut Function, name: &str) -> Result<()> {
    const UNITS: [&str; 10] = [
        "year",
        "quarter",
        "month",
        "week",
        "day",
        "hour",
        "minute",
        "second",
        "millisecond",
        "microsecond",
    ];
    let Some(mut arguments) = plain_arguments(function) else {
        return Ok(());
    };
    if let [Expr::Identifier(word), _, _] = &arguments[..]
        && let Some(unit) = UNITS
            .iter()
            .find(|it| word.quote_style.is_none() && word.value.eq_ignore_ascii_case(it))
    {
        if name.ends_with("diff") {
            return Err(invalid!("write {name}('{unit}', earlier, later), which counts the boundaries between the two").into());
        }
        arguments[0] = Expr::value(Value::SingleQuotedString((*unit).to_owned()));
        if let Expr::Function(quoted) = call(name, arguments) {
            *function = quoted;
        }
    }
    Ok(())
}

/// Spells an aggregate, and keeps its FILTER and OVER.
fn aggregate(mut function: Function, name: &str) -> Result<Expr> {
    let (filter, over) = (function.filter.take(), function.over.take());
    // PostgreSQL writes `mode() WITHIN GROUP (ORDER BY x)`.
    let ordered = function
        .within_group
        .pop_if(|key| name == "mode" && key.options.asc != Some(false));
    let arguments = plain_arguments(&function).map(|it| {
        it.into_iter()
            .chain(ordered.map(|key| key.expr))
            .collect::<Vec<_>>()
    });
    let mut spelled = match (name, arguments.as_deref()) {
        ("count_if", Some(arguments @ [_])) => {
            template("count(CASE WHEN $1 THEN 1 END)", arguments)?
        }
        ("mode", Some(arguments @ [_])) => template("array_agg($1)", arguments)?,
        ("arg_max" | "arg_min", Some(arguments @ [_, _])) if over.is_none() => {
            let order = if name == "arg_max" { "DESC" } else { "ASC" };
            template(
                &format!(
                    "first_value($1 ORDER BY $2 {order}) FILTER (WHERE ($1) IS NOT NULL AND ($2) IS NOT NULL)"
                ),
                arguments,
            )?
        }
        ("count_if" | "mode", _) => {
            return Err(invalid!("{name} takes one argument, without DISTINCT or ORDER BY").into());
        }
        _ => return Err(invalid!(
            "write {name}(value, key). Over a window, write first_value(value) OVER (ORDER BY key)"
        )
        .into()),
    };
    if let Expr::Function(own) = &mut spelled {
        own.over = over;
        own.filter = match (own.filter.take(), filter) {
            (Some(own), Some(given)) => Some(Box::new(template("($1) AND ($2)", &[*own, *given])?)),
            (own, given) => own.or(given),
        };
    }
    Ok(if name == "mode" {
        // An item of an array keeps its stored JSON, where the result of a function would not.
        template(
            &format!("array_element($1, {MOST_FREQUENT}($1))"),
            &[spelled],
        )?
    } else {
        spelled
    })
}
