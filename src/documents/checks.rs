//! Scalar functions that fail or warn at run time if the view hides part of a document.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Once};

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ScalarUDF};

use super::udf::{function, texts};
use crate::error::{Error, excerpt};
use crate::json::view::{Loss, View};
use crate::lock::lock;
use crate::warning::warning;

const UNSAMPLED_FIELDS_CHECK: &str = "__cosmos_whole";

/// Returns an expression that gives `value`, but fails if `json` has a field that `data_type`
/// lacks.
pub(super) fn fail_on_unsampled_fields(value: Expr, data_type: &DataType, json: Expr) -> Expr {
    let (view, name) = (View::of(data_type), value.schema_name().to_string());
    let check = function(
        UNSAMPLED_FIELDS_CHECK,
        data_type.clone(),
        move |arguments, _| {
            let mut first = None;
            for json in texts(&arguments[1])?.iter().flatten() {
                view.left_out(json.as_bytes(), &mut name.clone(), &mut |path, _| {
                    first.get_or_insert_with(|| path.to_owned());
                });
                if let Some(path) = first {
                    return Err(Error::Data(format!(
                        "the statement depends on all of {name}, but a document holds {path}, \
                         which the sample missed: test single fields, or raise \
                         read.inferSchema.samplingSize"
                    )));
                }
            }
            Ok(Arc::clone(&arguments[0]))
        },
    );
    check.call(vec![value, json])
}

/// Returns a condition that is always true, but evaluates `checked`. This lets a filter run a
/// check.
pub(super) fn always_true(checked: Expr) -> Expr {
    function("__cosmos_checked", DataType::Boolean, |_, rows| {
        Ok(Arc::new(BooleanArray::from(vec![true; rows])))
    })
    .call(vec![checked])
}

/// Picks a group's document, given the minimum and maximum of its JSON texts. It takes the minimum,
/// and warns once if the two differ.
pub(super) fn pick_group_document(min: Expr, max: Expr) -> Expr {
    let warning = Once::new();
    let pick = function("__cosmos_one_of", DataType::Utf8, move |arguments, _| {
        let (min, max) = (texts(&arguments[0])?, texts(&arguments[1])?);
        if let Some((kept, _)) = min.iter().zip(&max).find(|(min, max)| min != max) {
            warning.call_once(|| {
                warning!(
                    "DISTINCT, UNION or GROUP BY takes documents for one that differ only in what \
                     their columns do not show, and writes one of them, such as {}. UNION ALL \
                     keeps them all",
                    excerpt(kept.unwrap_or_default())
                );
            });
        }
        Ok(Arc::new(min))
    });
    pick.call(vec![min, max])
}

/// Returns the JSON argument of a call to [`fail_on_unsampled_fields`], or `None` for any other
/// expression.
pub(super) fn json_of_checked_value(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == UNSAMPLED_FIELDS_CHECK => call.args.get(1),
        _ => None,
    }
}

/// Returns the function `(value, JSON, ...)`, which gives `value` and warns of the fields that the
/// views lack.
///
/// `views` has a column name and a view for each JSON argument. Each field is reported once.
pub(super) fn warn_on_unsampled_fields(
    destination: &str,
    views: Vec<(String, View)>,
    returns: &DataType,
) -> ScalarUDF {
    const MAX_REPORTED_FIELDS: usize = 100;
    let (destination, reported) = (destination.to_owned(), Mutex::new(HashSet::new()));
    function("__cosmos_left_out", returns.clone(), move |arguments, _| {
        let (mut missed, mut as_text) = (Vec::new(), Vec::new());
        for ((name, view), column) in views.iter().zip(&arguments[1..]) {
            let mut path = name.clone();
            for json in texts(column)?.iter().flatten() {
                view.left_out(json.as_bytes(), &mut path, &mut |path, loss| {
                    let mut reported = lock(&reported);
                    let new = if loss == Loss::Field {
                        &mut missed
                    } else {
                        &mut as_text
                    };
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
        if !as_text.is_empty() {
            warning!(
                "{destination} has fixed columns, and takes values of other kinds as text in: {}. \
                 Export to JSON to keep their kinds",
                as_text.join(", ")
            );
        }
        if !missed.is_empty() {
            warning!(
                "{destination} has fixed columns, and leaves out what the sample missed: {}. \
                 Export to JSON to keep whole documents, or raise read.inferSchema.samplingSize",
                missed.join(", ")
            );
        }
        Ok(Arc::clone(&arguments[0]))
    })
}
