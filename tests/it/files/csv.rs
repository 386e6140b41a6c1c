//! Tests of reading CSV files.

use serde_json::{Value, json};

use super::helpers::{documents_of, utf16};
use crate::support::*;

#[tokio::test]
async fn csv_is_read_in_every_usual_dialect() {
    let plain = "id,town,n\na,Köln,1.5\nb,Évora,2\n";
    let files: [(&str, Vec<u8>, &str); 12] = [
        ("plain.csv", plain.into(), ""),
        ("mac.csv", plain.replace('\n', "\r").into(), ""),
        (
            "german.csv",
            "id;town;n\r\na;Köln;1,5\r\nb;Évora;2".into(),
            "",
        ),
        ("pipes.csv", plain.replace(',', "|").into(), ""),
        (
            "excel.tsv",
            utf16(
                &format!("\u{feff}{}", plain.replace(',', "\t")),
                u16::to_le_bytes,
            ),
            "",
        ),
        (
            "sep.csv",
            format!("\u{feff}sep=;\n{}", plain.replace(',', ";")).into(),
            "",
        ),
        (
            "typed.csv",
            "id, town, n\na, \"Köln\", 1.5\nb, Évora, 2\n".into(),
            "",
        ),
        (
            "gaps.csv",
            "\n id , town ,n,\n\na,Köln,1.5,\n,,,\n \nb,Évora,2,\n\n".into(),
            "",
        ),
        (
            "quoted.csv",
            "\"id\",\"town\",\"n\"\n\"a\",\"Köln\",\"1.5\"\n\"b\",\"Évora\",\"2\"\n".into(),
            "",
        ),
        (
            "title.csv",
            format!("Towns,,\nMarch 2024,,\n{plain}").into(),
            "format.skip_rows",
        ),
        (
            "joined.csv",
            "id,town,n\na,Köln,1.5\n\u{feff}id,town,n\nb,Évora,2\n".into(),
            "line 3 repeats the header",
        ),
        (
            "western.csv",
            plain.chars().map(|c| c as u8).collect(),
            "format.encoding",
        ),
    ];
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let expected =
        json!([{ "id": "a", "town": "Köln", "n": 1.5 }, { "id": "b", "town": "Évora", "n": 2 }]);
    for (name, content, warning) in files {
        assert_eq!(
            documents_of(&session, &folder, &folder.write(name, content)).await,
            expected,
            "{name}"
        );
        let logs = take_logs();
        assert_contains(&logs, &[warning]);
        assert_eq!(
            logs.lines().count(),
            usize::from(!warning.is_empty()),
            "{name}: {logs}"
        );
    }
}

#[tokio::test]
async fn where_csv_is_ambiguous_an_option_decides() {
    let cases: [(&[u8], &str, &str, Value); 9] = [
        (
            b"a;b\n1,234;x\n",
            "format.decimal_separator",
            ",",
            json!([[1.234, "x"]]),
        ),
        (
            b"a;b\n1,234;x\n",
            "format.decimal_separator",
            ".",
            json!([[1234, "x"]]),
        ),
        (
            b"a\n1\nn/a\n",
            "format.null_value",
            "n/a",
            json!([[1], [null]]),
        ),
        (
            b"a,b\n\"38,40\",x\n",
            "format.decimal_separator",
            ",",
            json!([[38.4, "x"]]),
        ),
        (
            b"a;b\n1.234;x\n",
            "format.decimal_separator",
            ",",
            json!([[1234, "x"]]),
        ),
        (
            b"a,b;c\n1,2;3\n",
            "format.delimiter",
            ",",
            json!([[1, "2;3"]]),
        ),
        (
            b"a\n\xb3\xf3d\xbc\n",
            "format.encoding",
            "iso-8859-2",
            json!([["łódź"]]),
        ),
        (
            b"1,x\n2,y\n",
            "format.has_header",
            "false",
            json!([[1, "x"], [2, "y"]]),
        ),
        (
            b"A title\na,b\nc,d\ne,f\n",
            "format.skip_rows",
            "2",
            json!([["e", "f"]]),
        ),
    ];
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for (content, option, value, expected) in cases {
        let path = folder.write("in.csv", content);
        session.run(&format!("FROM '{path}'")).await;
        assert_contains(&take_logs(), &["in.csv", option]);
        session
            .run(&format!(
                "CREATE OR REPLACE EXTERNAL TABLE f STORED AS CSV LOCATION '{path}' \
                 OPTIONS ('{option}' '{value}')"
            ))
            .await;
        assert_eq!(
            (session.sorted_rows("FROM f").await, take_logs()),
            (expected, String::new()),
            "{option}"
        );
    }
}

