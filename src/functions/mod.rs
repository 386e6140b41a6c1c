//! The functions that users of DuckDB and Spark expect, and DataFusion lacks. Those that are only
//! another spelling of DataFusion's are in `session/rewrite/functions.rs`.
//!
//! `function` makes one from two closures. `times`, `time_formats`, `text`, `format` and `values`
//! have them by topic.

mod format;
mod function;
mod text;
mod time_formats;
mod times;
mod values;

use datafusion::logical_expr::ScalarUDF;

pub(crate) use self::values::MOST_FREQUENT;

/// Returns each function, once under each of its names.
pub(crate) fn all() -> impl Iterator<Item = ScalarUDF> {
    let topics = [
        times::FUNCTIONS,
        time_formats::FUNCTIONS,
        text::FUNCTIONS,
        format::FUNCTIONS,
        values::FUNCTIONS,
    ];
    topics
        .into_iter()
        .flatten()
        .flat_map(function::Definition::functions)
}
