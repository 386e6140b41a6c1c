//! The session tokens of each range. A read sends them in order to see this session's writes, and
//! under session consistency nothing older than an earlier read has seen.
//!
//! The driver's own tracking is off. It never sees bulk writes, which go over REST.

use std::collections::HashMap;
use std::sync::Mutex;

use azure_data_cosmos_driver::models::SessionToken;

use super::container::Container;
use super::range::HashRange;
use crate::lock::lock;

/// Tokens by account endpoint and container resource id, then by range.
type TokensByContainer = HashMap<(String, String), HashMap<HashRange, SessionToken>>;

/// The newest session tokens of a session.
#[derive(Debug, Default)]
pub(super) struct SessionTokens {
    pub(super) of_writes: RangeTokens,
    pub(super) of_all_requests: RangeTokens,
}

/// The newest session token of each range.
#[derive(Debug, Default)]
pub(super) struct RangeTokens(Mutex<TokensByContainer>);

/// The account's endpoint and the container's resource id.
fn container_id(container: &Container) -> (String, String) {
    (
        container.account_client.endpoint.to_string(),
        container.rid().to_owned(),
    )
}

impl RangeTokens {
    /// Stores a request's token under the first range that holds some of its keys.
    pub(super) fn record(&self, container: &Container, keys: &HashRange, token: &SessionToken) {
        let ranges = container.ranges();
        let Some(range) =
            ranges[keys.overlapping_indexes(&ranges, |range| &range.hash_range)].first()
        else {
            return;
        };
        self.merge_token(container_id(container), &range.hash_range, token);
    }

    fn merge_token(&self, container: (String, String), range: &HashRange, token: &SessionToken) {
        let mut by_container = lock(&self.0);
        let stored = by_container
            .entry(container)
            .or_default()
            .entry(range.clone());
        stored
            .and_modify(|stored| *stored = stored.merge(token).unwrap_or_else(|_| token.clone()))
            .or_insert_with(|| token.clone());
    }

    /// Merges the tokens of the ranges that a read overlaps into one header value. Returns `None`
    /// if none of those ranges has one.
    pub(super) fn for_read(&self, container: &Container, read: &HashRange) -> Option<String> {
        let by_container = lock(&self.0);
        let overlapping = by_container.get(&container_id(container))?.iter();
        let overlapping = overlapping.filter(|(hash_range, _)| {
            !read
                .overlapping_indexes(&[*hash_range], |hash_range| hash_range)
                .is_empty()
        });
        let tokens: Vec<&str> = overlapping.map(|(_, token)| token.as_str()).collect();
        let (first, rest) = tokens.split_first()?;
        let merged =
            SessionToken::new((*first).to_owned()).merge(&SessionToken::new(rest.join(",")));
        Some(merged.map_or_else(|_| tokens.join(","), |token| token.as_str().to_owned()))
    }
}

#[cfg(feature = "distributed")]
impl RangeTokens {
    /// The tokens of one container, as text that can be sent to a worker.
    pub(super) fn export(&self, endpoint: &str, rid: &str) -> Vec<(HashRange, String)> {
        let by_container = lock(&self.0);
        let tokens = by_container
            .get(&(endpoint.to_owned(), rid.to_owned()))
            .into_iter()
            .flatten();
        tokens
            .map(|(hash_range, token)| (hash_range.clone(), token.as_str().to_owned()))
            .collect()
    }

    /// Adds tokens that another process has exported.
    pub(super) fn import(&self, endpoint: &str, rid: &str, tokens: &[(HashRange, String)]) {
        for (hash_range, token) in tokens {
            self.merge_token(
                (endpoint.to_owned(), rid.to_owned()),
                hash_range,
                &SessionToken::new(token.clone()),
            );
        }
    }
}
