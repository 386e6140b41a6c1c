//! Tests of which changes a feed returns, and with which columns.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::StreamExt;
use serde_json::json;

use super::helpers::{checkpointed_feed_ddl, feed_fixture, read_changes};
use crate::support::*;

#[tokio::test]
async fn each_read_continues_through_splits_and_merges() {
    let (fixture, folder) = feed_fixture(numbered(0..40), ", 'read.maxItemCount' '4'").await;
    assert_eq!(read_changes(&fixture).await, Vec::from_iter(0..40));
    assert_eq!(read_changes(&fixture).await, [0; 0]);

    fixture.db.upsert("t", &numbered(40..80)).await;
    fixture.db.split_range("t", 1).await;
    assert_eq!(read_changes(&fixture).await, Vec::from_iter(40..80));

    fixture.db.merge_ranges("t", 3).await;
    fixture.db.upsert("t", &numbered(80..120)).await;
    let later = Session::new(fixture.options());
    later.run(&checkpointed_feed_ddl(&folder, "")).await;
    // The emulator renumbers the documents of merged ranges, so it repeats some.
    assert!(
        read_changes(&later)
            .await
            .ends_with(&Vec::from_iter(80..120))
    );
    assert_eq!(read_changes(&fixture).await, [0; 0]);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[tokio::test]
async fn no_fault_loses_or_duplicates_a_change() {
    for fault in Fault::ALL {
        let (fixture, _folder) = feed_fixture(numbered(0..80), ", 'read.maxItemCount' '5'").await;
        fixture
            .proxy
            .inject_fault(RequestKind::ChangeFeed, fault, |number| number % 6 == 0);
        assert_eq!(
            read_changes(&fixture).await,
            Vec::from_iter(0..80),
            "{fault:?}"
        );
        assert_eq!(read_changes(&fixture).await, [0; 0], "{fault:?}");
    }
}

#[tokio::test]
async fn a_feed_starts_now_or_at_a_time() {
    let (fixture, _folder) = feed_fixture(numbered(0..10), ", 'changeFeed.startFrom' 'now'").await;
    assert_eq!(read_changes(&fixture).await, [0; 0]);
    fixture.db.upsert("t", &numbered(10..13)).await;
    assert_eq!(read_changes(&fixture).await, [10, 11, 12]);

    for time in [
        "2020-02-10T14:15:03",
        "2020-02-10T16:15:03+02:00",
        "2020-02-10 14:15:03Z",
    ] {
        fixture
            .run(&change_feed_ddl(
                "t",
                NUMBERED_COLUMNS,
                &format!("'changeFeed.startFrom' '{time}'"),
            ))
            .await;
        let (_, log) = fixture.rows_and_log("SELECT n FROM t").await;
        assert_eq!(
            log.requests[0].header("if-modified-since"),
            Some("Mon, 10 Feb 2020 14:15:03 GMT")
        );
    }
    assert_contains(
        &fixture
            .error(&change_feed_ddl(
                "t",
                "",
                "'changeFeed.startFrom' 'yesterday'",
            ))
            .await,
        &["changeFeed.startFrom", "yesterday"],
    );
}

#[tokio::test]
async fn two_scans_in_a_statement_see_the_same_changes_despite_new_writes() {
    let (fixture, _folder) = feed_fixture(numbered(0..20), ", 'read.maxItemCount' '3'").await;
    let written = Arc::new(AtomicUsize::new(20));
    let (db, counter) = (fixture.db.clone(), Arc::clone(&written));
    // After each request, another writer adds 20 documents, so the feed never catches up.
    fixture
        .proxy
        .script(RequestKind::ChangeFeed, move |request, _| {
            let db = db.clone();
            let first = counter.fetch_add(20, Ordering::SeqCst);
            async move {
                let reply = request.forward().await;
                db.upsert("t", &numbered(first..first + 20)).await;
                Some(reply)
            }
        });
    let sums = fixture
        .sorted_rows("SELECT count(*), sum(n) FROM t UNION ALL SELECT count(n), sum(n) FROM t")
        .await;
    assert_eq!(sums[0], sums[1]);
    fixture.proxy.clear_script();
    assert_eq!(
        sums[0][0].as_u64().unwrap() as usize + read_changes(&fixture).await.len(),
        written.load(Ordering::SeqCst)
    );
}

#[tokio::test]
async fn the_item_count_hint_caps_a_batch_but_splits_no_transaction() {
    let (fixture, _folder) = feed_fixture(
        numbered(0..20),
        ", 'changeFeed.itemCountPerTriggerHint' '3'",
    )
    .await;
    let mut seen = Vec::new();
    for expected in [3, 3, 3, 3, 3, 3, 2, 0] {
        let batch = read_changes(&fixture).await;
        assert_eq!(batch.len(), expected);
        seen.extend(batch);
    }
    assert_eq!(BTreeSet::from_iter(seen), BTreeSet::from_iter(0..20));
    let rows = "SELECT 'x' || value AS id, 'one' AS pk, value AS n FROM generate_series(0, 6)";
    fixture
        .run(&copy_to_t(rows, "'write.bulk.transactional' 'true'"))
        .await;
    assert_eq!(read_changes(&fixture).await, Vec::from_iter(0..7));
}

#[tokio::test]
async fn all_versions_mode_has_the_operation_and_the_previous_image() {
    let fixture = Fixture::with_container(with_ids(json!([{ "n": 1 }]))).await;
    fixture
        .proxy
        .script(RequestKind::ChangeFeed, |request, _| async move {
            assert_eq!(request.header("a-im"), Some("Full-Fidelity Feed"));
            let changes = json!([
                {
                    "current": { "id": "a", "pk": "p", "n": 1 },
                    "metadata": { "operationType": "create", "lsn": 5, "crts": 1_700_000_000 },
                },
                {
                    "current": { "id": "a", "pk": "p", "n": 2 },
                    "previous": { "id": "a", "n": 1 },
                    "metadata": {
                        "operationType": "replace",
                        "lsn": 6,
                        "crts": 1_700_000_001,
                        "previousImageLSN": 5,
                    },
                },
                {
                    "current": {},
                    "metadata": {
                        "operationType": "delete",
                        "lsn": 7,
                        "id": "a",
                        "partitionKey": { "pk": "p" },
                        "timeToLiveExpired": true,
                    },
                },
                {
                    "metadata": {
                        "operationType": "delete",
                        "lsn": 8,
                        "id": "b",
                        "partitionKey": ["q"],
                    },
                },
            ]);
            let reply = match (request.range_id(), request.header("if-none-match")) {
                (Some("0"), Some("*")) => Reply::page(json!([])).with_header("etag", "\"3\""),
                (Some("0"), Some("\"3\"")) => Reply::page(json!([])).with_header("etag", "\"4\""),
                (Some("0"), Some("\"4\"")) => Reply::page(changes).with_header("etag", "\"8\""),
                _ => Reply::not_modified("\"8\""),
            };
            Some(reply.with_header("lsn", 8))
        });
    let options = "'changeFeed.mode' 'FullFidelity', 'changeFeed.startFrom' 'Now'";
    fixture.run(&change_feed_ddl("t", "", options)).await;
    let expected = json!([
        [5, "create", "a", "p", 1, null, null],
        [6, "replace", "a", "p", 2, r#"{"id":"a","n":1}"#, 5],
        [7, "delete", "a", "p", null, null, null],
        [8, "delete", "b", "q", null, null, null],
    ]);
    assert_eq!(
        fixture
            .sorted_rows("SELECT _lsn, operationType, id, pk, n, previous, previousImageLSN FROM t")
            .await,
        expected
    );
    fixture
        .run(&change_feed_ddl(
            "t",
            "_lsn BIGINT, crts TIMESTAMP, _ttlExpired BOOLEAN, _rawBody VARCHAR",
            options,
        ))
        .await;
    let expected = json!([
        [
            5,
            "2023-11-14T22:13:20",
            false,
            r#"{"id":"a","pk":"p","n":1}"#
        ],
        [7, null, true, null]
    ]);
    assert_eq!(
        fixture
            .sorted_rows("SELECT * FROM t WHERE _lsn IN (5, 7)")
            .await,
        expected
    );
    fixture
        .run(&change_feed_ddl(
            "t",
            "",
            "'changeFeed.mode' 'AllVersionsAndDeletes'",
        ))
        .await;
    assert_contains(
        &fixture.error("SELECT * FROM t").await,
        &["changeFeed.startFrom to Now"],
    );
}

#[tokio::test]
async fn latest_version_mode_keeps_property_names_and_is_read_only() {
    let fixture = Fixture::with_container(with_ids(
        json!([{ "operationType": "mine", "current": { "a": 1 } }]),
    ))
    .await;
    fixture
        .run(&change_feed_ddl("t", "", "'changeFeed.mode' 'Incremental'"))
        .await;
    assert_eq!(
        fixture
            .sorted_rows("SELECT operationType, current['a'], _lsn FROM t")
            .await,
        json!([["mine", 1, 1]])
    );
    fixture
        .run(&change_feed_ddl(
            "t",
            "",
            "'read.inferSchema.enabled' 'false'",
        ))
        .await;
    assert_eq!(
        fixture
            .sorted_rows(
                "SELECT id, _rawBody ->> 'operationType', _ts > 0, _etag <> '', _lsn FROM t"
            )
            .await,
        json!([["1", "mine", true, true, 1]])
    );
    for sql in ["DELETE FROM t", "INSERT INTO t SELECT * FROM t"] {
        assert_contains(&fixture.error(sql).await, &["read-only"]);
    }
}

#[tokio::test]
async fn an_unbounded_table_yields_each_change_as_it_comes() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture
        .run(&format!(
            "CREATE UNBOUNDED EXTERNAL TABLE f ({NUMBERED_COLUMNS}) \
             STORED AS COSMOS_CHANGE_FEED LOCATION 'db/t' \
             OPTIONS ('changeFeed.pollIntervalInMS' '10')"
        ))
        .await;
    let mut changes = fixture
        .cosmos
        .sql("SELECT n * 10 FROM f WHERE n % 2 = 1")
        .await
        .unwrap()
        .execute_stream()
        .await
        .unwrap();
    for n in [1, 3, 5] {
        fixture.db.split_range("t", 0).await;
        fixture.db.upsert("t", &numbered(n - 1..n + 1)).await;
        let batch = tokio::time::timeout(Duration::from_secs(60), changes.next())
            .await
            .unwrap()
            .unwrap()
            .unwrap();
        assert_eq!(json_rows(&[batch]), [json!([n * 10])]);
    }
}
