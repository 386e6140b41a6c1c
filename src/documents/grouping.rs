//! Carries original JSON through aggregates, DISTINCT and window functions.

use std::collections::{HashMap, HashSet};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::expr_rewriter::normalize_cols;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{
    Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, Window, lit, when,
};

use super::checks::{always_true, pick_group_document};
use super::expression::Scope;
use super::functions::edited;
use super::lists;
use super::traced::{Document, Traced};
use super::tracer::{Purpose, Tracer};
use crate::json::edit::Edits;
use crate::json::is_text;
use crate::json::path::Path;

/// The aggregate and window functions whose result is their first argument in some row.
const ROW_PICKING_FUNCTIONS: [&str; 6] = [
    "first_value",
    "last_value",
    "nth_value",
    "any_value",
    "lag",
    "lead",
];
const ARRAY_AGG: &str = "array_agg";

impl Tracer {
    pub(super) fn trace_aggregate(&self, node: &Aggregate, input: &Traced) -> Result<Traced> {
        let (columns, mut calls) = (node.schema.columns(), node.aggr_expr.clone());
        let mut originals = HashMap::new();
        let keys = grouping_set_to_exprlist(&node.group_expr)?;
        let has_sets = matches!(node.group_expr[..], [Expr::GroupingSet(_)]);
        for (key, column) in keys.iter().zip(&columns) {
            let json = key_json(&self.scope(input, &column.name), key)?;
            let Some(json) = json.map(|json| self.add_hidden(min(json), &mut calls)) else {
                continue;
            };
            // A grouping set that leaves the key out gives NULL for it.
            let json = if has_sets {
                unless_null(Expr::Column(column.clone()), json)?
            } else {
                json
            };
            originals.insert(column.clone(), json);
        }
        let results = &columns[columns.len() - node.aggr_expr.len()..];
        for (call, column) in node.aggr_expr.iter().zip(results) {
            let json = self.call_on_json(&self.scope(input, &column.name), call, &mut calls)?;
            originals.extend(json.map(|json| (column.clone(), json)));
        }
        let passed: Vec<Column> = node
            .group_expr
            .iter()
            .filter_map(Expr::try_as_col)
            .cloned()
            .collect();
        let documents = self.grouped_documents(input, &passed, &mut calls);
        let (rows, calls) = (
            self.checked_input(input, &keys)?,
            normalize_cols(calls, &input.plan)?,
        );
        let plan = Aggregate::try_new(rows.into(), node.group_expr.clone(), calls)?;
        Ok(Traced {
            plan: LogicalPlan::Aggregate(plan),
            originals,
            documents,
        })
    }

    /// Rows that look alike are one, as in any query. It has the JSON of one of them.
    pub(super) fn trace_distinct(&self, input: &Traced) -> Result<Traced> {
        let (columns, mut calls, mut originals) =
            (input.visible_columns(), Vec::new(), HashMap::new());
        for column in &columns {
            let json = key_json(
                &self.scope(input, &column.name),
                &Expr::Column(column.clone()),
            )?;
            originals
                .extend(json.map(|json| (column.clone(), self.add_hidden(min(json), &mut calls))));
        }
        let documents = self.grouped_documents(input, &columns, &mut calls);
        let keys: Vec<Expr> = columns.into_iter().map(Expr::Column).collect();
        let rows = self.checked_input(input, &keys.iter().collect::<Vec<_>>())?;
        let plan = Aggregate::try_new(rows.into(), keys, normalize_cols(calls, &input.plan)?)?;
        Ok(Traced {
            plan: LogicalPlan::Aggregate(plan),
            originals,
            documents,
        })
    }

    pub(super) fn trace_window(&self, node: &Window, input: &Traced) -> Result<Traced> {
        let (columns, mut calls) = (node.schema.columns(), node.window_expr.clone());
        let mut originals = input.originals.clone();
        let results = &columns[columns.len() - node.window_expr.len()..];
        for (call, column) in node.window_expr.iter().zip(results) {
            let json = self.call_on_json(&self.scope(input, &column.name), call, &mut calls)?;
            originals.extend(json.map(|json| (column.clone(), json)));
        }
        let plan = Window::try_new(
            normalize_cols(calls, &input.plan)?,
            input.plan.clone().into(),
        )?;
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
        let mut json_call = call.clone().unalias();
        // The order of distinct values must be by those very values.
        let is_ordered_set = matches!(&json_call, Expr::AggregateFunction(call) if call.params.distinct && !call.params.order_by.is_empty());
        let (name, arguments) = match &mut json_call {
            Expr::AggregateFunction(call) => (call.func.name().to_owned(), &mut call.params.args),
            Expr::WindowFunction(call) => (call.fun.name().to_owned(), &mut call.params.args),
            _ => return Ok(None),
        };
        let Some(value) = arguments.first().cloned() else {
            return Ok(None);
        };
        let Some(json) = scope.json(&value)? else {
            return Ok(None);
        };
        if is_ordered_set || (!ROW_PICKING_FUNCTIONS.contains(&name.as_str()) && name != ARRAY_AGG)
        {
            if scope.data_type(call).is_nested() && scope.data_type(&value).is_nested() {
                self.warn_computed_from_view(
                    &scope.path.to_string(),
                    &value.schema_name().to_string(),
                );
            }
            return Ok(None);
        }
        // IGNORE NULLS must pass over JSON's null too.
        arguments[0] = when(json.clone().not_eq(lit("null")), json).end()?;
        if let Some(default) = arguments.get_mut(2) {
            *default = scope.json_or_encoded(default)?;
        }
        let hidden = self.add_hidden(json_call, calls);
        Ok(Some(if name == ARRAY_AGG {
            lists::join_array(hidden)
        } else {
            hidden
        }))
    }

    /// The documents whose every column is a key, and so still stand for a row each.
    fn grouped_documents(
        &self,
        input: &Traced,
        keys: &[Column],
        calls: &mut Vec<Expr>,
    ) -> Vec<Document> {
        let keys: HashSet<&Column> = keys.iter().collect();
        let mut one_of = |document: &Document| {
            let json = document.json.clone().map(|mut json| {
                let removed = document.removed_properties();
                if !removed.is_empty() {
                    let (path, encoding) = (Path::default(), self.encoding.clone());
                    json = edited(
                        Edits {
                            path,
                            removed: vec![removed],
                            assigned: Vec::new(),
                            encoding,
                        },
                        vec![json],
                    );
                }
                pick_group_document(
                    self.add_hidden(min(json.clone()), calls),
                    self.add_hidden(max(json), calls),
                )
            });
            Document {
                json,
                ..document.clone()
            }
        };
        let is_grouped = |document: &&Document| {
            document
                .properties
                .keys()
                .all(|column| keys.contains(column))
        };
        input
            .documents
            .iter()
            .filter(is_grouped)
            .map(&mut one_of)
            .collect()
    }

    /// The input of a grouping, which in an UPDATE or a DELETE must show its keys whole.
    fn checked_input(&self, input: &Traced, keys: &[&Expr]) -> Result<LogicalPlan> {
        let mut plan = LogicalPlanBuilder::from(input.plan.clone());
        for key in keys
            .iter()
            .filter(|_| self.purpose == Purpose::Modification)
        {
            let checked = self.scope(input, "").check_object((*key).clone())?;
            if checked != **key {
                plan = plan.filter(always_true(checked))?;
            }
        }
        plan.build()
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
