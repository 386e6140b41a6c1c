//! Tests of scans on real worker processes. `sql_files` also runs every SQL file on workers.

use std::time::Duration;

use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::support::process::{Server, run_to_exit, start_server};
use crate::support::*;

/// Starts a fixture with the table `t`, whose session runs its scans on two workers. The workers
/// are killed when they are dropped.
async fn fixture_with_workers(documents: Vec<Value>, options: &str) -> (Fixture, Vec<Server>) {
    let fixture = Fixture::with_table(documents, NUMBERED_COLUMNS, options).await;
    let workers = fixture.start_workers(2).await;
    fixture
        .cosmos
        .use_workers(
            &workers.iter().map(|worker| &worker.url).collect::<Vec<_>>(),
            None,
        )
        .unwrap();
    (fixture, workers)
}

/// A query whose aggregates cannot be pushed down, so that it reads every document.
const SCAN: &str = "SELECT count(*), count(DISTINCT id || g), sum(n) FROM t";

#[tokio::test]
async fn each_range_is_read_once_with_its_pushdown() {
    let (fixture, _workers) = fixture_with_workers(numbered(0..200), "").await;
    let cases = [
        ("SELECT n FROM t WHERE n < 2", json!([[0], [1]]), 2),
        (
            "SELECT g, count(*) FROM t GROUP BY g",
            json!([["g0", 67], ["g1", 67], ["g2", 66]]),
            12,
        ),
        (
            "SELECT t.n FROM t JOIN (VALUES ('5'), ('6')) v(id) ON t.id = v.id",
            json!([[5], [6]]),
            2,
        ),
    ];
    for (sql, expected, documents) in cases {
        assert_contains(
            &fixture.explain(&format!("EXPLAIN ANALYZE {sql}")).await,
            &["DistributedExec", "request_charge"],
        );
        let (rows, log) = fixture.rows_and_log(sql).await;
        assert_eq!(
            (rows, log.requests.len(), log.documents),
            (expected, 4, documents),
            "{sql}"
        );
    }
    let (rows, log) = fixture
        .rows_and_log("SELECT t.n FROM (VALUES ('5'), ('none')) v(id) LEFT JOIN t ON t.id = v.id")
        .await;
    assert_eq!((rows, log.documents), (json!([[5], [null]]), 1));
    for (sql, n, loaded) in [
        ("SELECT n FROM t ORDER BY n LIMIT 1", 0, 8),
        ("SELECT n FROM t WHERE n = (SELECT max(n) FROM t)", 199, 1),
        ("SELECT sum(n) FROM t", 19_900, 0),
        ("SELECT max(n * 2) FROM t", 398, 200),
    ] {
        let (rows, usage) = fixture.rows_and_usage(sql).await;
        assert_eq!(
            (rows, usage.documents_loaded),
            (json!([[n]]), loaded),
            "{sql}"
        );
    }
}

#[tokio::test]
async fn costs_and_warnings_add_up_across_workers() {
    let misfits: Value = (0..20).map(|_| json!({ "n": "x" })).collect();
    let (fixture, _workers) = fixture_with_workers(with_ids(misfits), "").await;
    fixture.proxy.set_request_charge(RequestKind::Query, 2.3);
    let before = fixture.cosmos.usage();
    fixture.run("SELECT n FROM t").await;
    let usage = fixture.cosmos.usage().since(before);
    assert_eq!(
        (usage.request_charge, usage.requests, usage.documents_read),
        (9.2, 4, 20)
    );
    let logs = take_logs();
    assert_contains(&logs, &["column n is Int64"]);
    assert_eq!(logs.lines().count(), 1);
}

#[tokio::test]
async fn limits_hold_for_the_statement_as_a_whole() {
    let (fixture, _workers) = fixture_with_workers(numbered(0..200), "").await;
    fixture.proxy.set_request_charge(RequestKind::Query, 10.0);
    // Each worker spends 20 of the 40.
    fixture
        .declare_table(NUMBERED_COLUMNS, "'maxRequestCharge' '30'")
        .await;
    assert_contains(&fixture.error(SCAN).await, &["maxRequestCharge, is 30 RU"]);
    fixture
        .declare_table(NUMBERED_COLUMNS, "'maxRequestCharge' '40'")
        .await;
    fixture.run(SCAN).await;
    assert_contains(
        &fixture
            .error("SELECT id FROM t UNION ALL SELECT g FROM t")
            .await,
        &["is 40 RU"],
    );

    // The sample spends 40 too.
    fixture.run("SET cosmos.maxRequestCharge = 70").await;
    let inferred = "SELECT id FROM cosmos.db.t";
    assert_contains(&fixture.error(inferred).await, &["is 70 RU"]);
    fixture.run(inferred).await;
    fixture.run("RESET cosmos.maxRequestCharge").await;

    let control = "'throughputControl.enabled' 'true', 'throughputControl.name' 'g', \
                   'throughputControl.globalControl.useDedicatedContainer' 'false'";
    fixture
        .declare_table(
            NUMBERED_COLUMNS,
            &format!("{control}, 'throughputControl.targetThroughput' '2000'"),
        )
        .await;
    let (_, log) = fixture.rows_and_log(SCAN).await;
    assert_eq!(
        log.requests[0].header("x-ms-max-item-count"),
        Some("250"),
        "a first page is a quarter of the worker's RU/s"
    );
}

