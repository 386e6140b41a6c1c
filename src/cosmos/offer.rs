//! Provisioned throughput, which the service keeps in a resource called an offer.

use std::collections::HashMap;

use azure_data_cosmos::models::ThroughputProperties;
use azure_data_cosmos::options::OperationOptions;
use serde::{Deserialize, Serialize};

/// Provisioned throughput, in request units per second. Its JSON is part of a backup's format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Throughput {
    Manual(u64),
    /// The maximum that autoscale may reach.
    Autoscale(u64),
}

impl Throughput {
    pub(super) fn from_offer(offer: &ThroughputProperties) -> Option<Self> {
        // An autoscale offer also has a manual rate, which is its current scale.
        let autoscale = offer.autoscale_maximum().map(Self::Autoscale);
        autoscale.or(offer.throughput().map(Self::Manual))
    }

    pub(super) fn to_offer(self) -> ThroughputProperties {
        match self {
            Self::Manual(rate) => ThroughputProperties::manual(rate),
            Self::Autoscale(max_rate) => ThroughputProperties::autoscale(max_rate, None),
        }
    }

    /// The headers that ask for this throughput when a database or container is created. They are
    /// for the requests for which the SDK has no throughput option.
    pub(super) fn creation_options(self) -> OperationOptions {
        let (name, value) = match self {
            Self::Manual(rate) => ("x-ms-offer-throughput", rate.to_string()),
            Self::Autoscale(max_rate) => (
                "x-ms-cosmos-offer-autopilot-settings",
                format!(r#"{{"maxThroughput":{max_rate}}}"#),
            ),
        };
        let mut options = OperationOptions::default();
        options.custom_headers = Some(HashMap::from([(name.into(), value.into())]));
        options
    }

    /// The manual rate, or the autoscale maximum.
    pub(super) fn max_rate(self) -> u64 {
        let (Self::Manual(rate) | Self::Autoscale(rate)) = self;
        rate
    }
}
