//! Tells which documents have outlived their time to live (TTL).
//!
//! The service hides such a document from queries at once, but counts it, and keeps its delete out
//! of the feed, until it is purged. So a mirror works the expiry out by itself.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

/// The most values of `ttl` that a count's condition names.
pub(super) const MAX_TTL_VALUES: usize = 16;

/// A container's TTL setting, at one moment of the service's clock.
/// The field names are part of the format of a restore's record.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Expiry {
    /// Without one, a document's own `ttl` means nothing either.
    pub(crate) default_ttl: Option<i64>,
    pub(crate) now: i64,
}

impl Expiry {
    pub(super) fn has_expired(self, ts: i64, own_ttl: Option<i64>) -> bool {
        self.time_of(ts, own_ttl)
            .is_some_and(|time| time <= self.now)
    }

    /// Returns when a document expires, if it does.
    pub(crate) fn time_of(self, ts: i64, own_ttl: Option<i64>) -> Option<i64> {
        let ttl = self.default_ttl.map(|default| own_ttl.unwrap_or(default))?;
        (ttl > 0).then(|| ts.saturating_add(ttl))
    }

    /// Returns the conditions that leave the expired documents out of a count, where the others
    /// have these values of `ttl`. Returns `None` if there are too many values.
    pub(super) fn conditions(self, own_ttls: &BTreeSet<i64>) -> Option<Vec<String>> {
        let Some(default) = self.default_ttl else {
            return Some(Vec::new());
        };
        let unexpired = |has_ttl: String, ttl: i64| match ttl {
            1.. => format!("({has_ttl} AND c._ts > {})", self.now - ttl),
            _ => has_ttl,
        };
        let without_own = "(NOT IS_DEFINED(c.ttl) OR IS_NULL(c.ttl))".to_owned();
        let mut cases = vec![unexpired(without_own, default)];
        cases.extend((own_ttls.iter()).map(|&ttl| unexpired(format!("c.ttl = {ttl}"), ttl)));
        (own_ttls.len() <= MAX_TTL_VALUES).then(|| vec![format!("({})", cases.join(" OR "))])
    }
}
