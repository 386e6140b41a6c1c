//! Splits the syntax tree of an UPDATE, a DELETE or a MERGE into a query and a `Change`.
//!
//! | Statement | Query |
//! | --- | --- |
//! | `UPDATE t SET a = x FROM s WHERE c` | `SELECT x FROM t, s WHERE c` |
//! | `DELETE FROM t USING s WHERE c` | `SELECT NULL FROM t, s WHERE c` |
//! | `MERGE INTO t USING s ON c WHEN MATCHED AND d THEN UPDATE SET a = x` | `SELECT d, x FROM s JOIN t ON c` |
//!
//! The join of a MERGE is an outer one on each side that has a NOT MATCHED clause.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    self, Assignment, AssignmentTarget, FromTable, Ident, Join, JoinConstraint, JoinOperator,
    LimitClause, ObjectName, Query, SetExpr, TableAlias, TableFactor, TableWithJoins,
    UpdateTableFromKind, With,
};

use super::clauses::ClauseReader;
use super::statement::{Change, Clause, ClauseAction, Rows};
use crate::error::invalid;
use crate::json::fresh_name;
use crate::json::original::{HIDDEN_PREFIX, Original};
use crate::session::rewrite::opened_tables::{OpenedTables, placeholder};
use crate::session::rewrite::system_columns::SystemColumns;
use crate::session::rewrite::tokens::SUBSCRIPT_QUOTE;
use crate::session::rewrite::tree::{
    Names, alias, qualifier, query, quoted, walk_exprs, without_joins,
};
use crate::table::CosmosTable;
use crate::write::actions::Verb;

/// The syntax tree of one of these statements.
pub(in crate::session) struct ChangeSyntax<'a> {
    with: Option<&'a With>,
    kind: Kind<'a>,
    pub(in crate::session) table_name: &'a ObjectName,
    table_alias: Option<&'a TableAlias>,
}

