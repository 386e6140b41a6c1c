//! Checks the clauses of a query and of a SELECT.

use std::collections::HashSet;

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Cte, ExceptSelectItem, ExcludeSelectItem, Expr, ExprWithAliasAndOrderBy,
    FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr, GroupByWithModifier, Ident, Join,
    JoinOperator, LimitClause, OrderBy, OrderByKind, OrderByOptions, PipeOperator, Query,
    ReplaceSelectElement, Select, SelectInto, SelectItem, SelectItemQualifiedWildcardKind, SetExpr,
    SetOperator, SetQuantifier, TableWithJoins, Top, WildcardAdditionalOptions, With,
};

use super::refusal::{LEAVE_OUT, refuse, refuse_any};
use super::{tables, windows};
use crate::error::invalid;
use crate::session::rewrite::tree::{Names, count_reads, only_part, quoted, walk_exprs};

#[rustfmt::skip]
pub(super) fn check_query(query: &mut Query, names: Names) -> Result<()> {
    let Query {
        with, body, order_by, limit_clause, fetch, locks, for_clause, settings, format_clause,
        pipe_operators,
    } = query;
    let has_limit_by = match limit_clause {
        Some(LimitClause::LimitOffset { limit: _, offset: _, limit_by }) => !limit_by.is_empty(),
        Some(LimitClause::OffsetCommaLimit { offset: _, limit: _ }) | None => false,
    };
    let orders_by_all = matches!(order_by, Some(OrderBy { kind: OrderByKind::All(_), interpolate: _ }));
    // DuckDB and pgvector mean a distance, and DataFusion would sort by whether the two are equal.
    let compares_vectors = matches!(order_by, Some(OrderBy { kind: OrderByKind::Expressions(keys), interpolate: _ })
        if keys.iter().any(|key| matches!(key.expr, Expr::BinaryOp { op: BinaryOperator::Spaceship, .. })));
    let is_select = matches!(**body, SetExpr::Select(_));
    refuse_any(&[
        (fetch.is_some(), "FETCH with LIMIT, PERCENT or WITH TIES", "write LIMIT, or QUALIFY rank() OVER (...) <= n"),
        (compares_vectors, "ORDER BY a <=> b", "write cosine_distance(a, b), or a IS NOT DISTINCT FROM b"),
        (has_limit_by, "LIMIT ... BY", "write QUALIFY row_number() OVER (PARTITION BY ...) <= n"),
        (!locks.is_empty(), "FOR UPDATE or FOR SHARE", "nothing can be locked, so leave it out"),
        (for_clause.is_some(), "FOR JSON, FOR XML or FOR BROWSE", "write to_json(x), or COPY to a file"),
        (settings.is_some(), "SETTINGS", "run SET before the query"),
        (format_clause.is_some(), "FORMAT", "write COPY (...) TO a file"),
        (orders_by_all && !is_select, "ORDER BY ALL on anything but a SELECT", "list the columns"),
    ])?;
    if let Some(With { with_token: _, recursive, cte_tables }) = with {
        for Cte { alias, query, from, materialized: _, closing_paren_token: _ } in cte_tables {
            tables::check_alias(alias)?;
            refuse_any(&[(from.is_some(), "FROM after a WITH query", "put it after SELECT")])?;
            if *recursive {
                check_recursive(query, &alias.name, names)?;
            }
        }
    }
    if let SetExpr::Select(select) = body.as_ref() {
        windows::resolve(order_by, &select.named_window, names)?;
    }
    pipe_operators.iter_mut().try_for_each(check_pipe)
}

/// Checks a query of WITH RECURSIVE. If it is a UNION, DataFusion plans only its two sides.
fn check_recursive(query: &mut Query, name: &Ident, names: Names) -> Result<()> {
    use SetQuantifier::{AllByName, ByName, DistinctByName};
    let SetExpr::SetOperation {
        op: SetOperator::Union,
        set_quantifier,
        right,
        left: _,
    } = query.body.as_mut()
    else {
        return Ok(());
    };
    let is_by_name = matches!(set_quantifier, ByName | AllByName | DistinctByName)
        && count_reads(right, name, names)? > 0;
    let is_narrowed = query.limit_clause.is_some() || !query.pipe_operators.is_empty();
    refuse_any(&[
        (is_by_name, "BY NAME in a recursive query", LEAVE_OUT),
        (
            is_narrowed,
            "LIMIT, OFFSET or |> on the UNION of a WITH RECURSIVE",
            "put it in the query that reads the result",
        ),
        (
            query.with.is_some(),
            "WITH before the UNION of a WITH RECURSIVE",
            "add its queries to the outer WITH",
        ),
    ])
}

