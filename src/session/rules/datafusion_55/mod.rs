//! Corrects or refuses the plans that DataFusion 55 answers wrongly.
//!
//! A number such as #24787 is an issue or a pull request in apache/datafusion. Delete a correction
//! when `tests/sql` passes without it.
//!
//! | When | Entry | Files |
//! | --- | --- | --- |
//! | while SQL is planned | [`WiderSums`], [`correct_calls`] | `arithmetic`, `functions` |
//! | before DataFusion's analyzer | [`CorrectPlan`] | `not_in`, `join_conditions`, `set_operations`, `aggregates` |
//! | around its optimizer rules | [`guard`] | `optimizer`, `simplifier`, `time_units`, `subqueries`, `correlation` |
//! | after them | [`finish`] | `nested_nulls`, `zeros`, `lambda_names`, `shortcuts` |
//! | among its physical rules | a rule in each file | `filter_pushdown`, `constants`, `offsets`, `nested_keys`, `windows` |
//!
//! `named` has what they share.

mod aggregates;
mod arithmetic;
mod constants;
mod correlation;
mod filter_pushdown;
mod functions;
mod join_conditions;
mod lambda_names;
mod named;
mod nested_keys;
mod nested_nulls;
mod not_in;
mod offsets;
mod optimizer;
mod set_operations;
mod shortcuts;
mod simplifier;
mod subqueries;
mod time_units;
mod windows;
mod zeros;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;

pub(in crate::session) use self::arithmetic::WiderSums;
pub(in crate::session) use self::constants::HideOptionalConstants;
pub(in crate::session) use self::filter_pushdown::PushUnambiguousFilters;
pub(in crate::session) use self::functions::correct_calls;
pub(in crate::session) use self::join_conditions::outer_references;
pub(in crate::session) use self::nested_keys::DropNestedKeyFilters;
pub(in crate::session) use self::offsets::SortAboveOffsets;
pub(in crate::session) use self::optimizer::guard;
pub(in crate::session) use self::windows::AwaitNullPeers;

/// The analyzer rule that applies the corrections which need a plan as it was written.
#[derive(Debug)]
pub(in crate::session) struct CorrectPlan;

impl AnalyzerRule for CorrectPlan {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let mut has_new_nulls = false;
        correct_calls(plan)?
            .transform_up_with_subqueries(|node| {
                set_operations::check_recursion(&node)?;
                let mut node = subqueries::allow_null_scalars(node)?;
                has_new_nulls |= node.transformed;
                if has_new_nulls {
                    node = Transformed::yes(node.data.recompute_schema()?);
                }
                node.transform_data(not_in::allow_null)?
                    .transform_data(join_conditions::move_subqueries)?
                    .transform_data(set_operations::count_rows)?
                    .transform_data(aggregates::drop_needless_keys)
            })
            .data()
    }

    fn name(&self) -> &'static str {
        "cosmos_correct_plan"
    }
}

/// Applies the corrections that an optimizer rule would undo or misread.
pub(in crate::session) fn finish(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        optimizer::extract_null_safe_keys(node)?
            .transform_data(constants::keys_to_columns)?
            .transform_data(aggregates::hide_order_of_sets)?
            .transform_data(nested_nulls::clear)?
            .transform_data(zeros::unify)?
            .transform_data(lambda_names::rename_parameters)?
            .transform_data(shortcuts::avoid)
    })
    .data()
}
