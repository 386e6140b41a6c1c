//! JSON and Arrow: the type rules, with no I/O.

pub(crate) mod cursor;
pub(crate) mod decode;
pub(crate) mod documents;
pub(crate) mod edit;
pub(crate) mod encode;
pub(crate) mod encoding;
pub(crate) mod infer;
pub(crate) mod original;
pub(crate) mod path;
pub(crate) mod raw;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod view;

use datafusion::arrow::datatypes::DataType;

use crate::options::{CosmosOptions, key};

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

/// The service allows 128 levels.
pub(crate) const MAX_NESTING: usize = 150;
/// From here on, neighbouring integers are the same double.
pub(crate) const EXACT_INTEGERS: i64 = 1 << 53;

/// Whether a top-level property is bookkeeping, which is never written as data.
pub(crate) fn is_bookkeeping(name: &str) -> bool {
    name.starts_with('_')
        && (SYSTEM_PROPERTIES.contains(&name)
            || [PATCH_TRACKING, ITEM_IDENTITY, RAW_BODY, "_lsn"].contains(&name))
}

pub(crate) fn is_text(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => values.is_string(),
        other => other.is_string(),
    }
}

/// The values that a column of whole numbers takes.
pub(crate) fn integer_range(data_type: &DataType) -> Option<(i128, i128)> {
    let bits = 8 * data_type.primitive_width()?;
    match data_type {
        _ if data_type.is_unsigned_integer() => Some((0, (1 << bits) - 1)),
        _ if data_type.is_signed_integer() || matches!(data_type, DataType::Duration(_)) => {
            Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1))
        }
        _ => None,
    }
}

/// The options that decide what a stored value reads as.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Rules {
    pub(crate) is_strict: bool,
    /// The rows decide an UPDATE or a DELETE, to which a misfit is no NULL. It implies `is_strict`.
    pub(crate) guards_write: bool,
    pub(crate) allows_duplicates: bool,
    /// `"12"` fits a column of numbers. Only for files, where no filter is pushed to disagree.
    pub(crate) reads_quoted_numbers: bool,
    pub(crate) time: time::TimeMode,
}

impl Rules {
    pub(crate) fn new(options: &CosmosOptions) -> Self {
        Self {
            is_strict: options.choice(key::CONVERSION_MODE) == "Strict" || options.guards_write,
            guards_write: options.guards_write,
            allows_duplicates: options.flag(key::ALLOW_DUPLICATES),
            reads_quoted_numbers: false,
            time: time::TimeMode::new(options),
        }
    }
}
