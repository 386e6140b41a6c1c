//! What a write takes from its input: the order of rows, omitted columns and `ttl`.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn the_last_row_wins_however_the_input_is_read() {
    let (world, folder) = (World::with(Vec::new()).await, tempfile::TempDir::new().unwrap());
    let file = folder.path().join("rows.csv");
    let lines: String = (1..=200).map(|n| format!("a,p,{n}\n")).collect();
    std::fs::write(&file, format!("id,pk,n\n{lines}")).unwrap();
    world.run("SET datafusion.execution.batch_size = 4").await;
    world.run("SET datafusion.optimizer.repartition_file_min_size = 1").await;
    world.run(&format!("CREATE EXTERNAL TABLE file STORED AS CSV LOCATION '{}' OPTIONS ('format.has_header' 'true')", file.display())).await;
    for (source, last) in [
        ("SELECT * FROM file WHERE n % 3 = 0", 198),
        ("SELECT 'a' id, 'p' pk, unnest([value, value + 1]) n FROM range(0, 100, 2)", 99),
    ] {
        let copy = format!("COPY ({source}) TO 'cosmos://db/t' STORED AS COSMOS");
        let plan = world.explain(&format!("EXPLAIN {copy}")).await;
        assert!(!plan.contains("RoundRobin") && !plan.contains("Coalesce"), "{plan}");
        world.run(&copy).await;
        assert_eq!(world.stored("t").await[0]["n"], last);
    }
}

#[tokio::test]
async fn a_prepared_patch_does_not_erase_the_columns_it_leaves_out() {
    let world = World::with_table(numbered(1..2), NUMBERED, "'write.strategy' 'ItemPatch'").await;
    world.run("PREPARE p(BIGINT) AS INSERT INTO t (id, pk, n) VALUES ('1', 'k1', $1)").await;
    assert_has(&world.error("EXECUTE p(50)").await, &["column g", "unprepared"]);
    assert_eq!(world.stored("t").await, numbered(1..2));
}

#[tokio::test]
async fn a_ttl_column_counts_beside_a_raw_body_and_in_a_patch() {
    let world = World::with(numbered(1..2)).await;
    world.run(r#"COPY (SELECT '{"id":"2","pk":"p","ttl":5}' AS "_rawBody", 60 AS ttl) TO 'cosmos://db/t' STORED AS COSMOS"#).await;
    world.run("COPY (SELECT '1' id, 'k1' pk, 70 AS ttl) TO 'cosmos://db/t' STORED AS COSMOS OPTIONS ('write.strategy' 'ItemPatch')").await;
    let stored = world.stored("t").await;
    assert_eq!([&stored[0]["ttl"], &stored[1]["ttl"]], [&json!(70), &json!(60)]);
}
