//! The state of a Delta table at one version.

use std::collections::BTreeMap;

use super::actions::{Action, Add, DomainMetadata, Metadata, Protocol};

/// What the commits up to one version add up to.
#[derive(Debug, Clone, Default)]
pub(crate) struct Snapshot {
    pub(crate) version: u64,
    pub(crate) protocol: Protocol,
    pub(crate) metadata: Metadata,
    pub(crate) domains: BTreeMap<String, DomainMetadata>,
    /// The data files, by their paths.
    pub(crate) files: BTreeMap<String, Add>,
}

impl Snapshot {
    /// Applies the actions of one commit, whose order means nothing.
    pub(crate) fn apply(&mut self, version: u64, actions: Vec<Action>) {
        self.version = version;
        for remove in actions.iter().filter_map(|action| action.remove.as_ref()) {
            self.files.remove(&remove.path);
        }
        for action in actions {
            if let Some(protocol) = action.protocol {
                self.protocol = protocol;
            }
            if let Some(metadata) = action.meta_data {
                self.metadata = metadata;
            }
            if let Some(domain) = action.domain_metadata {
                self.domains.insert(domain.domain.clone(), domain);
            }
            if let Some(add) = action.add {
                self.files.insert(add.path.clone(), add);
            }
        }
        self.domains.retain(|_, domain| !domain.removed);
    }

    /// Returns the actions that make this state from nothing.
    pub(super) fn actions(&self) -> impl Iterator<Item = Action> {
        let table = [
            Action {
                protocol: Some(self.protocol.clone()),
                ..Action::default()
            },
            Action {
                meta_data: Some(self.metadata.clone()),
                ..Action::default()
            },
        ];
        let domains = self.domains.values().map(|domain| Action {
            domain_metadata: Some(domain.clone()),
            ..Action::default()
        });
        let files = self.files.values().map(|add| Action {
            add: Some(add.clone()),
            ..Action::default()
        });
        table.into_iter().chain(domains).chain(files)
    }
}
