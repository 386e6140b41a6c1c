//! Takes the document out of an entry of the feed, for a mirror.

use bytes::Bytes;

use super::columns::Change;
use crate::error::Result;
use crate::json::documents::parse;
use crate::json::encode::close_bracket;
use crate::json::path::Path;
use crate::json::raw;

/// What one entry of the feed says of its document.
pub(crate) enum Entry {
    /// The document, as a query would return it.
    Written(Bytes),
    /// A document with only the id and the partition key.
    Deleted(Vec<u8>),
}

/// Returns the log sequence number (LSN) of an entry, which those of one transaction share.
pub(crate) fn lsn_of(entry: &[u8]) -> Option<u64> {
    parse(Change::parse(entry).ok()?.metadata_column("_lsn")?).ok()
}

pub(crate) fn parse_entry(entry: &Bytes, key_paths: &[Path]) -> Result<Entry> {
    let change = Change::parse(entry)?;
    let Some(document) = change.current else {
        return change.deleted_document(key_paths).map(Entry::Deleted);
    };
    let members = || raw::members(document);
    let is_bare = document.len() == entry.len();
    let Some(lsn) = members()
        .enumerate()
        .filter(|(_, it)| is_bare && it.is_named("_lsn"))
        .last()
    else {
        return Ok(Entry::Written(entry.slice_ref(document)));
    };
    let mut without_lsn = vec![b'{'];
    for (_, member) in members().enumerate().filter(|(at, _)| *at != lsn.0) {
        member.copy_to(&mut without_lsn);
    }
    close_bracket(&mut without_lsn, b'}');
    Ok(Entry::Written(without_lsn.into()))
}
