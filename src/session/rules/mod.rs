//! The rules that rewrite a logical plan, each in a file that gives its reason.
//!
//! `install` lists the analyzer rules in their order. `query_planner` applies `unnest_filters`,
//! `join_counts` and `time_overflow` to the optimized plan.

pub(super) mod comparisons;
pub(super) mod datafusion_55;
pub(super) mod join_counts;
#[cfg(feature = "mirror")]
pub(super) mod mirror_choice;
pub(super) mod stored_json;
pub(super) mod time_overflow;
pub(super) mod unnest_filters;
pub(super) mod values;
