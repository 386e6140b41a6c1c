//! Reads and compares the sort keys of the documents that a top-k fetches.

use std::cmp::Ordering;

use datafusion::common::ScalarValue;

use crate::cosmos::Page;
use crate::error::{Error, Result};
use crate::json::EXACT_INTEGER_LIMIT;
use crate::json::decode::Decoder;
use crate::json::documents::Documents;
use crate::query::value::sorts_same_in_utf16;
use crate::scan::spec::Scan;
use crate::scan::top_k::{SortQueries, TopK};

/// The values of one row's sort keys.
pub(super) type Key = Vec<ScalarValue>;

/// The queries of a top-k, with a decoder for its sort keys.
pub(super) struct SortKeys {
    pub(super) queries: SortQueries,
    decoder: Decoder,
}

impl SortKeys {
    pub(super) fn new(scan: &Scan, top_k: &TopK) -> Result<Self> {
        let queries = scan.sort_queries(top_k);
        let outputs = queries.columns.iter().map(|column| column.output.clone());
        Ok(Self {
            decoder: scan.decoder(outputs.collect())?,
            queries,
        })
    }

    /// Decodes the key of each document.
    pub(super) fn of(&self, page: &Page) -> Result<Vec<Key>> {
        let (batch, _) = self.decoder.decode(&page.documents, page.count)?;
        let key = |row: usize| {
            let values = batch
                .columns()
                .iter()
                .map(|column| ScalarValue::try_from_array(column, row));
            values
                .collect::<Result<Key, _>>()
                .map_err(|error| Error::Data(error.to_string()))
        };
        (0..batch.num_rows()).map(key).collect()
    }

    /// Keeps the documents whose key passes a test.
    pub(super) fn retain(&self, page: Page, passes: impl Fn(&Key) -> bool) -> Result<Page> {
        let keys = self.of(&page)?;
        if keys.iter().all(&passes) {
            return Ok(page);
        }
        let documents = page.documents.split()?.into_iter().zip(&keys);
        let kept: Vec<_> = documents
            .filter(|(_, key)| passes(key))
            .map(|(json, _)| json)
            .collect();
        Ok(Page {
            count: kept.len(),
            documents: Documents::Items(kept),
            ..page
        })
    }

    /// Orders two keys without NULLs as the sort does.
    pub(super) fn compare(&self, a: &Key, b: &Key) -> Ordering {
        let pairs = self.queries.columns.iter().zip(a.iter().zip(b));
        let mut orders = pairs.map(|(column, (a, b))| {
            // Values of one type are always comparable.
            let order = a.partial_cmp(b).unwrap_or(Ordering::Equal);
            if column.is_descending {
                order.reverse()
            } else {
                order
            }
        });
        orders
            .find(|order| order.is_ne())
            .unwrap_or(Ordering::Equal)
    }

    /// Whether every row that the service sorts after this key also comes after it in SQL.
    pub(super) fn sorts_same_in_service(&self, key: &Key) -> bool {
        let sorts_same = |value: &ScalarValue| match value {
            ScalarValue::Int64(Some(number)) => {
                number.unsigned_abs() < EXACT_INTEGER_LIMIT.unsigned_abs()
            }
            ScalarValue::UInt64(Some(number)) => *number < EXACT_INTEGER_LIMIT.unsigned_abs(),
            // Such numbers may differ in the service and be equal here, where a later key decides.
            ScalarValue::Float64(Some(number)) => number.abs() < EXACT_INTEGER_LIMIT as f64,
            other => other.try_as_str().flatten().is_none_or(sorts_same_in_utf16),
        };
        self.queries.first().has_exact_order() && key.iter().all(sorts_same)
    }
}

/// Whether a row's first sort key is NULL.
pub(super) fn is_null(key: &Key) -> bool {
    key.first().is_none_or(ScalarValue::is_null)
}
