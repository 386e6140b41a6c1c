//! Tests of `COPY ... TO` a file or a folder.

use datafusion_cosmosdb::datafusion::config::CsvOptions;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_failed_export_keeps_the_existing_files() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let failing =
        "SELECT value % 2 AS part, 1 / (20000 - value) AS n FROM generate_series(1, 20000)";
    for name in ["old.csv", "old.json", "old.parquet", "old.jsonl.gz"] {
        let path = folder.write(&format!("out/{name}"), "kept");
        assert_contains(
            &session
                .error(&format!("COPY ({failing}) TO '{path}'"))
                .await,
            &["zero"],
        );
        assert_eq!(folder.read(&format!("out/{name}")), "kept");
    }
    session
        .error(&format!(
            "COPY ({failing}) TO '{}' STORED AS CSV PARTITIONED BY (part)",
            folder.path("out/")
        ))
        .await;
    session
        .error(&format!(
            "COPY ({failing}) TO '{}'",
            folder.path("out/new/deep/a.csv")
        ))
        .await;
    let nan = format!(
        "COPY (SELECT 'NaN'::DOUBLE AS x) TO '{}'",
        folder.path("out/old.json")
    );
    assert_contains(&session.error(&nan).await, &["column x holds NaN"]);
    assert_eq!(
        folder.list("out"),
        ["old.csv", "old.json", "old.jsonl.gz", "old.parquet"]
    );
    assert_eq!(folder.read("out/old.json"), "kept");
}

#[tokio::test]
async fn a_failed_insert_adds_no_files() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for format in ["csv", "json", "parquet"] {
        let path = folder.path(&format!("{format}/"));
        let table = format!("(n BIGINT, p BIGINT) STORED AS {format} PARTITIONED BY (\"p\")");
        session
            .run(&format!(
                "CREATE OR REPLACE EXTERNAL TABLE f {table} LOCATION '{path}'"
            ))
            .await;
        session.run("INSERT INTO f VALUES (1, NULL)").await;
        let failing = "INSERT INTO f SELECT 1 / (30000 - value), value % 2 FROM range(30001)";
        assert_contains(&session.error(failing).await, &["zero"]);
        assert_eq!(folder.list(format), ["p=__HIVE_DEFAULT_PARTITION__"]);
        assert_eq!(session.sorted_rows("FROM f").await, json!([[1, null]]));
    }
}

#[tokio::test]
async fn an_export_that_cannot_be_published_whole_adds_no_files() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    folder.write("out/p=7", "in the way");
    let rows = "SELECT value AS n, value AS p FROM range(20)";
    let path = folder.path("out/");
    session
        .error(&format!(
            "COPY ({rows}) TO '{path}' STORED AS CSV PARTITIONED BY (p)"
        ))
        .await;
    let files = glob::glob(&format!("{path}**/*.csv")).unwrap();
    assert_eq!(files.count(), 0);
}

