//! What a query on a mirror gives.

use std::time::Duration;

use datafusion_cosmosdb::datafusion::common::ScalarValue;
use serde_json::{Value, json};

use super::helpers::*;
use crate::support::*;

fn untidy() -> Vec<Value> {
    with_ids(json!([
        { "v": 1, "o": {}, "Name": "a", "name": "b", "odd name, (x)": 1, "_key": 5, "": 6 },
        { "v": "1", "list": [1, [null]], "none": null, "big": 9007199254740993_i64 },
        { "v": [true], "o": { "a b": 2.5, "A B": "x" }, "items": [{ "sku": "é\u{1f600}" }] },
        { "id": "a", "pk": 1 }, { "id": "a", "pk": "1" }, { "id": "a", "pk": null }, { "id": "é\u{1f600}" },
    ]))
}

#[tokio::test]
async fn a_mirror_has_the_containers_columns_and_whole_documents() {
    let mirrored = Mirrored::new(&untidy()).await;
    mirrored.db.upsert("t", &[json!({ "id": "a" })]).await;
    for step in ["SELECT 1", "REFRESH MIRROR m", "VACUUM m"] {
        mirrored.run(step).await;
        mirrored.assert_mirrors(&mirrored).await;
        for query in [
            "DESCRIBE $t",
            r#"SELECT id, pk, v, "Name", name, "odd name, (x)", _key, list, none, big FROM $t"#,
            r#"SELECT id, o."a b", o."A B" FROM $t WHERE "Name" IS NULL"#,
            "SELECT _ts, _etag, _rawBody FROM $t",
            "SELECT x.id, item.sku FROM $t x JOIN item IN x.items",
            "SELECT id FROM $t WHERE v = 1 OR name = 'b'",
        ] {
            let expected = mirrored
                .sorted_rows(&query.replace("$t", "cosmos.db.t"))
                .await;
            assert_eq!(
                mirrored.sorted_rows(&query.replace("$t", "m")).await,
                expected,
                "{query}"
            );
        }
    }
}

#[tokio::test]
async fn columns_follow_the_documents_before_and_after_a_refresh() {
    let mirrored = Mirrored::new(&with_ids(
        json!([{ "price": 10, "gone": null, "items": [{ "a": 1 }] }]),
    ))
    .await;
    let query = "SELECT id, price, gone + 1, late.x, items[1].a, items[1].b FROM m";
    for later in [
        json!({ "id": "2", "pk": "k", "late": { "x": 1 }, "items": [{ "b": true }] }),
        json!({ "id": "3", "pk": "k", "price": 2.5, "gone": 7 }),
    ] {
        mirrored.db.upsert("t", &[later]).await;
        let added = "SELECT id, late.x, items[1].b FROM m WHERE items[1].b OR items[1].a = 1";
        for step in ["SELECT 1", "REFRESH MIRROR m"] {
            mirrored.run(step).await;
            assert_eq!(
                mirrored.sorted_rows(added).await,
                json!([["1", null, null], ["2", 1, true]])
            );
        }
    }
    let expected = json!([
        ["1", 10.0, null, null, 1, null],
        ["2", null, null, 1, null, true],
        ["3", 2.5, 8, null, null, null]
    ]);
    assert_eq!(mirrored.offline().await.sorted_rows(query).await, expected);
    assert_eq!(
        mirrored
            .sorted_rows("SELECT price FROM mirror_at('m', 0)")
            .await,
        json!([[10]])
    );
}

#[tokio::test]
async fn a_value_of_another_kind_is_a_misfit_until_a_full_refresh() {
    let mirrored = Mirrored::new(&with_ids(json!([{ "n": 1 }]))).await;
    let later = [
        json!({ "id": "2", "pk": "k", "n": "two" }),
        json!({ "id": "3", "pk": "k", "n": 0.5 }),
    ];
    mirrored.db.upsert("t", &later).await;
    for step in ["SELECT 1", "REFRESH MIRROR m"] {
        mirrored.run(step).await;
        take_logs();
        assert_eq!(mirrored.scalar("SELECT sum(n) FROM m").await, 1.5);
        assert_contains(
            &take_logs(),
            &["column n is Float64, but document '2' holds \"two\""],
        );
        mirrored.assert_mirrors(&mirrored).await;
        let delete = "DELETE FROM cosmos.db.t WHERE id IN (SELECT id FROM m WHERE n IS NULL)";
        assert_contains(
            &mirrored.error(delete).await,
            &["holds \"two\". REFRESH MIRROR ... FULL"],
        );
    }
    let strict = mirrored.attached().await;
    strict
        .run("SET cosmos.read.schemaConversionMode = 'Strict'")
        .await;
    assert_contains(&strict.error("SELECT n FROM m").await, &["document '2'"]);
    mirrored.run("REFRESH MIRROR m FULL").await;
    assert_eq!(
        mirrored.sorted_rows("SELECT n FROM m").await,
        json!([["0.5"], ["1"], ["two"]])
    );
}

