//! Writes rows to a container. Each row becomes a *job*: the requests that apply it to one
//! document.
//!
//! # How the parts fit together
//!
//! 1. At planning time, `check` builds the `WritePlan` (in `plan`) of an INSERT or a COPY, with the
//!    help of `strategy`, `key_columns` and `patch_config`.
//! 2. DataFusion runs the `CosmosSink` in `sink`. If the statement must finish reading before it
//!    writes, `buffer` holds its input.
//! 3. `input` turns the batches into a stream of jobs. For an INSERT or a COPY, `rows` makes each
//!    job, using `document`, `text_keys`, `changes` and `limits`. For an UPDATE, a DELETE or a MERGE,
//!    `action_jobs` makes them from the `actions`, using `assign` and `target`, and `precheck` may
//!    go through them all first.
//! 4. `dispatch` batches the jobs in a `range_queue` for each partition key range, and sends them
//!    with `requests`. A transactional write uses `transaction` instead. `cost_cap` limits both.
//! 5. A `Job` (in `job`) is a state machine without I/O. `transitions` decides from each response
//!    whether it is finished, and `patch` changes a document that had to be read first.
//! 6. `progress` counts the results, decides on retries, and makes the statement's result from the
//!    types in `failure`. `collisions` then warns of rows that replaced each other, and
//!    `column_check` tells the catalogs if their columns are out of date.
//!
//! `run` takes the jobs through these steps, for each `kind` of write: `insert`, `modify`, `restore`,
//! which is an UNDO, or `from_backup`. Before the first write it checks `max_documents`, and asks for any
//! `confirmation`. `bad_rows` adds what the file of rejects says of a row.
//!
//! A `preview` and an `undo` both need the `versions` of each document. For the first, a `dry_run`
//! takes the writes in place of the service, and `estimate` prices them. `transaction_undo` saves
//! the documents of transactions.
//!
//! After an etag conflict, `modify` plans the rows again, while `subqueries` keeps the first
//! results of the statement's subqueries. `source_pages` keeps the scans that feed a write small.

mod action_jobs;
pub(crate) mod actions;
mod assign;
mod bad_rows;
mod buffer;
mod cancel;
mod changes;
pub(crate) mod check;
mod collisions;
mod column_check;
pub(crate) mod confirmation;
mod cost_cap;
mod dispatch;
mod document;
mod dry_run;
mod estimate;
mod failure;
#[cfg(feature = "mirror")]
pub(crate) mod from_backup;
mod input;
mod insert;
mod job;
mod key_columns;
mod kind;
mod limits;
mod max_documents;
pub(crate) mod modify;
mod patch;
mod patch_config;
pub(crate) mod plan;
mod precheck;
pub(crate) mod preview;
mod progress;
mod range_queue;
mod requests;
mod restore;
mod rows;
mod run;
pub(crate) mod sink;
pub(crate) mod source_pages;
mod strategy;
pub(crate) mod subqueries;
pub(crate) mod target;
#[cfg(test)]
mod tests;
mod text_keys;
mod transaction;
mod transaction_undo;
mod transitions;
pub(crate) mod undo;
mod versions;
