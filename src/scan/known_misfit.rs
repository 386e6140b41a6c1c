//! A misfit that was found when a table was opened, which every scan of its column warns of.

use serde::{Deserialize, Serialize};

use crate::json::path::Path;

/// A stored value that does not fit its inferred column. A pushed filter or aggregate may never
/// fetch it, so a scan cannot wait for the decoder to find it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct KnownMisfit {
    pub(crate) path: Path,
    /// Names the column, its type, the document and the value.
    pub(crate) description: String,
    /// A filter of the scan reads the value, whether or not it is among the outputs.
    pub(crate) is_filtered: bool,
}

impl KnownMisfit {
    /// Whether reading the property at `path` reads this value, all of it or a part.
    pub(crate) fn is_read_by(&self, path: &Path) -> bool {
        self.path.starts_with(path) || path.starts_with(&self.path)
    }
}
