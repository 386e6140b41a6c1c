//! Tests of the `cosmos-sql` binary.

use std::process::Stdio;

use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::support::process::{run_to_exit, shell_without_account, start_server};
use crate::support::*;

#[tokio::test]
async fn the_demo_answers_with_no_account() {
    let sql = "SELECT count(*) AS n, count(DISTINCT shipTo.zip) AS zips FROM cosmos.shop.orders o \
               JOIN cosmos.shop.customers c ON o.customerId = c.id";
    let output =
        run_to_exit(shell_without_account().args(["--demo", "--format", "ndjson", "-c", sql]))
            .await;
    assert_eq!(
        (output.code, output.stdout.as_str()),
        (Some(0), "{\"n\":400,\"zips\":7}\n")
    );
    assert_contains(&output.stderr, &["1 row in ", " RU"]);
}

#[tokio::test]
async fn stdout_holds_only_results_in_each_format() {
    let rows = "CREATE VIEW v AS SELECT * FROM (VALUES (1, 'é, \"x\"', [1, NULL]), \
                (22, NULL, NULL)) t(n, Text, list); SELECT * FROM v";
    let cases = [
        (
            "ndjson",
            "{\"n\":1,\"Text\":\"é, \\\"x\\\"\",\"list\":[1,null]}\n\
             {\"n\":22,\"Text\":null,\"list\":null}\n",
            "",
        ),
        (
            "json",
            "[\n{\"n\":1,\"Text\":\"é, \\\"x\\\"\",\"list\":[1,null]},\n\
             {\"n\":22,\"Text\":null,\"list\":null}\n]\n",
            "[]\n",
        ),
        (
            "csv",
            "n,Text,list\n1,\"é, \"\"x\"\"\",\"[1,null]\"\n22,,\n",
            "n\n",
        ),
        (
            "markdown",
            "| n | Text | list |\n| ---: | --- | --- |\n\
             | 1 | é, \"x\" | [1,null] |\n| 22 | NULL | NULL |\n",
            "\n| n |\n| ---: |\n",
        ),
        (
            "table",
            "+----+--------+----------+\n\
             |  n | Text   | list     |\n\
             +----+--------+----------+\n\
             |  1 | é, \"x\" | [1,null] |\n\
             | 22 | NULL   | NULL     |\n\
             +----+--------+----------+\n",
            "+---+\n| n |\n+---+\n",
        ),
    ];
    for (format, expected, when_empty) in cases {
        let output = run_to_exit(shell_without_account().args([
            "--format",
            format,
            "-c",
            rows,
            "-c",
            "SELECT n FROM v WHERE n < 0",
        ]))
        .await;
        assert_eq!(output.stdout, format!("{expected}{when_empty}"));
    }
}

#[tokio::test]
async fn a_markdown_cell_cannot_break_its_table() {
    let sql = r"SELECT 'a|b' || chr(10) || '<i>\' AS s";
    let output =
        run_to_exit(shell_without_account().args(["--format", "markdown", "-c", sql])).await;
    assert_eq!(output.stdout.lines().last(), Some(r"| a\|b<br>\<i>\\ |"));
}

#[tokio::test]
async fn scripts_run_in_order_and_the_first_error_ends_them() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let utf16: Vec<u8> = "\u{feff}-- saved on Windows\r\nSELECT 'Köln' AS b;\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    std::fs::write(&file, utf16).unwrap();
    let arguments = [
        "--format",
        "csv",
        "-c",
        "SELECT 1 AS a",
        "-f",
        file.path().to_str().unwrap(),
        "-c",
        "SELECT nothing; SELECT 3",
    ];
    let output = run_to_exit(shell_without_account().args(arguments)).await;
    assert_eq!(
        (output.code, output.stdout.as_str()),
        (Some(1), "a\n1\nb\nKöln\n")
    );
    assert_contains(&output.stderr, &["error: ", "nothing"]);

    let mut piped = shell_without_account()
        .args(["--format", "csv"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    piped
        .stdin
        .take()
        .unwrap()
        .write_all(b"SELECT 5 AS c")
        .await
        .unwrap();
    assert_eq!(piped.wait_with_output().await.unwrap().stdout, b"c\n5\n");
}

#[tokio::test]
async fn the_account_comes_from_the_environment_or_from_flags() {
    let (fixture, other) = (
        Fixture::with_container(with_ids(json!([{ "n": "misfit" }]))).await,
        Fixture::empty(1).await,
    );
    let query = [
        "--format",
        "csv",
        "-c",
        &table_ddl("t", NUMBERED_COLUMNS, ""),
        "-c",
        "SELECT id, n FROM t",
    ];
    let connection = format!(
        " accountkey={ACCOUNT_KEY} ;\r\nAccountEndpoint = {}/;",
        fixture.proxy.url
    );
    let (mut by_string, mut by_flags) = (shell_without_account(), shell_without_account());
    by_string.env("COSMOS_CONNECTION_STRING", connection);
    by_flags.args(["--endpoint", &fixture.proxy.url, "--key", ACCOUNT_KEY]);
    for mut shell in [fixture.shell(), by_string, by_flags] {
        let output = run_to_exit(shell.args(query)).await;
        assert_eq!(output.stdout, "id,n\n1,\n");
        assert_contains(&output.stderr, &["warning: in db/t, column n"]);
    }
    let redirected = run_to_exit(
        fixture
            .shell()
            .args(["--endpoint", &other.proxy.url])
            .args(query),
    )
    .await;
    assert_contains(&redirected.stderr, &["no credentials for"]);
    assert!(other.proxy.take_log().metadata.is_empty());
}

#[tokio::test]
async fn the_local_time_zone_mode_writes_and_reads_local_midnight() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let table = table_ddl(
        "t",
        "id VARCHAR, pk VARCHAR, d DATE",
        "'serialization.dateTimeConversionMode' 'AlwaysEpochMillisecondsWithSystemDefaultTimezone'",
    );
    let script = format!(
        "{table}; INSERT INTO t VALUES ('1', 'k1', DATE '2024-03-01'); \
         SELECT d FROM t WHERE d = DATE '2024-03-01'"
    );
    let output = run_to_exit(
        fixture
            .shell()
            .env("TZ", "JST-9")
            .args(["--format", "csv", "-c", &script]),
    )
    .await;
    assert_eq!(output.stdout, "count\n1\nd\n2024-03-01\n");
    assert_eq!(
        fixture.db.documents("t").await[0]["d"],
        1_709_251_200_000_i64 - 9 * 3_600_000
    );
}

