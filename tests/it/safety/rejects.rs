//! The bad rows of a load: where they are saved, and which records of a file can be among them.

use serde_json::{Value, json};

use super::helpers::*;
use crate::change::helpers::write_concurrently;
use crate::support::*;

/// Returns a fixture with an empty container, whose writes save their bad rows and go on.
async fn rejecting() -> (Fixture, TempFolder) {
    let (fixture, folder) = (Fixture::with_container(Vec::new()).await, TempFolder::new());
    fixture.cosmos.enable_files();
    set(&fixture, "write.onBadRow", "Continue").await;
    set(&fixture, "write.rejectsLocation", folder.path("rejects")).await;
    (fixture, folder)
}

/// Returns the saved rows in the order of their lines, and removes their one file.
fn take_rejects(folder: &TempFolder) -> Vec<Value> {
    let [name] = &folder.list("rejects")[..] else {
        panic!("{:?}", folder.list("rejects"));
    };
    let mut rows = folder.read_documents(&format!("rejects/{name}"));
    rows.sort_by_key(|row| row["line"].as_u64());
    std::fs::remove_file(folder.path(&format!("rejects/{name}"))).unwrap();
    rows
}

fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}

async fn ids(fixture: &Fixture) -> Value {
    column(&stored(fixture).await, "id")
}

#[tokio::test]
async fn a_bad_row_is_saved_with_its_place_and_can_be_loaded_again() {
    let (fixture, folder) = rejecting().await;
    let file = folder.write(
        "in.csv",
        "id,pk,n\na,p,1\n\nb/c,p,2\n\"d\ne\",p,3\nf,p\ng,p,4,5\nh,p,6\n",
    );
    let load = format!("INSERT INTO cosmos.db.t SELECT * FROM '{file}' WHERE n > 0");
    assert_eq!(fixture.scalar(&load).await, 2);
    assert_contains(
        &take_logs(),
        &["4 bad rows were left out", "saved in", "line 4,"],
    );

    let again = format!(
        "INSERT INTO cosmos.db.t (_rawBody) SELECT replace(to_json(document), '/', '-') \
         FROM '{}' WHERE id = 'b/c'",
        folder.path("rejects/")
    );
    assert_eq!(fixture.scalar(&again).await, 1);
    assert_eq!(
        stored(&fixture).await[1],
        json!({"id": "b-c", "pk": "p", "n": 2})
    );

    let rows = take_rejects(&folder);
    assert_eq!(column(&rows, "line"), json!([4, 5, 7, 8]));
    assert_eq!(column(&rows, "text"), json!([null, null, "f,p", "g,p,4,5"]));
    assert_eq!(rows[0]["document"], json!({"id": "b/c", "pk": "p", "n": 2}));
    assert!(rows.iter().all(|row| row["file"] == file));
    assert_contains(
        rows[2]["error"].as_str().unwrap(),
        &["line 7", "2 cells for 3 columns"],
    );
}

