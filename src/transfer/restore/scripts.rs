//! Gives a container the stored procedures, triggers and UDFs of a backup.

use crate::cosmos::{CosmosAccount, Location, Script, ScriptChange};
use crate::error::Result;
use crate::warning::warning;

/// Creates the `wanted` scripts. It replaces or deletes only those that are as one of the `earlier`
/// restores has left them.
pub(super) async fn restore_scripts(
    account: &CosmosAccount,
    location: &Location,
    wanted: &[Script],
    earlier: &[Script],
) -> Result<()> {
    if wanted.is_empty() && earlier.is_empty() {
        return Ok(());
    }
    let admin = account.admin();
    let stored = admin.scripts(location).await?;
    for script in wanted {
        match stored.iter().find(|it| it.has_name_of(script)) {
            None => {
                admin
                    .change_script(location, script, ScriptChange::Create)
                    .await?
            }
            Some(stored) if stored == script => {}
            Some(stored) if earlier.contains(stored) => {
                admin
                    .change_script(location, script, ScriptChange::Replace)
                    .await?
            }
            Some(_) => warning!(
                "{location} keeps its own {}, which differs from the backup's",
                script.name()
            ),
        }
    }
    for script in stored.iter().filter(|it| earlier.contains(it)) {
        if !wanted.iter().any(|it| it.has_name_of(script)) {
            admin
                .change_script(location, script, ScriptChange::Delete)
                .await?;
        }
    }
    Ok(())
}
