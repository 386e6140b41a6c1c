//! Turns a subquery over a row's own array into array functions. DataFusion plans such a subquery,
//! but cannot run it.
//!
//! | Subquery | Becomes |
//! | --- | --- |
//! | `EXISTS (SELECT ... FROM UNNEST(a) AS x(i) WHERE c)` | `array_any_match(a, i -> c) IS TRUE` |
//! | `v IN (SELECT e FROM ... WHERE c)` | `array_any_match(array_filter(a, i -> c), i -> e = v)` |
//! | `(SELECT max(e) FROM ... WHERE c)` | `array_max(array_transform(array_filter(a, i -> c), i -> e))` |

use std::collections::HashSet;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CastKind, DataType, Expr, FunctionArguments, Ident, JoinConstraint,
    JoinOperator, LambdaFunction, Query, SelectItem, SetExpr, TableFactor, UnaryOperator, Value,
};

use super::lambdas::lambda;
use super::paths::with_fields;
use super::tree::{
    Names, Node, argument_values, binary, call, function_name, number, plain_select, quoted, walk,
    walk_exprs,
};
use super::unnest_joins::reads_columns;
use crate::error::invalid;
use crate::json::fresh_name;

/// The aggregates of values that have a counterpart on arrays, besides `count`.
const AGGREGATES: [&str; 4] = ["min", "max", "sum", "avg"];

/// A subquery that only unnests arrays, and filters their items.
struct ArrayQuery {
    /// Each array with the parameter for its items. A later one may be within an earlier one's items.
    arrays: Vec<(Expr, Ident)>,
    condition: Option<Expr>,
    /// The select list, if it is one value.
    value: Option<Expr>,
    /// Whether the select list has an aggregate, and so gives a row even if there is no item.
    has_aggregate: bool,
}

/// The items of one array: their names in the subquery, and in the lambda that replaces it.
struct Item {
    table: String,
    column: String,
    parameter: Ident,
}

/// Rewrites an expression if it is such a subquery.
pub(super) fn rewrite(expr: &mut Expr, state: &SessionState) -> Result<()> {
    let (Expr::Exists { subquery, .. }
    | Expr::InSubquery { subquery, .. }
    | Expr::Subquery(subquery)) = &*expr
    else {
        return Ok(());
    };
    let Some(query) = ArrayQuery::new(subquery, state)? else {
        return Ok(());
    };
    let rewritten = match &*expr {
        Expr::Exists { negated, .. } => query.exists().map(|test| negate_if(*negated, test)),
        Expr::InSubquery { expr, negated, .. } => {
            query.contains(expr).map(|test| negate_if(*negated, test))
        }
        _ => query.aggregate(),
    };
    if let Some(rewritten) = rewritten {
        *expr = Expr::Nested(Box::new(rewritten));
    }
    Ok(())
}

