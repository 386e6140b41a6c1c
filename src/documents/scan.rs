//! Adds hidden columns of original JSON to a table scan.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, TableScan, ident};

use super::source::{ColumnRole, DocumentSource, TableKind};
use super::traced::{Document, Traced};
use super::tracer::Tracer;
use crate::json::is_metadata_property;
use crate::json::original::Original;

impl Tracer {
    /// Adds hidden columns to a scan if its table has original JSON. Warns if the table holds only
    /// a view of documents.
    pub(super) fn trace_scan(&self, scan: &TableScan) -> Result<Traced> {
        let provider = source_as_provider(&scan.source).ok();
        match provider.as_ref().map_or(TableKind::Other, self.classify) {
            TableKind::Documents(source) => return self.scan_with_originals(scan, source),
            TableKind::ViewOnly(hint) => self.warn(format!(
                "the table {} holds only a view of its documents, so what is written may differ \
                 from them: {hint}",
                scan.table_name
            )),
            TableKind::Other => {}
        }
        Ok(Traced::unchanged(LogicalPlan::TableScan(scan.clone())))
    }

    /// Rebuilds a scan with a hidden column for each property, and one for the whole document.
    fn scan_with_originals(&self, scan: &TableScan, source: &dyn DocumentSource) -> Result<Traced> {
        let (mut originals, mut hidden) = (HashMap::new(), Vec::new());
        let mut add = |original: Original<'_>| {
            let field = original.field(self.next_hidden_number());
            let column = ident(field.name());
            hidden.push(field);
            column
        };
        let mut document = Document {
            json: None,
            properties: HashMap::new(),
            metadata: Default::default(),
            view: Vec::new(),
        };
        for (column, field) in scan
            .projected_schema
            .columns()
            .into_iter()
            .zip(scan.projected_schema.fields())
        {
            match source.role(field.name()) {
                ColumnRole::Property => {
                    // A plain copy needs only the whole document. That lacks the system properties,
                    // so those that the table shows still need their own JSON.
                    let needs_original = !(self.is_plain_copy && source.has_documents())
                        || is_metadata_property(field.name());
                    if needs_original {
                        originals.insert(column.clone(), add(Original::Property(field.name())));
                    }
                    document.properties.insert(column, field.name().clone());
                    document.view.push(Arc::clone(field));
                }
                ColumnRole::Metadata => {
                    document.metadata.insert(column);
                }
                ColumnRole::Value => {}
            }
        }
        // A scan has a projection only if the optimizer has merged a select list into it. Its rows
        // then no longer stand for whole documents.
        if source.has_documents() && scan.projection.is_none() {
            document.json = Some(add(Original::Document));
        }
        if hidden.is_empty() {
            return Ok(Traced::unchanged(LogicalPlan::TableScan(scan.clone())));
        }
        let table = source.with_originals(hidden.clone())?;
        let schema = table.schema();
        let positions: HashMap<&String, usize> = schema
            .fields()
            .iter()
            .map(|field| field.name())
            .zip(0..)
            .collect();
        let fields = scan.projected_schema.fields().iter().chain(&hidden);
        let projection = fields
            .filter_map(|field| positions.get(field.name()).copied())
            .collect();
        let plan = LogicalPlanBuilder::scan_with_filters_fetch(
            scan.table_name.clone(),
            provider_as_source(table),
            Some(projection),
            scan.filters.clone(),
            scan.fetch,
        )?;
        let documents = source
            .has_documents()
            .then_some(document)
            .into_iter()
            .collect();
        Ok(Traced {
            plan: plan.build()?,
            originals,
            documents,
        })
    }
}
