//! Tests of `cosmos-sql check`.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};
use tokio::process::Command;

use crate::support::process::{run_to_exit, shell_without_account};
use crate::support::*;

/// Documents in which every value starts with "private".
fn documents() -> Vec<Value> {
    let document = |n: usize| json!({ "id": format!("private{n}"), "pk": format!("private-{}", n % 9), "g": "private", "tags": [format!("private{}", n % 2)] });
    (0..80).map(document).collect()
}

/// A container of [`documents`] with a two-level key and a composite index, so that no assumption is skipped.
async fn hierarchical_fixture() -> Fixture {
    let policy = json!({
        "indexingMode": "consistent",
        "includedPaths": [{ "path": "/*" }],
        "excludedPaths": [{ "path": "/\"_etag\"/?" }],
        "compositeIndexes": [[{ "path": "/g", "order": "ascending" }, { "path": "/pk", "order": "descending" }]],
    });
    let fixture = Fixture::empty(1).await;
    fixture
        .db
        .create_container("t", &["/pk", "/g"], json!({ "indexingPolicy": policy }))
        .await;
    fixture.db.upsert("t", &documents()).await;
    fixture
}

/// Runs the check, and returns its JSON form.
async fn check(shell: &mut Command) -> Value {
    let output = run_to_exit(shell.args(["check", "--format", "json"])).await;
    let all = format!("{}{}", output.stdout, output.stderr);
    assert!(
        !all.contains("private") || all.contains("private endpoint"),
        "{all}"
    );
    assert!(!all.contains(ACCOUNT_KEY), "{all}");
    let report: Value = serde_json::from_str(&output.stdout).expect(&all);
    assert_eq!(
        output.code,
        Some((report["passed"] == false).into()),
        "{all}"
    );
    report
}

/// The names of the steps that have a status.
fn steps<'a>(report: &'a Value, status: &str) -> Vec<&'a str> {
    let steps = report["steps"].as_array().unwrap().iter();
    steps
        .filter(|step| step["status"] == status)
        .map(|step| step["name"].as_str().unwrap())
        .collect()
}

#[track_caller]
fn assert_fails_at(report: &Value, name: &str, cure: &str) {
    assert_eq!(steps(report, "failed"), [name], "{report:#}");
    let all = report["steps"].as_array().unwrap();
    let step = all.iter().find(|step| step["status"] == "failed").unwrap();
    assert_contains(
        step["cure"].as_str().or(step["detail"].as_str()).unwrap(),
        &[cure],
    );
}

#[tokio::test]
async fn the_demo_passes_with_its_flag_on_either_side() {
    for arguments in [["check", "--demo"], ["--demo", "check"]] {
        let output = run_to_exit(shell_without_account().args(arguments)).await;
        assert_eq!(output.code, Some(0));
        assert_contains(
            &output.stdout,
            &[
                "ok       sign-in",
                "shop/orders",
                "/customerId",
                "ok       EXISTS",
                "0 failed, 0 with a warning",
            ],
        );
    }
    let output = run_to_exit(shell_without_account().args(["-c", "SELECT 1", "check"])).await;
    assert_contains(&output.stderr, &["cannot be used with"]);
}

#[tokio::test]
async fn every_assumption_is_tried_by_reading_a_few_documents() {
    let fixture = hierarchical_fixture().await;
    let report = check(fixture.shell().args(["-o", "diagnostics=feed_details"])).await;
    // The emulator's feed does not give its newest change.
    assert_eq!(
        steps(&report, "skipped"),
        ["TLS", "feed position"],
        "{report:#}"
    );
    assert_eq!(steps(&report, "ok").len(), 32, "{report:#}");
    assert_contains(
        &report.to_string(),
        &["1.00 RU for each change", "2.8 RU for the 80 documents"],
    );
    let charge = report["requestCharge"].as_f64().unwrap();
    assert!((30.0..100.0).contains(&charge), "{charge}");
    let log = fixture.proxy.take_log();
    assert!(log.of_kind(RequestKind::Write).is_empty());
    assert!((log.requests.iter()).any(|it| it.header("x-ms-max-item-count") == Some("100000")));
    assert!(
        log.metadata
            .iter()
            .all(|request| request.method == "GET" || !request.query_text().is_empty())
    );
}