#[rustfmt::skip]
fn check_pipe(pipe: &mut PipeOperator) -> Result<()> {
    match pipe {
        PipeOperator::Select { exprs } | PipeOperator::Extend { exprs } => {
            exprs.iter_mut().try_for_each(check_item)
        }
        PipeOperator::Aggregate { full_table_exprs, group_by_expr } => {
            let is_sorted = |ExprWithAliasAndOrderBy { expr: _, order_by }: &_| {
                let OrderByOptions { asc, nulls_first } = order_by;
                asc.is_some() || nulls_first.is_some()
            };
            let is_sorted = full_table_exprs.iter().chain(&*group_by_expr).any(is_sorted);
            refuse_any(&[(is_sorted, "ASC or DESC in |> AGGREGATE", "add |> ORDER BY")])
        }
        // DataFusion names each field of the others that it does not refuse.
        _ => Ok(()),
    }
}

#[rustfmt::skip]
pub(super) fn check_select(select: &mut Select, names: Names) -> Result<()> {
    let Select {
        select_token: _, optimizer_hints: _, distinct: _, select_modifiers: _,
        top: None | Some(Top { with_ties: _, percent: _, quantity: _ }), top_before_distinct: _,
        projection, exclude,
        into: None | Some(SelectInto { temporary: _, unlogged: _, table: _, name: _ }),
        from, lateral_views: _, prewhere, selection: _, connect_by, group_by, cluster_by: _,
        distribute_by, sort_by: _, having, named_window, qualify: _, window_before_qualify: _,
        value_table_mode, flavor: _,
    } = select;
    refuse_any(&[
        (prewhere.is_some(), "PREWHERE", "write WHERE"),
        (!connect_by.is_empty(), "CONNECT BY or START WITH", "write WITH RECURSIVE"),
        (exclude.is_some(), "EXCLUDE after a list of columns", "write * EXCLUDE (...)"),
        (!distribute_by.is_empty(), "DISTRIBUTE BY", LEAVE_OUT),
        (value_table_mode.is_some(), "SELECT AS STRUCT or AS VALUE", "select {a: x, b: y}"),
    ])?;
    let mut has_outer_join = false;
    for TableWithJoins { relation: _, joins } in from.iter() {
        for Join { relation: _, global: _, join_operator } in joins {
            has_outer_join |= check_join(join_operator)?;
        }
    }
    if has_outer_join {
        walk_exprs(projection, check_count)?;
        walk_exprs(having, check_count)?;
    }
    projection.iter_mut().try_for_each(check_item)?;
    apply_modifiers(group_by)?;
    let definitions = named_window.clone();
    windows::resolve(select, &definitions, names)
}

/// Refuses the kinds of join that DataFusion lacks. Returns whether this is an outer join.
fn check_join(join: &JoinOperator) -> Result<bool> {
    use JoinOperator::*;
    match join {
        Semi(_) | Anti(_) => refuse("SEMI JOIN or ANTI JOIN", "put LEFT before it")?,
        AsOf { .. } => refuse(
            "ASOF JOIN",
            "join, and keep one row with QUALIFY row_number()",
        )?,
        CrossApply | OuterApply => refuse("APPLY", "join to LATERAL (...) or UNNEST(...)")?,
        _ => {}
    }
    Ok(matches!(
        join,
        Left(_) | LeftOuter(_) | Right(_) | RightOuter(_) | FullOuter(_)
    ))
}

