//! The definition of an option, and the validation of its values.

use std::time::Duration;

use super::workload::WorkloadId;
use crate::error::{Result, excerpt, invalid};

/// The longest value allowed. It is above the service's limit of 512 KB for the text of a query,
/// and no other option needs as much.
const MAX_VALUE_BYTES: usize = 1024 * 1024;

/// The interval that has no end.
pub(super) const ANY_INTERVAL: &str = "any";

/// One entry of the option table.
#[derive(Debug)]
pub(crate) struct Definition {
    pub(crate) name: &'static str,
    pub(crate) kind: Kind,
    pub(crate) default: Option<&'static str>,
    pub(crate) help: &'static str,
}

/// Identifies an option. The option table has a constant for each.
pub(crate) type OptionKey = &'static Definition;

/// The values that an option takes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// `true` or `false`.
    Flag,
    /// An integer from the first bound to the second, inclusive.
    Integer(i64, i64),
    /// A duration in milliseconds, with bounds as for `Integer`.
    Milliseconds(i64, i64),
    /// A duration in seconds, with bounds as for `Integer`.
    Seconds(i64, i64),
    /// A duration with its unit, or `any` for one without end.
    Interval,
    /// A number above zero and at most this bound.
    Positive(f64),
    /// One of these names. Aliases follow a name after `/`, and are stored as that name.
    Choice(&'static [&'static str]),
    /// A JSON object of request headers.
    Headers,
    Text,
    /// Text that is never shown.
    Secret,
    /// A Spark option that is accepted with a warning and has no effect. Its help says why.
    Ignored,
}

impl Definition {
    pub(crate) fn is_secret(&self) -> bool {
        self.kind == Kind::Secret
    }

    /// Returns `value`, or an error that says that `purpose` needs this option.
    pub(crate) fn required<'a>(&self, value: &'a Option<String>, purpose: &str) -> Result<&'a str> {
        value
            .as_deref()
            .ok_or_else(|| invalid!("{purpose} needs the option {}", self.name))
    }

    /// Validates a value, and returns the canonical spelling in which it is stored.
    pub(super) fn canonical(&self, value: &str) -> Result<String> {
        if value.len() > MAX_VALUE_BYTES {
            return Err(invalid!(
                "the value of option {} is over the limit of 1 MB",
                self.name
            ));
        }
        let value = value.trim();
        let canonical = match self.kind {
            Kind::Flag => ["true", "false"]
                .into_iter()
                .find(|flag| flag.eq_ignore_ascii_case(value))
                .map(str::to_owned),
            Kind::Integer(min, max) | Kind::Milliseconds(min, max) | Kind::Seconds(min, max) => {
                value
                    .parse::<i64>()
                    .ok()
                    .filter(|number| (min..=max).contains(number))
                    .map(|number| number.to_string())
            }
            Kind::Interval if value.eq_ignore_ascii_case(ANY_INTERVAL) => {
                Some(ANY_INTERVAL.to_owned())
            }
            Kind::Interval => {
                (humantime::parse_duration(&value.to_lowercase()).ok()).map(interval_text)
            }
            Kind::Positive(max) => value
                .parse::<f64>()
                .ok()
                .filter(|number| *number > 0.0 && *number <= max)
                .map(|number| number.to_string()),
            Kind::Choice(choices) => choices
                .iter()
                .find(|names| {
                    names
                        .split('/')
                        .any(|name| normalize(name) == normalize(value))
                })
                .and_then(|names| names.split('/').next())
                .map(str::to_owned),
            Kind::Headers => WorkloadId::from_headers(value).map(WorkloadId::to_headers),
            Kind::Text | Kind::Secret | Kind::Ignored => Some(value.to_owned()),
        };
        canonical.ok_or_else(|| {
            invalid!(
                "option {} takes {}, not '{}'",
                self.name,
                self.describe_values(),
                excerpt(value)
            )
        })
    }

    /// Describes the values that the option takes, for error messages and the manual.
    pub(super) fn describe_values(&self) -> String {
        match self.kind {
            Kind::Flag => "true or false".to_owned(),
            Kind::Integer(min, max) | Kind::Milliseconds(min, max) | Kind::Seconds(min, max) => {
                match max {
                    i64::MAX => format!("an integer from {min}"),
                    _ => format!("an integer from {min} to {max}"),
                }
            }
            Kind::Interval => "a time such as '90 seconds' or '7 days', or 'any'".to_owned(),
            Kind::Positive(f64::MAX) => "a number above 0".to_owned(),
            Kind::Positive(max) => format!("a number above 0, up to {max}"),
            Kind::Choice(choices) => format!("one of {}", choices.join(", ")),
            Kind::Headers => WorkloadId::describe_headers(),
            Kind::Text | Kind::Ignored => "text".to_owned(),
            Kind::Secret => "secret text".to_owned(),
        }
    }
}

/// Converts a name to lower case and removes its underscores and dots, for comparing names.
pub(super) fn normalize(name: &str) -> String {
    name.chars()
        .filter(|c| !matches!(c, '_' | '.'))
        .flat_map(char::to_lowercase)
        .collect()
}

/// Writes whole days as such, since humantime's month is 30.44 of them.
fn interval_text(interval: Duration) -> String {
    const SECONDS_PER_DAY: u64 = 86_400;
    let days = interval.as_secs() / SECONDS_PER_DAY;
    if days > 1 && interval == Duration::from_secs(days * SECONDS_PER_DAY) {
        return format!("{days}days");
    }
    humantime::format_duration(interval).to_string()
}
