//! Serves non-atomic batches, which may span the partition keys of one range. The SDK's emulator
//! lacks them, so each operation is sent to it as a request of its own.

use azure_core::http::{Method, StatusCode};
use azure_data_cosmos_driver::error::status_codes::substatus;
use azure_data_cosmos_driver::models::PartitionKeyDefinition;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::backend::Backend;
use super::message::{Request, Response};
use super::ranges;
use crate::cosmos::{HashRange, PartitionKey};

/// The service's limit on the operations in a batch.
const MAX_OPERATIONS: usize = 100;
/// The service's limit on the size of a request.
const MAX_BYTES: usize = 2 * 1024 * 1024;

/// One operation in a batch's body.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Operation {
    operation_type: String,
    /// The JSON text of an array, with a value for each level of the key.
    partition_key: String,
    id: Option<String>,
    if_match: Option<String>,
    resource_body: Option<Box<RawValue>>,
    #[serde(default)]
    minimal_return_preference: bool,
}

/// Executes a batch's operations in order. The response has a result for each, and its status is
/// Multi-Status if any failed.
pub(super) async fn execute(
    backend: &Backend,
    database: &str,
    container: &str,
    request: &Request,
) -> Response {
    let operations: Vec<Operation> = match serde_json::from_slice(&request.body) {
        _ if request.body.len() > MAX_BYTES => {
            return Response::error(StatusCode::PayloadTooLarge, "a request takes at most 2 MB");
        }
        Ok(operations) => operations,
        Err(error) => return Response::error(StatusCode::BadRequest, error),
    };
    if operations.len() > MAX_OPERATIONS {
        return Response::error(
            StatusCode::BadRequest,
            "a batch takes at most 100 operations",
        );
    }
    let (hash_range, definition) = match resolve_target(backend, database, container, request).await
    {
        Ok(target) => target,
        Err(response) => return response,
    };
    let (mut entries, mut charge, mut session_token) = (Vec::new(), 0.0, None);
    let mut status = StatusCode::Ok;
    for operation in &operations {
        let key = serde_json::from_str(&operation.partition_key)
            .ok()
            .and_then(|levels| PartitionKey::new(levels, &definition).ok());
        let response = match (key, operation.to_request(request)) {
            (Some(key), Some(_))
                if key
                    .hash_range
                    .overlapping_indexes(&[&hash_range], |hash_range| hash_range)
                    .is_empty() =>
            {
                Response::error(
                    StatusCode::BadRequest,
                    "the key does not belong to this range",
                )
            }
            (Some(_), Some(request)) => backend.send(&request).await,
            _ => Response::error(StatusCode::BadRequest, "the operation is malformed"),
        };
        if !response.is_success() {
            status = StatusCode::MultiStatus;
        }
        let cost: f64 = response.parse_header("x-ms-request-charge").unwrap_or(0.0);
        let mut entry = json!({
            "statusCode": u16::from(response.status),
            "subStatusCode": response.parse_header::<u16>("x-ms-substatus").unwrap_or(0),
            "requestCharge": cost,
            "eTag": response.headers.get("etag"),
        });
        if response.is_success() && !response.body.is_empty() {
            entry["resourceBody"] = response.json();
        }
        session_token = response
            .headers
            .get("x-ms-session-token")
            .filter(|token| !token.is_empty())
            .cloned()
            .or(session_token);
        charge += cost;
        entries.push(entry);
    }
    Response::new(status, &Value::Array(entries))
        .with_header("x-ms-request-charge", charge)
        .with_header("x-ms-session-token", session_token.unwrap_or_default())
}

/// Returns the hash range of the physical partition that a request names, and the container's
/// partition key definition. The error is the response to send.
async fn resolve_target(
    backend: &Backend,
    database: &str,
    container: &str,
    request: &Request,
) -> Result<(HashRange, PartitionKeyDefinition), Response> {
    let response = backend
        .send(&Request::new(
            Method::Get,
            &["dbs", database, "colls", container],
        ))
        .await;
    let properties = response.json();
    let definition =
        PartitionKeyDefinition::deserialize(&properties["partitionKey"]).map_err(|_| response)?;
    if request
        .header("x-ms-cosmos-intended-collection-rid")
        .is_some_and(|rid| properties["_rid"] != rid)
    {
        return Err(
            Response::error(StatusCode::BadRequest, "the container has been replaced")
                .with_sub_status(substatus::COLLECTION_RID_MISMATCH),
        );
    }
    let range_id = request.header("x-ms-documentdb-partitionkeyrangeid");
    let range = ranges::list(backend, database, container)
        .await?
        .into_iter()
        .find(|range| Some(range.id.as_str()) == range_id);
    let range = range.ok_or_else(|| {
        Response::error(StatusCode::Gone, "the range is gone")
            .with_sub_status(substatus::PARTITION_KEY_RANGE_GONE)
    })?;
    Ok((
        HashRange::new(range.min_inclusive, range.max_exclusive),
        definition,
    ))
}

impl Operation {
    /// Converts the operation to a single-document request. Returns `None` if it is malformed or
    /// unsupported.
    fn to_request(&self, batch: &Request) -> Option<Request> {
        let (method, has_id_in_path) = match self.operation_type.as_str() {
            "Create" | "Upsert" => (Method::Post, false),
            "Replace" => (Method::Put, true),
            "Delete" => (Method::Delete, true),
            "Patch" => (Method::Patch, true),
            "Read" => (Method::Get, true),
            _ => return None,
        };
        let body = self.resource_body.as_ref().map_or("", |body| body.get());
        // A conditional patch is refused, because the SDK's emulator would ignore the condition.
        if method == Method::Patch
            && serde_json::from_str::<Value>(body)
                .ok()?
                .get("condition")
                .is_some()
        {
            return None;
        }
        let mut request = Request {
            method,
            path: batch.path.clone(),
            headers: Default::default(),
            body: body.to_owned().into(),
        }
        .with_header("x-ms-documentdb-partitionkey", &self.partition_key)
        .with_header(
            "x-ms-documentdb-is-upsert",
            (self.operation_type == "Upsert").to_string(),
        )
        .with_header(
            "prefer",
            if self.minimal_return_preference {
                "return=minimal"
            } else {
                ""
            },
        );
        if has_id_in_path {
            request.path.push(self.id.clone()?);
        }
        if let Some(etag) = &self.if_match {
            request = request.with_header("if-match", etag);
        }
        Some(request)
    }
}
