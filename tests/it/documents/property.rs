//! Property tests: copies and updates keep random documents intact, although the schema is inferred
//! from only two of them.

use datafusion_cosmosdb::{CosmosOptions, write_dataframe};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use crate::support::property::{generate, seeded_runner};
use crate::support::*;

/// Picks from only a few names, so that each name occurs with many types of value.
fn property_name() -> impl Strategy<Value = String> {
    prop::sample::select(vec!["a", "b", "c", "A", "a.b", "é \"/~", "list"]).prop_map(str::to_owned)
}

/// Generates JSON of up to three levels, from scalars that are easy to confuse or to corrupt.
fn json_value() -> impl Strategy<Value = Value> {
    let scalars = json!([
        null,
        true,
        false,
        0,
        7,
        -1,
        19.99,
        1e100,
        9_007_199_254_740_993_i64,
        "",
        "7",
        "null",
        "!",
        "é\n\\",
        "{\"a\":1}",
        "2024-03-01T10:00:00Z"
    ]);
    prop::sample::select(scalars.as_array().unwrap().clone()).prop_recursive(3, 12, 3, |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            prop::collection::vec((property_name(), inner), 0..3).prop_map(Value::from_iter),
        ]
    })
}

/// Returns twelve random documents. After the first two, the partition keys have mixed types.
fn random_documents(runner: &mut TestRunner) -> Vec<Value> {
    let body =
        prop::collection::vec((property_name(), json_value()), 0..6).prop_map(Value::from_iter);
    let mut all = with_ids(generate(&prop::collection::vec(body, 12), runner).into());
    // The UPDATE test reads `a` and `b`, so the sample must have them.
    (all[0]["a"], all[0]["b"]) = (
        generate(&json_value(), runner),
        generate(&json_value(), runner),
    );
    for document in &mut all[2..] {
        document["pk"] = generate(
            &prop::sample::select(vec![json!(7), json!("7"), json!(true), json!(null)]),
            runner,
        );
    }
    all
}

#[tokio::test]
async fn every_way_of_copying_keeps_documents_unchanged() {
    let mut runner = seeded_runner();
    for _ in 0..8 {
        let stored = random_documents(&mut runner);
        let (fixture, folder) = (
            Fixture::with_sampled_table(stored.clone()).await,
            TempFolder::new(),
        );
        let (plain, compressed) = (folder.path("all.json"), folder.path("all.jsonl.gz"));
        fixture
            .run(&format!(
                "CREATE EXTERNAL TABLE feed STORED AS COSMOS_CHANGE_FEED LOCATION 'db/t' \
                 OPTIONS ({SAMPLE_FIRST_TWO})"
            ))
            .await;
        // Each route is a list of statements that copies the container `t` to `u`.
        let routes = [
            vec!["INSERT INTO cosmos.db.u SELECT * FROM t".to_owned()],
            vec!["COPY t TO 'cosmos://db/u' STORED AS COSMOS".to_owned()],
            vec![copy_to_u(
                "SELECT x.* FROM t x JOIN t y ON x.id = y.id ORDER BY y.id LIMIT 99",
            )],
            vec![copy_to_u(
                "SELECT * EXCEPT (extra) FROM (SELECT *, 1 AS extra FROM t)",
            )],
            vec![copy_to_u("SELECT * FROM feed")],
            vec![
                format!("COPY feed TO '{plain}'"),
                format!("INSERT INTO cosmos.db.u SELECT * FROM '{plain}'"),
            ],
            vec![
                format!("COPY (FROM '{plain}') TO '{compressed}'"),
                copy_to_u(&format!("FROM '{compressed}'")),
            ],
            vec![
                "DROP TABLE cosmos.db.u".to_owned(),
                "CREATE TABLE cosmos.db.u TBLPROPERTIES (partitionKeyPath = '/pk') AS SELECT * \
                 FROM t"
                    .to_owned(),
            ],
        ];
        for route in routes {
            for sql in &route {
                fixture.run(sql).await;
            }
            assert_eq!(fixture.take_copies().await, stored, "{route:?}");
        }
        assert_eq!(folder.read_documents("all.json"), stored);
        write_dataframe(
            fixture.ctx.table("t").await.unwrap(),
            &fixture.account(),
            "db/u",
            CosmosOptions::new(),
        )
        .await
        .unwrap();
        assert_eq!(fixture.db.documents("u").await, stored);
    }
}

#[tokio::test]
async fn an_update_changes_only_what_it_assigns() {
    let mut runner = seeded_runner();
    for _ in 0..16 {
        let mut expected = random_documents(&mut runner);
        let fixture = Fixture::with_sampled_table(expected.clone()).await;
        assert_eq!(
            fixture
                .scalar("UPDATE t SET a = b, b = a, added = 19.99 WHERE id <> '5'")
                .await,
            11
        );
        for document in expected.iter_mut().filter(|document| document["id"] != "5") {
            (document["a"], document["b"]) = (document["b"].clone(), document["a"].clone());
            document["added"] = json!(19.99);
        }
        assert_eq!(fixture.db.documents("t").await, expected);
    }
}
