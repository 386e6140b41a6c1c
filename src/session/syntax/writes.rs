//! Checks the clauses of INSERT, UPDATE, DELETE, MERGE and TRUNCATE, whatever their table is.

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    Delete, FromTable, Insert, Merge, MergeAction, MergeClause, MergeInsertExpr, MergeUpdateExpr,
    Query, SetExpr, Statement, TableFactor, Truncate, TruncateTableTarget, Update, With,
};

use super::refusal::{LEAVE_OUT, refuse_any};
use crate::error::invalid;
use crate::session::rewrite::tree::{Names, count_reads, only_part};
use crate::warning::warning;

const RETURNING: &str = "RETURNING or OUTPUT";
const COUNTS: &str = "a write returns the number of documents, so select them before or after it";
const IN_SUBQUERY: &str = "choose the documents in a subquery";

/// Returns the write that stands in place of a query's SELECT.
#[rustfmt::skip]
pub(super) fn in_body(query: &Query) -> Option<&Statement> {
    match query.body.as_ref() {
        SetExpr::Insert(write) | SetExpr::Update(write) | SetExpr::Delete(write)
        | SetExpr::Merge(write) => Some(write),
        SetExpr::Select(_) | SetExpr::Query(_) | SetExpr::Values(_) | SetExpr::Table(_)
        | SetExpr::SetOperation { left: _, op: _, set_quantifier: _, right: _ } => None,
    }
}

/// Checks a write, and the WITH before it.
#[rustfmt::skip]
pub(super) fn check(write: &Statement, with: Option<&With>, names: Names) -> Result<()> {
    let (verb, target) = match write {
        Statement::Insert(insert) => return check_insert(insert),
        Statement::Update(Update {
            update_token: _, optimizer_hints, table, assignments: _, from: _, selection: _,
            returning, output, or, order_by, limit: _,
        }) => {
            refuse_any(&[
                (returning.is_some() || output.is_some(), RETURNING, COUNTS),
                (!order_by.is_empty(), "UPDATE with ORDER BY", IN_SUBQUERY),
                (!table.joins.is_empty(), "UPDATE with JOIN", "write UPDATE t SET ... FROM s WHERE ..."),
                (or.is_some() || !optimizer_hints.is_empty(), "UPDATE with OR or a hint", LEAVE_OUT),
            ])?;
            ("UPDATE", &table.relation)
        }
        Statement::Delete(Delete {
            delete_token: _, optimizer_hints, tables,
            from: FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from),
            using: _, selection: _, returning, output, order_by, limit: _,
        }) => {
            let has_one_table = tables.is_empty() && matches!(&from[..], [only] if only.joins.is_empty());
            refuse_any(&[
                (returning.is_some() || output.is_some(), RETURNING, COUNTS),
                (!order_by.is_empty(), "DELETE with ORDER BY", IN_SUBQUERY),
                (!has_one_table, "DELETE from several tables", "write DELETE FROM t USING s WHERE ..."),
                (!optimizer_hints.is_empty(), "DELETE with a hint", LEAVE_OUT),
            ])?;
            let Some(first) = from.first() else { return Ok(()) };
            ("DELETE", &first.relation)
        }
        Statement::Merge(Merge {
            merge_token: _, optimizer_hints, into: _, table, source: _, on: _, clauses, output,
        }) => {
            refuse_any(&[
                (output.is_some(), RETURNING, COUNTS),
                (!optimizer_hints.is_empty(), "MERGE with a hint", LEAVE_OUT),
                (clauses.iter().any(has_where), "WHERE in a clause of MERGE", "write WHEN MATCHED AND ... THEN"),
            ])?;
            ("MERGE", table)
        }
        // No table inherits from another, so the asterisk adds none.
        Statement::Truncate(Truncate {
            table_names, partitions, table: _, if_exists: _, identity: _, cascade: _, on_cluster: _,
        }) => {
            let is_part = |TruncateTableTarget { name: _, only, has_asterisk: _ }: &_| *only;
            let is_narrowed = partitions.is_some() || table_names.iter().any(is_part);
            return refuse_any(&[(is_narrowed, "TRUNCATE with PARTITION or ONLY", "write DELETE ... WHERE")]);
        }
        _ => return Ok(()),
    };
    let TableFactor::Table { name, alias, args, sample, partitions, version, .. } = target else {
        return Ok(());
    };
    // `tables` checks the rest, as for any table.
    if args.is_some() || sample.is_some() || !partitions.is_empty() || version.is_some() {
        return Err(invalid!("{verb} cannot be narrowed as in {target}: use WHERE").into());
    }
    let renames = alias.as_ref().is_some_and(|alias| !alias.columns.is_empty());
    refuse_any(&[(renames, "a list of columns after the alias of a write's table", LEAVE_OUT)])?;

    // In T-SQL, such a statement changes the rows of the WITH query.
    let (Some(name), Some(with)) = (only_part(name), with) else { return Ok(()) };
    let Some(at) = with.cte_tables.iter().position(|cte| names.are_same(&cte.alias.name, name)) else {
        return Ok(());
    };
    let reads = count_reads(&mut write.clone(), name, names)?
        + count_reads(&mut with.cte_tables[at + 1..].to_vec(), name, names)?;
    let message = format!(
        "this {verb} is on the whole table {name}, and not on the WITH query of that name"
    );
    // The target itself is one of them.
    if reads == 1 {
        return Err(invalid!(
            "{message}, so it could change every document: put the query's condition in the {verb}"
        ).into());
    }
    warning!("{message}: give the query another name");
    Ok(())
}

#[rustfmt::skip]
fn check_insert(insert: &Insert) -> Result<()> {
    // `dml/insert_query` leaves a statement with one of the other clauses for DataFusion to refuse.
    let Insert {
        insert_token: _, optimizer_hints: _, or: _, ignore: _, into: _, table: _, table_alias: _,
        columns: _, overwrite, source: _, assignments, partitioned: _, after_columns: _,
        has_table_keyword: _, on: _, returning, output, replace_into, priority: _, insert_alias: _,
        settings: _, format_clause: _, multi_table_insert_type, multi_table_into_clauses,
        multi_table_when_clauses, multi_table_else_clause,
    } = insert;
    let has_several_tables = multi_table_insert_type.is_some() || !multi_table_into_clauses.is_empty()
        || !multi_table_when_clauses.is_empty() || multi_table_else_clause.is_some();
    let replaces = *replace_into || insert.or.is_some();
    refuse_any(&[
        (returning.is_some() || output.is_some(), RETURNING, COUNTS),
        (!assignments.is_empty(), "INSERT ... SET", "write INSERT INTO t (columns) VALUES (...)"),
        (has_several_tables, "INSERT into several tables", "write one INSERT for each"),
        (*overwrite && replaces, "OVERWRITE together with OR or REPLACE", "choose one"),
    ])
}

#[rustfmt::skip]
fn has_where(MergeClause { when_token: _, clause_kind: _, predicate: _, action }: &MergeClause) -> bool {
    match action {
        MergeAction::Insert(MergeInsertExpr {
            insert_token: _, columns: _, kind_token: _, kind: _, insert_predicate,
        }) => insert_predicate.is_some(),
        MergeAction::Update(MergeUpdateExpr {
            update_token: _, assignments: _, update_predicate, delete_predicate,
        }) => update_predicate.is_some() || delete_predicate.is_some(),
        MergeAction::Delete { delete_token: _ } => false,
    }
}
