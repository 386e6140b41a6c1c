//! Tests of a write as a whole: what it refuses, what it reads and what it reports.

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::{CosmosOptions, CosmosTable, Error, write_dataframe};
use serde_json::json;

use super::helpers::{BULK_ON_AND_OFF, numbered_rows};
use crate::support::*;

#[tokio::test]
async fn a_bad_row_fails_the_statement_or_is_reported() {
    let fixture = Fixture::empty(1).await;
    fixture
        .db
        .create_container(
            "t",
            &["/pk"],
            json!({ "uniqueKeyPolicy": { "uniqueKeys": [{ "paths": ["/v"] }] } }),
        )
        .await;
    let bad_rows = [
        ("NULL", "'x'", "a row", "id is null"),
        ("'a/b'", "'x'", "'a/b'", "cannot hold /"),
        ("'huge'", "repeat('x', 2200000)", "'huge'", "2 MB"),
        ("'twin'", "'taken'", "'twin'", "unique key"),
    ];
    for (id, value, name, reason) in bad_rows {
        let input = format!(
            "SELECT * FROM (VALUES ('good', 'p', 'taken'), ({id}, 'p', {value}), \
             ('last', 'p', 'free')) v(id, pk, v)"
        );
        let error = fixture
            .try_run(&copy_to_t(&input, "'write.bulk.maxPendingOperations' '1'"))
            .await
            .unwrap_err();
        assert_contains(&error.to_string(), &[name, reason, "1 already written"]);
        assert!(matches!(
            Error::find(&error),
            Some(Error::Write { written: 1, .. })
        ));

        assert_eq!(
            fixture
                .scalar(&copy_to_t(&input, "'write.onBadRow' 'Continue'"))
                .await,
            2
        );
        assert_contains(&take_logs(), &[name, reason, "1 bad row was left out"]);
    }
    let duplicate = copy_to_t(
        "SELECT 'twin' AS id, 'p' AS pk, 'taken' AS v",
        "'write.strategy' 'ItemAppend'",
    );
    assert_contains(&fixture.error(&duplicate).await, &["'twin'", "unique key"]);
    for (value, reason) in [
        ("CAST('NaN' AS DOUBLE)", "column x holds NaN"),
        (
            "CAST('1234567890.1234567891' AS DECIMAL(30,10))",
            "column x holds 1234567890.1234567891",
        ),
    ] {
        assert_contains(
            &fixture
                .error(&copy_to_t(
                    &format!("SELECT 'a' AS id, 'p' AS pk, {value} AS x"),
                    "",
                ))
                .await,
            &["'a'", reason],
        );
    }
}

