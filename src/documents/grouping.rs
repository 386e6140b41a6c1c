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

/// The aggregate and window functions that return their first argument from one of the rows.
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
    /// Traces an aggregate. The JSON of each group key is carried as its `min` over the group, and
    /// calls that pick or collect values are repeated on the JSON.
    pub(super) fn trace_aggregate(&self, node: &Aggregate, input: &Traced) -> Result<Traced> {
        let (columns, mut calls) = (node.schema.columns(), node.aggr_expr.clone());
        let mut originals = HashMap::new();
        let keys = grouping_set_to_exprlist(&node.group_expr)?;
        let has_grouping_sets = matches!(node.group_expr[..], [Expr::GroupingSet(_)]);
        for (key, column) in keys.iter().zip(&columns) {
            let json = key_json(&self.scope(input, &column.name), key)?;
            let Some(json) = json.map(|json| self.add_hidden(min(json), &mut calls)) else {
                continue;
            };
            // A grouping set that leaves the key out gives NULL for it.
            let json = if has_grouping_sets {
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
        let key_columns: Vec<Column> = node
            .group_expr
            .iter()
            .filter_map(Expr::try_as_col)
            .cloned()
            .collect();
        let documents = self.grouped_documents(input, &key_columns, &mut calls);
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

    /// Traces `DISTINCT` as an aggregate over the visible columns, so that hidden columns do not
    /// keep rows apart. Rows that are equal in the view become one, with the JSON of one of them.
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

    /// Traces window functions. Calls that pick or collect values are repeated on the JSON.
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

    /// If a call only picks or collects values, adds the same call over its argument's JSON to
    /// `calls`, and returns the JSON of the result.
    fn call_on_json(
        &self,
        scope: &Scope<'_>,
        call: &Expr,
        calls: &mut Vec<Expr>,
    ) -> Result<Option<Expr>> {
        let mut json_call = call.clone().unalias();
        // A DISTINCT aggregate can only be ordered by its own argument, so that cannot be replaced
        // with JSON.
        let is_ordered_set = matches!(
            &json_call,
            Expr::AggregateFunction(call)
                if call.params.distinct && !call.params.order_by.is_empty()
        );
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
        // JSON null becomes NULL, so that IGNORE NULLS skips it too.
        arguments[0] = when(json.clone().not_eq(lit("null")), json).end()?;
        // The third argument is the default value of `lag` and `lead`.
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

    /// Returns the documents that survive a grouping: those whose property columns are all group
    /// keys. Adds the aggregates that carry their JSON to `calls`.
    fn grouped_documents(
        &self,
        input: &Traced,
        keys: &[Column],
        calls: &mut Vec<Expr>,
    ) -> Vec<Document> {
        let keys: HashSet<&Column> = keys.iter().collect();
        let group_document = |document: &Document| {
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
            .map(group_document)
            .collect()
    }

    /// Returns the input of a grouping. In an UPDATE or a DELETE, it fails if a key is an object
    /// with a field that the sample missed.
    fn checked_input(&self, input: &Traced, keys: &[&Expr]) -> Result<LogicalPlan> {
        let mut plan = LogicalPlanBuilder::from(input.plan.clone());
        if self.purpose != Purpose::Modification {
            return plan.build();
        }
        for key in keys {
            let checked = self.scope(input, "").check_object((*key).clone())?;
            if checked != **key {
                plan = plan.filter(always_true(checked))?;
            }
        }
        plan.build()
    }
}

/// Returns the JSON of a group key. Numbers and booleans need none. A NULL key that is not text
/// gets none either, because its group may hold misfits with different values.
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

/// Returns an expression that gives `json`, or NULL where `value` is NULL.
fn unless_null(value: Expr, json: Expr) -> Result<Expr> {
    when(value.is_not_null(), json).end()
}
