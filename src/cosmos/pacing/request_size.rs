//! The size of a request, from which its cost is estimated before it is sent.

/// What a request is about to ask for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RequestSize {
    /// At most this many documents.
    Read(usize),
    Write {
        items: usize,
        bytes: usize,
    },
    /// A call that will probably find the query ended, and send nothing. If it does send, the
    /// wait comes afterwards.
    EndOfQuery,
}

impl RequestSize {
    pub(crate) fn is_write(self) -> bool {
        matches!(self, Self::Write { .. })
    }
}
