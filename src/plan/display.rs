//! Formats a plan node for EXPLAIN.

use std::fmt;

use datafusion::physical_plan::DisplayFormatType;

/// Writes a node's fields: one per line for the tree format, and after its name for the others.
pub(crate) fn fmt_node(
    name: &str,
    fields: &[(&str, String)],
    kind: DisplayFormatType,
    f: &mut fmt::Formatter<'_>,
) -> fmt::Result {
    let fields: Vec<String> = fields
        .iter()
        .map(|(name, value)| format!("{name}={value}"))
        .collect();
    match kind {
        DisplayFormatType::TreeRender => writeln!(f, "{}", fields.join("\n")),
        _ => write!(f, "{name}: {}", fields.join(", ")),
    }
}
