//! Translates tests of an array's items to `ARRAY_CONTAINS`.

use datafusion::arrow::array::{Array, AsArray};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;

use super::predicate::{Predicate, Test, Translation};
use super::property::{Property, Shape};

/// Whether an array must contain any or all of the given items.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Quantifier {
    Any,
    All,
}

/// Matches the documents whose array has any or all of `items`, or the negation if `expected` is
/// false. Returns `None` if the stored values that equal an item cannot be listed.
pub(super) fn contains(
    list: &Property,
    item_shape: Shape,
    items: &[ScalarValue],
    quantifier: Quantifier,
    expected: bool,
) -> Option<Translation> {
    let item = Property {
        shape: item_shape,
        ..list.clone()
    };
    let mut tests = Vec::new();
    for literal in items {
        let found = item
            .equivalents(literal)
            .filter(|found| found.partial_kind.is_none() && (expected || found.is_exact))?;
        let has = found
            .values
            .into_iter()
            .map(|value| Test::ArrayContains(value).on_expecting(&list.path, expected));
        let predicate = if expected {
            Predicate::any(has)
        } else {
            Predicate::all(has)
        };
        // A negated test is inexact, because DataFusion must decide the result for an array that
        // has a NULL item.
        tests.push(Translation {
            predicate,
            is_exact: found.is_exact && expected,
        });
    }
    let test = if (quantifier == Quantifier::All) == expected {
        Translation::all(tests)
    } else {
        Translation::any(tests)
    };
    Some(if expected {
        test
    } else {
        Translation::all([list.is_not_null(), test])
    })
}

/// The items of a list literal, if it is not empty and none of them is NULL.
pub(super) fn list_items(list: &Expr) -> Option<Vec<ScalarValue>> {
    let array = list
        .as_literal()
        .filter(|list| !list.is_null())?
        .to_array()
        .ok()?;
    let items = array.as_list_opt::<i32>()?.value(0);
    if items.is_empty() || items.logical_null_count() > 0 {
        return None;
    }
    (0..items.len())
        .map(|at| ScalarValue::try_from_array(&items, at).ok())
        .collect()
}
