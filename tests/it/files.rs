//! JSON and CSV files as people save them.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use crate::support::*;

/// Encodes text as UTF-16, in the byte order of `to_bytes`.
fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

/// Returns the documents that a write gets from a file, a folder or a glob pattern.
async fn documents_of(session: &Session, folder: &TempFolder, path: &str) -> Value {
    session
        .run(&format!(
            "COPY (FROM '{path}') TO '{}'",
            folder.path("out/read.json")
        ))
        .await;
    folder.read_documents("out/read.json").into()
}

#[tokio::test]
async fn json_is_read_in_every_usual_layout_and_encoding() {
    let expected = json!([{ "id": "1", "v": 1, "o": {} }, { "id": "2", "v": "Köln \u{1F600}" }]);
    let lines = format!("{}\n{}\n", expected[0], expected[1]);
    let files: [(&str, Vec<u8>); 8] = [
        ("lines.ndjson", lines.clone().into()),
        (
            "windows.jsonl",
            format!("\u{feff}\r\n{}\r\n\u{1a}", lines.replace('\n', "\r\n")).into(),
        ),
        ("array.json", format!("{expected:#}").into()),
        (
            "joined.JSON",
            format!("\u{feff}[{}]\u{feff}{:#}", expected[0], expected[1]).into(),
        ),
        (
            "marked.json",
            utf16(&format!("\u{feff}{expected}"), u16::to_le_bytes),
        ),
        (
            "big_endian.json",
            utf16(&format!("\u{feff}{lines}"), u16::to_be_bytes),
        ),
        ("unmarked.json", utf16(&lines, u16::to_le_bytes)),
        ("unknown.txt", lines.clone().into()),
    ];
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for (name, content) in files {
        assert_eq!(
            documents_of(&session, &folder, &folder.write(name, content)).await,
            expected,
            "{name}"
        );
    }
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_json_copy_keeps_the_exact_text() {
    let line = r#"{"id":"1","cut":"\ud83d","n":1.10,"big":123456789012345678901234567890,"\u0061":-0,"_ts":5}"#;
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.write("in.json", line);
    session
        .run(&format!(
            "COPY (SELECT * FROM '{path}' WHERE cut <> '') TO '{}'",
            folder.path("out.json")
        ))
        .await;
    assert_eq!(folder.read("out.json"), format!("{line}\n"));
}

#[tokio::test]
async fn types_are_inferred_from_the_whole_of_a_large_file() {
    let note = "é\\n,\n\"".repeat(40);
    let mut all: Vec<Value> = (0..9000)
        .map(|n| json!({ "price": n, "note": note }))
        .collect();
    all.push(json!({ "price": 0.5, "note": note, "late": true }));
    let row = |row: &Value| {
        format!(
            "{},\"{}\",{}\r\n",
            row["price"],
            note.replace('"', "\"\""),
            row.get("late").map_or("", |_| "true")
        )
    };
    let csv = format!(
        "price,note,late\r\n{}",
        all.iter().map(row).collect::<String>()
    );
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for path in [
        folder.write("in.json", format!("{:#}", json!(all))),
        folder.write("in.csv", &csv),
        folder.write("wide.csv", utf16(&csv, u16::to_le_bytes)),
    ] {
        let sql =
            format!("SELECT count(*), sum(price), count(late), min(note), max(note) FROM '{path}'");
        assert_eq!(
            session.sorted_rows(&sql).await,
            json!([[9001, 40_495_500.5, 1, note, note]]),
            "{path}"
        );
    }
    let path = folder.write("damaged.csv", format!("{csv}1,2,3,4\n"));
    assert_contains(
        &session.error(&format!("FROM '{path}'")).await,
        &[&format!("line {}:", 2 + 9001 * 41)],
    );
}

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
        session.run(&format!("CREATE OR REPLACE EXTERNAL TABLE f STORED AS CSV LOCATION '{path}' OPTIONS ('{option}' '{value}')")).await;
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
        json!({ "id": "1", "pk": 5, "zip": "01067", "day": "2024-03-01", "at": "2024-03-01 10:00:00+02:00", "s": "" }),
        json!({ "id": "2", "pk": 6, "zip": "10115", "day": null, "at": null, "s": null }),
    ];
    for sql in [
        copy_to_u(&format!("FROM '{path}'")),
        format!("INSERT INTO cosmos.db.u SELECT * FROM '{path}'"),
    ] {
        fixture.run(&sql).await;
        assert_eq!(
            (&fixture.take_copies().await[..], take_logs()),
            (&expected[..], String::new())
        );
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
async fn a_folder_includes_subfolders_and_new_files_but_a_glob_matches_one_level() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    folder.write("in/a.csv", "id,n\na,1\n");
    folder.write("in/2024/b.tsv", "extra\tn\tid\nx\t2.5\tb\n");
    for ignored in [
        "in/_SUCCESS",
        "in/README.md",
        "in/.a.csv",
        "in/.ipynb_checkpoints/a.csv",
    ] {
        folder.write(ignored, "id,n\nignored,100\n");
    }
    session
        .run(&format!(
            "CREATE EXTERNAL TABLE f STORED AS CSV LOCATION '{}'",
            folder.path("in/")
        ))
        .await;
    assert_eq!(
        session.sorted_rows("SELECT id, n, extra FROM f").await,
        json!([["a", 1.0, null], ["b", 2.5, "x"]])
    );
    folder.write("in/2024/c.csv", "n,id,new\n4,c,y\n");
    assert_eq!(session.scalar("SELECT sum(n) FROM f").await, 7.5);
    assert_contains(
        &take_logs(),
        &["c.csv", "column new is newer than the table"],
    );
    assert_eq!(
        session
            .scalar(&format!("SELECT sum(n) FROM '{}'", folder.path("in/*.csv")))
            .await,
        1
    );
}

