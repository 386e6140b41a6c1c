//! The settings that decide how Arrow values are written as JSON.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Once, OnceLock};

use super::limits::EXACT_INTEGER_LIMIT;
use super::path::Path;
use super::time::{TimeKind, TimeMode};
use crate::lock::lock;
use crate::options::{CosmosOptions, InclusionMode, key};
use crate::warning::{Warnings, warning};

/// The encoding settings of one statement. Clones share the partition key paths, and give each
/// warning only once between them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Encoding {
    pub(crate) inclusion: InclusionMode,
    pub(super) time: TimeMode,
    /// Limits the warning about the default time mode to one. It is `None` if the user chose a
    /// mode.
    default_time_warning: Option<Arc<Once>>,
    /// The output is a file, so numbers need not fit the service's doubles, and times default to
    /// text instead of the Spark connector's numbers.
    pub(crate) is_for_file: bool,
    key_paths: Arc<OnceLock<Vec<Path>>>,
    /// The columns that have been warned of for an integer that a double cannot hold. It is `None`
    /// if the JSON does not go to the service.
    wide_integers: Option<Arc<Mutex<HashSet<Path>>>>,
    warnings: Warnings,
}

impl Encoding {
    pub(crate) fn new(options: &CosmosOptions) -> Self {
        Self {
            inclusion: options.write().inclusion,
            time: TimeMode::new(options),
            default_time_warning: (!options.is_set(key::DATE_MODE)).then(|| Arc::new(Once::new())),
            wide_integers: Some(Arc::default()),
            warnings: Warnings::current(),
            ..Self::default()
        }
    }

    pub(crate) fn for_file(options: &CosmosOptions) -> Self {
        Self {
            is_for_file: true,
            wide_integers: None,
            ..Self::new(options)
        }
    }

    /// Sets the partition key paths, once. They are not known at construction, because a COPY is
    /// planned before its container is opened.
    pub(crate) fn set_key_paths(&self, key_paths: &[Path]) {
        self.key_paths.get_or_init(|| key_paths.to_vec());
    }

    /// Whether `serialization.dateTimeConversionMode` was left unset.
    pub(crate) fn has_default_time_mode(&self) -> bool {
        self.default_time_warning.is_some()
    }

    /// Whether `path` is one of the partition key paths.
    pub(super) fn is_key(&self, path: &Path) -> bool {
        self.key_paths.get().is_some_and(|keys| keys.contains(path))
    }

    /// The inclusion mode for a property. An id or partition key is kept even if it is empty or
    /// zero, because omitting it would address a different document.
    pub(super) fn inclusion_at(&self, path: &Path) -> InclusionMode {
        let is_address = path.is("id") || self.is_key(path);
        if is_address {
            self.inclusion.min(InclusionMode::NonNull)
        } else {
            self.inclusion
        }
    }

    /// Warns once for each column of an integer beyond 2^53, which the service may round.
    pub(super) fn warn_if_wide(&self, path: &Path, magnitude: u64) {
        if magnitude > EXACT_INTEGER_LIMIT.unsigned_abs()
            && let Some(warned) = &self.wide_integers
            && lock(warned).insert(path.clone())
        {
            warning!(to: self.warnings, "{}", long_integer_warning(&path.column_name()));
        }
    }

    /// Warns once that times are stored as numbers, unless the user chose a mode.
    pub(super) fn warn_of_time_as_number(&self, path: &Path, kind: TimeKind) {
        let Some(warning) = &self.default_time_warning else {
            return;
        };
        warning.call_once(|| {
            let (kind, unit) = match kind {
                TimeKind::Date => ("date", "days"),
                TimeKind::Timestamp => ("timestamp", "microseconds"),
            };
            warning!(
                to: self.warnings,
                "the {kind} in column {path} is stored as a number, of {unit} since 1970. For text, \
                 set serialization.dateTimeConversionMode to Iso8601; to keep numbers, set it to Default"
            );
        });
    }
}

pub(crate) fn long_integer_warning(column: &str) -> String {
    format!(
        "column {column} holds an integer beyond 2^53, which the service may round, since it \
         promises only doubles. To keep every digit, cast it to VARCHAR"
    )
}
