//! A mirror under what the service does, and the emulator does not by itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::{Value, json};

use super::helpers::*;
use crate::support::*;

/// Returns a reply as a replica would give it that has had no write yet.
fn from_empty_replica(request: &Request, reply: Reply) -> Reply {
    let documents = if request.query_text().contains("COUNT(1)") {
        json!([0])
    } else {
        json!([])
    };
    let count = documents.as_array().unwrap().len();
    (reply.with_body(&json!({ "Documents": documents, "_count": count })))
        .with_header("x-ms-item-count", count)
        .with_header("lsn", 0)
}

#[tokio::test]
async fn no_answer_of_a_lagging_replica_is_taken() {
    let mirrored = Mirrored::unloaded(1, Deletes::ByCounts, json!({}), &numbered(0..30)).await;
    pass_cut_off().await;
    mirrored
        .proxy
        .script(RequestKind::Query, |request, number| async move {
            let reply = request.forward().await;
            Some(if number % 3 == 0 {
                reply
            } else {
                from_empty_replica(&request, reply)
            })
        });
    mirrored.run("SET cosmos.read.maxItemCount = 7").await;
    mirrored.load().await;
    mirrored.db.delete("t", &numbered(0..1)).await;
    assert_eq!(mirrored.refresh().await, json!([1, 0, 1]));
    mirrored.assert_mirrors(&mirrored.offline().await).await;
    for request in mirrored.proxy.take_log().of_kind(RequestKind::Query) {
        assert!(request.header("x-ms-session-token").is_some());
        assert_eq!(
            request.header("x-ms-dedicatedgateway-bypass-cache"),
            Some("true")
        );
    }
}

#[tokio::test]
async fn a_lagging_replica_cannot_say_that_the_feed_has_ended() {
    let mirrored = Mirrored::new(&numbered(0..10)).await;
    mirrored.db.upsert("t", &numbered(10..11)).await;
    mirrored
        .proxy
        .script(RequestKind::ChangeFeed, |request, number| async move {
            let behind = Reply::not_modified(request.header("if-none-match").unwrap())
                .with_header(
                    "x-ms-documentdb-partitionkeyrangeid",
                    request.range_id().unwrap(),
                )
                .with_header("lsn", 0);
            Some(if number <= 4 {
                behind
            } else {
                request.forward().await
            })
        });
    assert_eq!(mirrored.refresh().await, json!([1, 1, 0]));
}

#[tokio::test]
async fn an_expired_document_is_gone_before_it_is_purged_and_hides_no_delete() {
    let documents = with_ids(json!([{ "ttl": 1 }, { "ttl": 4000 }, { "ttl": -1 }, {}, {}]));
    // The emulator has TTL off, so it purges nothing. The product is told that it is on.
    let mirrored = Mirrored::unloaded(1, Deletes::ByCounts, json!({}), &documents).await;
    let is_expired = Arc::new(AtomicBool::new(false));
    let hides = Arc::clone(&is_expired);
    mirrored.proxy.script_all(move |mut request| {
        let text = request.query_text();
        if hides.load(Ordering::SeqCst)
            && request.kind() == RequestKind::Query
            && !text.contains("COUNT(1)")
        {
            let mut body = request.json();
            body["query"] = text.replace(" WHERE ", " WHERE c.id != '1' AND ").into();
            request.body = body.to_string().into();
        }
        async move {
            let reply = request.forward().await;
            let mut definition = reply.json();
            if definition.get("partitionKey").is_none() {
                return Some(reply);
            }
            definition["defaultTtl"] = 5000.into();
            Some(reply.with_body(&definition))
        }
    });
    mirrored.load().await;
    tokio::time::sleep(Duration::from_millis(3100)).await;
    is_expired.store(true, Ordering::SeqCst);
    let (rows, log) = mirrored.rows_and_log("SELECT id FROM m").await;
    assert_eq!(
        (rows, log.documents),
        (json!([["2"], ["3"], ["4"], ["5"]]), 0)
    );
    mirrored.db.delete("t", &documents[4..]).await;
    assert_eq!(
        mirrored.sorted_rows("SELECT id FROM m").await,
        json!([["2"], ["3"], ["4"]])
    );

    // Without TTL, the document that was never purged is back.
    mirrored.refresh().await;
    mirrored.proxy.clear_script();
    mirrored.assert_mirrors(&mirrored).await;
    assert_eq!(mirrored.row_count("SELECT id FROM m").await, 4);
}

