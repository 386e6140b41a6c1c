//! The service's limits on a document's size, id and time to live.

use crate::error::{Error, Result, excerpt};
use crate::json::text::parse_integer;

/// The service's limit on the size of a document.
pub(super) const MAX_DOCUMENT_BYTES: usize = 2 * 1024 * 1024;
/// The service's limit on the length of an id.
const MAX_ID_BYTES: usize = 1023;

/// Returns the error for a row whose values cannot be stored.
pub(super) fn data_error<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error::Data(reason.into()))
}

/// Parses a time to live, which must be -1 or a positive number of seconds that fits in 32 bits.
pub(super) fn checked_ttl(json: &[u8]) -> Result<i64> {
    match parse_integer(json).filter(|_| matches!(json, [b'-' | b'0'..=b'9', ..])) {
        Some(seconds @ (-1 | 1..=2_147_483_647)) => Ok(seconds as i64),
        _ => data_error(format!(
            "its ttl is {}, not -1 or a positive whole number of seconds",
            excerpt(&String::from_utf8_lossy(json))
        )),
    }
}

/// Checks an id's length, and its characters if the write may create the document.
///
/// The service stores some ids that it then cannot read or delete by id. Those that exist already
/// can still be changed in bulk.
pub(super) fn check_id(id: &str, is_new: bool) -> Result<()> {
    let has_invalid_characters =
        id.contains(|c: char| "/\\?#".contains(c) || c.is_control()) || id.ends_with(' ');
    match id.len() {
        0 => data_error("its id is empty"),
        length if length > MAX_ID_BYTES => {
            data_error("its id is over the service's limit of 1,023 bytes")
        }
        _ if is_new && has_invalid_characters => {
            data_error("an id cannot hold / \\ ? # or a control character, or end in a space")
        }
        _ => Ok(()),
    }
}
