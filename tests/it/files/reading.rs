//! Tests of what JSON and CSV share: large files, folders, damaged files and pipes.

use serde_json::{Value, json};

use super::helpers::utf16;
use crate::support::*;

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

/// Each file has text that looks like the start of a record, wherever its chunks are cut.
#[tokio::test]
async fn a_large_file_is_read_in_order_whatever_its_records_hold() {
    const ROWS: usize = 12_000;
    let note = |n: usize| "n,note\n7,\"x\n".repeat(if n == 5000 { 250_000 } else { n % 30 });
    let document = |n: usize| json!({ "n": n, "in": [{ "n": 0 }, { "n": 0 }], "note": note(n) });
    let joined = |record: &dyn Fn(usize) -> String, separator: &str| {
        (0..ROWS).map(record).collect::<Vec<_>>().join(separator)
    };
    let compact = |n| document(n).to_string();
    let row = |n| format!("{n},\"{}\"", note(n).replace('"', "\"\""));
    let files = [
        ("lines.json", joined(&compact, "\r\n")),
        ("array.json", format!("[{}]", joined(&compact, ","))),
        ("arrays.json", format!("[{}]", joined(&compact, "]\n["))),
        (
            "broken.json",
            joined(&compact, "\n").replace("},{", "},\n{"),
        ),
        ("lines.csv", format!("n,note\n{}", joined(&row, "\n"))),
        ("mac.csv", format!("n,note\r{}\r", joined(&row, "\r"))),
    ];
    let expected: Value = (0..ROWS).map(|n| json!([n, note(n).len()])).collect();
    let (session, folder) = (Session::for_files(), TempFolder::new());
    session
        .run("SET datafusion.optimizer.enable_round_robin_repartition = false")
        .await;
    for (name, text) in files {
        let sql = format!("SELECT n, length(note) FROM '{}'", folder.write(name, text));
        assert!(session.rows_in_order(&sql).await == expected, "{name}");
    }
    assert_eq!(take_logs(), "");
}

#[tokio::test]
async fn a_limit_on_inference_counts_records_across_chunks_and_files() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let padding = "x".repeat(1000);
    folder.write(
        "in/a.json",
        format!("{{\"a\":\"{padding}\"}}\n").repeat(1500),
    );
    folder.write(
        "in/b.json",
        format!("{{\"b\":\"{padding}\"}}\n").repeat(1500) + "{\"c\":1}",
    );
    for (limit, columns) in [(1500, 1), (1501, 2), (3000, 2), (3001, 3)] {
        let create = format!(
            "CREATE OR REPLACE EXTERNAL TABLE f STORED AS JSON LOCATION '{}' \
             OPTIONS (schema_infer_max_rec {limit})",
            folder.path("in/")
        );
        session.run(&create).await;
        assert_eq!(session.row_count("DESCRIBE f").await, columns, "{limit}");
    }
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
async fn a_path_that_exists_is_no_pattern() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    for (name, n) in [
        ("r[1].csv", 1),
        ("r1.csv", 2),
        ("d[1]/a.csv", 3),
        ("d1/a.csv", 4),
    ] {
        folder.write(name, format!("n\n{n}\n"));
    }
    for (path, n) in [
        ("r[1].csv", 1),
        ("r[12].csv", 2),
        ("d[1]/", 3),
        ("d[1]/*.csv", 3),
    ] {
        let sql = format!("FROM '{}'", folder.path(path));
        assert_eq!(session.sorted_rows(&sql).await, json!([[n]]), "{path}");
    }
}

