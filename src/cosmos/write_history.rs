//! What a session has changed, so that its `UNDO` takes back the statement that is meant.

use std::collections::HashMap;

/// Where a session's last change can be undone from.
#[derive(Debug, Clone, Default)]
pub(crate) enum LastChange {
    #[default]
    None,
    NotSaved,
    /// The undo folder, as messages show it.
    SavedIn(String),
}

/// The writes of one session.
#[derive(Debug, Clone, Default)]
pub(crate) struct WriteHistory {
    pub(crate) last_change: LastChange,
    /// Whether its last write has changed no document.
    pub(crate) is_last_write_empty: bool,
    /// The numbers of its statements in each undo folder, in order.
    pub(crate) numbers: HashMap<String, Vec<u64>>,
}

impl WriteHistory {
    /// Takes note of a write, with its undo folder and its number there if it has those.
    pub(crate) fn add_write(&mut self, written: u64, folder: Option<String>, number: Option<u64>) {
        if let Some((folder, number)) = folder.clone().zip(number) {
            self.numbers.entry(folder).or_default().push(number);
        }
        self.is_last_write_empty = written == 0 && number.is_none();
        if written > 0 {
            self.last_change = folder.map_or(LastChange::NotSaved, LastChange::SavedIn);
        }
    }
}
