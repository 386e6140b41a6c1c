//! Plans an UPDATE, a DELETE, a MERGE or a TRUNCATE on a container.
//!
//! The statement becomes a query for the address of each document (its id, etag and partition key)
//! and its new values. So it can have any condition or join that a query can, and a join's keys
//! reach the scan. `write/modify.rs` writes the rows of that query.
//!
//! 1. `syntax` splits the SQL into a query and a `Change` (in `statement`), with `clauses` and
//!    `qualify` for SET and WHEN. `from_datafusion` does the same for a plan that DataFusion has
//!    made. `targets` checks what is assigned.
//! 2. DataFusion plans the query, and fills in any parameters. `second_copy` checks its joins.
//! 3. `plan` makes the write from the two. `columns` chooses the form in which each value is
//!    stored, `reads` finds out whether the statement depends on what it assigns, and `merge`
//!    chooses each row's clause.

mod clauses;
mod columns;
mod from_datafusion;
mod merge;
mod plan;
mod qualify;
mod reads;
mod second_copy;
mod statement;
mod syntax;
mod targets;

pub(in crate::session) use self::from_datafusion::from_datafusion;
pub(in crate::session) use self::plan::plan;
pub(in crate::session) use self::statement::Change;
pub(in crate::session) use self::syntax::ChangeSyntax;
