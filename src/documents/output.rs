//! The last step of tracing: projects the columns that each kind of destination needs.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::common::Column;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, cast, when};

use super::assemble::check_unique_names;
use super::checks;
use super::column_facts::column_facts;
use super::functions::{self, OnInvalidJson};
use super::marks::Selected;
use super::source::ColumnFacts;
use super::to_json::calls_to_json;
use super::traced::Traced;
use super::tracer::Tracer;
use crate::json::encoding::{Encoding, long_integer_warning};
use crate::json::view::{Losses, View};
use crate::json::{ADDRESS_COLUMN, DOCUMENT_COLUMN, ORIGIN_RAW_BODY, RAW_BODY, is_text};
use crate::options::InclusionMode;

/// The columns that a write to a container reads as text to control the write, and does not store
/// as properties.
pub(crate) const CONTROL_COLUMNS: [&str; 4] = [RAW_BODY, ORIGIN_RAW_BODY, "_etag", ADDRESS_COLUMN];

/// The columns whose text is a row's whole document.
const RAW_BODY_COLUMNS: [&str; 2] = [RAW_BODY, ORIGIN_RAW_BODY];

/// What a write must know about its input, beyond the types of the columns.
#[derive(Debug, Clone, Default)]
pub(crate) struct WriteInput {
    /// The columns that hold JSON text, which is stored as it is.
    pub(crate) json_columns: HashSet<String>,
    /// The columns that are numbers or booleans only because a file's text looked like those.
    pub(crate) guessed_columns: HashSet<String>,
    /// The columns from files that cannot tell an absent property from a null one.
    pub(crate) never_absent_columns: HashSet<String>,
    /// The query's own columns, if the input has whole documents in the column [`DOCUMENT_COLUMN`].
    pub(crate) view: Option<SchemaRef>,
    /// The encoding that the plan's functions share with the write. `None` if the plan has no such
    /// functions.
    pub(crate) encoding: Option<Encoding>,
    /// The warnings to log when the write is about to run.
    pub(crate) warnings: Vec<String>,
}

/// How a column's values are passed to an UPDATE, a DELETE or a MERGE.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// In the column's own type.
    Value,
    /// As their original JSON, if they have any.
    Original,
    /// Likewise, and text as the JSON that it holds, for a column that is declared as `JSON`.
    DeclaredJson,
    /// Not at all. The whole document of the source takes the column's place.
    Document,
}

/// A traced query whose destination is not chosen yet. One of the `into_*` methods finishes it.
pub(crate) struct TracedQuery {
    tracer: Tracer,
    traced: Traced,
    /// The query's schema before tracing.
    view: SchemaRef,
    /// The facts of each column of `view`.
    facts: Vec<ColumnFacts>,
}

impl Tracer {
    /// Traces the query whose rows a statement writes.
    pub(crate) fn trace_query(self, plan: &LogicalPlan) -> Result<TracedQuery> {
        Ok(TracedQuery {
            traced: self.trace(plan)?,
            facts: column_facts(plan, self.classify),
            tracer: self,
            view: Arc::clone(plan.schema().inner()),
        })
    }

    /// Like [`Self::trace_query`], for a destination that takes whole documents if there are any. A
    /// plain copy then omits the JSON of single columns, of which there may be thousands.
    pub(crate) fn trace_for_documents(mut self, plan: &LogicalPlan) -> Result<TracedQuery> {
        self.is_plain_copy = is_plain_copy(plan)
            && !has_raw_body(plan.schema().inner())
            && !plan.exists(calls_to_json)?;
        self.trace_query(plan)
    }

    /// Like [`Self::trace_query`], but only the columns for which `keeps_original` holds keep their
    /// original JSON.
    pub(crate) fn trace_columns(
        self,
        plan: &LogicalPlan,
        keeps_original: impl Fn(&str) -> bool,
    ) -> Result<TracedQuery> {
        let view = Arc::clone(plan.schema().inner());
        if !view
            .fields()
            .iter()
            .any(|field| keeps_original(field.name()))
        {
            return Ok(TracedQuery {
                traced: Traced::unchanged(plan.clone()),
                facts: column_facts(plan, self.classify),
                tracer: self,
                view,
            });
        }
        let mut rows = self.trace_query(plan)?;
        rows.traced
            .originals
            .retain(|column, _| keeps_original(&column.name));
        rows.traced.documents.clear();
        Ok(rows)
    }

