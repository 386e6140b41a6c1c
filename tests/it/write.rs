//! INSERT and COPY.

use std::sync::atomic::Ordering;
use std::time::Duration;

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosOptions, CosmosTable, Error, write_dataframe};
use serde_json::{Value, json};

use crate::support::*;

/// Returns a query whose rows are the documents of `numbered(0..count)`.
fn numbered_rows(count: usize) -> String {
    format!(
        "SELECT CAST(value AS VARCHAR) AS id, 'k' || (value % 40) AS pk, value AS n, 'g' || (value % 3) AS g FROM generate_series(0, {})",
        count - 1
    )
}

/// Returns whether a JSON status code is outside HTTP's 2xx class, so that nothing was changed.
fn is_failure(code: &Value) -> bool {
    const FIRST_FAILURE_CODE: u64 = 300;
    code.as_u64() >= Some(FIRST_FAILURE_CODE)
}

/// The options for each way to send writes: in bulk requests, and one request per document.
const BULK_ON_AND_OFF: [&str; 2] = [
    "'write.bulk.enabled' 'true'",
    "'write.bulk.enabled' 'false'",
];

#[tokio::test]
async fn a_lost_reply_changes_no_result_and_only_confirmed_writes_are_counted() {
    let before = with_ids(json!([{ "n": 1, "keep": true }, { "n": 2 }]));
    let old = |at: usize| before[at].clone();
    let row = |id: usize, n: i64| json!({ "id": id.to_string(), "pk": format!("k{id}"), "n": n });
    let patched = |n: i64| json!({ "id": "1", "pk": "k1", "n": n, "keep": true });
    // The input has the first document with its current etag, the second with a stale etag, and a
    // new third document, whose etag is appended below.
    let input = r#"SELECT id, pk, 10 AS n, CASE id WHEN '1' THEN _etag ELSE '"stale"' END AS _etag FROM t UNION ALL SELECT '3', 'k3', 10, "#;
    // Each case has a strategy, the count that it returns, and the documents that it leaves.
    let cases = [
        (
            "'ItemOverwrite'",
            3,
            vec![row(1, 10), row(2, 10), row(3, 10)],
        ),
        ("'ItemAppend'", 1, vec![old(0), old(1), row(3, 10)]),
        (
            "'ItemOverwriteIfNotModified'",
            2,
            vec![row(1, 10), old(1), row(3, 10)],
        ),
        ("'ItemPatchIfExists'", 2, vec![patched(10), row(2, 10)]),
        (
            "'ItemPatchIfExists', 'write.patch.defaultOperationType' 'Increment'",
            2,
            vec![patched(11), row(2, 12)],
        ),
        (
            "'ItemPatchIfExists', 'write.patch.filter' 'from d where d.n < 2'",
            1,
            vec![patched(10), old(1)],
        ),
        (
            "'ItemBulkUpdate'",
            3,
            vec![patched(10), row(2, 10), row(3, 10)],
        ),
        ("'ItemDelete'", 2, vec![]),
        ("'ItemDeleteIfNotModified'", 1, vec![old(1)]),
    ];
    for mode in BULK_ON_AND_OFF {
        for (strategy, count, after) in &cases {
            for loses_replies in [false, true] {
                let fixture = Fixture::with_table(
                    before.clone(),
                    "",
                    "'read.inferSchema.includeSystemProperties' 'true'",
                )
                .await;
                // With `loses_replies`, a request loses its reply if it changed something and would
                // fail when it is sent again.
                fixture
                    .proxy
                    .script(RequestKind::Write, move |request, _| async move {
                        let reply = request.forward().await;
                        let statuses = reply
                            .json()
                            .as_array()
                            .map_or(vec![json!(reply.status_code)], |all| {
                                all.iter().map(|e| e["statusCode"].clone()).collect()
                            });
                        let is_repeatable = ["Upsert", "Patch", "Read"]
                            .iter()
                            .any(|verb| request.json()[0]["operationType"] == *verb)
                            || request.method == "PATCH"
                            || request.header("x-ms-documentdb-is-upsert").is_some();
                        (!loses_replies || is_repeatable || statuses.iter().all(is_failure))
                            .then_some(reply)
                    });
                let etag = if strategy.contains("Delete") {
                    "'\"x\"'"
                } else {
                    "NULL"
                };
                let written = fixture
                    .scalar(&copy_to_t(
                        &format!("{input}{etag}"),
                        &format!("'write.strategy' {strategy}, {mode}"),
                    ))
                    .await;
                let mut stored = fixture.db.documents("t").await;
                for document in &mut stored {
                    document
                        .as_object_mut()
                        .unwrap()
                        .shift_remove("_azsdkPatchTracking");
                }
                // If a condition fails on a retry, the product cannot tell whether the first
                // attempt was applied or failed too.
                let is_conditional = ["Append", "IfNotModified", "filter", "Delete"]
                    .iter()
                    .any(|word| strategy.contains(word));
                let is_unconfirmed = loses_replies && is_conditional;
                assert_eq!(
                    take_logs().contains("unknown whether"),
                    is_unconfirmed,
                    "{strategy}, {mode}"
                );
                assert_eq!(
                    (written, &stored),
                    (json!(if is_unconfirmed { 0 } else { *count }), after),
                    "{strategy}, {mode}, {loses_replies}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_load_is_complete_and_in_order_despite_any_fault() {
    // Each document comes three times, and the last must win.
    let input = "SELECT CAST(value % 100 AS VARCHAR) AS id, 'k' || (value % 100 % 40) AS pk, 299 - value AS n FROM generate_series(0, 299)";
    let expected: Vec<Value> = (0..100)
        .map(|n| json!({ "id": n.to_string(), "pk": format!("k{}", n % 40), "n": 99 - n }))
        .collect();
    for mode in BULK_ON_AND_OFF {
        for fault in Fault::ALL {
            let fixture = Fixture::with_container(Vec::new()).await;
            fixture
                .run("SET datafusion.execution.batch_size = 16")
                .await;
            let hits = fixture
                .proxy
                .inject_fault(RequestKind::Write, fault, |number| number % 4 == 0);
            assert_eq!(
                fixture.scalar(&copy_to_t(input, mode)).await,
                300,
                "{fault:?}, {mode}"
            );
            assert_eq!(
                fixture.db.documents("t").await,
                expected,
                "{fault:?}, {mode}"
            );
            assert!(hits.load(Ordering::SeqCst) > 0);
        }
    }
}

#[tokio::test]
async fn increments_apply_once_despite_any_fault() {
    let input = "SELECT CAST(1 + value % 2 AS VARCHAR) AS id, 'k' || (1 + value % 2) AS pk, 1 AS n FROM generate_series(1, 12)";
    for mode in BULK_ON_AND_OFF {
        for fault in Fault::ALL {
            let fixture = Fixture::with_container(with_ids(json!([{ "n": 0 }, {}]))).await;
            fixture
                .proxy
                .inject_fault(RequestKind::Write, fault, |number| number % 3 == 0);
            let sql = copy_to_t(
                input,
                &format!(
                    "'write.strategy' 'ItemPatch', 'write.patch.columnConfigs' '[col(n).op(increment)]', {mode}"
                ),
            );
            // Two statements run at once, and send identical increments.
            assert_eq!(
                tokio::join!(fixture.scalar(&sql), fixture.scalar(&sql)),
                (json!(12), json!(12))
            );
            assert_eq!(
                fixture.sorted_rows("SELECT * FROM cosmos.db.t").await,
                json!([["1", "k1", 12], ["2", "k2", 12]]),
                "{fault:?}, {mode}"
            );
        }
    }
}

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
    let operation = json!({ "operationType": "Upsert", "partitionKey": "[\"Köln\"]", "minimalReturnPreference": true, "resourceBody": { "id": "a", "pk": "Köln" } });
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
                json!({ "statusCode": Status::THROTTLED.code, "subStatusCode": Status::THROTTLED.sub_status, "retryAfterMilliseconds": 3 });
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
async fn exhausted_retries_and_forbidden_requests_fail_the_statement() {
    let fixture = Fixture::with_container(Vec::new()).await;
    for mode in BULK_ON_AND_OFF {
        fixture
            .proxy
            .inject_fault(RequestKind::Write, Fault::Unavailable, |_| true);
        fixture.proxy.take_log();
        let error = fixture
            .error(&copy_to_t(
                &numbered_rows(1),
                &format!("'write.maxRetryCount' '2', {mode}"),
            ))
            .await;
        assert_contains(
            &error,
            &[
                "document '0'",
                "Service is unavailable",
                "write.maxRetryCount",
                "0 already written",
            ],
        );
        assert_eq!(fixture.proxy.take_log().requests.len(), 3);

        fixture.proxy.script(RequestKind::Write, |_, _| async {
            Some(Reply::error(Status::FORBIDDEN, "Blocked by the firewall"))
        });
        assert_contains(
            &fixture
                .error(&copy_to_t(
                    &numbered_rows(9),
                    &format!("'write.onBadRow' 'Continue', {mode}"),
                ))
                .await,
            &["firewall"],
        );
    }
}

#[tokio::test]
async fn a_bad_row_fails_the_statement_or_is_reported() {
    let fixture = Fixture::empty(1).await;
    fixture
        .db
        .create_container(
            "t",
            &["/pk"],
            json!({ "uniqueKeyPolicy": { "uniqueKeys": [{ "paths": ["/v"] }] } }),
        )
        .await;
    let bad_rows = [
        ("NULL", "'x'", "a row", "id is null"),
        ("'a/b'", "'x'", "'a/b'", "cannot hold /"),
        ("'huge'", "repeat('x', 2200000)", "'huge'", "2 MB"),
        ("'twin'", "'taken'", "'twin'", "unique key"),
    ];
    for (id, value, name, reason) in bad_rows {
        let input = format!(
            "SELECT * FROM (VALUES ('good', 'p', 'taken'), ({id}, 'p', {value}), ('last', 'p', 'free')) v(id, pk, v)"
        );
        let error = fixture
            .try_run(&copy_to_t(&input, "'write.bulk.maxPendingOperations' '1'"))
            .await
            .unwrap_err();
        assert_contains(&error.to_string(), &[name, reason, "1 already written"]);
        assert!(matches!(
            Error::find(&error),
            Some(Error::Write { written: 1, .. })
        ));

        assert_eq!(
            fixture
                .scalar(&copy_to_t(&input, "'write.onBadRow' 'Continue'"))
                .await,
            2
        );
        assert_contains(&take_logs(), &[name, reason, "1 bad rows were left out"]);
    }
    let duplicate = copy_to_t(
        "SELECT 'twin' AS id, 'p' AS pk, 'taken' AS v",
        "'write.strategy' 'ItemAppend'",
    );
    assert_contains(&fixture.error(&duplicate).await, &["'twin'", "unique key"]);
    for (value, reason) in [
        ("CAST('NaN' AS DOUBLE)", "column x holds NaN"),
        (
            "CAST('1234567890.1234567891' AS DECIMAL(30,10))",
            "column x holds 1234567890.1234567891",
        ),
    ] {
        assert_contains(
            &fixture
                .error(&copy_to_t(
                    &format!("SELECT 'a' AS id, 'p' AS pk, {value} AS x"),
                    "",
                ))
                .await,
            &["'a'", reason],
        );
    }
}

#[tokio::test]
async fn an_invalid_write_is_refused_before_any_request() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    let row = "SELECT 'a' AS id, 'p' AS pk, 'x' AS s";
    let patch = |configs: &str| {
        copy_to_t(
            row,
            &format!("'write.strategy' 'ItemPatch', 'write.patch.columnConfigs' '{configs}'"),
        )
    };
    let cases = [
        (copy_to_t("SELECT 'p' AS pk", ""), "needs the column id"),
        (copy_to_t("SELECT 'a' AS id", ""), "partition key pk"),
        (
            copy_to_t("SELECT 1 AS id, 'p' AS pk", ""),
            "CAST(id AS VARCHAR)",
        ),
        (
            "INSERT INTO t (id, n) VALUES ('a', 1)".to_owned(),
            "partition key pk",
        ),
        ("INSERT OVERWRITE t SELECT * FROM t".to_owned(), "TRUNCATE"),
        (
            copy_to_t(row, "'write.strategy' 'ItemDeleteIfNotModified'"),
            "_etag",
        ),
        (
            copy_to_t(row, "'write.patch.filter' 'FROM c WHERE true'"),
            "needs write.strategy",
        ),
        (copy_to_t(row, "'write.ttl' '0'"), "write.ttl"),
        (patch("col(s).op(increment)"), "needs a number"),
        (patch("col(absent).op(set)"), "absent"),
        (patch("col(s).path(/pk).op(set)"), "partition key"),
        (patch("col(s).set"), "should read col(NAME)"),
    ];
    for (sql, expected) in cases {
        assert_contains(&fixture.error(&sql).await, &[expected]);
    }
    fixture
        .run(&format!("EXPLAIN {}", copy_to_t(row, "")))
        .await;
    assert!(fixture.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn a_write_never_reads_its_own_documents() {
    let fixture = Fixture::with_table(
        numbered(0..100),
        NUMBERED_COLUMNS,
        "'read.maxItemCount' '2', 'write.bulk.maxBatchSize' '1'",
    )
    .await;
    assert_eq!(
        fixture
            .scalar("INSERT INTO t SELECT id || 'x', pk, n, g FROM t")
            .await,
        100
    );

    // With too little memory to buffer the input, the write spills it to disk.
    fixture
        .run("SET datafusion.runtime.memory_limit = '1K'")
        .await;
    fixture
        .run("SET datafusion.execution.target_partitions = 1")
        .await;
    assert_eq!(
        fixture
            .scalar("INSERT INTO t SELECT id || 'y', pk, n, g FROM t")
            .await,
        200
    );
    assert_eq!(fixture.db.documents("t").await.len(), 400);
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

    let conflicting = "SELECT * FROM (VALUES ('new', 'k0', 999), ('other', 'k1', 999), ('twin', 'k0', 40)) v(id, pk, n)";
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

#[tokio::test]
async fn a_plain_context_writes_data_frames_but_refuses_ambiguous_statements() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let ctx = SessionContext::new();
    let rows = ctx.sql(&numbered_rows(30)).await.unwrap();
    assert_eq!(
        write_dataframe(rows, &fixture.account(), "db/t", CosmosOptions::new())
            .await
            .unwrap(),
        30
    );

    let patching = CosmosTable::builder(&fixture.account(), "db/t").with_options(
        CosmosOptions::new()
            .with("write.strategy", "ItemPatch")
            .unwrap(),
    );
    ctx.register_table("t", std::sync::Arc::new(patching.open().await.unwrap()))
        .unwrap();
    let refused = [
        (
            "INSERT INTO t (id, pk, n) VALUES ('1', 'k1', 5)",
            "column g",
        ),
        ("DELETE FROM t WHERE false", "CosmosSession::install"),
        (
            "UPDATE t SET n = 0 WHERE id IN (SELECT 'none')",
            "CosmosSession::install",
        ),
        ("TRUNCATE TABLE t", "CosmosSession::install"),
    ];
    for (sql, expected) in refused {
        assert_contains(
            &ctx.sql(sql)
                .await
                .unwrap()
                .collect()
                .await
                .unwrap_err()
                .to_string(),
            &[expected],
        );
    }
    assert_eq!(fixture.db.documents("t").await, numbered(0..30));
}

#[tokio::test]
async fn a_retried_write_counts_only_confirmed_changes() {
    let input = "SELECT column1 AS id, 'k1' AS pk FROM (VALUES ('1'), ('2'), ('3'))";
    for (strategy, count, remaining) in [("ItemDelete", 1, 0), ("ItemAppend", 2, 3)] {
        let fixture = Fixture::with_container(with_ids(json!([{}]))).await;
        fixture
            .proxy
            .inject_fault(RequestKind::Write, Fault::Unavailable, |number| number == 1);
        assert_eq!(
            fixture
                .scalar(&copy_to_t(input, &format!("'write.strategy' '{strategy}'")))
                .await,
            count
        );
        assert_contains(
            &take_logs(),
            &["unknown whether this statement is what changed"],
        );
        assert_eq!(fixture.db.documents("t").await.len(), remaining);
    }
}

#[tokio::test]
async fn created_and_replaced_documents_are_counted_separately() {
    let input =
        "SELECT CAST(value AS VARCHAR) AS id, 'k' || value AS pk FROM generate_series(1, 5)";
    for mode in BULK_ON_AND_OFF
        .into_iter()
        .chain(["'write.bulk.transactional' 'true'"])
    {
        let fixture = Fixture::with_container(with_ids(json!([{}, {}]))).await;
        let metrics = fixture
            .explain(&format!("EXPLAIN ANALYZE {}", copy_to_t(input, mode)))
            .await;
        assert_contains(&metrics, &["written=5", "created=3", "replaced=2"]);
        let usage = fixture.cosmos.usage();
        assert_eq!((usage.documents_created, usage.documents_replaced), (3, 2));
        assert!(!take_logs().contains("began empty"));
    }
}

#[tokio::test]
async fn duplicate_rows_loaded_into_an_empty_container_are_reported() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let input = "SELECT column1 AS id, 'k' AS pk FROM (VALUES ('a'), ('twice'), ('twice'))";
    assert_eq!(fixture.scalar(&copy_to_t(input, "")).await, 3);
    assert_contains(
        &take_logs(),
        &[
            "began empty",
            "2 documents for 3 rows",
            r#"'twice' with the key ["k"]"#,
        ],
    );
}
