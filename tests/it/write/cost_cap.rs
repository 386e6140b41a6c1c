//! The cost cap, against every kind of statement. `backup` has the tests for BACKUP and RESTORE.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion_cosmosdb::datafusion::error::DataFusionError;
use datafusion_cosmosdb::{CosmosOptions, Error, ErrorKind, write_dataframe};
use serde_json::json;

use crate::support::*;

const DOCUMENTS: usize = 120;
/// The emulator's charge for one small write or page in each of the four ranges.
const SMALLEST_REQUESTS: f64 = 4.0 * 11.0;
const NEW_ROWS: &str = "SELECT 'new' || value AS id, 'k' || value % 40 AS pk FROM range(120)";

/// How the service treats the writes of a statement.
#[derive(Clone, Copy, PartialEq)]
enum Service {
    Normal,
    RefusesBulk,
    ThrottlesEveryOther,
    /// Another writer changes every document just before the first write.
    HasOtherWriter,
    /// From the 20th write request on, each costs 15 times as much.
    GetsDearer,
    /// A transaction costs as much as its writes. In the emulator it costs a fifth.
    PricesTransactions,
}

/// Has the proxy act as `service`, and returns its total of the charges, in hundredths of an RU.
fn serve(fixture: &Fixture, service: Service) -> Arc<AtomicU64> {
    let (total, writes) = (Arc::new(AtomicU64::new(0)), AtomicU64::new(0));
    let (counted, db) = (Arc::clone(&total), fixture.db.clone());
    fixture.proxy.script_all(move |request| {
        let write = (request.kind() == RequestKind::Write)
            .then(|| writes.fetch_add(1, Ordering::SeqCst) + 1);
        let (total, db) = (Arc::clone(&counted), db.clone());
        async move {
            match (service, write) {
                (Service::RefusesBulk, _) if request.is_bulk() => {
                    return Some(Reply::error(Status::BAD_REQUEST, "no bulk"));
                }
                (Service::ThrottlesEveryOther, Some(number)) if number % 2 == 1 => {
                    return Some(Reply::throttled());
                }
                (Service::HasOtherWriter, Some(1)) => db.upsert("t", &numbered(0..DOCUMENTS)).await,
                _ => {}
            }
            let reply = request.forward().await;
            if request.kind() == RequestKind::Metadata {
                return Some(reply);
            }
            let charge = reply.headers.get("x-ms-request-charge");
            let mut charge = charge.map_or(0.0, |text| text.to_str().unwrap().parse().unwrap());
            if service == Service::GetsDearer && write >= Some(20) {
                charge *= 15.0;
            }
            if service == Service::PricesTransactions && write.is_some() {
                charge *= 5.0;
            }
            total.fetch_add(f64::round(charge * 100.0) as u64, Ordering::SeqCst);
            Some(reply.with_header("x-ms-request-charge", charge))
        }
    });
    total
}

/// Runs statements, the last of which may be a query to give to `write_dataframe`.
async fn run(fixture: &Fixture, script: &str) -> Result<(), DataFusionError> {
    for sql in script.split("; ") {
        match sql.strip_prefix("write_dataframe ") {
            Some(query) => {
                let rows = fixture.cosmos.sql(query).await?;
                write_dataframe(
                    rows,
                    &fixture.cosmos.account()?,
                    "db/t",
                    CosmosOptions::new(),
                )
                .await?;
            }
            None => drop(fixture.try_run(sql).await?),
        }
    }
    Ok(())
}

