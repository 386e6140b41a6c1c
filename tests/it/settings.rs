//! Tests of `SET`, and of how options change a statement's requests and logs.

use std::collections::HashSet;

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{Error, ErrorKind};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_cost_cap_stops_the_whole_statement() {
    let fixture = Fixture::with_table(
        numbered(0..200),
        NUMBERED_COLUMNS,
        "'read.maxItemCount' '10'",
    )
    .await;
    fixture.proxy.set_request_charge(RequestKind::Query, 10.0);
    let (_, log) = fixture.rows_and_log("SELECT id FROM t").await;
    let one_scan = 10 * log.requests.len();
    fixture
        .run(&format!("SET cosmos.maxRequestCharge = {one_scan}"))
        .await;
    fixture.run("SELECT id FROM t").await;
    fixture.run("SELECT id FROM t").await;

    fixture.proxy.take_log();
    let error = fixture
        .try_run("SELECT id FROM t UNION ALL SELECT g FROM t")
        .await
        .unwrap_err();
    assert!(
        matches!(Error::find(&error), Some(Error::CostCap { .. })),
        "{error}"
    );
    assert!(fixture.proxy.take_log().requests.len() <= log.requests.len() + 8);
    fixture.run("RESET cosmos.maxRequestCharge").await;
    fixture
        .run("SELECT id FROM t UNION ALL SELECT g FROM t")
        .await;
}

#[tokio::test]
async fn table_options_override_session_settings() {
    let fixture =
        Fixture::with_table(numbered(0..40), NUMBERED_COLUMNS, "'read.maxItemCount' '7'").await;
    fixture.run("SET cosmos.read.maxItemCount = 3").await;
    fixture
        .run("SET cosmos.read.pushdown.enabled = false")
        .await;
    let (rows, log) = fixture.rows_and_log("SELECT id FROM t WHERE n = 5").await;
    assert_eq!((rows, log.documents), (json!([["5"]]), 40));
    let sent: HashSet<_> = log
        .requests
        .iter()
        .map(|r| (r.query_text(), r.header("x-ms-max-item-count")))
        .collect();
    assert_eq!(
        sent,
        HashSet::from([("SELECT * FROM c".to_owned(), Some("7"))])
    );
    assert_eq!(
        fixture.sorted_rows("SHOW cosmos.read.maxItemCount").await,
        json!([["cosmos.read.maxitemcount", "3"]])
    );
    assert_contains(
        &fixture.error("SET cosmos.accountKey = 'eA=='").await,
        &["accountKey cannot be SET"],
    );
    assert_contains(
        &fixture.error("SET cosmos.read.maxItemCont = 1").await,
        &["read.maxItemCount"],
    );
}

#[tokio::test]
async fn options_become_headers_of_both_sdk_and_rest_requests() {
    let options = "'applicationName' 'night job', 'read.maxIntegratedCacheStalenessInMS' '1500', \
                   'throughputControl.enabled' 'true', 'throughputControl.priorityLevel' 'Low', \
                   'throughputControl.throughputBucket' '2'";
    let fixture = Fixture::with_table(numbered(0..8), NUMBERED_COLUMNS, options).await;
    for sql in [
        "SELECT id FROM t",
        "SELECT count(*) FROM t",
        "INSERT INTO t VALUES ('9', 'k', 9, 'g')",
    ] {
        for request in fixture.rows_and_log(sql).await.1.requests {
            assert_contains(
                request.header("user-agent").unwrap(),
                &["datafusion-cosmosdb/", "night_job"],
            );
            assert_eq!(request.header("x-ms-cosmos-priority-level"), Some("Low"));
            assert_eq!(request.header("x-ms-cosmos-throughput-bucket"), Some("2"));
            let is_read = request.kind() == RequestKind::Query;
            assert_eq!(
                request.header("x-ms-dedicatedgateway-max-age"),
                is_read.then_some("1500")
            );
            assert_eq!(
                request.header("x-ms-cosmos-read-consistency-strategy"),
                is_read.then_some("Eventual")
            );
        }
    }
    fixture
        .declare_table(NUMBERED_COLUMNS, "'read.forceEventualConsistency' 'false'")
        .await;
    let (_, log) = fixture.rows_and_log("SELECT id FROM t").await;
    assert!(log.requests.iter().all(|request| {
        request
            .header("x-ms-cosmos-read-consistency-strategy")
            .is_none()
    }));
}

