//! Carries original JSON through aggregates, DISTINCT and window functions.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::min;
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Window, lit, when};

use super::expression::Scope;
use super::lists;
use super::trace::Tracer;
use super::traced::{Document, Traced};
use crate::json::is_text;

/// The aggregate and window functions whose result is their first argument in some row.
const PICKING: [&str; 6] = ["first_value", "last_value", "nth_value", "any_value", "lag", "lead"];
const COLLECTING: &str = "array_agg";

impl Tracer {
    pub(super) fn aggregate(&self, node: &Aggregate, input: &Traced) -> Result<Traced> {
        let (columns, mut calls) = (node.schema.columns(), node.aggr_expr.clone());
        let mut originals = HashMap::new();
        let keys = grouping_set_to_exprlist(&node.group_expr)?;
        let has_sets = matches!(node.group_expr[..], [Expr::GroupingSet(_)]);
        for (key, column) in keys.into_iter().zip(&columns) {
            let json = key_json(&self.scope(input, &column.name), key)?;
            let Some(json) = json.map(|json| self.hide(min(json), &mut calls)) else { continue };
            // A grouping set that leaves the key out gives NULL for it.
            let json =
                if has_sets { unless_null(Expr::Column(column.clone()), json)? } else { json };
            originals.insert(column.clone(), json);
        }
        let results = &columns[columns.len() - node.aggr_expr.len()..];
        for (call, column) in node.aggr_expr.iter().zip(results) {
            let json = self.call_on_json(&self.scope(input, &column.name), call, &mut calls)?;
            originals.extend(json.map(|json| (column.clone(), json)));
        }
        let calls = normalize_cols(calls, &input.plan)?;
        let plan = Aggregate::try_new(input.plan.clone().into(), node.group_expr.clone(), calls)?;
        self.materialized(LogicalPlan::Aggregate(plan), originals)
    }

    /// Rows that look alike are one, as in any query. It has the JSON of one of them.
    pub(super) fn distinct(&self, input: &Traced) -> Result<Traced> {
        let (columns, mut calls, mut originals) = (input.visible(), Vec::new(), HashMap::new());
        for column in &columns {
            let json = key_json(&self.scope(input, &column.name), &Expr::Column(column.clone()))?;
            originals.extend(json.map(|json| (column.clone(), self.hide(min(json), &mut calls))));
        }
        let mut one_of = |document: &Document| Document {
            json: document.json.clone().map(|json| self.hide(min(json), &mut calls)),
            ..document.clone()
        };
        let documents = input.documents.iter().map(&mut one_of).collect();
        let keys = columns.into_iter().map(Expr::Column).collect();
        let plan = Aggregate::try_new(
            input.plan.clone().into(),
            keys,
            normalize_cols(calls, &input.plan)?,
        )?;
        Ok(Traced { plan: LogicalPlan::Aggregate(plan), originals, documents })
    }

    pub(super) fn window(&self, node: &Window, input: &Traced) -> Result<Traced> {
        let (columns, mut calls) = (node.schema.columns(), node.window_expr.clone());
        let mut originals = input.originals.clone();
        let results = &columns[columns.len() - node.window_expr.len()..];
        for (call, column) in node.window_expr.iter().zip(results) {
            let json = self.call_on_json(&self.scope(input, &column.name), call, &mut calls)?;
            originals.extend(json.map(|json| (column.clone(), json)));
        }
        let plan = Window::try_new(normalize_cols(calls, &input.plan)?, input.plan.clone().into())?;
        Ok(Traced {
            plan: LogicalPlan::Window(plan),
            originals,
            documents: input.documents.clone(),
        })
    }

    /// Adds the same call on its argument's JSON, if it only picks or collects values.
    fn call_on_json(
        &self,
        scope: &Scope<'_>,
        call: &Expr,
        calls: &mut Vec<Expr>,
    ) -> Result<Option<Expr>> {
        let mut twin = call.clone().unalias();
        let (name, arguments) = match &mut twin {
            Expr::AggregateFunction(call) => (call.func.name().to_owned(), &mut call.params.args),
            Expr::WindowFunction(call) => (call.fun.name().to_owned(), &mut call.params.args),
            _ => return Ok(None),
        };
        let Some(value) = arguments.first().cloned() else { return Ok(None) };
        let Some(json) = scope.json(&value)? else { return Ok(None) };
        if !PICKING.contains(&name.as_str()) && name != COLLECTING {
            if scope.data_type(call).is_nested() && scope.data_type(&value).is_nested() {
                self.warn_of_view(&scope.path.to_string(), &value.schema_name().to_string());
            }
            return Ok(None);
        }
        // IGNORE NULLS must pass over JSON's null too.
        arguments[0] = when(json.clone().not_eq(lit("null")), json).end()?;
        if let Some(default) = arguments.get_mut(2) {
            *default = scope.json_or_encoded(default)?;
        }
        let hidden = self.hide(twin, calls);
        Ok(Some(if name == COLLECTING { lists::array(hidden) } else { hidden }))
    }

    /// Gives each original a hidden column, for those that read a visible one.
    fn materialized(&self, plan: LogicalPlan, originals: HashMap<Column, Expr>) -> Result<Traced> {
        let mut items: Vec<Expr> = plan.schema().columns().into_iter().map(Expr::Column).collect();
        let mut hidden = HashMap::new();
        for column in plan.schema().columns() {
            if let Some(json) = originals.get(&column) {
                hidden.insert(column, self.hide(json.clone(), &mut items));
            }
        }
        Ok(Traced { plan: self.project(plan, items)?, originals: hidden, documents: Vec::new() })
    }
}

/// The JSON of a group's key. Numbers and booleans need none, and their NULL may stand for misfits.
fn key_json(scope: &Scope<'_>, key: &Expr) -> Result<Option<Expr>> {
    let data_type = scope.data_type(key);
    match scope.json(key)? {
        Some(json) if is_text(&data_type) => Ok(Some(json)),
        Some(json) if !data_type.is_numeric() && data_type != DataType::Boolean => {
            unless_null(key.clone(), json).map(Some)
        }
        _ => Ok(None),
    }
}

fn unless_null(value: Expr, json: Expr) -> Result<Expr> {
    when(value.is_not_null(), json).end()
}
