//! The workload id, which is the only header that the option `additionalHeaders` may hold.

use serde_json::{Map, Value, json};

/// A number that tags a request in the service's metrics.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct WorkloadId(pub(crate) u8);

impl WorkloadId {
    pub(crate) const HEADER: &str = "x-ms-cosmos-workload-id";
    const MAX: u8 = 50;

    /// Reads a JSON object that has just this header, as a number or as text.
    pub(super) fn from_headers(json: &str) -> Option<Self> {
        let headers: Map<String, Value> = serde_json::from_str(json).ok()?;
        let (name, value) = headers.iter().next().filter(|_| headers.len() == 1)?;
        let id = value.to_string().trim_matches('"').parse().ok()?;
        (name.eq_ignore_ascii_case(Self::HEADER) && (1..=Self::MAX).contains(&id))
            .then_some(Self(id))
    }

    /// The value of `additionalHeaders` that sets this id.
    pub(super) fn to_headers(self) -> String {
        json!({ Self::HEADER: self.0.to_string() }).to_string()
    }

    /// Describes the values of `additionalHeaders`.
    pub(super) fn describe_headers() -> String {
        format!("`{}`, with an id up to {}", Self(1).to_headers(), Self::MAX)
    }
}
