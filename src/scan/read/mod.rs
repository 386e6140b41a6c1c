//! Fetches the data of a scan. `partition` chooses the reader for the scan's mode.
//!
//! - `pages` reads a plain query, for the rows in `demand`, in the pages of `page_size`.
//!   `row_query` sends it in a form that the account takes.
//! - `top_k` reads a sort with a limit, with the help of `merge` and `sort_keys`.
//! - `aggregate` and `index_aggregate` read an aggregate, and `states` converts its results.
//! - `custom` reads a query that a user wrote, and `count` counts documents for a decision.

mod aggregate;
pub(super) mod count;
pub(super) mod custom;
mod demand;
mod index_aggregate;
pub(super) mod merge;
pub(super) mod page_size;
pub(super) mod pages;
pub(super) mod partition;
mod row_query;
mod sort_keys;
mod states;
mod top_k;