impl ArrayQuery {
    /// Returns `None` for a query of any other form.
    fn new(query: &Query, state: &SessionState) -> Result<Option<Self>> {
        let starts_with_array = matches!(query.body.as_ref(), SetExpr::Select(select)
            if select.from.first().is_some_and(|from| reads_columns(&from.relation)));
        let Some(select) = starts_with_array
            .then(|| plain_select(query))
            .transpose()?
            .flatten()
        else {
            return Ok(None);
        };
        let (mut arrays, mut items, names) = (Vec::new(), Vec::new(), Names::of(state));
        for from in &select.from {
            let mut relations = vec![&from.relation];
            for join in &from.joins {
                match &join.join_operator {
                    JoinOperator::CrossJoin(JoinConstraint::None)
                    | JoinOperator::Join(JoinConstraint::None) => relations.push(&join.relation),
                    _ => return Ok(None),
                }
            }
            for relation in relations {
                let Some((array, table, item)) = single_array(relation) else {
                    return Ok(None);
                };
                let (table, column) = (names.read(&table), names.read(&item));
                let parameter = quoted(fresh_name(format_args!("{table}.{column}")));
                arrays.push((array, parameter.clone()));
                items.push(Item {
                    table,
                    column,
                    parameter,
                });
            }
        }
        let value = match &select.projection[..] {
            [SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }] => {
                Some(expr.clone())
            }
            _ => None,
        };
        let mut has_aggregate = false;
        walk_exprs(&mut select.projection.clone(), |expr| {
            has_aggregate |= matches!(expr, Expr::Function(call)
                if state.aggregate_functions().contains_key(&function_name(&call.name)));
            Ok(())
        })?;
        let mut parsed = Self {
            has_aggregate,
            arrays,
            condition: select.selection.clone(),
            value,
        };
        // An array can read only the items before it.
        let arrays = (parsed.arrays.iter_mut().enumerate().skip(1))
            .map(|(at, (array, _))| (array, &items[..at]));
        let others = parsed.condition.iter_mut().chain(&mut parsed.value);
        for (expr, items) in arrays.chain(others.map(|expr| (expr, &items[..]))) {
            // A lambda cannot hold a subquery.
            if has_subquery(expr)? {
                return Ok(None);
            }
            items_to_parameters(expr, items, names)?;
        }
        Ok(Some(parsed))
    }

    /// Returns the test that the subquery has a row, or `None` if an aggregate may give it one.
    fn exists(self) -> Option<Expr> {
        if self.has_aggregate {
            return None;
        }
        let condition = self.condition.unwrap_or(Expr::value(Value::Boolean(true)));
        let any_match = |condition, (array, item)| {
            call(
                "array_any_match",
                vec![array, lambda(vec![item], condition)],
            )
        };
        let test = self.arrays.into_iter().rev().fold(condition, any_match);
        Some(Expr::IsTrue(Box::new(test)))
    }

    /// Returns the test that the subquery gives `wanted`. Like IN, it is NULL if a NULL is in
    /// doubt.
    fn contains(self, wanted: &Expr) -> Option<Expr> {
        let (items, item, value) = self.into_items()?;
        let any_is_wanted = |list: Expr, name: Ident, candidate: Expr| {
            let [candidate, wanted] =
                [candidate, wanted.clone()].map(|side| Expr::Nested(Box::new(side)));
            let is_wanted = binary(candidate, BinaryOperator::Eq, wanted);
            call("array_any_match", vec![list, lambda(vec![name], is_wanted)])
        };
        let is_found = match wanted {
            // This form reaches the index.
            Expr::Value(_) => any_is_wanted(items.clone(), item, value?),
            // Within the item's lambda, a name in `wanted` could be taken for the item.
            _ => {
                let values = call(
                    "array_transform",
                    vec![items.clone(), lambda(vec![item], value?)],
                );
                let name = quoted(fresh_name("candidate of IN"));
                any_is_wanted(values, name.clone(), Expr::Identifier(name))
            }
        };
        // A missing array has no rows, so nothing is in it.
        let has_array = Expr::IsNotNull(Box::new(items));
        let test = binary(is_found, BinaryOperator::And, has_array);
        (!matches!(wanted, Expr::Tuple(_))).then_some(test)
    }

    /// Returns the value of a subquery that selects one aggregate.
    fn aggregate(self) -> Option<Expr> {
        let (items, item, Some(Expr::Function(aggregate))) = self.into_items()? else {
            return None;
        };
        let FunctionArguments::List(list) = &aggregate.args else {
            return None;
        };
        let is_plain = list.duplicate_treatment.is_none()
            && aggregate.filter.is_none()
            && aggregate.over.is_none();
        let name = Some(function_name(&aggregate.name)).filter(|_| is_plain)?;
        let apply = |function: &str, items: Expr, body: Expr| {
            call(function, vec![items, lambda(vec![item.clone()], body)])
        };
        let counted = match (name.as_str(), argument_values(&list.args).as_deref()) {
            (_, Some([value])) if AGGREGATES.contains(&name.as_str()) => {
                let values = apply("array_transform", items, Expr::clone(value));
                return Some(call(&format!("array_{name}"), vec![values]));
            }
            ("count", Some([value])) => {
                let value = Expr::Nested(Box::new(Expr::clone(value)));
                apply("array_filter", items, Expr::IsNotNull(Box::new(value)))
            }
            ("count", None) if list.to_string() == "*" => items,
            _ => return None,
        };
        let length = Expr::Cast {
            kind: CastKind::Cast,
            expr: Box::new(call("array_length", vec![counted])),
            data_type: DataType::BigInt(None),
            array: false,
            format: None,
        };
        Some(call("coalesce", vec![length, number(0)]))
    }

    /// For a subquery of one array, returns the items that meet its condition, their name, and the
    /// selected value.
    fn into_items(self) -> Option<(Expr, Ident, Option<Expr>)> {
        let [(array, item)] = <[_; 1]>::try_from(self.arrays).ok()?;
        let items = match self.condition {
            Some(condition) => call(
                "array_filter",
                vec![array, lambda(vec![item.clone()], condition)],
            ),
            None => array,
        };
        Some((items, item, self.value))
    }
}