#[tokio::test]
async fn a_split_during_a_query_loses_and_duplicates_nothing() {
    let (fixture, _workers) =
        fixture_with_workers(numbered(0..200), "'read.maxItemCount' '10'").await;
    for (sql, expected) in [
        (SCAN, json!([[200, 200, 19900]])),
        (
            "SELECT sum(c) FROM (SELECT count(*) AS c FROM t GROUP BY n)",
            json!([[200]]),
        ),
    ] {
        fixture
            .proxy
            .inject_fault(RequestKind::Query, Fault::Split, |number| number % 6 == 0);
        assert_eq!(fixture.sorted_rows(sql).await, expected);
    }
    assert!(fixture.db.range_ids("t").await.len() > 4);
}

#[tokio::test]
async fn a_killed_worker_fails_the_query() {
    let (fixture, mut workers) =
        fixture_with_workers(numbered(0..200), "'read.maxItemCount' '1'").await;
    fixture
        .proxy
        .delay(RequestKind::Query, Duration::from_millis(50));
    let kill = async {
        wait_until(async || !fixture.proxy.take_log().requests.is_empty()).await;
        workers[1].process.kill().await.unwrap();
    };
    let (outcome, ()) = tokio::join!(fixture.try_run("SELECT id FROM t"), kill);
    assert!(outcome.is_err());
    assert!(fixture.try_run(SCAN).await.is_err());
}

#[tokio::test]
async fn a_cancelled_query_stops_the_workers_requests() {
    let (fixture, _workers) =
        fixture_with_workers(numbered(0..400), "'read.maxItemCount' '1'").await;
    fixture
        .proxy
        .delay(RequestKind::Query, Duration::from_millis(50));
    for sql in ["SELECT id FROM t", SCAN] {
        let running = async {
            fixture
                .cosmos
                .sql(sql)
                .await?
                .execute_stream()
                .await?
                .try_collect::<Vec<_>>()
                .await
        };
        tokio::select! {
            _ = running => panic!("it should still be running"),
            () = wait_until(async || !fixture.proxy.take_log().requests.is_empty()) => {}
        }
        let mut requests = 0;
        wait_until(async || {
            tokio::time::sleep(Duration::from_millis(500)).await;
            let more = fixture.proxy.take_log().requests.len();
            requests += more;
            more == 0
        })
        .await;
        assert!(requests < 100, "{sql}: {requests} of 400");
    }
}

#[tokio::test]
async fn writes_and_checkpoints_stay_correct() {
    let (fixture, _workers) = fixture_with_workers(numbered(0..50), "").await;
    assert_eq!(
        fixture
            .scalar("UPDATE t SET n = n + 100 WHERE n >= 10")
            .await,
        40
    );
    assert_eq!(fixture.scalar("DELETE FROM t WHERE n < 5").await, 5);
    let (rows, log) = fixture.rows_and_log(SCAN).await;
    assert_eq!(rows, json!([[45, 45, 5215]]));
    assert!(
        log.requests
            .iter()
            .all(|request| request.header("x-ms-session-token").is_some()),
        "the workers see the session's writes"
    );

    let folder = tempfile::TempDir::new().unwrap();
    let options = format!(
        "OPTIONS ('changeFeed.batchCheckpointLocation' '{}')",
        folder.path().display()
    );
    fixture
        .run(&format!(
            "CREATE EXTERNAL TABLE f STORED AS COSMOS_CHANGE_FEED LOCATION 'db/t' {options}"
        ))
        .await;
    for expected in [45, 0] {
        assert_eq!(
            fixture
                .scalar("SELECT count(*) FROM f JOIN t ON f.id = t.id")
                .await,
            expected
        );
    }
}

