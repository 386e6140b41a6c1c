//! Carries original JSON from the scans of a plan up to its result, node by node.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, TableReference, internal_datafusion_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::error::Result;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::{
    Distinct, DistinctOn, Expr, Filter, LogicalPlan, LogicalPlanBuilder, TableScan, ident,
};

use super::expression::Scope;
use super::functions;
use super::marks::{Selected, passed_on};
use super::source::{DocumentSource, Recognize, Role, Source};
use super::traced::{Document, Traced, is_hidden, resolved};
use crate::error::invalid;
use crate::json::encoding::Encoding;
use crate::json::original::{HIDDEN, Original};
use crate::json::path::Path;
use crate::json::{is_bookkeeping, is_text};

/// What a plan was made by, and for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A statement that writes its rows. A select list without marks may have been a wildcard.
    Statement,
    /// A DataFrame, whose select lists are most likely just that.
    DataFrame,
    /// The rows of an UPDATE or a DELETE, which must not depend on a part of a value.
    Modification,
}

/// Traces the plans of one statement.
pub(crate) struct Tracer {
    recognize: Recognize,
    pub(super) purpose: Purpose,
    /// Only whole documents are wanted.
    pub(super) is_plain_copy: bool,
    pub(super) encoding: Encoding,
    hidden_columns: Cell<usize>,
    pub(super) warnings: RefCell<BTreeSet<String>>,
}

impl Tracer {
    pub(crate) fn new(recognize: Recognize, purpose: Purpose, encoding: Encoding) -> Self {
        Self {
            recognize,
            purpose,
            is_plain_copy: false,
            encoding,
            hidden_columns: Cell::new(0),
            warnings: RefCell::default(),
        }
    }

    pub(super) fn next_number(&self) -> usize {
        self.hidden_columns.replace(self.hidden_columns.get() + 1)
    }

    /// Adds an expression to a node's as a hidden column, and returns that column.
    pub(super) fn hide(&self, expr: Expr, among: &mut Vec<Expr>) -> Expr {
        let name = format!("{HIDDEN}{}", self.next_number());
        among.push(expr.alias(&name));
        ident(name)
    }

    pub(super) fn project(&self, input: LogicalPlan, items: Vec<Expr>) -> Result<LogicalPlan> {
        LogicalPlanBuilder::from(input).project(items)?.build()
    }

    pub(super) fn scope<'a>(&'a self, input: &'a Traced, column: &str) -> Scope<'a> {
        Scope {
            tracer: self,
            input,
            path: Path::top(column),
        }
    }

    pub(crate) fn warn(&self, message: String) {
        self.warnings.borrow_mut().insert(message);
    }

    pub(super) fn warn_of_view(&self, column: &str, from: &str) {
        self.warn(format!(
            "{column} is computed from {from} as its inferred type shows it: fields that the sample \
             missed are lost, absent ones become null, and values of mixed kinds become text"
        ));
    }

    #[recursive::recursive]
    pub(super) fn trace(&self, plan: &LogicalPlan) -> Result<Traced> {
        let mut traced = self.trace_node(plan)?;
        // A node that is made again may name its columns otherwise, and those above go by the old names.
        let (wanted, visible) = (plan.schema().columns(), traced.visible());
        if visible == wanted {
            return Ok(traced);
        }
        if visible.len() != wanted.len() {
            return Err(invalid!(
                "a column's name cannot begin with {HIDDEN}: give it another with AS"
            )
            .into());
        }
        let hidden = traced
            .plan
            .schema()
            .columns()
            .into_iter()
            .filter(|column| is_hidden(&column.name));
        let renamed = visible
            .into_iter()
            .zip(wanted)
            .map(|(new, old)| Expr::Column(new).alias_qualified(old.relation, old.name));
        let items = renamed.chain(hidden.map(Expr::Column)).collect();
        traced.plan = self.project(traced.plan, items)?;
        Ok(traced)
    }

