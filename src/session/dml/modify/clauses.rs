//! Reads SET and WHEN clauses, and collects their conditions and values in a select list.

use datafusion::catalog::TableProvider;
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    Assignment, AssignmentTarget, Expr, Ident, MergeAction, MergeClause, MergeClauseKind,
    MergeInsertExpr, MergeInsertKind, ObjectName, SelectItem, Value,
};

use super::qualify::qualify_columns;
use super::statement::{Clause, ClauseAction, Operand, Rows};
use super::targets::{check_assignable, check_distinct, new_property_warning, read_target};
use crate::error::invalid;
use crate::json::fresh_name;
use crate::session::dml::values::with_no_cast_marker;
use crate::session::rewrite::tokens::{BY_NAME, DO_NOTHING};
use crate::session::rewrite::tree::{Names, quoted};
use crate::table::CosmosTable;
use crate::write::actions::Verb;
use crate::write::target::Target;

/// Reads the clauses of one statement.
pub(super) struct ClauseReader<'a> {
    table: &'a CosmosTable,
    /// The table's alias, or the parts of its name.
    table_name: Vec<&'a Ident>,
    verb: Verb,
    names: Names,
    /// In a NOT MATCHED clause, the one table whose columns it can read.
    only_table: Option<Ident>,
    /// Whether an UPDATE has a FROM, whose tables a bare name may also mean.
    pub(super) has_join: bool,
    operands: Vec<Expr>,
    warnings: Vec<String>,
}

