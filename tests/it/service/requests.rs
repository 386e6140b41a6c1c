//! Tests that requests keep to the service's rules and limits.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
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

#[tokio::test]
async fn a_scan_pages_to_the_end_where_unlimited_tokens_would_overflow_the_headers() {
    let fixture =
        Fixture::with_table(numbered(0..60), NUMBERED_COLUMNS, "'read.maxItemCount' '5'").await;
    fixture
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            if request
                .header("x-ms-continuation")
                .is_some_and(|token| token.len() > 8000)
            {
                return Some(Reply::error(
                    Status::BAD_REQUEST,
                    "The request headers are too long",
                ));
            }
            let reply = request.forward().await;
            let limit = request.header("x-ms-documentdb-responsecontinuationtokenlimitinkb");
            let is_padded = reply.headers.contains_key("x-ms-continuation")
                && limit.is_none_or(|kb| kb.parse::<u32>().unwrap() > 7);
            Some(if is_padded {
                reply.with_header("x-ms-continuation", "A".repeat(12_000))
            } else {
                reply
            })
        });
    assert_eq!(fixture.row_count("SELECT id FROM t").await, 60);
    fixture
        .declare_table(
            NUMBERED_COLUMNS,
            "'read.maxItemCount' '5', 'read.responseContinuationTokenLimitInKb' '12'",
        )
        .await;
    assert_contains(
        &fixture.error("SELECT id FROM t").await,
        &["headers are too long"],
    );
}

#[tokio::test]
async fn no_table_of_a_statement_that_deletes_is_read_from_a_cache() {
    let fixture = Fixture::with_table(numbered(0..5), NUMBERED_COLUMNS, "").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    fixture.db.upsert("u", &numbered(0..3)).await;
    fixture.run(&table_ddl("u", NUMBERED_COLUMNS, "")).await;
    for sql in [
        "DELETE FROM t WHERE n NOT IN (SELECT n FROM u)",
        "UPDATE t SET n = (SELECT max(n) FROM u)",
        &copy_to_t("SELECT id, pk FROM u", "'write.strategy' 'ItemDelete'"),
    ] {
        let (_, log) = fixture.rows_and_log(sql).await;
        let queries = log.of_kind(RequestKind::Query);
        assert!(
            queries.iter().any(|query| query.path.contains("/u/")),
            "{sql}"
        );
        for query in queries {
            assert_eq!(
                query.header("x-ms-dedicatedgateway-bypass-cache"),
                Some("true"),
                "{sql}"
            );
        }
    }
}

#[tokio::test]
async fn create_table_as_fills_a_container_whose_creation_lost_its_reply() {
    let fixture = Fixture::empty(2).await;
    let creations = AtomicUsize::new(0);
    fixture.proxy.script_all(move |request| {
        let is_lost = request.method == "POST"
            && request.path.trim_end_matches('/').ends_with("/colls")
            && creations.fetch_add(1, Ordering::Relaxed) == 0;
        async move { Some(request.forward().await).filter(|_| !is_lost) }
    });
    fixture
        .run("CREATE TABLE IF NOT EXISTS cosmos.db.u AS SELECT 'a' AS id")
        .await;
    assert_eq!(fixture.db.documents("u").await, [json!({ "id": "a" })]);
}

