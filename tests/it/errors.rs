//! Tests that a failure has a kind which a caller can match, and keeps its cause.

use std::error::Error as _;

use datafusion_cosmosdb::datafusion::arrow::error::ArrowError;
use datafusion_cosmosdb::{CosmosTable, Error, ErrorKind};
use serde_json::json;

use crate::support::*;

const INSERT: &str = "INSERT INTO t (id, pk) VALUES ('new', 'a')";

/// Runs a statement that must fail, and returns this crate's error from inside DataFusion's.
async fn failure(session: &Session, sql: &str) -> Error {
    let error = session.try_run(sql).await.expect_err(sql);
    Error::find(&error)
        .unwrap_or_else(|| panic!("{error}\nin: {sql}"))
        .clone()
}

#[tokio::test]
async fn a_refused_request_has_the_same_kind_in_a_read_and_in_a_write() {
    let options = "'query.retry.count' '1', 'write.maxRetryCount' '1', \
                   'throttling.maxWaitInSeconds' '0'";
    let fixture = Fixture::with_table(numbered(0..2), NUMBERED_COLUMNS, options).await;
    for (status, kind) in [
        (Status::UNAUTHORIZED, ErrorKind::Unauthenticated),
        (Status::MISSING_ROLE, ErrorKind::PermissionDenied),
        (Status::FORBIDDEN, ErrorKind::PermissionDenied),
        (Status::THROTTLED, ErrorKind::Throttled),
        (Status::SERVICE_UNAVAILABLE, ErrorKind::Unavailable),
        (Status::BAD_REQUEST, ErrorKind::InvalidInput),
    ] {
        for (requests, sql) in [
            (RequestKind::Query, "SELECT id FROM t"),
            (RequestKind::Write, INSERT),
        ] {
            fixture.proxy.script(requests, move |_, _| async move {
                Some(Reply::error(status, "scripted"))
            });
            let error = failure(&fixture, sql).await;
            assert_eq!(
                (error.kind(), error.status()),
                (kind, Some(status.code)),
                "{error}"
            );
            if requests == RequestKind::Write {
                assert!(matches!(error, Error::Write { written: 0, .. }), "{error}");
                let cause = error.source().and_then(|cause| cause.downcast_ref());
                assert!(matches!(cause, Some(Error::Service { .. })), "{error}");
            }
        }
    }
}

#[tokio::test]
async fn a_cost_cap_can_be_matched_through_a_write() {
    let options = "'maxRequestCharge' '15', 'write.bulk.enabled' 'false', \
                   'write.point.maxConcurrency' '1'";
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, options).await;
    fixture.proxy.set_request_charge(RequestKind::Write, 10.0);
    let rows = "SELECT CAST(value AS VARCHAR), 'a' FROM range(3)";
    let error = failure(&fixture, &format!("INSERT INTO t (id, pk) {rows}")).await;
    assert!(matches!(error, Error::Write { written: 2, .. }), "{error}");
    assert_eq!((error.kind(), error.status()), (ErrorKind::CostCap, None));
    let cause = error.source().and_then(|cause| cause.downcast_ref());
    assert!(matches!(cause, Some(Error::CostCap { cap: 15.0, .. })));
}

#[tokio::test]
async fn a_write_keeps_the_error_of_the_query_that_feeds_it() {
    let fixture = Fixture::with_table(
        Vec::new(),
        NUMBERED_COLUMNS,
        "'write.bulk.maxPendingOperations' '1'",
    )
    .await;
    fixture.run("SET datafusion.execution.batch_size = 1").await;
    let rows = "SELECT CAST(value AS VARCHAR), 'a', 6 / (3 - value) FROM range(5)";
    let outer = fixture
        .try_run(&format!("INSERT INTO t (id, pk, n) {rows}"))
        .await
        .unwrap_err();
    assert_contains(&outer.find_root().to_string(), &["already written"]);
    let error = Error::find(&outer).unwrap();
    assert!(
        matches!(error, Error::Write { written: 1.., .. }),
        "{error}"
    );
    assert_eq!(error.kind(), ErrorKind::Other);
    let cause = error.source().unwrap().source().unwrap().downcast_ref();
    assert!(matches!(cause, Some(ArrowError::DivideByZero)), "{error:?}");
}