    /// Returns the JSON of a value that reads no column, to be written to the property `name`.
    pub(crate) fn constant_json(&self, value: &Expr, name: &str) -> Result<Expr> {
        let no_columns = Traced::unchanged(LogicalPlanBuilder::empty(true).build()?);
        self.scope(&no_columns, name).json_or_encoded(value)
    }
}

impl TracedQuery {
    /// Whether the query writes whole documents: it is a wildcard over documents, and has no raw
    /// body column.
    pub(crate) fn has_documents(&self) -> bool {
        self.traced.has_documents() && !has_raw_body(&self.view)
    }

    /// Whether any column comes from documents, or is JSON text.
    pub(crate) fn has_originals(&self) -> bool {
        !self.traced.has_no_originals()
    }

    /// Whether all the columns of these names are unchanged properties of copied documents.
    pub(crate) fn are_properties(&self, names: &[String]) -> bool {
        (self.named_columns().iter())
            .all(|(column, name)| !names.contains(name) || self.is_property(column))
    }

    fn is_property(&self, column: &Column) -> bool {
        (self.traced.documents.iter())
            .any(|document| document.json.is_some() && document.properties.contains_key(column))
    }

    /// Whether the query has a `_rawBody` that only some of its documents may have.
    pub(crate) fn has_raw_body_property(&self) -> bool {
        (self.named_columns().iter())
            .any(|(column, name)| name == RAW_BODY && self.is_property(column))
    }

    /// Whether a column is the raw body only because some copied documents have such a property.
    fn is_raw_body_property(&self, column: &Column) -> bool {
        RAW_BODY_COLUMNS.contains(&column.name()) && self.is_property(column)
    }

    fn names(&self) -> Vec<String> {
        self.view
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect()
    }

    fn warn(&self, message: String) {
        self.tracer.warn(message);
    }

    /// Finishes the plan for a container. It gives whole documents if the query has any, and
    /// otherwise properties with the query's column names.
    pub(crate) fn into_documents(self) -> Result<(LogicalPlan, WriteInput)> {
        if !self.has_documents() {
            let names = self.names();
            return self.into_properties(names, |_, _, _| None);
        }
        let mut items = vec![self.document_column()?];
        items.extend(
            self.named_columns()
                .into_iter()
                .filter(|(_, name)| name == "_etag")
                .map(|(column, _)| Expr::Column(column)),
        );
        let input = WriteInput {
            view: Some(Arc::clone(&self.view)),
            ..self.input_for_container(&self.names())
        };
        self.finish(items, input)
    }

    /// Describes the columns, which get these names, for a write to a container. It warns of those
    /// that the service may round.
    fn input_for_container(&self, names: &[String]) -> WriteInput {
        let mut input = WriteInput::default();
        for ((name, field), facts) in names.iter().zip(self.view.fields()).zip(&self.facts) {
            // A declared column has its value, of which the encoder warns.
            let is_copied = !self.traced.has_no_originals();
            if facts.has_long_integers && is_copied && name != "id" && !is_text(field.data_type()) {
                self.warn(long_integer_warning(name));
            }
            input
                .guessed_columns
                .extend(facts.is_guessed.then(|| name.clone()));
            (input.never_absent_columns).extend(facts.is_never_absent.then(|| name.clone()));
        }
        input
    }

    /// Finishes the plan for a container, with each column as the property at its position in
    /// `names`.
    ///
    /// `convert` is given the name, value and type of each computed column, and may return its
    /// JSON.
    pub(crate) fn into_properties(
        self,
        names: Vec<String>,
        convert: impl Fn(&str, Expr, &DataType) -> Option<Expr>,
    ) -> Result<(LogicalPlan, WriteInput)> {
        check_unique_names(&names)?;
        self.warn_if_wildcard_is_unknown();
        let (mut items, mut input) = (Vec::new(), self.input_for_container(&names));
        let keeps_names = names == self.names();
        for ((column, field), name) in self
            .traced
            .visible_columns()
            .into_iter()
            .zip(self.view.fields())
            .zip(names)
        {
            let mut value = Expr::Column(column.clone());
            if keeps_names && is_text(field.data_type()) && self.is_raw_body_property(&column) {
                // A document without that property is copied whole, and not built from the columns.
                let document =
                    (self.tracer).assemble_document(&self.traced, self.named_columns())?;
                value = when(value.clone().is_null(), cast(document, DataType::Utf8))
                    .otherwise(cast(value, DataType::Utf8))?;
            }
            let json = match self.traced.original(&column) {
                _ if CONTROL_COLUMNS.contains(&name.as_str()) => None,
                Some(json) => Some(json.clone()),
                None => convert(&name, value.clone(), field.data_type()),
            };
            input
                .json_columns
                .extend(json.is_some().then(|| name.clone()));
            items.push(json.unwrap_or(value).alias(name));
        }
        self.finish(items, input)
    }