#[tokio::test]
async fn partition_folders_keep_nulls_signs_and_kinds() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let rows = "SELECT * FROM (VALUES (1, 0, false, '', 2.0), (2, NULL, NULL, NULL, NULL), \
                (3, -7, true, 'Köln/a%20:*.', 0.5)) v(id, n, flag, \"ort name\", x)";
    for format in ["csv", "json", "parquet"] {
        let path = folder.path(&format!("{format}/"));
        let keys = "n, flag, \"ort name\", x";
        session
            .run(&format!(
                "COPY ({rows}) TO '{path}' STORED AS {format} PARTITIONED BY ({keys})"
            ))
            .await;
        let all = session.sorted_rows(rows).await;
        assert_eq!(session.sorted_rows(&format!("FROM '{path}'")).await, all);
        let filter = "n = -7 AND flag = true AND \"ort name\" = 'Köln/a%20:*.' OR x = 2";
        let found = session
            .sorted_rows(&format!("SELECT id FROM '{path}' WHERE {filter}"))
            .await;
        assert_eq!(found, json!([[1], [3]]));
        assert_eq!(
            folder.list(&format!("{format}/n=-7/flag=true")),
            ["ort name=Köln%2Fa%2520%3A%2A%2E"]
        );
    }
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn what_folders_cannot_hold_is_refused_or_reported() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let copy = |columns: &str, keys: &str| {
        let path = folder.path("out/");
        format!("COPY (SELECT {columns}) TO '{path}' STORED AS PARQUET PARTITIONED BY ({keys})")
    };
    for (columns, keys, reason) in [
        ("1 AS n, repeat('x', 300) AS p", "p", "too long"),
        (
            "1 AS n, '__HIVE_DEFAULT_PARTITION__' AS p",
            "p",
            "uses for NULL",
        ),
        ("1 AS n, [1] AS p", "p", "its type"),
        ("1 AS n, 2 AS \"a/b\"", "\"a/b\"", "has signs"),
        ("1 AS n, 2 AS p", "p, p", "twice"),
        ("2 AS p", "p", "no column"),
    ] {
        assert_contains(&session.error(&copy(columns, keys)).await, &[reason]);
    }
    let digits = copy("1 AS n, '4410' AS p", "p");
    session
        .run(&format!(
            "{digits} OPTIONS ('execution.keep_partition_by_columns' true)"
        ))
        .await;
    let read = format!("FROM '{}'", folder.path("out/"));
    assert_eq!(session.sorted_rows(&read).await, json!([[1, "4410"]]));
    assert_eq!(take_logs(), "");
    session.run(&digits).await;
    assert_contains(&take_logs(), &["column p will be read back as numbers"]);
}

#[tokio::test]
async fn json_can_be_one_array() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for count in [0, 1, 20_000] {
        let copy = format!(
            "COPY (SELECT value AS n FROM range({count}) ORDER BY n) TO '{}' \
             OPTIONS (newline_delimited false)",
            folder.path("out.json")
        );
        session.run(&copy).await;
        let array: Vec<serde_json::Value> = serde_json::from_str(&folder.read("out.json")).unwrap();
        assert!(array.into_iter().eq((0..count).map(|n| json!({ "n": n }))));
    }
}

#[tokio::test]
async fn every_export_reads_back() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let rows = "SELECT * FROM (VALUES ('a', 1.5, ''), ('007', NULL, NULL), \
                (' x;\"y\",\n\t|', -2.0, 'Köln')) v(s, n, t)";
    for name in [
        "a.json",
        "a.jsonl",
        "a.ndjson.gz",
        "a.csv",
        "a.tsv",
        "a.CSV.GZ",
        "a.csv.zst",
        "a.parquet",
    ] {
        let path = folder.path(name);
        assert_eq!(
            session.scalar(&format!("COPY ({rows}) TO '{path}'")).await,
            3
        );
        assert_eq!(
            session.sorted_rows(&format!("FROM '{path}'")).await,
            session.sorted_rows(rows).await,
            "{name}"
        );
        assert_eq!(
            session
                .scalar(&format!("COPY ({rows} WHERE false) TO '{path}'"))
                .await,
            0
        );
        assert_eq!(
            session
                .scalar(&format!("SELECT count(*) FROM '{path}'"))
                .await,
            0,
            "{name}"
        );
    }
    assert_eq!(folder.read("a.tsv"), "s\tn\tt\n");
    assert!(
        std::fs::read(folder.path("a.ndjson.gz"))
            .unwrap()
            .starts_with(b"\x1f\x8b")
    );
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn an_export_keeps_its_order() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.path("sorted.json");
    session
        .run(&format!(
            "COPY (SELECT value AS n FROM generate_series(1, 50000) ORDER BY -value) TO '{path}'"
        ))
        .await;
    assert!(
        folder
            .read("sorted.json")
            .lines()
            .eq((1..=50_000).rev().map(|n| format!("{{\"n\":{n}}}")))
    );
}

#[tokio::test]
async fn csv_has_json_for_nested_values_and_can_escape_formulas() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let copy = format!(
        "COPY (SELECT {{a: [1]}} AS o, '=1+1' AS f, -1.5 AS n) TO '{}'",
        folder.path("out.csv")
    );
    let cases = [
        ("", "o,f,n\n\"{\"\"a\"\":[1]}\",=1+1,-1.5\n"),
        (
            "OPTIONS ('format.escape_formulas' 'true')",
            "o,f,n\n\"{\"\"a\"\":[1]}\",'=1+1,-1.5\n",
        ),
        (
            "OPTIONS (delimiter ';', decimal_separator ',', has_header false)",
            "\"{\"\"a\"\":[1]}\";=1+1;-1,5\n",
        ),
    ];
    for (options, expected) in cases {
        session.run(&format!("{copy} {options}")).await;
        assert_eq!(folder.read("out.csv"), expected);
    }
}

