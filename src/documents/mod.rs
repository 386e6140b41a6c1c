//! Keeps documents unchanged on their way from a scan to a write.
//!
//! An inferred schema is only a *view* of the documents: it lacks the properties that the sample
//! missed, and shows an absent property as NULL. Writing the view back would lose data. So before
//! a write is optimized, its query is *traced*: rewritten so that *hidden columns* carry the
//! *original JSON* of each value that the query passes on without computing it.
//!
//! ```text
//! SELECT address AS home FROM orders WHERE total > 10
//!
//! before                          after tracing
//!                                 Projection: json(address) AS home     <- what is written
//! Projection: address AS home       Projection: address AS home, json(address)
//!   Filter: total > 10                Filter: total > 10
//!     Scan: address, total              Scan: address, total, json(address), json(total), document
//! ```
//!
//! The optimizer then drops the columns that nothing reads, so an unchanged copy decodes nothing.
//! `docs/documents.md` has the rules as users see them.
//!
//! # How the parts fit together
//!
//! 1. Before tracing, `marks` records which columns came from `*`. A table offers its original JSON
//!    through the trait in `source`. `field_names` gives each nested field its own name, which it
//!    finds with `lineage`. So does `column_facts` find what the tables know of each column.
//! 2. `trace` walks the plan from the scans up, and turns each node into a `Traced` (in `traced`):
//!    the new node, and where to find the JSON of its columns and of its whole documents. `scan`,
//!    `select`, `grouping`, `union` and `unnest` each handle some kinds of node, as methods of the
//!    statement's `Tracer` (in `tracer`). `projection` builds their wide select lists.
//! 3. Within a node, `expression` derives the JSON of one expression from that of its operands, with
//!    `lambdas` for the items of an array. A subquery in an expression starts the walk again. In an
//!    UPDATE or a DELETE, `modification` also adds checks wherever whole objects are compared, and
//!    `text_order` where a number could be compared as text.
//! 4. `output` adds the last projection, which depends on the destination. `assemble` makes the
//!    object for each row: its source documents with the query's edits.
//!
//! All of that is planning. At run time the JSON is handled by the scalar functions in `functions`,
//! `lists` and `checks`, which are built with `udf`. The SQL function in `to_json` uses the same
//! tracing to return a value as it is stored.

pub(crate) mod assemble;
mod checks;
pub(crate) mod column_facts;
mod expression;
pub(crate) mod field_names;
pub(crate) mod functions;
mod grouping;
mod lambdas;
pub(crate) mod lineage;
pub(crate) mod lists;
pub(crate) mod marks;
mod modification;
pub(crate) mod output;
pub(crate) mod projection;
mod scan;
mod select;
pub(crate) mod source;
pub(crate) mod text_order;
pub(crate) mod to_json;
mod trace;
pub(crate) mod traced;
pub(crate) mod tracer;
pub(crate) mod udf;
mod union;
mod unnest;
mod values;
