//! Tests of when a checkpoint moves, and of how it is stored.

use std::sync::Arc;
use std::time::Duration;

use datafusion_cosmosdb::datafusion::object_store::memory::InMemory;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosOptions, CosmosTable};
use futures::StreamExt;
use serde_json::{Value, json};

use super::helpers::{checkpointed_feed_ddl, feed_fixture, read_changes};
use crate::support::*;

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
    fixture
        .error(
            "COPY (SELECT CASE n WHEN 19 THEN 'a/b' ELSE id END AS id, pk FROM t) \
             TO 'cosmos://db/u' STORED AS COSMOS",
        )
        .await;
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
async fn a_version_1_checkpoint_opens_and_an_invalid_one_says_how_to_start_over() {
    let (fixture, folder) = feed_fixture(Vec::new(), "").await;
    let file = folder.path().join("checkpoint-000000000007.json");
    let valid = json!({
        "formatVersion": 1,
        "container": "db/t",
        "containerRid": fixture.db.container_properties("t").await["_rid"],
        "mode": "LatestVersion",
        "start": { "epochSeconds": 0 },
        "positions": [{ "min": "", "max": "FF", "etag": "\"41\"" }],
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

#[cfg(unix)]
#[tokio::test]
async fn an_interrupt_while_the_output_is_stalled_leaves_the_checkpoint() {
    use tokio::io::AsyncReadExt;
    let (fixture, folder) = feed_fixture(numbered(0..1), "").await;
    // The one row is more than a pipe holds.
    let script = format!(
        "{}; SELECT n, repeat('x', 1000000) FROM t",
        checkpointed_feed_ddl(&folder, "")
    );
    for is_drained in [true, false] {
        let mut shell = fixture.shell();
        let mut shell = shell
            .args(["--format", "csv", "-c", &script])
            .spawn()
            .unwrap();
        let mut output = shell.stdout.take().unwrap();
        output.read_exact(&mut [0; 1000]).await.unwrap();
        process::interrupt(&shell);
        if is_drained {
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
            output.read_to_end(&mut Vec::new()).await.unwrap();
        }
        assert_eq!(shell.wait().await.unwrap().code(), Some(130));
    }
    assert_eq!(read_changes(&fixture).await, [0]);
}

#[tokio::test]
async fn on_request_the_checkpoint_of_a_recreated_container_is_ignored() {
    let ignore = ", 'changeFeed.batchCheckpointLocation.ignoreWhenInvalid' 'true'";
    let (fixture, folder) = feed_fixture(numbered(0..5), "").await;
    assert_eq!(read_changes(&fixture).await.len(), 5);
    fixture.run("DROP TABLE cosmos.db.t").await;
    for name in ["t", "u"] {
        fixture
            .db
            .create_container(name, &["/pk"], serde_json::json!({}))
            .await;
    }
    fixture.db.upsert("t", &numbered(7..9)).await;
    fixture.run(&checkpointed_feed_ddl(&folder, ignore)).await;
    assert_eq!(read_changes(&fixture).await, [7, 8]);
    assert_contains(&take_logs(), &["starts over"]);
    assert_eq!(read_changes(&fixture).await, [0; 0]);

    fixture
        .run(&checkpointed_feed_ddl(&folder, ignore).replace("db/t", "db/u"))
        .await;
    assert_contains(
        &fixture.error("SELECT n FROM t").await,
        &["another container"],
    );
}
