//! Functions that fail or warn at run time where a view hides part of a document.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Once};

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ScalarUDF};

use super::udf::{function, texts};
use crate::error::{Error, excerpt};
use crate::json::view::View;
use crate::lock::lock;

const UNSAMPLED_FIELDS_CHECK: &str = "__cosmos_whole";

/// The value, or an error if its JSON has a field that its type has no place for.
pub(super) fn fail_on_unsampled_fields(value: Expr, data_type: &DataType, json: Expr) -> Expr {
    let (view, name) = (View::of(data_type), value.schema_name().to_string());
    let check = function(
        UNSAMPLED_FIELDS_CHECK,
        data_type.clone(),
        move |arguments, _| {
            let mut first = None;
            for json in texts(&arguments[1])?.iter().flatten() {
                view.left_out(json.as_bytes(), &mut name.clone(), &mut |path| {
                    first.get_or_insert_with(|| path.to_owned());
                });
                if let Some(path) = first {
                    return Err(Error::Data(format!(
                        "the statement depends on all of {name}, but a document holds {path}, which the \
                     sample missed: test single fields, or raise read.inferSchema.samplingSize"
                    )));
                }
            }
            Ok(Arc::clone(&arguments[0]))
        },
    );
    check.call(vec![value, json])
}

/// A condition that holds for every row, once its argument has been computed.
pub(super) fn always_true(checked: Expr) -> Expr {
    function("__cosmos_checked", DataType::Boolean, |_, rows| {
        Ok(Arc::new(BooleanArray::from(vec![true; rows])))
    })
    .call(vec![checked])
}

/// The least of a group's documents, with a warning if the greatest is another.
pub(super) fn pick_group_document(least: Expr, greatest: Expr) -> Expr {
    let warning = Once::new();
    let pick = function("__cosmos_one_of", DataType::Utf8, move |arguments, _| {
        let (least, greatest) = (texts(&arguments[0])?, texts(&arguments[1])?);
        if let Some((kept, _)) = least
            .iter()
            .zip(&greatest)
            .find(|(least, greatest)| least != greatest)
        {
            warning.call_once(|| {
                tracing::warn!(
                    "DISTINCT, UNION or GROUP BY takes documents for one that differ only in what their columns do \
                     not show, and writes one of them, such as {}. UNION ALL keeps them all",
                    excerpt(kept.unwrap_or_default())
                );
            });
        }
        Ok(Arc::new(least))
    });
    pick.call(vec![least, greatest])
}

/// The JSON that [`fail_on_unsampled_fields`] was given.
pub(super) fn json_of_checked_value(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == UNSAMPLED_FIELDS_CHECK => call.args.get(1),
        _ => None,
    }
}

/// The function `(value, JSON, ...)`, which returns the value, and warns of the fields that each
/// view leaves out of its JSON.
pub(super) fn warn_on_unsampled_fields(
    destination: &str,
    views: Vec<(String, View)>,
    returns: &DataType,
) -> ScalarUDF {
    const MAX_REPORTED_FIELDS: usize = 100;
    let (destination, reported) = (destination.to_owned(), Mutex::new(HashSet::new()));
    function("__cosmos_left_out", returns.clone(), move |arguments, _| {
        let mut new = Vec::new();
        for ((name, view), column) in views.iter().zip(&arguments[1..]) {
            let mut path = name.clone();
            for json in texts(column)?.iter().flatten() {
                view.left_out(json.as_bytes(), &mut path, &mut |path| {
                    let mut reported = lock(&reported);
                    if reported.len() < MAX_REPORTED_FIELDS && reported.insert(path.to_owned()) {
                        new.push(excerpt(path));
                        new.extend(
                            (reported.len() == MAX_REPORTED_FIELDS)
                                .then(|| "and maybe more".to_owned()),
                        );
                    }
                });
            }
        }
        if !new.is_empty() {
            tracing::warn!(
                "{destination} has fixed columns, and leaves out what the sample missed: {}. Export \
                 to JSON to keep whole documents, or raise read.inferSchema.samplingSize",
                new.join(", ")
            );
        }
        Ok(Arc::clone(&arguments[0]))
    })
}