#[tokio::test]
async fn a_view_and_a_data_frame_are_current_each_time_that_they_run() {
    let mirrored = Mirrored::new(&numbered(0..3)).await;
    mirrored.run("CREATE VIEW v AS SELECT id FROM m").await;
    let frame = mirrored
        .cosmos
        .sql("SELECT id FROM m ORDER BY id")
        .await
        .unwrap();
    mirrored.db.delete("t", &numbered(0..2)).await;
    assert_eq!(json_rows(&frame.collect().await.unwrap()), [json!(["2"])]);
    mirrored.db.upsert("t", &numbered(7..8)).await;
    assert_eq!(
        mirrored.sorted_rows("SELECT * FROM v").await,
        json!([["2"], ["7"]])
    );
}

#[tokio::test]
async fn only_max_staleness_allows_old_rows_and_never_for_a_change() {
    let mirrored = Mirrored::new(&numbered(0..2)).await;
    mirrored.db.upsert("t", &numbered(2..3)).await;
    mirrored
        .run("SET cosmos.mirror.maxStaleness = '1 hour'")
        .await;
    let (rows, log) = mirrored.rows_and_log("SELECT count(*) FROM m").await;
    assert_eq!(
        (rows, log.requests.len(), log.metadata.len()),
        (json!([[2]]), 0, 0)
    );
    let plan = mirrored.explain("EXPLAIN SELECT n FROM m").await;
    assert_contains(
        &plan,
        &[
            "CosmosMirrorExec",
            "version=0",
            "age=",
            "within mirror.maxStaleness",
        ],
    );
    assert_eq!(
        mirrored
            .scalar("DELETE FROM cosmos.db.t WHERE id NOT IN (SELECT id FROM m)")
            .await,
        0
    );

    let session = mirrored.attached().await;
    session.run("SET cosmos.mirror.maxStaleness = '1s'").await;
    tokio::time::sleep(Duration::from_millis(1100)).await;
    assert_eq!(session.scalar("SELECT count(*) FROM m").await, 3);

    let offline = mirrored.offline().await;
    assert_eq!(offline.scalar("SELECT count(*) FROM m").await, 2);
    assert_contains(&take_logs(), &["the rows of the mirror at", "s old"]);
    offline.run("RESET cosmos.mirror.maxStaleness").await;
    assert_contains(
        &offline.error("SELECT n FROM m").await,
        &["maxStaleness = 'any'"],
    );
    assert_contains(
        &offline.error("SET cosmos.mirror.maxStaleness = 15").await,
        &["such as '90 seconds'"],
    );
}

#[tokio::test]
async fn an_earlier_version_gives_back_what_was_deleted() {
    let mirrored = Mirrored::new(&untidy()).await;
    let then = chrono::Utc::now().to_rfc3339();
    mirrored.db.delete("t", &untidy()[1..]).await;
    assert_eq!(mirrored.refresh().await, json!([1, 0, 6]));
    let by_parameter = vec![ScalarValue::from(1_i64)].into();
    let planned = mirrored
        .cosmos
        .plan_with_params("SELECT id, _ts > 0 FROM mirror_at('m', $1)", &by_parameter)
        .await;
    let rows = mirrored
        .cosmos
        .execute(planned.unwrap())
        .await
        .unwrap()
        .collect()
        .await
        .unwrap();
    assert_eq!(json_rows(&rows), [json!(["1", true])]);
    mirrored
        .run(&format!(
            "INSERT INTO cosmos.db.t SELECT * FROM mirror_at('m', '{then}')"
        ))
        .await;
    assert_eq!(sorted(mirrored.db.documents("t").await), sorted(untidy()));
    for (version, message) in [
        ("2", "it has 0 to 1"),
        ("'2020-01-01'", "it has 0 to 1"),
        ("'noon'", "a time such as"),
        ("1 + 1", "written out"),
    ] {
        assert_contains(
            &mirrored
                .error(&format!("SELECT * FROM mirror_at('m', {version})"))
                .await,
            &[message],
        );
    }
}

#[tokio::test]
async fn only_the_wanted_columns_and_row_groups_are_read() {
    let mirrored = Mirrored::new(&numbered(0..20)).await;
    let plan = mirrored
        .explain("EXPLAIN ANALYZE SELECT g FROM m WHERE n > 100")
        .await;
    assert_contains(
        &plan,
        &[
            "projection=[n, g]",
            "row_groups_pruned_statistics=2 total → 0 matched",
        ],
    );
}