    fn trace_node(&self, plan: &LogicalPlan) -> Result<Traced> {
        if let LogicalPlan::TableScan(scan) = plan {
            return self.scan(scan);
        }
        let mut inputs = plan
            .inputs()
            .into_iter()
            .map(|input| self.trace(input))
            .collect::<Result<Vec<_>>>()?;
        // The expressions of these may need tracing whatever their input: a cast to JSON, a subquery.
        match (plan, &mut inputs[..]) {
            (LogicalPlan::Projection(node), [input]) => {
                return self.select(plan, &node.expr, input, |items| {
                    self.project(input.plan.clone(), items)
                });
            }
            (LogicalPlan::Distinct(Distinct::On(node)), [input]) => {
                return self.select(plan, &node.select_expr, input, |items| {
                    let (on, order) = (node.on_expr.clone(), node.sort_expr.clone());
                    let node = DistinctOn::try_new(on, items, order, input.plan.clone().into())?;
                    Ok(LogicalPlan::Distinct(Distinct::On(node)))
                });
            }
            (LogicalPlan::Filter(node), [input]) if self.purpose == Purpose::Modification => {
                let condition = self
                    .scope(input, "")
                    .condition_on_whole_values(&node.predicate)?;
                let filter = Filter::try_new(condition, input.plan.clone().into())?;
                return Ok(Traced {
                    plan: LogicalPlan::Filter(filter),
                    ..passed_through(plan, inputs)?
                });
            }
            (_, inputs) if inputs.iter().all(Traced::is_plain) => {
                return Ok(Traced::plain(plan.clone()));
            }
            _ => {}
        }
        match (plan, &inputs[..]) {
            (LogicalPlan::Join(_), _) if self.purpose == Purpose::Modification => {
                let mut joined = passed_through(plan, inputs)?;
                let demand = |test| {
                    let test = self.scope(&joined, "").demanding_whole_values(test)?;
                    // A join's keys are looked up by name, so each column needs its table.
                    normalize_col(test, &joined.plan).map(Transformed::yes)
                };
                joined.plan = joined.plan.clone().map_expressions(demand)?.data;
                Ok(joined)
            }
            (
                LogicalPlan::Filter(_)
                | LogicalPlan::Sort(_)
                | LogicalPlan::Limit(_)
                | LogicalPlan::Repartition(_)
                | LogicalPlan::Join(_),
                _,
            ) => passed_through(plan, inputs),
            (LogicalPlan::SubqueryAlias(node), [input]) => aliased(input, node.alias.clone()),
            (LogicalPlan::Aggregate(node), [input]) => self.aggregate(node, input),
            (LogicalPlan::Distinct(Distinct::All(_)), [input]) => self.distinct(input),
            (LogicalPlan::Window(node), [input]) => self.window(node, input),
            (LogicalPlan::Unnest(node), [input]) => self.unnest(node, input),
            (LogicalPlan::Union(_), _) => self.union(plan, inputs),
            _ => {
                self.warn_of_view("the result of a recursive or lateral query", "its input");
                Ok(Traced::plain(plan.clone()))
            }
        }
    }

    fn scan(&self, scan: &TableScan) -> Result<Traced> {
        let provider = source_as_provider(&scan.source).ok();
        match provider.as_ref().map_or(Source::Other, self.recognize) {
            Source::Documents(source) => return self.scan_with_originals(scan, source),
            Source::ViewOnly(cure) => self.warn(format!(
                "the table {} holds only a view of its documents, so what is written may differ from \
                 them: {cure}",
                scan.table_name
            )),
            Source::Other => {}
        }
        Ok(Traced::plain(LogicalPlan::TableScan(scan.clone())))
    }

