//! What an option is, and how its value is checked.

use crate::error::{Result, excerpt, invalid};

/// Above the service's 512 KB for query text, which is the longest value that makes sense.
const MAX_VALUE_BYTES: usize = 1024 * 1024;

#[derive(Debug)]
pub(crate) struct Definition {
    pub(crate) name: &'static str,
    pub(crate) kind: Kind,
    pub(crate) default: Option<&'static str>,
    pub(crate) help: &'static str,
}

pub(crate) type OptionKey = &'static Definition;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Flag,
    /// From the first bound to the second. So are the two kinds of duration.
    Integer(i64, i64),
    Milliseconds(i64, i64),
    Seconds(i64, i64),
    /// Above zero, and at most this.
    Positive(f64),
    /// Each choice is its name, or several names for it joined by `/`; the first is kept.
    Choice(&'static [&'static str]),
    Text,
    Secret,
    /// A Spark option with no meaning here. Its help says why.
    Ignored,
}

impl Definition {
    pub(crate) fn is_secret(&self) -> bool {
        self.kind == Kind::Secret
    }

    /// The option's value, or an error which says that `purpose` needs it.
    pub(crate) fn required<'a>(&self, value: &'a Option<String>, purpose: &str) -> Result<&'a str> {
        value
            .as_deref()
            .ok_or_else(|| invalid!("{purpose} needs the option {}", self.name))
    }

    /// Checks a value, and returns it in the one spelling that is stored.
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

    pub(super) fn describe_values(&self) -> String {
        match self.kind {
            Kind::Flag => "true or false".to_owned(),
            Kind::Integer(min, max) | Kind::Milliseconds(min, max) | Kind::Seconds(min, max) => {
                match max {
                    i64::MAX => format!("an integer from {min}"),
                    _ => format!("an integer from {min} to {max}"),
                }
            }
            Kind::Positive(f64::MAX) => "a number above 0".to_owned(),
            Kind::Positive(max) => format!("a number above 0, up to {max}"),
            Kind::Choice(choices) => format!("one of {}", choices.join(", ")),
            Kind::Text | Kind::Ignored => "text".to_owned(),
            Kind::Secret => "secret text".to_owned(),
        }
    }
}

/// A name without what does not matter in it: case, underscores and dots.
pub(super) fn normalize(name: &str) -> String {
    name.chars()
        .filter(|c| !matches!(c, '_' | '.'))
        .flat_map(char::to_lowercase)
        .collect()
}
