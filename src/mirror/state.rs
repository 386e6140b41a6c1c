//! What a mirror commits together with its rows. The field names are part of the stored format.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::Utc;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::cosmos::{HashRange, Location, RangeLsn};
use crate::error::{Result, invalid};
use crate::json::infer::Inference;
use crate::json::path::Path;
use crate::options::{CosmosOptions, OptionKey, key};
use crate::plan::folder::Folder;

pub(super) const FORMAT_VERSION: u64 = 1;
/// The name of the domain metadata that holds the state.
pub(super) const DOMAIN: &str = "cosmos.mirror";
/// That of the container's definition, in a mirror that is a backup.
pub(super) const DEFINITION_DOMAIN: &str = "cosmos.backup";
/// The options that a mirror keeps, for those who refresh it without setting them.
const STORED_OPTIONS: [OptionKey; 4] = [
    key::RETENTION,
    key::DELETION_VECTORS,
    key::NESTED,
    key::WRITE_DELAY,
];

/// A mirror's container, how far it has been read, and its columns.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct State {
    pub(super) format_version: u64,
    /// The account's name. It is compared, and never connected to.
    pub(crate) account: String,
    pub(crate) container: Location,
    pub(crate) container_rid: String,
    pub(crate) key_paths: Vec<Path>,
    /// The version that committed this state. Other programs may have added later ones.
    pub(crate) version: u64,
    /// The earliest version whose files are kept.
    pub(crate) first_version: u64,
    /// The versions that loads have committed, from the first kept one on.
    pub(super) load_versions: Vec<u64>,
    /// When it was committed, in milliseconds.
    pub(crate) committed_at: i64,
    /// When the latest complete check began, in milliseconds.
    pub(crate) checked_at: i64,
    pub(crate) default_ttl: Option<i64>,
    pub(super) options: BTreeMap<String, String>,
    pub(super) ranges: Vec<RangeState>,
    pub(crate) columns: Inference,
}

/// How far one hash range has been read.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct RangeState {
    #[serde(flatten)]
    pub(super) hash_range: HashRange,
    /// The position in the feed.
    pub(super) etag: String,
    /// Whether the position is one in the all-versions feed, which has deletes.
    pub(super) has_deletes: bool,
    /// Every write with an earlier `_ts` is before the position.
    pub(super) cut_off: i64,
    /// The LSN in the feed's last reply.
    pub(super) newest: Option<RangeLsn>,
    /// Whether the mirror is known to hold no document that was deleted before the position.
    pub(super) is_reconciled: bool,
    /// It will be, if nothing resets this before the reconciliation that is running ends.
    #[serde(skip)]
    pub(super) is_being_reconciled: bool,
}

impl State {
    /// How long ago the latest complete check began.
    pub(crate) fn age(&self) -> Duration {
        since(self.checked_at)
    }

    /// Whether the feed reports the deletes in every range.
    pub(crate) fn has_deletes_in_feed(&self) -> bool {
        self.ranges.iter().all(|range| range.has_deletes)
    }

    /// Takes over those of the stored options that are set in `given`.
    pub(super) fn store_options(&mut self, given: &CosmosOptions) {
        for key in STORED_OPTIONS.into_iter().filter(|key| given.is_set(key)) {
            let value = given.text(key).unwrap_or_default();
            self.options.insert(key.name.to_owned(), value.to_owned());
        }
    }

    /// Returns the stored options. No other can come from a file.
    pub(super) fn options(&self) -> Result<CosmosOptions> {
        let stored = |key: OptionKey| Some((key.name, self.options.get(key.name)?));
        CosmosOptions::from_pairs(STORED_OPTIONS.into_iter().filter_map(stored))
    }
}

pub(super) fn now_in_milliseconds() -> i64 {
    Utc::now().timestamp_millis()
}

/// The time that has passed since one in milliseconds. A time ahead of this machine's clock counts
/// as being as far behind it.
pub(super) fn since(milliseconds: i64) -> Duration {
    Duration::from_millis(now_in_milliseconds().abs_diff(milliseconds))
}

/// Parses JSON that has a `formatVersion`. That is checked first, since a newer format may not parse.
pub(super) fn parse_stored<T: DeserializeOwned>(json: &[u8], folder: &Folder) -> Result<T> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Versioned {
        format_version: u64,
    }
    let path = &folder.display_path;
    let damaged = |error| invalid!("the state of the mirror at {path} is damaged: {error}");
    match serde_json::from_slice::<Versioned>(json)
        .map_err(damaged)?
        .format_version
    {
        FORMAT_VERSION => serde_json::from_slice(json).map_err(damaged),
        other => Err(invalid!(
            "the mirror at {path} has the format version {other}, which needs a newer release"
        )),
    }
}
