//! What a restore does about documents' times to live.
//!
//! A written document gets a new `_ts`, so its time starts again unless its `ttl` is shortened.

use chrono::Utc;
use serde_json::Value;

use crate::error::Result;
use crate::json::encode::close_bracket;
use crate::json::{SYSTEM_PROPERTIES, raw};
use crate::mirror::{Contents, Expiry, own_ttl, whole_number};
use crate::transfer::files::with_cure;

/// Returns the rule by which documents are left out: they have expired by now in the source, and
/// would have under the target's setting too.
pub(super) fn expiry_in_both(source: &Contents, target: &Value) -> Expiry {
    let defaults = source.state.default_ttl.zip(target["defaultTtl"].as_i64());
    // A negative default means that only a document's own `ttl` counts.
    let longer = |(a, b): (i64, i64)| if a.min(b) < 0 { a.min(b) } else { a.max(b) };
    Expiry {
        default_ttl: defaults.map(longer),
        now: Utc::now().timestamp(),
    }
}

pub(super) async fn unexpired(contents: &Contents, expiry: Expiry) -> Result<Contents> {
    let mut rest = contents.clone();
    rest.remove_expired(expiry).await.map_err(with_cure)?;
    // Damage must not pass for an expiry.
    contents
        .rows_not_in(&rest)
        .verify_checksums()
        .await
        .map_err(with_cure)?;
    Ok(rest)
}

/// The source's time to live, and whether a restore keeps what remains of it.
#[derive(Debug, Clone, Copy)]
pub(super) struct SourceTtl {
    pub(super) default_ttl: Option<i64>,
    pub(super) keeps_remaining: bool,
}

impl SourceTtl {
    /// Returns when a stored document expires under the source's setting, if it does.
    pub(super) fn expiry_of(self, document: &[u8]) -> Option<i64> {
        self.default_ttl?;
        let (mut ts, mut ttl) = (None, None);
        for member in raw::members(document) {
            match member.name().as_ref() {
                "_ts" => ts = whole_number(member.value),
                "ttl" => ttl = own_ttl(member.value),
                _ => {}
            }
        }
        Expiry {
            default_ttl: self.default_ttl,
            now: 0,
        }
        .time_of(ts?, ttl)
    }

    /// Returns a backup's document as it is to be written.
    pub(super) fn to_written(self, document: &[u8]) -> Vec<u8> {
        let expiry = self
            .keeps_remaining
            .then(|| self.expiry_of(document))
            .flatten();
        let mut out = Vec::with_capacity(document.len());
        out.push(b'{');
        for member in raw::members(document) {
            let is_system =
                member.may_be_reserved() && SYSTEM_PROPERTIES.contains(&member.name().as_ref());
            if !(is_system || expiry.is_some() && member.is_named("ttl")) {
                member.copy_to(&mut out);
            }
        }
        if let Some(expiry) = expiry {
            let remaining = (expiry - Utc::now().timestamp()).clamp(1, i32::MAX.into());
            out.extend_from_slice(format!("\"ttl\":{remaining}").as_bytes());
        }
        close_bracket(&mut out, b'}');
        out
    }
}
