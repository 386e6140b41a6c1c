//! Describes an UPDATE, a DELETE or a MERGE, apart from its query.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::{DataFusionError, Result};
use datafusion::logical_expr::{
    DmlStatement, Expr, Limit, LogicalPlan, Projection, TableSource, WriteOp,
};

use super::targets::column_type;
use crate::error::invalid;
use crate::json::ADDRESS_COLUMN;
use crate::table::CosmosTable;
use crate::write::actions::Verb;
use crate::write::target::Target;

/// A statement whose query selects its conditions and values, which are its *operands*. In a plan
/// it is the target of a `Dml` node, until the analyzer replaces that.
pub(in crate::session) struct Change {
    /// The table's name in the statement.
    pub(super) name: TableReference,
    pub(in crate::session) table: CosmosTable,
    pub(in crate::session) verb: Verb,
    /// Whether the query reads other tables beside the target.
    pub(super) is_joined: bool,
    /// The WHEN clauses of a MERGE. Any other statement has one clause, for its matched rows.
    pub(super) clauses: Vec<Clause>,
    pub(super) warnings: Vec<String>,
}

/// The position of a condition or a value in the query's select list.
pub(super) type Operand = usize;

pub(super) struct Clause {
    pub(super) rows: Rows,
    pub(super) condition: Option<Operand>,
    pub(super) action: ClauseAction,
}

/// The rows that a clause is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Rows {
    Matched,
    /// `NOT MATCHED [BY TARGET]`.
    SourceOnly,
    /// `NOT MATCHED BY SOURCE`.
    TargetOnly,
}

pub(super) enum ClauseAction {
    Nothing,
    Delete,
    /// Each target with its value, or with `None` for DEFAULT.
    Update(Vec<(Target, Option<Operand>)>),
    /// `UPDATE SET *`.
    UpdateAll,
    Insert(Vec<(Target, Option<Operand>)>),
    /// `INSERT *`.
    InsertAll,
}

impl Clause {
    /// Returns the one clause of a statement that is no MERGE.
    pub(super) fn only(action: ClauseAction) -> Self {
        Self {
            rows: Rows::Matched,
            condition: None,
            action,
        }
    }

    /// Returns what the clause assigns or inserts by name.
    pub(super) fn assignments(&self) -> &[(Target, Option<Operand>)] {
        match &self.action {
            ClauseAction::Update(assignments) | ClauseAction::Insert(assignments) => assignments,
            _ => &[],
        }
    }

    pub(super) fn has_wildcard(&self) -> bool {
        matches!(
            self.action,
            ClauseAction::UpdateAll | ClauseAction::InsertAll
        )
    }
}

impl Change {
    pub(super) fn has_clause_for(&self, rows: Rows) -> bool {
        self.clauses.iter().any(|clause| clause.rows == rows)
    }

    /// Returns the logical plan of the statement, given that of its query.
    pub(in crate::session) fn into_statement(self, query: LogicalPlan) -> Result<LogicalPlan> {
        let (limit, query) = match query {
            LogicalPlan::Limit(limit) => (Some(limit.clone()), Arc::unwrap_or_clone(limit.input)),
            query => (None, query),
        };
        let LogicalPlan::Projection(mut operands) = query else {
            return Err(self.not_row_by_row_error());
        };
        // An aggregate or an unnest would have dropped the address.
        if matches!(*operands.input, LogicalPlan::Window(_))
            || !operands
                .input
                .schema()
                .has_column_with_unqualified_name(ADDRESS_COLUMN)
        {
            return Err(self.not_row_by_row_error());
        }
        self.type_parameters(&mut operands)?;
        // The analyzer replaces the select list, so the LIMIT goes below it.
        if let Some(limit) = limit {
            let input = Arc::clone(&operands.input);
            operands.input = Arc::new(LogicalPlan::Limit(Limit { input, ..limit }));
        }
        let op = if self.verb == Verb::Delete {
            WriteOp::Delete
        } else {
            WriteOp::Update
        };
        let input = Arc::new(LogicalPlan::Projection(operands));
        Ok(LogicalPlan::Dml(DmlStatement::new(
            self.name.clone(),
            Arc::new(self),
            op,
            input,
        )))
    }

    /// Gives the parameter in `SET n = $1` the type of its declared column, as DataFusion would.
    fn type_parameters(&self, operands: &mut Projection) -> Result<()> {
        let assignments = self.clauses.iter().flat_map(Clause::assignments);
        for (target, operand) in assignments.filter(|_| self.table.is_declared()) {
            let (Some(at), Some(data_type)) = (operand, column_type(target, &self.table)) else {
                continue;
            };
            let Expr::Alias(alias) = &mut operands.expr[*at] else {
                continue;
            };
            let typed = |value: Expr| match value {
                Expr::Placeholder(mut parameter) if parameter.field.is_none() => {
                    parameter.field = Some(Arc::new(Field::new("", data_type.clone(), true)));
                    Ok(Transformed::yes(Expr::Placeholder(parameter)))
                }
                other => Ok(Transformed::no(other)),
            };
            // The value is the argument of the marker that keeps it from being cast.
            *alias.expr = Expr::clone(&alias.expr).map_children(typed).data()?;
        }
        Ok(())
    }

    fn not_row_by_row_error(&self) -> DataFusionError {
        invalid!(
            "the values and conditions of {} cannot have an aggregate, a window function or unnest: \
             compute that in a subquery",
            self.verb.keyword()
        )
        .into()
    }
}

impl TableSource for Change {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }
}