#[tokio::test]
async fn a_damaged_file_is_refused_with_its_name_and_line() {
    let cases: [(&str, &[u8], &str); 10] = [
        (
            "open.csv",
            b"id,note\na,x\nb,\"never closed\nc,y\n",
            "line 3: a quote is never closed",
        ),
        (
            "reopened.csv",
            b"id,note\na,\"open\nb,\"x\"\n",
            "line 2: a quoted cell goes on",
        ),
        (
            "long.csv",
            b"id,note\na,x\n\nb,x,y\nc,z\n",
            "line 4: the row has 3 cells for 2",
        ),
        (
            "short.csv",
            b"id,note\na,x\nb\nc,z\n",
            "line 3: the row has 1 cells for 2",
        ),
        (
            "mixed.csv",
            b"id\n\xc3\xa9\n\xe9\n",
            "line 3: this is not UTF-8",
        ),
        (
            "cut.json",
            b"{\"a\":1}\n{\"a\":\n",
            "line 2: the file ends inside",
        ),
        (
            "array.json",
            b"[\n{\"a\":1},\n{\"a\":2}\n",
            "line 3: the file ends before its array",
        ),
        ("typo.json", b"[{\"a\":1},\n{\"a\":1,\n\"b\" 2}]", "line 3:"),
        (
            "values.json",
            b"{}\r\n7\r\n",
            "line 2: a document must be a JSON object",
        ),
        (
            "cut.json.gz",
            b"\x1f\x8b\x08\0\0\0\0\0\0\x03\xab\x56",
            "line 1: it is cut off or damaged",
        ),
    ];
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for (name, content, reason) in cases {
        let path = folder.write(name, content);
        assert_contains(
            &session
                .error(&format!("SELECT count(*) FROM '{path}'"))
                .await,
            &[&format!("{name}, {reason}")],
        );
    }
}

#[tokio::test]
async fn the_shell_reads_a_pipe() {
    for input in ["[{\"n\": 1}, {\"n\": 2}]", "n;s\n1;a\n2;b\n"] {
        let mut shell = process::shell_without_account();
        shell
            .args([
                "--format",
                "csv",
                "-c",
                "SELECT sum(n) AS n FROM '/dev/stdin'",
            ])
            .stdin(Stdio::piped());
        let mut shell = shell.spawn().unwrap();
        shell
            .stdin
            .take()
            .unwrap()
            .write_all(input.as_bytes())
            .await
            .unwrap();
        assert_eq!(shell.wait_with_output().await.unwrap().stdout, b"n\n3\n");
    }
}

#[tokio::test]
async fn the_shell_prints_no_control_characters() {
    let text = "chr(27) || '[2J' || chr(155) || chr(127)";
    for format in ["table", "json"] {
        let sql = format!("SELECT {text} AS s; SELECT CAST({text} AS INT)");
        let run = process::run_to_exit(
            process::shell_without_account().args(["--format", format, "-c", &sql]),
        )
        .await;
        for output in [run.stdout, run.stderr] {
            assert!(
                output.contains("[2J") && !output.contains(|c: char| c.is_control() && c != '\n'),
                "{output:?}"
            );
        }
    }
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
async fn a_declared_numeric_column_accepts_quoted_numbers() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.write("in.json", r#"{"a":"12","d":"1.50"} {"a":"x","d":2}"#);
    session
        .run(&format!(
            "CREATE EXTERNAL TABLE f (a INT, d DECIMAL(10, 2)) STORED AS JSON LOCATION '{path}'"
        ))
        .await;
    assert_eq!(
        session.sorted_rows("FROM f").await,
        json!([[12, 1.5], [null, 2.0]])
    );
    assert_contains(&take_logs(), &["column a", "\"x\""]);
}
