//! Keeps documents unchanged on their way from a scan to a write.
//!
//! An inferred schema is only a view for reading. So before a write is optimized, its query is
//! rewritten: each scan also gives the JSON behind its columns, and every column that is merely
//! passed on is traced back to that JSON. The optimizer then drops whatever nobody reads, so an
//! unchanged copy decodes nothing. `docs/documents.md` has the rules as users see them.

mod assemble;
mod checks;
mod expression;
pub(crate) mod functions;
mod grouping;
mod lists;
pub(crate) mod marks;
mod modification;
pub(crate) mod output;
mod scan;
mod select;
pub(crate) mod source;
pub(crate) mod trace;
mod traced;
mod tracer;
mod udf;
mod union;
mod unnest;