/// For `UNNEST(array) AS table(item)`, returns those three. Without a list of columns, the item has
/// the table's name.
fn single_array(relation: &TableFactor) -> Option<(Expr, Ident, Ident)> {
    let TableFactor::UNNEST {
        alias,
        array_exprs,
        with_offset: false,
        with_ordinality: false,
        ..
    } = relation
    else {
        return None;
    };
    let table = alias
        .as_ref()
        .map_or(Ident::new("unnest"), |alias| alias.name.clone());
    let item = match alias.as_ref().map_or(&[][..], |alias| &alias.columns) {
        [] => table.clone(),
        [column] => column.name.clone(),
        _ => return None,
    };
    let [array] = &array_exprs[..] else {
        return None;
    };
    Some((array.clone(), table, item))
}

fn has_subquery(expr: &mut Expr) -> Result<bool> {
    let mut is_found = false;
    walk(expr, |node| {
        is_found |= matches!(node, Node::Query(_));
        Ok(())
    })?;
    Ok(is_found)
}

/// Replaces each `table.column` and `column` of these items with its parameter.
fn items_to_parameters(expr: &mut Expr, items: &[Item], names: Names) -> Result<()> {
    // The walk cannot tell whether a name is within a lambda, so those are found first.
    let mut parameters = HashSet::new();
    walk_exprs(expr, |outer| {
        let Expr::Lambda(LambdaFunction { params, body, .. }) = outer else {
            return Ok(());
        };
        walk_exprs(body, |part| {
            if let Expr::Identifier(name) = &*part
                && params.iter().any(|own| names.are_same(&own.name, name))
            {
                parameters.insert(std::ptr::from_ref::<Expr>(part));
            }
            Ok(())
        })
    })?;
    walk_exprs(expr, |part| {
        let path = match &*part {
            name if parameters.contains(&std::ptr::from_ref(name)) => return Ok(()),
            Expr::Identifier(name) => std::slice::from_ref(name),
            Expr::CompoundIdentifier(path) => path,
            _ => return Ok(()),
        };
        let read: Vec<String> = path.iter().take(2).map(|name| names.read(name)).collect();
        // Where table and column have one name, `x.x` is a field of the item.
        let is_qualified =
            |item: &&Item| item.table != item.column && read.iter().eq([&item.table, &item.column]);
        let is_bare = |item: &&Item| read.first() == Some(&item.column);
        let (found, length): (Vec<_>, _) = if items.iter().any(|item| is_qualified(&item)) {
            (items.iter().filter(is_qualified).collect(), 2)
        } else {
            (items.iter().filter(is_bare).collect(), 1)
        };
        match found[..] {
            [] => {}
            [item] => {
                let parameter = Expr::Identifier(item.parameter.clone());
                *part = with_fields(parameter, &path[length..], names);
            }
            _ => {
                return Err(invalid!(
                    "{part} is ambiguous: two arrays give their items that name, so put the alias \
                     of one before it"
                )
                .into());
            }
        }
        Ok(())
    })
}

fn negate_if(is_negated: bool, test: Expr) -> Expr {
    if !is_negated {
        return test;
    }
    Expr::UnaryOp {
        op: UnaryOperator::Not,
        expr: Box::new(Expr::Nested(Box::new(test))),
    }
}
