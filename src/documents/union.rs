//! Carries original JSON and documents through a UNION.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Union, ident};

use super::traced::{Document, Traced};
use super::tracer::Tracer;
use crate::json::original::HIDDEN_PREFIX;

impl Tracer {
    /// Traces a UNION. All branches must have the same hidden columns, so a branch that lacks an
    /// original encodes its own value as JSON instead.
    pub(super) fn trace_union(
        &self,
        node: &LogicalPlan,
        mut inputs: Vec<Traced>,
    ) -> Result<Traced> {
        let columns = node.schema().columns();
        for (traced, branch) in inputs.iter_mut().zip(node.inputs()) {
            ignore_padding(branch, traced);
        }
        let visible: Vec<Vec<Column>> = inputs.iter().map(Traced::visible_columns).collect();
        let has_original = |at: &usize| {
            inputs
                .iter()
                .zip(&visible)
                .any(|(input, branch_columns)| input.original(&branch_columns[*at]).is_some())
        };
        let hidden_name = || format!("{HIDDEN_PREFIX}{}", self.next_hidden_number());
        let traced: Vec<(usize, String)> = (0..columns.len())
            .filter(has_original)
            .map(|at| (at, hidden_name()))
            .collect();
        let document = inputs.iter().any(Traced::has_documents).then(hidden_name);

        let mut branches = Vec::new();
        for (input, branch_columns) in inputs.iter().zip(&visible) {
            let mut items: Vec<Expr> = branch_columns.iter().cloned().map(Expr::Column).collect();
            for (at, name) in &traced {
                let json = self
                    .scope(input, &columns[*at].name)
                    .json_or_encoded(&items[*at])?;
                items.push(json.alias(name));
            }
            if let Some(name) = &document {
                let named = if input.has_documents() {
                    branch_columns
                } else {
                    &columns
                };
                let names = named.iter().map(|column| column.name.clone());
                items.push(
                    self.assemble_document(
                        input,
                        branch_columns.iter().cloned().zip(names).collect(),
                    )?
                    .alias(name),
                );
            }
            branches.push(Arc::new(self.project(input.plan.clone(), items)?));
        }
        let has_source_documents = inputs.iter().any(|input| !input.documents.is_empty());
        let document = (document.is_some() || has_source_documents).then(|| Document {
            json: document.map(ident),
            properties: columns
                .iter()
                .map(|column| (column.clone(), column.name.clone()))
                .collect(),
            metadata: Default::default(),
            view: node.schema().fields().to_vec(),
        });
        Ok(Traced {
            plan: LogicalPlan::Union(Union::try_new_with_loose_types(branches)?),
            originals: traced
                .into_iter()
                .map(|(at, name)| (columns[at].clone(), ident(name)))
                .collect(),
            documents: document.into_iter().collect(),
        })
    }
}

/// Marks as metadata the NULL columns that `UNION BY NAME` adds to a branch that lacks them, so
/// that they are not written into the branch's documents.
fn ignore_padding(branch: &LogicalPlan, traced: &mut Traced) {
    let (LogicalPlan::Projection(node), Some(document)) = (branch, traced.documents.first_mut())
    else {
        return;
    };
    for (item, column) in node.expr.iter().zip(node.schema.columns()) {
        let value = match item.clone().unalias() {
            Expr::Cast(cast) => *cast.expr,
            value => value,
        };
        let is_null = value
            .as_literal()
            .is_some_and(|value| value.data_type().is_null());
        if is_null
            && document
                .view
                .iter()
                .all(|field| *field.name() != column.name)
        {
            document.metadata.insert(column);
        }
    }
}
