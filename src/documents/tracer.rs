//! The state that the steps of tracing share.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident};

use super::source::ClassifyTable;
use crate::json::encoding::Encoding;
use crate::json::original::HIDDEN;

/// What a plan was made by, and for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A statement that writes its rows. A select list without marks may have been a wildcard.
    Statement,
    /// A DataFrame, whose select lists are most likely just that.
    DataFrame,
    /// The rows of an UPDATE or a DELETE, which must not depend on a part of a value.
    Modification,
}

/// Traces the plans of one statement.
pub(crate) struct Tracer {
    pub(super) classify: ClassifyTable,
    pub(super) purpose: Purpose,
    /// Only whole documents are wanted.
    pub(super) is_plain_copy: bool,
    pub(super) encoding: Encoding,
    hidden_count: Cell<usize>,
    pub(super) warnings: RefCell<BTreeSet<String>>,
}

impl Tracer {
    pub(crate) fn new(classify: ClassifyTable, purpose: Purpose, encoding: Encoding) -> Self {
        Self {
            classify,
            purpose,
            is_plain_copy: false,
            encoding,
            hidden_count: Cell::new(0),
            warnings: RefCell::default(),
        }
    }

    pub(super) fn next_hidden_number(&self) -> usize {
        self.hidden_count.replace(self.hidden_count.get() + 1)
    }

    /// Adds an expression to a node's as a hidden column, and returns that column.
    pub(super) fn add_hidden(&self, expr: Expr, items: &mut Vec<Expr>) -> Expr {
        let name = format!("{HIDDEN}{}", self.next_hidden_number());
        items.push(expr.alias(&name));
        ident(name)
    }

    pub(super) fn project(&self, input: LogicalPlan, items: Vec<Expr>) -> Result<LogicalPlan> {
        LogicalPlanBuilder::from(input).project(items)?.build()
    }

    pub(crate) fn warn(&self, message: String) {
        self.warnings.borrow_mut().insert(message);
    }

    pub(super) fn warn_computed_from_view(&self, column: &str, from: &str) {
        self.warn(format!(
            "{column} is computed from {from} as its inferred type shows it: fields that the sample \
             missed are lost, absent ones become null, and values of mixed kinds become text"
        ));
    }
}
