//! Tests of the answers that an accident of the sample would decide, and of lambdas over them.

use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use serde_json::{Value, json};

use crate::support::*;

fn loads() -> Vec<Value> {
    with_ids(json!([
        { "load": 8, "done": 1, "due": 4, "name": "b", "parts": [{ "size": 12 }, { "size": "M" }] },
        { "load": 75, "done": 8, "due": 4, "name": "a" },
        { "load": "unknown", "done": 2, "due": 4, "name": "c" },
    ]))
}

#[tokio::test]
async fn a_query_warns_once_where_the_sample_decides_its_answer() {
    let fixture = Fixture::with_table(loads(), "", "").await;
    fixture
        .run("CREATE VIEW v AS SELECT load AS weight FROM t")
        .await;
    for (sql, hint) in [
        ("SELECT id FROM t ORDER BY load", "TRY_CAST(load AS DOUBLE)"),
        ("SELECT min(weight), max(weight) FROM v", "TRY_CAST(load"),
        ("SELECT rank() OVER (ORDER BY load) FROM t", "TRY_CAST(load"),
        ("SELECT array_agg(id ORDER BY load) FROM t", "TRY_CAST(load"),
        ("SELECT id FROM t WHERE load > '50'", "TRY_CAST(load"),
        (
            "SELECT (SELECT max(p.size) FROM UNNEST(parts) AS p) FROM t",
            "parts[].size",
        ),
        ("SELECT sum(done) / sum(due) FROM t", "CAST(done AS DOUBLE)"),
        ("SELECT 100 * done / 3 FROM t", "CAST(done AS DOUBLE)"),
        (
            "SELECT TRY_CAST(name AS TIMESTAMP) AT TIME ZONE 'Asia/Tokyo' FROM t",
            "AT TIME ZONE 'UTC'",
        ),
    ] {
        fixture.run(sql).await;
        let logs = take_logs();
        assert_contains(&logs, &[hint]);
        assert_eq!(logs.lines().count(), 1, "{sql}: {logs}");
    }
}

