//! Provisioned throughput, which the service keeps in a resource called an offer.

/// Provisioned request units a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Throughput {
    Manual(u64),
    /// The most that it scales to.
    Autoscale(u64),
}

impl Throughput {
    pub(crate) fn max_rate(self) -> u64 {
        let (Self::Manual(rate) | Self::Autoscale(rate)) = self;
        rate
    }
}