#[tokio::test]
async fn a_broken_record_costs_no_other_and_no_part_of_it_is_loaded() {
    let good = |id: &str| format!(r#"{{"id":"{id}","pk":"p"}}"#);
    for broken in [
        r#"{"id":"b","#,
        r#"{"id":"b","pk":"p","x":"#,
        r#"{"id":"b","pk":"p","x":["#,
        r#"{"id":"b","pk":"p"#,
        r#"{"id":"b","pk":"p"}, "x": 1}"#,
        r#"{"id":"b","pk":"p"} garbage"#,
        "{\n  \"id\": \"b\",\n  \"x\": [\n    {\"id\": \"inner\"} oops\n  ]\n}",
        "[1, 2]",
        "null",
    ] {
        for line_end in ["\n", "\r\n"] {
            let (fixture, folder) = rejecting().await;
            let text = [&good("a"), broken, &good("c"), &good("d")].join(line_end);
            let file = folder.write("in.jsonl", text);
            fixture.run(&copy_to_t(&format!("FROM '{file}'"), "")).await;
            assert_eq!(ids(&fixture).await, json!(["a", "c", "d"]), "{broken}");
            let rows = take_rejects(&folder);
            assert_eq!(column(&rows, "text"), json!([broken]));
            assert_eq!(rows[0]["line"], 2);
            assert_contains(rows[0]["error"].as_str().unwrap(), &["line 2"]);
        }
    }
}

#[tokio::test]
async fn lines_are_counted_through_a_file_of_many_chunks() {
    let (fixture, folder) = rejecting().await;
    let padding = "x".repeat(1000);
    for (name, header) in [("in.jsonl", "\n"), ("in.csv", "id,pk,x\n")] {
        let line = |n: usize| match (name, n % 500) {
            ("in.csv", 0) => format!("{n},\"a,b\" c\",d\n"),
            ("in.csv", _) => format!("i{n},p,{padding}\n"),
            (_, 0) => "{\"id\":\n".to_owned(),
            _ => format!("{{\"id\":\"i{n}\",\"pk\":\"p\",\"x\":\"{padding}\"}}\n"),
        };
        let file = folder.write(
            name,
            header.to_owned() + &(2..3200).map(line).collect::<String>(),
        );
        let query =
            format!("SELECT id || '/' AS id, pk FROM '{file}' WHERE id IN ('i1001', 'i3199')");
        fixture.run(&copy_to_t(&query, "")).await;
        let lines = json!([500, 1000, 1001, 1500, 2000, 2500, 3000, 3199]);
        assert_eq!(column(&take_rejects(&folder), "line"), lines, "{name}");
    }
}

#[tokio::test]
async fn a_value_that_does_not_fit_a_declared_type_fails_only_its_row() {
    let (fixture, folder) = rejecting().await;
    let columns = "id VARCHAR, pk VARCHAR, n BIGINT";
    let csv = folder.write("in.csv", "id,pk,n\na,p,1\nb,p,many\nc,p,\n");
    let lines = r#"{"id":"a","pk":"p","n":1}

{"id":"b","pk":"p","n":"many"}
{"id":"c","pk":"p"}"#;
    let json = folder.write("in.json", lines);
    fixture.declare_table(columns, "").await;
    for (name, file) in [("CSV", &csv), ("JSON", &json)] {
        let ddl =
            format!("CREATE EXTERNAL TABLE {name}s ({columns}) STORED AS {name} LOCATION '{file}'");
        fixture.run(&ddl).await;
    }
    for sql in [
        "INSERT INTO cosmos.db.t SELECT * FROM CSVs".to_owned(),
        "INSERT INTO cosmos.db.t SELECT * FROM JSONs".to_owned(),
        format!("INSERT INTO t SELECT * FROM '{csv}'"),
        format!("INSERT INTO t (id, pk, n) SELECT id, pk, n FROM '{csv}'"),
    ] {
        fixture.run(&sql).await;
        let expected = [
            json!({"id": "a", "pk": "p", "n": 1}),
            json!({"id": "c", "pk": "p", "n": null}),
        ];
        assert_eq!(stored(&fixture).await, expected, "{sql}");
        let rows = take_rejects(&folder);
        assert_eq!(
            column(&rows, "document"),
            json!([{"id": "b", "pk": "p", "n": "many"}]),
            "{sql}"
        );
        assert_eq!(rows[0]["line"], 3, "{sql}");
        fixture.run("TRUNCATE t").await;
    }
}

#[tokio::test]
async fn a_record_is_not_left_out_where_its_absence_would_change_other_documents() {
    let (fixture, folder) = rejecting().await;
    fixture.db.upsert("t", &numbered(0..2)).await;
    let file = folder.write(
        "in.jsonl",
        "{\"id\":\"0\",\"pk\":\"k0\",\"n\":5}\n{\"id\":\"1\",\n",
    );
    let merge = format!("MERGE INTO cosmos.db.t t USING '{file}' s ON t.id = s.id");
    for sql in [
        format!("{merge} WHEN NOT MATCHED BY SOURCE THEN DELETE"),
        format!("{merge} WHEN NOT MATCHED THEN INSERT * WHEN NOT MATCHED BY SOURCE THEN DELETE"),
        format!("DELETE FROM cosmos.db.t WHERE id NOT IN (SELECT id FROM '{file}')"),
        copy_to_t(
            &format!("SELECT pk AS id, pk, sum(n) AS n FROM '{file}' GROUP BY pk"),
            "",
        ),
        copy_to_t(
            &format!("FROM '{file}'"),
            "'write.bulk.transactional' 'true'",
        ),
        copy_to_t(&format!("FROM '{file}'"), "'write.onBadRow' 'Fail'"),
        format!("SELECT count(*) FROM '{file}'"),
    ] {
        assert_contains(&fixture.error(&sql).await, &["cannot read", "line 2"]);
        assert_eq!(stored(&fixture).await, numbered(0..2), "{sql}");
    }

    // The conflict has the file read a second time.
    write_concurrently(&fixture, numbered(0..1).remove(0), None);
    let sql = format!("{merge} WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *");
    assert_eq!(fixture.scalar(&sql).await, 1);
    assert_eq!(column(&take_rejects(&folder), "line"), json!([2]));
}

#[tokio::test]
async fn the_place_of_a_row_goes_through_joins_unions_and_views() {
    let (fixture, folder) = rejecting().await;
    let file = folder.write(
        "in.jsonl",
        "oops\n{\"id\":\"a/\",\"pk\":\"p\",\"tags\":[1]}\n",
    );
    fixture
        .run(&format!("CREATE VIEW v AS SELECT * FROM '{file}'"))
        .await;
    for query in [
        "SELECT * FROM v ORDER BY id LIMIT 5",
        "SELECT v.id, v.pk FROM (VALUES ('p')) k(pk) JOIN v ON v.pk = k.pk",
        "SELECT id, pk FROM v UNION ALL SELECT 'b', 'p'",
        "SELECT id, pk, unnest(tags) AS tag FROM v",
    ] {
        fixture.run(&copy_to_t(query, "")).await;
        assert_eq!(
            column(&take_rejects(&folder), "line"),
            json!([1, 2]),
            "{query}"
        );
    }
    assert_eq!(stored(&fixture).await, [json!({"id": "b", "pk": "p"})]);
}

#[tokio::test]
async fn a_row_that_the_service_or_json_refuses_is_saved_too() {
    let (fixture, folder) = rejecting().await;
    let rows = "SELECT 'a' AS id, 'p' AS pk, 1 AS n";
    fixture
        .run(&copy_to_t(rows, "'write.strategy' 'ItemPatch'"))
        .await;
    let saved = take_rejects(&folder).remove(0);
    assert_eq!(saved["document"], json!({"id": "a", "pk": "p", "n": 1}));
    assert_eq!(saved["partitionKey"], r#"["p"]"#);

    fixture
        .run(&copy_to_t(
            &format!("{rows}, 'NaN'::DOUBLE AS x, 2 AS y"),
            "",
        ))
        .await;
    let saved = take_rejects(&folder).remove(0);
    assert_eq!(
        saved["document"],
        json!({"id": "a", "pk": "p", "n": 1, "x": null, "y": 2})
    );
}

#[tokio::test]
async fn too_many_bad_rows_or_a_folder_that_cannot_be_written_end_the_load() {
    let (fixture, folder) = rejecting().await;
    let file = folder.write("in.csv", "id,pk\na,p\nb\nc/,p\nd\n");
    let load = copy_to_t(&format!("FROM '{file}'"), "");
    set(&fixture, "write.maxRejects", 3).await;
    assert_eq!(fixture.scalar(&load).await, 1);
    assert_eq!(take_rejects(&folder).len(), 3);
    for max in [2, 1] {
        set(&fixture, "write.maxRejects", max).await;
        assert_contains(&fixture.error(&load).await, &["write.maxRejects"]);
        assert_eq!(take_rejects(&folder).len(), max + 1);
    }
    set(&fixture, "write.rejectsLocation", format!("{file}/rejects")).await;
    assert_contains(&fixture.error(&load).await, &["cannot save the bad rows"]);
}