#[tokio::test]
async fn the_emulator_expires_documents_and_its_feed_says_so() {
    let mirrored = Mirrored::unloaded(1, Deletes::InFeed, json!({ "defaultTtl": -1 }), &[]).await;
    let options = "'changeFeed.mode' 'AllVersionsAndDeletes', 'changeFeed.startFrom' 'Now'";
    let options = format!(
        "{options}, 'changeFeed.batchCheckpointLocation' '{}'",
        mirrored.folder.path("feed")
    );
    let columns = r#"id VARCHAR, "operationType" VARCHAR, "_ttlExpired" BOOLEAN"#;
    mirrored.run(&change_feed_ddl("t", columns, &options)).await;
    mirrored.run("SELECT * FROM t").await;
    let documents = with_ids(json!([{}, { "ttl": 1 }]));
    mirrored
        .db
        .upsert("t", &[documents[0].clone(), documents[0].clone()])
        .await;
    mirrored.db.delete("t", &documents[..1]).await;
    mirrored.db.upsert("t", &documents[1..]).await;
    wait_until(async || mirrored.db.documents("t").await.is_empty()).await;
    let before = mirrored.cosmos.usage();
    assert_eq!(
        mirrored.rows_in_order("SELECT * FROM t").await,
        json!([
            ["1", "create", false],
            ["1", "replace", false],
            ["1", "delete", false],
            ["2", "create", false],
            ["2", "delete", true]
        ])
    );
    assert_eq!(mirrored.cosmos.usage().since(before).request_charge, 5.0);
}

#[tokio::test]
async fn an_expired_position_is_made_up_for_by_a_query() {
    let mirrored = Mirrored::unloaded(2, Deletes::InFeed, json!({}), &numbered(0..20)).await;
    mirrored.load().await;
    mirrored.db.delete("t", &numbered(0..2)).await;
    mirrored.db.upsert("t", &numbered(20..23)).await;
    mirrored.emulator.set_all_versions_feed(false);
    assert_eq!(mirrored.refresh().await, json!([1, 3, 2]));
    assert_eq!(mirrored.rows_in_order("SHOW MIRRORS").await[0][7], "counts");
    mirrored.assert_mirrors(&mirrored.offline().await).await;
}

#[tokio::test]
async fn without_an_index_or_a_count_deletes_are_found_by_listing() {
    let no_index = json!({ "indexingPolicy": { "indexingMode": "none", "automatic": false } });
    for (definition, may_count) in [(no_index, false), (json!({}), true)] {
        let mirrored = Mirrored::unloaded(2, Deletes::ByCounts, definition, &numbered(0..20)).await;
        mirrored
            .proxy
            .script(RequestKind::Query, move |request, _| async move {
                if request.query_text().contains("COUNT(1)") {
                    return Some(Reply::error(Status::BAD_REQUEST, "no aggregates"));
                }
                Some(request.forward().await)
            });
        mirrored.load().await;
        pass_cut_off().await;
        mirrored.db.delete("t", &numbered(3..5)).await;
        assert_eq!(
            mirrored
                .attached()
                .await
                .scalar("SELECT count(*) FROM m")
                .await,
            18
        );
        let log = mirrored.proxy.take_log();
        assert_eq!(
            log.requests
                .iter()
                .any(|it| it.query_text().contains("WHERE")),
            may_count
        );
    }
}

#[tokio::test]
async fn a_container_that_is_made_again_never_wipes_its_mirror() {
    for is_during_refresh in [false, true] {
        let mirrored = Mirrored::new(&numbered(0..10)).await;
        let (other, db) = (
            Arc::new(Session::new(mirrored.emulator.options())),
            mirrored.db.clone(),
        );
        let make_again = async move || {
            other.run("DROP TABLE cosmos.db.t").await;
            db.create_container("t", &["/pk"], json!({})).await;
        };
        mirrored.db.delete("t", &numbered(0..1)).await;
        if is_during_refresh {
            mirrored
                .proxy
                .script(RequestKind::Query, move |request, number| {
                    let make_again = make_again.clone();
                    async move {
                        if number == 1 {
                            make_again().await;
                        }
                        Some(request.forward().await)
                    }
                });
        } else {
            make_again().await;
        }
        assert_contains(
            &mirrored.error("REFRESH MIRROR m").await,
            &["made again", "FULL"],
        );
        assert_contains(
            &mirrored.error("SELECT * FROM m").await,
            &["made again", "FULL"],
        );
        assert_eq!(
            mirrored.offline().await.row_count("SELECT * FROM m").await,
            10
        );
        mirrored.run("REFRESH MIRROR m FULL").await;
        assert_eq!(mirrored.row_count("SELECT * FROM m").await, 0);
        assert_eq!(
            mirrored.row_count("SELECT * FROM mirror_at('m', 0)").await,
            10
        );
    }
}