    fn scan_with_originals(&self, scan: &TableScan, source: &dyn DocumentSource) -> Result<Traced> {
        let (mut originals, mut hidden) = (HashMap::new(), Vec::new());
        let mut add = |original: Original<'_>| {
            let field = original.field(self.next_number());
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
                Role::Property => {
                    // A system property is added to its document again, if the table shows it.
                    let is_wanted = !(self.is_plain_copy && source.has_documents())
                        || is_bookkeeping(field.name());
                    if is_wanted {
                        originals.insert(column.clone(), add(Original::Property(field.name())));
                    }
                    document.properties.insert(column, field.name().clone());
                    document.view.push(Arc::clone(field));
                }
                Role::Metadata => drop(document.metadata.insert(column)),
                Role::Value => {}
            }
        }
        // A scan has a projection only once the optimizer has merged a select list into it.
        if source.has_documents() && scan.projection.is_none() {
            document.json = Some(add(Original::Document));
        }
        if hidden.is_empty() {
            return Ok(Traced::plain(LogicalPlan::TableScan(scan.clone())));
        }
        let table = source.with_originals(hidden.clone())?;
        let schema = table.schema();
        let positions: HashMap<&String, usize> = schema
            .fields()
            .iter()
            .map(|field| field.name())
            .zip(0..)
            .collect();
        let wanted = scan.projected_schema.fields().iter().chain(&hidden);
        let projection = wanted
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

    /// A node with a select list. `build` makes it again with a longer one.
    fn select(
        &self,
        node: &LogicalPlan,
        items: &[Expr],
        input: &Traced,
        build: impl FnOnce(Vec<Expr>) -> Result<LogicalPlan>,
    ) -> Result<Traced> {
        let (columns, mut longer) = (node.schema().columns(), items.to_vec());
        let sources: Vec<Option<Column>> = items
            .iter()
            .map(|item| passed_on(item).map(|column| resolved(column, input.plan.schema())))
            .collect();
        let mut documents: Vec<Document> = Vec::new();
        for document in &input.documents {
            let names = sources
                .iter()
                .zip(&columns)
                .filter_map(|(old, new)| Some((old.as_ref()?, new)));
            let mut kept = document.renamed(names);
            let own = items.iter().zip(&sources).filter(|(_, source)| {
                source
                    .as_ref()
                    .is_some_and(|source| document.properties.contains_key(source))
            });
            let marks: Vec<Selected> = own
                .filter_map(|(item, _)| Selected::of(passed_on(item)?))
                .collect();
            let least_kept = if self.purpose == Purpose::DataFrame {
                document.properties.len()
            } else {
                1
            };
            if marks.contains(&Selected::ByWildcard) {
                kept.json = kept.json.map(|json| self.hide(json, &mut longer));
                documents.push(kept);
            } else if marks.is_empty() && kept.properties.len() >= least_kept {
                documents.push(Document { json: None, ..kept });
            }
        }
        let mut originals = HashMap::new();
        for (at, column) in columns.into_iter().enumerate() {
            let scope = self.scope(input, &column.name);
            let mut json = scope
                .json(&items[at])?
                .or_else(|| self.replaced_time(&scope, &items[at], &documents));
            if self.purpose == Purpose::Modification && sources[at].is_none() {
                longer[at] = scope
                    .demanding_whole_values(items[at].clone())?
                    .alias_if_changed(column.name.clone())?;
                json = json
                    .map(|json| scope.demanding_whole_values(json))
                    .transpose()?;
            }
            originals.extend(json.map(|json| (column, self.hide(json, &mut longer))));
        }
        if input.is_plain() && originals.is_empty() && self.purpose != Purpose::Modification {
            return Ok(Traced::plain(node.clone()));
        }
        Ok(Traced {
            plan: build(longer)?,
            originals,
            documents,
        })
    }

    /// A time that takes the place of a document's property, as in `* REPLACE`.
    fn replaced_time(&self, scope: &Scope<'_>, item: &Expr, kept: &[Document]) -> Option<Expr> {
        kept.iter()
            .any(|document| document.json.is_some())
            .then_some(())?;
        functions::is_time(&scope.data_type(item)).then_some(())?;
        let properties = scope
            .input
            .documents
            .iter()
            .flat_map(|document| &document.properties);
        let (old, _) = properties
            .into_iter()
            .find(|(_, name)| scope.path.is(name))?;
        let is_text = is_text(&scope.data_type(&Expr::Column(old.clone())));
        let function = functions::time_in_stored_form(scope.path.clone(), is_text, &self.encoding);
        Some(function.call(vec![
            item.clone().unalias(),
            scope.input.original(old)?.clone(),
        ]))
    }
}

/// A node that hands on its inputs' columns, or those of one of them.
fn passed_through(node: &LogicalPlan, inputs: Vec<Traced>) -> Result<Traced> {
    let (mut originals, mut documents, mut plans) = (HashMap::new(), Vec::new(), Vec::new());
    for input in inputs {
        if input
            .visible()
            .first()
            .is_some_and(|column| node.schema().has_column(column))
        {
            originals.extend(input.originals);
            documents.extend(input.documents);
        }
        plans.push(input.plan);
    }
    let mut plans = plans.into_iter();
    let next_input = |_| {
        plans
            .next()
            .map(Transformed::yes)
            .ok_or_else(|| internal_datafusion_err!("an input is missing"))
    };
    let plan = node
        .clone()
        .map_children(next_input)?
        .data
        .recompute_schema()?;
    Ok(Traced {
        plan,
        originals,
        documents,
    })
}

fn aliased(input: &Traced, alias: TableReference) -> Result<Traced> {
    let plan = LogicalPlanBuilder::from(input.plan.clone())
        .alias(alias)?
        .build()?;
    let (before, after) = (input.plan.schema().columns(), plan.schema().columns());
    let original =
        |(old, new): (&Column, &Column)| Some((new.clone(), input.originals.get(old)?.clone()));
    Ok(Traced {
        originals: before.iter().zip(&after).filter_map(original).collect(),
        documents: input
            .documents
            .iter()
            .map(|document| document.renamed(before.iter().zip(&after)))
            .collect(),
        plan,
    })
}
