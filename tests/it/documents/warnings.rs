//! Tests of the warnings for writes that may lose or change data.

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use serde_json::json;

use super::helpers::mixed_documents;
use crate::support::*;

#[tokio::test]
async fn a_write_that_cannot_keep_the_original_json_warns() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    let run_on_context = async |ctx: &SessionContext, sql: &str| {
        ctx.sql(sql).await.unwrap().collect().await.unwrap()
    };
    run_on_context(&fixture.ctx, &copy_to_u("SELECT * FROM t")).await;
    assert_contains(
        &take_logs(),
        &[
            "a wildcard cannot be told from a list",
            "CosmosSession::sql",
        ],
    );
    assert_eq!(
        fixture.take_copies().await[2]["o"],
        mixed_documents()[2]["o"]
    );

    fixture.run("CREATE TABLE held AS SELECT * FROM t").await;
    assert_contains(
        &take_logs(),
        &["the table held has fixed columns", "o.late", "lines[].gift"],
    );
    fixture.run(&copy_to_u("SELECT * FROM held")).await;
    assert_contains(&take_logs(), &["held holds only a view", "CREATE VIEW"]);

    fixture
        .run(&copy_to_u("SELECT id, pk, flatten([lines]) AS all FROM t"))
        .await;
    assert_contains(
        &take_logs(),
        &[
            "all is computed from",
            "fields that the sample missed are lost",
        ],
    );

    let plain = SessionContext::new();
    plain
        .register_table("t", fixture.ctx.table_provider("t").await.unwrap())
        .unwrap();
    run_on_context(&plain, "INSERT INTO t (id, pk, n) VALUES ('4', 'k4', 1)").await;
    assert_contains(
        &take_logs(),
        &["casts its values to the types inferred for db/t"],
    );
}

#[tokio::test]
async fn unwritten_columns_and_times_stored_as_numbers_warn_once() {
    let fixture = Fixture::with_sampled_table(mixed_documents()).await;
    fixture
        .declare_table("", "'read.inferSchema.enabled' 'false'")
        .await;
    fixture.run(&copy_to_u("SELECT * FROM t")).await;
    assert_eq!(take_logs(), "");
    fixture
        .run(&copy_to_u(
            "SELECT _rawBody, 'eu' AS region, 'new' AS pk FROM t",
        ))
        .await;
    let logs = take_logs();
    assert_contains(
        &logs,
        &["column region is not written", "column pk is not written"],
    );
    assert_eq!(logs.lines().count(), 2);

    let dated = copy_to_u("SELECT id, 'k' AS pk, DATE '2024-03-01' AS day, now() AS at FROM t");
    fixture.run(&dated).await;
    let logs = take_logs();
    assert_contains(&logs, &["column day is stored as a number", "Iso8601"]);
    assert_eq!(logs.lines().count(), 1);
    fixture
        .run(&format!(
            "{dated} OPTIONS ('serialization.dateTimeConversionMode' 'Default')"
        ))
        .await;
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn distinct_warns_when_it_merges_documents_that_differ() {
    let fixture = Fixture::with_sampled_table(with_ids(
        json!([{}, {}, { "pk": 7 }, { "id": "3", "pk": "7" }]),
    ))
    .await;
    assert_eq!(
        fixture.scalar(&copy_to_u("SELECT DISTINCT * FROM t")).await,
        3
    );
    assert_contains(
        &take_logs(),
        &["DISTINCT", "differ only in what their columns do not show"],
    );
}
