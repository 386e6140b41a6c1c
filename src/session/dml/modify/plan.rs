//! Makes the write of an UPDATE, a DELETE or a MERGE from its query, once any parameters are known.

use std::sync::Arc;

use datafusion::common::internal_err;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, ident, lit};

use super::columns::Columns;
use super::merge::{Source, clause_column, with_clause_column};
use super::reads::Reads;
use super::second_copy;
use super::statement::{Change, Clause, ClauseAction};
use crate::documents::output::{Form, WriteInput};
use crate::documents::projection::project;
use crate::documents::tracer::Purpose;
use crate::json::encoding::Encoding;
use crate::json::{ADDRESS_COLUMN, DOCUMENT_COLUMN, RAW_BODY, is_metadata_property};
use crate::options::CosmosOptions;
use crate::query::predicate::Predicate;
use crate::session::dml::values::{Utf8Cast, without_planner_cast};
use crate::table::origins::with_origins;
use crate::table::scanned_table;
use crate::table::sources::{for_modification, new_tracer};
use crate::table::write_target::WriteAction;
use crate::write::actions::{Action, Actions, Verb};
use crate::write::target::Target;

/// The position of the source's whole document, after the address and the clause.
const SOURCE_DOCUMENT: usize = 2;

/// Returns the plan that writes the statement's changes. `query` selects its operands.
pub(in crate::session) fn plan(
    change: &Change,
    query: &LogicalPlan,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(query) = query else {
        return internal_err!("the query of {} has no select list", change.verb.keyword());
    };
    let operand = |item: &Expr| without_planner_cast(item.clone().unalias(), None, Utf8Cast::Keep);
    let operands: Vec<Expr> = query.expr.iter().map(operand).collect();
    let joined = &query.input;
    let second_copy = second_copy::check(change, &operands, &query.input)?;
    let reads = Reads::new(change, &operands, &query.input)?;
    let options = change.table.opened.account_for(config)?.options;
    let encoding = Encoding::new(&options);
    let (rows, source) = match change.verb {
        Verb::Merge => {
            let source = Source::of(change, &query.input)?;
            (
                with_clause_column(change, &operands, &query.input, &source)?,
                source,
            )
        }
        _ => (LogicalPlan::clone(&query.input), Source::default()),
    };

    let mut columns = Columns::new(
        change,
        rows.schema(),
        &encoding,
        source.document_column_names(),
    );
    columns.add(ADDRESS_COLUMN, ident(ADDRESS_COLUMN), Form::Value)?;
    if change.verb == Verb::Merge {
        columns.add(&clause_column(), ident(clause_column()), Form::Value)?;
    }
    if source.has_documents {
        columns.add("source document", lit(true), Form::Document)?;
    }
    let (mut list, mut buffers_input) = (
        Vec::new(),
        reads.may_read_misfit() || source.may_lack_raw_body,
    );
    for clause in &change.clauses {
        reads.check_sides(clause)?;
        buffers_input |= reads.condition_reads_assigned(clause)?;
        columns.guard =
            (change.clauses.len() > 1).then(|| ident(clause_column()).eq(lit(list.len() as i64)));
        let planner = ClausePlanner {
            columns: &mut columns,
            operands: &operands,
            source: &source,
            reads: &reads,
        };
        list.extend(planner.action(clause, &rows)?);
    }

    let Columns {
        mut items,
        forms,
        warnings,
        ..
    } = columns;
    items.extend(source.document_columns());

    let query = ChangeQuery {
        rows: rows.clone(),
        items,
        forms,
        encoding: encoding.clone(),
        options,
    };
    let (planned, mut write_input) = query.build(None)?;
    write_input
        .warnings
        .extend(change.warnings.iter().chain(&source.warnings).cloned());
    write_input
        .warnings
        .extend(reads.lost_lookup_warning(joined));
    write_input
        .warnings
        .extend(second_copy.into_iter().chain(warnings));
    let action = WriteAction::Modify {
        opened: change.table.opened.clone(),
        actions: Arc::new(Actions {
            verb: change.verb,
            list,
            is_joined: change.is_joined,
            buffers_input,
        }),
        rebuild_query: Arc::new(move |only| Ok(query.build(Some(only))?.0)),
    };
    Ok(action.into_statement(
        (planned, write_input),
        change.name.clone(),
        InsertOp::Append,
    ))
}

/// Plans one clause.
struct ClausePlanner<'a, 'b> {
    columns: &'b mut Columns<'a>,
    operands: &'a [Expr],
    source: &'a Source,
    reads: &'a Reads<'a>,
}

