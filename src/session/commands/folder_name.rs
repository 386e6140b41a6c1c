//! The folder of a mirror or a backup, as a command names it.

use std::fmt;

use datafusion::execution::SessionState;

use super::parser::CommandParser;
use crate::plan::folder::Folder;

/// A path or a URL. `Debug` leaves out a URL's query, which may hold a signature.
pub(super) struct FolderName(String);

impl FolderName {
    /// Parses a string that is not blank, if that comes next.
    pub(super) fn parse(parser: &mut CommandParser<'_>) -> Option<Self> {
        let text = parser.sql.parse_literal_string().ok();
        text.filter(|it| !it.trim().is_empty()).map(Self)
    }

    /// The error says why it cannot be used.
    pub(super) fn open(&self, state: &SessionState) -> Result<Folder, String> {
        Folder::open_from_home(&self.0, state.runtime_env())
    }
}

impl fmt::Debug for FolderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.split('?').next().unwrap_or_default())
    }
}