/// Starts with the table `t` over a container that says it was once not partitioned. Its documents
/// "0" to "3" have no key, and a request reaches them only with the key `[]`, in the first range.
async fn migrated_container(options: &str) -> Fixture {
    let fixture = Fixture::empty(1).await;
    fixture
        .db
        .create_container("t", &["/_partitionKey"], json!({}))
        .await;
    let documents: Vec<_> = (0..4)
        .map(|n| json!({ "id": n.to_string(), "n": n }))
        .collect();
    fixture.db.upsert("t", &documents).await;
    // The first write meets a failover.
    let is_first_write = Arc::new(AtomicBool::new(true));
    fixture.proxy.script_all(move |mut request| {
        let is_first_write = Arc::clone(&is_first_write);
        async move {
            if request.kind() == RequestKind::Write {
                if is_first_write.swap(false, Ordering::Relaxed) {
                    return Some(Reply::error(Status::WRITE_FORBIDDEN, "Failing over"));
                }
                let body = String::from_utf8(request.body.to_vec()).unwrap();
                assert!(
                    !body.contains("[{}]")
                        && request.header("x-ms-documentdb-partitionkey") != Some("[{}]")
                );
                // The emulator knows such documents by the other spelling.
                request.body = body
                    .replace(r#""partitionKey":"[]""#, r#""partitionKey":"[{}]""#)
                    .into();
            }
            let reply = request.forward().await;
            let mut body = reply.json();
            if request.kind() != RequestKind::Metadata || body["id"] != "t" {
                return Some(reply);
            }
            body["partitionKey"]["systemKey"] = true.into();
            Some(reply.with_body(&body))
        }
    });
    fixture.declare_table("id VARCHAR, n BIGINT", options).await;
    fixture
}

#[tokio::test]
async fn documents_without_a_key_in_a_migrated_container_have_the_empty_key() {
    for options in ["", "'write.bulk.enabled' 'false'"] {
        let fixture = migrated_container(options).await;
        assert_eq!(
            fixture.scalar("UPDATE t SET n = n + 10 WHERE n < 2").await,
            2
        );
        assert_eq!(fixture.scalar("DELETE FROM t WHERE n < 10").await, 2);
        assert_eq!(
            fixture
                .scalar(&copy_to_t(
                    r#"SELECT '{"id":"9","n":9}' AS _rawBody"#,
                    options
                ))
                .await,
            1
        );
        assert_eq!(
            fixture.sorted_rows("SELECT n FROM t").await,
            json!([[10], [11], [9]])
        );
    }
    let patch = "'write.strategy' 'ItemPatch', 'write.patch.filter' 'FROM c WHERE c.n > 0'";
    for options in ["'write.bulk.transactional' 'true'", patch] {
        let fixture = migrated_container("").await;
        let copy = copy_to_t(r#"SELECT '{"id":"1","n":5}' AS _rawBody"#, options);
        assert_contains(&fixture.error(&copy).await, &["once not partitioned"]);
    }
}

#[tokio::test]
async fn an_integer_beyond_the_doubles_is_warned_of_once_a_column() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture.cosmos.enable_files();
    let rows = "SELECT CAST(value AS VARCHAR) AS id, 'p' AS pk, 9007199254740993 + value AS big, \
                [-9007199254740993] AS list, 9007199254740992 AS exact FROM generate_series(1, 5)";
    fixture.run(&copy_to_t(rows, "")).await;
    let logs = take_logs();
    assert_contains(&logs, &["column big holds", "column list", "VARCHAR"]);
    assert_eq!(logs.matches("beyond 2^53").count(), 2, "{logs}");

    let folder = tempfile::tempdir().unwrap();
    fixture
        .run(&format!(
            "COPY ({rows}) TO '{}/out.jsonl'",
            folder.path().display()
        ))
        .await;
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_custom_group_by_keeps_within_21_aggregates() {
    let fixture = Fixture::with_container(numbered(0..6)).await;
    fixture
        .proxy
        .script(RequestKind::Query, |request, _| async move {
            let text = request.query_text();
            let aggregates = text.matches("SUM(").count() + text.matches("COUNT(").count();
            Some(match aggregates {
                22.. => Reply::error(Status::BAD_REQUEST, "At most 21 aggregates"),
                _ => request.forward().await,
            })
        });
    let sums: String = (1..=9)
        .map(|n| format!(", SUM(c.n * {n}) AS s{n}"))
        .collect();
    let query = format!("SELECT c.g, AVG(c.n * 1) AS mean{sums} FROM c GROUP BY c.g");
    fixture
        .declare_table(
            "g VARCHAR, mean DOUBLE, s1 BIGINT, s9 BIGINT",
            &format!("'read.customQuery' '{query}'"),
        )
        .await;
    let (rows, log) = fixture.rows_and_log("SELECT * FROM t").await;
    assert_eq!(
        rows,
        json!([["g0", 1.5, 3, 27], ["g1", 2.5, 5, 45], ["g2", 3.5, 7, 63]])
    );
    assert_eq!(log.requests.len(), 2 * 4, "two queries to each range");
}

#[tokio::test]
async fn a_refused_list_of_ranges_fails_with_its_own_reason() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture.proxy.script_all(|request| async move {
        Some(if request.path.contains("pkranges") {
            Reply::error(Status::MISSING_ROLE, "No readMetadata")
        } else {
            request.forward().await
        })
    });
    assert_contains(
        &fixture.error("SELECT * FROM cosmos.db.t").await,
        &["open db/t", "No readMetadata", "Data Reader"],
    );
}

#[tokio::test]
async fn a_request_carries_the_session_token_of_its_own_range_only() {
    let fixture = Fixture::empty(8).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    let documents: Vec<_> = (0..200)
        .map(|n| json!({ "id": "a", "pk": n.to_string(), "n": n }))
        .collect();
    fixture.db.upsert("t", &documents).await;
    fixture
        .declare_table("id VARCHAR, pk VARCHAR, n BIGINT", "")
        .await;
    // An eventual read needs no token, whatever has been read before.
    for _ in 0..2 {
        let (_, log) = fixture.rows_and_log("SELECT n FROM t").await;
        assert!(
            log.requests
                .iter()
                .all(|it| it.header("x-ms-session-token").is_none())
        );
    }
    let (_, log) = fixture.rows_and_log("DELETE FROM t WHERE n % 2 = 0").await;
    assert_eq!(log.of_kind(RequestKind::Query).len(), 8);
    for request in log.of_kind(RequestKind::Query) {
        let token = request.header("x-ms-session-token").unwrap();
        assert!(!token.contains(','), "{token}");
        assert_eq!(token.split(':').next(), request.range_id());
    }
}

#[tokio::test]
async fn a_name_of_twenty_digits_is_never_patched() {
    const NAME: &str = "12345678901234567890";
    let fixture = Fixture::with_table(with_ids(json!([{ "o": { NAME: 1 } }])), "", "").await;
    fixture
        .proxy
        .script(RequestKind::Write, |request, _| async move {
            Some(
                if request.json().to_string().contains(&format!("/{NAME}")) {
                    Reply::error(Status::BAD_REQUEST, "Index is out of range")
                } else {
                    request.forward().await
                },
            )
        });
    fixture.run(&format!("UPDATE t SET o.\"{NAME}\" = 2")).await;
    assert_eq!(fixture.db.documents("t").await[0]["o"], json!({ NAME: 2 }));
}
