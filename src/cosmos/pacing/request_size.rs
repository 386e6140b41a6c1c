//! The size of a request, from which its cost is estimated before it is sent.

/// How much a request reads or writes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RequestSize {
    /// A read of at most this many documents.
    Read(usize),
    /// A write of this many operations, with a body of this many bytes.
    Write { items: usize, bytes: usize },
    /// A call for the next page when the last one had no continuation token. The driver will
    /// probably send nothing, so the call does not wait for the rate limits unless it turns out to
    /// send a request, and then it waits afterwards.
    EndOfQuery,
}

impl RequestSize {
    pub(crate) fn is_write(self) -> bool {
        matches!(self, Self::Write { .. })
    }
}
