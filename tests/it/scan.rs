//! What a scan asks of the service.

use std::sync::Arc;
use std::time::Duration;

use datafusion_cosmosdb::datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion_cosmosdb::datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion_cosmosdb::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cosmosdb::datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cosmosdb::{CosmosTable, FunctionTranslation};
use futures::StreamExt;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_table_works_in_a_plain_context() {
    let fixture = Fixture::with_container(numbered(0..50)).await;
    let ctx = SessionContext::new();
    ctx.register_table(
        "t",
        Arc::new(CosmosTable::open(&fixture.account(), "db/t").await.unwrap()),
    )
    .unwrap();
    ctx.sql("INSERT INTO t VALUES ('50', 'k1', 50, 'new')")
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    fixture.proxy.take_log();
    let rows = ctx
        .sql("SELECT g FROM t WHERE n > 48 ORDER BY n")
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_eq!(json_rows(&rows), [json!(["g1"]), json!(["new"])]);
    assert_eq!(fixture.proxy.take_log().documents, 2);
}

#[tokio::test]
async fn only_the_nested_fields_that_are_used_are_fetched() {
    let bodies = json!([{ "ship": { "city": "Köln", "zip": "1" }, "pad": "x".repeat(5000) }, { "ship": null }]);
    let fixture = Fixture::with_table(with_ids(bodies), "", "").await;
    for sql in [
        "SELECT ship['city'] FROM t",
        "SELECT trim(ship['city']) FROM t",
    ] {
        let (rows, log) = fixture.rows_and_log(sql).await;
        assert_eq!(rows, json!([["Köln"], [null]]));
        assert_eq!(
            log.requests[0].query_text(),
            "SELECT VALUE {'ship': {'city': c.ship.city}} FROM c"
        );
    }
}

#[tokio::test]
async fn a_limit_queries_as_few_ranges_as_possible() {
    let fixture = Fixture::with_table(numbered(0..200), NUMBERED_COLUMNS, "").await;
    let (rows, log) = fixture.rows_and_log("SELECT n FROM t LIMIT 5").await;
    assert_eq!(
        (
            rows.as_array().unwrap().len(),
            log.requests.len(),
            log.documents
        ),
        (5, 1, 5)
    );
    assert_eq!(
        fixture
            .sorted_rows("SELECT n FROM t WHERE n IN (7, 150, 199) LIMIT 9")
            .await,
        json!([[150], [199], [7]])
    );
    assert_eq!(
        fixture
            .row_count("SELECT n FROM t LIMIT 10 OFFSET 195")
            .await,
        5
    );
}

