//! Tests of what `MERGE` reads and stores.

use serde_json::json;

use crate::support::*;

const UPSERT: &str = "WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *";

#[tokio::test]
async fn each_row_takes_its_first_clause_that_holds() {
    let stored = json!([{ "n": 1, "kept": [1] }, { "n": 2 }, { "n": 3 }, { "n": 4 }, { "n": 5 }, { "n": 6 }]);
    let fixture = Fixture::with_table(with_ids(stored), "", "").await;
    let sql = "
        MERGE INTO t USING (VALUES ('1', 'k1', 5), ('2', 'k2', -1), ('3', 'k3', 0), ('7', 'k7', 2), ('8', 'k8', 0)) s(id, pk, n)
        ON t.id = s.id AND t.pk = s.pk
        WHEN MATCHED AND s.n = 0 THEN DO NOTHING
        WHEN MATCHED AND s.n < 0 THEN DELETE
        WHEN MATCHED THEN UPDATE SET n = t.n + 10 / s.n, log.by = 'merge'
        WHEN NOT MATCHED AND n = 0 THEN DO NOTHING
        WHEN NOT MATCHED THEN INSERT (id, pk, n, gone) VALUES (id, pk, 10 / n, DEFAULT)
        WHEN NOT MATCHED BY SOURCE AND n = 4 THEN DELETE
        WHEN NOT MATCHED BY SOURCE AND n = 5 THEN UPDATE SET n = DEFAULT";
    assert_eq!(fixture.scalar(sql).await, 5);
    let expected = json!([
        { "id": "1", "pk": "k1", "n": 3, "kept": [1], "log": { "by": "merge" } },
        { "id": "3", "pk": "k3", "n": 3 },
        { "id": "5", "pk": "k5" },
        { "id": "6", "pk": "k6", "n": 6 },
        { "id": "7", "pk": "k7", "n": 5 },
    ]);
    assert_eq!(json!(fixture.db.documents("t").await), expected);
}

#[tokio::test]
async fn a_wildcard_takes_whole_documents_from_any_source_of_them() {
    let source = with_ids(
        json!([{ "a": 1 }, { "a": 2, "none": null }, { "a": "x", "missed": { "b": [1, "y"] } }, { "missed": 1.5 }]),
    );
    let folder = TempFolder::new();
    let file = folder.write("t.json", json!(source).to_string());
    let fixture = Fixture::with_sampled_table(source.clone()).await;
    fixture
        .run(&change_feed_ddl("t", "", "").replacen("TABLE t", "TABLE feed", 1))
        .await;
    let sources = [
        "t",
        "feed",
        &format!("'{file}'"),
        "(SELECT * FROM t WHERE _ts > 0)",
        "(SELECT _rawBody, id FROM t)",
    ];
    for from in sources {
        let target = [
            json!({ "id": "3", "pk": "k3", "a": 0, "kept": true }),
            json!({ "id": "4", "pk": "k4", "a": 0 }),
        ];
        fixture.db.upsert("u", &target).await;
        let sql = format!("MERGE INTO cosmos.db.u USING {from} s ON u.id = s.id {UPSERT}");
        assert_eq!(fixture.scalar(&sql).await, 4, "{from}");
        let mut expected = source.clone();
        (expected[2]["kept"], expected[3]["a"]) = (json!(true), json!(0));
        assert_eq!(fixture.take_copies().await, expected, "{from}");
    }
}

