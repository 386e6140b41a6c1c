//! Assembles the JSON object that is written for a row.

use std::collections::HashSet;

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::functions;
use super::traced::Traced;
use super::tracer::Tracer;
use crate::error::invalid;
use crate::json::edit::Edits;
use crate::json::is_metadata_property;
use crate::json::path::Path;

impl Tracer {
    /// Returns an expression for one JSON object per row: the row's source documents with the
    /// query's edits, or an object of its columns if it has no documents.
    ///
    /// `columns` are the columns to write, each with the name of its property.
    pub(super) fn assemble_document(
        &self,
        input: &Traced,
        columns: Vec<(Column, String)>,
    ) -> Result<Expr> {
        check_unique_names(columns.iter().map(|(_, name)| name))?;
        let documents: Vec<_> = input
            .documents
            .iter()
            .filter(|document| document.json.is_some())
            .collect();
        let mut arguments: Vec<Expr> = documents
            .iter()
            .filter_map(|document| document.json.clone())
            .collect();
        let mut assigned = Vec::new();
        for (column, name) in columns {
            // A scan leaves system properties out of its documents, so they are assigned like new
            // ones if the table shows them.
            let is_in_document = documents.iter().any(|document| {
                (document.properties.contains_key(&column) && !is_metadata_property(&name))
                    || document.metadata.contains(&column)
            });
            let is_dropped = is_metadata_property(&name) && !self.encoding.is_for_file;
            if !is_in_document && !is_dropped {
                let json = input.original(&column).cloned();
                assigned.push((name, json.is_some()));
                arguments.push(json.unwrap_or(Expr::Column(column)));
            }
        }
        let mut removed: Vec<HashSet<String>> = documents
            .iter()
            .map(|document| document.removed_properties())
            .collect();
        // A single document without edits is written as it is.
        if assigned.is_empty() && matches!(&removed[..], [only] if only.is_empty()) {
            return Ok(arguments.swap_remove(0));
        }
        // Like any property, a system property that a document lacks stays absent.
        let system = assigned
            .iter()
            .map(|(name, _)| name)
            .filter(|name| is_metadata_property(name));
        if let Some(first) = removed.first_mut() {
            first.extend(system.cloned());
        }
        let edits = Edits {
            path: Path::default(),
            removed,
            assigned,
            encoding: self.encoding.clone(),
        };
        Ok(functions::edited(edits, arguments))
    }
}

/// Fails if two columns have the same name, since an object can hold only one of them.
pub(crate) fn check_unique_names<'a>(names: impl IntoIterator<Item = &'a String>) -> Result<()> {
    let mut seen = HashSet::new();
    match names.into_iter().find(|name| !seen.insert(*name)) {
        Some(duplicate) => {
            Err(invalid!("two columns are named {duplicate}: give one another name with AS").into())
        }
        None => Ok(()),
    }
}
