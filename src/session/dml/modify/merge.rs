//! The parts of a plan that only a MERGE has: each row's clause, and the source's columns for `*`.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::common::datatype::FieldExt;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, ScalarValue, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Case, Expr, Join, LogicalPlan, LogicalPlanBuilder, ident, lit};

use super::statement::{Change, Clause, ClauseAction, Rows};
use crate::documents::field_names::field_names;
use crate::documents::marks::{passed_on, source_column};
use crate::documents::projection::project;
use crate::documents::tracer::Purpose;
use crate::documents::udf::{function, texts};
use crate::error::invalid;
use crate::json::encoding::Encoding;
use crate::json::original::Original;
use crate::json::{ADDRESS_COLUMN, RAW_BODY, fresh_name, is_text};
use crate::table::sources::ask_scanned;
use crate::table::sources::new_tracer;
use crate::write::target::Target;

/// Returns the name of the column with the index of each row's action.
pub(super) fn clause_column() -> String {
    fresh_name("clause")
}

fn as_join(rows: &LogicalPlan) -> Result<&Join> {
    match rows {
        LogicalPlan::Join(join) => Ok(join),
        _ => internal_err!("the query of a MERGE is no join"),
    }
}

/// Returns the columns of `rows` that pass a test, and one more.
fn with_column(
    rows: LogicalPlan,
    keeps: impl Fn(&Column) -> bool,
    column: Expr,
) -> Result<LogicalPlan> {
    let mut items = passed_on(rows.schema());
    items.retain(|item| item.try_as_col().is_some_and(&keeps));
    items.push(column);
    project(rows, items)
}

/// Returns a test for the columns of the join that the clauses may read. The others are dropped
/// early, because each step of planning is slow for a wide row.
fn needed_columns(
    change: &Change,
    operands: &[Expr],
    source: &Source,
) -> Result<impl Fn(&Column) -> bool + use<>> {
    let (mut names, mut has_subquery) = (HashSet::from([ADDRESS_COLUMN.to_owned()]), false);
    for operand in operands {
        names.extend(
            operand
                .column_refs()
                .iter()
                .map(|column| column.name.clone()),
        );
        has_subquery |= operand
            .exists(|part| Ok(is_subquery_test(part) || matches!(part, Expr::ScalarSubquery(_))))?;
    }
    let assigned = change
        .clauses
        .iter()
        .flat_map(Clause::assignments)
        .map(|(target, _)| &target.property);
    let by_wildcard = source
        .columns
        .iter()
        .filter(|_| !source.has_documents)
        .map(|(_, field)| field.name());
    names.extend(
        assigned
            .chain(by_wildcard)
            .map(|name| Original::before_update(name).name().clone()),
    );
    let of_source: HashSet<Column> = source
        .columns
        .iter()
        .filter_map(|(item, _)| source_column(item).cloned())
        .collect();
    Ok(move |column: &Column| {
        has_subquery || names.contains(&column.name) || of_source.contains(column)
    })
}

fn is_subquery_test(part: &Expr) -> bool {
    matches!(
        part,
        Expr::InSubquery(_) | Expr::Exists(_) | Expr::SetComparison(_)
    )
}

/// Adds [`clause_column`] to the join of source and target, and drops the rows for which no clause
/// does anything. The first clause whose condition holds is the one that applies.
pub(super) fn with_clause_column(
    change: &Change,
    operands: &[Expr],
    rows: &LogicalPlan,
    source: &Source,
) -> Result<LogicalPlan> {
    check_conditions(change, operands)?;
    let (mut join, mut has_source) = (as_join(rows)?.clone(), lit(true));
    // This column is NULL only where an outer join has found no row of the source.
    let is_present = fresh_name("has source");
    if change.has_clause_for(Rows::TargetOnly) {
        let left = Arc::unwrap_or_clone(join.left);
        join.left = Arc::new(with_column(left, |_| true, lit(true).alias(&is_present))?);
        has_source = ident(&is_present).is_not_null();
    }
    let mut actions = 0_i64..;
    let branch = |clause: &Clause| {
        let is_for_clause = match clause.rows {
            Rows::Matched => ident(ADDRESS_COLUMN).is_not_null().and(has_source.clone()),
            Rows::SourceOnly => ident(ADDRESS_COLUMN).is_null(),
            Rows::TargetOnly => ident(&is_present).is_null(),
        };
        let condition = clause
            .condition
            .iter()
            .fold(is_for_clause, |test, at| test.and(operands[*at].clone()));
        let index = match clause.action {
            ClauseAction::Nothing => None,
            _ => actions.next(),
        };
        (
            Box::new(condition),
            Box::new(lit(ScalarValue::Int64(index))),
        )
    };
    let index = Expr::Case(Case::new(
        None,
        change.clauses.iter().map(branch).collect(),
        None,
    ));
    let rows = with_column(
        LogicalPlan::Join(join).recompute_schema()?,
        needed_columns(change, operands, source)?,
        index.alias(clause_column()),
    )?;
    LogicalPlanBuilder::from(rows)
        .filter(ident(clause_column()).is_not_null())?
        .build()
}