/// Runs a script that `cap` must stop. Checks that its error gives the service's total and the
/// documents written, and returns both.
async fn stopped(fixture: &Fixture, service: Service, cap: f64, script: &str) -> (f64, u64) {
    fixture
        .run(&format!("SET cosmos.maxRequestCharge = {cap}"))
        .await;
    let (total, before) = (serve(fixture, service), fixture.cosmos.usage());
    let error = run(fixture, script).await.expect_err(script);
    let error = Error::find(&error).expect(script);
    assert_eq!(error.kind(), ErrorKind::CostCap, "{script}: {error}");
    let usage = fixture.cosmos.usage().since(before);
    let (cause, written) = match error {
        Error::Write {
            source: Some(source),
            written,
            ..
        } => (source.downcast_ref().unwrap(), *written),
        other => (other, 0),
    };
    let &Error::CostCap { spent, .. } = cause else {
        panic!("{script}: {cause}");
    };
    let charged = total.load(Ordering::SeqCst) as f64 / 100.0;
    for figure in [charged, usage.request_charge] {
        assert!(
            (spent - figure).abs() < 0.05,
            "{script}: {error}, not {figure}"
        );
    }
    assert_contains(
        &error.to_string(),
        &[&format!("after spending {spent:.1} RU")],
    );
    assert_eq!(written, usage.documents_written, "{script}");
    (spent, written)
}

#[tokio::test]
async fn every_kind_of_write_is_refused_or_stopped_at_its_cap() {
    use Service::*;
    let copy = |options| copy_to_t(NEW_ROWS, options);
    let patch = |options| copy_to_t("SELECT id, pk, 1 AS n FROM t", options);
    let update = "UPDATE t SET n = n + 1";
    let cases = [
        (Normal, format!("INSERT INTO t (id, pk) {NEW_ROWS}")),
        (
            Normal,
            "INSERT INTO t SELECT 'c' || id, pk, n, g FROM t".into(),
        ),
        (Normal, copy("'write.bulk.enabled' 'false'")),
        (
            PricesTransactions,
            copy("'write.bulk.transactional' 'true'"),
        ),
        (RefusesBulk, copy("")),
        (ThrottlesEveryOther, copy("")),
        (Normal, patch("'write.strategy' 'ItemPatch'")),
        (Normal, patch("'write.strategy' 'ItemBulkUpdate'")),
        (Normal, update.into()),
        (HasOtherWriter, update.into()),
        (Normal, "UPDATE t SET g = DEFAULT".into()),
        (Normal, format!("EXPLAIN ANALYZE {update}")),
        (
            Normal,
            "DELETE FROM t WHERE n IN (SELECT n FROM t WHERE n >= 0)".into(),
        ),
        (Normal, "TRUNCATE TABLE t".into()),
        (
            Normal,
            format!(
                "MERGE INTO t USING ({NEW_ROWS}) s ON t.id = s.id AND t.pk = s.pk WHEN NOT MATCHED THEN INSERT *"
            ),
        ),
        (
            Normal,
            format!("DROP TABLE IF EXISTS cosmos.db.u; CREATE TABLE cosmos.db.u AS {NEW_ROWS}"),
        ),
        (Normal, format!("write_dataframe {NEW_ROWS}")),
        (Normal, "EXECUTE prepared".into()),
    ];
    for (service, script) in cases {
        let fixture = Fixture::with_table(numbered(0..DOCUMENTS), NUMBERED_COLUMNS, "").await;
        fixture
            .run(&format!(
                "PREPARE prepared AS INSERT INTO t (id, pk) {NEW_ROWS}"
            ))
            .await;
        let (spent, written) = stopped(&fixture, service, 400.0, &script).await;
        let log = fixture.proxy.take_log();
        assert!(spent < 400.0 && written == 0, "{script}: {spent}");
        assert!(log.of_kind(RequestKind::Write).is_empty(), "{script}");

        // No write is known to cost this much, and each does.
        let (spent, written) = stopped(&fixture, service, 720.0, &script).await;
        assert!(spent <= 720.0 + SMALLEST_REQUESTS, "{script}: {spent}");
        assert!(spent > 690.0 && written > 0, "{script}: {spent}");
    }
}

#[tokio::test]
async fn an_undo_stops_at_its_cap_and_can_go_on_later() {
    let fixture = Fixture::with_table(numbered(0..DOCUMENTS), NUMBERED_COLUMNS, "").await;
    let folder = TempFolder::new();
    let undo = format!("SET cosmos.write.undoLocation = '{}'", folder.path("undo"));
    run(&fixture, &format!("{undo}; TRUNCATE t")).await.unwrap();
    let (spent, written) = stopped(&fixture, Service::Normal, 500.0, "UNDO").await;
    assert!(spent <= 500.0 + SMALLEST_REQUESTS && written > 0, "{spent}");
    run(&fixture, "RESET cosmos.maxRequestCharge; UNDO")
        .await
        .unwrap();
    assert_eq!(fixture.db.documents("t").await, numbered(0..DOCUMENTS));
}

