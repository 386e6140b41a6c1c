//! Makes sure that a statement is honoured in full, or refused.
//!
//! The parser takes the clauses of many dialects, and DataFusion 55 drops some of them without a
//! word. So each node of the syntax tree is taken apart here with no `..`, which makes a parser's
//! new field a compile error. A field that is bound to `_` is carried out or refused by DataFusion,
//! or changes no result. These lists of fields and clauses are laid out as tables, so rustfmt skips
//! them.
//!
//! | File | Job |
//! | --- | --- |
//! | `tokens` | refuses text that the parser would misread, such as `1_000` |
//! | `precedence` | groups operators as PostgreSQL does |
//! | `statements`, `writes`, `queries`, `tables`, `expressions`, `functions` | check those nodes |
//! | `windows` | puts the definitions of named windows in their place |

mod expressions;
mod functions;
pub(super) mod precedence;
mod queries;
mod refusal;
mod statements;
pub(super) mod tables;
pub(super) mod tokens;
mod windows;
mod writes;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;

use super::rewrite;
use super::rewrite::tree::{Names, Node, Tree, walk, walk_exprs};
use crate::error::invalid;
use crate::warning::warning;

/// Fails for a clause that DataFusion would drop, or spells it so that DataFusion carries it out.
///
/// This must come before any other rewrite, since it regroups operators that have no brackets.
pub(super) fn check(statement: &mut Statement, state: &SessionState) -> Result<()> {
    rewrite::calls(statement, state)?;
    precedence::regroup(&mut Tree(statement))?;
    rewrite::clauses(statement, state)?;
    let mut may_write = statements::check(statement, state)?;
    let mut count_write = || {
        if std::mem::take(&mut may_write) {
            return Ok(());
        }
        Err(invalid!(
            "a query within a statement cannot have INSERT, UPDATE, DELETE, MERGE or INTO: run \
             that as a statement of its own"
        ))
    };
    let (tree, names) = (&mut Tree(statement), Names::of(state));
    walk(tree, |node| match node {
        Node::Query(query) => {
            if writes::in_body(query).is_some() {
                count_write()?;
            }
            queries::check_query(query, names)
        }
        Node::Select(select) => {
            if select.into.is_some() {
                count_write()?;
            }
            queries::check_select(select, names)
        }
        Node::Table(table) => tables::check(table, state),
        Node::Name(_) | Node::Expr(_) | Node::BeforeExpr(_) => Ok(()),
    })?;
    // This is a second walk, so that named windows are in place.
    let mut text_type = None;
    walk_exprs(tree, |expr| {
        text_type = text_type.take().or(expressions::cast_with_length(expr));
        expressions::check(expr, state)
    })?;
    if let Some(text_type) = text_type {
        warning!("a cast to {text_type} does not shorten text: for that, write left(x, length)");
    }
    Ok(())
}
