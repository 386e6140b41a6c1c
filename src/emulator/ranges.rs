//! Lists, splits and merges a container's partition key ranges (physical partitions).

use std::time::Duration;

use azure_core::http::{Method, StatusCode};
use azure_data_cosmos_driver::models::partition_key_range::PartitionKeyRange;
use serde::Deserialize;
use serde_json::json;

use super::backend::Backend;
use super::message::{Request, Response};

/// Returns a container's ranges in key order. The error is the response to send.
pub(super) async fn list(
    backend: &Backend,
    database: &str,
    container: &str,
) -> Result<Vec<PartitionKeyRange>, Response> {
    let response = backend
        .send(&Request::new(
            Method::Get,
            &["dbs", database, "colls", container, "pkranges"],
        ))
        .await;
    let mut ranges = Vec::<PartitionKeyRange>::deserialize(&response.json()["PartitionKeyRanges"])
        .map_err(|_| response)?;
    ranges.sort_by(|a, b| a.min_inclusive.cmp(&b.min_inclusive));
    Ok(ranges)
}

/// Splits a range at its midpoint. The response lists the ids of the child ranges.
pub(super) async fn split(
    backend: &Backend,
    database: &str,
    container: &str,
    range: &str,
) -> Response {
    let Ok(range) = range.parse() else {
        return Response::error(StatusCode::BadRequest, "a range's id is a number");
    };
    let store = backend.store();
    let split = async {
        let middle = store.midpoint_split_epk(database, container, range)?;
        store
            .split_partition_and_wait(database, container, range, middle, Duration::ZERO)
            .await
    };
    split.await.map_or_else(
        |error| Response::error(StatusCode::BadRequest, error),
        |children| Response::new(StatusCode::Ok, &json!({ "ranges": children })),
    )
}

/// Merges two adjacent ranges. The response lists the id of the new range.
pub(super) async fn merge(
    backend: &Backend,
    database: &str,
    container: &str,
    low: &str,
    high: &str,
) -> Response {
    let (Ok(low), Ok(high)) = (low.parse(), high.parse()) else {
        return Response::error(StatusCode::BadRequest, "a range's id is a number");
    };
    let merged = backend
        .store()
        .merge_partitions_and_wait(database, container, low, high, Duration::ZERO)
        .await;
    merged.map_or_else(
        |error| Response::error(StatusCode::BadRequest, error),
        |child| Response::new(StatusCode::Ok, &json!({ "ranges": [child] })),
    )
}

/// Splits or merges ranges until a container has `partitions` of them. The SDK's emulator always
/// creates a container with four.
pub(super) async fn set_count(
    backend: &Backend,
    database: &str,
    container: &str,
    partitions: usize,
) -> Result<(), Response> {
    let require_success = |response: Response| {
        if response.is_success() {
            Ok(())
        } else {
            Err(response)
        }
    };
    loop {
        let ranges = list(backend, database, container).await?;
        match &ranges[..] {
            _ if ranges.len() == partitions => return Ok(()),
            [.., low, high] if ranges.len() > partitions => {
                // Of three ranges, the first two are the quarters. Merging them leaves two halves.
                let (low, high) = if ranges.len() == 3 {
                    (&ranges[0], low)
                } else {
                    (low, high)
                };
                require_success(merge(backend, database, container, &low.id, &high.id).await)?;
            }
            _ => {
                for range in ranges.iter().take(partitions - ranges.len()) {
                    require_success(split(backend, database, container, &range.id).await)?;
                }
            }
        }
    }
}