#[tokio::test]
async fn the_closing_line_says_what_happened_to_the_documents() {
    let fixture = Fixture::with_container(numbered(0..3)).await;
    let patch = copy_to_t(
        "SELECT column1 AS id, 'k' || column1 AS pk, 7 AS n FROM (VALUES ('0'), ('9'))",
        "'write.strategy' 'ItemBulkUpdate'",
    );
    for (sql, expected) in [
        (
            "INSERT INTO cosmos.db.t (id, pk) VALUES ('0', 'k0'), ('7', 'k7'), ('8', 'k8')",
            "2 documents inserted, 1 replaced in ",
        ),
        (
            "UPDATE cosmos.db.t SET g = 'x' WHERE n = 1",
            "1 document updated in ",
        ),
        (&patch, "1 document inserted, 1 updated in "),
        (
            "DELETE FROM cosmos.db.t WHERE n = 7",
            "2 documents deleted in ",
        ),
        ("TRUNCATE cosmos.db.t", "4 documents deleted in "),
        ("DELETE FROM cosmos.db.t", "no documents changed in "),
    ] {
        let output = run_to_exit(fixture.shell().args(["-c", sql])).await;
        assert_contains(&output.stderr, &[expected]);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn rows_stream_and_an_interrupt_cancels() {
    let fixture = Fixture::with_container(numbered(0..1)).await;
    let follow = "CREATE UNBOUNDED EXTERNAL TABLE f (id VARCHAR) \
                  STORED AS COSMOS_CHANGE_FEED LOCATION 'db/t'; SELECT id FROM f";
    let mut shell = fixture.shell().args(["-c", follow]).spawn().unwrap();
    let mut lines = BufReader::new(shell.stdout.take().unwrap()).lines();
    while lines.next_line().await.unwrap().unwrap() != "| 0  |" {}
    fixture.db.upsert("t", &numbered(1..2)).await;
    assert_eq!(lines.next_line().await.unwrap().unwrap(), "| 1  |");

    process::interrupt(&shell);
    let output = shell.wait_with_output().await.unwrap();
    assert_eq!(output.status.code(), Some(130));
    assert_contains(
        &String::from_utf8_lossy(&output.stderr),
        &["cancelled", " RU"],
    );
}

#[cfg(unix)]
#[tokio::test]
async fn sigterm_leaves_nothing_of_an_export() {
    let folder = TempFolder::new();
    folder.write("out/old.csv", "kept");
    let copy = format!(
        "COPY (SELECT * FROM range(1000000000000)) TO '{}'",
        folder.path("out/old.csv")
    );
    let mut shell = shell_without_account().args(["-c", &copy]).spawn().unwrap();
    wait_until(async || folder.list("out").len() > 1).await;
    process::send_signal(&shell, nix::sys::signal::SIGTERM);
    assert_eq!(shell.wait().await.unwrap().code(), Some(143));
    assert_eq!(folder.list("out"), ["old.csv"]);
    assert_eq!(folder.read("out/old.csv"), "kept");
}

#[cfg(unix)]
#[tokio::test]
async fn an_export_to_a_disk_that_fills_up_says_so() {
    let folder = TempFolder::new();
    folder.write("out/old.txt", "");
    for name in ["a.csv", "a.json.gz", "a.parquet"] {
        let copy = format!(
            "COPY (SELECT md5(value::VARCHAR) AS s FROM range(5000)) TO '{}'",
            folder.path(&format!("out/{name}"))
        );
        // A limit on the size of files stands for the full disk.
        let script = r#"trap '' XFSZ; ulimit -f 8; exec "$0" -c "$1""#;
        let mut command = tokio::process::Command::new("/bin/sh");
        command.env_clear().env("COSMOS_DISABLE_IMDS", "1");
        command.args(["-c", script, env!("CARGO_BIN_EXE_cosmos-sql"), &copy]);
        let stderr = run_to_exit(&mut command).await.stderr;
        assert_contains(&stderr, &["File too large"]);
        assert!(!stderr.contains("bug"), "{stderr}");
        assert_eq!(folder.list("out"), ["old.txt"]);
    }
}

#[tokio::test]
async fn every_type_prints_as_valid_json() {
    let sql = "SELECT [MAP {7: 'low'}] AS levels, {d: arrow_cast(0, 'Decimal128(5, -2)')} AS zero";
    let output = run_to_exit(shell_without_account().args(["--format", "ndjson", "-c", sql])).await;
    assert_eq!(
        output.stdout,
        "{\"levels\":[{\"7\":\"low\"}],\"zero\":{\"d\":0}}\n"
    );
}

#[tokio::test]
async fn the_emulator_serves_as_many_partitions_as_asked() {
    let emulator =
        start_server(shell_without_account().args(["emulator", "--partitions", "7"])).await;
    let script =
        "CREATE DATABASE cosmos.d; CREATE TABLE cosmos.d.c; EXPLAIN SELECT * FROM cosmos.d.c";
    let output = run_to_exit(shell_without_account().args([
        "--endpoint",
        &emulator.url,
        "--key",
        ACCOUNT_KEY,
        "-c",
        script,
    ]))
    .await;
    assert_contains(&output.stdout, &["ranges=7 of 7"]);
}

#[tokio::test]
async fn help_has_examples_and_completions_know_the_flags() {
    assert_contains(
        &run_to_exit(shell_without_account().arg("--help"))
            .await
            .stdout,
        &["Examples:", "cosmos-sql --demo"],
    );
    assert_contains(
        &run_to_exit(shell_without_account().args(["completions", "bash"]))
            .await
            .stdout,
        &["--workers"],
    );
}

#[tokio::test]
async fn the_sql_examples_run_on_the_demo() {
    for (name, expected) in [
        ("spark_quickstart", r#"{"id":"owl","name":"Barn owl"}"#),
        ("throughput_control", "NightlyLoad.client"),
    ] {
        let file = format!("{}/examples/{name}.sql", env!("CARGO_MANIFEST_DIR"));
        let output = run_to_exit(
            shell_without_account().args(["--demo", "--format", "ndjson", "-f", &file]),
        )
        .await;
        assert_eq!(output.code, Some(0), "{}", output.stderr);
        assert_contains(&output.stdout, &[expected]);
    }
}

#[tokio::test]
async fn listing_samples_nothing_and_files_are_read_by_name() {
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..3)).await,
        tempfile::TempDir::new().unwrap(),
    );
    std::fs::write(folder.path().join("one.csv"), "n\n1\n").unwrap();
    let sql = "SHOW TABLES; SELECT * FROM 'one.csv'";
    let output = run_to_exit(
        fixture
            .shell()
            .current_dir(&folder)
            .args(["--format", "csv", "-c", sql]),
    )
    .await;
    assert_eq!(
        output.stdout,
        "table_catalog,table_schema,table_name,table_type\ncosmos,db,t,BASE TABLE\nn\n1\n"
    );
    assert!(fixture.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn the_shell_prints_no_control_characters() {
    let text = "chr(27) || '[2J' || chr(155) || chr(127)";
    for format in ["table", "json", "markdown"] {
        let sql = format!("SELECT {text} AS s; SELECT CAST({text} AS INT)");
        let run = run_to_exit(shell_without_account().args(["--format", format, "-c", &sql])).await;
        for output in [run.stdout, run.stderr] {
            assert!(
                output.contains("[2J") && !output.contains(|c: char| c.is_control() && c != '\n'),
                "{output:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_key_can_be_given_before_its_endpoint() {
    let fixture = Fixture::empty(1).await;
    let (key, endpoint) = (
        format!("accountKey={ACCOUNT_KEY}"),
        format!("accountEndpoint={}", fixture.proxy.url),
    );
    for sign_in in [
        ["-o", &key, "-o", &endpoint],
        ["-o", &endpoint, "-o", &key],
        ["--key", ACCOUNT_KEY, "-o", &endpoint],
    ] {
        let mut shell = shell_without_account();
        let output =
            run_to_exit(
                shell
                    .args(sign_in)
                    .args(["--format", "csv", "-c", "SHOW DATABASES"]),
            )
            .await;
        assert_eq!(output.stdout, "database_name\ndb\n", "{}", output.stderr);
    }
}
