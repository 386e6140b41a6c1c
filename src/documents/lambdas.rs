//! Carries original JSON through a lambda, by pairing each item of its array with the item's JSON.
//!
//! ```text
//! value   array_transform(parts, p -> p.size)
//! JSON    array_transform(pairs(parts, json(parts)), pair -> field(pair.json, 'size'))
//! ```

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, ListArray, StringBuilder, StructArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::{HigherOrderFunction, LambdaVariable};
use datafusion::logical_expr::expr_fn::lambda;

use super::udf::{function, texts};
use crate::json::encode::json_or_error;
use crate::json::original::HIDDEN_PREFIX;
use crate::json::raw;
use crate::query::property::text_literal;

/// The fields of a pair.
const VALUE: &str = "value";
const JSON: &str = "json";

/// A call of a function with an array and a lambda, in which the lambda is given pairs.
pub(super) struct CallOnPairs<'a> {
    call: &'a HigherOrderFunction,
    pairs: Expr,
    parameter: String,
    /// The lambda's body. It reads the value of a pair where it read an item.
    pub(super) body: Expr,
}

impl<'a> CallOnPairs<'a> {
    /// `json` is the JSON of the call's array, which has the type `list`. `number` makes the new
    /// parameter's name unique. Returns `None` for a call of any other form.
    pub(super) fn new(
        call: &'a HigherOrderFunction,
        list: &DataType,
        json: Expr,
        number: usize,
    ) -> Result<Option<Self>> {
        let ([array, Expr::Lambda(given)], DataType::List(item)) = (&call.args[..], list) else {
            return Ok(None);
        };
        let [name] = &given.params[..] else {
            return Ok(None);
        };
        let fields = Fields::from(vec![
            Field::new(VALUE, item.data_type().clone(), true),
            Field::new(JSON, DataType::Utf8, true),
        ]);
        let parameter = format!("{HIDDEN_PREFIX}pair_{number}");
        let pair = Field::new(&parameter, DataType::Struct(fields.clone()), true);
        let pair = LambdaVariable::new(parameter.clone(), Some(Arc::new(pair)));
        let value = get_field(Expr::LambdaVariable(pair), VALUE);
        Ok(Some(Self {
            call,
            pairs: pairs(array.clone(), json, fields),
            parameter,
            body: substitute(Expr::clone(&given.body), name, &value).data()?,
        }))
    }

    /// Returns the call, with this body for its lambda.
    pub(super) fn with_body(&self, body: Expr) -> Expr {
        let arguments = vec![self.pairs.clone(), lambda([&self.parameter], body)];
        let function = Arc::clone(&self.call.func);
        Expr::HigherOrderFunction(HigherOrderFunction::new(function, arguments))
    }
}

/// Returns the JSON in a pair.
pub(super) fn json_of_pair(pair: Expr) -> Expr {
    get_field(pair, JSON)
}

/// Returns the JSON of an item, if `expr` is the value of a lambda's pair.
pub(super) fn json_of_item(expr: &Expr) -> Option<Expr> {
    let Expr::ScalarFunction(call) = expr else {
        return None;
    };
    match &call.args[..] {
        [pair @ Expr::LambdaVariable(variable), name]
            if variable.name.starts_with(&format!("{HIDDEN_PREFIX}pair_"))
                && text_literal(name) == Some(VALUE) =>
        {
            Some(json_of_pair(pair.clone()))
        }
        _ => None,
    }
}

/// Replaces the lambda's parameter `name`, except where an inner lambda has one of that name.
fn substitute(body: Expr, name: &String, value: &Expr) -> Result<Transformed<Expr>> {
    body.transform_down(|part| {
        Ok(match &part {
            Expr::LambdaVariable(variable) if variable.name == *name => {
                Transformed::new(value.clone(), true, TreeNodeRecursion::Jump)
            }
            Expr::Lambda(inner) if inner.params.contains(name) => {
                Transformed::new(part, false, TreeNodeRecursion::Jump)
            }
            _ => Transformed::no(part),
        })
    })
}

/// Returns a list with a struct of these `fields` for each item of `array`.
fn pairs(array: Expr, json: Expr, fields: Fields) -> Expr {
    let pair: FieldRef = Field::new_list_field(DataType::Struct(fields.clone()), true).into();
    let returns = DataType::List(Arc::clone(&pair));
    let zip = function("__cosmos_pairs", returns, move |arguments, rows| {
        let list = DataType::new_list(fields[0].data_type().clone(), true);
        let (lists, arrays) = (cast(&arguments[0], &list)?, texts(&arguments[1])?);
        let (lists, mut json) = (lists.as_list::<i32>(), StringBuilder::new());
        let (offsets, values) = (lists.offsets().clone(), Arc::clone(lists.values()));
        // A slice of a list array keeps the items of the rows around it.
        json.append_nulls(offsets[0] as usize);
        for (array, length) in arrays.iter().zip(offsets.lengths()) {
            let array = array.filter(|_| length > 0).unwrap_or("[]");
            let mut items = raw::items(json_or_error(array)?);
            for _ in 0..length {
                json.append_option(items.next().and_then(|item| std::str::from_utf8(item).ok()));
            }
        }
        json.append_nulls(values.len() - offsets[rows] as usize);
        let pairs =
            StructArray::try_new(fields.clone(), vec![values, Arc::new(json.finish())], None)?;
        let nulls = lists.nulls().cloned();
        let lists = ListArray::try_new(Arc::clone(&pair), offsets, Arc::new(pairs), nulls)?;
        Ok(Arc::new(lists))
    });
    zip.call(vec![array, json])
}