#[tokio::test]
async fn a_session_reads_its_own_bulk_writes() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    fixture
        .run("INSERT INTO t VALUES ('1', 'k1', 1, 'g')")
        .await;
    for sql in ["SELECT n FROM t", "SELECT count(*) FROM t"] {
        let (rows, log) = fixture.rows_and_log(sql).await;
        let in_session: Vec<_> = log
            .requests
            .iter()
            .filter(|r| r.header("x-ms-cosmos-read-consistency-strategy") == Some("Session"))
            .collect();
        assert_eq!((rows, in_session.len()), (json!([[1]]), 1));
        assert!(
            in_session[0]
                .header("x-ms-session-token")
                .unwrap()
                .starts_with(&format!("{}:", in_session[0].range_id().unwrap()))
        );
    }
}

#[tokio::test]
async fn each_diagnostics_mode_logs_more_than_the_last() {
    let fixture = Fixture::with_container(numbered(7..8)).await;
    for (mode, shows_pages, shows_ids) in [
        ("simple", false, false),
        ("feed", true, false),
        ("feed_details", true, true),
    ] {
        fixture
            .declare_table(NUMBERED_COLUMNS, &format!("'diagnostics' '{mode}'"))
            .await;
        fixture.run("SELECT * FROM t").await;
        let logs = take_logs();
        assert_contains(&logs, &["request container=db/t", "request_charge="]);
        assert_eq!(
            (
                logs.contains("page container=db/t"),
                logs.contains(r#"7 [\"k7\"]"#)
            ),
            (shows_pages, shows_ids),
            "{logs}"
        );
    }
}

#[tokio::test]
async fn warm_up_fetches_the_ranges_of_other_containers() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture
        .db
        .create_container("other", &["/pk"], json!({}))
        .await;
    fixture
        .declare_table(
            NUMBERED_COLUMNS,
            "'proactiveConnectionInitialization' 'db/other; db/absent'",
        )
        .await;
    let (mut paths, mut logs) = (String::new(), String::new());
    wait_until(async || {
        paths.extend(
            fixture
                .proxy
                .take_log()
                .metadata
                .into_iter()
                .map(|request| request.path),
        );
        logs += &take_logs();
        paths.contains("/colls/other/pkranges") && logs.contains("cannot warm up db/absent")
    })
    .await;
}

#[tokio::test]
async fn a_session_made_from_anothers_state_has_settings_of_its_own() {
    let fixture = Fixture::with_table(numbered(0..40), NUMBERED_COLUMNS, "").await;
    let copy = SessionContext::new_with_state(fixture.ctx.state());
    copy.sql("SET cosmos.maxRequestCharge = 0.001")
        .await
        .unwrap();
    for sql in ["SELECT id FROM t", "SELECT id FROM cosmos.db.t"] {
        assert_eq!(fixture.row_count(sql).await, 40);
        let error = copy.sql(sql).await.unwrap().collect().await.unwrap_err();
        assert_eq!(
            Error::find(&error).map(Error::kind),
            Some(ErrorKind::CostCap)
        );
    }

    // The catalog is shared, and follows the first session.
    copy.sql("SET cosmos.maxRequestCharge = ''").await.unwrap();
    copy.sql("SET cosmos.read.inferSchema.enabled = false")
        .await
        .unwrap();
    take_logs();
    fixture.run("SELECT n FROM cosmos.db.t").await;
    assert_eq!(take_logs(), "");
    copy.sql("SELECT n FROM cosmos.db.t")
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_contains(&take_logs(), &["under another read.inferSchema.enabled"]);
}

#[tokio::test]
async fn setting_a_client_option_warns_only_of_the_tables_that_keep_their_client() {
    let fixture = Fixture::with_table(numbered(0..2), NUMBERED_COLUMNS, "").await;
    fixture.run("SELECT id FROM cosmos.db.t").await;
    take_logs();
    fixture.run("SET cosmos.applicationName = 'reports'").await;
    let (_, log) = fixture.rows_and_log("SELECT id FROM cosmos.db.t").await;
    assert_contains(log.requests[0].header("user-agent").unwrap(), &["reports"]);
    assert_eq!(take_logs(), "");

    fixture.run("SELECT id FROM t").await;
    assert_contains(
        &take_logs(),
        &["db/t keeps the applicationName", "create it again"],
    );
    fixture
        .run("SET cosmos.read.inferSchema.samplingSize = 5")
        .await;
    assert_contains(&take_logs(), &["decides a table's columns"]);
}
