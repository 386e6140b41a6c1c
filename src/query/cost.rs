//! A model of a query's request charge, for ranking plans and for estimates.
//!
//! The service publishes no formula. This one is fitted to charges in Microsoft's documentation,
//! and leaves out the work done in the index. `docs/cost.md` describes it.

/// The request units of a page, however few documents it loads.
pub(crate) const PAGE_CHARGE: f64 = 2.8;
/// The request units of loading a document, and of each of its kilobytes.
const DOCUMENT_CHARGE: f64 = 0.023;
const KILOBYTE_CHARGE: f64 = 0.007;

/// The service ends a page at this size.
pub(crate) const MAX_PAGE_BYTES: usize = 4 * 1024 * 1024;

/// Prices the queries on one container.
#[derive(Debug, Clone, Copy)]
pub(crate) struct CostModel {
    /// The average size of a document.
    pub(crate) document_bytes: usize,
}

impl CostModel {
    /// The model for a container of this size. If that is unknown, a document has 1 KB.
    pub(crate) fn new(documents: Option<usize>, bytes: Option<usize>) -> Self {
        let average = bytes.zip(documents).and_then(|(b, n)| b.checked_div(n));
        Self {
            document_bytes: average.filter(|bytes| *bytes > 0).unwrap_or(1024),
        }
    }

    /// The request units of reading this many whole documents from `ranges` ranges.
    #[cfg(feature = "mirror")]
    pub(crate) fn scan_charge(self, ranges: usize, documents: usize) -> f64 {
        self.charge(
            ranges + documents * self.document_bytes / MAX_PAGE_BYTES,
            documents,
        )
    }

    /// The request units of `pages` pages that load `loaded` documents in all.
    pub(crate) fn charge(self, pages: usize, loaded: usize) -> f64 {
        let kilobytes = self.document_bytes as f64 / 1024.0;
        PAGE_CHARGE * pages as f64 + loaded as f64 * (DOCUMENT_CHARGE + KILOBYTE_CHARGE * kilobytes)
    }
}
