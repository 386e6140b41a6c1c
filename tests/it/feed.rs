//! The change feed and its checkpoints.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use datafusion_cosmosdb::datafusion::object_store::memory::InMemory;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosOptions, CosmosTable};
use futures::StreamExt;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

/// Returns the statement that declares `t` as the container's change feed, with its checkpoint in
/// `folder`. `extra_options` is empty or starts with a comma.
fn checkpointed_feed_ddl(folder: &TempDir, extra_options: &str) -> String {
    change_feed_ddl(
        "t",
        NUMBERED_COLUMNS,
        &format!(
            "'changeFeed.batchCheckpointLocation' '{}'{extra_options}",
            folder.path().display()
        ),
    )
}

/// Starts a fixture whose table `t` is a change feed, and returns it with its checkpoint folder.
async fn feed_fixture(documents: Vec<Value>, extra_options: &str) -> (Fixture, TempDir) {
    let (fixture, folder) = (
        Fixture::with_container(documents).await,
        TempDir::new().unwrap(),
    );
    fixture
        .run(&checkpointed_feed_ddl(&folder, extra_options))
        .await;
    (fixture, folder)
}

/// Reads the changes since the checkpoint, which moves it. Returns their `n` values, sorted.
async fn read_changes(session: &Session) -> Vec<usize> {
    let mut numbers: Vec<usize> =
        serde_json::from_value::<Vec<[usize; 1]>>(session.sorted_rows("SELECT n FROM t").await)
            .unwrap()
            .concat();
    numbers.sort_unstable();
    numbers
}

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
async fn only_a_complete_successful_read_moves_the_checkpoint() {
    let (fixture, folder) = feed_fixture(numbered(0..20), "").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    for sql in [
        "EXPLAIN SELECT n FROM t",
        "EXPLAIN ANALYZE SELECT n FROM t",
        "SELECT n FROM t LIMIT 19",
        "SELECT n FROM t OFFSET 1",
        "SELECT n FROM t WHERE n > 3 LIMIT 2",
        "SELECT n FROM t ORDER BY n LIMIT 3",
        "SELECT count(*) FROM (SELECT n FROM t LIMIT 2)",
        "SELECT DISTINCT g FROM t LIMIT 1",
    ] {
        fixture.run(sql).await;
    }
    assert_contains(&take_logs(), &["has not moved", "itemCountPerTriggerHint"]);
    fixture.error("SELECT 1 / (n - 19) FROM t").await;
    fixture.error("COPY (SELECT CASE n WHEN 19 THEN 'a/b' ELSE id END AS id, pk FROM t) TO 'cosmos://db/u' STORED AS COSMOS").await;
    // A stream that is dropped before its end must not move the checkpoint either.
    let mut abandoned = fixture
        .cosmos
        .sql("SELECT sum(n) FROM t")
        .await
        .unwrap()
        .execute_stream()
        .await
        .unwrap();
    abandoned.next().await.unwrap().unwrap();
    drop(abandoned);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);

    assert_eq!(fixture.row_count("SELECT n FROM t LIMIT 100").await, 20);
    assert_eq!(read_changes(&fixture).await, [0; 0]);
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
async fn a_version_1_checkpoint_opens_and_an_invalid_one_says_how_to_start_over() {
    let (fixture, folder) = feed_fixture(Vec::new(), "").await;
    let file = folder.path().join("checkpoint-000000000007.json");
    let valid = json!({
        "formatVersion": 1, "container": "db/t", "containerRid": fixture.db.container_properties("t").await["_rid"],
        "mode": "LatestVersion", "start": { "epochSeconds": 0 }, "positions": [{ "min": "", "max": "FF", "etag": "\"41\"" }],
    });
    let with = |name: &str, value: Value| {
        let mut changed = valid.clone();
        changed[name] = value;
        changed.to_string()
    };
    let invalid = [
        (String::new(), "damaged"),
        (valid.to_string()[..60].to_owned(), "damaged"),
        (
            with(
                "positions",
                json!([{ "min": "", "max": "20", "etag": null }]),
            ),
            "damaged",
        ),
        (with("containerRid", json!("other")), "another container"),
        (with("mode", json!("AllVersionsAndDeletes")), "mode"),
        (with("formatVersion", json!(2)), "newer release"),
    ];
    for (text, expected) in invalid {
        std::fs::write(&file, text).unwrap();
        assert_contains(
            &fixture.error("SELECT n FROM t").await,
            &[expected, "To start over"],
        );
    }
    std::fs::write(&file, valid.to_string()).unwrap();
    fixture
        .proxy
        .script(RequestKind::ChangeFeed, |request, _| async move {
            assert_eq!(request.header("if-none-match"), Some("\"41\""));
            Some(Reply::not_modified("\"42\""))
        });
    assert_eq!(read_changes(&fixture).await, [0; 0]);
    assert_contains(
        &std::fs::read_to_string(folder.path().join("checkpoint-000000000008.json")).unwrap(),
        &[r#""\"42\"""#],
    );
}

#[tokio::test]
async fn a_second_reader_is_detected() {
    for steps_ahead in [1, 3] {
        let (fixture, _folder) = feed_fixture(numbered(0..5), "").await;
        let slow = fixture
            .cosmos
            .sql("SELECT n FROM t")
            .await
            .unwrap()
            .execute_stream()
            .await
            .unwrap();
        for step in 0..steps_ahead {
            fixture.db.upsert("t", &numbered(step..step + 1)).await;
            read_changes(&fixture).await;
        }
        let outcome: Vec<_> = slow.collect().await;
        assert_contains(
            &outcome.last().unwrap().as_ref().unwrap_err().to_string(),
            &["another reader"],
        );
        assert_eq!(read_changes(&fixture).await, [0; 0]);
    }
}

#[tokio::test]
async fn an_update_retried_after_a_conflict_uses_each_change_once() {
    let (fixture, _folder) = feed_fixture(numbered(0..5), "").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    fixture.db.upsert("u", &numbered(0..5)).await;
    fixture.run(&table_ddl("u", NUMBERED_COLUMNS, "")).await;
    fixture
        .proxy
        .script(RequestKind::Write, |request, number| async move {
            // Every operation of the first batch fails its etag check.
            let conflicts = request
                .json()
                .as_array()
                .unwrap()
                .iter()
                .map(|_| json!({ "statusCode": Status::PRECONDITION_FAILED.code }))
                .collect();
            Some(if number == 1 {
                Reply::new(Status::MULTI_STATUS, conflicts)
            } else {
                request.forward().await
            })
        });
    assert_eq!(
        fixture
            .scalar("UPDATE u SET n = n + 100 WHERE id IN (SELECT id FROM t)")
            .await,
        5
    );
    assert_eq!(fixture.scalar("SELECT sum(n) FROM u").await, 510);
    assert_eq!(read_changes(&fixture).await, [0; 0]);
}

#[tokio::test]
async fn all_versions_mode_has_the_operation_and_the_previous_image() {
    let fixture = Fixture::with_container(with_ids(json!([{ "n": 1 }]))).await;
    fixture.proxy.script(RequestKind::ChangeFeed, |request, _| async move {
        assert_eq!(request.header("a-im"), Some("Full-Fidelity Feed"));
        let changes = json!([
            { "current": { "id": "a", "pk": "p", "n": 1 }, "metadata": { "operationType": "create", "lsn": 5, "crts": 1_700_000_000 } },
            { "current": { "id": "a", "pk": "p", "n": 2 }, "previous": { "id": "a", "n": 1 }, "metadata": { "operationType": "replace", "lsn": 6, "crts": 1_700_000_001, "previousImageLSN": 5 } },
            { "current": {}, "metadata": { "operationType": "delete", "lsn": 7, "id": "a", "partitionKey": { "pk": "p" }, "timeToLiveExpired": true } },
            { "metadata": { "operationType": "delete", "lsn": 8, "id": "b", "partitionKey": ["q"] } },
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
    fixture.run(&format!("CREATE UNBOUNDED EXTERNAL TABLE f ({NUMBERED_COLUMNS}) STORED AS COSMOS_CHANGE_FEED LOCATION 'db/t' OPTIONS ('changeFeed.pollIntervalInMS' '10')")).await;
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

#[tokio::test]
async fn a_batch_is_repeated_until_it_is_committed() {
    let fixture = Fixture::with_container(numbered(0..5)).await;
    let ctx = SessionContext::new();
    ctx.register_object_store(
        &"memory://store".parse().unwrap(),
        Arc::new(InMemory::new()),
    );
    let options = CosmosOptions::new()
        .with(
            "changeFeed.batchCheckpointLocation",
            "memory://store/feeds/t",
        )
        .unwrap();
    let feed = CosmosTable::builder(&fixture.account(), "db/t")
        .with_options(options)
        .open_change_feed()
        .await
        .unwrap();

    let mut batches = feed.batches(&ctx).await.unwrap();
    drop(batches.next_batch().await.unwrap());
    let batch = batches.next_batch().await.unwrap();
    assert_eq!(batch.data_frame().unwrap().count().await.unwrap(), 5);
    batch.commit().await.unwrap();
    assert!(batches.try_next_batch().await.unwrap().is_none());

    fixture.db.upsert("t", &numbered(7..8)).await;
    let mut restarted = feed.batches(&ctx).await.unwrap();
    assert_eq!(
        json_rows(restarted.next_batch().await.unwrap().record_batches())[0][0],
        "7"
    );
    let refused = ctx
        .read_table(Arc::new(feed))
        .unwrap()
        .collect()
        .await
        .unwrap_err();
    assert_contains(&refused.to_string(), &["CosmosSession::install"]);
}

/// The process is a shell that copies the feed to `u` in one `COPY` statement after another.
#[tokio::test]
async fn a_copy_process_that_is_killed_fifty_times_misses_nothing() {
    let (fixture, folder) = feed_fixture(Vec::new(), "").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    let copy_process = |statements: usize| {
        let mut shell = fixture.shell();
        shell.args([
            "-c",
            &checkpointed_feed_ddl(
                &folder,
                ", 'changeFeed.itemCountPerTriggerHint' '9', 'read.maxItemCount' '3'",
            ),
        ]);
        shell.args([
            "-c",
            &"COPY t TO 'cosmos://db/u' STORED AS COSMOS;".repeat(statements),
        ]);
        shell
    };
    let mut random = fastrand::Rng::with_seed(5);
    for kill in 0..50 {
        fixture.proxy.take_log();
        let mut process = copy_process(1000).spawn().unwrap();
        // Half of these documents are new, and half replace earlier ones.
        let mut documents = numbered(kill * 3..kill * 3 + 6);
        for document in &mut documents {
            document["g"] = format!("round {kill}").into();
        }
        fixture.db.upsert("t", &documents).await;
        if kill % 12 == 5 {
            fixture.db.split_range("t", random.usize(..4)).await;
        }
        let (mut requests, kill_after) = (0, random.usize(1..30));
        while requests < kill_after {
            tokio::time::sleep(Duration::from_millis(1)).await;
            requests += fixture.proxy.take_log().requests.len();
            assert!(
                process.try_wait().unwrap().is_none(),
                "{:?}",
                process.wait_with_output().await
            );
        }
        process.kill().await.unwrap();
    }
    assert!(
        std::fs::read_dir(folder.path()).unwrap().count() > 0,
        "the killed copiers should have got somewhere"
    );
    assert_eq!(
        process::run_to_exit(&mut copy_process(40)).await.code,
        Some(0)
    );
    assert_eq!(
        fixture.db.documents("u").await,
        fixture.db.documents("t").await
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn changes_that_the_shell_could_not_print_are_read_again() {
    let (fixture, folder) = feed_fixture(numbered(0..5), "").await;
    let mut shell = fixture.shell();
    shell.args([
        "-c",
        &checkpointed_feed_ddl(&folder, ""),
        "-c",
        "SELECT n FROM t",
    ]);
    let status = shell
        .stdout(std::fs::File::create("/dev/full").unwrap())
        .stderr(std::process::Stdio::null())
        .status();
    assert_eq!(status.await.unwrap().code(), Some(1));
    assert_eq!(read_changes(&fixture).await, [0, 1, 2, 3, 4]);
}