#[tokio::test]
async fn a_failure_to_connect_is_named_with_its_cure() {
    let fixture = Fixture::with_container(documents()).await;
    assert_fails_at(
        &check(&mut shell_without_account()).await,
        "options",
        "COSMOS_ENDPOINT",
    );
    assert_fails_at(
        &check(fixture.shell().env("COSMOS_ENDPOINT", closed_url())).await,
        "address",
        "accountEndpoint",
    );
    assert_fails_at(
        &check(fixture.shell().env("COSMOS_KEY", "d3Jvbmc=")).await,
        "sign-in",
        "account key",
    );
    let missing = ["-o", "database=db", "-o", "container=absent"];
    assert_fails_at(
        &check(fixture.shell().args(missing)).await,
        "container",
        "no such database or container",
    );

    let clock = "The authorization token is not valid at the current time";
    for (kind, status, message, name, cure) in [
        (
            RequestKind::Metadata,
            Status::FORBIDDEN,
            clock,
            "clock",
            "clock",
        ),
        (
            RequestKind::Metadata,
            Status::FORBIDDEN,
            "Blocked",
            "firewall",
            "firewall",
        ),
        (
            RequestKind::Metadata,
            Status::KEYS_DISABLED,
            "No keys",
            "sign-in",
            "auth.type",
        ),
        (
            RequestKind::Metadata,
            Status::MISSING_ROLE,
            "No readMetadata",
            "permissions",
            "Data Reader",
        ),
        (
            RequestKind::Query,
            Status::MISSING_ROLE,
            "No executeQuery",
            "permissions",
            "Data Reader",
        ),
        (
            RequestKind::ChangeFeed,
            Status::MISSING_ROLE,
            "No readChangeFeed",
            "permissions",
            "Data Reader",
        ),
    ] {
        fixture.proxy.script(kind, move |_, _| async move {
            Some(Reply::error(status, message))
        });
        assert_fails_at(&check(&mut fixture.shell()).await, name, cure);
    }

    fixture.proxy.script_all(|request| async move {
        let date = chrono::Utc::now() + chrono::Duration::hours(1);
        Some(
            request
                .forward()
                .await
                .with_header("date", date.format("%a, %d %b %Y %H:%M:%S GMT")),
        )
    });
    assert_fails_at(&check(&mut fixture.shell()).await, "clock", "clock");
}

#[tokio::test]
async fn a_wrong_answer_fails_and_a_refusal_or_a_higher_cost_warns() {
    let fixture = Fixture::with_container(documents()).await;
    fixture
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            let (text, reply) = (request.query_text(), request.forward().await);
            Some(if text.contains("RegexMatch") {
                // An error may quote the whole query, with its values.
                Reply::error(Status::BAD_REQUEST, &request.json().to_string())
            } else if text.contains("SUM(") {
                reply.with_header("x-ms-documentdb-query-metrics", "retrievedDocumentCount=9")
            } else if text.contains("GROUP BY") {
                Reply::page(json!([]))
            } else {
                reply
            })
        });
    let report = check(&mut fixture.shell()).await;
    assert_fails_at(&report, "GROUP BY", "read.pushdown.enabled");
    assert_eq!(steps(&report, "warning"), ["aggregates", "RegexMatch"]);
}

#[tokio::test]
async fn no_comparison_passes_on_an_empty_answer() {
    let fixture = hierarchical_fixture().await;
    fixture
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            let is_sample = request.query_text() == "SELECT * FROM c";
            Some(if is_sample {
                request.forward().await
            } else {
                Reply::page(json!([]))
            })
        });
    // The three others expect no row.
    let report = check(&mut fixture.shell()).await;
    assert_eq!(steps(&report, "failed").len(), 15, "{report:#}");
}

#[tokio::test]
async fn a_feed_whose_etag_counts_ahead_is_reported() {
    let fixture = Fixture::with_container(documents()).await;
    for (newest, status) in [(90, "ok"), (7, "warning")] {
        fixture
            .proxy
            .script(RequestKind::ChangeFeed, move |_, _| async move {
                Some(Reply::not_modified("\"90\"").with_header("lsn", newest))
            });
        assert!(steps(&check(&mut fixture.shell()).await, status).contains(&"feed position"));
    }
}

#[tokio::test]
async fn another_writer_causes_no_failure() {
    let fixture = Fixture::with_container(documents()).await;
    let (db, has_written) = (fixture.db.clone(), AtomicBool::new(false));
    fixture.proxy.script(RequestKind::Query, move |request, _| {
        let writes =
            request.query_text().contains("COUNT(") && !has_written.swap(true, Ordering::SeqCst);
        let db = db.clone();
        async move {
            if writes {
                db.upsert("t", &documents()).await;
            }
            Some(request.forward().await)
        }
    });
    let report = check(&mut fixture.shell()).await;
    assert_eq!(report["passed"], true, "{report:#}");
    assert!(steps(&report, "skipped").contains(&"IS_INTEGER"));
}

#[tokio::test]
async fn the_check_keeps_to_its_request_units_and_never_scans() {
    let fixture = Fixture::with_container(documents()).await;
    fixture.proxy.set_request_charge(RequestKind::Query, 40.0);
    let report = check(&mut fixture.shell()).await;
    assert!(
        report["requestCharge"].as_f64().unwrap() < 150.0 + 40.0,
        "{report:#}"
    );
    assert!(steps(&report, "skipped").contains(&"count"));
    let report = check(fixture.shell().args(["-o", "maxRequestCharge=1"])).await;
    assert_eq!(steps(&report, "warning"), ["permissions"], "{report:#}");
    assert_eq!(report["passed"], true, "{report:#}");

    let fixture = Fixture::empty(2).await;
    let policy = json!({ "indexingPolicy": { "indexingMode": "none", "automatic": false } });
    fixture.db.create_container("t", &["/pk"], policy).await;
    fixture.db.upsert("t", &documents()).await;
    let report = check(&mut fixture.shell()).await;
    assert_eq!(steps(&report, "warning"), ["indexing policy"]);
    assert_eq!(
        fixture.proxy.take_log().of_kind(RequestKind::Query).len(),
        3
    );
}
