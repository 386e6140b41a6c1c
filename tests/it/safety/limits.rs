//! `write.maxDocuments`, a confirmation, and the cost cap of a whole session.

use std::future::ready;
use std::sync::{Arc, Mutex};

use datafusion_cosmosdb::{Error, ErrorKind};
use futures::future::join_all;
use serde_json::json;

use super::helpers::*;
use crate::support::*;

#[tokio::test]
async fn every_kind_of_write_changes_its_limit_or_nothing() {
    for (sql, count) in writes() {
        let fixture = Fixture::with_table(numbered(0..6), "", "").await;
        set(&fixture, "write.maxDocuments", count - 1).await;
        for prefix in ["", "EXPLAIN ANALYZE "] {
            let error = fixture.error(&format!("{prefix}{sql}")).await;
            assert_contains(&error, &["write.maxDocuments is", "has changed none"]);
        }
        assert!(!has_sent_a_write(&fixture), "{sql}");

        set(&fixture, "write.maxDocuments", count).await;
        assert_eq!(fixture.scalar(&sql).await, count, "{sql}");
    }
}

#[tokio::test]
async fn the_limit_counts_documents_and_holds_for_an_undo() {
    let (fixture, _folder) = undoable().await;
    set(&fixture, "write.maxDocuments", 2).await;
    let error = fixture.error("DELETE FROM t").await;
    assert_contains(&error, &["would change 6 documents"]);
    let rows = "VALUES ('a', 'k', 1), ('b', 'k', 2), ('a', 'k', 3)";
    fixture
        .run(&format!("INSERT INTO t (id, pk, n) {rows}"))
        .await;

    set(&fixture, "write.maxDocuments", 1).await;
    assert_contains(&fixture.error("UNDO").await, &["write.maxDocuments is 1"]);
    assert_eq!(stored(&fixture).await.len(), 8);
    set(&fixture, "write.maxDocuments", 2).await;
    fixture.run("UNDO").await;
    assert_eq!(stored(&fixture).await, numbered(0..6));
}

#[tokio::test]
async fn a_statement_far_over_the_limit_stops_counting() {
    let fixture = Fixture::with_table(numbered(0..1), "", "").await;
    set(&fixture, "write.maxDocuments", 5).await;
    let rows = "SELECT 'a' || value AS id, 'k' AS pk FROM range(1000000000000)";
    let error = fixture.error(&copy_to_t(rows, "")).await;
    assert_contains(&error, &["would change more than 5 documents"]);

    let feed = "CREATE UNBOUNDED EXTERNAL TABLE f STORED AS COSMOS_CHANGE_FEED LOCATION 'db/t'";
    fixture.run(feed).await;
    let error = fixture.error("INSERT INTO t SELECT * FROM f").await;
    assert_contains(&error, &["write.maxDocuments", "cannot be unbounded"]);
}

#[tokio::test]
async fn a_confirmation_gets_the_real_numbers_before_any_write() {
    let fixture = Fixture::with_table(numbered(0..6), "", "").await;
    let (merge, _) = writes().pop().unwrap();
    let delete = "'write.strategy' 'ItemDelete'";
    for (sql, expected) in [
        ("DELETE FROM t WHERE n % 2 = 0", json!([3, 3, true, false])),
        ("UPDATE t SET n = 0 WHERE n >= 0", json!([6, 0, true, true])),
        (&merge, json!([6, 1, true, false])),
        (
            &copy_to_t("SELECT 'a' AS id, 'k' AS pk", delete),
            json!([1, 1, false, false]),
        ),
        (
            &copy_to_t("SELECT id, pk FROM t", delete),
            json!([6, 6, false, true]),
        ),
        ("DELETE FROM t WHERE n > 9", json!(null)),
    ] {
        let asked = Arc::new(Mutex::new(json!(null)));
        let (planned, seen) = (fixture.cosmos.plan(sql).await.unwrap(), Arc::clone(&asked));
        let planned = planned.with_confirmation(move |it| {
            *seen.lock().unwrap() =
                json!([it.documents, it.deleted, it.is_exact, it.is_whole_container]);
            ready(false)
        });
        let outcome = fixture
            .cosmos
            .execute(planned)
            .await
            .unwrap()
            .collect()
            .await;
        assert_eq!(*asked.lock().unwrap(), expected, "{sql}");
        assert_eq!(outcome.is_ok(), expected.is_null(), "{sql}");
        assert!(!has_sent_a_write(&fixture), "{sql}");
    }
}

#[tokio::test]
async fn the_statements_of_a_session_share_its_total_cap() {
    let query = "SELECT * FROM t";
    for last in [
        query,
        "UPDATE t SET n = 0",
        "PREVIEW DELETE FROM t",
        "ASSERT (SELECT sum(n % 2) FROM t) > 0",
    ] {
        let fixture = Fixture::with_table(numbered(0..400), NUMBERED_COLUMNS, "").await;
        let each = fixture.rows_and_usage(query).await.1.request_charge;
        let total = 2.3 * each;
        set(&fixture, "maxTotalRequestCharge", total).await;
        fixture.run(query).await;

        let error = fixture.try_run(last).await.expect_err(last);
        assert_eq!(Error::find(&error).unwrap().kind(), ErrorKind::CostCap);
        assert_contains(&error.to_string(), &["maxTotalRequestCharge"]);
        let spent = fixture.cosmos.usage().request_charge;
        assert!(spent <= total + 4.0 * 3.1, "{last}: {spent} of {total}");
        assert!(!has_sent_a_write(&fixture), "{last}");
    }
}

#[tokio::test]
async fn statements_that_run_together_share_the_total_cap() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    let insert = |key: usize| {
        format!("INSERT INTO t (id, pk) SELECT value::VARCHAR, 'k{key}' FROM range(50)")
    };
    let each = fixture.rows_and_usage(&insert(0)).await.1.request_charge;
    let total = 3.0 * each;
    set(&fixture, "maxTotalRequestCharge", total).await;

    let statements: Vec<_> = (1..=8).map(insert).collect();
    let outcomes = join_all(statements.iter().map(|sql| fixture.try_run(sql))).await;
    let errors: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    assert!(errors.len() >= 6, "only {} were stopped", errors.len());
    assert_contains(&errors[0].to_string(), &["maxTotalRequestCharge"]);
    let spent = fixture.cosmos.usage().request_charge;
    assert!(spent <= 1.1 * total, "{spent} of {total}");
}

#[tokio::test]
async fn a_table_cannot_lift_the_total_cap() {
    let fixture = Fixture::with_container(numbered(0..1)).await;
    let table = table_ddl("t", "", "'maxTotalRequestCharge' '9999'");
    assert_contains(
        &fixture.error(&table).await,
        &["applies to a whole session"],
    );
}