#[tokio::test]
async fn a_wildcard_takes_the_columns_of_other_sources() {
    let folder = TempFolder::new();
    let file = folder.write("in.csv", "id,pk,n,g\n1,k1,10,\n2,k2,20,b\n");
    for (columns, n) in [
        ("", json!(10)),
        ("id VARCHAR, pk VARCHAR, n VARCHAR, g VARCHAR", json!("10")),
    ] {
        let fixture = Fixture::with_table(
            with_ids(json!([{ "n": 1, "g": "a", "kept": 1 }])),
            columns,
            "",
        )
        .await;
        fixture.cosmos.enable_files();
        let sql = format!("MERGE INTO t USING '{file}' s ON t.id = s.id {UPSERT}");
        assert_eq!(fixture.scalar(&sql).await, 2);
        let documents = fixture.db.documents("t").await;
        assert_eq!(
            documents[0],
            json!({ "id": "1", "pk": "k1", "n": n, "g": null, "kept": 1 })
        );
        assert_eq!(
            (&documents[1]["id"], &documents[1]["g"]),
            (&json!("2"), &json!("b"))
        );
        // The file's digits are compared with the ids as text, so they can be looked up.
        assert_eq!(take_logs(), "");
    }
}

#[tokio::test]
async fn only_the_keys_of_the_source_are_read_and_writes_go_in_bulk() {
    for columns in ["", NUMBERED_COLUMNS] {
        let fixture = Fixture::with_table(numbered(0..600), columns, "").await;
        let source = "(SELECT CAST(value AS VARCHAR) AS id, 'k' || (value % 40) AS pk, -1 AS n FROM range(580, 620))";
        for on in ["t.id = s.id AND t.pk = s.pk", "t.id = s.id"] {
            fixture
                .run("DELETE FROM t WHERE CAST(id AS BIGINT) >= 600")
                .await;
            let (count, log) = fixture
                .rows_and_log(&format!("MERGE INTO t USING {source} s ON {on} {UPSERT}"))
                .await;
            assert_eq!((count, log.documents), (json!([[40]]), 20), "{on}");
            let writes = log.of_kind(RequestKind::Write);
            assert!(
                writes.len() <= 8 && writes.iter().all(|write| write.is_bulk()),
                "{}",
                writes.len()
            );
        }
        assert_eq!(
            fixture.scalar("SELECT count(*) FROM t WHERE n = -1").await,
            40
        );
    }
}

#[tokio::test]
async fn a_container_can_be_its_own_source() {
    let fixture = Fixture::with_table(numbered(0..50), "", "'read.maxItemCount' '5'").await;
    let sql =
        "MERGE INTO t USING (SELECT CAST(n + 1 AS VARCHAR) AS id, pk, n FROM t) s ON t.id = s.id
               WHEN MATCHED THEN UPDATE SET n = s.n WHEN NOT MATCHED THEN INSERT *";
    assert_eq!(fixture.scalar(sql).await, 50);
    assert_eq!(
        fixture
            .scalar("SELECT count(*) FROM t WHERE n = CAST(id AS BIGINT) - 1")
            .await,
        50
    );
}

#[tokio::test]
async fn a_mistake_is_found_before_anything_is_written() {
    let fixture = Fixture::with_table(numbered(0..3), "", "").await;
    let good = "('0', 'k0', 1), ('9', 'k9', 1)";
    let cases = [
        (
            "('1', 'k1', 1), ('1', 'k1', 1)",
            UPSERT,
            "more than one source row for document '1'",
        ),
        (
            "('8', 'k8', 1), ('8', 'k8', 2)",
            UPSERT,
            "more than one source row for document '8'",
        ),
        (
            "('1', 'other', 1)",
            UPSERT,
            "partition key pk cannot be changed",
        ),
        ("('a/b', 'k', 1)", UPSERT, "an id cannot hold"),
        (
            "('1', 'k1', 1)",
            "WHEN MATCHED THEN UPDATE SET id = s.pk",
            "id cannot be changed",
        ),
        (
            "('1', 'k1', 1)",
            "WHEN NOT MATCHED THEN INSERT (id) VALUES (s.id)",
            "partition key pk",
        ),
        (
            "('1', 'k1', 1)",
            "WHEN NOT MATCHED THEN INSERT (id, pk) VALUES (s.id, t.pk)",
            "cannot read t.pk",
        ),
        (
            "('1', 'k1', 1)",
            "WHEN NOT MATCHED BY SOURCE THEN UPDATE SET n = s.n",
            "cannot read s.n",
        ),
        ("('1', 'k1', 1)", "WHEN NOT MATCHED THEN INSERT ROW", "or *"),
        (
            "('1', 'k1', 1)",
            "WHEN MATCHED THEN DELETE WHEN MATCHED THEN UPDATE SET n = 1",
            "never apply",
        ),
        (
            "('1', 'k1', 1)",
            "WHEN MATCHED THEN DO NOTHING",
            "would change nothing",
        ),
        (
            "('1', 'k1', 1)",
            "WHEN MATCHED AND t.id IN (SELECT id FROM t) THEN DELETE",
            "filter the source",
        ),
    ];
    for (rows, clauses, message) in cases {
        let sql = format!(
            "MERGE INTO t USING (VALUES {good}, {rows}) s(id, pk, n) ON t.id = s.id {clauses}"
        );
        assert_contains(&fixture.error(&sql).await, &[message]);
    }
    assert!(
        fixture
            .proxy
            .take_log()
            .of_kind(RequestKind::Write)
            .is_empty()
    );
}

