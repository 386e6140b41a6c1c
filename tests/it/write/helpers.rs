//! The input and options that these tests share.

/// Returns a query whose rows are the documents of `numbered(0..count)`.
pub fn numbered_rows(count: usize) -> String {
    format!(
        "SELECT CAST(value AS VARCHAR) AS id, 'k' || (value % 40) AS pk, value AS n, \
         'g' || (value % 3) AS g FROM generate_series(0, {})",
        count - 1
    )
}

/// The options for each way to send writes: in bulk requests, and one request per document.
pub const BULK_ON_AND_OFF: [&str; 2] = [
    "'write.bulk.enabled' 'true'",
    "'write.bulk.enabled' 'false'",
];
