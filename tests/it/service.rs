//! Tests of what the service does and the emulator does not. The proxy plays the service's part.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn every_query_limits_its_continuation_token() {
    let fixture = Fixture::with_container(numbered(0..20)).await;
    for (options, limit) in [
        ("", "4"),
        ("'read.responseContinuationTokenLimitInKb' '1'", "1"),
    ] {
        // The sample, a scan through the driver, and an aggregate over REST.
        for sql in [
            &table_ddl("t", "", options),
            "SELECT id FROM t",
            "SELECT count(*) FROM t",
        ] {
            let (_, log) = fixture.rows_and_log(sql).await;
            assert!(!log.requests.is_empty(), "{sql}");
            for request in log.requests {
                let sent = request.header("x-ms-documentdb-responsecontinuationtokenlimitinkb");
                assert_eq!(sent, Some(limit), "{sql}");
            }
        }
    }
}

#[tokio::test]
async fn update_and_delete_do_not_choose_their_rows_from_a_cache() {
    let fixture = Fixture::with_table(numbered(0..1), NUMBERED_COLUMNS, "").await;
    let cache = Arc::new(Mutex::new(HashMap::new()));
    fixture.proxy.script(RequestKind::Query, move |request, _| {
        let cache = Arc::clone(&cache);
        async move {
            let fresh = request.forward().await;
            if request
                .header("x-ms-dedicatedgateway-bypass-cache")
                .is_some()
            {
                return Some(fresh);
            }
            let key = (request.body.clone(), request.range_id().map(str::to_owned));
            Some(cache.lock().unwrap().entry(key).or_insert(fresh).clone())
        }
    });
    let statements = [
        "SELECT count(*) FROM t WHERE n > 0",
        "UPDATE t SET g = 'x' WHERE n > 0",
        "DELETE FROM t WHERE n > 0",
    ];
    for sql in statements {
        assert_eq!(fixture.scalar(sql).await, 0);
    }
    fixture.db.upsert("t", &numbered(1..2)).await;
    for (sql, count) in statements.into_iter().zip([0, 1, 1]) {
        assert_eq!(fixture.scalar(sql).await, count, "{sql}");
    }
}

#[tokio::test]
async fn create_table_as_waits_for_its_container() {
    let fixture = Fixture::empty(2).await;
    let refusals_left = Arc::new(AtomicUsize::new(0));
    let left = Arc::clone(&refusals_left);
    fixture.proxy.script_all(move |request| {
        if request.method == "POST" && request.path.trim_end_matches('/').ends_with("/colls") {
            left.store(20, Ordering::Relaxed);
        }
        let is_refused = request.path.contains("/colls/u")
            && left
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| {
                    left.checked_sub(1)
                })
                .is_ok();
        async move {
            Some(if is_refused {
                Reply::error(
                    Status::CONTAINER_BEING_CREATED,
                    "The container is not ready",
                )
            } else {
                request.forward().await
            })
        }
    });
    assert_eq!(
        fixture
            .scalar("CREATE TABLE cosmos.db.u AS SELECT 'a' AS id")
            .await,
        1
    );
    assert_eq!(refusals_left.load(Ordering::Relaxed), 0);
    assert_eq!(fixture.db.documents("u").await, [json!({ "id": "a" })]);
}

#[tokio::test]
async fn a_failed_create_table_as_says_what_remains_and_a_rerun_what_it_skips() {
    let fixture = Fixture::empty(2).await;
    let create =
        |id: &str| format!("CREATE TABLE IF NOT EXISTS cosmos.db.u AS SELECT '{id}' AS id");
    fixture.error(&create("a/b")).await;
    assert_contains(&take_logs(), &["was created and remains", "INSERT INTO"]);
    fixture.run(&create("a")).await;
    assert_contains(&take_logs(), &["the query was not run"]);
}

#[tokio::test]
async fn the_analytical_store_is_turned_off_with_a_zero() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let alter = "ALTER TABLE cosmos.db.t SET TBLPROPERTIES (analyticalStoreTtlInSeconds = 'off')";
    let replacements = async || {
        let (_, log) = fixture.rows_and_log(alter).await;
        let puts = log
            .metadata
            .into_iter()
            .filter(|request| request.method == "PUT");
        puts.map(|request| request.json()["analyticalStorageTtl"].take())
            .collect::<Vec<_>>()
    };
    assert!(
        replacements().await.is_empty(),
        "there is no store to turn off"
    );

    fixture
        .proxy
        .script(RequestKind::Metadata, |request, _| async move {
            let reply = request.forward().await;
            let mut body = reply.json();
            if body["id"] != "t" {
                return Some(reply);
            }
            body["analyticalStorageTtl"] = json!(-1);
            Some(reply.with_body(&body))
        });
    assert_eq!(replacements().await, [0]);
}

#[tokio::test]
async fn the_advice_for_a_403_follows_its_text() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    for (message, advice) in [
        (
            "The authorization token is not valid at the current time",
            "machine's clock",
        ),
        (
            "Operation 'POST' is not allowed through Azure Cosmos DB endpoint",
            "Entra ID",
        ),
        (
            "Request originated from an address that is blocked",
            "firewall",
        ),
    ] {
        fixture
            .proxy
            .script(RequestKind::Query, move |_, _| async move {
                Some(Reply::error(Status::FORBIDDEN, message))
            });
        assert_contains(&fixture.error("SELECT id FROM t").await, &[advice]);
    }
}