#[tokio::test]
async fn a_worker_uses_only_its_own_account_and_key() {
    let (fixture, other) = (
        Fixture::with_container(numbered(0..9)).await,
        Fixture::with_container(numbered(0..9)).await,
    );
    let wrong_key =
        [start_server(fixture.shell().env("COSMOS_KEY", "d3Jvbmc=").arg("worker")).await];
    for (workers, expected) in [
        (
            &other.start_workers(1).await[..],
            "not started with the account",
        ),
        (&wrong_key, "check that the account key"),
    ] {
        let session = Session::new(fixture.options());
        session
            .declare_table(NUMBERED_COLUMNS, &format!("'accountKey' '{ACCOUNT_KEY}'"))
            .await;
        session
            .cosmos
            .use_workers(&[&workers[0].url, &workers[0].url], None)
            .unwrap();
        assert_contains(&session.error(SCAN).await, &[expected]);
    }
}

#[tokio::test]
async fn a_worker_token_is_required_beyond_loopback_and_is_checked() {
    let fixture = Fixture::with_container(numbered(0..9)).await;
    // Without a token, the worker exits before it binds the address.
    let refused = run_to_exit(fixture.shell().args(["worker", "--host", "0.0.0.0"])).await;
    assert_eq!(refused.code, Some(1));
    assert_contains(&refused.stderr, &["COSMOS_WORKER_TOKEN"]);

    let mut urls = Vec::new();
    let mut workers = Vec::new();
    for _ in 0..2 {
        workers.push(
            start_server(
                fixture
                    .shell()
                    .env("COSMOS_WORKER_TOKEN", "open sesame")
                    .arg("worker"),
            )
            .await,
        );
        urls.extend(workers.last().map(|worker| worker.url.clone()));
    }
    let query = [
        "--workers",
        &urls.join(","),
        "--format",
        "csv",
        "-c",
        "SELECT count(DISTINCT id || g) AS n FROM cosmos.db.t",
    ];
    for token in ["", "open says me"] {
        let output = run_to_exit(
            fixture
                .shell()
                .env("COSMOS_WORKER_TOKEN", token)
                .args(query),
        )
        .await;
        assert_contains(&output.stderr, &["token is wrong or missing"]);
    }
    assert_eq!(
        run_to_exit(
            fixture
                .shell()
                .env("COSMOS_WORKER_TOKEN", "open sesame")
                .args(query)
        )
        .await
        .stdout,
        "n\n9\n"
    );
}

#[tokio::test]
async fn workers_with_tls_serve_only_those_who_trust_their_authority() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..90)).await,
        TempFolder::new(),
    );
    let (authority, certificate, key) = network::new_certificate("127.0.0.1");
    let (other_authority, _, other_key) = network::new_certificate("127.0.0.1");
    let [authority, other_authority] =
        [&authority, &other_authority].map(|it| it.path().to_str().unwrap());
    let worker = |key: &rcgen::KeyPair| {
        let mut command = fixture.shell();
        command.args(["worker", "--tls-ca", authority]);
        command.args(["--tls-cert", &folder.write("cert", certificate.pem())]);
        command.args(["--tls-key", &folder.write("key", key.serialize_pem())]);
        command
    };
    assert_contains(
        &run_to_exit(&mut worker(&other_key)).await.stderr,
        &["cannot be used together"],
    );
    let workers = [
        start_server(&mut worker(&key)).await,
        start_server(&mut worker(&key)).await,
    ];
    let urls = format!("{},{}", workers[0].url, workers[1].url);
    let run = async |urls: &str, flags: &[&str]| {
        // The two groupings have the workers call each other.
        let sql = "SELECT sum(k) AS n FROM (SELECT count(*) AS k FROM (SELECT max(n) % 9 AS r FROM cosmos.db.t GROUP BY id || g) GROUP BY r)";
        let mut command = fixture.shell();
        run_to_exit(
            command
                .args(["--workers", urls, "--format", "csv", "-c", sql])
                .args(flags),
        )
        .await
    };
    assert_eq!(run(&urls, &["--tls-ca", authority]).await.stdout, "n\n90\n");
    assert_contains(
        &run(&urls, &["--tls-ca", other_authority]).await.stderr,
        &["with TLS", "certificate"],
    );
    let plain = urls.replace("https", "http");
    assert_eq!(run(&plain, &[]).await.code, Some(1));
    assert_contains(
        &run(&plain, &["--tls-ca", authority]).await.stderr,
        &["must begin with https"],
    );
}
