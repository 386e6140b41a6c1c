//! The physical optimizer rules that push more work into a scan.
//!
//! `aggregate` and `top_k` change a scan's mode, with the help of `find_scan` and `type_split`.
//! `join` lets a scan receive a join's keys, `subquery` a scalar subquery's value, and
//! `filter_guard` drops the unsafe runtime filters. `early_stop` tells a scan of a LIMIT above it.

mod aggregate;
mod early_stop;
mod filter_guard;
mod find_scan;
mod join;
mod subquery;
mod top_k;
mod type_split;

pub(crate) use self::aggregate::PushAggregates;
pub(crate) use self::early_stop::{MarkEarlyStops, RemoveReadAhead};
pub(crate) use self::filter_guard::{
    DropMisdirectedFilters, has_duplicate_names, has_misdirected_filter,
};
pub(crate) use self::join::DirectJoin;
pub(crate) use self::subquery::PushSubqueryFilters;
pub(crate) use self::top_k::PushTopK;
