//! Tests of bulk requests and transactional batches.

use std::time::Duration;

use serde_json::json;

use super::helpers::numbered_rows;
use crate::support::*;

#[tokio::test]
async fn a_bulk_request_has_the_wire_format_of_microsofts_sdks() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let (_, log) = fixture
        .rows_and_log(&copy_to_t("SELECT 'a' AS id, 'Köln' AS pk", ""))
        .await;
    let request = &log.requests[0];
    assert_eq!(
        (request.method.as_str(), request.path.as_str()),
        ("POST", "/dbs/db/colls/t/docs")
    );
    let names = [
        "x-ms-cosmos-is-batch-request",
        "x-ms-cosmos-batch-atomic",
        "x-ms-cosmos-batch-continue-on-error",
        "x-ms-documentdb-partitionkey",
    ];
    assert_eq!(
        names.map(|name| request.header(name)),
        [Some("true"), Some("false"), Some("true"), None]
    );
    assert!(request.range_id().is_some());
    let operation = json!({
        "operationType": "Upsert",
        "partitionKey": "[\"Köln\"]",
        "minimalReturnPreference": true,
        "resourceBody": { "id": "a", "pk": "Köln" },
    });
    assert_eq!(request.json(), json!([operation]));
}

#[tokio::test]
async fn batches_keep_to_their_limits() {
    let fixture = Fixture::empty(1).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    let sizes = async |options: &str| {
        let (_, log) = fixture
            .rows_and_log(&copy_to_t(&numbered_rows(300), options))
            .await;
        (
            log.requests
                .iter()
                .map(|request| request.json().as_array().map_or(1, Vec::len))
                .collect::<Vec<_>>(),
            log,
        )
    };
    assert_eq!(sizes("").await.0, [100, 100, 100]);
    assert_eq!(sizes("'write.bulk.maxBatchSize' '60'").await.0, [60; 5]);
    assert_eq!(
        sizes("'write.bulk.initialBatchSize' '5'").await.0[..5],
        [5, 10, 20, 35, 50]
    );
    assert_eq!(
        sizes("'write.bulk.maxPendingOperations' '30'").await.0,
        [30; 10]
    );
    assert!(
        sizes("'write.bulk.targetedPayloadSizeInBytes' '2000'")
            .await
            .1
            .requests
            .iter()
            .all(|request| request.body.len() <= 2000)
    );
    fixture
        .proxy
        .delay(RequestKind::Write, Duration::from_millis(2));
    let (point_writes, log) =
        sizes("'write.bulk.enabled' 'false', 'write.point.maxConcurrency' '5'").await;
    assert_eq!((point_writes.len(), log.max_in_flight), (300, 5));
}

#[tokio::test]
async fn throttled_items_are_sent_again_in_smaller_batches_that_grow_back() {
    let fixture = Fixture::empty(1).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    // In each of the first six requests, all but three operations are throttled.
    fixture
        .proxy
        .script(RequestKind::Write, |mut request, number| async move {
            let mut operations = request.json().as_array().unwrap().clone();
            let refused = if number <= 6 {
                operations.split_off(3).len()
            } else {
                0
            };
            request.body = json!(operations).to_string().into();
            let reply = request.forward().await;
            let mut entries = reply.json().as_array().unwrap().clone();
            entries.extend(vec![
                json!({
                    "statusCode": Status::THROTTLED.code,
                    "subStatusCode": Status::THROTTLED.sub_status,
                    "retryAfterMilliseconds": 3,
                });
                refused
            ]);
            Some(Reply {
                status_code: Status::MULTI_STATUS.code,
                ..reply.with_body(&entries.into())
            })
        });
    let analysis = fixture
        .explain(&format!(
            "EXPLAIN ANALYZE {}",
            copy_to_t(
                &numbered_rows(990),
                "'write.maxRetryCount' '0', 'write.bulk.initialBatchSize' '99'"
            )
        ))
        .await;
    assert_contains(
        &analysis,
        &[
            "written=990",
            "skipped=0",
            "failed=0",
            "retried=",
            "request_charge=",
        ],
    );
    assert_eq!(fixture.db.documents("t").await, numbered(0..990));
    let sizes: Vec<usize> = fixture
        .proxy
        .take_log()
        .requests
        .iter()
        .map(|request| request.json().as_array().unwrap().len())
        .collect();
    assert_eq!(sizes[..6], [99, 49, 24, 12, 6, 3]);
    assert!(sizes[6..].contains(&100));
}

#[tokio::test]
async fn a_batch_whose_reply_has_too_few_results_is_sent_again() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture
        .proxy
        .script(RequestKind::Write, |request, number| async move {
            Some(if number <= 4 {
                Reply::new(Status::OK, json!([]))
            } else {
                request.forward().await
            })
        });
    assert_eq!(fixture.scalar(&copy_to_t(&numbered_rows(50), "")).await, 50);
    assert_eq!(fixture.db.documents("t").await, numbered(0..50));
}

#[tokio::test]
async fn refused_bulk_falls_back_to_single_writes() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture
        .proxy
        .script(RequestKind::Write, |request, _| async move {
            Some(if request.is_bulk() {
                Reply::error(Status::BAD_REQUEST, "No batches here")
            } else {
                request.forward().await
            })
        });
    assert_eq!(fixture.scalar(&copy_to_t(&numbered_rows(50), "")).await, 50);
    assert_eq!(fixture.db.documents("t").await, numbered(0..50));
    assert_contains(&take_logs(), &["one by one", "No batches here"]);
}

#[tokio::test]
async fn the_rows_of_a_key_are_one_transaction() {
    let fixture = Fixture::empty(4).await;
    fixture
        .db
        .create_container(
            "t",
            &["/pk"],
            json!({ "uniqueKeyPolicy": { "uniqueKeys": [{ "paths": ["/n"] }] } }),
        )
        .await;
    let transactional = "'write.bulk.transactional' 'true'";
    fixture
        .proxy
        .inject_fault(RequestKind::Write, Fault::LostReply, |number| number == 3);
    let (count, log) = fixture
        .rows_and_log(&copy_to_t(&numbered_rows(120), transactional))
        .await;
    assert_eq!((count, log.requests.len()), (json!([[120]]), 41));
    assert!(
        log.requests
            .iter()
            .all(|request| request.header("x-ms-cosmos-batch-atomic") == Some("True"))
    );

    let conflicting = "SELECT * FROM (VALUES ('new', 'k0', 999), ('other', 'k1', 999), \
                       ('twin', 'k0', 40)) v(id, pk, n)";
    assert_eq!(
        fixture
            .scalar(&copy_to_t(
                conflicting,
                &format!("{transactional}, 'write.onBadRow' 'Continue'")
            ))
            .await,
        1
    );
    assert_contains(&take_logs(), &["'twin'", "'new'", "its transaction failed"]);
    let too_many =
        "SELECT 'x' || value AS id, 'one' AS pk, value AS n FROM generate_series(0, 100)";
    assert_contains(
        &fixture.error(&copy_to_t(too_many, transactional)).await,
        &["101 rows", "0 already written"],
    );
    assert_eq!(fixture.db.documents("t").await.len(), 121);
}
