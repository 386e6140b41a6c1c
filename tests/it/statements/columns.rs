//! When a catalog infers a container's columns again after a write.

use serde_json::json;

use crate::support::*;

async fn shop() -> Fixture {
    let bodies =
        json!([{ "o": { "percent": 10 }, "xs": [1] }, { "o": { "percent": 20 }, "xs": [2] }]);
    let fixture = Fixture::with_container(with_ids(bodies)).await;
    fixture.run("USE cosmos.db").await;
    fixture
}

/// Whether the next statement has to read a sample.
async fn samples_again(fixture: &Fixture) -> bool {
    let (_, log) = fixture.rows_and_log("DESCRIBE t").await;
    !log.requests.is_empty()
}

#[tokio::test]
async fn a_session_sees_the_types_and_properties_that_it_wrote() {
    for (write, query, expected) in [
        (
            "UPDATE t SET o.percent = 12.5 WHERE id = '1'",
            "sum(o.percent)",
            json!(32.5),
        ),
        (
            "UPDATE t SET xs[1] = 0.5 WHERE id = '1'",
            "sum(xs[1])",
            json!(2.5),
        ),
        (
            "INSERT INTO t (id, pk, o) VALUES ('3', 'k', {percent: 0.5})",
            "sum(o.percent)",
            json!(30.5),
        ),
        (
            "INSERT INTO t (id, pk, o) VALUES ('3', 'k', {code: 'x'})",
            "max(o.code)",
            json!("x"),
        ),
        (
            "MERGE INTO t USING (SELECT '1' AS id) s ON t.id = s.id WHEN MATCHED THEN UPDATE SET o.percent = 0.5",
            "sum(o.percent)",
            json!(20.5),
        ),
        (
            &copy_to_t("SELECT '3' AS id, 'k' AS pk, true AS new", ""),
            "count(new)",
            json!(1),
        ),
    ] {
        let fixture = shop().await;
        samples_again(&fixture).await;
        fixture.run(write).await;
        assert_eq!(
            fixture.scalar(&format!("SELECT {query} FROM t")).await,
            expected,
            "{write}"
        );
    }
}

#[tokio::test]
async fn columns_are_forgotten_when_a_write_runs_and_not_when_it_is_planned() {
    let fixture = shop().await;
    let insert = "INSERT INTO t (id, pk, colour) VALUES ('z', 'k', 'red')";
    fixture.run(&format!("PREPARE p AS {insert}")).await;
    fixture.run(&format!("EXPLAIN {insert}")).await;
    assert!(!samples_again(&fixture).await);
    fixture.run("EXECUTE p").await;
    assert_eq!(fixture.scalar("SELECT max(colour) FROM t").await, "red");
}

#[tokio::test]
async fn a_write_that_fits_the_columns_costs_no_new_sample() {
    let fixture = shop().await;
    for write in [
        "UPDATE t SET o.percent = 12, xs = [3, NULL] WHERE id = '1'",
        "INSERT INTO t (id, pk, o) VALUES ('3', 'k', {percent: 1})",
        "INSERT INTO t SELECT * FROM t",
        "UPDATE t SET o = DEFAULT WHERE id = '3'",
        "DELETE FROM t WHERE id = '3'",
    ] {
        fixture.run(write).await;
        assert!(!samples_again(&fixture).await, "{write}");
    }
}