    /// Like [`Self::into_properties`], with the query's column names. Text for a column that is
    /// declared as `JSON` is stored as the JSON that it holds.
    pub(crate) fn into_declared_properties(
        self,
        is_json: impl Fn(&str) -> bool,
    ) -> Result<(LogicalPlan, WriteInput)> {
        let names = self.names();
        self.into_properties(names, |name, value, data_type| {
            (is_json(name) && is_text(data_type))
                .then(|| functions::parsed(value, OnInvalidJson::String))
        })
    }

    /// Finishes the plan for an UPDATE, a DELETE or a MERGE. Each of the first columns is passed in
    /// its form. Any that follow are the columns of a MERGE's source, for [`Form::Document`].
    pub(crate) fn into_changes(self, forms: &[Form]) -> Result<(LogicalPlan, WriteInput)> {
        let mut columns = self.named_columns();
        let source_columns = columns.split_off(forms.len().min(columns.len()));
        let (mut items, mut input) = (Vec::new(), self.input_for_container(&self.names()));
        for (((column, name), field), form) in
            columns.into_iter().zip(self.view.fields()).zip(forms)
        {
            let json = match (form, self.traced.original(&column)) {
                (Form::Value, _) => None,
                (Form::Document, _) => {
                    self.warn_if_inclusion_mode_is_ignored();
                    let document = self
                        .tracer
                        .assemble_document(&self.traced, source_columns.clone())?;
                    items.push(document.alias(DOCUMENT_COLUMN));
                    continue;
                }
                (Form::DeclaredJson, None) if is_text(field.data_type()) => Some(
                    functions::parsed(Expr::Column(column.clone()), OnInvalidJson::String),
                ),
                (_, original) => original.cloned(),
            };
            input
                .json_columns
                .extend(json.is_some().then(|| name.clone()));
            items.push(json.unwrap_or(Expr::Column(column)).alias(name));
        }
        self.finish(items, input)
    }

    /// Finishes the plan for JSON files. It gives the column [`DOCUMENT_COLUMN`], then the
    /// partition columns.
    ///
    /// A partition column is left out of the file, unless it is a property of a copied document or
    /// `keeps_partition_columns` is set.
    pub(crate) fn into_json_lines(
        self,
        partition_by: &[String],
        keeps_partition_columns: bool,
    ) -> Result<(LogicalPlan, WriteInput)> {
        self.warn_if_wildcard_is_unknown();
        let is_partition = |(_, name): &(Column, String)| partition_by.contains(name);
        let mut written = self.named_columns();
        if !keeps_partition_columns {
            written.retain(|named| !is_partition(named) || self.is_property(&named.0));
        }
        self.warn_if_inclusion_mode_is_ignored();
        let mut items = vec![
            self.tracer
                .assemble_document(&self.traced, written)?
                .alias(DOCUMENT_COLUMN),
        ];
        items.extend(
            self.named_columns()
                .into_iter()
                .filter(is_partition)
                .map(|(column, name)| Expr::Column(column).alias(name)),
        );
        self.finish(items, WriteInput::default())
    }

    /// Finishes the plan for a destination with fixed columns, such as a CSV file. It gives the
    /// view, and warns at run time of what that loses.
    pub(crate) fn into_view(self, destination: &str, losses: Losses) -> Result<LogicalPlan> {
        let (mut views, mut json) = (Vec::new(), Vec::new());
        let mut document_columns = HashSet::new();
        for document in &self.traced.documents {
            let Some(text) = &document.json else { continue };
            // A property that the query removes on purpose is not reported, nor are its fields.
            let left_out = document.removed_properties();
            let view = |field: &FieldRef| {
                let view = if left_out.contains(field.name()) {
                    View::Leaf
                } else {
                    View::reporting(field.data_type(), losses)
                };
                (field.name().clone(), view)
            };
            views.push((
                String::new(),
                View::Struct(document.view.iter().map(view).collect()),
            ));
            json.push(text.clone());
            document_columns.extend(document.properties.keys());
        }
        let visible = self.traced.visible_columns();
        for ((column, field), facts) in (visible.iter().zip(self.view.fields()).zip(&self.facts))
            .filter(|((column, _), _)| !document_columns.contains(column))
        {
            // The JSON of every text column would be a high price for a rare warning.
            let mut view = View::of(field.data_type());
            if view.may_omit_fields() || facts.is_mixed {
                view = View::reporting(field.data_type(), losses);
            }
            if let Some(original) = self
                .traced
                .original(column)
                .filter(|_| view.may_omit_fields())
            {
                views.push((column.name.clone(), view));
                json.push(original.clone());
            }
        }
        let mut items: Vec<Expr> = visible.iter().cloned().map(Expr::Column).collect();
        // The check wraps the first column. As a filter, it could be pushed down to rows that are
        // never written.
        if !json.is_empty()
            && let (Some(first), Some(column)) = (items.first_mut(), visible.first())
        {
            let check = checks::warn_on_unsampled_fields(
                destination,
                views,
                self.view.field(0).data_type(),
            );
            let checked = check.call([first.clone()].into_iter().chain(json).collect());
            *first = checked.alias_qualified(column.relation.clone(), &column.name);
        }
        self.tracer.project(self.traced.plan.clone(), items)
    }

