//! Tests of the names under which fields, keys and the sides of a set operation are written.

use serde_json::{Value, json};

use crate::support::*;

/// The third has fields that a sample of the first two misses.
async fn people() -> Fixture {
    Fixture::with_sampled_table(with_ids(json!([
        { "k": 1, "home": { "town": "A" }, "work": { "town": "B" }, "pets": [{ "id": 7, "kind": "cat" }] },
        {},
        { "k": 3, "home": { "town": "C", "floor": 2 }, "pets": [{ "kind": "eel", "age": 1 }], "late": true },
    ])))
    .await
}

/// Returns what a query exports to JSON.
async fn exported(fixture: &Fixture, query: &str) -> Value {
    let folder = TempFolder::new();
    let path = folder.path("out.json");
    fixture.run(&format!("COPY ({query}) TO '{path}'")).await;
    folder.read_documents("out.json").into()
}

#[tokio::test]
async fn a_nested_field_is_written_under_its_own_name() {
    let fixture = people().await;
    let cases = [
        ("id, home.town", json!({ "id": "1", "town": "A" })),
        (
            "id, home.town, work['town'], pets[1].id, pets[1].kind",
            json!({ "id": "1", "home_town": "A", "work_town": "B", "pets_id": 7, "kind": "cat" }),
        ),
        (
            "id, home.town, work.town AS town, k AS home_town",
            json!({ "id": "1", "home_town_2": "A", "town": "B", "home_town": 1 }),
        ),
        ("id, pet.kind", json!({ "id": "1", "kind": "cat" })),
        (
            "id, pet.kind AS \"pet.kind\"",
            json!({ "id": "1", "pet.kind": "cat" }),
        ),
    ];
    for (items, expected) in cases {
        let plain = format!("SELECT {items} FROM t, UNNEST(t.pets) AS pet WHERE id = '1'");
        let grouped = format!("SELECT * FROM ({plain} GROUP BY ALL) s ORDER BY id");
        for query in [plain, grouped] {
            assert_eq!(
                exported(&fixture, &query).await,
                json!([expected]),
                "{query}"
            );
        }
    }

    let query = "SELECT id, pk, home.town FROM t WHERE id = '1'";
    for statement in [
        copy_to_u(query),
        format!("INSERT INTO cosmos.db.u BY NAME {query}"),
        format!(
            "MERGE INTO cosmos.db.u USING ({query}) s ON u.id = s.id WHEN NOT MATCHED THEN INSERT *"
        ),
    ] {
        fixture.run(&statement).await;
        let expected = with_ids(json!([{ "town": "A" }]));
        assert_eq!(fixture.take_copies().await, expected, "{statement}");
    }
    let folder = TempFolder::new();
    fixture
        .run(&format!("COPY ({query}) TO '{}'", folder.path("out.csv")))
        .await;
    assert_eq!(folder.read("out.csv"), "id,pk,town\n1,k1,A\n");
    fixture.run(&format!("CREATE TABLE kept AS {query}")).await;
    assert_eq!(fixture.scalar("SELECT town FROM kept").await, "A");
    let rows = fixture.cosmos.sql(query).await.unwrap();
    assert_eq!(rows.schema().field(2).name(), "t.home[town]");
}

#[tokio::test]
async fn a_wildcard_over_an_object_writes_the_whole_object() {
    let fixture = people().await;
    assert_eq!(
        exported(&fixture, "SELECT id, home.* FROM t").await,
        json!([{ "id": "1", "town": "A" }, { "id": "2" }, { "id": "3", "town": "C", "floor": 2 }])
    );
    assert_eq!(
        exported(&fixture, "SELECT t.id, pet.* FROM t, UNNEST(t.pets) AS pet").await,
        json!([
            { "id": "1", "pet_id": 7, "kind": "cat" },
            { "id": "3", "pet_id": null, "kind": "eel", "age": 1 },
        ])
    );
}

