//! Derives the JSON of an expression from the original JSON of the values that it passes on.
//!
//! For example, the JSON of `CASE WHEN c THEN a ELSE b END` is the same `CASE` over the JSON of `a`
//! and `b`.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::utils::list_ndims;
use datafusion::error::Result;
use datafusion::logical_expr::expr::{HigherOrderFunction, ScalarFunction};
use datafusion::logical_expr::{Case, Cast, Expr, ExprSchemable, Subquery, TryCast, lit, when};

use super::checks;
use super::functions::{self, OnInvalidJson};
use super::lambdas::{self, CallOnPairs};
use super::lists::{self, Argument};
use super::marks::{JSON_CAST, source_column};
use super::traced::{Traced, is_traced};
use super::tracer::Tracer;
use crate::json::edit::Edits;
use crate::json::path::{ITEMS, Path};
use crate::json::{fresh_name, is_text};
use crate::query::property::text_literal;

/// The context in which an expression is traced.
#[derive(Clone)]
pub(super) struct Scope<'a> {
    pub(super) tracer: &'a Tracer,
    /// The plan whose columns the expression reads.
    pub(super) input: &'a Traced,
    /// The property that the value will be written to, for messages and for encoding.
    pub(super) path: Path,
}

impl Tracer {
    /// Returns the scope of an expression that reads `input`, and is written to the property
    /// `column`.
    pub(super) fn scope<'a>(&'a self, input: &'a Traced, column: &str) -> Scope<'a> {
        Scope {
            tracer: self,
            input,
            path: Path::top(column),
        }
    }
}

