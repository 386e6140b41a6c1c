//! Creates and replaces containers as plain JSON through the driver. This is for definitions
//! that the SDK's typed model cannot represent.
//!
//! `ContainerProperties` keeps unknown members only at its top level: it would drop a spatial
//! index's `boundingBox`, and it cannot read the indexing mode `lazy`.

use std::sync::Arc;

use azure_data_cosmos::models::ContainerProperties;
use azure_data_cosmos_driver::models::CosmosOperation;
use serde::Deserialize;
use serde_json::Value;

use crate::cosmos::container::Container;
use crate::cosmos::location::Location;
use crate::cosmos::offer::Throughput;
use crate::cosmos::transport::client::AccountClient;
use crate::cosmos::transport::reply::Reply;
use crate::error::Result;

/// Converts a definition to the SDK's model, or returns `None` if that would change any setting.
pub(super) fn lossless_model(definition: &Value) -> Option<ContainerProperties> {
    let model = ContainerProperties::deserialize(definition).ok()?;
    let sent = serde_json::to_value(&model).ok()?;
    (effective_settings(sent) == effective_settings(definition.clone())).then_some(model)
}

/// Removes the parts of a definition that have no effect: system properties, and empty lists of
/// indexes.
fn effective_settings(mut definition: Value) -> Value {
    if let Some(members) = definition.as_object_mut() {
        members.retain(|name, _| !name.starts_with('_'));
    }
    if let Some(Value::Object(policy)) = definition.get_mut("indexingPolicy") {
        policy.retain(|name, list| {
            !(name.ends_with("Indexes") && list.as_array().is_some_and(Vec::is_empty))
        });
    }
    definition
}

pub(super) async fn create(
    client: &AccountClient,
    database: &str,
    definition: &Value,
    throughput: Option<Throughput>,
) -> Result<Reply> {
    let operation = CosmosOperation::create_container(client.database_reference(database).await?);
    send(client, operation, definition, throughput).await
}

pub(super) async fn replace(
    client: &Arc<AccountClient>,
    location: &Location,
    definition: &Value,
    action: &str,
) -> Result<()> {
    let container = Box::pin(Container::open(Arc::clone(client), location.clone())).await?;
    let operation = CosmosOperation::replace_container(container.reference.clone());
    let reply = send(client, operation, definition, None).await?;
    reply.or_error(|| action.to_owned()).map(drop)
}

/// Sends an operation that creates or replaces a container, with `definition` as its body.
async fn send(
    client: &AccountClient,
    operation: CosmosOperation,
    definition: &Value,
    throughput: Option<Throughput>,
) -> Result<Reply> {
    let mut options = throughput
        .map(Throughput::creation_options)
        .unwrap_or_default();
    // The service has no minimal reply for these requests. The typed client sets this too.
    options.content_response_on_write = Some(true.into());
    let operation = operation.with_body(definition.to_string().into_bytes());
    client.send_metadata_request(operation, options).await
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn with_policy(policy: Value) -> Value {
        json!({
            "id": "c",
            "partitionKey": { "paths": ["/pk"], "kind": "Hash", "version": 2 },
            "indexingPolicy": policy,
            "computedProperties": [{ "name": "n", "query": "SELECT VALUE 1 FROM c" }],
            "defaultTtl": -1,
            "_etag": "1",
        })
    }

    #[test]
    fn the_sdks_model_is_used_only_where_it_loses_nothing() {
        let usual =
            json!({ "automatic": true, "includedPaths": [{ "path": "/*" }], "vectorIndexes": [] });
        assert!(lossless_model(&with_policy(usual)).is_some());
        let bounded = json!({ "path": "/at/*", "types": ["Point"], "boundingBox": { "xmin": 0 } });
        for altered in [
            json!({ "automatic": true, "spatialIndexes": [bounded] }),
            json!({ "automatic": true, "indexingMode": "lazy" }),
            // The model would add `"automatic": false`.
            json!({ "includedPaths": [{ "path": "/*" }] }),
        ] {
            assert!(
                lossless_model(&with_policy(altered.clone())).is_none(),
                "{altered}"
            );
        }
    }
}
