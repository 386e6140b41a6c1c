//! Reads what the account has stored of a database or a container.

use serde_json::Value;

use super::name::Name;
use super::properties::describe;
use crate::cosmos::{CosmosAccount, Throughput, copy_definition};
use crate::error::Error;
use crate::warning::warning;

/// Reads the properties to show.
pub(super) async fn properties_of(
    account: &CosmosAccount,
    name: &Name,
) -> Result<Vec<(String, String)>, Error> {
    let mut definition = definition(account, name).await?;
    if name.container.is_some() {
        definition = copy_definition(&definition, &name.location()?);
    }
    Ok(describe(
        &definition,
        readable_throughput(account, name, "shown").await,
    ))
}

/// Reads the throughput. If that fails, it warns that the throughput is not `used`, such as "shown".
pub(super) async fn readable_throughput(
    account: &CosmosAccount,
    name: &Name,
    used: &str,
) -> Option<Throughput> {
    let throughput = account.admin().throughput(name.resource()).await;
    throughput.unwrap_or_else(|error| {
        warning!("throughput is not {used}: {error}");
        None
    })
}

/// Reads a container's definition. A database has no settings but its throughput, so its definition
/// is null.
pub(super) async fn definition(account: &CosmosAccount, name: &Name) -> Result<Value, Error> {
    let admin = account.admin();
    let found = match name.container {
        Some(_) => admin.container_definition(&name.location()?).await?,
        None => admin.exists(name.resource()).await?.then_some(Value::Null),
    };
    found.ok_or_else(|| Error::not_found(name.resource()))
}
