//! The names of system properties and of the columns that have a special meaning.

/// The column that holds a whole document as JSON text.
pub(crate) const RAW_BODY: &str = "_rawBody";
/// Like `_rawBody`, but a write keeps the body's `_etag` and `_ts` as `_origin_etag` and
/// `_origin_ts`.
pub(crate) const ORIGIN_RAW_BODY: &str = "_origin_rawBody";
/// The hidden column that passes whole documents to a write, as JSON text.
pub(crate) const DOCUMENT_COLUMN: &str = "__cosmos_written";
/// The column that identifies a document by its id and partition key.
pub(crate) const ITEM_IDENTITY: &str = "_itemIdentity";
/// The hidden column that UPDATE and DELETE add to their scan. It holds each document's id, etag
/// and partition key.
pub(crate) const ADDRESS_COLUMN: &str = "__cosmos_address";
/// The prefix under which change feed metadata is added to a document before decoding, so that it
/// does not collide with the document's own properties.
pub(crate) const FEED_PREFIX: &str = "__feed.";
/// The property in which Microsoft's SDKs record applied patches, so that a retry does not repeat
/// one.
pub(crate) const PATCH_TRACKING: &str = "_azsdkPatchTracking";
/// The properties that the service adds to every document.
pub(crate) const SYSTEM_PROPERTIES: [&str; 5] = ["_rid", "_self", "_etag", "_attachments", "_ts"];

/// The columns that a statement can name on any container, though `*` does not show them.
pub(crate) const SYSTEM_COLUMNS: [&str; 3] = ["_ts", "_etag", RAW_BODY];

/// Returns the name for a column, table or lambda parameter that a rewrite adds to a statement. No
/// name of the user's can capture it or be captured, since the prefix is reserved.
pub(crate) fn fresh_name(role: impl std::fmt::Display) -> String {
    format!("__cosmos:{role}")
}

/// Whether a top-level property is metadata of the service, an SDK or this crate. Such a property
/// is never written as data.
pub(crate) fn is_metadata_property(name: &str) -> bool {
    name.starts_with('_')
        && (SYSTEM_PROPERTIES.contains(&name)
            || [PATCH_TRACKING, ITEM_IDENTITY, RAW_BODY, "_lsn"].contains(&name))
}
