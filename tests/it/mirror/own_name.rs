//! `mirror.location`, under which a container's own name uses its mirror.

use serde_json::json;

use super::helpers::*;
use crate::support::*;

const GROUP_BY: &str =
    "SELECT g, count(*), sum(n) FROM cosmos.db.t WHERE n % 2 = 0 AND g <> 'g1' GROUP BY g";

async fn with_location(mirrored: &Mirrored) -> Session {
    let session = Session::new(mirrored.options());
    session
        .run(&format!(
            "SET cosmos.mirror.location = '{}'",
            mirrored.folder.path("")
        ))
        .await;
    session
}

#[tokio::test]
async fn the_cheaper_source_is_read_and_explain_says_why() {
    let mirrored = Mirrored::unloaded(2, Deletes::InFeed, json!({}), &numbered(0..400)).await;
    let plan = with_location(&mirrored)
        .await
        .explain(&format!("EXPLAIN {GROUP_BY}"))
        .await;
    assert_contains(
        &plan,
        &["CosmosScanExec", "mirror=not used, as there is none at"],
    );
    mirrored.load().await;
    mirrored.db.delete("t", &numbered(0..1)).await;

    let session = with_location(&mirrored).await;
    let (rows, usage) = session.rows_and_usage(GROUP_BY).await;
    assert_eq!(rows, mirrored.sorted_rows(GROUP_BY).await);
    assert!(usage.documents_loaded <= 1, "{usage:?}");
    for (sql, parts) in [
        (
            GROUP_BY,
            ["CosmosMirrorExec", "RU and the container would cost about"],
        ),
        (
            "SELECT count(*) FROM cosmos.db.t",
            ["CosmosScanExec", "the index cost little"],
        ),
        (
            "SELECT * FROM cosmos.db.t WHERE pk = 'k1'",
            ["CosmosScanExec", "look-ups"],
        ),
        (
            "SELECT * FROM cosmos.db.t LIMIT 1",
            ["CosmosScanExec", "would cost as much"],
        ),
        (
            "DELETE FROM cosmos.db.t WHERE n % 2 = 0",
            ["CosmosScanExec", "a write reads the container"],
        ),
        (
            "INSERT INTO cosmos.db.t SELECT * FROM cosmos.db.t",
            ["CosmosScanExec", "a write reads the container"],
        ),
    ] {
        assert_contains(&session.explain(&format!("EXPLAIN {sql}")).await, &parts);
    }
}

#[tokio::test]
async fn a_misfit_leaves_the_types_to_the_containers_sample() {
    let mirrored = Mirrored::new(&numbered(0..300)).await;
    mirrored
        .db
        .upsert("t", &[json!({ "id": "x", "pk": "k", "n": "text" })])
        .await;
    let query = "SELECT n FROM cosmos.db.t WHERE length(id || g) IS NULL";
    assert_eq!(
        with_location(&mirrored).await.sorted_rows(query).await,
        json!([["text"]])
    );
}

#[tokio::test]
async fn the_mirror_of_an_earlier_container_is_not_read_at_any_age() {
    let mirrored = Mirrored::new(&numbered(0..300)).await;
    mirrored.run("DROP TABLE cosmos.db.t").await;
    mirrored.db.create_container("t", &["/pk"], json!({})).await;
    mirrored.db.upsert("t", &numbered(0..1)).await;
    let session = with_location(&mirrored).await;
    session.run(ANY_AGE).await;
    assert_eq!(session.sorted_rows(GROUP_BY).await, json!([["g0", 1, 0]]));
    assert_contains(
        &take_logs(),
        &["db/t is read without its mirror", "made again"],
    );
}

#[tokio::test]
async fn a_session_is_told_once_that_a_mirror_would_be_cheaper() {
    let large = "'read.statistics.rowCount' '1000000', 'read.statistics.sizeInBytes' '1000000000'";
    let fixture = Fixture::with_table(numbered(0..3), NUMBERED_COLUMNS, large).await;
    for (sql, is_told) in [
        ("SELECT * FROM t", false),
        ("SELECT count(*) FROM t", false),
        ("EXPLAIN SELECT g, count(*) FROM t GROUP BY g", false),
        ("SELECT g, count(*) FROM t WHERE n = 1 GROUP BY g", false),
        ("SELECT g, count(*) FROM t GROUP BY g", true),
        ("SELECT g, count(*) FROM t GROUP BY g", false),
    ] {
        fixture.run(sql).await;
        assert_eq!(
            take_logs().matches("A mirror would be cheaper").count(),
            usize::from(is_told),
            "{sql}"
        );
    }
}