    /// Finishes the plan for a query that writes nothing, and was traced only for `to_json`.
    pub(crate) fn into_rows(self) -> Result<LogicalPlan> {
        let items = self.traced.visible_columns().into_iter().map(Expr::Column);
        self.tracer.project(self.traced.plan, items.collect())
    }

    /// Returns the visible columns, each with its name in the query.
    fn named_columns(&self) -> Vec<(Column, String)> {
        self.traced
            .visible_columns()
            .into_iter()
            .zip(self.names())
            .collect()
    }

    /// Returns the column [`DOCUMENT_COLUMN`], assembled from all of the query's columns.
    fn document_column(&self) -> Result<Expr> {
        self.warn_if_wildcard_is_unknown();
        self.warn_if_inclusion_mode_is_ignored();
        Ok(self
            .tracer
            .assemble_document(&self.traced, self.named_columns())?
            .alias(DOCUMENT_COLUMN))
    }

    /// Warns if a select list may have been a wildcard, but was taken for a list of columns.
    fn warn_if_wildcard_is_unknown(&self) {
        if let Some(warning) = self.unknown_wildcard_warning() {
            self.warn(warning);
        }
    }

    pub(crate) fn unknown_wildcard_warning(&self) -> Option<String> {
        let is_unknown = self
            .traced
            .documents
            .iter()
            .any(|document| document.json.is_none());
        is_unknown.then(|| {
            "only the query's columns are written, and not what the sample missed, since a \
             wildcard cannot be told from a list here. To copy whole documents, use SELECT * \
             without pipe operators or column aliases (in a program, through CosmosSession::sql), \
             or a DataFrame that was never projected"
                .to_owned()
        })
    }

    /// Warns if an inclusion mode is set while whole documents are copied, to which it does not
    /// apply.
    fn warn_if_inclusion_mode_is_ignored(&self) {
        if self.traced.has_documents() && self.tracer.encoding.inclusion != InclusionMode::Always {
            self.warn(
                "a wildcard copies documents unchanged: serialization.inclusionMode applies only \
                 to columns that the query lists or computes"
                    .to_owned(),
            );
        }
    }

    /// Projects `items`, and adds the encoding and the warnings to `write_input`.
    fn finish(
        self,
        items: Vec<Expr>,
        write_input: WriteInput,
    ) -> Result<(LogicalPlan, WriteInput)> {
        let plan = self.tracer.project(self.traced.plan, items)?;
        let warnings = self.tracer.warnings.take().into_iter().collect();
        Ok((
            plan,
            WriteInput {
                encoding: Some(self.tracer.encoding),
                warnings,
                ..write_input
            },
        ))
    }
}

fn has_raw_body(columns: &SchemaRef) -> bool {
    (RAW_BODY_COLUMNS.iter()).any(|name| columns.index_of(name).is_ok())
}

/// Whether a plan only filters, sorts and limits one table, and selects nothing but wildcards.
fn is_plain_copy(mut plan: &LogicalPlan) -> bool {
    let is_wildcard =
        |item: &Expr| item.try_as_col().and_then(Selected::of) == Some(Selected::ByWildcard);
    loop {
        plan = match plan {
            LogicalPlan::TableScan(scan) => return scan.projection.is_none(),
            LogicalPlan::Projection(list)
                if list.expr.iter().all(is_wildcard)
                    && list.expr.len() == list.input.schema().fields().len() =>
            {
                &list.input
            }
            LogicalPlan::Filter(node) => &node.input,
            LogicalPlan::Sort(node) => &node.input,
            LogicalPlan::Limit(node) => &node.input,
            LogicalPlan::SubqueryAlias(node) => &node.input,
            _ => return false,
        };
    }
}
