//! Splitting and merging the emulator's physical partitions.

use std::time::Duration;

use azure_core::http::{Method, StatusCode};
use azure_data_cosmos_driver::models::partition_key_range::PartitionKeyRange;
use serde::Deserialize;
use serde_json::json;

use super::backend::Backend;
use super::message::{Request, Response};

/// In key order.
pub(super) async fn list(
    backend: &Backend,
    database: &str,
    container: &str,
) -> Result<Vec<PartitionKeyRange>, Response> {
    let response = backend
        .pass_on(&Request::new(
            Method::Get,
            &["dbs", database, "colls", container, "pkranges"],
        ))
        .await;
    let mut ranges = Vec::<PartitionKeyRange>::deserialize(&response.json()["PartitionKeyRanges"])
        .map_err(|_| response)?;
    ranges.sort_by(|a, b| a.min_inclusive.cmp(&b.min_inclusive));
    Ok(ranges)
}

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
        |heirs| Response::new(StatusCode::Ok, &json!({ "ranges": heirs })),
    )
}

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
        |heir| Response::new(StatusCode::Ok, &json!({ "ranges": [heir] })),
    )
}

/// The emulator gives a new container four ranges, whatever is wanted.
pub(super) async fn set_count(
    backend: &Backend,
    database: &str,
    container: &str,
    partitions: usize,
) -> Result<(), Response> {
    let checked = |response: Response| {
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
                let (low, high) = if ranges.len() == 3 {
                    (&ranges[0], low)
                } else {
                    (low, high)
                };
                checked(merge(backend, database, container, &low.id, &high.id).await)?;
            }
            _ => {
                for range in ranges.iter().take(partitions - ranges.len()) {
                    checked(split(backend, database, container, &range.id).await)?;
                }
            }
        }
    }
}
