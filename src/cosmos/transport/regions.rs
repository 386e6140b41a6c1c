//! The regions in the service's description of an account.

use serde::Deserialize;
use url::Url;

use crate::options::CosmosOptions;
use crate::options::endpoint::is_allowed_for_account;

/// An account's regions, in its own order.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Regions {
    pub(crate) readable_locations: Vec<Region>,
    pub(crate) writable_locations: Vec<Region>,
    pub(crate) enable_multiple_write_locations: bool,
}

/// A region's name and endpoint.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Region {
    pub(crate) name: String,
    pub(crate) database_account_endpoint: String,
}

impl Region {
    /// The region's endpoint, unless it is one that no credential may be sent to.
    pub(crate) fn url(&self) -> Option<Url> {
        let url = Url::parse(&self.database_account_endpoint).ok();
        url.filter(is_allowed_for_account)
    }

    /// Whether this is the region of that name, whatever its case and spaces.
    pub(crate) fn is_named(&self, name: &str) -> bool {
        let normalize = |name: &str| name.replace(' ', "").to_lowercase();
        normalize(&self.name) == normalize(name)
    }

    /// The region's place in `preferredRegionsList`. One that is not listed comes last.
    pub(crate) fn preference(&self, options: &CosmosOptions) -> usize {
        let mut preferred = options.client().preferred_regions.iter();
        preferred
            .position(|name| self.is_named(name))
            .unwrap_or(usize::MAX)
    }
}