#[tokio::test]
async fn another_accounts_container_is_not_followed() {
    let (mirrored, other) = (
        Mirrored::new(&numbered(0..3)).await,
        Fixture::with_container(vec![]).await,
    );
    other.run(&mirrored.create(NO_DELAY)).await;
    assert_contains(
        &other.error("REFRESH MIRROR m").await,
        &["is of the account emulator-"],
    );
}

#[tokio::test]
async fn a_load_goes_on_where_it_failed_or_starts_its_range_again() {
    for refuses_position in [false, true] {
        let mirrored = Mirrored::unloaded(1, Deletes::ByCounts, json!({}), &numbered(0..60)).await;
        pass_cut_off().await;
        mirrored
            .proxy
            .script(RequestKind::Query, move |request, number| async move {
                Some(match number {
                    5 => Reply::error(Status::FORBIDDEN, "firewall"),
                    6 if refuses_position => Reply::error(Status::BAD_REQUEST, "bad token"),
                    _ => request.forward().await,
                })
            });
        mirrored.run("SET cosmos.read.maxItemCount = 10").await;
        assert_contains(
            &mirrored.error(&mirrored.create(NO_DELAY)).await,
            &["firewall"],
        );
        assert!(
            !mirrored
                .folder
                .list("db/t")
                .contains(&"_delta_log".to_owned())
        );
        mirrored
            .db
            .upsert("t", &[json!({ "id": "0", "pk": "k0", "n": 0.5 })])
            .await;
        mirrored.db.split_range("t", 0).await;
        let session = mirrored.attached().await;
        let read = session.cosmos.usage().documents_read;
        assert!(
            if refuses_position {
                read >= 60
            } else {
                read < 30
            },
            "{read}"
        );
        mirrored.assert_mirrors(&mirrored.offline().await).await;
        assert_eq!(
            session.scalar("SELECT sum(n) FROM m").await,
            Value::from(1770.5)
        );
    }
}

#[tokio::test]
async fn entries_that_do_not_say_what_is_left_are_not_trusted() {
    let without_id: fn(&mut Vec<Value>) = |entries| entries[0]["metadata"]["id"] = Value::Null;
    let in_one_transaction: fn(&mut Vec<Value>) = |entries| {
        entries[2]["metadata"]["lsn"] = entries[1]["metadata"]["lsn"].clone();
        entries.swap(1, 2);
    };
    for alter in [without_id, in_one_transaction] {
        let mirrored = Mirrored::unloaded(1, Deletes::InFeed, json!({}), &numbered(0..5)).await;
        mirrored.load().await;
        mirrored.db.delete("t", &numbered(0..2)).await;
        mirrored.db.upsert("t", &numbered(1..2)).await;
        mirrored
            .proxy
            .script(RequestKind::ChangeFeed, move |request, _| async move {
                let reply = request.forward().await;
                let mut page = reply.json();
                let Some(entries) = page.get_mut("Documents").and_then(Value::as_array_mut) else {
                    return Some(reply);
                };
                alter(entries);
                Some(reply.with_body(&page))
            });
        mirrored.refresh().await;
        mirrored.assert_mirrors(&mirrored.offline().await).await;
    }
}

#[tokio::test]
async fn ranges_that_have_merged_are_counted_as_one() {
    let mirrored = Mirrored::new(&numbered(0..20)).await;
    mirrored.db.merge_ranges("t", 0).await;
    mirrored.db.delete("t", &numbered(0..1)).await;
    mirrored.assert_mirrors(&mirrored.attached().await).await;
    let log = mirrored.proxy.take_log();
    let counts: Vec<_> = log
        .requests
        .iter()
        .filter(|it| it.query_text().contains("COUNT(1)"))
        .collect();
    assert_eq!(
        counts
            .iter()
            .map(|it| it.header("x-ms-start-epk"))
            .collect::<Vec<_>>(),
        [None]
    );
}

#[tokio::test]
async fn masked_values_are_not_mirrored() {
    let mirrored = Mirrored::unloaded(1, Deletes::InFeed, json!({}), &numbered(0..2)).await;
    mirrored
        .proxy
        .add_to_definition(json!({ "dataMaskingPolicy": { "includedPaths": [{ "path": "/g" }] } }));
    assert_contains(
        &mirrored.error(&mirrored.create(NO_DELAY)).await,
        &["masks /g", "cannot be mirrored"],
    );
    mirrored
        .run("SET cosmos.read.hasUnmaskPermission = true")
        .await;
    mirrored.load().await;
    assert_contains(
        &mirrored.attached().await.error("REFRESH MIRROR m").await,
        &["cannot be mirrored"],
    );
}
