//! `cosmos_diff`.

use datafusion_cosmosdb::{Error, ErrorKind};
use serde_json::json;

use super::helpers::*;
use crate::support::*;

#[tokio::test]
async fn kinds_and_absence_count_and_the_order_of_properties_does_not() {
    let left = json!([{ "a": 1, "b": { "c": 2 } }, { "v": null }, { "zip": 10115, "l": [1, { "x": 1 }] }, { "v": 4 }]);
    let right = json!([{ "b": { "c": 2.0 }, "a": 1 }, {}, { "zip": "10115", "l": [1, { "x": 2 }] }, { "pk": 4, "v": 4 }]);
    let fixture = Fixture::with_container(with_ids(left)).await;
    fixture.db.create_container("u", &["/id"], json!({})).await;
    fixture.db.upsert("u", &with_ids(right)).await;
    let rows = fixture.sorted_rows("SELECT id, partition_key, difference, paths FROM cosmos_diff('cosmos.db.t', 'cosmos.db.u')").await;
    let expected = json!([
        ["2", r#"["k2"]"#, "changed", ["v"]],
        ["3", r#"["k3"]"#, "changed", ["l[2].x", "zip"]],
        ["4", "[4]", "only_right", null],
        ["4", r#"["k4"]"#, "only_left", null],
    ]);
    assert_eq!(rows, expected);
    assert_contains(&take_logs(), &["Estimate: about 8 documents loaded"]);

    // The left side's key pairs the documents.
    let rows = fixture.sorted_rows("SELECT d.paths, left, right FROM cosmos_diff(cosmos.db.u, cosmos.db.t) d WHERE id = '4'").await;
    assert_eq!(
        rows,
        json!([[
            ["pk"],
            r#"{"id":"4","pk":4,"v":4}"#,
            r#"{"id":"4","pk":"k4","v":4}"#
        ]])
    );
    assert_eq!(
        fixture
            .scalar("SELECT count(*) FROM cosmos_diff('cosmos.db.t', 'cosmos.db.u', '/id')")
            .await,
        3
    );
}

#[tokio::test]
async fn a_side_can_be_a_mirror_a_version_a_file_a_view_or_a_query() {
    let backed_up = BackedUp::new(&untidy()[2..]).await;
    backed_up.cosmos.enable_files();
    for sql in [
        "CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.t LOCATION '$b/t'",
        "COPY cosmos.db.t TO '$b/t.jsonl.gz'",
        "CREATE VIEW v AS SELECT * FROM cosmos.db.t",
    ] {
        backed_up.run(&backed_up.sql(sql)).await;
    }
    backed_up
        .db
        .upsert("t", &[json!({ "id": "1", "pk": "new" })])
        .await;
    backed_up.run("USE cosmos.db").await;
    let (earlier, current) = (
        [
            "mirror_at('m', 0)",
            "'mirror_at(''m'', 0)'",
            "'$b/t.jsonl.gz'",
            "(SELECT * FROM t WHERE mail IS NOT NULL)",
            "(SELECT * FROM mirror_at('m', 0))",
        ],
        ["'t'", "'m'", "v", "'db.t'", "(SELECT * FROM m)"],
    );
    for (left, right) in earlier.iter().zip(current) {
        let sql = backed_up.sql(&format!(
            "SELECT id, partition_key, difference FROM cosmos_diff({left}, {right})"
        ));
        assert_eq!(
            backed_up.sorted_rows(&sql).await,
            json!([["1", r#"["new"]"#, "only_right"]]),
            "{sql}"
        );
    }
}

#[tokio::test]
async fn documents_that_share_a_key_are_counted_one_by_one() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let left = folder.write(
        "l.json",
        r#"[{"id":"a","n":1}, {"id":"a","n":1}, {"id":"a","n":2,"_ts":5}, {"id":1}]"#,
    );
    let right = folder.write(
        "r.jsonl",
        "{\"n\":2,\"id\":\"a\"}\n{\"id\":\"a\",\"n\":1}\n{\"id\":\"1\"}",
    );
    let rows = session
        .sorted_rows(&format!(
            "SELECT difference, left, right FROM cosmos_diff('{left}', '{right}')"
        ))
        .await;
    let expected = json!([
        ["only_left", r#"{"id":1}"#, null],
        ["only_left", r#"{"id":"a","n":1}"#, null],
        ["only_right", null, r#"{"id":"1"}"#]
    ]);
    assert_eq!(rows, expected);
    let without_id = folder.write("x.json", r#"{"n":1}"#);
    assert_contains(
        &session
            .error(&format!(
                "SELECT * FROM cosmos_diff('{left}', '{without_id}')"
            ))
            .await,
        &["one on the right has none"],
    );
    for arguments in ["'a'", "1, 2", "'a', 'b', 'id'"] {
        assert_contains(
            &session
                .error(&format!("SELECT * FROM cosmos_diff({arguments})"))
                .await,
            &["cosmos_diff takes two"],
        );
    }
}

#[tokio::test]
async fn far_more_than_the_memory_limit_is_compared() {
    let session = Session::for_files();
    session
        .run("SET datafusion.runtime.memory_limit = '1M'")
        .await;
    let side = |range: &str, value: &str| {
        format!(
            "(SELECT 'd' || value AS id, {value} AS n, repeat('x', 50) AS pad FROM range({range}))"
        )
    };
    let (left, right) = (
        side("0, 40000", "value"),
        side("2000, 40007", "value - value % 100 / 99"),
    );
    let rows = session
        .run(&format!(
            "SELECT difference FROM cosmos_diff({left}, {right})"
        ))
        .await;
    let count = |kind: &str| json_rows(&rows).iter().filter(|row| row[0] == kind).count();
    assert_eq!(
        ["only_left", "only_right", "changed"].map(count),
        [2000, 7, 380]
    );
}

#[tokio::test]
async fn both_sides_count_under_one_cost_cap() {
    let fixture = Fixture::with_table(numbered(0..40), "", "").await;
    fixture.proxy.set_request_charge(RequestKind::Query, 10.0);
    fixture.run("SET cosmos.maxRequestCharge = 60").await;
    fixture.run("SELECT * FROM t").await;
    let error = fixture
        .try_run("SELECT * FROM cosmos_diff(t, t)")
        .await
        .unwrap_err();
    assert_eq!(Error::find(&error).unwrap().kind(), ErrorKind::CostCap);
    fixture.proxy.take_log();
    assert_contains(
        &fixture
            .explain("EXPLAIN SELECT * FROM cosmos_diff(t, t)")
            .await,
        &["CosmosDiffExec", "/id /pk", "80 documents"],
    );
    assert!(fixture.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn a_side_is_current_whatever_staleness_is_allowed() {
    let backed_up = BackedUp::new(&numbered(0..5)).await;
    backed_up.restore("").await;
    for sql in [
        "BACKUP TABLE cosmos.db.t TO '$b/own/db/t'",
        "CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.t LOCATION '$b/t'",
        "SET cosmos.mirror.location = '$b/own'",
        "SET cosmos.mirror.maxStaleness = '1 hour'",
    ] {
        backed_up.run(&backed_up.sql(sql)).await;
    }
    backed_up.db.delete("t", &numbered(0..1)).await;
    for side in ["m", "cosmos.db.t"] {
        let sql = format!("SELECT count(*) FROM cosmos_diff('{side}', 'cosmos.db.u')");
        assert_eq!(backed_up.scalar(&sql).await, 1);
    }
}