#[derive(Clone, Copy)]
enum Kind<'a> {
    Update(&'a ast::Update),
    Delete(&'a ast::Delete),
    Merge(&'a ast::Merge),
}

impl<'a> ChangeSyntax<'a> {
    /// Returns `None` for any other statement, and for one whose target is no named table.
    pub(in crate::session) fn of(sql: &'a ast::Statement) -> Option<Self> {
        let (with, sql) = match sql {
            ast::Statement::Query(query) => match query.body.as_ref() {
                SetExpr::Update(sql) | SetExpr::Delete(sql) | SetExpr::Merge(sql) => {
                    (query.with.as_ref(), sql)
                }
                _ => return None,
            },
            sql => (None, sql),
        };
        let (kind, target) = match sql {
            ast::Statement::Update(update) => (Kind::Update(update), &update.table.relation),
            ast::Statement::Delete(delete) => (
                Kind::Delete(delete),
                &deleted_from(delete).first()?.relation,
            ),
            ast::Statement::Merge(merge) => (Kind::Merge(merge), &merge.table),
            _ => return None,
        };
        let TableFactor::Table { name, alias, .. } = target else {
            return None;
        };
        Some(Self {
            with,
            kind,
            table_name: name,
            table_alias: alias.as_ref(),
        })
    }

    fn verb(&self) -> Verb {
        match self.kind {
            Kind::Update(_) => Verb::Update,
            Kind::Delete(_) => Verb::Delete,
            Kind::Merge(_) => Verb::Merge,
        }
    }

    /// Fails for `SET s.n`, where `s` is a table of the statement. That would add an object `s`.
    fn check_no_table_is_assigned(&self, clauses: &[Clause], table: &CosmosTable) -> Result<()> {
        let mut tables = Vec::from_iter(self.table_name.0.last().and_then(|it| it.as_ident()));
        match self.kind {
            Kind::Merge(merge) => tables.extend(qualifier(&merge.source)),
            Kind::Update(update) => {
                for from in updated_from(update) {
                    let joined = from.joins.iter().map(|join| &join.relation);
                    tables.extend(joined.chain([&from.relation]).filter_map(qualifier));
                }
            }
            Kind::Delete(_) => {}
        }
        for (target, _) in clauses.iter().flat_map(Clause::assignments) {
            let name = &target.property;
            if !target.steps.is_empty()
                && tables.iter().any(|table| table.value == *name)
                && table.schema().index_of(name).is_err()
            {
                return Err(invalid!(
                    "SET {target} begins with the name of a table, and only the target's own \
                     properties can be assigned: leave {name} out"
                )
                .into());
            }
        }
        Ok(())
    }

    /// Fails if DataFusion would misread the statement, which is left to it for this reason.
    pub(in crate::session) fn check_is_standard(&self, reason: &str) -> Result<()> {
        let keyword = self.verb().keyword();
        let refuse = |what: &str| Err(invalid!("this {keyword} {what}, since {reason}").into());
        if self.with.is_some() {
            return refuse("needs a subquery in place of its WITH");
        }
        if let (Kind::Delete(delete), Some(alias)) = (self.kind, self.table_alias)
            && is_qualifier_in(&alias.name, delete.selection.clone())?
        {
            return refuse("must call its table by its own name, and not by an alias");
        }
        let has_subscript = |assignment: &Assignment| {
            matches!(&assignment.target, AssignmentTarget::ColumnName(name)
                if (name.0.iter().filter_map(|part| part.as_ident())).any(|part| part.quote_style == Some(SUBSCRIPT_QUOTE)))
        };
        let is_respelled = match self.kind {
            Kind::Update(update) => {
                update.assignments.iter().any(has_subscript) || !assigns_columns(update)
            }
            Kind::Delete(_) => false,
            Kind::Merge(merge) => merge.clauses.iter().any(|clause| match &clause.action {
                ast::MergeAction::Update(update)
                    if update.assignments.iter().any(has_subscript) =>
                {
                    true
                }
                action => action.to_string().contains(HIDDEN_PREFIX),
            }),
        };
        if is_respelled {
            return refuse("can only assign whole columns by name, each once");
        }
        Ok(())
    }

    /// Returns the statement's query and the rest of it. The target's scan is added to `tables`.
    pub(in crate::session) fn to_query(
        &self,
        name: TableReference,
        table: CosmosTable,
        tables: &mut OpenedTables,
        system: &SystemColumns,
        names: Names,
    ) -> Result<(Box<Query>, Change)> {
        table.check_writable()?;
        let table_name: Vec<&Ident> = match self.table_alias {
            Some(alias) => vec![&alias.name],
            None => self
                .table_name
                .0
                .iter()
                .filter_map(|part| part.as_ident())
                .collect(),
        };
        let own_name = table_name
            .last()
            .map_or(String::new(), |name| names.read(name));
        let mut reader = ClauseReader::new(&table, table_name, self.verb(), names);

        let clauses = match self.kind {
            Kind::Update(update) => {
                reader.has_join = update.from.is_some();
                vec![Clause::only(reader.update(&update.assignments)?)]
            }
            Kind::Delete(_) => vec![Clause::only(ClauseAction::Delete)],
            Kind::Merge(merge) => {
                reader.merge_clauses(&merge.clauses, qualifier(&named_source(merge)))?
            }
        };
        let (items, warnings) = reader.finish();
        self.check_no_table_is_assigned(&clauses, &table)?;
        let mut change = Change {
            name: name.clone(),
            verb: self.verb(),
            is_joined: false,
            clauses,
            warnings,
            table,
        };
        let scanned = (change.table)
            .with_system_columns(system.meant_for(&own_name))
            .with_address_column(stored_columns(&change));
        let target = placeholder(
            tables.add(name, Arc::new(scanned)),
            self.table_alias.cloned(),
        );
        let (from, condition, limit) = match self.kind {
            Kind::Merge(merge) => (vec![merge_join(merge, target, &change)], None, None),
            Kind::Update(update) => {
                let others = updated_from(update);
                (
                    [&[without_joins(target)], others].concat(),
                    update.selection.clone(),
                    update.limit.clone(),
                )
            }
            Kind::Delete(delete) => {
                let others = delete.using.as_deref().unwrap_or_default();
                (
                    [&[without_joins(target)], others].concat(),
                    delete.selection.clone(),
                    delete.limit.clone(),
                )
            }
        };
        change.is_joined = from.len() > 1 || change.verb == Verb::Merge;
        if change.is_joined && limit.is_some() {
            let keyword = change.verb.keyword();
            return Err(invalid!(
                "{keyword} with another table cannot have LIMIT: limit that table"
            )
            .into());
        }
        let mut query = query(items, from, condition)?;
        query.with = self.with.cloned();
        query.limit_clause = limit.map(|limit| LimitClause::LimitOffset {
            limit: Some(limit),
            offset: None,
            limit_by: Vec::new(),
        });
        Ok((query, change))
    }
}

/// Returns the tables in the FROM of an UPDATE.
fn updated_from(update: &ast::Update) -> &[TableWithJoins] {
    match &update.from {
        Some(UpdateTableFromKind::BeforeSet(from) | UpdateTableFromKind::AfterSet(from)) => from,
        None => &[],
    }
}

/// Whether a dotted name in a condition begins with `name`.
fn is_qualifier_in(name: &Ident, mut condition: Option<ast::Expr>) -> Result<bool> {
    let mut is_found = false;
    walk_exprs(&mut condition, |part| {
        is_found |= matches!(part, ast::Expr::CompoundIdentifier(path)
            if path[0].value.eq_ignore_ascii_case(&name.value));
        Ok(())
    })?;
    Ok(is_found)
}

/// Whether each target is another column. DataFusion takes `SET address.city` for `SET city`,
/// and keeps only the last value for a column.
fn assigns_columns(update: &ast::Update) -> bool {
    let (own, mut columns) = (qualifier(&update.table.relation), BTreeSet::new());
    update.assignments.iter().all(|assignment| {
        let AssignmentTarget::ColumnName(name) = &assignment.target else {
            return true;
        };
        let mut parts = name.0.iter().rev().filter_map(|part| part.as_ident());
        parts
            .next()
            .is_some_and(|column| columns.insert(&column.value))
            && (parts.next().zip(own))
                .is_none_or(|(table, own)| table.value.eq_ignore_ascii_case(&own.value))
    })
}

fn deleted_from(delete: &ast::Delete) -> &[TableWithJoins] {
    let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) = &delete.from;
    tables
}

/// Returns the source of a MERGE, with an alias if it is a subquery or a function without one.
fn named_source(merge: &ast::Merge) -> TableFactor {
    let mut source = merge.source.clone();
    if let TableFactor::Derived {
        alias: none @ None, ..
    }
    | TableFactor::TableFunction {
        alias: none @ None, ..
    }
    | TableFactor::Table {
        alias: none @ None,
        args: Some(_),
        ..
    } = &mut source
    {
        *none = Some(alias(quoted(fresh_name("source")), Vec::new()));
    }
    source
}

/// Returns the join of a MERGE. The source is on the left, from where its keys can reach the scan.
fn merge_join(merge: &ast::Merge, target: TableFactor, change: &Change) -> TableWithJoins {
    let on = JoinConstraint::On(ast::Expr::clone(&merge.on));
    let join_operator = match (
        change.has_clause_for(Rows::SourceOnly),
        change.has_clause_for(Rows::TargetOnly),
    ) {
        (false, false) => JoinOperator::Inner(on),
        (true, false) => JoinOperator::LeftOuter(on),
        (false, true) => JoinOperator::RightOuter(on),
        (true, true) => JoinOperator::FullOuter(on),
    };
    TableWithJoins {
        relation: named_source(merge),
        joins: vec![Join {
            relation: target,
            global: false,
            join_operator,
        }],
    }
}

/// Returns a hidden column for the stored JSON of each property that the statement may assign. The
/// optimizer drops those that turn out not to be needed.
fn stored_columns(change: &Change) -> Vec<FieldRef> {
    let (schema, mut properties) = (change.table.schema(), BTreeSet::new());
    for clause in &change.clauses {
        properties.extend(
            clause
                .assignments()
                .iter()
                .map(|(target, _)| &target.property),
        );
        if clause.has_wildcard() {
            properties.extend(schema.fields().iter().map(|field| field.name()));
        }
    }
    properties
        .into_iter()
        .map(|name| Original::before_update(name))
        .collect()
}