#[tokio::test]
async fn a_partition_key_selects_its_range_and_with_an_id_makes_a_point_read() {
    let fixture = Fixture::with_table(numbered(0..80), NUMBERED_COLUMNS, "").await;
    let (rows, log) = fixture
        .rows_and_log("SELECT n FROM t WHERE pk = 'k7'")
        .await;
    assert_eq!((rows, log.requests.len()), (json!([[47], [7]]), 1));
    assert_eq!(
        log.requests[0].header("x-ms-documentdb-partitionkey"),
        Some(r#"["k7"]"#)
    );

    for (id, expected) in [("47", json!([[47]])), ("8", json!([]))] {
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT n FROM t WHERE pk = 'k7' AND id = '{id}'"))
            .await;
        assert_eq!(
            (
                rows,
                log.of_kind(RequestKind::PointRead).len(),
                log.requests.len()
            ),
            (expected, 1, 1)
        );
    }
    let (_, log) = fixture
        .rows_and_log("SELECT n FROM t WHERE pk = 'k7' AND id = '../../x?y#z'")
        .await;
    assert_eq!(
        (log.of_kind(RequestKind::Query).len(), log.requests.len()),
        (1, 1),
        "such an id never goes into a URL"
    );

    let keys: Vec<String> = (0..40).map(|n| format!("'k{n}'")).collect();
    let (rows, log) = fixture
        .rows_and_log(&format!(
            "SELECT n FROM t WHERE pk IN ({})",
            keys.join(", ")
        ))
        .await;
    assert_eq!(
        (rows.as_array().unwrap().len(), log.requests.len()),
        (80, 4)
    );
    assert_eq!(
        log.requests
            .iter()
            .map(|request| request.json()["parameters"].as_array().unwrap().len())
            .sum::<usize>(),
        40
    );
}

#[tokio::test]
async fn a_varchar_key_also_matches_numbers_and_booleans_with_that_text() {
    let bodies = json!([{ "pk": 10115 }, { "pk": "10115" }, { "pk": "x" }, { "pk": true }, { "pk": 9007199254740993_i64 }]);
    let fixture = Fixture::with_table(with_ids(bodies), "id VARCHAR, pk VARCHAR", "").await;
    let (rows, log) = fixture
        .rows_and_log("SELECT id FROM t WHERE pk = '10115'")
        .await;
    assert_eq!(rows, json!([["1"], ["2"]]));
    assert!(log.requests.len() <= 2);
    assert_eq!(
        fixture
            .sorted_rows("SELECT id FROM t WHERE pk IN ('true', '9007199254740993')")
            .await,
        json!([["4"], ["5"]])
    );
}

#[tokio::test]
async fn hierarchical_and_nested_keys_are_routed() {
    let fixture = Fixture::empty(8).await;
    fixture
        .db
        .create_container("t", &["/org/name", "/team"], json!({}))
        .await;
    let bodies = (0..60)
        .map(|n| json!({ "org": { "name": format!("o{}", n % 20) }, "team": n / 20 }))
        .collect();
    fixture.db.upsert("t", &with_ids(bodies)).await;
    fixture.declare_table("", "").await;
    let cases = [
        ("org['name'] = 'o3'", json!([["24"], ["4"], ["44"]]), 1),
        ("org['name'] = 'o3' AND team = 1", json!([["24"]]), 1),
        (
            "org['name'] IN ('o3', 'o4') AND team IN (0, 9)",
            json!([["4"], ["5"]]),
            2,
        ),
        (
            "(org['name'] = 'o3' AND team > 1) OR (org['name'] = 'o5' AND id = '6')",
            json!([["44"], ["6"]]),
            2,
        ),
        ("team = 2 AND id = '41'", json!([["41"]]), 8),
    ];
    for (filter, expected, max_requests) in cases {
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT id FROM t WHERE {filter}"))
            .await;
        assert_eq!(rows, expected, "{filter}");
        assert!(
            log.requests.len() <= max_requests,
            "{filter}: {}",
            log.requests.len()
        );
    }
}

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

#[tokio::test]
async fn a_long_in_list_is_sent_in_chunks_or_becomes_a_full_scan() {
    let fixture = Fixture::with_container(numbered(0..100)).await;
    let sql = format!(
        "SELECT count(DISTINCT id || g) FROM t WHERE n IN ({})",
        (0..50)
            .map(|n| (n * 5).to_string())
            .collect::<Vec<_>>()
            .join(", ")
    );
    let cases = [
        ("", 4, 20),
        ("'sql.inClauseToJoinConversionThreshold' '20'", 12, 20),
        ("'sql.inClauseToFullScanConversionThreshold' '49'", 4, 100),
    ];
    for (options, requests, documents) in cases {
        fixture.declare_table(NUMBERED_COLUMNS, options).await;
        let (rows, log) = fixture.rows_and_log(&sql).await;
        assert_eq!(
            (rows, log.requests.len(), log.documents),
            (json!([[20]]), requests, documents),
            "{options}"
        );
    }
    fixture.declare_table(NUMBERED_COLUMNS, "").await;
    let wide = (0..700)
        .map(|n| {
            format!(
                "'g{}'",
                if n == 0 {
                    "1".to_owned()
                } else {
                    format!("{n:01000}")
                }
            )
        })
        .collect::<Vec<_>>();
    let (rows, log) = fixture
        .rows_and_log(&format!(
            "SELECT count(*) FROM t WHERE g IN ({})",
            wide.join(", ")
        ))
        .await;
    assert_eq!(rows, json!([[33]]));
    assert!(
        log.requests.len() > 4
            && log
                .requests
                .iter()
                .all(|request| request.body.len() < 512 * 1024)
    );
}

#[tokio::test]
async fn arrays_times_and_json_are_filtered_in_the_service() {
    let body = |day: i64| {
        let seconds = 1_735_732_800 + day * 86_400;
        let iso = chrono::DateTime::from_timestamp(seconds, 0)
            .unwrap()
            .to_rfc3339();
        json!({ "tags": [format!("t{}", day % 50), day], "iso": iso, "micros": seconds * 1_000_000, "seconds": seconds, "mixed": { "k": day } })
    };
    let columns = "id VARCHAR, tags VARCHAR[], iso TIMESTAMP, micros TIMESTAMP, seconds BIGINT, mixed VARCHAR, _ts BIGINT, _rawBody VARCHAR";
    let fixture = Fixture::with_table(with_ids((0..100).map(body).collect()), columns, "").await;
    let february_first = |column: &str| {
        format!("{column} >= TIMESTAMP '2025-02-01' AND {column} < TIMESTAMP '2025-02-02'")
    };
    let cases = [
        ("array_has(tags, '31')".to_owned(), 1),
        ("array_has_all(tags, ['t31', '31'])".to_owned(), 1),
        ("array_has_any(tags, ['none', '31'])".to_owned(), 1),
        (february_first("iso"), 5),
        (february_first("micros"), 1),
        (february_first("to_timestamp(seconds)"), 1),
        ("CAST(iso AS DATE) = DATE '2025-02-01'".to_owned(), 8),
        ("(mixed ->> 'k') = '31'".to_owned(), 1),
        ("mixed ->> 'k' = '31' AND '31' = mixed ->> 'k' AND mixed ->> 'k' IS NOT NULL".to_owned(), 1),
        ("json_get_int(_rawBody, 'mixed', 'k') = 31".to_owned(), 3),
        (
            "id = '32' OR to_timestamp(_ts) < TIMESTAMP '2001-01-01' OR json_contains(_rawBody, 'absent')"
                .to_owned(),
            1,
        ),
    ];
    for (filter, max_documents) in cases {
        let (rows, log) = fixture
            .rows_and_log(&format!("SELECT id FROM t WHERE {filter}"))
            .await;
        assert_eq!(rows, json!([["32"]]), "{filter}");
        assert!(
            log.documents <= max_documents,
            "{filter}: {}",
            log.documents
        );
    }
}

#[tokio::test]
async fn an_application_can_translate_its_own_function() {
    let fixture = Fixture::with_container(numbered(0..50)).await;
    let translation = FunctionTranslation::new("is_multiple", "{0} % {1} = 0")
        .unwrap()
        .exact();
    let session = Session::new(fixture.options().with_function(translation));
    let is_multiple = |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        let pairs = arrays[0]
            .as_primitive::<Int64Type>()
            .iter()
            .zip(arrays[1].as_primitive::<Int64Type>());
        Ok(ColumnarValue::Array(Arc::new(
            pairs
                .map(|(a, b)| Some(a? % b? == 0))
                .collect::<BooleanArray>(),
        )))
    };
    session.ctx.register_udf(create_udf(
        "is_multiple",
        vec![DataType::Int64; 2],
        DataType::Boolean,
        Volatility::Immutable,
        Arc::new(is_multiple),
    ));
    session.declare_table(NUMBERED_COLUMNS, "").await;
    fixture.proxy.take_log();
    assert_eq!(
        session
            .sorted_rows("SELECT n FROM t WHERE is_multiple(n, 20)")
            .await,
        json!([[0], [20], [40]])
    );
    assert_eq!(fixture.proxy.take_log().documents, 3);
    assert_eq!(
        session
            .scalar("SELECT count(*) FROM t WHERE NOT is_multiple(n, 20)")
            .await,
        47
    );
}