/// Fails for a condition that DataFusion could not evaluate in a select list.
fn check_conditions(change: &Change, operands: &[Expr]) -> Result<()> {
    for at in change.clauses.iter().filter_map(|clause| clause.condition) {
        if operands[at].exists(|part| Ok(is_subquery_test(part)))? {
            return Err(invalid!(
                "the condition of a WHEN clause cannot have IN (SELECT ...) or EXISTS: filter the \
                 source with it, or join the source to that table"
            )
            .into());
        }
    }
    Ok(())
}

/// What `*` stands for in `UPDATE SET *` and `INSERT *`. It is empty for a statement without them.
#[derive(Default)]
pub(super) struct Source {
    /// The source's columns, each marked as coming from a wildcard.
    columns: Vec<(Expr, FieldRef)>,
    /// Whether the source's whole documents are written, and not only what its columns show.
    pub(super) has_documents: bool,
    /// Whether the source's `_rawBody` is a property of its documents, so that some may lack it.
    pub(super) may_lack_raw_body: bool,
    /// What tracing the source has to warn of.
    pub(super) warnings: Vec<String>,
}

impl Source {
    /// `rows` is the join of source and target.
    pub(super) fn of(change: &Change, rows: &LogicalPlan) -> Result<Self> {
        if !change.clauses.iter().any(Clause::has_wildcard) {
            return Ok(Self::default());
        }
        let source = as_join(rows)?.left.as_ref();
        let unaliased = match source {
            LogicalPlan::SubqueryAlias(alias) => alias.input.as_ref(),
            other => other,
        };
        let hidden = match unaliased {
            LogicalPlan::TableScan(scan) => {
                ask_scanned(scan, |table| table.added_columns().to_vec()).unwrap_or_default()
            }
            _ => Vec::new(),
        };
        let named = |((column, field), name): ((Expr, &FieldRef), Option<String>)| match name {
            Some(name) => (column.alias(&name), Arc::clone(field).renamed(&name)),
            None => (column, Arc::clone(field)),
        };
        let columns: Vec<(Expr, FieldRef)> = (passed_on(source.schema()).into_iter())
            .zip(source.schema().fields())
            .zip(field_names(source))
            .map(named)
            .filter(|(_, field)| !hidden.contains(&field.name().as_str()))
            .collect();
        let all = columns.iter().map(|(column, _)| column.clone()).collect();
        let all = project(source.clone(), all)?;
        let traced =
            new_tracer(Purpose::Statement, Encoding::default()).trace_for_documents(&all)?;
        Ok(Self {
            columns,
            has_documents: traced.has_documents() && !change.table.is_declared(),
            may_lack_raw_body: traced.has_raw_body_property(),
            warnings: traced.unknown_wildcard_warning().into_iter().collect(),
        })
    }

    pub(super) fn schema(&self) -> SchemaRef {
        let fields = self.columns.iter().map(|(_, field)| Arc::clone(field));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// Returns each column as the value for the property of its name.
    pub(super) fn named_values(&self) -> Vec<(Target, Option<Expr>)> {
        let named = |(column, field): &(Expr, FieldRef)| {
            // Without its mark, the column no longer stands for a whole document.
            let column = (column.clone().unalias())
                .try_as_col()
                .map(|column| Column::new(column.relation.clone(), &column.name));
            let mut value = column.map(Expr::Column);
            if self.may_lack_raw_body && field.name() == RAW_BODY {
                value = value.map(required_raw_body);
            }
            (Target::top(field.name()), value)
        };
        self.columns.iter().map(named).collect()
    }

    /// Returns the columns from which the source's documents are assembled, if those are written.
    pub(super) fn document_columns(&self) -> impl Iterator<Item = Expr> {
        (self.columns.iter().filter(|_| self.has_documents)).map(|(column, _)| column.clone())
    }

    pub(super) fn document_column_names(&self) -> HashSet<String> {
        (self.columns.iter().filter(|_| self.has_documents))
            .map(|(_, field)| field.name().clone())
            .collect()
    }
}

/// Fails at a row without a raw body, whose own document `*` would then not write.
fn required_raw_body(body: Expr) -> Expr {
    let check = function("__cosmos_raw_body", DataType::Utf8, |bodies, _| {
        if !is_text(bodies[0].data_type()) || bodies[0].null_count() > 0 {
            return Err(invalid!(
                "the source has a _rawBody, which * takes for the document, but it is not text in \
                 every row. Merge the rows that have one apart, and the others with SELECT * \
                 EXCEPT (\"_rawBody\")"
            ));
        }
        Ok(Arc::new(texts(&bodies[0])?))
    });
    check.call(vec![body])
}
