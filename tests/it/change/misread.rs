//! Tests of statements that may not mean what their author thinks, and of what is still caught
//! when SQL goes straight to the `SessionContext`.

use datafusion_cosmosdb::datafusion::common::{ParamValues, ScalarValue};
use datafusion_cosmosdb::datafusion::error::Result;
use serde_json::json;

use crate::support::*;

/// Runs a statement without `CosmosSession::sql`, and returns its count.
async fn run_directly(session: &Session, sql: &str) -> Result<serde_json::Value> {
    let batches = session.ctx.sql(sql).await?.collect().await?;
    Ok(json_rows(&batches)[0][0].clone())
}

#[tokio::test]
async fn a_habit_from_t_sql_that_may_be_meant_warns_once() {
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, "").await;
    for (sql, count, warnings) in [
        ("UPDATE t SET n = p.n + 1 FROM t p WHERE p.id = '1'", 3, 1),
        (
            "UPDATE t SET n = 0 FROM t p WHERE p.id = '1' AND t.id > '0'",
            2,
            1,
        ),
        (
            "UPDATE t SET n = p.n FROM t p WHERE p.id = '1' AND t.id = '0'",
            1,
            0,
        ),
        (
            "UPDATE t SET n = 5 FROM t p WHERE p.id = '1' AND p.id = t.id",
            1,
            0,
        ),
    ] {
        take_logs();
        assert_eq!(fixture.scalar(sql).await, count, "{sql}");
        assert_eq!(
            take_logs().matches("second copy").count(),
            warnings,
            "{sql}"
        );
    }
    let sql = "WITH t AS (SELECT '1' AS id) DELETE FROM t WHERE id IN (SELECT id FROM t)";
    assert_eq!(fixture.scalar(sql).await, 1);
    assert_eq!(take_logs().matches("another name").count(), 1);
}

#[tokio::test]
async fn what_is_accepted_and_not_enforced_warns() {
    let session = Session::for_files();
    for (sql, warning) in [
        (
            "SELECT CAST('abc' AS VARCHAR(2)), 'de'::CHAR(1)",
            "does not shorten",
        ),
        ("CREATE TABLE m (a INT PRIMARY KEY)", "does not enforce"),
    ] {
        session.run(sql).await;
        assert_eq!(take_logs().matches(warning).count(), 1, "{sql}");
    }
}

#[tokio::test]
async fn a_statement_with_parameters_is_checked_too() {
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, "").await;
    let params = ParamValues::from(vec![ScalarValue::from("2")]);
    let plan = async |sql| (fixture.cosmos.create_logical_plan_with_params(sql, &params)).await;
    let error = plan("SELECT 1_000, $1").await.unwrap_err();
    assert_contains(&error.to_string(), &["1_000"]);

    let delete = plan("DELETE FROM t WHERE n IS DISTINCT FROM 0 AND id = $1").await;
    let rows = fixture.cosmos.execute_logical_plan(delete.unwrap()).await;
    rows.unwrap().collect().await.unwrap();
    assert_eq!(fixture.db.documents("t").await, numbered(0..2));
}

#[tokio::test]
async fn the_context_alone_refuses_a_change_that_it_would_misread() {
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, "").await;
    for (sql, hint) in [
        (
            "DELETE FROM t WHERE n > 0 IS DISTINCT FROM true AND id = '2'",
            "in brackets",
        ),
        (
            "DELETE FROM t WHERE id IN (SELECT id FROM t TABLESAMPLE (0 PERCENT))",
            "TABLESAMPLE",
        ),
    ] {
        let error = run_directly(&fixture, sql).await.unwrap_err();
        assert_contains(&error.to_string(), &[hint]);
    }
    assert_eq!(fixture.db.documents("t").await, numbered(0..3));

    let insert = "INSERT INTO t SELECT * FROM t WHERE n > 0 IS DISTINCT FROM true AND id = '2'";
    run_directly(&fixture, insert).await.unwrap();
    assert_contains(&take_logs(), &["right side of IS DISTINCT FROM"]);
}

#[tokio::test]
async fn the_context_alone_keeps_the_condition_on_a_table_in_memory() {
    let session = Session::for_files();
    session.run("CREATE TABLE m AS VALUES (1), (2), (3)").await;
    for (sql, count) in [
        ("DELETE FROM m WHERE false", 0),
        ("UPDATE m SET column1 = 0 WHERE column1 IN (SELECT 2)", 1),
        ("DELETE FROM m WHERE column1 = 3 LIMIT 0", 0),
    ] {
        assert_eq!(run_directly(&session, sql).await.unwrap(), count, "{sql}");
    }
    assert_eq!(
        session.sorted_rows("SELECT * FROM m").await,
        json!([[0], [1], [3]])
    );
}

#[tokio::test]
async fn a_schema_in_memory_can_be_dropped_once_files_are_enabled() {
    let session = Session::for_files();
    session.run("CREATE SCHEMA scratch").await;
    session.run("CREATE TABLE scratch.m AS VALUES (1)").await;
    assert_contains(&session.error("DROP SCHEMA scratch").await, &["depend"]);
    session.run("DROP SCHEMA scratch CASCADE").await;
    assert_contains(
        &session.error("SELECT * FROM scratch.m").await,
        &["not found"],
    );
}
