//! One page of documents, with what it cost.

use crate::json::documents::Documents;

/// The documents of one reply, and their number.
#[derive(Debug, Clone)]
pub(crate) struct Page {
    pub(crate) documents: Documents,
    pub(crate) count: usize,
    /// The request charge in RU.
    pub(crate) charge: f64,
    /// The number of documents that the service loaded for this page, if it said so.
    pub(crate) loaded: Option<usize>,
}

impl Page {
    /// Creates a page that did not come from one request, and so has no cost of its own.
    pub(crate) fn new(documents: Documents, count: usize) -> Self {
        Self {
            documents,
            count,
            charge: 0.0,
            loaded: None,
        }
    }
}
