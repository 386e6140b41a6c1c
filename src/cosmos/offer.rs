//! Provisioned throughput, which the service keeps in a resource called an offer.

use std::collections::HashMap;

use azure_data_cosmos::models::ThroughputProperties;
use azure_data_cosmos::options::OperationOptions;

/// Provisioned request units a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Throughput {
    Manual(u64),
    /// The most that it scales to.
    Autoscale(u64),
}

impl Throughput {
    pub(super) fn from_offer(offer: &ThroughputProperties) -> Option<Self> {
        // An autoscale offer has a manual rate too: the one that it is scaled to now.
        let autoscale = offer.autoscale_maximum().map(Self::Autoscale);
        autoscale.or(offer.throughput().map(Self::Manual))
    }

    pub(super) fn to_offer(self) -> ThroughputProperties {
        match self {
            Self::Manual(rate) => ThroughputProperties::manual(rate),
            Self::Autoscale(max_rate) => ThroughputProperties::autoscale(max_rate, None),
        }
    }

    /// Asks for this throughput in a request that creates something, where the SDK has no option.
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

    pub(super) fn max_rate(self) -> u64 {
        let (Self::Manual(rate) | Self::Autoscale(rate)) = self;
        rate
    }
}