#[tokio::test]
async fn a_wildcard_over_using_copies_documents_with_the_key_of_either_side() {
    let fixture = people().await;
    let mut expected = fixture.db.documents("t").await;
    let other = "(VALUES (3, 'x'), (4, 'y')) a(k, tag)";
    for (document, tag) in expected
        .iter_mut()
        .zip([Value::Null, Value::Null, json!("x")])
    {
        document["tag"] = tag;
    }
    for from in [
        format!("t LEFT JOIN {other} USING (k)"),
        format!("{other} NATURAL RIGHT JOIN t"),
        format!("t FULL JOIN {other} USING (k) WHERE id IS NOT NULL"),
        format!("{other} FULL JOIN t USING (k) WHERE id IS NOT NULL"),
    ] {
        let written = exported(&fixture, &format!("SELECT * FROM {from}")).await;
        assert_eq!(written, json!(expected), "{from}");
    }
    let query =
        format!("SELECT * REPLACE ('new' AS id) FROM t FULL JOIN {other} USING (k) WHERE k = 4");
    assert_eq!(
        exported(&fixture, &query).await,
        json!([{ "id": "new", "k": 4, "tag": "y" }])
    );
}

#[tokio::test]
async fn a_wildcard_covers_only_the_table_that_it_names() {
    let fixture = people().await;
    fixture
        .run("CREATE TABLE cosmos.db.home AS SELECT '3' AS id")
        .await;
    fixture
        .run("CREATE VIEW datafusion.public.home AS SELECT * FROM t")
        .await;
    for (query, expected) in [
        (
            "SELECT p.*, P.k FROM cosmos.db.home p JOIN t P ON p.id = P.id",
            json!([{ "id": "3", "k": 3 }]),
        ),
        (
            "SELECT db.home.*, public.home.k FROM cosmos.db.home JOIN home ON db.home.id = public.home.id",
            json!([{ "id": "3", "k": 3 }]),
        ),
        (
            "SELECT home.id, t.home.* FROM t JOIN home ON t.id = home.id WHERE t.id = '3'",
            json!([{ "id": "3", "town": "C", "floor": 2 }]),
        ),
    ] {
        assert_eq!(exported(&fixture, query).await, expected, "{query}");
    }
}

#[tokio::test]
async fn wildcards_over_inferred_tables_pair_by_name_or_are_reported() {
    let fixture = Fixture::with_sampled_table(with_ids(json!([{ "low": 1, "high": 9 }]))).await;
    for (name, body) in [
        ("swapped", json!({ "high": 9, "low": 1 })),
        ("other", json!({ "max": 9, "min": 1 })),
    ] {
        fixture.db.create_container(name, &["/pk"], json!({})).await;
        fixture.db.upsert(name, &with_ids(json!([body]))).await;
        fixture.run(&table_ddl(name, "", "")).await;
    }
    fixture
        .run("CREATE VIEW seen AS SELECT * FROM swapped")
        .await;
    for (operation, count) in [
        ("EXCEPT SELECT * FROM swapped", 0),
        ("INTERSECT SELECT * FROM seen", 1),
        (
            "UNION (SELECT s.* FROM (SELECT * FROM swapped) s) UNION SELECT * FROM t",
            1,
        ),
        ("EXCEPT BY NAME SELECT high, low, pk, id FROM swapped", 0),
    ] {
        let query = format!("SELECT * FROM t {operation}");
        assert_eq!(fixture.row_count(&query).await, count, "{query}");
        assert_eq!(take_logs(), "", "{query}");
    }

    let mismatched = "SELECT * FROM t EXCEPT SELECT * FROM other";
    assert_eq!(fixture.row_count(mismatched).await, 1);
    assert_contains(&take_logs(), &["low with max", "EXCEPT BY NAME"]);
    let delete = format!("DELETE FROM t WHERE id IN (SELECT id FROM ({mismatched}))");
    assert_contains(&fixture.error(&delete).await, &["by position"]);

    let after_list = |last: &str| {
        format!("SELECT 'a', 'b', 0, 1 UNION ALL SELECT * FROM t UNION ALL SELECT * FROM {last}")
    };
    fixture.run(&after_list("t")).await;
    assert_eq!(take_logs(), "");
    fixture.run(&after_list("swapped")).await;
    assert_contains(&take_logs(), &["low with high", "by position"]);

    // Whole documents are copied, however their columns pair.
    let both = "SELECT * FROM t UNION ALL SELECT * FROM other";
    assert_eq!(exported(&fixture, both).await.as_array().unwrap().len(), 2);
    let to_csv = format!("COPY ({both}) TO '{}'", TempFolder::new().path("out.csv"));
    assert_contains(&fixture.error(&to_csv).await, &["UNION BY NAME"]);
}
