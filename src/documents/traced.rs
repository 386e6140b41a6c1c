//! The result of tracing: a plan, and where to find the original JSON of its columns.

use std::collections::{HashMap, HashSet};

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::json::ADDRESS_COLUMN;
use crate::json::original::{HIDDEN_PREFIX, Original};

/// A plan that has been rewritten to carry original JSON.
#[derive(Debug)]
pub(super) struct Traced {
    /// The plan, with all of its former columns and the hidden ones.
    pub(super) plan: LogicalPlan,
    /// For each column that is passed on, an expression over the hidden columns that gives its JSON
    /// text.
    pub(super) originals: HashMap<Column, Expr>,
    /// The documents that a wildcard over the plan would stand for. A join may have several.
    pub(super) documents: Vec<Document>,
}

/// The source document behind each row, and how the plan's columns relate to it.
#[derive(Debug, Clone)]
pub(super) struct Document {
    /// The document's JSON text. `None` above a select list that may or may not have been a
    /// wildcard.
    pub(super) json: Option<Expr>,
    /// The columns that still show a property unchanged, each with the property's name.
    pub(super) properties: HashMap<Column, String>,
    /// The columns that describe the document, and are not written into it.
    pub(super) metadata: HashSet<Column>,
    /// The properties that the document's table shows.
    pub(super) view: Vec<FieldRef>,
}

impl Document {
    /// Returns the properties of the view that no column shows unchanged any more, as after `*
    /// EXCEPT`.
    pub(super) fn removed_properties(&self) -> HashSet<String> {
        let shown: HashSet<&String> = self.properties.values().collect();
        self.view
            .iter()
            .map(|field| field.name())
            .filter(|name| !shown.contains(name))
            .cloned()
            .collect()
    }

    /// Returns the document as seen above a node that maps its input columns by the `(old, new)`
    /// pairs in `names`, and drops the rest. A column stays a property only if no more than its
    /// qualifier changes.
    pub(super) fn renamed<'a>(
        &self,
        names: impl Iterator<Item = (&'a Column, &'a Column)>,
    ) -> Self {
        let (mut properties, mut metadata) = (HashMap::new(), HashSet::new());
        for (old, new) in names.filter(|(old, new)| old.name == new.name) {
            properties.extend(
                self.properties
                    .get(old)
                    .map(|name| (new.clone(), name.clone())),
            );
            metadata.extend(self.metadata.contains(old).then(|| new.clone()));
        }
        Self {
            json: self.json.clone(),
            properties,
            metadata,
            view: self.view.clone(),
        }
    }
}

impl Traced {
    /// Wraps a plan that carries no original JSON.
    pub(super) fn unchanged(plan: LogicalPlan) -> Self {
        Self {
            plan,
            originals: HashMap::new(),
            documents: Vec::new(),
        }
    }

    /// Whether nothing in the plan's result comes from original JSON or from a document.
    pub(super) fn has_no_originals(&self) -> bool {
        self.originals.is_empty() && self.documents.is_empty()
    }

    /// Whether the plan carries the JSON of whole documents.
    pub(super) fn has_documents(&self) -> bool {
        self.documents
            .iter()
            .any(|document| document.json.is_some())
    }

    /// Returns the columns that the plan had before it was traced.
    pub(super) fn visible_columns(&self) -> Vec<Column> {
        let mut columns = self.plan.schema().columns();
        columns.retain(|column| !is_hidden(&column.name));
        columns
    }

    /// Returns the expression for a column's original JSON, if it has any.
    pub(super) fn original(&self, column: &Column) -> Option<&Expr> {
        // Most columns have their qualifier already, and finding it takes a search.
        (self.originals.get(column))
            .or_else(|| self.originals.get(&qualify(column, self.plan.schema())))
    }
}

/// Whether tracing added the column of this name. The columns that UPDATE and DELETE add beforehand
/// have the same prefix, but are traced like ordinary ones.
pub(super) fn is_hidden(name: &str) -> bool {
    name.starts_with(HIDDEN_PREFIX) && name != ADDRESS_COLUMN && !Original::is_before_update(name)
}

/// Returns the column with the table qualifier that it has in `schema`.
pub(super) fn qualify(column: &Column, schema: &DFSchema) -> Column {
    schema
        .qualified_field_from_column(column)
        .map_or_else(|_| column.clone(), Column::from)
}

/// Whether a plan has already been traced. It must not be traced twice.
pub(crate) fn is_traced(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| {
        Ok(node
            .schema()
            .fields()
            .iter()
            .any(|field| is_hidden(field.name())))
    })
}
