//! The types that an option's text is parsed into.

use std::time::Duration;

use super::definition::{ANY_INTERVAL, Kind, OptionKey};
use super::workload::WorkloadId;

/// A type that an option's value can be parsed into.
pub(super) trait OptionValue: Sized + Default {
    /// Parses text that `Definition::canonical` has already validated.
    fn parse(text: &str, kind: Kind) -> Option<Self>;
}

/// Parses an option's text. A test checks that every valid value parses, so the type's default is
/// used only for an option that has no value.
pub(super) fn typed_value<T: OptionValue>(key: OptionKey, text: Option<&str>) -> T {
    text.and_then(|text| T::parse(text, key.kind))
        .unwrap_or_default()
}

/// Implements [`OptionValue`] through `FromStr`.
macro_rules! parsed_by_from_str {
    ($($type:ty),*) => {$(
        impl OptionValue for $type {
            fn parse(text: &str, _: Kind) -> Option<Self> {
                text.parse().ok()
            }
        }
    )*};
}

parsed_by_from_str!(bool, i64, u64, f64, String);

/// A count that does not fit in `usize` becomes `usize::MAX`, which is in effect no limit.
impl OptionValue for usize {
    fn parse(text: &str, _: Kind) -> Option<Self> {
        Some(Self::try_from(text.parse::<u64>().ok()?).unwrap_or(Self::MAX))
    }
}

impl<T: OptionValue> OptionValue for Option<T> {
    fn parse(text: &str, kind: Kind) -> Option<Self> {
        T::parse(text, kind).map(Some)
    }
}

impl OptionValue for Duration {
    fn parse(text: &str, kind: Kind) -> Option<Self> {
        match kind {
            Kind::Seconds(..) => text.parse().ok().map(Self::from_secs),
            Kind::Milliseconds(..) => text.parse().ok().map(Self::from_millis),
            Kind::Interval if text == ANY_INTERVAL => Some(Self::MAX),
            Kind::Interval => humantime::parse_duration(text).ok(),
            _ => None,
        }
    }
}

/// A list such as `[East US, 'West US']`. The brackets and the quotes are optional.
impl OptionValue for Vec<String> {
    fn parse(text: &str, _: Kind) -> Option<Self> {
        let items = text.trim_matches(['[', ']']).split(',');
        let items = items.map(|item| item.trim().trim_matches(['"', '\'']));
        Some(
            items
                .filter(|item| !item.is_empty())
                .map(str::to_owned)
                .collect(),
        )
    }
}

impl OptionValue for WorkloadId {
    fn parse(text: &str, _: Kind) -> Option<Self> {
        Self::from_headers(text)
    }
}

/// How many times a request is retried after transient failures.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RetryLimit {
    AtMost(usize),
    /// Written as -1.
    #[default]
    Unlimited,
}

impl OptionValue for RetryLimit {
    fn parse(text: &str, kind: Kind) -> Option<Self> {
        match text {
            "-1" => Some(Self::Unlimited),
            _ => usize::parse(text, kind).map(Self::AtMost),
        }
    }
}
