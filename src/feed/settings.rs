//! Parses and checks the options of a change feed.

use std::time::Duration;

use crate::cosmos::Start;
use crate::error::{Result, excerpt, invalid};
use crate::json::time::{SECOND, TimeMode};
use crate::options::{ChangeFeedMode, CosmosOptions, key};

/// The options that control how a change feed is read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct FeedSettings {
    pub(crate) mode: ChangeFeedMode,
    pub(crate) start: Start,
    /// The approximate number of changes after which a read stops.
    pub(crate) max_changes: Option<usize>,
    /// How long a continuous read waits after it has found no changes.
    pub(crate) poll_interval: Duration,
}

impl FeedSettings {
    pub(crate) fn new(options: &CosmosOptions) -> Result<Self> {
        let mode = options.change_feed().mode;
        let start = match options.change_feed().start_from.as_str() {
            text if text.eq_ignore_ascii_case("Beginning") => Start::Beginning,
            text if text.eq_ignore_ascii_case("Now") => Start::Now,
            text => match TimeMode::default().parse_instant(text) {
                Some(instant) => Start::EpochSeconds(instant.div_euclid(SECOND) as i64),
                None => {
                    return Err(invalid!(
                        "option changeFeed.startFrom takes Beginning, Now or a time such as \
                         2025-02-10T14:15:03Z, not '{}'",
                        excerpt(text)
                    ));
                }
            },
        };
        if options.is_set(key::CUSTOM_QUERY) {
            return Err(invalid!(
                "a change feed cannot have read.customQuery: filter it with WHERE"
            ));
        }
        let poll_interval = options.change_feed().poll_interval;
        Ok(Self {
            mode,
            start,
            max_changes: options.change_feed().max_changes,
            poll_interval,
        })
    }

    /// Checks that the service supports this start in this mode. It matters only for a feed that
    /// has no checkpoint yet.
    pub(crate) fn check_start(self) -> Result<()> {
        match (self.mode, self.start) {
            (ChangeFeedMode::LatestVersion, _) | (_, Start::Now) => Ok(()),
            _ => Err(invalid!(
                "the service starts AllVersionsAndDeletes only from now or from a checkpoint: set \
                 changeFeed.startFrom to Now"
            )),
        }
    }
}
