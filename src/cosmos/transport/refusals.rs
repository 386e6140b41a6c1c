//! Remembers which features an account has refused, for as long as its client lives.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::OnceCell;

use crate::error::Error;
use crate::lock::lock;
use crate::query::feature::Feature;

/// What a probe of one feature found: the account's error if it refused the feature.
pub(crate) type ProbeResult = OnceCell<Option<Error>>;

/// The features that have been probed in one account.
#[derive(Default)]
pub(crate) struct Refusals(Mutex<HashMap<Feature, Arc<ProbeResult>>>);

impl Refusals {
    /// The place for a feature's result. Requests that are refused together share one probe by it.
    pub(crate) fn probe_result(&self, feature: Feature) -> Arc<ProbeResult> {
        Arc::clone(lock(&self.0).entry(feature).or_default())
    }

    /// The features that are known to be refused.
    pub(crate) fn refused(&self) -> Vec<Feature> {
        let results = lock(&self.0);
        let refused = results
            .iter()
            .filter(|(_, result)| matches!(result.get(), Some(Some(_))));
        refused.map(|(feature, _)| *feature).collect()
    }
}
