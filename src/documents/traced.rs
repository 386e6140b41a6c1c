//! A plan, with the way from each of its columns to its original JSON.

use std::collections::{HashMap, HashSet};

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::json::ADDRESS;
use crate::json::original::{HIDDEN, Original};

#[derive(Debug)]
pub(super) struct Traced {
    /// It has all the columns that it had, and hidden ones besides.
    pub(super) plan: LogicalPlan,
    /// The JSON text of the columns that are passed on, as expressions of the hidden columns.
    pub(super) originals: HashMap<Column, Expr>,
    /// The documents that a wildcard over the plan would stand for.
    pub(super) documents: Vec<Document>,
}

#[derive(Debug, Clone)]
pub(super) struct Document {
    /// Its JSON text. None once it has met a select list that may or may not have been a wildcard.
    pub(super) json: Option<Expr>,
    /// The columns that still show one of its properties unchanged, with the property's name.
    pub(super) properties: HashMap<Column, String>,
    /// The columns that are about it, and are not written with it.
    pub(super) metadata: HashSet<Column>,
    /// The properties that its table shows. Those that no column shows any more have been left out.
    pub(super) view: Vec<FieldRef>,
}

impl Document {
    pub(super) fn removed_properties(&self) -> HashSet<String> {
        let shown: HashSet<&String> = self.properties.values().collect();
        self.view
            .iter()
            .map(|field| field.name())
            .filter(|name| !shown.contains(name))
            .cloned()
            .collect()
    }

    /// The same document above a node that gives these columns new names, and drops the others.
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
    pub(super) fn unchanged(plan: LogicalPlan) -> Self {
        Self {
            plan,
            originals: HashMap::new(),
            documents: Vec::new(),
        }
    }

    pub(super) fn has_no_originals(&self) -> bool {
        self.originals.is_empty() && self.documents.is_empty()
    }

    pub(super) fn has_documents(&self) -> bool {
        self.documents
            .iter()
            .any(|document| document.json.is_some())
    }

    /// The columns that the plan had before it was traced.
    pub(super) fn visible_columns(&self) -> Vec<Column> {
        let mut columns = self.plan.schema().columns();
        columns.retain(|column| !is_hidden(&column.name));
        columns
    }

    pub(super) fn original(&self, column: &Column) -> Option<&Expr> {
        self.originals.get(&qualify(column, self.plan.schema()))
    }
}

/// Those that UPDATE and DELETE add before the tracing are ordinary columns to it.
pub(super) fn is_hidden(name: &str) -> bool {
    name.starts_with(HIDDEN) && name != ADDRESS && !Original::is_before_update(name)
}

/// The column with the qualifier that the schema has for it.
pub(super) fn qualify(column: &Column, schema: &DFSchema) -> Column {
    schema
        .qualified_field_from_column(column)
        .map_or_else(|_| column.clone(), Column::from)
}

/// Whether a plan has been through the tracing, which must not happen twice.
pub(super) fn is_traced(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| {
        Ok(node
            .schema()
            .fields()
            .iter()
            .any(|field| is_hidden(field.name())))
    })
}
