//! Rewrites spellings from Cosmos DB, Spark and DuckDB that have a plain equivalent.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{
    self, Expr, FunctionArguments, Ident, Join, JoinConstraint, JoinOperator, LateralView,
    LimitClause, ObjectName, OrderBy, OrderByExpr, OrderByKind, Query, Select, SelectFlavor,
    SelectItem, Set, SetExpr, TableFactor, TopQuantity, WildcardAdditionalOptions,
};

use super::functions::{is_registered, plain_arguments};
use super::tree::{alias, argument_values, function_name, number, parse_query, walk_exprs};
use crate::error::invalid;

/// Spark's functions on arrays, each with its name in DataFusion.
const SPARK_FUNCTIONS: [(&str, &str); 4] = [
    ("explode", "unnest"),
    ("explode_outer", "unnest_outer"),
    ("filter", "array_filter"),
    ("transform", "array_transform"),
];

/// Turns `SELECT TOP n` into `LIMIT n`. Any other TOP is left for DataFusion to refuse.
pub(super) fn top_to_limit(query: &mut Query) -> Result<()> {
    let SetExpr::Select(select) = query.body.as_mut() else {
        return Ok(());
    };
    let Some(top) = select.top.take_if(|top| !top.percent && !top.with_ties) else {
        return Ok(());
    };
    if query.limit_clause.is_some() || query.fetch.is_some() {
        return Err(invalid!("a query cannot have both TOP and LIMIT: leave TOP out").into());
    }
    query.limit_clause = Some(LimitClause::LimitOffset {
        limit: top.quantity.map(|quantity| match quantity {
            TopQuantity::Constant(rows) => number(rows),
            TopQuantity::Expr(rows) => rows,
        }),
        offset: None,
        limit_by: Vec::new(),
    });
    Ok(())
}

/// Turns `FETCH FIRST n ROWS ONLY` into `LIMIT n`. Any other FETCH is left to be refused.
pub(super) fn fetch_to_limit(query: &mut Query) {
    let none = LimitClause::LimitOffset {
        limit: None,
        offset: None,
        limit_by: Vec::new(),
    };
    if let Some(fetch) = query
        .fetch
        .as_ref()
        .filter(|it| !it.with_ties && !it.percent)
        && let LimitClause::LimitOffset {
            limit: limit @ None,
            ..
        } = query.limit_clause.get_or_insert(none)
    {
        *limit = Some(fetch.quantity.clone().unwrap_or_else(|| number(1)));
        query.fetch = None;
    }
}

/// Turns `SET TIME ZONE 'zone'` into an assignment, which is the form that DataFusion plans.
pub(super) fn time_zone_to_assignment(statement: &mut Statement) {
    if let Statement::Statement(statement) = statement
        && let ast::Statement::Set(set) = statement.as_mut()
        && let Set::SetTimeZone {
            local: false,
            value: value @ Expr::Value(_),
        } = set
    {
        *set = Set::SingleAssignment {
            scope: None,
            hivevar: false,
            variable: ObjectName::from(vec![Ident::new("timezone")]),
            values: vec![value.clone()],
        };
    }
}

/// Returns the key of an `ORDER BY ALL`, which the parser takes for a column.
pub(super) fn order_by_all(query: &Query) -> Option<&OrderByExpr> {
    match &query.order_by.as_ref()?.kind {
        OrderByKind::Expressions(keys)
            if let [key] = &keys[..]
                && let Expr::Identifier(name) = &key.expr =>
        {
            (name.quote_style.is_none()
                && name.value.eq_ignore_ascii_case("all")
                && key.with_fill.is_none())
            .then_some(key)
        }
        _ => None,
    }
}

/// Makes `ORDER BY ALL` sort by each column of the result.
pub(super) fn expand_order_by_all(query: &mut Query) {
    let Some(key) = order_by_all(query).cloned() else {
        return;
    };
    let mut first = &*query.body;
    while let SetExpr::SetOperation { left: inner, .. } = first {
        first = inner;
    }
    let is_one_column = |it: &SelectItem| {
        matches!(
            it,
            SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. }
        )
    };
    let kind = match first {
        SetExpr::Select(select) if select.projection.iter().all(is_one_column) => {
            let positions = (1..=select.projection.len()).map(|at| OrderByExpr {
                expr: number(at),
                ..key.clone()
            });
            OrderByKind::Expressions(positions.collect())
        }
        // DataFusion does this, but only for a list of plain columns.
        _ => OrderByKind::All(key.options),
    };
    query.order_by = Some(OrderBy {
        kind,
        interpolate: None,
    });
}

