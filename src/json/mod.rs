//! Converts between JSON and Arrow: schema inference, decoding and encoding. It does no I/O.
//!
//! - `infer` makes a schema from a sample, and `decode` reads documents into batches. `summary`
//!   describes the paths of a sample.
//! - `encode` writes Arrow values as JSON under the settings in `encoding`. `edit` changes a copy
//!   of a document.
//! - `documents`, `raw` and `cursor` look into JSON text without building a tree. `repair` mends
//!   its bad strings.
//! - `original` names the hidden columns of original JSON, and `view` finds what a column omits.
//! - `names`, `limits`, `path`, `data_type`, `text` and `time` hold what the others share.

pub(crate) mod cursor;
mod data_type;
pub(crate) mod decode;
pub(crate) mod documents;
pub(crate) mod edit;
pub(crate) mod encode;
pub(crate) mod encoding;
pub(crate) mod fit;
pub(crate) mod infer;
mod limits;
mod names;
pub(crate) mod original;
pub(crate) mod path;
pub(crate) mod raw;
pub(crate) mod repair;
pub(crate) mod summary;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod view;

pub(crate) use self::data_type::{integer_range, is_text, map_item};
pub(crate) use self::limits::{EXACT_INTEGER_LIMIT, MAX_NESTING};
pub(crate) use self::names::{
    ADDRESS_COLUMN, DOCUMENT_COLUMN, FEED_PREFIX, ITEM_IDENTITY, ORIGIN_RAW_BODY, PATCH_TRACKING,
    RAW_BODY, SYSTEM_COLUMNS, SYSTEM_PROPERTIES, fresh_name, is_metadata_property,
};
use crate::options::{CosmosOptions, SchemaConversionMode};

/// The options that decide how a stored value is decoded.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct DecodeOptions {
    /// A misfit (a value that does not fit its column's type) is an error instead of NULL.
    pub(crate) fails_at_misfits: bool,
    /// The rows select what an UPDATE or DELETE changes, so a misfit must not be read as NULL. This
    /// implies `fails_at_misfits`.
    pub(crate) selects_rows_to_modify: bool,
    /// If a document has a property twice, the last value is used instead of failing.
    pub(crate) allows_duplicates: bool,
    /// A string such as `"12"` fits a numeric column. This is only for files: a filter that is
    /// pushed to the service would not match the string.
    pub(crate) reads_quoted_numbers: bool,
    pub(crate) time: time::TimeMode,
    /// What to do about a misfit, if the table's columns cannot be declared.
    pub(crate) misfit_cure: Option<&'static str>,
}

impl DecodeOptions {
    pub(crate) fn new(options: &CosmosOptions) -> Self {
        Self {
            fails_at_misfits: options.read().conversion_mode == SchemaConversionMode::Strict
                || options.selects_rows_to_modify,
            selects_rows_to_modify: options.selects_rows_to_modify,
            allows_duplicates: options.read().allow_duplicates,
            reads_quoted_numbers: false,
            time: time::TimeMode::new(options),
            misfit_cure: None,
        }
    }
}
