//! What a mirror fetches, and what it pays.

use datafusion_cosmosdb::{Error, ErrorKind};
use serde_json::{Value, json};

use super::helpers::*;
use crate::support::*;

fn counts_in(log: &RequestLog) -> usize {
    let queries = log.of_kind(RequestKind::Query);
    queries
        .iter()
        .filter(|it| it.query_text().contains("COUNT(1)"))
        .count()
}

#[tokio::test]
async fn a_range_that_has_not_changed_is_only_polled() {
    for deletes in [Deletes::ByCounts, Deletes::InFeed] {
        let mirrored = Mirrored::unloaded(2, deletes, json!({}), &numbered(0..20)).await;
        mirrored.load().await;
        let (rows, usage) = mirrored
            .attached()
            .await
            .rows_and_usage("SELECT count(*) FROM m")
            .await;
        assert_eq!((rows, usage.request_charge), (json!([[20]]), 4.0));
        assert_eq!(mirrored.refresh().await, json!([0, 0, 0]));
        mirrored.db.upsert("t", &numbered(0..1)).await;
        mirrored.db.upsert("t", &numbered(40..41)).await;
        assert_eq!(mirrored.scalar("SELECT count(*) FROM m").await, 21);
        mirrored
            .db
            .delete("t", &[numbered(0..1), numbered(40..41)].concat())
            .await;
        let (rows, log) = mirrored.rows_and_log("SELECT count(*) FROM m").await;
        assert_eq!(
            (rows, counts_in(&log) > 0),
            (json!([[19]]), deletes == Deletes::ByCounts)
        );
        assert_eq!(mirrored.refresh().await, json!([1, 0, 1]));
    }
}

#[tokio::test]
async fn a_delete_is_narrowed_down_by_counts_also_beside_an_insert() {
    let mirrored = Mirrored::unloaded(1, Deletes::ByCounts, json!({}), &[]).await;
    for first in (0..1000).step_by(250) {
        mirrored.db.upsert("t", &numbered(first..first + 250)).await;
        next_second().await;
    }
    pass_cut_off().await;
    mirrored.load().await;
    mirrored.db.delete("t", &numbered(300..301)).await;
    mirrored.db.upsert("t", &numbered(1000..1001)).await;
    let (rows, usage) = mirrored
        .rows_and_usage("SELECT n FROM m WHERE n IN (300, 1000)")
        .await;
    assert_eq!(rows, json!([[1000]]));
    assert!(usage.documents_loaded <= 402, "{usage:?}");
    assert!(counts_in(&mirrored.proxy.take_log()) >= 5);
}

#[tokio::test]
async fn many_changes_are_fetched_by_query_and_only_they_are_written() {
    for deletes in [Deletes::ByCounts, Deletes::InFeed] {
        let mirrored = Mirrored::unloaded(1, deletes, json!({}), &numbered(0..50)).await;
        mirrored.load().await;
        mirrored.db.upsert("t", &numbered(50..450)).await;
        mirrored.db.delete("t", &numbered(0..1)).await;
        let refreshed = mirrored.rows_in_order("REFRESH MIRROR m").await[0].take();
        assert_eq!(json!([refreshed[1], refreshed[2]]), json!([400, 1]));
        assert!(refreshed[3].as_f64() < Some(200.0), "{refreshed}");
        mirrored.assert_mirrors(&mirrored.offline().await).await;
    }
}

#[tokio::test]
async fn with_several_write_regions_no_change_is_looked_for_by_its_time() {
    let mirrored = Mirrored::unloaded(1, Deletes::ByCounts, json!({}), &[]).await;
    mirrored
        .proxy
        .script(RequestKind::Metadata, |request, _| async move {
            let reply = request.forward().await;
            let mut account = reply.json();
            let Some(region) = account["writableLocations"].get(0).cloned() else {
                return Some(reply);
            };
            account["enableMultipleWriteLocations"] = true.into();
            account["writableLocations"] = json!([region, region]);
            Some(reply.with_body(&account))
        });
    mirrored.load().await;
    mirrored.db.upsert("t", &numbered(0..300)).await;
    assert_eq!(mirrored.refresh().await, json!([1, 300, 0]));
    let fetches_documents = |it: &Request| it.query_text().starts_with("SELECT *");
    assert!(
        !mirrored
            .proxy
            .take_log()
            .requests
            .iter()
            .any(fetches_documents)
    );
}

#[tokio::test]
async fn every_statement_on_a_mirror_keeps_to_the_cost_cap() {
    let mirrored = Mirrored::unloaded(1, Deletes::ByCounts, json!({}), &numbered(0..600)).await;
    let own_name = format!(
        "SET cosmos.mirror.location = '{}'",
        mirrored.folder.path("")
    );
    let statements = [
        &mirrored.create(NO_DELAY),
        "REFRESH MIRROR m",
        "REFRESH MIRROR m FULL",
        "SELECT * FROM m",
        "EXPLAIN SELECT * FROM m",
        "SELECT g, count(*) FROM cosmos.db.t GROUP BY g",
    ];
    for (at, sql) in statements.into_iter().enumerate() {
        if at == 1 {
            mirrored.load().await;
            mirrored.db.upsert("t", &numbered(0..90)).await;
        }
        let session = if at == 0 {
            Session::new(mirrored.options())
        } else {
            mirrored.attached().await
        };
        session.run(&own_name).await;
        session.run("SET cosmos.maxRequestCharge = 10").await;
        let error = session.try_run(sql).await.expect_err(sql);
        assert_eq!(
            Error::find(&error).map(Error::kind),
            Some(ErrorKind::CostCap),
            "{sql}: {error}"
        );
        assert!(
            session.cosmos.usage().request_charge <= 15.0,
            "{sql}: {error}"
        );
    }
    assert_eq!(
        mirrored
            .offline()
            .await
            .scalar("SELECT count(*) FROM m")
            .await,
        Value::from(600)
    );
}