#[tokio::test]
async fn each_mistake_of_a_statement_has_its_kind() {
    let fixture = Fixture::with_table(numbered(0..2), NUMBERED_COLUMNS, "").await;
    let missing_row = "SELECT 'nobody' AS id, 'a' AS pk, 1 AS n";
    let table = [
        (table_ddl("nothing", "", ""), ErrorKind::NotFound),
        ("DROP TABLE cosmos.db.nothing".into(), ErrorKind::NotFound),
        (
            "ALTER DATABASE cosmos.nothing SET DBPROPERTIES (manualThroughput = 400)".into(),
            ErrorKind::NotFound,
        ),
        ("SHOW TABLES IN cosmos.nothing".into(), ErrorKind::NotFound),
        ("CREATE TABLE cosmos.nothing.t".into(), ErrorKind::NotFound),
        (
            copy_to_t(missing_row, "'write.strategy' 'ItemPatch'"),
            ErrorKind::NotFound,
        ),
        ("CREATE TABLE cosmos.db.t".into(), ErrorKind::AlreadyExists),
        ("CREATE DATABASE cosmos.db".into(), ErrorKind::AlreadyExists),
        (
            "SET cosmos.noSuchOption = 1".into(),
            ErrorKind::InvalidInput,
        ),
        ("UPDATE t SET id = 'x'".into(), ErrorKind::InvalidInput),
        (
            copy_to_t("SELECT '' AS id, 'a' AS pk", ""),
            ErrorKind::InvalidData,
        ),
    ];
    for (sql, kind) in table {
        let error = failure(&fixture, &sql).await;
        assert_eq!(error.kind(), kind, "{sql}: {error}");
    }
}

#[tokio::test]
async fn an_update_whose_reply_was_lost_has_an_unknown_outcome() {
    let fixture = Fixture::with_table(numbered(0..1), NUMBERED_COLUMNS, "").await;
    fixture
        .proxy
        .inject_fault(RequestKind::Write, Fault::LostReply, |number| number == 1);
    let error = failure(&fixture, "UPDATE t SET n = n + 1").await;
    assert_eq!(error.kind(), ErrorKind::OutcomeUnknown, "{error}");
}

#[tokio::test]
async fn a_failed_connection_keeps_the_error_of_the_http_client() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture.proxy.script_all(|_| async { None });
    let error = CosmosTable::open(&fixture.account(), "db/t")
        .await
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    assert!(
        causes.any(|cause| cause.is::<reqwest::Error>()),
        "{error:?}"
    );
    assert!(!format!("{error:?}").contains(ACCOUNT_KEY));
}

/// As many splits as the limit on conflicts, then one conflict. The backoff makes it a slow test.
#[tokio::test]
async fn splits_do_not_count_as_etag_conflicts() {
    const SPLITS: usize = 100;
    let fixture = Fixture::with_container(vec![json!({ "id": "1", "pk": "a", "n": 1 })]).await;
    let replaces = std::sync::atomic::AtomicUsize::new(0);
    fixture.proxy.script(RequestKind::Write, move |request, _| {
        let is_replace = request.json()[0]["operationType"] == "Replace";
        let number = is_replace.then(|| replaces.fetch_add(1, std::sync::atomic::Ordering::SeqCst));
        async move {
            let status = match number {
                Some(..SPLITS) => Status::PARTITION_KEY_RANGE_GONE,
                Some(SPLITS) => Status::PRECONDITION_FAILED,
                _ => return Some(request.forward().await),
            };
            let result = json!({ "statusCode": status.code, "subStatusCode": status.sub_status });
            Some(Reply::new(Status::MULTI_STATUS, json!([result])))
        }
    });
    let update = copy_to_t(
        "SELECT '1' AS id, 'a' AS pk, 2 AS n",
        "'write.strategy' 'ItemBulkUpdate'",
    );
    assert_eq!(fixture.scalar(&update).await, 1);
    assert_eq!(fixture.db.documents("t").await[0]["n"], 2);
    assert!(fixture.proxy.take_log().requests.len() > SPLITS);
}
