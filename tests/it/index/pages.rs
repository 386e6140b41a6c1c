//! Pages that grow, and what limits them.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion_cosmosdb::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};
use serde_json::json;

use crate::support::*;

const COLUMNS: &str = "id VARCHAR, text VARCHAR";

/// Starts with one range that serves `total` results of `bytes` bytes, at 0.01 RU each.
async fn serving(total: usize, bytes: usize) -> Fixture {
    let fixture = Fixture::empty(1).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    fixture
        .proxy
        .script(RequestKind::Query, move |request, _| async move {
            let number = |name| {
                request
                    .header(name)
                    .map(|text| text.parse::<usize>().unwrap())
            };
            let first = number("x-ms-continuation").unwrap_or(0);
            let count = number("x-ms-max-item-count").unwrap().min(total - first);
            let document = json!({ "id": "x".repeat(bytes - 9) });
            let page = Reply::page(vec![document; count].into())
                .with_header("x-ms-request-charge", count as f64 / 100.0);
            Some(if first + count < total {
                page.with_header("x-ms-continuation", first + count)
            } else {
                page
            })
        });
    fixture
}

/// Runs a query to its end or its error, and returns the size of each page that it asked for.
async fn page_sizes(fixture: &Fixture, session: &Session, options: &str, sql: &str) -> Vec<usize> {
    session.declare_table(COLUMNS, options).await;
    fixture.proxy.take_log();
    if let Err(error) = session.try_run(sql).await {
        assert_contains(&error.to_string(), &["maxRequestCharge"]);
    }
    let size = |request: &Request| {
        request
            .header("x-ms-max-item-count")
            .unwrap()
            .parse()
            .unwrap()
    };
    fixture.proxy.take_log().requests.iter().map(size).collect()
}

#[tokio::test]
async fn pages_grow_unless_their_size_is_set_or_a_limit_is_near() {
    let fixture = serving(20_000, 20).await;
    let sizes = async |options, sql| page_sizes(&fixture, &fixture, options, sql).await;
    assert_eq!(
        sizes("", "SELECT id FROM t").await,
        [1000, 8000, 9000, 18_000]
    );
    assert_eq!(
        sizes("'read.maxItemCount' '1000'", "SELECT id FROM t").await,
        [1000; 20]
    );
    assert_eq!(sizes("", "SELECT id FROM t LIMIT 2500").await, [1000, 1500]);
    assert_eq!(
        sizes("'maxRequestCharge' '50'", "SELECT id FROM t").await,
        [1000, 4000]
    );
    let under_join = "SELECT id FROM (VALUES (1), (2)) v(x), t LIMIT 10";
    assert!(sizes("", under_join).await.iter().all(|size| *size < 8000));
}

#[tokio::test]
async fn pages_stay_within_four_megabytes_and_the_memory_pool() {
    let fixture = serving(6000, 1000).await;
    let sizes = page_sizes(&fixture, &fixture, "", "SELECT id FROM t").await;
    assert!((3900..4194).contains(&sizes[1]), "{sizes:?}");

    let pool = Arc::new(GreedyMemoryPool::new(32 << 20));
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(pool)
        .build_arc()
        .unwrap();
    let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
    let limited = Session::with_context(ctx, fixture.options());
    let sizes = page_sizes(&fixture, &limited, "", "SELECT id FROM t").await;
    assert!((2000..2100).contains(&sizes[1]), "{sizes:?}");
}

#[tokio::test]
async fn the_emulator_ends_a_page_at_four_megabytes() {
    let large = json!({ "pk": "p", "text": "x".repeat(1 << 20) });
    let fixture = Fixture::with_table(with_ids(vec![large; 5].into()), COLUMNS, "").await;
    let (rows, log) = fixture
        .rows_and_log("SELECT sum(length(text)) FROM t")
        .await;
    assert_eq!(rows, json!([[5 << 20]]));
    assert_eq!(log.requests.len(), 4 + 1);
}

#[tokio::test]
async fn pages_do_not_grow_for_rows_that_go_straight_to_a_container() {
    let fixture = Fixture::with_table(numbered(0..100), NUMBERED_COLUMNS, "").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    // A first page of a few documents lets the next one show its size.
    fixture
        .proxy
        .script(RequestKind::Query, |mut request, _| async move {
            if request.header("x-ms-continuation").is_none() {
                request.headers.insert("x-ms-max-item-count", 5.into());
            }
            Some(request.forward().await)
        });
    for (query, size) in [
        ("SELECT * FROM t", 1000),
        ("SELECT * FROM t WHERE n * 2 = 2", 8000),
    ] {
        let (_, log) = fixture.rows_and_log(&copy_to_u(query)).await;
        let sizes = log
            .requests
            .iter()
            .filter_map(|request| request.header("x-ms-max-item-count"));
        assert_eq!(
            sizes.map(|size| size.parse().unwrap()).max(),
            Some(size),
            "{query}"
        );
    }
}
