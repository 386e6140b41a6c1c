//! Checks the clauses of a function call, which DataFusion 55 drops if that kind of function has no
//! use for them.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    DuplicateTreatment, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause,
    FunctionArgumentList, FunctionArguments, NullTreatment, WindowFrame, WindowSpec, WindowType,
};

use super::refusal::{LEAVE_OUT, refuse};
use crate::error::invalid;
use crate::session::rewrite::tree::{function_name, only_part};

/// The beginnings of the names of the aggregates that take DISTINCT, and then count every row.
const IGNORE_DISTINCT: [&str; 3] = ["covar", "regr_", "corr"];
/// The functions that DataFusion plans itself, and gives their arguments by position.
const BUILT_IN: [&str; 4] = ["unnest", "unnest_outer", "map", "make_map"];

#[rustfmt::skip]
pub(super) fn check(call: &Function, state: &SessionState) -> Result<()> {
    let Function {
        name, uses_odbc_syntax: _, parameters, args, filter, null_treatment, over, within_group,
    } = call;
    let name = match only_part(name) {
        Some(quoted) if quoted.quote_style.is_some() => quoted.value.clone(),
        Some(_) => function_name(name),
        None => name.to_string(),
    };
    let refuse_any = |clauses: &[(bool, &str, &str)]| {
        let used = clauses.iter().find(|(is_used, ..)| *is_used);
        used.map_or(Ok(()), |(_, clause, hint)| refuse(&format!("{name} with {clause}"), hint))
    };
    let (is_distinct, arguments, clauses) = match args {
        FunctionArguments::List(FunctionArgumentList { duplicate_treatment, args, clauses }) => {
            (*duplicate_treatment == Some(DuplicateTreatment::Distinct), &args[..], &clauses[..])
        }
        FunctionArguments::None | FunctionArguments::Subquery(_) => (false, &[][..], &[][..]),
    };
    // DataFusion refuses the other clauses.
    let (mut nulls, mut order_by) = (*null_treatment, &[][..]);
    for clause in clauses {
        match clause {
            FunctionArgumentClause::IgnoreOrRespectNulls(treatment) => nulls = Some(*treatment),
            FunctionArgumentClause::OrderBy(keys) => order_by = keys,
            _ => {}
        }
    }
    let has_query = matches!(args, FunctionArguments::Subquery(_)) && name != "array";
    let is_wildcard = |argument: &FunctionArg| matches!(argument,
        FunctionArg::Unnamed(FunctionArgExpr::Wildcard | FunctionArgExpr::QualifiedWildcard(_)));
    refuse_any(&[
        (*parameters != FunctionArguments::None, "two lists of arguments", "write one list"),
        (has_query, "a bare query", "put the query in brackets of its own"),
        (is_distinct && arguments.iter().any(is_wildcard), "DISTINCT *", "name the columns"),
    ])?;
    if let Some(over) = over {
        check_window(over)?;
    }

    // DataFusion looks a name up in this order.
    let is_positional =
        state.higher_order_functions().contains_key(&name) || BUILT_IN.contains(&name.as_str());
    if is_positional || state.scalar_functions().contains_key(&name) {
        const NO_AGGREGATE: &str = "it is no aggregate or window function";
        let has_names = arguments.iter().any(|argument| !matches!(argument, FunctionArg::Unnamed(_)));
        return refuse_any(&[
            (is_distinct, "DISTINCT", NO_AGGREGATE),
            (filter.is_some(), "FILTER", NO_AGGREGATE),
            (over.is_some(), "OVER", NO_AGGREGATE),
            (!order_by.is_empty(), "ORDER BY", NO_AGGREGATE),
            (!within_group.is_empty(), "WITHIN GROUP", NO_AGGREGATE),
            (nulls.is_some(), "IGNORE NULLS or RESPECT NULLS", NO_AGGREGATE),
            (is_positional && has_names, "a named argument", "give the arguments in order"),
        ]);
    }
    if over.is_some() && state.window_functions().contains_key(&name) {
        return refuse_any(&[(is_distinct, "DISTINCT", LEAVE_OUT), (filter.is_some(), "FILTER", LEAVE_OUT)]);
    }
    let Some(aggregate) = state.aggregate_functions().get(&name) else {
        return Ok(());
    };
    let ignores_distinct = IGNORE_DISTINCT.iter().any(|start| name.starts_with(start))
        || ["approx_percentile_cont", "nth_value"].contains(&aggregate.name());
    // DataFusion puts the key of such an ORDER BY in place of the first of several arguments.
    let loses_argument = aggregate.supports_within_group_clause()
        && matches!((arguments, order_by), ([FunctionArg::Unnamed(FunctionArgExpr::Expr(first)), _, ..], [key, ..])
            if *first != key.expr);
    let skips_nulls = !aggregate.supports_null_handling_clause() && over.is_some();
    refuse_any(&[
        (is_distinct && ignores_distinct, "DISTINCT", "use SELECT DISTINCT in a subquery"),
        (!order_by.is_empty() && aggregate.name() == "any_value", "ORDER BY", "use first_value"),
        (loses_argument, "ORDER BY on another value", "write WITHIN GROUP (ORDER BY ...)"),
        (skips_nulls && nulls == Some(NullTreatment::RespectNulls), "RESPECT NULLS", LEAVE_OUT),
    ])
}

/// Fails for a name that `windows` has not found.
#[rustfmt::skip]
fn check_window(over: &WindowType) -> Result<()> {
    let name = match over {
        WindowType::NamedWindow(name) => Some(name),
        WindowType::WindowSpec(WindowSpec {
            window_name, partition_by: _, order_by: _,
            window_frame: None | Some(WindowFrame { units: _, start_bound: _, end_bound: _ }),
        }) => window_name.as_ref(),
    };
    name.map_or(Ok(()), |name| {
        Err(invalid!("the window {name} is not defined: add WINDOW {name} AS (...) before its use").into())
    })
}
