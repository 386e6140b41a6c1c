//! Finds out what a statement reads of the documents that it changes. That decides whether it must
//! finish reading before it writes, and what can be concluded after a lost reply.

use datafusion::catalog::TableProvider;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, TableReference};
use datafusion::error::Result;
use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};

use super::statement::{Change, Clause, ClauseAction, Rows};
use super::targets::holds_address;
use crate::documents::text_order::{ordered_texts, ordered_values};
use crate::error::invalid;
use crate::json::{ADDRESS_COLUMN, SYSTEM_COLUMNS, is_text};
use crate::table::sources::guessed_columns;
use crate::write::actions::ReadsAssigned;

/// The conditions and values of one statement.
pub(super) struct Reads<'a> {
    change: &'a Change,
    operands: &'a [Expr],
    /// The conditions of the query and of the clauses.
    conditions: Vec<Expr>,
    /// The qualifier of the target's columns.
    target: Option<TableReference>,
}

impl<'a> Reads<'a> {
    /// `rows` is the input of the select list that has the operands.
    pub(super) fn new(
        change: &'a Change,
        operands: &'a [Expr],
        rows: &LogicalPlan,
    ) -> Result<Self> {
        let of_clauses = change.clauses.iter().filter_map(|clause| clause.condition);
        let mut conditions: Vec<Expr> = of_clauses.map(|at| operands[at].clone()).collect();
        rows.apply(|node| {
            // A subtree without the target is another table of the join.
            if !node
                .schema()
                .has_column_with_unqualified_name(ADDRESS_COLUMN)
            {
                return Ok(TreeNodeRecursion::Jump);
            }
            conditions.extend(node.expressions());
            Ok(TreeNodeRecursion::Continue)
        })?;
        let (target, _) = rows
            .schema()
            .qualified_field_with_unqualified_name(ADDRESS_COLUMN)?;
        Ok(Self {
            change,
            operands,
            conditions,
            target: target.cloned(),
        })
    }

    fn is_target_column(&self, column: &Column) -> bool {
        !self.change.is_joined || column.relation == self.target
    }

    fn values(&self, clause: &'a Clause) -> impl Iterator<Item = &'a Expr> {
        let operands = self.operands;
        (clause.assignments().iter()).filter_map(move |(_, value)| Some(&operands[(*value)?]))
    }

    /// Fails if a NOT MATCHED clause reads the table that has no row for it.
    pub(super) fn check_sides(&self, clause: &'a Clause) -> Result<()> {
        let (is_for_target, side) = match clause.rows {
            Rows::Matched => return Ok(()),
            Rows::SourceOnly => (false, "NOT MATCHED has no document of the target"),
            Rows::TargetOnly => (true, "NOT MATCHED BY SOURCE has no row of the source"),
        };
        let condition = clause.condition.map(|at| &self.operands[at]);
        let mut columns = self
            .values(clause)
            .chain(condition)
            .flat_map(Expr::column_refs);
        match columns.find(|column| self.is_target_column(column) != is_for_target) {
            Some(column) => Err(invalid!("WHEN {side}, so it cannot read {column}").into()),
            None => Ok(()),
        }
    }

    /// Where the statement reads what a clause assigns.
    pub(super) fn of_assigned(&self, clause: &'a Clause) -> Result<ReadsAssigned> {
        // Removing an item moves another into its place.
        let removes_item = (clause.assignments().iter())
            .any(|(target, value)| target.is_item() && value.is_none());
        Ok(
            if removes_item || self.any_reads_assigned(self.values(clause), clause)? {
                ReadsAssigned::InValues
            } else if self.condition_reads_assigned(clause)? {
                ReadsAssigned::InCondition
            } else {
                ReadsAssigned::Nowhere
            },
        )
    }

    pub(super) fn condition_reads_assigned(&self, clause: &Clause) -> Result<bool> {
        self.any_reads_assigned(self.conditions.iter(), clause)
    }

    fn any_reads_assigned<'e>(
        &self,
        exprs: impl Iterator<Item = &'e Expr>,
        clause: &Clause,
    ) -> Result<bool> {
        let table = &self.change.table;
        let is_assigned = |name: &str| match &clause.action {
            ClauseAction::UpdateAll => !holds_address(name, table),
            // Every write changes the system columns.
            ClauseAction::Update(_) if SYSTEM_COLUMNS.contains(&name) => true,
            _ => {
                (clause.assignments().iter()).any(|(target, _)| target.property == name)
                    && name != "id"
                    && !table
                        .opened
                        .container
                        .key_paths
                        .iter()
                        .any(|path| path.is(name))
            }
        };
        let reads = |part: &Expr| {
            Ok(match part {
                Expr::Column(column) => self.is_target_column(column) && is_assigned(&column.name),
                // A subquery may read anything.
                other => matches!(
                    other,
                    Expr::ScalarSubquery(_)
                        | Expr::InSubquery(_)
                        | Expr::Exists(_)
                        | Expr::SetComparison(_)
                ),
            })
        };
        for expr in exprs {
            if expr.exists(reads)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns a warning if a join compares the text of the id or the key with another table's
    /// numbers. `'007'` equals 7, so the documents cannot be looked up.
    pub(super) fn lost_lookup_warning(&self, joined: &LogicalPlan) -> Option<String> {
        // These are compared as text.
        let (schema, guessed) = (joined.schema(), guessed_columns(joined));
        let sides = |condition: &'_ Expr| match condition {
            Expr::BinaryExpr(BinaryExpr {
                left,
                op: Operator::Eq,
                right,
            }) => {
                vec![
                    (Expr::clone(left), Expr::clone(right)),
                    (Expr::clone(right), Expr::clone(left)),
                ]
            }
            _ => Vec::new(),
        };
        let is_lost = |(key, other): &(Expr, Expr)| {
            let is_key = |column: &Column| {
                self.is_target_column(column) && holds_address(&column.name, &self.change.table)
            };
            key.try_as_col().is_some_and(is_key)
                && key.get_type(schema).is_ok_and(|own| is_text(&own))
                && other.get_type(schema).is_ok_and(|other| other.is_numeric())
                && other.any_column_refs()
                && other
                    .try_as_col()
                    .is_none_or(|column| !guessed.contains(column))
        };
        let conditions = self.conditions.iter().filter(|_| self.change.is_joined);
        let (key, other) = conditions
            .flat_map(split_conjunction)
            .flat_map(sides)
            .find(is_lost)?;
        Some(format!(
            "{key} is text and {other} is a number, so the documents cannot be looked up by it. To \
             read only those that are needed, write CAST({other} AS VARCHAR)"
        ))
    }

    /// Whether the statement reads an inferred column that can have misfits, which is any but text.
    /// In a comparison by order, a number is a misfit of text too.
    pub(super) fn may_read_misfit(&self) -> bool {
        let (table, mut exprs) = (
            &self.change.table,
            self.operands.iter().chain(&self.conditions),
        );
        let schema = table.schema();
        let is_typed = |column: &Column| {
            (schema.field_with_name(&column.name)).is_ok_and(|field| !is_text(field.data_type()))
        };
        let orders = |part: &Expr| match part {
            Expr::Exists(Exists { subquery, .. })
            | Expr::InSubquery(InSubquery { subquery, .. })
            | Expr::ScalarSubquery(subquery) => Ok(!ordered_texts(&subquery.subquery)?.is_empty()),
            _ => Ok(!ordered_values(part).is_empty()),
        };
        !table.is_declared()
            && exprs.any(|expr| {
                expr.column_refs().into_iter().any(is_typed) || expr.exists(orders).unwrap_or(true)
            })
    }
}