impl<'a> ClauseReader<'a> {
    pub(super) fn new(
        table: &'a CosmosTable,
        table_name: Vec<&'a Ident>,
        verb: Verb,
        names: Names,
    ) -> Self {
        Self {
            table,
            table_name,
            verb,
            names,
            only_table: None,
            has_join: false,
            operands: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// Returns the select list, which is never empty, and the warnings.
    pub(super) fn finish(mut self) -> (Vec<SelectItem>, Vec<String>) {
        self.operands.push(Expr::value(Value::Null));
        let item = |(at, operand)| SelectItem::ExprWithAlias {
            expr: with_no_cast_marker(operand),
            alias: quoted(fresh_name(format_args!("operand {at}"))),
        };
        (
            self.operands.into_iter().enumerate().map(item).collect(),
            self.warnings,
        )
    }

    fn add_operand(&mut self, operand: &Expr) -> Result<Operand> {
        let mut operand = operand.clone();
        if let Some(only_table) = &self.only_table {
            // Only a name that the target has can be ambiguous.
            let schema = self.table.schema();
            let is_column = |name: &Ident| {
                schema.index_of(&self.names.read(name)).is_ok()
                    && !self.names.are_same(name, only_table)
                    && !self
                        .table_name
                        .iter()
                        .any(|own| self.names.are_same(name, own))
            };
            qualify_columns(&mut operand, only_table, is_column)?;
        }
        self.operands.push(operand);
        Ok(self.operands.len() - 1)
    }

    /// Like [`Self::add_operand`], but returns `None` for DEFAULT.
    fn add_value(&mut self, value: &Expr) -> Result<Option<Operand>> {
        let is_default = matches!(value, Expr::Identifier(word)
            if word.quote_style.is_none()
                && word.value.eq_ignore_ascii_case("DEFAULT")
                && self.table.schema().index_of(&word.value).is_err());
        (!is_default).then(|| self.add_operand(value)).transpose()
    }

    /// Reads the assignments of a SET.
    pub(super) fn update(&mut self, assignments: &[Assignment]) -> Result<ClauseAction> {
        let mut pairs: Vec<(&ObjectName, &Expr)> = Vec::new();
        for Assignment { target, value } in assignments {
            match (target, value) {
                (AssignmentTarget::ColumnName(name), value) => pairs.push((name, value)),
                (AssignmentTarget::Tuple(names), Expr::Tuple(values))
                    if names.len() == values.len() =>
                {
                    pairs.extend(names.iter().zip(values));
                }
                _ => {
                    return Err(invalid!(
                        "SET {target} needs as many values in brackets: or write a = x, b = y"
                    )
                    .into());
                }
            }
        }
        if let [(name, _)] = pairs[..]
            && let Some(action) = marked_action(name, ClauseAction::UpdateAll)
        {
            return Ok(action);
        }
        let mut assigned = Vec::new();
        for (name, value) in pairs {
            let target = read_target(name, &self.table_name, self.table)?;
            if self.verb == Verb::Update && self.is_own_column(value, &target) {
                continue;
            }
            let value = self.add_value(value)?;
            check_assignable(&target, value.is_none(), self.verb, self.table)?;
            let warning = new_property_warning(&target, value.is_none(), self.table);
            self.warnings
                .extend(warning.filter(|new| !self.warnings.contains(new)));
            assigned.push((target, value));
        }
        check_distinct(assigned.iter().map(|(target, _)| target))?;
        if assigned.is_empty() {
            return Err(nothing_assigned_error());
        }
        Ok(ClauseAction::Update(assigned))
    }

    /// Whether a value is just the column that it is assigned to.
    fn is_own_column(&self, value: &Expr, target: &Target) -> bool {
        let column = match (value, self.table_name.last()) {
            (Expr::Identifier(column), _) if !self.has_join => column,
            (Expr::CompoundIdentifier(path), Some(own))
                if let [table, column] = &path[..]
                    && self.names.are_same(table, own) =>
            {
                column
            }
            _ => return false,
        };
        *target == Target::top(&self.names.read(column))
            && self.table.schema().index_of(&target.property).is_ok()
    }

    /// Reads the WHEN clauses of a MERGE whose source has this name.
    pub(super) fn merge_clauses(
        &mut self,
        written: &[MergeClause],
        source: Option<&Ident>,
    ) -> Result<Vec<Clause>> {
        let mut clauses: Vec<Clause> = Vec::new();
        for clause in written {
            let (rows, only_table) = match clause.clause_kind {
                MergeClauseKind::Matched => (Rows::Matched, None),
                MergeClauseKind::NotMatched | MergeClauseKind::NotMatchedByTarget => {
                    (Rows::SourceOnly, source)
                }
                MergeClauseKind::NotMatchedBySource => {
                    (Rows::TargetOnly, self.table_name.last().copied())
                }
            };
            self.only_table = only_table.cloned();
            if clauses
                .iter()
                .any(|earlier| earlier.rows == rows && earlier.condition.is_none())
            {
                return Err(invalid!(
                    "a WHEN {} clause follows one without a condition, so it could never apply: \
                     put that one last",
                    clause.clause_kind
                )
                .into());
            }
            let condition = clause
                .predicate
                .as_ref()
                .map(|test| self.add_operand(test))
                .transpose()?;
            let action = match &clause.action {
                MergeAction::Delete { .. } => ClauseAction::Delete,
                MergeAction::Update(update) => self.update(&update.assignments)?,
                MergeAction::Insert(insert) => self.insert(insert)?,
            };
            if rows == Rows::TargetOnly && matches!(action, ClauseAction::UpdateAll) {
                return Err(invalid!(
                    "WHEN NOT MATCHED BY SOURCE has no source row for SET *: name the columns"
                )
                .into());
            }
            clauses.push(Clause {
                rows,
                condition,
                action,
            });
        }
        if clauses
            .iter()
            .all(|clause| matches!(clause.action, ClauseAction::Nothing))
        {
            return Err(invalid!(
                "this MERGE would change nothing: add a WHEN clause that updates, deletes or \
                 inserts"
            )
            .into());
        }
        Ok(clauses)
    }

    /// Reads the INSERT of a MERGE. Without a list of columns, it has the table's.
    fn insert(&mut self, insert: &MergeInsertExpr) -> Result<ClauseAction> {
        if let [name] = &insert.columns[..]
            && let Some(action) = marked_action(name, ClauseAction::InsertAll)
        {
            return Ok(action);
        }
        let values =
            match &insert.kind {
                MergeInsertKind::Values(values) if let [row] = &values.rows[..] => &row.content,
                _ => return Err(invalid!(
                    "the INSERT of a MERGE takes one row of VALUES, or * for the source's columns"
                )
                .into()),
            };
        let mut targets = Vec::new();
        for name in &insert.columns {
            let mut target = read_target(name, &self.table_name, self.table)?;
            let (Some(last), true) = (
                name.0.last().and_then(|part| part.as_ident()),
                target.steps.is_empty(),
            ) else {
                return Err(invalid!(
                    "INSERT cannot list the field {target}: give the whole object, as in {{a: 1}}"
                )
                .into());
            };
            // Unlike those of SET, DataFusion reads the columns of INSERT like any other name.
            target.property = self.names.read(last);
            targets.push(target);
        }
        if targets.is_empty() {
            targets.extend(
                self.table
                    .schema()
                    .fields()
                    .iter()
                    .map(|field| Target::top(field.name())),
            );
        }
        if targets.len() != values.len() {
            return Err(invalid!(
                "the INSERT has {} values for {} columns: list the columns to write",
                values.len(),
                targets.len()
            )
            .into());
        }
        let values: Vec<_> = values
            .iter()
            .map(|value| self.add_value(value))
            .collect::<Result<_>>()?;
        Ok(ClauseAction::Insert(
            targets.into_iter().zip(values).collect(),
        ))
    }
}

/// Returns the action that a respelled clause stands for. `all` is the one for `*`.
fn marked_action(name: &ObjectName, all: ClauseAction) -> Option<ClauseAction> {
    match name.to_string().as_str() {
        BY_NAME => Some(all),
        DO_NOTHING => Some(ClauseAction::Nothing),
        _ => None,
    }
}

pub(super) fn nothing_assigned_error() -> DataFusionError {
    invalid!("this UPDATE would change nothing: it assigns each column to itself").into()
}