#[tokio::test]
async fn an_insert_never_replaces_a_document_that_did_not_match() {
    let fixture = Fixture::with_table(numbered(0..1), "", "").await;
    let sql = format!(
        "MERGE INTO t USING (SELECT '0' AS id, 'k0' AS pk, 5 AS n) s ON t.n = s.n {UPSERT}"
    );
    assert_contains(
        &fixture.error(&sql).await,
        &["'0'", "does not meet the condition of ON"],
    );
    assert_eq!(fixture.db.documents("t").await, numbered(0..1));
}

#[tokio::test]
async fn a_misfit_is_not_taken_for_null() {
    let stored = with_ids(json!([{ "n": 1 }, { "n": 2 }, { "n": "3" }]));
    let fixture = Fixture::with_sampled_table(stored.clone()).await;
    for clauses in [
        "t.id = s.id WHEN MATCHED THEN UPDATE SET n = t.n + 1",
        "t.n = s.n WHEN NOT MATCHED BY SOURCE THEN DELETE",
    ] {
        let sql = format!("MERGE INTO t USING (VALUES ('1', 1), ('3', 3)) s(id, n) ON {clauses}");
        assert_contains(&fixture.error(&sql).await, &["column n", "'3'"]);
    }
    assert_eq!(fixture.db.documents("t").await, stored);
}

#[tokio::test]
async fn the_checkpoint_of_a_source_feed_moves_once_the_merge_is_done() {
    let fixture = Fixture::with_sampled_table(numbered(1..3)).await;
    let folder = TempFolder::new();
    let options = format!(
        "'changeFeed.batchCheckpointLocation' '{}'",
        folder.path("state")
    );
    fixture
        .run(&change_feed_ddl("t", "", &options).replacen("TABLE t", "TABLE feed", 1))
        .await;
    let sql =
        format!("MERGE INTO cosmos.db.u USING feed ON u.id = feed.id AND u.pk = feed.pk {UPSERT}");
    assert_eq!(fixture.scalar(&sql).await, 2);
    fixture.db.upsert("t", &numbered(2..4)).await;
    assert_eq!(
        (fixture.scalar(&sql).await, fixture.scalar(&sql).await),
        (json!(2), json!(0))
    );
    assert_eq!(fixture.db.documents("u").await, numbered(1..4));
}

#[tokio::test]
async fn a_merge_says_when_numbers_keep_it_from_looking_up_its_documents() {
    let fixture = Fixture::with_sampled_table(numbered(0..3)).await;
    let merge = "MERGE INTO t USING (VALUES (1)) s(id) ON t.id = s.id WHEN MATCHED THEN DELETE";
    assert_eq!(fixture.scalar(merge).await, 1);
    assert_contains(&take_logs(), &["cannot be looked up"]);
}
