//! Makes values mean what they are, where their types would mislead DataFusion.
//!
//! `walk` visits each expression of a plan with the `origin` of its operands, and `operands` gives
//! those of any comparison. These files then correct the expression, warn of it or refuse it:
//!
//! | File | Example |
//! | --- | --- |
//! | `epochs` | `_ts >= DATE '2026-03-01'` |
//! | `zones` | `now() AT TIME ZONE 'Asia/Tokyo'` |
//! | `time_patterns` | `to_char(at, 'YYYY-MM')` |
//! | `similar_to` | `name SIMILAR TO 'K%'` |
//! | `quantities` | `now() - at < INTERVAL '1 day'` |
//! | `inferred` | `ORDER BY` a column of mixed kinds; `done / due` |
//! | `guessed` | `id IN (SELECT id FROM 'digits.csv')` |
//!
//! A second pass over a plan changes nothing, since a view or a prepared statement gets two.

mod context;
mod epochs;
mod guessed;
mod inferred;
mod operands;
mod origin;
mod quantities;
mod similar_to;
mod time_patterns;
mod walk;
mod zones;

use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::{DdlStatement, Expr, ExprSchemable, LogicalPlan, Statement};
use datafusion::optimizer::AnalyzerRule;

use self::context::Context;
use self::operands::visit_operands;
use self::walk::{Site, walk};
use super::comparisons::remove_provisional_cast;
use crate::table::sources::ask_scanned;
use crate::table::sources::reads_documents;
use crate::warning::warning;

/// The analyzer rule `cosmos_values`. It leaves a statement that reads no documents as DataFusion
/// would have planned it.
#[derive(Debug)]
pub(in crate::session) struct StoredValues;

impl AnalyzerRule for StoredValues {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if reads_documents(&plan)? {
            return Ok(correct(plan, config)?.0);
        }
        walk(plan, &mut |expr, _| Ok(remove_provisional_cast(expr)))
    }

    fn name(&self) -> &'static str {
        "cosmos_values"
    }
}

/// Corrects a statement of `CosmosSession::sql` now, if the analyzer rule would not do so in time.
///
/// That rule skips a statement that reads no documents. And before it runs, DataFusion adds casts
/// to a view, and optimizes a prepared statement. `has_typed_parameters` says that a PREPARE
/// declares the types of its parameters.
pub(in crate::session) fn correct_early(
    plan: LogicalPlan,
    has_typed_parameters: bool,
    config: &ConfigOptions,
) -> Result<LogicalPlan> {
    let is_stored = matches!(
        plan,
        LogicalPlan::Statement(_) | LogicalPlan::Ddl(DdlStatement::CreateView(_))
    );
    if !is_stored && reads_documents(&plan)? {
        return Ok(plan);
    }
    let (mut plan, has_integer_parameter) = correct(plan, config)?;
    // EXECUTE would cast the value for `n > $1` to the inferred type: 2.5 to 2, and a date to days.
    if let LogicalPlan::Statement(Statement::Prepare(prepare)) = &mut plan
        && has_integer_parameter
        && !has_typed_parameters
    {
        prepare.fields.clear();
    }
    Ok(plan)
}

/// Marks a named cast of a value that is never NULL as such, for the query of a table in memory.
///
/// DataFusion plans such a cast as nullable as its operand, runs it as nullable as its target
/// field, and refuses to keep batches that differ from the plan.
pub(in crate::session) fn with_exact_cast_nullability(plan: LogicalPlan) -> Result<LogicalPlan> {
    walk(plan, &mut |expr, site| match expr {
        Expr::Cast(cast)
            if !cast.field.name().is_empty()
                && cast.expr.nullable(site.schema).is_ok_and(|it| !it) =>
        {
            Arc::make_mut(&mut cast.field).set_nullable(false);
            Ok(true)
        }
        _ => Ok(false),
    })
}

/// Returns the corrected plan, and whether one of its operands is an integer parameter.
fn correct(plan: LogicalPlan, config: &ConfigOptions) -> Result<(LogicalPlan, bool)> {
    let mut context = Context {
        is_change: is_change(&plan)?,
        zone: config.execution.time_zone.as_deref().map(Arc::from),
        ..Context::default()
    };
    let plan = walk(plan, &mut |expr, site| visit(expr, site, &mut context))?;
    for message in context.warnings {
        warning!("{message}");
    }
    Ok((plan, context.has_integer_parameter))
}

/// Applies every check to one expression. Returns whether one has changed it.
fn visit(expr: &mut Expr, site: &Site<'_>, context: &mut Context) -> Result<bool> {
    if matches!(
        expr,
        Expr::BinaryExpr(_) | Expr::Between(_) | Expr::InList(_)
    ) {
        expr.apply_children(|operand| {
            context.has_integer_parameter |= matches!(operand, Expr::Placeholder(parameter)
                if parameter.field.as_ref().is_some_and(|field| field.data_type().is_integer()));
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    inferred::check_sort_key(site, context)?;
    inferred::check_choice(expr, site, context)?;
    Ok(remove_provisional_cast(expr)
        || similar_to::rewrite(expr)?
        || time_patterns::translate_call(expr)?
        || epochs::convert(expr, site, context)?
        || zones::convert(expr, site, context)
        || inferred::check_division(expr, site, context)
        || visit_operands(expr, site, |operands, test| {
            inferred::check_comparison(operands, test, site, context)?;
            Ok(epochs::compare(operands, test, context)?
                | guessed::compare(operands, test, context)?
                | zones::compare(operands, test)
                | quantities::compare(operands, test))
        })?)
}

/// Whether a plan's rows decide which documents are changed or deleted.
fn is_change(plan: &LogicalPlan) -> Result<bool> {
    let mut is_found = false;
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            is_found |= ask_scanned(scan, |table| table.is_for_modification()) == Some(true);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(is_found)
}
