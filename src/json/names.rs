//! x

/// The column that holds a whole document as JSON text.
pub(crate) const RAW_BODY: &str = "_rawBody";
/// Like `_rawBody`, and the body's `_etag` and `_ts` are kept as `_origin_etag` and `_origin_ts`.
pub(crate) const ORIGIN_RAW_BODY: &str = "_origin_rawBody";
/// The column in which a write is given whole documents, as JSON text.
pub(crate) const DOCUMENT: &str = "__cosmos_written";
/// The column that names a document by its id and partition key.
pub(crate) const ITEM_IDENTITY: &str = "_itemIdentity";
/// The column that UPDATE and DELETE add to their scan, to find each document again.
pub(crate) const ADDRESS: &str = "__cosmos_address";
/// The facts about a change are put into its document under names that no property has.
pub(crate) const FEED_PREFIX: &str = "__feed.";
/// Where Microsoft's SDKs record the patches that they must not repeat.
pub(crate) const PATCH_TRACKING: &str = "_azsdkPatchTracking";
/// What the service adds to every document.
pub(crate) const SYSTEM_PROPERTIES: [&str; 5] = ["_rid", "_self", "_etag", "_attachments", "_ts"];

/// Whether a top-level property is bookkeeping, which is never written as data.
pub(crate) fn is_bookkeeping(name: &str) -> bool {
    name.starts_with('_')
        && (SYSTEM_PROPERTIES.contains(&name)
            || [PATCH_TRACKING, ITEM_IDENTITY, RAW_BODY, "_lsn"].contains(&name))
}
