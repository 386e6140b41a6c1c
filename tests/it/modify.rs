//! UPDATE, DELETE and TRUNCATE.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::support::*;

/// Has another writer store a document just before our first write arrives.
fn interfere(world: &Arc<World>, document: Value, then: Option<Fault>) {
    let other = Arc::downgrade(world);
    world.proxy.script(Kind::Write, move |request, number| {
        let (world, document) = (other.upgrade().unwrap(), document.clone());
        async move {
            if number > 1 {
                return Some(request.pass().await);
            }
            world.put("t", &[document]).await;
            match then {
                Some(fault) => fault.hit(&request).await,
                None => Some(request.pass().await),
            }
        }
    });
}

#[tokio::test]
async fn a_concurrent_change_is_never_lost() {
    let cases = [
        (
            "UPDATE t SET n = n + 1 WHERE n < 500",
            json!({ "n": 100, "other": 1 }),
            1,
            json!([{ "n": 101, "other": 1 }]),
        ),
        (
            "UPDATE t SET n = n + 1 WHERE id IN (SELECT id FROM t WHERE n < 50)",
            json!({ "n": 100 }),
            1,
            json!([{ "n": 101 }]),
        ),
        (
            "DELETE FROM t WHERE n < 50",
            json!({ "n": 100 }),
            0,
            json!([{ "n": 100 }]),
        ),
        (
            "DELETE FROM t WHERE n < 500 LIMIT 1",
            json!({ "n": 100 }),
            1,
            json!([]),
        ),
    ];
    for way in ["", "'write.bulk.enabled' 'false'"] {
        for (sql, concurrent, count, after) in cases.clone() {
            let world = Arc::new(
                World::with_table(documents(json!([{ "n": 1 }])), "id VARCHAR, n BIGINT", way)
                    .await,
            );
            interfere(&world, documents(json!([concurrent])).remove(0), None);
            assert_eq!(
                (world.one(sql).await, world.stored("t").await),
                (json!(count), documents(after)),
                "{sql}"
            );
        }
    }
}

#[tokio::test]
async fn an_update_applies_once_through_every_fault() {
    for fault in Fault::ALL {
        let world =
            World::with_table(numbered(0..60), NUMBERED, "'write.bulk.maxBatchSize' '5'").await;
        world
            .proxy
            .fault(Kind::Write, fault, |number| number % 3 == 0);
        let update = "UPDATE t SET n = n + 1000 WHERE n >= 10";
        if fault == Fault::LostReply {
            assert_has(
                &world.error(update).await,
                &["check whether the update was applied"],
            );
        } else {
            assert_eq!(world.one(update).await, 50, "{fault:?}");
        }
        assert_eq!(
            world.one("SELECT sum(n) FROM t").await,
            1770 + 50_000,
            "{fault:?}"
        );
        assert_eq!(world.one("TRUNCATE TABLE t").await, 60, "{fault:?}");
        assert!(world.stored("t").await.is_empty());
    }
}

#[tokio::test]
async fn an_update_whose_fate_cannot_be_known_says_so() {
    let world = Arc::new(
        World::with_table(documents(json!([{ "n": 1 }])), "id VARCHAR, n BIGINT", "").await,
    );
    interfere(
        &world,
        documents(json!([{ "n": 100 }])).remove(0),
        Some(Fault::LostReply),
    );
    assert_has(
        &world.error("UPDATE t SET n = n + 1").await,
        &["'1'", "check whether the update was applied"],
    );
    assert_eq!(world.stored("t").await[0]["n"], 100);
}

#[tokio::test]
async fn an_update_does_not_meet_its_own_changes() {
    let options = "'sql.inClauseToJoinConversionThreshold' '2', 'read.maxConcurrency' '1', 'write.bulk.maxBatchSize' '1'";
    let world = World::with_table(numbered(0..8), NUMBERED, options).await;
    world.proxy.delay(Kind::Query, 10);
    assert_eq!(world.one("UPDATE t SET n = n + 8 WHERE n IN (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15)").await, 8);
    assert_eq!(world.one("SELECT sum(n) FROM t").await, 28 + 64);
}

#[tokio::test]
async fn an_update_changes_only_what_it_assigns() {
    let columns: Vec<String> = (0..12).map(|n| format!("c{n}")).collect();
    let declared = format!(
        "misfit BIGINT, ttl BIGINT, {} BIGINT",
        columns.join(" BIGINT, ")
    );
    let world = World::with_table(
        documents(json!([{ "misfit": "odd", "hidden": [1.5], "ttl": 5 }])),
        &declared,
        "",
    )
    .await;
    assert_eq!(
        world
            .one(&format!(
                "UPDATE t SET ttl = NULL, {} = 1",
                columns.join(" = 1, ")
            ))
            .await,
        1
    );
    assert_eq!(
        world
            .one("UPDATE t AS x SET c0 = NULL WHERE x.c1 = 1")
            .await,
        1
    );
    let mut expected = documents(json!([{ "misfit": "odd", "hidden": [1.5] }]));
    columns.iter().for_each(|column| {
        expected[0][column] = if column == "c0" {
            Value::Null
        } else {
            1.into()
        }
    });
    assert_eq!(world.stored("t").await, expected);
}

