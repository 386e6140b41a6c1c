//! Tests of the projections, limits and filters that are pushed down to the service.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::array::{AsArray, BooleanArray};
use datafusion_cosmosdb::datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion_cosmosdb::datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosTable, FunctionTranslation};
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
    let bodies = json!([
        { "ship": { "city": "Köln", "zip": "1" }, "pad": "x".repeat(5000) },
        { "ship": null },
    ]);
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
        json!({
            "tags": [format!("t{}", day % 50), day],
            "iso": iso,
            "micros": seconds * 1_000_000,
            "seconds": seconds,
            "mixed": { "k": day },
        })
    };
    let columns = "id VARCHAR, tags VARCHAR[], iso TIMESTAMP, micros TIMESTAMP, seconds BIGINT, \
                   mixed VARCHAR, _ts BIGINT, _rawBody VARCHAR";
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
        (
            "mixed ->> 'k' = '31' AND '31' = mixed ->> 'k' AND mixed ->> 'k' IS NOT NULL"
                .to_owned(),
            1,
        ),
        ("json_get_int(_rawBody, 'mixed', 'k') = 31".to_owned(), 3),
        (
            "id = '32' OR to_timestamp(_ts) < TIMESTAMP '2001-01-01' \
             OR json_contains(_rawBody, 'absent')"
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
