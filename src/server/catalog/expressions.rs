//! Turns PostgreSQL's names, casts, operators and calls into those that DataFusion plans.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, Expr, GroupByExpr, Ident, Query, Select, SelectItem, SetExpr,
    TableAlias, TableFactor, Value, VisitMut, VisitorMut,
};

use super::functions::{OF_CONNECTION, expand, search_path};
use super::snapshot::Source;
use super::syntax::{
    any_part, arguments, boolean, break_on, change_exprs, column_name, folded, is_subquery,
    last_part, null, number, operand, take, template, text, text_of,
};
use super::tables::catalog_name;
use crate::server::command::Assignment;
use crate::server::decode::array_items;
use crate::server::error::{Result, SqlError, sql_error};

/// It sets a repeated column name apart, which DataFusion would refuse. Clients do not see it.
pub(super) const REPEAT_MARK: char = '\u{1f}';
pub(super) const AGGREGATES: [&str; 8] = [
    "array_agg",
    "bool_and",
    "bool_or",
    "count",
    "max",
    "min",
    "string_agg",
    "sum",
];

/// Rewrites a query, and returns what its calls of `set_config` set.
pub(super) fn rewrite(query: &mut Query, source: &Source<'_>) -> Result<Vec<Assignment>> {
    let mut rewriter = Rewriter {
        source,
        assignments: Vec::new(),
    };
    match query.visit(&mut rewriter) {
        ControlFlow::Continue(()) => Ok(rewriter.assignments),
        ControlFlow::Break(error) => Err(error),
    }
}

struct Rewriter<'a> {
    source: &'a Source<'a>,
    assignments: Vec<Assignment>,
}