#[tokio::test]
async fn csv_cells_are_stored_as_they_were_written() {
    let (fixture, folder) = (
        Fixture::with_sampled_table(Vec::new()).await,
        TempFolder::new(),
    );
    let path = folder.write(
        "in.csv",
        "id,pk,zip,day,at,s\n1,5,01067,2024-03-01,2024-03-01 10:00:00+02:00,\"\"\n2,6,10115,,,\n",
    );
    assert_eq!(
        fixture
            .scalar(&format!("SELECT max(day) + INTERVAL '1 day' FROM '{path}'"))
            .await,
        "2024-03-02"
    );
    let expected = [
        json!({
            "id": "1",
            "pk": 5,
            "zip": "01067",
            "day": "2024-03-01",
            "at": "2024-03-01 10:00:00+02:00",
            "s": "",
        }),
        json!({ "id": "2", "pk": 6, "zip": "10115", "day": null, "at": null, "s": null }),
    ];
    for sql in [
        copy_to_u(&format!("FROM '{path}'")),
        format!("INSERT INTO cosmos.db.u SELECT * FROM '{path}'"),
    ] {
        fixture.run(&sql).await;
        assert_eq!(fixture.take_copies().await, expected);
        let warnings = take_logs();
        assert_contains(&warnings, &["the partition key pk is not written as text"]);
        assert_eq!(warnings.lines().count(), 1, "{warnings}");
    }
}

#[tokio::test]
async fn declared_columns_pair_by_name_or_else_by_position() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    folder.write("in/1.csv", "B;other;A\nx;-;1,5\n");
    folder.write("in/2.csv", "first,second\n2,y\n");
    session
        .run(&format!(
            "CREATE EXTERNAL TABLE f (a DOUBLE, b VARCHAR) STORED AS CSV LOCATION '{}'",
            folder.path("in/")
        ))
        .await;
    assert_eq!(
        session.sorted_rows("FROM f").await,
        json!([[1.5, "x"], [2.0, "y"]])
    );
    folder.write("in/3.csv", "a,b\n1,x\nmany,y\n");
    assert_contains(
        &session.error("FROM f").await,
        &["3.csv, line 3", "column a", "'many'"],
    );
}

#[tokio::test]
async fn a_header_is_not_taken_for_a_title_nor_a_title_for_a_header() {
    let cases = [
        (
            "name,city,\nAl,Paris,\nBo,Rome,moved\nCy,Oslo,\nDi,Bern,\n",
            "Al",
            4,
        ),
        ("name\nAl\nBo\nCy;Di\n", "Al", 3),
        ("name\nAl|Bo\nCy|Di\nEd|Flo\n", "Al|Bo", 3),
        ("name,age\n\nAl,unknown\nBo,10\nCy,20\n", "Al", 3),
        ("name\tsong\n\"Weird Al\" Y\tEat it\n", "\"Weird Al\" Y", 1),
        ("Sales,,\n,,\nname,2023,2024\nAl,1,2\nBo,3,4\n", "Al", 2),
        ("Sales, March\n\nname,n\nAl,1\nBo,3\n", "Al", 2),
        (
            "Report,Sales\nDate,2024-03-01\n\nname,a,b\nAl,x,y\n",
            "Al",
            1,
        ),
    ];
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for (content, first, count) in cases {
        let sql = format!(
            "SELECT min(name), count(*) FROM '{}'",
            folder.write("in.csv", content)
        );
        assert_eq!(
            session.sorted_rows(&sql).await,
            json!([[first, count]]),
            "{content}"
        );
    }
    let path = folder.write("in.csv", "name\nAl\nBo\nSmith, John\n");
    assert_contains(&session.error(&format!("FROM '{path}'")).await, &["line 4"]);
}

