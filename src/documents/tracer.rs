//! The state that the steps of tracing share, for one statement.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, ident};

use super::projection::project;
use super::source::ClassifyTable;
use crate::json::encoding::Encoding;
use crate::json::original::HIDDEN_PREFIX;

/// The kind of plan that is traced. It decides how a select list without marks is understood, and
/// whether objects are checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A SQL statement that writes its rows. A select list without marks may have been a wildcard.
    Statement,
    /// A DataFrame. A select list without marks is taken for a list of columns, unless it keeps
    /// every property.
    DataFrame,
    /// The rows of an UPDATE or a DELETE, which must not depend on an object that its inferred type
    /// shows only in part.
    Modification,
}

/// Traces the plans of one statement. The files for the kinds of plan node add its other methods.
pub(crate) struct Tracer {
    /// Tells which of the scanned tables can provide original JSON.
    pub(super) classify: ClassifyTable,
    pub(super) purpose: Purpose,
    /// The plan only copies whole documents, so scans can omit the JSON of single properties.
    pub(super) is_plain_copy: bool,
    /// How computed values are written as JSON.
    pub(super) encoding: Encoding,
    /// Whether a call of `to_json` has been rewritten, so that no node above can stay as it was.
    pub(super) has_rewritten_call: Cell<bool>,
    /// The number of hidden columns so far, which makes their names unique.
    hidden_count: Cell<usize>,
    /// The warnings to log when the write runs, without duplicates.
    pub(super) warnings: RefCell<BTreeSet<String>>,
}

impl Tracer {
    pub(crate) fn new(classify: ClassifyTable, purpose: Purpose, encoding: Encoding) -> Self {
        Self {
            classify,
            purpose,
            is_plain_copy: false,
            encoding,
            has_rewritten_call: Cell::new(false),
            hidden_count: Cell::new(0),
            warnings: RefCell::default(),
        }
    }

    /// Returns a number that no other hidden column of the statement has.
    pub(super) fn next_hidden_number(&self) -> usize {
        self.hidden_count.replace(self.hidden_count.get() + 1)
    }

    /// Appends `expr` to a node's `items` under a new hidden name, and returns a reference to that
    /// column.
    pub(super) fn add_hidden(&self, expr: Expr, items: &mut Vec<Expr>) -> Expr {
        let name = format!("{HIDDEN_PREFIX}{}", self.next_hidden_number());
        items.push(expr.alias(&name));
        ident(name)
    }

    pub(super) fn project(&self, input: LogicalPlan, items: Vec<Expr>) -> Result<LogicalPlan> {
        project(input, items)
    }

    /// Records a warning, to be logged when the write runs.
    pub(crate) fn warn(&self, message: String) {
        self.warnings.borrow_mut().insert(message);
    }

    /// Warns that `column` is computed from the view of `from`, and so loses its original JSON.
    pub(super) fn warn_computed_from_view(&self, column: &str, from: &str) {
        self.warn(format!(
            "{column} is computed from {from} as its inferred type shows it: fields that the \
             sample missed are lost, absent ones become null, and values of mixed kinds become \
             text"
        ));
    }
}
