//! Tests of the options of the Spark connector's later versions.

use std::time::Duration;

use datafusion_cosmosdb::CosmosOptions;
use serde_json::json;

use crate::support::*;

fn rows(count: usize, keys: usize) -> String {
    format!(
        "SELECT CAST(value AS VARCHAR) AS id, 'k' || (value % {keys}) AS pk FROM generate_series(1, {count})"
    )
}

#[tokio::test]
async fn an_option_without_meaning_gets_a_notice_that_hides_its_value() {
    Session::for_files();
    for name in [
        "accountDataResolverServiceName",
        "views.repositoryPath",
        "write.flush.intervalInSeconds",
        "diagnostics.azureMonitor.connectionString",
    ] {
        let options = CosmosOptions::new()
            .with(&format!("spark.cosmos.{name}"), "hush")
            .unwrap();
        let logs = format!("{} {options:?}", take_logs());
        assert_contains(&logs, &[name, "has no effect"]);
        assert!(!logs.contains("hush"));
    }
}

#[test]
fn a_bucket_or_a_header_that_the_service_lacks_is_refused() {
    for (name, value, expected) in [
        ("throughputControl.throughputBucket", "6", "from 1 to 5"),
        (
            "additionalHeaders",
            r#"{"authorization": "1"}"#,
            "x-ms-cosmos-workload-id",
        ),
        (
            "additionalHeaders",
            r#"{"x-ms-cosmos-workload-id": "51"}"#,
            "up to 50",
        ),
    ] {
        assert_contains(
            &CosmosOptions::new()
                .with(name, value)
                .unwrap_err()
                .to_string(),
            &[expected],
        );
    }
}

#[tokio::test]
async fn requests_carry_the_workload_id_and_the_consistency_strategy() {
    let options = r#"'additionalHeaders' '{"x-ms-cosmos-workload-id": 15}', 'read.consistencyStrategy' 'LATEST_COMMITTED'"#;
    let fixture = Fixture::with_table(numbered(0..9), NUMBERED_COLUMNS, options).await;
    for sql in [
        "SELECT id FROM t",
        "SELECT count(*) FROM t",
        "DELETE FROM t",
    ] {
        let (_, log) = fixture.rows_and_log(sql).await;
        assert!(!log.requests.is_empty());
        for request in &log.requests {
            assert_eq!(
                request.header("x-ms-cosmos-workload-id"),
                Some("15"),
                "{sql}"
            );
        }
        for query in log.of_kind(RequestKind::Query) {
            assert_eq!(
                query.header("x-ms-cosmos-read-consistency-strategy"),
                Some("LatestCommitted"),
                "{sql}"
            );
        }
    }
}

#[tokio::test]
async fn sampled_diagnostics_log_a_few_notable_requests() {
    let fixture = Fixture::with_container(numbered(0..9)).await;
    fixture.proxy.set_request_charge(RequestKind::Query, 5.0);
    for (thresholds, expected) in [
        ("'diagnostics.thresholds.requestCharge' '5'", 0),
        ("'diagnostics.thresholds.requestCharge' '4'", 4),
        (
            "'diagnostics.thresholds.requestCharge' '4', 'diagnostics.sampling.maxCount' '3'",
            3,
        ),
        ("'diagnostics.thresholds.latency.pointOperationInMs' '0'", 0),
        (
            "'diagnostics.thresholds.latency.nonPointOperationInMs' '0'",
            4,
        ),
    ] {
        let patient = fixture.options().with(
            "diagnostics.thresholds.latency.nonPointOperationInMs",
            600_000,
        );
        let session = Session::new(patient.unwrap());
        session
            .declare_table(
                NUMBERED_COLUMNS,
                &format!("'diagnostics' 'sampled', {thresholds}"),
            )
            .await;
        session.run("SELECT id FROM t").await;
        assert_eq!(
            take_logs().matches("request container").count(),
            expected,
            "{thresholds}"
        );
    }
}

#[tokio::test]
async fn a_larger_prefetch_buffer_is_filled() {
    let fixture = Fixture::empty(1).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    fixture.db.upsert("t", &numbered(0..30)).await;
    fixture
        .declare_table(
            NUMBERED_COLUMNS,
            "'read.maxItemCount' '1', 'read.prefetchBufferSize' '20'",
        )
        .await;
    let mut stream = fixture
        .cosmos
        .sql("SELECT id FROM t")
        .await
        .unwrap()
        .execute_stream()
        .await
        .unwrap();
    futures::StreamExt::next(&mut stream)
        .await
        .unwrap()
        .unwrap();
    wait_until(async || fixture.cosmos.usage().requests > 20).await;
}

#[tokio::test]
async fn bulk_options_limit_the_ranges_in_flight_and_keep_batches_large() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture
        .proxy
        .delay(RequestKind::Write, Duration::from_millis(50));
    let (written, log) = fixture
        .rows_and_log(&copy_to_t(
            &rows(80, 40),
            "'write.bulk.maxConcurrentCosmosPartitions' '2'",
        ))
        .await;
    assert_eq!(written, json!([[80]]));
    assert!(log.max_in_flight <= 2, "{}", log.max_in_flight);

    fixture
        .proxy
        .inject_fault(RequestKind::Write, Fault::Throttle, |number| number <= 6);
    let (_, log) = fixture
        .rows_and_log(&copy_to_t(
            &rows(60, 1),
            "'write.bulk.minTargetBatchSize' '30'",
        ))
        .await;
    let sizes = log
        .of_kind(RequestKind::Write)
        .into_iter()
        .map(|batch| batch.json().as_array().unwrap().len());
    assert_eq!(sizes.min(), Some(30));
}

#[tokio::test]
async fn transactions_keep_to_their_limits_in_each_range() {
    let fixture = Fixture::empty(1).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    fixture
        .proxy
        .delay(RequestKind::Write, Duration::from_millis(30));
    for (option, limit, most) in [
        ("maxBatchesConcurrency", 3, 3),
        ("maxOperationsConcurrency", 8, 2),
        ("maxOperationsConcurrency", 1, 1),
    ] {
        let options = format!(
            "'write.bulk.transactional' 'true', 'write.bulk.transactional.{option}' '{limit}'"
        );
        let (written, log) = fixture
            .rows_and_log(&copy_to_t(&rows(40, 10), &options))
            .await;
        assert_eq!(written, json!([[40]]));
        assert!(log.max_in_flight <= most, "{option}: {}", log.max_in_flight);
    }
}
