//! Classifies the write strategies, and checks the options that depend on the strategy.

use crate::error::{Result, invalid};
use crate::options::{CosmosOptions, WriteStrategy, key};
use crate::warning::warning;

impl WriteStrategy {
    /// Whether each row deletes its document.
    pub(crate) fn deletes(self) -> bool {
        matches!(self, Self::ItemDelete | Self::ItemDeleteIfNotModified)
    }

    /// Whether each row patches an existing document.
    pub(super) fn patches(self) -> bool {
        matches!(self, Self::ItemPatch | Self::ItemPatchIfExists)
    }

    /// Whether the properties that a row does not have stay in its document.
    pub(super) fn keeps_other_properties(self) -> bool {
        self.patches() || self == Self::ItemBulkUpdate
    }
}

/// Fails if a write option does not go with the strategy, or if `write.ttl` is 0.
pub(super) fn check_strategy_options(
    options: &CosmosOptions,
    strategy: WriteStrategy,
) -> Result<()> {
    let is_patch = strategy.patches();
    let conditional = [
        (
            key::PATCH_COLUMNS,
            is_patch,
            "ItemPatch or ItemPatchIfExists",
        ),
        (
            key::PATCH_FILTER,
            is_patch,
            "ItemPatch or ItemPatchIfExists",
        ),
        (
            key::MERGE_COLUMNS,
            strategy == WriteStrategy::ItemBulkUpdate,
            "ItemBulkUpdate",
        ),
    ];
    if let Some((key, _, needed)) = conditional
        .into_iter()
        .find(|(key, applies, _)| options.text(key).is_some() && !applies)
    {
        return Err(invalid!(
            "option {} needs write.strategy {needed}",
            key.name
        ));
    }
    if options.is_set(key::PATCH_OPERATION) && !is_patch {
        warning!(
            "{} has no effect unless write.strategy is a patch",
            key::PATCH_OPERATION.name
        );
    }
    if options.write().transactional
        && (strategy != WriteStrategy::ItemOverwrite || !options.write().bulk)
    {
        return Err(invalid!(
            "write.bulk.transactional needs the strategy ItemOverwrite, and write.bulk.enabled"
        ));
    }
    match options.write().ttl {
        Some(0) => Err(invalid!(
            "option write.ttl takes -1 or a positive number of seconds, not 0"
        )),
        _ => Ok(()),
    }
}
