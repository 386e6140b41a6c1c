//! Turns a table with `TABLESAMPLE`, `PIVOT` or `UNPIVOT` into a subquery.

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    Expr, ExprWithAlias, Ident, NullInclusion, PivotValueSource, Query, SelectItem, SetExpr,
    TableAlias, TableFactor, TableSample, TableSampleKind, TableSampleMethod, TableSampleUnit,
    TableWithJoins, Value,
};

use super::tree::{
    alias, derived, parse_query, qualifier, quoted, template, walk_exprs, without_joins,
};
use crate::error::invalid;

/// Rewrites the tables of one item of a FROM.
pub(super) fn rewrite(from: &mut TableWithJoins) -> Result<()> {
    (from.joins.iter_mut().map(|it| &mut it.relation))
        .chain([&mut from.relation])
        .try_for_each(rewrite_table)
}

#[recursive::recursive]
fn rewrite_table(factor: &mut TableFactor) -> Result<()> {
    *factor = match factor {
        TableFactor::NestedJoin {
            table_with_joins, ..
        } => return rewrite(table_with_joins),
        TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } => {
            match sample.take() {
                Some(
                    TableSampleKind::BeforeTableAlias(sample)
                    | TableSampleKind::AfterTableAlias(sample),
                ) => derived(sampled(*sample, factor)?, name_of(factor)),
                None => return Ok(()),
            }
        }
        TableFactor::Pivot {
            table,
            aggregate_functions,
            value_column,
            value_source,
            default_on_null,
            alias,
        } => {
            let ([key], PivotValueSource::List(values)) = (&value_column[..], value_source) else {
                return Err(invalid!("PIVOT takes one column and a list of its values: write PIVOT (sum(x) FOR key IN ('a', 'b'))").into());
            };
            rewrite_table(table)?;
            let query = pivoted(
                aggregate_functions,
                key,
                values,
                default_on_null.as_ref(),
                qualifier(table),
            )?;
            subquery(query, table, alias.take())
        }
        TableFactor::Unpivot {
            table,
            value,
            name,
            columns,
            null_inclusion,
            alias,
        } => {
            rewrite_table(table)?;
            let keeps_nulls = *null_inclusion == Some(NullInclusion::IncludeNulls);
            subquery(
                unpivoted(value, name, columns, keeps_nulls)?,
                table,
                alias.take(),
            )
        }
        _ => return Ok(()),
    };
    Ok(())
}

/// Returns the query on `table`, which has the table's name unless it has its own.
fn subquery(
    mut query: Box<Query>,
    table: &TableFactor,
    own_name: Option<TableAlias>,
) -> TableFactor {
    read_from(&mut query, table);
    derived(query, own_name.or_else(|| name_of(table)))
}

/// Puts `table` first in the query's FROM.
fn read_from(query: &mut Query, table: &TableFactor) {
    if let SetExpr::Select(select) = &mut *query.body {
        select.from.insert(0, without_joins(table.clone()));
    }
}

fn name_of(table: &TableFactor) -> Option<TableAlias> {
    Some(alias(qualifier(table)?.clone(), Vec::new()))
}

/// A number without a unit is a share after BERNOULLI or SYSTEM, as in PostgreSQL, and otherwise rows.
fn sampled(sample: TableSample, table: &TableFactor) -> Result<Box<Query>> {
    let TableSample {
        modifier: _,
        name,
        quantity: Some(quantity),
        seed: None,
        bucket: None,
        offset: None,
    } = sample
    else {
        return Err(invalid!("a sample cannot be repeated or have buckets: write TABLESAMPLE (10 ROWS) or (10 PERCENT)").into());
    };
    let number = quantity.value.to_string();
    let is_share = quantity
        .unit
        .map_or(name.is_some_and(|it| it != TableSampleMethod::Row), |it| {
            it == TableSampleUnit::Percent
        });
    match (number.parse::<u64>(), number.parse::<f64>()) {
        // DataFusion cannot sort rows that have no column, so the key is one.
        (Ok(rows), _) if !is_share => {
            let mut first = parse_query(&format!(
                "SELECT *, random() AS __sample_key ORDER BY __sample_key LIMIT {rows}"
            ))?;
            read_from(&mut first, table);
            let mut query = parse_query("SELECT * EXCEPT (__sample_key)")?;
            read_from(&mut query, &derived(first, None));
            Ok(query)
        }
        (_, Ok(percent @ 0.0..=100.0)) if is_share => {
            let mut query =
                parse_query(&format!("SELECT * WHERE random() < {:?}", percent / 100.0))?;
            read_from(&mut query, table);
            Ok(query)
        }
        _ => Err(
            invalid!("TABLESAMPLE takes a whole number of ROWS, or a PERCENT from 0 to 100").into(),
        ),
    }
}

