//! Tests that retries after faults neither lose nor repeat a write.

use std::sync::atomic::Ordering;

use serde_json::{Value, json};

use super::helpers::{BULK_ON_AND_OFF, numbered_rows};
use crate::support::*;

/// Returns whether a JSON status code is outside HTTP's 2xx class, so that nothing was changed.
fn is_failure(code: &Value) -> bool {
    const FIRST_FAILURE_CODE: u64 = 300;
    code.as_u64() >= Some(FIRST_FAILURE_CODE)
}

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
    let input = "SELECT CAST(value % 100 AS VARCHAR) AS id, 'k' || (value % 100 % 40) AS pk, \
                 299 - value AS n FROM generate_series(0, 299)";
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
    let input = "SELECT CAST(1 + value % 2 AS VARCHAR) AS id, 'k' || (1 + value % 2) AS pk, \
                 1 AS n FROM generate_series(1, 12)";
    for mode in BULK_ON_AND_OFF {
        for fault in Fault::ALL {
            let fixture = Fixture::with_container(with_ids(json!([{ "n": 0 }, {}]))).await;
            fixture
                .proxy
                .inject_fault(RequestKind::Write, fault, |number| number % 3 == 0);
            let sql = copy_to_t(
                input,
                &format!(
                    "'write.strategy' 'ItemPatch', \
                     'write.patch.columnConfigs' '[col(n).op(increment)]', {mode}"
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