#[tokio::test]
async fn the_cap_holds_if_charges_rise_or_documents_are_large() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    let rows = "SELECT 'a' || value AS id, 'k' || value AS pk FROM range(1500)";
    let (spent, _) = stopped(
        &fixture,
        Service::GetsDearer,
        10_000.0,
        &copy_to_t(rows, ""),
    )
    .await;
    assert!(spent <= 11_000.0, "{spent}");

    // Each of these costs the emulator 93 RU to write, and 140 to delete.
    let large = "SELECT 'b' || value AS id, 'k' || value AS pk, -1 AS n, repeat('x', 15000) AS text \
                 FROM range(40)";
    let (spent, _) = stopped(&fixture, Service::Normal, 3000.0, &copy_to_t(large, "")).await;
    assert!(spent <= 3300.0, "{spent}");
    let (spent, _) = stopped(
        &fixture,
        Service::Normal,
        1500.0,
        "DELETE FROM t WHERE n = -1",
    )
    .await;
    assert!(spent <= 1650.0, "{spent}");
}

#[tokio::test]
async fn a_write_that_fits_its_cap_is_not_refused() {
    let fixture = Fixture::with_table(numbered(0..DOCUMENTS), NUMBERED_COLUMNS, "").await;
    let existing = "SELECT CAST(value AS VARCHAR) AS id, 'k' || value % 40 AS pk FROM range(120)";
    for sql in [
        copy_to_t(existing, "'write.strategy' 'ItemAppend'"),
        copy_to_t(NEW_ROWS, "'write.strategy' 'ItemDelete'"),
        "UPDATE t SET n = 1 WHERE n >= 0".to_owned(),
    ] {
        fixture.run("RESET cosmos.maxRequestCharge").await;
        let (count, usage) = fixture.rows_and_usage(&sql).await;
        let cap = usage.request_charge + 1.0;
        fixture
            .run(&format!("SET cosmos.maxRequestCharge = {cap}"))
            .await;
        assert_eq!(fixture.sorted_rows(&sql).await, count, "{sql}");
    }
}

#[tokio::test]
async fn all_the_reads_of_a_statement_count_under_its_cap() {
    let fixture = Fixture::with_table(numbered(0..2000), NUMBERED_COLUMNS, "").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    let own_cap = "COPY (SELECT id, pk FROM t ORDER BY n % 7) TO 'cosmos://db/u' STORED AS COSMOS \
                   OPTIONS ('maxRequestCharge' '20')";
    for (cap, script) in [
        (20.0, "SELECT * FROM t"),
        (20.0, "DELETE FROM t WHERE n % 5000 = -1"),
        (20.0, "PREVIEW DELETE FROM t"),
        (20.0, "ASSERT (SELECT max(n % 7) FROM t) > 0"),
        (
            20.0,
            "SELECT id FROM t WHERE n = (SELECT max(n % 7) FROM t)",
        ),
        (
            15.0,
            "SELECT a.id FROM t a JOIN t b ON a.n = b.n WHERE a.n > 5 AND b.g = 'g1'",
        ),
        // The sample and the scan each fit by themselves.
        (80.0, "REFRESH TABLE cosmos.db.t; SELECT * FROM cosmos.db.t"),
        (
            80.0,
            "REFRESH TABLE cosmos.db.t; CREATE TABLE kept AS SELECT * FROM cosmos.db.t",
        ),
    ] {
        let (spent, _) = stopped(&fixture, Service::Normal, cap, script).await;
        assert!(spent <= cap + 4.0 * 3.1, "{script}: {spent}");
    }
    let (spent, _) = stopped(&fixture, Service::Normal, 1e6, own_cap).await;
    assert!(spent <= 20.0 + 4.0 * 3.1, "{spent}");
}