impl<'a> ClausePlanner<'a, '_> {
    /// Adds the clause's columns, and returns its action unless it does nothing.
    fn action(self, clause: &'a Clause, rows: &LogicalPlan) -> Result<Option<Action>> {
        let Self {
            columns,
            operands,
            source,
            reads,
        } = self;
        let values: Vec<(Target, Option<Expr>)> = if clause.has_wildcard() {
            source.named_values()
        } else {
            let with_value = |(target, at): &(Target, Option<usize>)| {
                (target.clone(), at.map(|at| operands[at].clone()))
            };
            clause.assignments().iter().map(with_value).collect()
        };
        Ok(Some(match &clause.action {
            ClauseAction::Nothing => return Ok(None),
            ClauseAction::Delete if matches!(rows, LogicalPlan::TableScan(_)) => Action::DeleteAll,
            ClauseAction::Delete => Action::Delete,
            ClauseAction::UpdateAll if source.has_documents => Action::UpdateAll {
                document: SOURCE_DOCUMENT,
                reads: reads.of_assigned(clause)?,
            },
            ClauseAction::UpdateAll
                if let Some((_, Some(body))) = values
                    .iter()
                    .find(|(target, _)| target.property == RAW_BODY) =>
            {
                Action::UpdateAll {
                    document: columns.add(RAW_BODY, body.clone(), Form::Value)?,
                    reads: reads.of_assigned(clause)?,
                }
            }
            ClauseAction::Update(_) | ClauseAction::UpdateAll => {
                let own = values
                    .into_iter()
                    .filter(|(target, _)| !is_metadata_property(&target.property));
                Action::Update {
                    assignments: own
                        .map(|(target, value)| columns.add_assignment(&target, value))
                        .collect::<Result<_>>()?,
                    reads: reads.of_assigned(clause)?,
                }
            }
            ClauseAction::InsertAll if source.has_documents => Action::Insert {
                columns: vec![(SOURCE_DOCUMENT, DOCUMENT_COLUMN.to_owned())],
                view: Some(source.schema()),
            },
            ClauseAction::Insert(_) | ClauseAction::InsertAll => {
                let mut inserted = Vec::new();
                // DEFAULT leaves its property out, and so does a system property of the source.
                for (target, value) in values {
                    let is_stored =
                        target.property == RAW_BODY || !is_metadata_property(&target.property);
                    if let Some(value) = value.filter(|_| is_stored) {
                        inserted.push((columns.add_value(&target, value, None)?, target.property));
                    }
                }
                Action::Insert {
                    columns: inserted,
                    view: None,
                }
            }
        }))
    }
}

/// The parts of a statement's query. They are kept so that it can be built again after an etag
/// conflict.
struct ChangeQuery {
    /// The plan that selects the documents, and joins them to any other tables.
    rows: LogicalPlan,
    items: Vec<Expr>,
    forms: Vec<Form>,
    encoding: Encoding,
    options: CosmosOptions,
}

impl ChangeQuery {
    /// Builds the traced query. If `only` is given, it reads just the documents that match it.
    fn build(&self, only: Option<Predicate>) -> Result<(LogicalPlan, WriteInput)> {
        let rows = match (&self.rows, only) {
            (rows, None) => rows.clone(),
            // `only` names rows that the LIMIT has already chosen.
            (LogicalPlan::Limit(limit), Some(only)) => {
                restricted(LogicalPlan::clone(&limit.input), &only)?
            }
            (rows, Some(only)) => restricted(rows.clone(), &only)?,
        };
        let query = project(rows, self.items.clone())?;
        let traced = new_tracer(Purpose::Modification, self.encoding.clone())
            .trace_query(&for_modification(query)?)?;
        with_origins(traced.into_changes(&self.forms)?, &self.options)
    }
}

/// Makes the scan of the target, which alone has the address column, read only these documents.
fn restricted(rows: LogicalPlan, only: &Predicate) -> Result<LogicalPlan> {
    rows.transform_up(|node| match node {
        LogicalPlan::TableScan(scan)
            if scan
                .projected_schema
                .has_column_with_unqualified_name(ADDRESS_COLUMN)
                && let Some(table) =
                    scanned_table(&scan).map(|table| table.restricted_to(only.clone())) =>
        {
            let source = provider_as_source(Arc::new(table));
            Ok(Transformed::yes(LogicalPlan::TableScan(TableScan {
                source,
                ..scan
            })))
        }
        other => Ok(Transformed::no(other)),
    })
    .data()
}