#[tokio::test]
async fn delete_reaches_any_key_and_id() {
    let world = World::empty(4).await;
    world.container("t", &["/m/k"], json!({})).await;
    let bodies = json!([{ "m": { "k": 7 } }, { "m": { "k": "7" } }, { "m": { "k": null } }, {}, { "id": "50% #1 ", "m": { "k": "é\"" } }]);
    for way in ["", "'write.bulk.enabled' 'false'"] {
        world.put("t", &documents(bodies.clone())).await;
        world.table("pk VARCHAR", way).await;
        assert_eq!(world.one("DELETE FROM t WHERE pk <> 'k2'").await, 4);
        assert_eq!(
            world.stored("t").await,
            [json!({ "id": "2", "pk": "k2", "m": { "k": "7" } })]
        );
    }
}

#[tokio::test]
async fn planning_and_refused_statements_write_nothing() {
    let world = World::with_table(numbered(0..5), NUMBERED, "").await;
    for sql in [
        "EXPLAIN DELETE FROM t",
        "EXPLAIN VERBOSE UPDATE t SET n = 1",
        "EXPLAIN TRUNCATE TABLE t",
    ] {
        assert_has(&world.explain(sql).await, &["CosmosSink"]);
    }
    world
        .cosmos
        .sql("DELETE FROM t")
        .await
        .unwrap()
        .create_physical_plan()
        .await
        .unwrap();
    assert_has(
        &world.error("UPDATE t SET id = 'x'").await,
        &["cannot assign id"],
    );
    assert_has(
        &world.error("UPDATE t SET pk = 'x'").await,
        &["partition key"],
    );
    // The optimizer has been at a prepared statement, and may have removed its condition.
    for condition in [
        "false",
        "n = 1 AND n = 2",
        "id IN (SELECT 'none')",
        "n > 99",
    ] {
        world
            .run(&format!("PREPARE p AS DELETE FROM t WHERE {condition}"))
            .await;
        assert_has(&world.error("EXECUTE p").await, &["cannot be prepared"]);
        world.run("DEALLOCATE p").await;
    }
    assert!(world.proxy.take_log().requests.is_empty());
}

#[tokio::test]
async fn clauses_that_datafusion_would_drop_are_refused() {
    let stored = documents(json!([{ "address": { "city": "A" }, "city": "B" }]));
    let world = World::with_table(stored.clone(), "", "").await;
    assert_has(
        &world.error("UPDATE t SET address.city = 'Z'").await,
        &["whole columns", "ItemPatch"],
    );
    assert_has(
        &world.error("DELETE FROM t PARTITION (k2)").await,
        &["use WHERE"],
    );
    assert_eq!(world.stored("t").await, stored);
    assert_eq!(world.one("UPDATE t AS x SET x.city = 'Z'").await, 1);
}

#[tokio::test]
async fn an_update_takes_a_limit() {
    let world = World::with_table(numbered(0..10), NUMBERED, "").await;
    assert_eq!(
        world
            .one("UPDATE t SET g = 'new' WHERE n > 3 LIMIT 2")
            .await,
        2
    );
    assert_eq!(
        world
            .rows("SELECT count(*), min(n) > 3 FROM t WHERE g = 'new'")
            .await,
        json!([[2, true]])
    );
}

#[tokio::test]
async fn an_update_that_the_sdk_sends_twice_is_applied_once() {
    let world = World::with_table(numbered(1..2), NUMBERED, "'write.bulk.enabled' 'false'").await;
    world
        .proxy
        .fault(Kind::Write, Fault::LostReply, |number| number == 1);
    assert_has(
        &world.error("UPDATE t SET n = n + 10").await,
        &["check whether", "'1'"],
    );
    assert_eq!(world.stored("t").await[0]["n"], 11);
}

#[tokio::test]
async fn another_writers_equal_value_is_not_taken_for_our_own() {
    for way in ["", "'write.bulk.enabled' 'false'"] {
        for fault in [Fault::Unavailable, Fault::Reset] {
            let raced = async || {
                let stored = documents(json!([{ "n": 1 }]));
                let world = Arc::new(World::with_table(stored, "id VARCHAR, n BIGINT", way).await);
                interfere(
                    &world,
                    documents(json!([{ "n": 2 }])).remove(0),
                    Some(fault),
                );
                world
            };
            let error = raced().await.error("UPDATE t SET n = n + 1").await;
            assert_has(&error, &["check whether the update was applied", "'1'"]);
            // Only one of two writers may be told that it made this change.
            assert_eq!(raced().await.one("UPDATE t SET n = 2 WHERE n = 1").await, 0);
            assert_has(
                &take_logs(),
                &["unknown whether this statement is what changed", "'1'"],
            );
            assert_eq!(raced().await.one("UPDATE t SET n = 2").await, 1);
        }
    }
}
