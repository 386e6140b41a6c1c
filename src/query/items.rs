//! Translates a filter on the rows that `unnest` makes of an array, to a test of the documents.

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::logical_expr::Expr;

use super::predicate::{Predicate, Test};
use super::rewrite::ITEMS;
use super::translate::Translator;
use super::value_list::ValueList;
use crate::json::path::Path;
use crate::options::CosmosOptions;

/// A longer list of items to look for is sent as one `EXISTS`.
const MAX_ARRAY_CONTAINS: usize = 16;

/// Matches at least the documents whose `list` gives a row that passes all of `filters`, in which
/// the column [`ITEMS`] is the item. Returns `None` if that may be any document.
pub(crate) fn with_matching_item(
    schema: &Schema,
    options: &CosmosOptions,
    list: &Expr,
    filters: &[Expr],
) -> Option<Predicate> {
    let (list, item_type) = Translator::new(schema, &[], options).resolver.list(list)?;
    let item_schema = Schema::new(vec![Field::new(ITEMS, item_type, true)]);
    let translator = Translator::new(&item_schema, &[], options);
    let condition = Predicate::all(filters.iter().map(|item| translator.filter(item).predicate));
    let condition = condition.without_arithmetic().map_leaves(&from_the_item);
    // An empty or missing array can give a row too, whose item is NULL.
    rejects_missing(&condition).then(|| exists(&list.path, condition))
}

/// Matches the documents whose array has an item that meets `condition`.
pub(crate) fn exists(path: &Path, condition: Predicate) -> Predicate {
    match &condition {
        Predicate::Constant(false) => condition,
        // Microsoft documents that the index serves `ARRAY_CONTAINS`, and says less of `EXISTS`.
        Predicate::OneOf(list)
            if list.paths() == [Path::default()] && list.rows().len() <= MAX_ARRAY_CONTAINS =>
        {
            let values = list.rows().iter().flatten().cloned();
            Predicate::any(values.map(|value| Test::ArrayContains(value).on(path)))
        }
        _ => Predicate::Exists {
            path: path.clone(),
            condition: Box::new(condition),
        },
    }
}

/// Makes a leaf's paths start at the item. A leaf that is not sent for items becomes TRUE.
fn from_the_item(leaf: &Predicate) -> Option<Predicate> {
    let relative = |path: &Path| Path(path.0.iter().skip(1).cloned().collect());
    Some(match leaf {
        Predicate::Constant(_) => return None,
        Predicate::OneOf(list) => Predicate::OneOf(ValueList::new(
            list.paths().iter().map(relative).collect(),
            list.rows().to_vec(),
        )),
        Predicate::Test {
            path,
            test,
            is_negated,
        } if !matches!(test, Test::MatchesRegex(_)) => {
            test.clone().on_expecting(&relative(path), !is_negated)
        }
        _ => Predicate::TRUE,
    })
}

/// Whether a condition is sure to fail if every property that it tests is missing.
fn rejects_missing(condition: &Predicate) -> bool {
    match condition {
        Predicate::Constant(holds) => !holds,
        Predicate::And(parts) => parts.iter().any(rejects_missing),
        Predicate::Or(parts) => parts.iter().all(rejects_missing),
        Predicate::OneOf(_) | Predicate::Exists { .. } => true,
        Predicate::Test { is_negated, .. } => !is_negated,
        Predicate::Template(_) => false,
    }
}