/// Groups by every column that the PIVOT does not name.
fn pivoted(
    aggregates: &[ExprWithAlias],
    key: &Expr,
    values: &[ExprWithAlias],
    default: Option<&Expr>,
    table: Option<&Ident>,
) -> Result<Box<Query>> {
    let (mut used, mut items) = (Vec::new(), Vec::new());
    for mut expr in aggregates
        .iter()
        .map(|it| it.expr.clone())
        .chain([key.clone()])
    {
        walk_exprs(&mut expr, |part| {
            used.extend(match part {
                Expr::Identifier(column) => Some(column.clone()),
                Expr::CompoundIdentifier(parts) => {
                    parts.get(usize::from(parts.first() == table)).cloned()
                }
                _ => None,
            });
            Ok(())
        })?;
    }
    for value in values {
        for aggregate in aggregates {
            let Expr::Function(mut call) = aggregate.expr.clone() else {
                return Err(invalid!(
                    "PIVOT takes plain aggregates, such as sum(x): compute with its result"
                )
                .into());
            };
            let test = if value.expr == Expr::value(Value::Null) {
                "($1) IS NULL"
            } else {
                "($1) = ($2)"
            };
            let mut condition = template(test, &[key.clone(), value.expr.clone()])?;
            if let Some(own) = call.filter.take() {
                condition = template("($1) AND ($2)", &[condition, *own])?;
            }
            call.filter = Some(Box::new(condition));
            let mut expr = Expr::Function(call);
            if let Some(default) = default {
                expr = template("coalesce($1, $2)", &[expr, default.clone()])?;
            }
            let has_suffix = aggregate.alias.is_some() || aggregates.len() > 1;
            let suffix = has_suffix.then(|| format!("_{}", label(aggregate)));
            items.push(SelectItem::ExprWithAlias {
                expr,
                alias: quoted(label(value) + &suffix.unwrap_or_default()),
            });
        }
    }
    all_except(used, "GROUP BY ALL", items)
}

/// Joins each row to the names of its columns, so that the table is read once.
fn unpivoted(
    value: &Expr,
    name: &Ident,
    columns: &[ExprWithAlias],
    keeps_nulls: bool,
) -> Result<Box<Query>> {
    const NAME: &str = "__unpivoted_column";
    let column = |expr: &Expr| match expr {
        Expr::Identifier(column) => Ok(column.clone()),
        _ => Err(invalid!(
            "UNPIVOT takes plain columns: write UNPIVOT (value FOR name IN (a, b))"
        )),
    };
    let (mut used, mut cases, mut positions, mut arguments) = (
        Vec::new(),
        [String::new(), String::new()],
        Vec::new(),
        Vec::new(),
    );
    for (at, item) in columns.iter().enumerate() {
        used.push(column(&item.expr)?);
        positions.push(format!("({at})"));
        for (case, result) in cases.iter_mut().zip([
            Expr::value(Value::SingleQuotedString(label(item))),
            item.expr.clone(),
        ]) {
            arguments.push(result);
            *case += &format!(" WHEN {at} THEN ${}", arguments.len());
        }
    }
    let [names, values] = cases.map(|case| template(&format!("CASE {NAME}{case} END"), &arguments));
    let values = values?;
    let items = [(names?, name.clone()), (values.clone(), column(value)?)]
        .map(|(expr, alias)| SelectItem::ExprWithAlias { expr, alias });
    used.push(Ident::new(NAME));
    let mut query = all_except(
        used,
        &format!("FROM (VALUES {}) AS {NAME} ({NAME})", positions.join(", ")),
        items.into(),
    )?;
    if let (SetExpr::Select(select), false) = (&mut *query.body, keeps_nulls) {
        select.selection = Some(Expr::IsNotNull(Box::new(values)));
    }
    Ok(query)
}

/// Returns `SELECT * EXCEPT (used), items clauses`.
fn all_except(mut used: Vec<Ident>, clauses: &str, items: Vec<SelectItem>) -> Result<Box<Query>> {
    let mut query = parse_query(&format!("SELECT * EXCEPT (column) {clauses}"))?;
    used.sort_by(|a, b| a.value.cmp(&b.value));
    used.dedup_by(|a, b| a.value == b.value);
    if let SetExpr::Select(select) = &mut *query.body {
        if let [SelectItem::Wildcard(options)] = &mut select.projection[..] {
            options.opt_except =
                options
                    .opt_except
                    .take()
                    .zip(used.pop())
                    .map(|(mut except, last)| {
                        (except.first_element, except.additional_elements) = (last, used);
                        except
                    });
        }
        select.projection.extend(items);
    }
    Ok(query)
}

/// Returns the alias of a value or a column, or else its text.
fn label(item: &ExprWithAlias) -> String {
    match (&item.alias, &item.expr) {
        (Some(name), _) | (None, Expr::Identifier(name)) => name.value.clone(),
        (None, Expr::Value(literal)) if let Some(text) = literal.value.clone().into_string() => {
            text
        }
        (None, other) => other.to_string(),
    }
}
