//! What the options of a read-only session refuse.

use super::cosmos_options::CosmosOptions;
use super::definition::OptionKey;
use super::table as key;
use crate::error::{Result, invalid};

/// The options under which a read writes something, each with the reason and a hint.
const WRITING_OPTIONS: [(OptionKey, &str); 2] = [
    (
        key::CONTROL_CONTAINER,
        "reads would write documents to that container. Leave it out, and set \
         throughputControl.globalControl.useDedicatedContainer to false",
    ),
    (
        key::CHECKPOINT,
        "a read would move the checkpoint. Use changeFeed.startFrom instead",
    ),
];

impl CosmosOptions {
    /// Fails in a read-only session. `what` is the thing that would change.
    ///
    /// The planner asks this of a statement's effects. The sink and DDL ask again before they
    /// send, so that a mistake in planning cannot write.
    pub(crate) fn check_may_change(&self, what: &str) -> Result<()> {
        if self.is_read_only && self.is_profile_catalog {
            return Err(invalid!(
                "this statement would change {what} through a profile that is read-only: to run it, \
                 take readOnly out of that profile, and start without --read-only or read_only"
            ));
        }
        if self.is_read_only {
            return Err(invalid!(
                "a read-only session refuses this statement, which would change {what}: to run \
                 it, start without --read-only or read_only, or a profile without readOnly"
            ));
        }
        Ok(())
    }

    /// Fails in a read-only session if an option would make a read write something.
    pub(crate) fn check_reads_change_nothing(&self) -> Result<()> {
        let is_refused = |(key, _): &&(OptionKey, _)| self.is_read_only && self.text(key).is_some();
        match WRITING_OPTIONS.iter().find(is_refused) {
            Some((key, reason)) => Err(invalid!(
                "a read-only session refuses the option {}: {reason}",
                key.name
            )),
            None => Ok(()),
        }
    }
}
