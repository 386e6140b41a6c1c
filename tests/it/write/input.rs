//! Tests of what a write takes from its input: the order of rows, and what each column becomes.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn the_last_row_wins_however_the_input_is_read() {
    let (fixture, folder) = (
        Fixture::with_container(Vec::new()).await,
        tempfile::TempDir::new().unwrap(),
    );
    let file = folder.path().join("rows.csv");
    let lines: String = (1..=200).map(|n| format!("a,p,{n}\n")).collect();
    std::fs::write(&file, format!("id,pk,n\n{lines}")).unwrap();
    fixture.run("SET datafusion.execution.batch_size = 4").await;
    fixture
        .run("SET datafusion.optimizer.repartition_file_min_size = 1")
        .await;
    fixture
        .run(&format!(
            "CREATE EXTERNAL TABLE file STORED AS CSV LOCATION '{}' \
             OPTIONS ('format.has_header' 'true')",
            file.display()
        ))
        .await;
    for (source, last) in [
        ("SELECT * FROM file WHERE n % 3 = 0", 198),
        (
            "SELECT 'a' id, 'p' pk, unnest([value, value + 1]) n FROM range(0, 100, 2)",
            99,
        ),
    ] {
        let copy = format!("COPY ({source}) TO 'cosmos://db/t' STORED AS COSMOS");
        let plan = fixture.explain(&format!("EXPLAIN {copy}")).await;
        assert!(
            !plan.contains("RoundRobin") && !plan.contains("Coalesce"),
            "{plan}"
        );
        fixture.run(&copy).await;
        assert_eq!(fixture.db.documents("t").await[0]["n"], last);
    }
}

#[tokio::test]
async fn a_prepared_patch_does_not_erase_the_columns_it_leaves_out() {
    let fixture = Fixture::with_table(
        numbered(1..2),
        NUMBERED_COLUMNS,
        "'write.strategy' 'ItemPatch'",
    )
    .await;
    fixture
        .run("PREPARE p(BIGINT) AS INSERT INTO t (id, pk, n) VALUES ('1', 'k1', $1)")
        .await;
    assert_contains(
        &fixture.error("EXECUTE p(50)").await,
        &["column g", "unprepared"],
    );
    assert_eq!(fixture.db.documents("t").await, numbered(1..2));
}

#[tokio::test]
async fn a_ttl_column_applies_with_a_raw_body_and_in_a_patch() {
    let fixture = Fixture::with_container(numbered(1..2)).await;
    let sql = r#"COPY (SELECT '{"id":"2","pk":"p","ttl":5}' AS "_rawBody", 60 AS ttl) TO 'cosmos://db/t' STORED AS COSMOS"#;
    fixture.run(sql).await;
    fixture
        .run(
            "COPY (SELECT '1' id, 'k1' pk, 70 AS ttl) TO 'cosmos://db/t' STORED AS COSMOS \
             OPTIONS ('write.strategy' 'ItemPatch')",
        )
        .await;
    let stored = fixture.db.documents("t").await;
    assert_eq!(
        [&stored[0]["ttl"], &stored[1]["ttl"]],
        [&json!(70), &json!(60)]
    );
}

#[tokio::test]
async fn a_patch_follows_its_configs_and_applies_whole_or_not_at_all() {
    let before = with_ids(json!([{ "gone": 1, "list": [1], "in": { "x": 1 }, "keep": 1 }]));
    let fixture = Fixture::with_container(before.clone()).await;
    let wide = format!(
        "SELECT '1' AS id, 'k1' AS pk, 2 AS keep, {}",
        (0..12)
            .map(|n| format!("{n} AS c{n}"))
            .collect::<Vec<_>>()
            .join(", ")
    );
    assert_contains(
        &fixture
            .error(&copy_to_t(&wide, "'write.strategy' 'ItemPatch'"))
            .await,
        &["'1'", "/c0"],
    );
    assert_contains(
        &fixture
            .error(&copy_to_t(
                "SELECT 'absent' AS id, 'k' AS pk, 1 AS n",
                "'write.strategy' 'ItemPatch'",
            ))
            .await,
        &["'absent'", "ItemPatchIfExists"],
    );
    assert_eq!(fixture.db.documents("t").await, before);

    let configs = "[col(j).path(/in/y).op(set).rawJson, COL(gone).OP(Remove), \
                   col(item).path(/list/-).op(add), col(keep).op(none)]";
    let input = r#"SELECT '1' AS id, 'k1' AS pk, '{"z": [true]}' AS j, 2 AS item, 9 AS keep"#;
    fixture
        .run(&copy_to_t(
            input,
            &format!("'write.strategy' 'ItemPatch', 'write.patch.columnConfigs' '{configs}'"),
        ))
        .await;
    fixture
        .run(&copy_to_t(
            "SELECT '1' AS id, 'k1' AS pk, 5 AS deep",
            "'write.strategy' 'ItemBulkUpdate', \
             'write.bulkUpdate.columnConfigs' 'col(deep).path(/a/b)'",
        ))
        .await;
    fixture
        .declare_table(
            "id VARCHAR, pk VARCHAR, keep BIGINT, list BIGINT[]",
            "'write.strategy' 'ItemPatch'",
        )
        .await;
    fixture
        .run("INSERT INTO t (id, pk, keep) VALUES ('1', 'k1', 3)")
        .await;
    let mut stored = fixture.db.documents("t").await;
    stored[0]
        .as_object_mut()
        .unwrap()
        .shift_remove("_azsdkPatchTracking")
        .unwrap();
    assert_eq!(
        stored,
        with_ids(json!([
            {
                "list": [1, 2],
                "in": { "x": 1, "y": { "z": [true] } },
                "keep": 3,
                "a": { "b": 5 },
            },
        ]))
    );
}