impl VisitorMut for Rewriter<'_> {
    type Break = SqlError;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<SqlError> {
        name_columns(select);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<SqlError> {
        if let TableFactor::Table {
            name, alias, args, ..
        } = table
            && let Some(own) = catalog_name(name)
        {
            args.take_if(|it| it.args.is_empty());
            if args.is_none() {
                let name = Ident::with_quote('"', last_part(name));
                alias.get_or_insert(TableAlias {
                    explicit: true,
                    name,
                    columns: Vec::new(),
                    at: None,
                });
            }
            *name = vec![Ident::with_quote('"', own)].into();
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<SqlError> {
        let is_all = matches!(expr, Expr::AllOp { .. });
        if let Expr::AnyOp {
            left,
            compare_op: BinaryOperator::Eq,
            right,
            ..
        }
        | Expr::AllOp {
            left,
            compare_op: BinaryOperator::NotEq,
            right,
        } = expr
            && let Expr::Subquery(subquery) = &**right
        {
            *expr = Expr::InSubquery {
                subquery: subquery.clone(),
                expr: Box::new(take(left)),
                negated: is_all,
            };
        } else if matches!(expr, Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } if matches!(**right, Expr::Subquery(_)))
        {
            return ControlFlow::Break(sql_error!(
                FEATURE_NOT_SUPPORTED,
                "in the catalog, a subquery follows only = ANY or <> ALL: write min or max"
            ));
        }
        // Grafana takes the search path apart with functions in FROM, which DataFusion lacks.
        if let Expr::InSubquery {
            expr: value,
            subquery,
            negated,
        } = expr
            && subquery
                .to_string()
                .contains("string_to_array(current_setting('search_path')")
        {
            let list = search_path(self.source)
                .into_iter()
                .map(|it| template("quote_ident($1)", &[text(it)]));
            let list = list.flatten().collect();
            *expr = Expr::InList {
                expr: Box::new(take(value)),
                list,
                negated: *negated,
            };
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<SqlError> {
        break_on(
            self.rewritten(expr)
                .map(|new| new.into_iter().for_each(|new| *expr = new)),
        )
    }
}

impl Rewriter<'_> {
    /// Changes an expression in place, or returns another.
    fn rewritten(&mut self, expr: &mut Expr) -> Result<Option<Expr>> {
        Ok(match expr {
            Expr::Collate { expr, .. } => Some(take(expr)),
            Expr::Identifier(name)
                if name.quote_style.is_none()
                    && folded(name).starts_with("current_")
                    && OF_CONNECTION.contains(&&*folded(name)) =>
            {
                expand(&folded(name), &[], self.source)?
            }
            Expr::CompoundIdentifier(parts) if parts.len() > 2 => {
                Some(Expr::CompoundIdentifier(parts.split_off(parts.len() - 2)))
            }
            Expr::Function(call) => {
                let (name, arguments) = (last_part(&call.name), arguments(call));
                call.name = vec![Ident::new(&name)].into();
                if name == "set_config" {
                    Some(self.set_config(&arguments)?)
                } else {
                    expand(&name, &arguments, self.source)?
                }
            }
            Expr::Cast {
                expr, data_type, ..
            } => cast(expr, data_type)?,
            Expr::BinaryOp { left, op, right } => {
                if let BinaryOperator::PGCustomBinaryOperator(parts) = op
                    && let Expr::BinaryOp { op: plain, .. } = template(
                        &format!("a {} b", parts.last().map_or("", String::as_str)),
                        &[],
                    )?
                {
                    *op = plain;
                }
                // These hold a function's name, which is never 0.
                if column_name(left).is_some_and(|it| ["typreceive", "typsend"].contains(&&*it))
                    && **right == number(0)
                {
                    **right = text("-");
                }
                None
            }
            Expr::AnyOp {
                left,
                compare_op: BinaryOperator::Eq,
                right,
                ..
            } => in_list(left, right, false),
            Expr::AllOp {
                left,
                compare_op: BinaryOperator::NotEq,
                right,
            } => in_list(left, right, true),
            Expr::Like {
                pattern,
                escape_char,
                ..
            }
            | Expr::ILike {
                pattern,
                escape_char,
                ..
            } => {
                if let Some(escape) = escape_char.take() {
                    **pattern = template(
                        "_like_pattern($1 || ($2))",
                        &[Expr::Value(escape), take(pattern)],
                    )?;
                }
                None
            }
            Expr::Subquery(query) => {
                aggregate_one_value(query)?;
                None
            }
            _ => None,
        })
    }

    fn set_config(&mut self, arguments: &[Expr]) -> Result<Expr> {
        match arguments {
            [name, value, is_local]
                if let Some((name, value)) = text_of(name).zip(text_of(value))
                    && *is_local == boolean(false) =>
            {
                self.assignments.push((name, Some(value.clone())));
                Ok(text(&value))
            }
            _ => Err(sql_error!(
                FEATURE_NOT_SUPPORTED,
                "set_config takes a name and a value in quotes, and false: or write SET"
            )),
        }
    }
}

/// Gives each column the name that PostgreSQL would.
fn name_columns(select: &mut Select) {
    let mut seen = BTreeSet::new();
    let is_wildcard = |it: &SelectItem| {
        matches!(
            it,
            SelectItem::Wildcard(_) | SelectItem::QualifiedWildcard(..)
        )
    };
    if select.projection.iter().any(is_wildcard) {
        // It may repeat any column that is also named.
        seen.extend(select.projection.iter().filter_map(|item| match item {
            SelectItem::UnnamedExpr(expr) => column_name(expr),
            _ => None,
        }));
    }
    for (at, item) in select.projection.iter_mut().enumerate() {
        let (mut name, expr, is_named) = match item {
            SelectItem::ExprWithAlias { expr, alias } => (folded(alias), expr, true),
            SelectItem::UnnamedExpr(expr) => {
                let name = match operand(expr) {
                    Expr::Function(call) => Some(last_part(&call.name)),
                    other => column_name(other),
                };
                let is_column = column_name(expr).is_some_and(|it| !OF_CONNECTION.contains(&&*it));
                (
                    name.unwrap_or_else(|| "?column?".to_owned()),
                    expr,
                    is_column,
                )
            }
            _ => continue,
        };
        if !seen.insert(name.clone()) {
            name = format!("{name}{REPEAT_MARK}{at}");
        } else if is_named {
            continue;
        }
        *item = SelectItem::ExprWithAlias {
            expr: take(expr),
            alias: Ident::with_quote('"', name),
        };
    }
}

/// An oid type such as `regclass` becomes an oid if it is given a name, and otherwise a name.
fn cast(value: &mut Expr, data_type: &DataType) -> Result<Option<Expr>> {
    let (name, literal) = (data_type.to_string().to_lowercase(), text_of(value));
    let is_name = literal
        .as_ref()
        .is_some_and(|it| it.parse::<u32>().is_err());
    let expression = match name.trim_start_matches("pg_catalog.") {
        "regclass" if is_name => "CAST(_table_oid($1) AS INT UNSIGNED)",
        "regtype" if is_name => "CAST(_type_oid($1) AS INT UNSIGNED)",
        "regnamespace" if is_name => "CAST(_schema_oid($1) AS INT UNSIGNED)",
        "regproc" if let Some(name) = &literal => {
            return Ok(Some(text(name.trim_start_matches("pg_catalog."))));
        }
        "regclass" if literal.is_none() => "_table_name(CAST($1 AS TEXT))",
        "regtype" => "_type_name(CAST($1 AS TEXT))",
        "oid" | "regclass" | "regnamespace" => "CAST($1 AS INT UNSIGNED)",
        "oid[]" => "CAST($1 AS INT UNSIGNED[])",
        "text" | "name" | "\"char\"" | "bpchar" | "regproc" => "CAST($1 AS TEXT)",
        plain if plain != name => &format!("CAST($1 AS {plain})"),
        _ => return Ok(None),
    };
    template(expression, &[take(value)]).map(Some)
}

/// Turns a comparison with ANY or ALL of a list of values into IN.
fn in_list(value: &mut Expr, items: &Expr, negated: bool) -> Option<Expr> {
    let list: Vec<Expr> = match operand(items) {
        Expr::Array(array) => array.elem.clone(),
        other => (array_items(&text_of(other)?)?.iter())
            .map(|it| it.as_deref().map_or_else(null, text))
            .collect(),
    };
    Some(if list.is_empty() {
        boolean(negated)
    } else {
        Expr::InList {
            expr: Box::new(take(value)),
            list,
            negated,
        }
    })
}

/// DataFusion plans a correlated subquery only if it aggregates. It has one row at most anyway.
fn aggregate_one_value(query: &mut Query) -> Result<()> {
    if let SetExpr::Select(select) = &mut *query.body
        && query.limit_clause.is_none()
        && is_correlated(select)
        && matches!(&select.group_by, GroupByExpr::Expressions(keys, _) if keys.is_empty())
        && let [SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }] =
            &mut select.projection[..]
        && !has_aggregate(expr)
    {
        *expr = template("max($1)", &[take(expr)])?;
        query.order_by = None;
    }
    Ok(())
}

/// Whether the condition of a SELECT names a table that is not in its FROM.
fn is_correlated(select: &Select) -> bool {
    let tables = select
        .from
        .iter()
        .flat_map(|it| it.joins.iter().map(|it| &it.relation).chain([&it.relation]));
    let alias = |table: &TableFactor| match table {
        TableFactor::Table { alias, .. } | TableFactor::Derived { alias, .. } => {
            Some(folded(&alias.as_ref()?.name))
        }
        _ => None,
    };
    let own: Vec<String> = tables.filter_map(alias).collect();
    let is_outer = |it: &Expr| matches!(it, Expr::CompoundIdentifier(parts) if parts.first().is_some_and(|it| !own.contains(&folded(it))));
    select
        .selection
        .as_ref()
        .is_some_and(|it| any_part(it, is_outer))
}

/// Whether an expression has an aggregate of its own, outside any subquery.
pub(super) fn has_aggregate(expr: &Expr) -> bool {
    let mut own = expr.clone();
    change_exprs(&mut own, |it| {
        if is_subquery(it) {
            *it = null();
        }
    });
    any_part(&own, is_aggregate)
}

pub(super) fn is_aggregate(expr: &Expr) -> bool {
    matches!(expr, Expr::Function(call) if call.over.is_none() && AGGREGATES.contains(&&*last_part(&call.name)))
}

pub(super) fn is_null(expr: &Expr) -> bool {
    matches!(operand(expr), Expr::Value(it) if it.value == Value::Null)
}
