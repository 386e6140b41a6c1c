//! Carries original JSON and documents through a select list.

use std::collections::{HashMap, HashSet};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::expression::Scope;
use super::functions;
use super::marks::{Selected, source_column};
use super::traced::{Document, Traced, qualify};
use super::tracer::{Purpose, Tracer};
use crate::json::edit::Edits;
use crate::json::is_text;
use crate::json::path::Path;
use crate::query::property::text_literal;

impl Tracer {
    /// Traces a node that has a select list: a projection or a `DISTINCT ON`.
    ///
    /// `build` rebuilds the node from its list, extended with hidden columns.
    pub(super) fn trace_select(
        &self,
        node: &LogicalPlan,
        items: &[Expr],
        input: &Traced,
        build: impl FnOnce(Vec<Expr>) -> Result<LogicalPlan>,
    ) -> Result<Traced> {
        let (columns, mut extended_items) = (node.schema().columns(), items.to_vec());
        let qualified = |column: &Column| {
            if input.originals.contains_key(column) {
                column.clone()
            } else {
                qualify(column, input.plan.schema())
            }
        };
        let sources: Vec<Option<Column>> = items
            .iter()
            .map(|item| source_column(item).map(qualified))
            .collect();
        let mut documents: Vec<Document> = Vec::new();
        for document in &input.documents {
            let names = sources
                .iter()
                .zip(&columns)
                .filter_map(|(old, new)| Some((old.as_ref()?, new)));
            let mut kept = document.renamed(names);
            let property_items = items.iter().zip(&sources).filter(|(_, source)| {
                source
                    .as_ref()
                    .is_some_and(|source| document.properties.contains_key(source))
            });
            let marks: Vec<Selected> = property_items
                .filter_map(|(item, _)| Selected::of(source_column(item)?))
                .collect();
            let min_properties = if self.purpose == Purpose::DataFrame {
                document.properties.len()
            } else {
                1
            };
            // A wildcard keeps the whole document, and a list of names drops it. Without marks it
            // may be either, so the document is kept without JSON, which leads to a warning.
            if marks.contains(&Selected::ByWildcard) {
                kept.json = kept
                    .json
                    .map(|json| self.add_hidden(json, &mut extended_items));
                documents.push(kept);
            } else if marks.is_empty() && kept.properties.len() >= min_properties {
                documents.push(Document { json: None, ..kept });
            }
        }
        for mut object in self.expanded_objects(items, &columns, input)? {
            object.json = (object.json).map(|json| self.add_hidden(json, &mut extended_items));
            documents.push(object);
        }
        let mut originals = HashMap::new();
        for (at, column) in columns.into_iter().enumerate() {
            let scope = self.scope(input, &column.name);
            let mut json = scope
                .json(&items[at])?
                .or_else(|| self.replaced_time_json(&scope, &items[at], &documents));
            if self.purpose == Purpose::Modification && sources[at].is_none() {
                extended_items[at] = scope
                    .with_checks(items[at].clone())?
                    .alias_if_changed(column.name.clone())?;
                json = json.map(|json| scope.with_checks(json)).transpose()?;
            }
            originals.extend(json.map(|json| (column, self.add_hidden(json, &mut extended_items))));
        }
        let is_rewritten = self.purpose == Purpose::Modification || self.has_rewritten_call.get();
        if input.has_no_originals() && originals.is_empty() && !is_rewritten {
            return Ok(Traced::unchanged(node.clone()));
        }
        Ok(Traced {
            plan: build(extended_items)?,
            originals,
            documents,
        })
    }

    /// Returns a document for each stored object that a select list expands, as in `home.*`. So the
    /// fields that the sample missed are written too.
    fn expanded_objects(
        &self,
        items: &[Expr],
        columns: &[Column],
        input: &Traced,
    ) -> Result<Vec<Document>> {
        let mut objects: Vec<(&Expr, HashMap<Column, String>)> = Vec::new();
        for (item, column) in items.iter().zip(columns) {
            if let Expr::Alias(alias) = item
                && let Expr::ScalarFunction(call) = alias.expr.as_ref()
                && let ("get_field", [object, name]) = (call.name(), &call.args[..])
                && Selected::of_item(item) == Some(Selected::ByWildcard)
            {
                if objects.last().is_none_or(|(last, _)| *last != object) {
                    objects.push((object, HashMap::new()));
                }
                if let Some((_, properties)) = objects.last_mut()
                    && text_literal(name) == Some(&column.name)
                {
                    properties.insert(column.clone(), column.name.clone());
                }
            }
        }
        let (scope, mut documents) = (self.scope(input, ""), Vec::new());
        for (object, properties) in objects {
            if let (Some(json), DataType::Struct(fields)) =
                (scope.json(object)?, scope.data_type(object))
            {
                // This gives `{}` where there is no object.
                let no_edits = Edits {
                    path: Path::default(),
                    removed: vec![HashSet::new()],
                    assigned: Vec::new(),
                    encoding: self.encoding.clone(),
                };
                documents.push(Document {
                    json: Some(functions::edited(no_edits, vec![json])),
                    properties,
                    metadata: HashSet::new(),
                    view: fields.to_vec(),
                });
            }
        }
        Ok(documents)
    }

    /// Returns the JSON of a time that replaces a property of a kept document, as in `* REPLACE`.
    /// It takes the form of the old value. Returns `None` for any other item.
    fn replaced_time_json(
        &self,
        scope: &Scope<'_>,
        item: &Expr,
        kept: &[Document],
    ) -> Option<Expr> {
        let has_whole_document = kept.iter().any(|document| document.json.is_some());
        if !has_whole_document || !functions::is_time(&scope.data_type(item)) {
            return None;
        }
        let (old, _) = scope
            .input
            .documents
            .iter()
            .flat_map(|document| &document.properties)
            .find(|(_, name)| scope.path.is(name))?;
        let is_text = is_text(&scope.data_type(&Expr::Column(old.clone())));
        let function = functions::time_in_stored_form(scope.path.clone(), is_text, &self.encoding);
        Some(function.call(vec![
            item.clone().unalias(),
            scope.input.original(old)?.clone(),
        ]))
    }
}