#[tokio::test]
async fn a_filter_finds_folders_however_their_values_are_spelled() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    folder.write("in/month=03/at=10%3A30/a.csv", "n\n1\n");
    folder.write("in/month=4/at=11%3A30/a.csv", "n\n2\n");
    let create = format!(
        "CREATE EXTERNAL TABLE f (n INT, month INT, at VARCHAR) STORED AS CSV \
         PARTITIONED BY (month, at) LOCATION '{}'",
        folder.path("in/")
    );
    session.run(&create).await;
    assert_eq!(session.scalar("SELECT n FROM f WHERE month = 3").await, 1);
    assert_eq!(
        session
            .scalar("SELECT n FROM f WHERE month = 4 AND at = '11:30'")
            .await,
        2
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

#[cfg(unix)]
#[tokio::test]
async fn the_shell_reads_a_pipe() {
    use std::process::Stdio;

    use tokio::io::AsyncWriteExt;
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
async fn a_number_that_may_be_rounded_is_reported() {
    let (fixture, folder) = (
        Fixture::with_sampled_table(Vec::new()).await,
        TempFolder::new(),
    );
    let cases = [
        (
            ["7310000000000000.25", "1"],
            "more digits than a double keeps",
        ),
        (
            ["9007199254740993", "0.5"],
            "more digits than a double keeps",
        ),
        (["9007199254740993", "1"], "the service may round"),
        (["0.10000000000000001", "1.2345678901234566e-7"], ""),
        (["9007199254740992", "1000000000000000000"], ""),
    ];
    for (numbers, warning) in cases {
        for (at, number) in numbers.iter().enumerate() {
            folder.write(
                &format!("csv/{at}.csv"),
                format!("id,pk,x\na{at},p,{number}\n"),
            );
            folder.write(
                &format!("json/{at}.json"),
                format!(r#"{{"id":"a{at}","pk":"p","x":{number}}}"#),
            );
        }
        for (format, columns) in [("csv", "*"), ("json", "*"), ("json", "id, pk, x")] {
            let query = format!(
                "SELECT {columns} FROM '{}'",
                folder.path(&format!("{format}/"))
            );
            fixture.run(&copy_to_u(&query)).await;
            let logs = take_logs();
            assert_contains(&logs, &[warning]);
            assert_eq!(
                logs.contains("column x"),
                !warning.is_empty(),
                "{numbers:?} in {format}"
            );
        }
    }
}

#[tokio::test]
async fn an_option_without_effect_is_reported() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let copy = |name: &str| format!("COPY (SELECT 1 AS n) TO '{}'", folder.path(name));
    let table = |columns: &str, name: &str| {
        let (format, path) = (name.rsplit('.').next().unwrap(), folder.path(name));
        format!("CREATE OR REPLACE EXTERNAL TABLE f {columns} STORED AS {format} LOCATION '{path}'")
    };
    for (statement, option, reason) in [
        (copy("a.csv"), "truncated_rows true", "for reading"),
        (copy("a.json"), "schema_infer_max_rec 5", "for reading"),
        (copy("a.parquet"), "pushdown_filters true", "for reading"),
        (copy("a.parquet"), "'compression::m' 'snappy'", "no column"),
        (
            copy("a.csv"),
            "compression_level 3",
            "nothing is compressed",
        ),
        (copy("a.csv"), "'execution.batch_size' 3", "SET"),
        (table("", "a.csv"), "quote_style 'always'", "for writing"),
        (
            table("", "a.parquet"),
            "max_row_group_size 5",
            "for writing",
        ),
        (table("", "a.csv"), "date_format '%d'", "only declared"),
        (
            table("(n INT)", "a.json"),
            "schema_infer_max_rec 5",
            "are declared",
        ),
        (copy("a.csv.gz"), "compression_level 3", ""),
        (copy("a.parquet"), "'compression::n' 'snappy'", ""),
        (table("", "a.parquet"), "pushdown_filters true", ""),
    ] {
        session
            .run(&format!("{statement} OPTIONS ({option})"))
            .await;
        let logs = take_logs();
        assert_contains(&logs, &[reason]);
        assert_eq!(logs.contains("no effect"), !reason.is_empty(), "{option}");
    }
}

#[tokio::test]
async fn a_network_share_needs_a_drive_letter() {
    let session = Session::for_files();
    for sql in [
        "FROM 'file://server/share/a.csv'",
        "COPY (SELECT 1) TO 'file://server/share/a.csv'",
    ] {
        assert_contains(&session.error(sql).await, &["drive letter"]);
    }
}
