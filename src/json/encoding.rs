//! The settings that decide how Arrow values are written as JSON.

use std::sync::{Arc, Once, OnceLock};

use super::path::Path;
use super::time::{TimeKind, TimeMode};
use crate::options::{CosmosOptions, key};

/// `serialization.inclusionMode`: each leaves out what the one before does, and more.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Inclusion {
    #[default]
    Always,
    NonNull,
    NonEmpty,
    NonDefault,
}

/// The clones that serve one statement share their key paths and their warning.
#[derive(Debug, Clone, Default)]
pub(crate) struct Encoding {
    pub(crate) inclusion: Inclusion,
    pub(super) time: TimeMode,
    /// Present unless the user has chosen a mode for times.
    default_time_warning: Option<Arc<Once>>,
    /// A file is not bound to the service's doubles, nor to the Spark connector's times.
    pub(crate) is_for_file: bool,
    key_paths: Arc<OnceLock<Vec<Path>>>,
}

impl Encoding {
    pub(crate) fn new(options: &CosmosOptions) -> Self {
        let inclusion = match options.choice(key::INCLUSION) {
            "NonNull" => Inclusion::NonNull,
            "NonEmpty" => Inclusion::NonEmpty,
            "NonDefault" => Inclusion::NonDefault,
            _ => Inclusion::Always,
        };
        Self {
            inclusion,
            time: TimeMode::new(options),
            default_time_warning: (!options.is_set(key::DATE_MODE)).then(|| Arc::new(Once::new())),
            ..Self::default()
        }
    }

    pub(crate) fn for_file(options: &CosmosOptions) -> Self {
        Self {
            is_for_file: true,
            ..Self::new(options)
        }
    }

    /// A COPY is planned before its container is opened, so the key is told later.
    pub(crate) fn set_key_paths(&self, key_paths: &[Path]) {
        self.key_paths.get_or_init(|| key_paths.to_vec());
    }

    pub(crate) fn has_default_time_mode(&self) -> bool {
        self.default_time_warning.is_some()
    }

    pub(super) fn is_key(&self, path: &Path) -> bool {
        self.key_paths.get().is_some_and(|keys| keys.contains(path))
    }

    /// To leave out an id or a key for being empty or zero would address another document.
    pub(super) fn inclusion_at(&self, path: &Path) -> Inclusion {
        let is_address = path.is("id") || self.is_key(path);
        if is_address {
            self.inclusion.min(Inclusion::NonNull)
        } else {
            self.inclusion
        }
    }

    pub(super) fn warn_of_time_as_number(&self, path: &Path, kind: TimeKind) {
        let Some(warning) = &self.default_time_warning else {
            return;
        };
        warning.call_once(|| {
            let (kind, unit) = match kind {
                TimeKind::Date => ("date", "days"),
                TimeKind::Timestamp => ("timestamp", "microseconds"),
            };
            tracing::warn!(
                "the {kind} in column {path} is stored as a number, of {unit} since 1970. For text, \
                 set serialization.dateTimeConversionMode to Iso8601; to keep numbers, set it to Default"
            );
        });
    }
}