#[tokio::test]
async fn an_invalid_write_is_refused_before_any_request() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    let row = "SELECT 'a' AS id, 'p' AS pk, 'x' AS s";
    let patch = |configs: &str| {
        copy_to_t(
            row,
            &format!("'write.strategy' 'ItemPatch', 'write.patch.columnConfigs' '{configs}'"),
        )
    };
    let cases = [
        (copy_to_t("SELECT 'p' AS pk", ""), "needs the column id"),
        (copy_to_t("SELECT 'a' AS id", ""), "partition key pk"),
        (
            copy_to_t("SELECT 1 AS id, 'p' AS pk", ""),
            "CAST(id AS VARCHAR)",
        ),
        (
            "INSERT INTO t (id, n) VALUES ('a', 1)".to_owned(),
            "partition key pk",
        ),
        ("INSERT OVERWRITE t SELECT * FROM t".to_owned(), "TRUNCATE"),
        (
            copy_to_t(row, "'write.strategy' 'ItemDeleteIfNotModified'"),
            "_etag",
        ),
        (
            copy_to_t(row, "'write.patch.filter' 'FROM c WHERE true'"),
            "needs write.strategy",
        ),
        (copy_to_t(row, "'write.ttl' '0'"), "write.ttl"),
        (patch("col(s).op(increment)"), "needs a number"),
        (patch("col(absent).op(set)"), "absent"),
        (patch("col(s).path(/pk).op(set)"), "partition key"),
        (patch("col(s).set"), "should read col(NAME)"),
    ];
    for (sql, expected) in cases {
        assert_contains(&fixture.error(&sql).await, &[expected]);
    }
    fixture
        .run(&format!("EXPLAIN {}", copy_to_t(row, "")))
        .await;
    assert!(fixture.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn a_write_never_reads_its_own_documents() {
    let fixture = Fixture::with_table(
        numbered(0..100),
        NUMBERED_COLUMNS,
        "'read.maxItemCount' '2', 'write.bulk.maxBatchSize' '1'",
    )
    .await;
    assert_eq!(
        fixture
            .scalar("INSERT INTO t SELECT id || 'x', pk, n, g FROM t")
            .await,
        100
    );

    // With too little memory to buffer the input, the write spills it to disk.
    fixture
        .run("SET datafusion.runtime.memory_limit = '1K'")
        .await;
    fixture
        .run("SET datafusion.execution.target_partitions = 1")
        .await;
    assert_eq!(
        fixture
            .scalar("INSERT INTO t SELECT id || 'y', pk, n, g FROM t")
            .await,
        200
    );
    assert_eq!(fixture.db.documents("t").await.len(), 400);
}

#[tokio::test]
async fn a_plain_context_writes_data_frames_but_refuses_ambiguous_statements() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let ctx = SessionContext::new();
    let rows = ctx.sql(&numbered_rows(30)).await.unwrap();
    assert_eq!(
        write_dataframe(rows, &fixture.account(), "db/t", CosmosOptions::new())
            .await
            .unwrap(),
        30
    );

    let patching = CosmosTable::builder(&fixture.account(), "db/t").with_options(
        CosmosOptions::new()
            .with("write.strategy", "ItemPatch")
            .unwrap(),
    );
    ctx.register_table("t", std::sync::Arc::new(patching.open().await.unwrap()))
        .unwrap();
    let refused = [
        (
            "INSERT INTO t (id, pk, n) VALUES ('1', 'k1', 5)",
            "column g",
        ),
        ("DELETE FROM t WHERE false", "CosmosSession::install"),
        (
            "UPDATE t SET n = 0 WHERE id IN (SELECT 'none')",
            "CosmosSession::install",
        ),
        ("TRUNCATE TABLE t", "CosmosSession::install"),
    ];
    for (sql, expected) in refused {
        assert_contains(
            &ctx.sql(sql)
                .await
                .unwrap()
                .collect()
                .await
                .unwrap_err()
                .to_string(),
            &[expected],
        );
    }
    assert_eq!(fixture.db.documents("t").await, numbered(0..30));
}

#[tokio::test]
async fn created_and_replaced_documents_are_counted_separately() {
    let input =
        "SELECT CAST(value AS VARCHAR) AS id, 'k' || value AS pk FROM generate_series(1, 5)";
    for mode in BULK_ON_AND_OFF
        .into_iter()
        .chain(["'write.bulk.transactional' 'true'"])
    {
        let fixture = Fixture::with_container(with_ids(json!([{}, {}]))).await;
        let metrics = fixture
            .explain(&format!("EXPLAIN ANALYZE {}", copy_to_t(input, mode)))
            .await;
        assert_contains(&metrics, &["written=5", "created=3", "replaced=2"]);
        let usage = fixture.cosmos.usage();
        assert_eq!((usage.documents_created, usage.documents_replaced), (3, 2));
        assert!(!take_logs().contains("began empty"));
    }
}

#[tokio::test]
async fn duplicate_rows_loaded_into_an_empty_container_are_reported() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let input = "SELECT column1 AS id, 'k' AS pk FROM (VALUES ('a'), ('twice'), ('twice'))";
    assert_eq!(fixture.scalar(&copy_to_t(input, "")).await, 3);
    assert_contains(
        &take_logs(),
        &[
            "began empty",
            "2 documents for 3 rows",
            r#"'twice' with the key ["k"]"#,
        ],
    );
}
