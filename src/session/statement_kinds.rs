//! Tells the kinds of parsed statement that a session treats in a way of their own.

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

/// Whether DataFusion answers the statement from its list of every table.
pub(super) fn lists_all_tables(statement: &Statement, state: &SessionState) -> Result<bool> {
    let references = state.resolve_table_references(statement)?;
    let reads_information_schema = references
        .iter()
        .any(|table| table.schema() == Some("information_schema"));
    let shows_all = match statement {
        Statement::Statement(inner) => matches!(
            **inner,
            ast::Statement::ShowTables { .. } | ast::Statement::Query(_)
        ),
        _ => true,
    };
    Ok(reads_information_schema && shows_all)
}

/// Whether the statement writes rows, to a table or to files.
pub(super) fn is_write(statement: &Statement) -> bool {
    use ast::Statement::{Delete, Insert, Merge, Truncate, Update};
    match statement {
        Statement::Statement(inner) => matches!(
            **inner,
            Delete(_) | Insert(_) | Merge(_) | Truncate(_) | Update(_)
        ),
        other => matches!(other, Statement::CopyTo(_)),
    }
}

/// Whether the statement is a SHOW, which DataFusion plans as a query.
pub(super) fn is_show(statement: &Statement) -> bool {
    use ast::Statement::{ShowColumns, ShowCreate, ShowFunctions, ShowTables, ShowVariable};
    matches!(statement, Statement::Statement(inner) if matches!(**inner,
        ShowColumns { .. } | ShowCreate { .. } | ShowFunctions { .. } | ShowTables { .. }
        | ShowVariable { .. }))
}

pub(super) fn is_show_tables(statement: &Statement) -> bool {
    let Statement::Statement(inner) = statement else {
        return false;
    };
    matches!(**inner, ast::Statement::ShowTables { .. })
}
