//! The physical optimizer rules that push more work into a scan.
//!
//! `aggregate` and `top_k` change a scan's mode, with the help of `find_scan` and `type_split`.
//! `join` lets a scan receive a join's keys, and `filter_guard` drops the unsafe runtime filters.

mod aggregate;
mod filter_guard;
mod find_scan;
mod join;
mod top_k;
mod type_split;

pub(crate) use self::aggregate::PushAggregates;
pub(crate) use self::filter_guard::DropMisdirectedFilters;
pub(crate) use self::join::DirectJoin;
pub(crate) use self::top_k::PushTopK;