/// Turns `IN (SELECT unnest(tags))` into `IN (SELECT item FROM UNNEST(tags) ...)`.
pub(super) fn unnest_to_from(expr: &mut Expr) -> Result<()> {
    let Expr::InSubquery { subquery, .. } = expr else {
        return Ok(());
    };
    let SetExpr::Select(select) = &mut *subquery.body else {
        return Ok(());
    };
    if let ([], [SelectItem::UnnamedExpr(Expr::Function(call))]) =
        (&select.from[..], &select.projection[..])
        && function_name(&call.name) == "unnest"
        && let Some(mut arrays) = plain_arguments(call).filter(|it| it.len() == 1)
        && let SetExpr::Select(mut spelled) = *parse_query(
            "SELECT __cosmos_item FROM UNNEST(NULL) AS __cosmos_items (__cosmos_item)",
        )?
        .body
        && let Some(TableFactor::UNNEST { array_exprs, .. }) =
            spelled.from.first_mut().map(|it| &mut it.relation)
    {
        let mut has_column = false;
        walk_exprs(&mut arrays, |part| {
            has_column |= matches!(part, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
            Ok(())
        })?;
        if has_column {
            *array_exprs = arrays;
            (select.projection, select.from) = (spelled.projection, spelled.from);
        }
    }
    Ok(())
}

/// Turns each `LATERAL VIEW` into a join, and gives a bare `FROM t` its `*`.
pub(super) fn rewrite_select(select: &mut Select) -> Result<()> {
    // DataFusion would plan it with no columns at all.
    if select.flavor == SelectFlavor::FromFirstNoSelect && select.projection.is_empty() {
        let all = SelectItem::Wildcard(WildcardAdditionalOptions::default());
        select.projection.push(all);
    }
    if let Some(from) = select.from.last_mut() {
        for view in std::mem::take(&mut select.lateral_views) {
            from.joins.push(lateral_view_join(view)?);
        }
    }
    Ok(())
}

/// Returns the join that means the same as `LATERAL VIEW [OUTER] explode(array) v AS item`.
fn lateral_view_join(view: LateralView) -> Result<Join> {
    let unsupported = || {
        invalid!(
            "{} is not supported: write CROSS JOIN UNNEST(array) AS x(item)",
            view.to_string().trim()
        )
    };
    let Expr::Function(call) = &view.lateral_view else {
        return Err(unsupported().into());
    };
    let (name, arrays) = match &call.args {
        FunctionArguments::List(list) => (function_name(&call.name), argument_values(&list.args)),
        _ => return Err(unsupported().into()),
    };
    // `rename_function` has been at the call already.
    let (position, item) = match (name.trim_end_matches("_outer"), &view.lateral_col_alias[..]) {
        ("explode" | "unnest", []) => (None, Ident::new("col")),
        ("explode" | "unnest", [item]) => (None, item.clone()),
        ("posexplode", []) => (Some(Ident::new("pos")), Ident::new("col")),
        ("posexplode", [position, item]) => (Some(position.clone()), item.clone()),
        _ => return Err(unsupported().into()),
    };
    let table = view
        .lateral_view_name
        .0
        .last()
        .and_then(|part| part.as_ident());
    let (Some([array]), Some(table)) = (arrays.as_deref(), table) else {
        return Err(unsupported().into());
    };
    Ok(Join {
        relation: TableFactor::UNNEST {
            alias: Some(alias(table.clone(), vec![item])),
            array_exprs: vec![Expr::clone(array)],
            with_offset: position.is_some(),
            with_offset_alias: position,
            with_ordinality: false,
        },
        global: false,
        join_operator: if view.outer || name.ends_with("_outer") {
            JoinOperator::Left(JoinConstraint::None)
        } else {
            JoinOperator::CrossJoin(JoinConstraint::None)
        },
    })
}

/// Drops the keyword from `LATERAL UNNEST(...)`, which the parser takes for a table function.
pub(super) fn lateral_unnest(table: &mut TableFactor) {
    if let TableFactor::Function {
        name,
        args,
        with_ordinality,
        alias,
        ..
    } = table
        && function_name(name) == "unnest"
        && let Some(arrays) = argument_values(args)
    {
        *table = TableFactor::UNNEST {
            alias: alias.take(),
            array_exprs: arrays.into_iter().cloned().collect(),
            with_offset: false,
            with_offset_alias: None,
            with_ordinality: *with_ordinality,
        };
    }
}

/// Gives a call of one of Spark's functions DataFusion's name, unless the session has Spark's.
pub(super) fn rename_function(expr: &mut Expr, state: &SessionState) {
    let Expr::Function(call) = expr else { return };
    let name = function_name(&call.name);
    if let Some((_, new)) = SPARK_FUNCTIONS.iter().find(|(spark, _)| *spark == name)
        && !is_registered(&name, state)
    {
        call.name = ObjectName::from(vec![Ident::new(*new)]);
    }
}