#[tokio::test]
async fn ordinary_statements_do_not_warn() {
    let fixture = Fixture::with_table(loads(), "", "").await;
    for sql in [
        "SELECT max(name), count(load) FROM t WHERE name > 'a' AND load > 9 AND load <> 'x'",
        "SELECT id FROM t ORDER BY TRY_CAST(load AS DOUBLE), CAST(load AS VARCHAR), name, done",
        "SELECT count(*) OVER (PARTITION BY load ORDER BY id) FROM t",
        "SELECT done / 2.0, CAST(done AS DOUBLE) / due, CAST(done AS BIGINT) / due FROM t",
        "SELECT CAST(done / due AS BIGINT), floor(done / 10), _ts / 60, length(name) / 2 FROM t",
        "DELETE FROM t WHERE name > 'x' OR load > 100",
    ] {
        fixture.run(sql).await;
        assert_eq!(take_logs(), "", "{sql}");
    }
    let columns = "id VARCHAR, load VARCHAR, done BIGINT";
    fixture.declare_table(columns, "").await;
    fixture.run("SELECT done / 2 FROM t ORDER BY load").await;
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_change_stops_where_the_sample_would_decide_it() {
    let fixture = Fixture::with_table(loads(), "", "").await;
    for (sql, hint) in [
        ("DELETE FROM t WHERE load > '50'", "the number 8"),
        ("DELETE FROM t WHERE load BETWEEN '1' AND 'z'", "TRY_CAST"),
        (
            "DELETE FROM t WHERE load = (SELECT min(load) FROM t)",
            "TRY_CAST",
        ),
        (
            "DELETE FROM t WHERE id NOT IN (SELECT id FROM t WHERE load < '50')",
            "TRY_CAST",
        ),
        ("DELETE FROM t WHERE load < ANY (SELECT '50')", "TRY_CAST"),
        ("DELETE FROM t WHERE (load, due) > ('50', 0)", "TRY_CAST"),
        ("UPDATE t SET name = greatest(load, '9')", "TRY_CAST"),
        ("UPDATE t SET done = done / due", "DOUBLE"),
        ("DELETE FROM t WHERE done / due = 0", "DOUBLE"),
        (
            "MERGE INTO t USING t s ON t.id = s.id WHEN MATCHED THEN UPDATE SET due = s.done / 4",
            "DOUBLE",
        ),
    ] {
        assert_contains(&fixture.error(sql).await, &[hint]);
        assert_eq!(fixture.db.documents("t").await, loads(), "{sql}");
    }
    for sql in [
        "UPDATE t SET done = done / due WHERE id = '2'",
        "UPDATE t SET due = CAST(due / 3 AS BIGINT) WHERE id = '2' AND load > '50'",
    ] {
        assert_eq!(fixture.scalar(sql).await, 1, "{sql}");
    }
    let changed = &fixture.db.documents("t").await[1];
    assert_eq!([&changed["done"], &changed["due"]], [2, 1]);
}

#[tokio::test]
async fn a_number_that_the_sample_missed_is_not_deleted_for_its_digits() {
    let stored = with_ids(json!([
        { "at": "2019-01-01" },
        { "at": "2026-01-01" },
        { "at": 1_796_083_200_000_i64 },
    ]));
    let fixture = Fixture::with_sampled_table(stored.clone()).await;
    let merge = "MERGE INTO t USING (VALUES ('1'), ('2'), ('3')) s(id) ON t.id = s.id";
    for statement in [
        "DELETE FROM t WHERE at < '2020-01-01'".to_owned(),
        "DELETE FROM t WHERE id IN (SELECT id FROM t WHERE at < '2020-01-01')".to_owned(),
        "DELETE FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.id = a.id AND b.at < '2020-01-01')".to_owned(),
        "DELETE FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE b.id = '1' AND b.at > a.at)".to_owned(),
        "DELETE FROM t a WHERE EXISTS (SELECT 1 FROM t b WHERE a.id = '1' AND b.at < a.at)".to_owned(),
        "DELETE FROM t WHERE at < ALL (SELECT '2020-01-01')".to_owned(),
        "DELETE FROM t WHERE id > ANY (SELECT at FROM t)".to_owned(),
        "UPDATE t SET n = (SELECT count(*) FILTER (WHERE at < '2020') FROM t)".to_owned(),
        "DELETE FROM t WHERE at IN (SELECT min(at) FROM t GROUP BY pk)".to_owned(),
        "DELETE FROM t WHERE id IN (SELECT id FROM t QUALIFY rank() OVER (ORDER BY at) = 1)".to_owned(),
        "UPDATE t SET at = greatest(at, '2020-01-01')".to_owned(),
        "UPDATE t SET old = at < '2020-01-01'".to_owned(),
        "UPDATE t SET at = CASE WHEN at >= '2020-01-01' THEN at END".to_owned(),
        format!("{merge} WHEN MATCHED AND t.at < '2020-01-01' THEN DELETE"),
        format!("{merge} AND t.at < '2020-01-01' WHEN MATCHED THEN DELETE"),
        format!("{merge} AND t.at > '2020-01-01' WHEN NOT MATCHED BY SOURCE THEN DELETE"),
    ] {
        let error = fixture.error(&statement).await;
        assert_contains(&error, &["1796083200000", "to_json"]);
        assert_eq!(fixture.db.documents("t").await, stored, "{statement}");
    }
    fixture
        .run("DELETE FROM t WHERE CAST(at AS VARCHAR) < '2020-01-01' AND to_json(at) LIKE '\"%'")
        .await;
    assert_eq!(fixture.db.documents("t").await, stored[1..]);
}

#[tokio::test]
async fn a_lambda_keeps_the_json_of_what_it_passes_on() {
    let parts = json!([
        { "name": "rod", "size": 12, "old": true, "holes": [{ "d": 1 }, { "d": "x" }] },
        { "name": "cap", "size": "M" },
    ]);
    let stored = with_ids(json!([{ "parts": parts, "v": 7 }, { "parts": [], "v": "x" }, {}]));
    let fixture = Fixture::with_table(stored, "", "").await;
    for (value, expected) in [
        ("array_transform(parts, p -> p)", parts.clone()),
        ("array_transform(parts, p -> p.size)", json!([12, "M"])),
        (
            "array_transform(parts, p -> {name: upper(p.name), size: p.size})",
            json!([{ "name": "ROD", "size": 12 }, { "name": "CAP", "size": "M" }]),
        ),
        (
            "array_transform(parts, p -> CASE WHEN p.name = 'cap' THEN v ELSE p.size END)",
            json!([12, 7]),
        ),
        (
            "array_transform(parts, p -> array_transform(p.holes, h -> [h.d, p.size]))",
            json!([[[1, 12], ["x", 12]], null]),
        ),
        (
            "array_transform(parts, p -> array_transform(p.holes, p -> p.d))",
            json!([[1, "x"], null]),
        ),
        (
            "array_transform(array_filter(parts, p -> p.old), p -> p.size)",
            json!([12]),
        ),
        ("array_transform([1, 2], n -> v)", json!([7, 7])),
        ("array_transform(parts, p -> length(p.name))", json!([3, 3])),
        ("array_first(parts, p -> p.old)", parts[0].clone()),
    ] {
        fixture.run(&format!("UPDATE t SET made = {value}")).await;
        let made = &fixture.db.documents("t").await[0]["made"];
        assert_eq!(*made, expected, "{value}");
        assert!(!take_logs().contains("is computed from"), "{value}");
    }
}

#[tokio::test]
async fn a_filter_on_the_time_of_a_change_is_sent_to_the_service() {
    let fixture = Fixture::with_table(loads(), "", "").await;
    for filter in [
        "_ts >= DATE '2200-01-01'",
        "_ts > now() + INTERVAL '1 hour'",
        "_ts BETWEEN '2001-01-01' AND '2002-01-01'",
        "_ts IN (DATE '2001-01-01', DATE '2002-01-01')",
        "CAST(_ts AS DATE) = DATE '2001-01-01'",
    ] {
        let sql = format!("SELECT id FROM t WHERE {filter}");
        let (rows, log) = fixture.rows_and_log(&sql).await;
        assert_eq!((rows, log.documents), (json!([]), 0), "{filter}");
    }
}

#[tokio::test]
async fn a_query_that_reads_no_documents_is_refused_as_datafusion_refuses_it() {
    let fixture = Fixture::with_table(loads(), "", "").await;
    let fails = async |ctx: &SessionContext, sql: &str| match ctx.sql(sql).await {
        Ok(rows) => rows.collect().await.is_err(),
        Err(_) => true,
    };
    for sql in [
        "SELECT column1 = true FROM (VALUES ('x'))",
        "SELECT column1 > now() FROM (VALUES (1))",
    ] {
        assert!(fails(&SessionContext::new(), sql).await, "{sql}");
        assert!(fails(&fixture.ctx, sql).await, "{sql}");
        assert_contains(&fixture.error(sql).await, &["Cannot infer common"]);
    }
    assert!(!fails(&fixture.ctx, "SELECT load = true FROM t").await);
}