#[tokio::test]
async fn json_has_times_as_text_and_follows_the_inclusion_mode() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let copy = format!(
        "COPY (SELECT DATE '2024-03-01' AS day, NULL AS none) TO '{}'",
        folder.path("out.json")
    );
    session.run(&copy).await;
    assert_eq!(
        folder.read("out.json"),
        "{\"day\":\"2024-03-01\",\"none\":null}\n"
    );
    session
        .run(&format!(
            "{copy} OPTIONS ('serialization.inclusionMode' 'NonNull')"
        ))
        .await;
    assert_eq!(folder.read("out.json"), "{\"day\":\"2024-03-01\"}\n");
}

#[tokio::test]
async fn folders_of_documents_read_back_unchanged() {
    let stored =
        with_ids(json!([{ "year": 2023 }, { "year": 2024 }, { "year": 2024, "late": {} }]));
    let (fixture, folder) = (
        Fixture::with_sampled_table(stored.clone()).await,
        TempFolder::new(),
    );
    let path = folder.path("out/");
    fixture
        .run(&format!(
            "COPY t TO '{path}' STORED AS JSON PARTITIONED BY (year)"
        ))
        .await;
    assert_eq!(folder.list("out"), ["year=2023", "year=2024"]);
    fixture.run(&copy_to_u(&format!("FROM '{path}'"))).await;
    assert_eq!(fixture.db.documents("u").await, stored);

    let path = folder.path("flat/");
    fixture
        .run(&format!(
            "COPY (SELECT id, year FROM t) TO '{path}' STORED AS CSV PARTITIONED BY (year)"
        ))
        .await;
    assert_eq!(
        fixture
            .sorted_rows(&format!("SELECT id FROM '{path}' WHERE year = '2024'"))
            .await,
        json!([[2], [3]])
    );
}

#[tokio::test]
async fn csv_and_parquet_exports_warn_of_properties_that_they_omit() {
    let stored =
        with_ids(json!([{ "o": { "a": 1 } }, {}, { "o": { "b": 2 }, "late": 1, "none": null }]));
    let (fixture, folder) = (Fixture::with_sampled_table(stored).await, TempFolder::new());
    let cases = [
        ("*", "missed: o.b, late."),
        ("* EXCEPT (o)", "missed: late."),
        ("id, o", "missed: o.b."),
        ("id, o.a", ""),
    ];
    for name in ["out.parquet", "out.csv"] {
        for (columns, named) in cases {
            assert_eq!(
                fixture
                    .scalar(&format!(
                        "COPY (SELECT {columns} FROM t) TO '{}'",
                        folder.path(name)
                    ))
                    .await,
                3
            );
            let logs = take_logs();
            assert_contains(&logs, &[named]);
            assert_eq!(logs.contains("missed"), !named.is_empty(), "{columns}");
        }
    }
}

#[tokio::test]
async fn without_enable_files_documents_are_still_exported_whole() {
    let stored = with_ids(json!([{}, {}, { "late": 1 }]));
    let (fixture, folder) = (
        Fixture::with_table(stored.clone(), "", SAMPLE_FIRST_TWO).await,
        TempFolder::new(),
    );
    let path = folder.path("all.json");
    fixture
        .run(&format!("COPY (SELECT * FROM t) TO '{path}'"))
        .await;
    assert_eq!(folder.read_documents("all.json"), stored);
    fixture
        .run(&format!(
            "CREATE EXTERNAL TABLE f STORED AS JSON LOCATION '{path}'"
        ))
        .await;
    fixture.run("INSERT INTO t SELECT * FROM f LIMIT 0").await;
    assert_contains(&take_logs(), &["f holds only a view", "enable_files"]);
}

