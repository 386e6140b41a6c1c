//! The limit `write.maxDocuments`, which `run` checks before a write has changed anything.

use crate::error::{Error, counted, invalid};

/// Counting stops this far past the limit, so that a statement which is far over it costs little.
pub(super) const COUNTED_PAST_LIMIT: usize = 1000;

/// The error for a statement that would change `documents`, or an unknown number above `max`.
pub(super) fn limit_error(documents: Option<usize>, max: usize) -> Error {
    let count = documents.map_or(format!("more than {}", counted(max, "document")), |count| {
        counted(count, "document")
    });
    invalid!(
        "the statement would change {count}, and write.maxDocuments is {max}, so it has \
         changed none. PREVIEW shows them: narrow the statement, or raise the limit where it is set"
    )
}