/// Refuses `count(t.*)`, for which DataFusion also counts the rows that have no match in `t`.
fn check_count(expr: &mut Expr) -> Result<()> {
    if let Expr::Function(call) = expr
        && let FunctionArguments::List(list) = &call.args
        && let [FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(table))] = &list.args[..]
    {
        let hint = format!("count a column that is never NULL, such as {table}.id");
        return refuse(
            &format!("{table}.* as an argument after an outer join"),
            &hint,
        );
    }
    Ok(())
}

/// Turns `GROUP BY a, b WITH ROLLUP` into `GROUP BY ROLLUP (a, b)`, and the same for CUBE.
fn apply_modifiers(group_by: &mut GroupByExpr) -> Result<()> {
    let (keys, modifiers) = match group_by {
        GroupByExpr::Expressions(keys, modifiers) => (Some(keys), modifiers),
        GroupByExpr::All(modifiers) => (None, modifiers),
    };
    // Within ROLLUP, DataFusion would take the position of a column for a number.
    let keys = keys.filter(|keys| !keys.iter().any(|key| matches!(key, Expr::Value(_))));
    let sets = |keys: &mut Vec<Expr>| keys.drain(..).map(|key| vec![key]).collect();
    match (&std::mem::take(modifiers)[..], keys) {
        ([], _) => {}
        ([GroupByWithModifier::Rollup], Some(keys)) => *keys = vec![Expr::Rollup(sets(keys))],
        ([GroupByWithModifier::Cube], Some(keys)) => *keys = vec![Expr::Cube(sets(keys))],
        ([.., last], _) => refuse(
            &format!("{last} after this GROUP BY"),
            "name the columns in GROUP BY ROLLUP (...), CUBE (...) or GROUPING SETS (...)",
        )?,
    }
    Ok(())
}

#[rustfmt::skip]
fn check_item(item: &mut SelectItem) -> Result<()> {
    match item {
        SelectItem::Wildcard(options) => check_wildcard(options, Vec::new()),
        SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
            let table = name.0.iter().filter_map(|part| part.as_ident().cloned());
            check_wildcard(options, table.collect())
        }
        SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::Expr(_), _)
        | SelectItem::UnnamedExpr(_)
        | SelectItem::ExprWithAlias { expr: _, alias: _ }
        | SelectItem::ExprWithAliases { expr: _, aliases: _ } => Ok(()),
    }
}

/// Checks the options of a wildcard. `table` is the name before it, if any.
#[rustfmt::skip]
fn check_wildcard(options: &mut WildcardAdditionalOptions, table: Vec<Ident>) -> Result<()> {
    let WildcardAdditionalOptions {
        wildcard_token: _, opt_ilike, opt_exclude, opt_except, opt_replace, opt_rename, opt_alias: _,
    } = options;
    refuse_any(&[
        (opt_ilike.is_some(), "* ILIKE", "list the columns"),
        (opt_rename.is_some(), "* RENAME", "write * EXCEPT (old), old AS new"),
    ])?;
    let Some(replace) = opt_replace else { return Ok(()) };
    let excluded = match opt_exclude {
        Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => &[],
    };
    let excepted = opt_except.iter().flat_map(|ExceptSelectItem { first_element, additional_elements }| {
        std::iter::once(first_element).chain(additional_elements)
    });
    let left_out = excluded.iter().filter_map(only_part).chain(excepted);
    let mut named: HashSet<&str> = left_out.map(|name| name.value.as_str()).collect();

    // DataFusion 55 ignores the replacement of a name that is no column. But it plans every value,
    // and uses the first for each name. So a second value, the column itself, makes it check the name.
    let mut columns = Vec::new();
    for item in &replace.items {
        let ReplaceSelectElement { expr: _, column_name, as_keyword } = item.as_ref();
        if !named.insert(&column_name.value) {
            return Err(invalid!("{column_name} is in EXCEPT or REPLACE twice: name it once").into());
        }
        let column = Ident { span: column_name.span, ..quoted(&column_name.value) };
        let expr = if table.is_empty() {
            Expr::Identifier(column)
        } else {
            Expr::CompoundIdentifier([&table[..], &[column]].concat())
        };
        let (column_name, as_keyword) = (column_name.clone(), *as_keyword);
        columns.push(Box::new(ReplaceSelectElement { expr, column_name, as_keyword }));
    }
    replace.items.extend(columns);
    Ok(())
}