#[tokio::test]
async fn write_csv_follows_its_own_options() {
    let (fixture, folder) = (
        Fixture::with_sampled_table(with_ids(json!([{}]))).await,
        TempFolder::new(),
    );
    let options = CsvOptions::default()
        .with_delimiter(b';')
        .with_has_header(false);
    let rows = fixture.ctx.table("t").await.unwrap();
    rows.write_csv(&folder.path("out.csv"), Default::default(), Some(options))
        .await
        .unwrap();
    assert_eq!(folder.read("out.csv"), "1;k1\n");
}

#[tokio::test]
async fn an_empty_backup_can_be_restored() {
    let (fixture, folder) = (
        Fixture::with_sampled_table(Vec::new()).await,
        TempFolder::new(),
    );
    let path = folder.path("none.json");
    fixture.run(&format!("COPY t TO '{path}'")).await;
    assert_eq!(
        fixture.scalar(&copy_to_u(&format!("FROM '{path}'"))).await,
        0
    );
}

#[tokio::test]
async fn a_row_of_nulls_reads_back_or_is_reported() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.path("out.csv");
    session
        .run(&format!("COPY (VALUES ('a', 1), (NULL, NULL)) TO '{path}'"))
        .await;
    assert_eq!(
        session.sorted_rows(&format!("FROM '{path}'")).await,
        json!([["a", 1], [null, null]])
    );
    session
        .run(&format!("COPY (VALUES ('a'), (NULL)) TO '{path}'"))
        .await;
    assert_contains(&take_logs(), &["only NULLs", "format.null_value"]);
}

#[cfg(unix)]
#[tokio::test]
async fn an_export_takes_its_path_literally_follows_links_and_keeps_permissions() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.write("out[1].csv", "old");
    std::fs::set_permissions(&path, PermissionsExt::from_mode(0o600)).unwrap();
    symlink(&path, folder.path("link.csv")).unwrap();
    for (name, n) in [("out[1].csv", 1), ("link.csv", 2)] {
        session
            .run(&format!(
                "COPY (SELECT {n} AS n) TO '{}'",
                folder.path(name)
            ))
            .await;
        assert_eq!(folder.read("out[1].csv"), format!("n\n{n}\n"));
        assert_eq!(
            std::fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
}

#[tokio::test]
async fn an_export_names_the_columns_that_come_back_as_another_kind() {
    let stored = json!([{ "id": "a", "pk": "4410", "size": 8, "o": { "n": 1 } }, { "id": "b", "pk": "7", "size": "M" }]);
    let stored = stored.as_array().unwrap().clone();
    let (fixture, folder) = (Fixture::with_table(stored, "", "").await, TempFolder::new());
    fixture.cosmos.enable_files();
    for (columns, name, warning) in [
        ("id, pk, o", "a.csv", "another: pk as numbers, o as text."),
        ("id, size", "a.csv", "as text in: size."),
        ("*", "a.parquet", "as text in: size."),
        ("id, o.n, '2024-03-01' AS day", "a.csv", ""),
        ("id, pk, o", "a.parquet", ""),
        ("*", "a.json", ""),
    ] {
        fixture
            .run(&format!(
                "COPY (SELECT {columns} FROM t) TO '{}'",
                folder.path(name)
            ))
            .await;
        let logs = take_logs();
        assert_contains(&logs, &[warning]);
        assert_eq!(logs.is_empty(), warning.is_empty(), "{columns} to {name}");
    }
}

#[tokio::test]
async fn a_missing_key_that_comes_back_as_null_is_reported() {
    let stored = vec![json!({ "id": "a", "pk": "k" }), json!({ "id": "b" })];
    let (fixture, folder) = (
        Fixture::with_sampled_table(stored.clone()).await,
        TempFolder::new(),
    );
    for name in ["t.csv", "t.parquet"] {
        let path = folder.path(name);
        fixture.run(&format!("COPY t TO '{path}'")).await;
        let query = format!("FROM '{path}'");
        fixture
            .run(&copy_to_t(
                &query,
                "'serialization.inclusionMode' 'NonNull'",
            ))
            .await;
        assert_eq!(fixture.db.documents("t").await, stored);
        assert_eq!(take_logs(), "");
        fixture.run(&copy_to_u(&query)).await;
        assert_contains(
            &take_logs(),
            &["key pk of 'b' is written as null", "NonNull"],
        );
    }
}
