//! Warns of the format options that a statement gives and that do nothing in it.

use std::collections::{BTreeSet, HashMap};

use datafusion::arrow::datatypes::Schema;

use super::kind::FileKind;
use crate::warning::warning;

const FOR_READING: [&str; 18] = [
    "newlines_in_values",
    "null_regex",
    "schema_infer_max_rec",
    "truncated_rows",
    // These are Parquet's.
    "binary_as_string",
    "bloom_filter_on_read",
    "coerce_int96",
    "coerce_int96_tz",
    "enable_page_index",
    "force_filter_selections",
    "max_in_list_size",
    "max_predicate_cache_size",
    "metadata_size_hint",
    "pruning",
    "pushdown_filters",
    "reorder_filters",
    "schema_force_view_types",
    "skip_metadata",
];

/// The options of JSON and CSV that only a write uses. For Parquet, all the others are.
const FOR_WRITING_TEXT: [&str; 3] = ["compression_level", "escape_formulas", "quote_style"];

/// What a statement does with its files.
#[derive(Debug, Clone, Copy)]
pub(super) enum Usage {
    Export,
    Table {
        is_declared: bool,
        /// Whether it is a folder, which an INSERT can add to.
        is_writable: bool,
    },
}

/// Warns of each option that has no effect on files of this format, with these columns.
pub(super) fn warn_of_unused(
    options: &HashMap<String, String>,
    kind: FileKind,
    usage: Usage,
    columns: &Schema,
) {
    for key in options.keys().collect::<BTreeSet<_>>() {
        if let Some(reason) = why_unused(key, options, kind, usage, columns) {
            warning!("the option {key} has no effect here, since {reason}: leave it out");
        }
    }
}

fn why_unused(
    key: &str,
    options: &HashMap<String, String>,
    kind: FileKind,
    usage: Usage,
    columns: &Schema,
) -> Option<&'static str> {
    let Some(name) = key.strip_prefix("format.") else {
        return key
            .starts_with("execution.")
            .then_some("it belongs to SET datafusion.execution");
    };
    if let Some((_, path)) = name.split_once("::")
        && columns.index_of(path.split('.').next()?).is_err()
    {
        return Some("no column has that name in lower case");
    }
    let is_compressed = (options.get("format.compression"))
        .is_some_and(|name| !name.is_empty() && !name.eq_ignore_ascii_case("uncompressed"));
    let is_for_reading = FOR_READING.contains(&name);
    let is_for_writing = match kind {
        FileKind::Parquet => !is_for_reading && name != "compression",
        FileKind::Json | FileKind::Csv => FOR_WRITING_TEXT.contains(&name),
    };
    match usage {
        _ if name == "compression_level" && !is_compressed => Some("nothing is compressed"),
        Usage::Export => is_for_reading.then_some("it is for reading"),
        Usage::Table {
            is_writable: false, ..
        } if is_for_writing => Some("it is for writing"),
        Usage::Table {
            is_declared: false, ..
        } if name.ends_with("_format") => Some("only declared columns are read with it"),
        Usage::Table { is_declared, .. } => {
            let is_unused = is_declared && kind == FileKind::Json && name == "schema_infer_max_rec";
            is_unused.then_some("the columns are declared")
        }
    }
}
