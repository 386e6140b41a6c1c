//! What the checks of one statement share.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::error::Result;

use crate::error::Error;

/// The statement whose expressions are visited.
#[derive(Debug, Default)]
pub(super) struct Context {
    /// Whether its rows decide which documents are changed or deleted.
    pub(super) is_change: bool,
    /// The session's time zone.
    pub(super) zone: Option<Arc<str>>,
    /// Whether a parameter is an operand, and has been inferred to be an integer.
    pub(super) has_integer_parameter: bool,
    pub(super) warnings: BTreeSet<String>,
}

impl Context {
    /// Reports that the statement may not mean what it seems to. A query warns, and a change fails.
    pub(super) fn doubt(&mut self, message: String) -> Result<()> {
        if self.is_change {
            return Err(Error::Invalid(message).into());
        }
        self.warnings.insert(message);
        Ok(())
    }
}