#[tokio::test]
async fn a_key_that_looks_like_a_number_stays_text_in_a_container_with_text_keys() {
    let stored = vec![json!({ "id": "a", "pk": "4410", "n": 1 })];
    let (fixture, folder) = (Fixture::with_sampled_table(stored).await, TempFolder::new());
    let csv = folder.write("in.csv", "id,pk,n\na,4410,2\nb,7,3\n");
    folder.write("in/pk=4410/a.json", r#"{"id":"a","n":2}"#);
    folder.write("in/pk=7/a.json", r#"{"id":"b","n":3}"#);
    let merge = "ON t.id = s.id AND t.pk = s.pk WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *";
    let expected = [
        json!({ "id": "a", "pk": "4410", "n": 2 }),
        json!({ "id": "b", "pk": "7", "n": 3 }),
    ];
    for path in [&csv, &folder.path("in/")] {
        for sql in [
            format!("INSERT INTO t SELECT * FROM '{path}'"),
            format!(
                "INSERT INTO t (pk, id, n) SELECT shop, id, n FROM (SELECT pk AS shop, id, n FROM '{path}')"
            ),
            copy_to_t(&format!("FROM '{path}'"), ""),
            format!("MERGE INTO t USING '{path}' s {merge}"),
        ] {
            fixture.run(&sql).await;
            assert_eq!(fixture.db.documents("t").await, expected, "{sql}");
            fixture.run("DELETE FROM t WHERE id = 'b'").await;
            fixture.run("UPDATE t SET n = 1").await;
        }
    }
    // A cast says what is meant, and an empty container has no keys to follow.
    fixture
        .run(&format!(
            "INSERT INTO t (id, pk) SELECT id, pk::INT FROM '{csv}' WHERE id = 'b'"
        ))
        .await;
    assert_eq!(fixture.db.documents("t").await[1]["pk"], 7);
    fixture.run(&copy_to_u(&format!("FROM '{csv}'"))).await;
    assert_eq!(fixture.db.documents("u").await[0]["pk"], 4410);
    let logs = take_logs();
    assert!(
        logs.contains("db/u is empty") && !logs.contains("only some"),
        "{logs}"
    );
    fixture
        .run(&format!("INSERT INTO t SELECT * FROM '{csv}'"))
        .await;
    assert_contains(&take_logs(), &["pk is text in only some documents"]);
}

#[tokio::test]
async fn what_is_written_with_options_is_read_with_the_same() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let rows = r#"SELECT '#a "b" \ c' AS s, DATE '2024-03-01' AS day,
        TIMESTAMP '2024-03-01T17:05:00' AS at, TIME '17:05:00' AS clock"#;
    for options in [
        "date_format '%m/%d/%Y', timestamp_format '%d.%m.%Y %I:%M %p', time_format '%Hh%M'",
        "double_quote false",
        r"escape '\'",
        "comment '#'",
        "quote '|', terminator '~'",
    ] {
        let path = folder.path("out.csv");
        session
            .run(&format!("COPY ({rows}) TO '{path}' OPTIONS ({options})"))
            .await;
        let create = format!(
            "CREATE OR REPLACE EXTERNAL TABLE f (s VARCHAR, day DATE, at TIMESTAMP, clock TIME) \
             STORED AS CSV LOCATION '{path}' OPTIONS ({options})"
        );
        session.run(&create).await;
        assert_eq!(
            session.sorted_rows("FROM f").await,
            session.sorted_rows(rows).await,
            "{options}"
        );
    }
    let create = format!(
        "CREATE EXTERNAL TABLE g STORED AS CSV LOCATION '{}' OPTIONS (ignore_trailing_whitespace true)",
        folder.write("in.csv", "s\n a \n")
    );
    session.run(&create).await;
    assert_eq!(session.scalar("FROM g").await, " a");
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_cell_of_digits_equals_only_the_same_text() {
    let stored = ["+7", "007", "1.10", "7"].map(|id| json!({ "id": id, "pk": "a", "n": 0 }));
    let (fixture, folder) = (
        Fixture::with_table(stored.to_vec(), "", "").await,
        TempFolder::new(),
    );
    fixture.cosmos.enable_files();
    let file = folder.write("in.csv", "id,pk\n7,a\n");
    for sql in [
        format!("SELECT count(*) FROM t JOIN '{file}' s USING (id)"),
        format!("SELECT count(*) FROM t WHERE EXISTS (SELECT 1 FROM '{file}' s WHERE s.id = t.id)"),
        format!("UPDATE t SET n = 1 WHERE id IN (SELECT id FROM '{file}')"),
        format!("MERGE INTO t USING '{file}' s ON t.id = s.id WHEN MATCHED THEN UPDATE SET n = 2"),
        format!("DELETE FROM t USING '{file}' s WHERE t.id = s.id"),
    ] {
        assert_eq!(fixture.scalar(&sql).await, 1, "{sql}");
    }
    assert_eq!(fixture.db.documents("t").await, stored[..3]);
    assert_eq!(take_logs(), "");
    // A cast says that numbers are meant.
    let as_numbers = format!("SELECT count(*) FROM t WHERE id IN (SELECT id::INT FROM '{file}')");
    assert_eq!(fixture.scalar(&as_numbers).await, 2);
    let file = folder.write("points.csv", "id\n1.1\n");
    let delete = format!("DELETE FROM t WHERE id IN (SELECT id FROM '{file}')");
    assert_contains(
        &fixture.error(&delete).await,
        &["1.10 equals 1.1", "VARCHAR"],
    );
}