impl Scope<'_> {
    /// Returns an expression for the JSON text of `expr`. Returns `None` if the value is computed,
    /// and so is simply encoded from its own type.
    #[recursive::recursive]
    pub(super) fn json(&self, expr: &Expr) -> Result<Option<Expr>> {
        if let Some(column) = source_column(expr) {
            return Ok(self.input.original(column).cloned());
        }
        if let Some(json) = functions::as_known_json(expr).or(checks::json_of_checked_value(expr)) {
            return Ok(Some(json.clone()));
        }
        let json = match expr {
            _ if let Some(json) = lambdas::json_of_item(expr) => Some(json),
            Expr::Alias(alias) => return self.json(&alias.expr),
            Expr::HigherOrderFunction(call)
                if ["array_first", "array_transform"].contains(&call.name()) =>
            {
                return self.lambda_json(call);
            }
            Expr::Cast(Cast { expr, field }) if field.name() == JSON_CAST => {
                Some(self.cast_to_json(expr, OnInvalidJson::Fail)?)
            }
            Expr::TryCast(TryCast { expr, field }) if field.name() == JSON_CAST => {
                Some(self.cast_to_json(expr, OnInvalidJson::Null)?)
            }
            Expr::Case(case) => self.case_json(case)?,
            Expr::ScalarFunction(call) => self.function_json(call)?,
            Expr::ScalarSubquery(subquery) => self.subquery_json(subquery)?,
            _ => None,
        };
        match json {
            None if self.data_type(expr).is_nested() => self.computed_from_nested(expr),
            json => Ok(json),
        }
    }

    /// Like [`Self::json`], but encodes a computed value, so that the result is always JSON text.
    pub(super) fn json_or_encoded(&self, expr: &Expr) -> Result<Expr> {
        Ok(self.json(expr)?.unwrap_or_else(|| self.encoded(expr)))
    }

    fn encoded(&self, expr: &Expr) -> Expr {
        functions::encoded(expr.clone(), self.path.clone(), &self.tracer.encoding)
    }

    /// Returns the type of `expr`, or `Null` if it is invalid, which DataFusion reports later.
    pub(super) fn data_type(&self, expr: &Expr) -> DataType {
        expr.get_type(self.input.plan.schema())
            .unwrap_or(DataType::Null)
    }

    /// Returns the scope of the field `name` of this scope's value.
    fn child(&self, name: &str) -> Self {
        Self {
            path: self.path.child(name),
            ..self.clone()
        }
    }

    /// Returns the JSON of each of the values that may end up in one result, such as the branches
    /// of a `CASE`.
    ///
    /// Returns `None` if all are computed and of one type. Values of mixed types do need JSON, or
    /// DataFusion would coerce them to a common type.
    fn alternatives_json<'e>(
        &self,
        values: impl Iterator<Item = &'e Expr>,
    ) -> Result<Option<Vec<Expr>>> {
        let found = values
            .map(|value| Ok((value, self.json(value)?)))
            .collect::<Result<Vec<_>>>()?;
        let mut types: Vec<DataType> = found
            .iter()
            .map(|(value, _)| self.data_type(value))
            .collect();
        types.retain(|data_type| !data_type.is_null());
        let is_same_type = |a: &DataType, b: &DataType| a == b || (is_text(a) && is_text(b));
        let is_mixed = types
            .windows(2)
            .any(|pair| !is_same_type(&pair[0], &pair[1]));
        let is_needed = is_mixed || found.iter().any(|(_, json)| json.is_some());
        // A time that is an alternative to stored text is written in the form of that text.
        let text = found
            .iter()
            .find_map(|(value, json)| json.clone().filter(|_| is_text(&self.data_type(value))));
        let encode = |(value, json): (&Expr, Option<Expr>)| match (json, &text) {
            (Some(json), _) => json,
            (None, Some(text)) if functions::is_time(&self.data_type(value)) => {
                functions::time_in_stored_form(self.path.clone(), true, &self.tracer.encoding)
                    .call(vec![value.clone(), text.clone()])
            }
            (None, _) => self.encoded(value),
        };
        Ok(is_needed.then(|| found.into_iter().map(encode).collect()))
    }

    /// Returns the JSON of `CAST(value AS JSON)`. Text is parsed, and any other value gives its own
    /// JSON.
    fn cast_to_json(&self, value: &Expr, otherwise: OnInvalidJson) -> Result<Expr> {
        match self.data_type(value) {
            // A parameter has no type yet, and is treated as text.
            text if is_text(&text) || text.is_null() => {
                Ok(functions::parsed(value.clone(), otherwise))
            }
            _ => self.json_or_encoded(value),
        }
    }

    /// Returns the same `CASE` over the JSON of its results.
    fn case_json(&self, case: &Case) -> Result<Option<Expr>> {
        let results = case
            .when_then_expr
            .iter()
            .map(|(_, then)| then)
            .chain(&case.else_expr);
        let Some(json) = self.alternatives_json(results.map(AsRef::as_ref))? else {
            return Ok(None);
        };
        let mut json = json.into_iter().map(Box::new);
        let conditions = case
            .when_then_expr
            .iter()
            .map(|(condition, _)| condition.clone());
        let branches = conditions.zip(json.by_ref()).collect();
        Ok(Some(Expr::Case(Case::new(
            case.expr.clone(),
            branches,
            json.next(),
        ))))
    }

    /// Returns the JSON of a call, if its function only selects or rearranges its arguments.
    fn function_json(&self, call: &ScalarFunction) -> Result<Option<Expr>> {
        if let Some(roles) = lists::item_moving_arguments(call.name()) {
            return self.call_on_json_items(call, roles);
        }
        Ok(match (call.name(), &call.args[..]) {
            ("get_field", [parent, names @ ..]) => {
                let names = names
                    .iter()
                    .map(|name| text_literal(name).map(str::to_owned));
                let names: Option<Vec<String>> = names.collect();
                self.json(parent)?
                    .zip(names)
                    .map(|(json, names)| functions::field(json, names))
            }
            ("coalesce" | "nvl", values) => {
                let first_with_value = |json: Vec<Expr>| {
                    let branch =
                        |json: Expr| (Box::new(json.clone().not_eq(lit("null"))), Box::new(json));
                    Expr::Case(Case::new(
                        None,
                        json.into_iter().map(branch).collect(),
                        Some(Box::new(lit("null"))),
                    ))
                };
                self.alternatives_json(values.iter())?.map(first_with_value)
            }
            ("nullif", [value, other]) => {
                let is_equal = value.clone().eq(other.clone());
                self.json(value)?
                    .map(|json| when(is_equal, lit("null")).otherwise(json))
                    .transpose()?
            }
            ("named_struct", pairs) => self.named_struct_json(pairs)?,
            _ => None,
        })
    }

    /// Returns the JSON object for `named_struct`, if any field has original JSON. `pairs`
    /// alternate between names and values.
    fn named_struct_json(&self, pairs: &[Expr]) -> Result<Option<Expr>> {
        let (mut assigned, mut values) = (Vec::new(), Vec::new());
        for [name, value] in pairs.as_chunks().0 {
            let Some(name) = text_literal(name) else {
                return Ok(None);
            };
            let json = self.child(name).json(value)?;
            assigned.push((name.to_owned(), json.is_some()));
            values.push(json.unwrap_or_else(|| value.clone()));
        }
        let has_json = assigned.iter().any(|(_, is_json)| *is_json);
        let (path, encoding) = (self.path.clone(), self.tracer.encoding.clone());
        Ok(has_json.then(|| {
            functions::edited(
                Edits {
                    path,
                    removed: Vec::new(),
                    assigned,
                    encoding,
                },
                values,
            )
        }))
    }

    /// Returns the JSON of an array function that only moves items. It makes the same call on lists
    /// of the items' JSON.
    fn call_on_json_items(
        &self,
        call: &ScalarFunction,
        roles: &[Argument],
    ) -> Result<Option<Expr>> {
        let roles = roles.iter().chain(roles.last().into_iter().cycle());
        let arguments: Vec<(&Expr, Argument)> = call.args.iter().zip(roles.copied()).collect();
        // `array_concat` wraps a list that has fewer dimensions than the others. Flat lists of JSON
        // texts cannot reproduce that.
        let lists = arguments.iter().filter(|(_, role)| *role == Argument::List);
        let levels: HashSet<u64> = lists
            .map(|(list, _)| list_ndims(&self.data_type(list)))
            .filter(|levels| *levels > 0)
            .collect();
        if levels.len() > 1 {
            return Ok(None);
        }
        let values = arguments
            .iter()
            .filter(|(_, role)| *role != Argument::Other);
        let Some(json) = self.alternatives_json(values.map(|(value, _)| *value))? else {
            return Ok(None);
        };
        let (mut json, returns_item) = (json.into_iter(), call.name() == "array_element");
        let argument = |(value, role): (&Expr, Argument)| match role {
            Argument::List => Some(lists::split_array(
                json.next()?,
                (!returns_item).then(|| self.path.clone()),
            )),
            Argument::Item => json.next(),
            Argument::Other => Some(value.clone()),
        };
        let moved = call
            .func
            .call(arguments.into_iter().filter_map(argument).collect());
        Ok(Some(if returns_item {
            moved
        } else {
            lists::join_array(moved)
        }))
    }

    /// Returns the JSON of `array_transform` or `array_first`, unless all that it returns is
    /// computed.
    fn lambda_json(&self, call: &HigherOrderFunction) -> Result<Option<Expr>> {
        let [array, lambda] = &call.args[..] else {
            return Ok(None);
        };
        let json = match self.json(array)? {
            Some(json) => json,
            // The lambda may pass a column on.
            None if lambda.any_column_refs() && !self.input.has_no_originals() => {
                self.encoded(array)
            }
            None => return Ok(None),
        };
        let number = self.tracer.next_hidden_number();
        let Some(pairs) = CallOnPairs::new(call, &self.data_type(array), json, number)? else {
            return Ok(None);
        };
        if call.name() == "array_first" {
            let first = pairs.with_body(pairs.body.clone());
            return Ok(Some(lambdas::json_of_pair(first)));
        }
        let item = self.child(ITEMS).json(&pairs.body)?;
        Ok(item.map(|item| lists::join_array(pairs.with_body(item))))
    }

    /// Returns a scalar subquery for the original JSON of the given one's result, if it has any.
    fn subquery_json(&self, subquery: &Subquery) -> Result<Option<Expr>> {
        if is_traced(&subquery.subquery)? {
            return Ok(None);
        }
        let traced = self.tracer.trace(&subquery.subquery)?;
        let Some(json) = traced
            .visible_columns()
            .first()
            .and_then(|column| traced.original(column))
        else {
            return Ok(None);
        };
        let plan = self.tracer.project(
            traced.plan.clone(),
            vec![json.clone().alias(fresh_name("json"))],
        )?;
        Ok(Some(Expr::ScalarSubquery(subquery.with_plan(plan.into()))))
    }

    /// Handles an array or object from a function that is not known to only move values.
    ///
    /// If the function picks items from its input arrays, their JSON is matched to the result by
    /// value. Otherwise the result is written from the view, with a warning.
    fn computed_from_nested(&self, expr: &Expr) -> Result<Option<Expr>> {
        let mut inputs = Vec::new();
        expr.apply_children(|argument| {
            if self.data_type(argument).is_nested() {
                inputs.extend(self.json(argument)?.map(|json| [argument.clone(), json]));
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        let Some([first, _]) = inputs.first() else {
            return Ok(None);
        };
        // This is `None` for a value that is not a list.
        let has_nested_items = |list: &Expr| match self.data_type(list) {
            DataType::List(item) => Some(item.data_type().is_nested()),
            _ => None,
        };
        let picks_items = match expr {
            // These functions return numbers about an array, and none of its items.
            Expr::ScalarFunction(call)
                if ["array_dims", "array_positions"].contains(&call.name()) =>
            {
                return Ok(None);
            }
            Expr::ScalarFunction(call) => !["flatten", "array_concat"].contains(&call.name()),
            Expr::HigherOrderFunction(call) => call.name() == "array_filter",
            // A cast asks for its type explicitly, so it needs no warning.
            Expr::Cast(_) | Expr::TryCast(_) => return Ok(None),
            _ => false,
        };
        if picks_items
            && inputs.iter().all(|[list, _]| {
                has_nested_items(list).is_some() && has_nested_items(list) == has_nested_items(expr)
            })
        {
            return Ok(Some(lists::with_original_items(
                expr.clone(),
                inputs,
                self.path.clone(),
                &self.tracer.encoding,
            )));
        }
        self.tracer
            .warn_computed_from_view(&self.path.to_string(), &first.schema_name().to_string());
        Ok(None)
    }
}
