//! Sets up and inspects the emulator's data over REST, without the product or the proxy.

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::documents::sort_by_id;

/// The properties that the service adds to every document.
const SYSTEM_PROPERTIES: [&str; 5] = ["_rid", "_self", "_etag", "_ts", "_attachments"];

/// A client for the emulator's database `db`. Its requests do not appear in the proxy's log.
///
/// A proxy script can hold a clone, to act as another writer in the middle of a statement.
#[derive(Clone)]
pub struct Database {
    emulator_url: String,
    http: reqwest::Client,
}

impl Database {
    /// Creates the database `db` in an emulator.
    pub async fn create(emulator_url: &str) -> Self {
        let database = Self {
            emulator_url: emulator_url.to_owned(),
            http: reqwest::Client::builder().no_proxy().build().unwrap(),
        };
        send(database.post_request("dbs").body(r#"{"id":"db"}"#)).await;
        database
    }

    /// Creates a container. Several `key_paths` make a hierarchical partition key. `properties`
    /// is an object with the rest of the definition, such as an `indexingPolicy`.
    pub async fn create_container(&self, name: &str, key_paths: &[&str], mut properties: Value) {
        let kind = if key_paths.len() > 1 {
            "MultiHash"
        } else {
            "Hash"
        };
        properties["id"] = name.into();
        properties["partitionKey"] = json!({ "paths": key_paths, "kind": kind, "version": 2 });
        send(
            self.post_request("dbs/db/colls")
                .body(properties.to_string()),
        )
        .await;
    }

    /// Returns a container's definition, as the REST API gives it.
    pub async fn container_properties(&self, container: &str) -> Value {
        self.get(&format!("dbs/db/colls/{container}")).await
    }

    /// Creates or replaces documents, one after another.
    pub async fn upsert(&self, container: &str, documents: &[Value]) {
        let properties = self.container_properties(container).await;
        for document in documents {
            let request = self
                .post_request(&format!("dbs/db/colls/{container}/docs"))
                .header("x-ms-documentdb-is-upsert", "true")
                .header(
                    "x-ms-documentdb-partitionkey",
                    key_of(document, &properties),
                )
                .body(document.to_string());
            send(request).await;
        }
    }

    /// Deletes documents, which must exist.
    pub async fn delete(&self, container: &str, documents: &[Value]) {
        let properties = self.container_properties(container).await;
        for document in documents {
            let id = document["id"].as_str().unwrap();
            let request = self.http.delete(format!(
                "{}/dbs/db/colls/{container}/docs/{id}",
                self.emulator_url
            ));
            send(request.header(
                "x-ms-documentdb-partitionkey",
                key_of(document, &properties),
            ))
            .await;
        }
    }

    /// Returns a container's documents without their system properties, sorted by id.
    pub async fn documents(&self, container: &str) -> Vec<Value> {
        let page = self.get(&format!("dbs/db/colls/{container}/docs")).await;
        let mut documents = page["Documents"].as_array().unwrap().clone();
        for document in &mut documents {
            let properties = document.as_object_mut().unwrap();
            properties.retain(|name, _| !SYSTEM_PROPERTIES.contains(&name.as_str()));
        }
        sort_by_id(&mut documents);
        documents
    }

    /// Creates a script. `kind` is `sprocs`, `triggers` or `udfs`.
    pub async fn create_script(&self, container: &str, kind: &str, script: &Value) {
        let request = self.post_request(&format!("dbs/db/colls/{container}/{kind}"));
        send(request.body(script.to_string())).await;
    }

    pub async fn delete_script(&self, container: &str, kind: &str, script: &Value) {
        let (url, id) = (&self.emulator_url, script["id"].as_str().unwrap());
        send(
            self.http
                .delete(format!("{url}/dbs/db/colls/{container}/{kind}/{id}")),
        )
        .await;
    }

    /// Returns a container's scripts of one kind, without their system properties.
    pub async fn scripts(&self, container: &str, kind: &str) -> Vec<Value> {
        let page = self.get(&format!("dbs/db/colls/{container}/{kind}")).await;
        let mut scripts = page
            .as_object()
            .unwrap()
            .values()
            .find_map(Value::as_array)
            .unwrap()
            .clone();
        for script in &mut scripts {
            script.as_object_mut().unwrap().remove("_etag");
        }
        scripts
    }

    /// Returns a container's ranges (physical partitions), in key order.
    pub async fn ranges(&self, container: &str) -> Vec<Value> {
        let page = self
            .get(&format!("dbs/db/colls/{container}/pkranges"))
            .await;
        let mut ranges = page["PartitionKeyRanges"].as_array().unwrap().clone();
        ranges.sort_by_key(|range| range["minInclusive"].as_str().map(str::to_owned));
        ranges
    }

    /// Returns the ids of a container's ranges, in key order.
    pub async fn range_ids(&self, container: &str) -> Vec<String> {
        self.ranges(container)
            .await
            .iter()
            .map(|range| range["id"].as_str().unwrap().to_owned())
            .collect()
    }

    /// Splits the range that is at `index` in key order.
    pub async fn split_range(&self, container: &str, index: usize) {
        let range = &self.range_ids(container).await[index];
        send(self.post_request(&format!("_emulator/split/db/{container}/{range}"))).await;
    }

    /// Merges the range that is at `index` in key order with the next one.
    pub async fn merge_ranges(&self, container: &str, index: usize) {
        let ranges = self.range_ids(container).await;
        let (left, right) = (&ranges[index], &ranges[index + 1]);
        send(self.post_request(&format!("_emulator/merge/db/{container}/{left}/{right}"))).await;
    }

    fn post_request(&self, path: &str) -> RequestBuilder {
        self.http.post(format!("{}/{path}", self.emulator_url))
    }

    /// Reads a resource, or a whole list of resources in one page.
    async fn get(&self, path: &str) -> Value {
        let request = self.http.get(format!("{}/{path}", self.emulator_url));
        send(request.header("x-ms-max-item-count", "-1")).await
    }
}

/// Returns a document's partition key as a header, in which `{}` stands for a property that it lacks.
fn key_of(document: &Value, container: &Value) -> String {
    let key_paths = container["partitionKey"]["paths"]
        .as_array()
        .unwrap()
        .iter();
    let levels = key_paths.map(|path| document.pointer(path.as_str().unwrap()));
    to_ascii_json(
        &levels
            .map(|value| value.cloned().unwrap_or(json!({})))
            .collect(),
    )
}

/// Sends a request that must succeed. Returns its JSON body, or null if it has none.
async fn send(request: RequestBuilder) -> Value {
    let response = request.send().await.unwrap();
    let status = response.status();
    let body = response.bytes().await.unwrap();
    assert!(status.is_success(), "{status}: {body:?}");
    serde_json::from_slice(&body).unwrap_or_default()
}

/// Serializes JSON with `\u` escapes for all but printable ASCII, so that a header can hold it.
fn to_ascii_json(value: &Value) -> String {
    let escape = |unit: u16| match unit {
        0x20..0x7f => char::from(unit as u8).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    value.to_string().encode_utf16().map(escape).collect()
}