#[tokio::test]
async fn values_follow_the_serialization_and_ttl_options() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let stored = async |columns: &str, options: &str| {
        fixture
            .run(&copy_to_t(
                &format!("SELECT '1' AS id, 0 AS pk, {columns}"),
                options,
            ))
            .await;
        let mut document = fixture.db.documents("t").await.remove(0);
        assert_eq!(
            ["id", "pk"].map(|name| document.as_object_mut().unwrap().shift_remove(name)),
            [Some(json!("1")), Some(json!(0))]
        );
        document
    };
    let values =
        "NULL AS a, '' AS s, 0 AS z, [0, NULL] AS l, named_struct('f', false) AS o, 5 AS _ts";
    let inclusion = [
        (
            "Always",
            json!({ "a": null, "s": "", "z": 0, "l": [0, null], "o": { "f": false } }),
        ),
        (
            "NonNull",
            json!({ "s": "", "z": 0, "l": [0, null], "o": { "f": false } }),
        ),
        (
            "NonEmpty",
            json!({ "z": 0, "l": [0, null], "o": { "f": false } }),
        ),
        ("NonDefault", json!({ "l": [0, null], "o": {} })),
    ];
    for (mode, expected) in inclusion {
        assert_eq!(
            stored(values, &format!("'serialization.inclusionMode' '{mode}'")).await,
            expected
        );
    }
    let times = "DATE '2024-03-01' AS d, TIMESTAMP '2024-03-01T00:00:00.123456' AS t";
    let dates = [
        (
            "Default",
            json!({ "d": 19783, "t": 1_709_251_200_123_456_i64 }),
        ),
        (
            "AlwaysEpochMilliseconds",
            json!({ "d": 1_709_251_200_000_i64, "t": 1_709_251_200_123_i64 }),
        ),
        (
            "Iso8601",
            json!({ "d": "2024-03-01", "t": "2024-03-01T00:00:00.123456000Z" }),
        ),
    ];
    for (mode, expected) in dates {
        assert_eq!(
            stored(
                times,
                &format!("'serialization.dateTimeConversionMode' '{mode}'")
            )
            .await,
            expected
        );
    }
    assert_eq!(stored("CAST(NULL AS INT) AS ttl", "").await, json!({}));
    assert_eq!(
        stored("CAST(NULL AS INT) AS ttl", "'write.ttl' '60'").await,
        json!({ "ttl": 60 })
    );
    assert_eq!(
        stored("-1 AS ttl", "'write.ttl' '60'").await,
        json!({ "ttl": -1 })
    );
    assert_contains(&take_logs(), &["defaultTtlInSeconds"]);
    assert_contains(
        &fixture
            .error(&copy_to_t("SELECT '1' AS id, 0 AS pk, 0 AS ttl", ""))
            .await,
        &["its ttl is 0"],
    );
}

#[tokio::test]
async fn a_raw_body_is_the_document_without_its_system_properties() {
    let source = with_ids(
        json!([{ "a": [1, "x", { "_ts": 1 }], "é": 0.1, "big": 9007199254740993_i64 }, {}]),
    );
    let fixture =
        Fixture::with_table(source.clone(), "", "'read.inferSchema.enabled' 'false'").await;
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    let (_, log) = fixture
        .rows_and_log("COPY t TO 'cosmos://db/u' STORED AS COSMOS")
        .await;
    assert_eq!(fixture.db.documents("u").await, source);
    assert!(
        log.of_kind(RequestKind::Write)
            .iter()
            .all(|request| !String::from_utf8_lossy(&request.body).contains("_etag"))
    );
    fixture
        .run("COPY (SELECT _rawBody AS _origin_rawBody FROM t) TO 'cosmos://db/u' STORED AS COSMOS")
        .await;
    let copies = fixture.db.documents("u").await;
    assert!(copies.iter().all(|document| {
        document["_origin_etag"].is_string() && document["_origin_ts"].is_i64()
    }));
    assert_contains(
        &fixture
            .error(&copy_to_t("SELECT '[1]' AS _rawBody", ""))
            .await,
        &["not a JSON object"],
    );
}