#[tokio::test]
async fn changes_that_do_not_fit_in_memory_are_read_from_the_container() {
    let mirrored = Mirrored::new(&numbered(0..2)).await;
    let large =
        |n| json!({ "id": format!("l{n}"), "pk": "k", "n": n, "text": "x".repeat(500_000) });
    mirrored
        .db
        .upsert("t", &(0..12).map(large).collect::<Vec<_>>())
        .await;
    let mut shell = mirrored.shell();
    shell.args([
        "--memory-limit",
        "32M",
        "--format",
        "csv",
        "-c",
        &mirrored.create(NO_DELAY),
    ]);
    let output =
        process::run_to_exit(shell.args(["-c", "SELECT count(*) AS c, sum(n) AS s FROM m"])).await;
    assert_eq!(output.stdout, "c,s\n14,67\n", "{}", output.stderr);
    assert_contains(
        &output.stderr,
        &[
            "db/t is read in place of its mirror",
            "do not fit in memory",
        ],
    );
}

#[tokio::test]
async fn a_mirror_cannot_be_written_and_its_statements_say_what_is_wrong() {
    let mirrored = Mirrored::new(&numbered(0..2)).await;
    let (folder, other) = (mirrored.folder.path("db/t"), mirrored.folder.path("other"));
    mirrored.cosmos.enable_files();
    let busy = mirrored
        .folder
        .write("busy/notes.txt", "mine")
        .replace("/notes.txt", "");
    let create = |rest: &str| format!("CREATE MIRROR n FROM cosmos.db.{rest}");
    for (sql, message) in [
        ("DELETE FROM m".to_owned(), "a mirror cannot be written"),
        (
            "UPDATE m SET n = 1".to_owned(),
            "a mirror cannot be written",
        ),
        ("TRUNCATE m".to_owned(), "a mirror cannot be written"),
        (
            "INSERT INTO m (id) VALUES ('a')".to_owned(),
            "a mirror cannot be written",
        ),
        (
            "MERGE INTO m USING m s ON m.id = s.id WHEN MATCHED THEN DELETE".to_owned(),
            "a mirror cannot be written",
        ),
        ("REFRESH TABLE m".to_owned(), "write REFRESH MIRROR"),
        (
            format!("CREATE EXTERNAL TABLE f STORED AS PARQUET LOCATION '{folder}/'"),
            "holds a mirror",
        ),
        ("REFRESH MIRROR n".to_owned(), "no mirror n"),
        ("VACUUM cosmos.db.t".to_owned(), "would be a container"),
        (
            "CREATE MATERIALIZED VIEW v AS SELECT 1".to_owned(),
            "CREATE MIRROR",
        ),
        (create("t"), "write CREATE MIRROR m FROM"),
        (
            create(&format!("t LOCATION '{folder}'")),
            "add IF NOT EXISTS",
        ),
        (
            create(&format!("u LOCATION '{folder}'")),
            "is of db/t, not db/u",
        ),
        (
            create(&format!("t LOCATION '{busy}'")),
            "not empty, as it holds notes.txt",
        ),
        (
            create(&format!(
                "t LOCATION '{other}' OPTIONS ('read.customQuery' 'SELECT 1')"
            )),
            "does not take the option",
        ),
        (
            mirrored.create(NO_DELAY).replace(&folder, &other),
            "already has a table m",
        ),
    ] {
        assert_contains(&mirrored.error(&sql).await, &[message]);
    }
    for lake in [&folder, &mirrored.folder.path("db")] {
        assert_contains(
            &mirrored.error(&format!("SELECT * FROM '{lake}'")).await,
            &["holds a mirror"],
        );
    }
    assert_eq!(mirrored.folder.list(""), ["busy", "db"]);
    assert_eq!(mirrored.db.documents("t").await, numbered(0..2));
}

#[tokio::test]
async fn a_mirror_keeps_its_name_after_use_until_it_is_dropped() {
    let mirrored = Mirrored::new(&numbered(0..2)).await;
    mirrored.run("USE cosmos.db").await;
    mirrored
        .db
        .upsert("t", &[json!({ "id": "x", "pk": "k", "late": 4 })])
        .await;
    assert_eq!(mirrored.scalar("SELECT max(late) FROM m").await, 4);
    assert_eq!(mirrored.refresh().await, json!([1, 1, 0]));
    let shown = &mirrored.rows_in_order("SHOW MIRRORS").await[0];
    assert_eq!(
        json!([shown[0], shown[1], shown[3], shown[4], shown[7]]),
        json!(["m", "db/t", 1, 3, "counts"])
    );
    mirrored.run("DROP MIRROR m").await;
    mirrored.run("DROP MIRROR IF EXISTS m").await;
    assert_eq!(mirrored.row_count("SHOW MIRRORS").await, 0);
    assert_eq!(
        mirrored.offline().await.row_count("SELECT * FROM m").await,
        3
    );
}
