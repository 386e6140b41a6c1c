//! One page of documents, with what it cost.

use serde::{Deserialize, Serialize};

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
    /// How far the replica that answered had come, if it said so.
    #[cfg_attr(not(feature = "mirror"), expect(dead_code))]
    pub(crate) replica: Option<RangeLsn>,
}

/// A range's id, and its newest log sequence number (LSN). Mirrors store it under these names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct RangeLsn {
    pub(crate) range_id: String,
    pub(crate) lsn: u64,
}

impl Page {
    /// Creates a page that did not come from one request, and so has no cost of its own.
    pub(crate) fn new(documents: Documents, count: usize) -> Self {
        Self {
            documents,
            count,
            charge: 0.0,
            loaded: None,
            replica: None,
        }
    }
}
