//! Tests of how a scan runs: its plan partitions, concurrency, prefetching and metrics.

use std::sync::Arc;
use std::time::Duration;

use datafusion_cosmosdb::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};
use futures::StreamExt;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn every_partitioning_strategy_reads_each_document_once() {
    let fixture = Fixture::with_container(numbered(0..120)).await;
    let custom = |count: usize| {
        format!("'read.partitioning.strategy' 'Custom', 'partitioning.targetedCount' '{count}'")
    };
    let strategy = |name: &str| format!("'read.partitioning.strategy' '{name}'");
    for (options, partitions) in [
        (strategy("Default"), 4),
        (strategy("restrictive"), 4),
        (strategy("Aggressive"), 9),
        (custom(2), 2),
        (custom(11), 11),
    ] {
        fixture.declare_table(NUMBERED_COLUMNS, &options).await;
        let plan = fixture
            .cosmos
            .sql("SELECT * FROM t")
            .await
            .unwrap()
            .create_physical_plan()
            .await
            .unwrap();
        assert_eq!(
            plan.properties().partitioning.partition_count(),
            partitions,
            "{options}"
        );
        assert_eq!(
            fixture
                .sorted_rows("SELECT count(DISTINCT id || g), sum(n) FROM t")
                .await,
            json!([[120, 7140]])
        );
        assert_eq!(
            fixture.sorted_rows("SELECT count(*), sum(n) FROM t").await,
            json!([[120, 7140]])
        );
    }
    assert_contains(
        &fixture
            .error(&table_ddl("t", "", &strategy("Custom")))
            .await,
        &["targetedCount"],
    );
}

#[tokio::test]
async fn feed_range_filters_divide_the_documents() {
    let fixture = Fixture::with_container(numbered(0..120)).await;
    let (mut total, mut total_of_one_key) = (0, 0);
    for filter in ["-08,04-15", "15-2a", " 2A-FF "] {
        fixture
            .declare_table(
                NUMBERED_COLUMNS,
                &format!("'partitioning.feedRangeFilter' '{filter}'"),
            )
            .await;
        let count = fixture.row_count("SELECT id FROM t").await;
        assert!(count > 0 && count < 120);
        total += count;
        total_of_one_key += fixture
            .scalar("SELECT count(*) FROM t WHERE pk = 'k7'")
            .await
            .as_u64()
            .unwrap();
    }
    assert_eq!((total, total_of_one_key), (120, 3));
    assert_contains(
        &fixture
            .error(&table_ddl("t", "", "'partitioning.feedRangeFilter' 'zz'"))
            .await,
        &["feedRangeFilter", "zz"],
    );
}

#[tokio::test]
async fn ranges_are_read_concurrently_up_to_the_limit() {
    let fixture = Fixture::empty(16).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    for (limit, options) in [(16, ""), (3, "'read.maxConcurrency' '3'")] {
        // No request is answered until `limit` of them are in flight.
        let barrier = Arc::new(tokio::sync::Barrier::new(limit));
        fixture
            .proxy
            .script(RequestKind::Query, move |request, number| {
                let barrier = Arc::clone(&barrier);
                async move {
                    if number <= limit {
                        barrier.wait().await;
                    }
                    Some(request.forward().await)
                }
            });
        fixture.declare_table(NUMBERED_COLUMNS, options).await;
        let (_, log) = fixture.rows_and_log("SELECT * FROM t").await;
        assert_eq!((log.max_in_flight, log.requests.len()), (limit, 16));
    }
}

#[tokio::test]
async fn prefetching_is_bounded_and_stops_when_the_stream_is_dropped() {
    let fixture = Fixture::with_container(numbered(0..200)).await;
    for (memory, max_requests) in [(usize::MAX, 3), (1, 2)] {
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_limit(memory, 1.0)
            .build_arc()
            .unwrap();
        let session = Session::with_context(
            SessionContext::new_with_config_rt(
                SessionConfig::new().with_target_partitions(1),
                Arc::clone(&runtime),
            ),
            fixture.options(),
        );
        session
            .declare_table(
                NUMBERED_COLUMNS,
                "'read.maxItemCount' '2', 'read.maxConcurrency' '1'",
            )
            .await;
        fixture.proxy.take_log();
        let mut batches = session
            .cosmos
            .sql("SELECT * FROM t")
            .await
            .unwrap()
            .execute_stream()
            .await
            .unwrap();
        batches.next().await.unwrap().unwrap();
        let mut requests = 0;
        wait_until(async || {
            requests += fixture.proxy.take_log().requests.len();
            requests == max_requests
        })
        .await;
        drop(batches);
        tokio::time::sleep(Duration::from_millis(200)).await;
        assert_eq!(
            (
                fixture.proxy.take_log().requests.len(),
                runtime.memory_pool.reserved()
            ),
            (0, 0)
        );
        assert_eq!(session.row_count("SELECT id FROM t").await, 200);
    }
}

#[tokio::test]
async fn explain_shows_the_query_and_analyze_the_cost() {
    let fixture = Fixture::with_table(
        with_ids(json!([{ "n": 1 }, { "n": "x" }])),
        NUMBERED_COLUMNS,
        "",
    )
    .await;
    let plan = fixture
        .explain("EXPLAIN SELECT g FROM t WHERE pk = 'k1'")
        .await;
    assert_contains(
        &plan,
        &[
            "ranges=1 of 4 [",
            "query=SELECT VALUE {'g': c.g} FROM c WHERE c.pk = @p0 [@p0=\"k1\"]",
        ],
    );
    assert!(fixture.proxy.take_log().requests.is_empty());

    fixture
        .proxy
        .script(RequestKind::Query, |request, number| async move {
            Some(if number == 1 {
                Reply::throttled()
            } else {
                request
                    .forward()
                    .await
                    .with_header("x-ms-request-charge", 2.81)
            })
        });
    let before = fixture.cosmos.usage();
    let analysis = fixture.explain("EXPLAIN ANALYZE SELECT n FROM t").await;
    assert_contains(
        &analysis,
        &[
            "request_charge=11.24",
            "requests=5",
            "documents=2",
            "bytes=",
            "throttled_time=5.00ms",
            "misfit_values=1",
        ],
    );
    let usage = fixture.cosmos.usage().since(before);
    assert_eq!(
        (usage.request_charge, usage.requests, usage.documents_read),
        (11.24, 5, 2)
    );
}
