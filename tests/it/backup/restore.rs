//! What RESTORE writes, what it refuses, and how it runs again.

use datafusion_cosmosdb::datafusion::prelude::SQLOptions;
use datafusion_cosmosdb::{Error, ErrorKind};
use serde_json::json;

use super::helpers::*;
use crate::support::*;

/// Lets this many write requests through, and refuses the others.
fn refuse_writes_after(backed_up: &BackedUp, allowed: usize) {
    backed_up
        .proxy
        .script(RequestKind::Write, move |request, number| async move {
            Some(if number <= allowed {
                request.forward().await
            } else {
                Reply::error(Status::MISSING_ROLE, "No role")
            })
        });
}

#[tokio::test]
async fn a_second_restore_applies_only_the_changes_and_reads_no_document() {
    let backed_up = BackedUp::new(&numbered(0..100)).await;
    assert_eq!(backed_up.restore("").await, (json!(100), 0));
    assert_contains(
        &take_logs(),
        &["writes 100 documents, and deletes 0. Estimate: about"],
    );
    assert_eq!(backed_up.restore("").await, (json!(0), 0));
    let then = now();

    // Enough is deleted for the files to be rewritten.
    backed_up.db.delete("t", &numbered(0..30)).await;
    backed_up
        .db
        .upsert(
            "t",
            &[json!({ "id": "50", "pk": "k10" }), json!({ "id": "new" })],
        )
        .await;
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    assert_eq!(backed_up.restore("").await, (json!(32), 0));
    backed_up.assert_restored().await;

    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t' FULL"))
        .await;
    assert_eq!(backed_up.restore("").await, (json!(0), 0));
    assert_eq!(
        backed_up
            .restore(&format!("AS OF TIMESTAMP '{then}'"))
            .await,
        (json!(32), 0)
    );
    assert_eq!(backed_up.db.documents("u").await, numbered(0..100));
    assert_contains(
        &backed_up
            .refusal(&backed_up.restore_sql("AS OF '2020-01-01'"))
            .await,
        &["its first is of"],
    );
    assert_contains(
        &backed_up.refusal(&backed_up.restore_sql("AS OF 9")).await,
        &["it has 0 to 2"],
    );
}

#[tokio::test]
async fn a_restore_that_was_stopped_writes_no_document_twice() {
    let backed_up = BackedUp::new(&numbered(0..300)).await;
    refuse_writes_after(&backed_up, 1);
    assert_contains(
        &backed_up.error(&backed_up.restore_sql("")).await,
        &["No role", "Run the statement again"],
    );
    let done = backed_up.db.documents("u").await;
    assert!((3..290).contains(&done.len()));

    // The backup moves on meanwhile.
    backed_up.db.delete("t", &done[..1]).await;
    backed_up
        .db
        .upsert("t", &[json!({ "id": done[1]["id"], "pk": done[1]["pk"] })])
        .await;
    backed_up.proxy.clear_script();
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    assert_eq!(backed_up.restore("").await.0, 300 - done.len() + 2);
    backed_up.assert_restored().await;
    assert_eq!(backed_up.restore("").await, (json!(0), 0));
}

#[tokio::test]
async fn a_restore_copes_with_every_fault() {
    for fault in Fault::ALL {
        let backed_up = BackedUp::new(&numbered(0..60)).await;
        backed_up
            .proxy
            .inject_fault(RequestKind::Write, fault, |number| number % 3 == 1);
        assert_eq!(backed_up.restore("").await.0, 60, "{fault:?}");
        backed_up.assert_restored().await;
    }
}

#[tokio::test]
async fn a_container_with_other_documents_is_never_written() {
    let backed_up = BackedUp::new(&numbered(0..10)).await;
    for sql in [
        "RESTORE TABLE cosmos.db.t FROM '$b/t'",
        "RESTORE DATABASE cosmos.db FROM '$b'",
    ] {
        assert_contains(&backed_up.refusal(sql).await, &["db/t is not empty"]);
    }
    backed_up.restore("").await;
    backed_up.db.upsert("t", &numbered(10..11)).await;
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    for other in [
        json!({ "id": "own", "pk": "k" }),
        json!({ "id": "3", "pk": "k3", "n": "3", "g": "g0" }),
    ] {
        backed_up.db.upsert("u", std::slice::from_ref(&other)).await;
        assert_contains(
            &backed_up.refusal(&backed_up.restore_sql("")).await,
            &["another writer", &other["id"].to_string()],
        );
        backed_up.db.delete("u", &[other]).await;
    }
    // What has only been deleted is put back.
    assert_eq!(backed_up.restore("").await.0, 2);
    backed_up.assert_restored().await;

    backed_up.run("DROP TABLE cosmos.db.u").await;
    backed_up
        .run("CREATE TABLE cosmos.db.u LIKE cosmos.db.t AS SELECT * FROM cosmos.db.t")
        .await;
    assert_contains(
        &backed_up.refusal(&backed_up.restore_sql("")).await,
        &["db/u is not empty"],
    );
}

#[tokio::test]
async fn an_untouched_target_is_brought_up_to_date_after_its_version_is_gone() {
    let backed_up = BackedUp::new(&numbered(0..10)).await;
    backed_up.restore("").await;
    backed_up.db.delete("t", &numbered(0..2)).await;
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    backed_up
        .run(&backed_up.sql("CREATE MIRROR IF NOT EXISTS m FROM cosmos.db.t LOCATION '$b/t'"))
        .await;
    backed_up.run("VACUUM m").await;
    assert_eq!(backed_up.restore("").await.0, 2);
    backed_up.assert_restored().await;
}

#[tokio::test]
async fn a_new_key_is_checked_first_and_documents_move_with_it() {
    const BY_SHOP: &str = "TBLPROPERTIES (partitionKeyPath = '/shop')";
    let document = |pk: &str, shop| json!({ "id": "same", "pk": pk, "shop": shop });
    let backed_up = BackedUp::new(&[
        document("a", json!(1)),
        document("b", json!(1.0)),
        json!({ "id": "x", "pk": "a" }),
    ])
    .await;
    assert_contains(
        &backed_up.refusal(&backed_up.restore_sql(BY_SHOP)).await,
        &["2 documents would share", r#""same" with the key [1]"#],
    );

    let back_up = async |documents: &[_]| {
        backed_up.db.upsert("t", documents).await;
        backed_up
            .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
            .await;
    };
    back_up(&[document("b", json!("1"))]).await;
    assert_eq!(backed_up.restore(BY_SHOP).await.0, 3);
    assert_contains(&take_logs(), &["/shop is missing", "in 1 document of 3"]);
    back_up(&[document("a", json!("1")), document("b", json!(2))]).await;
    assert_eq!(backed_up.restore(BY_SHOP).await.0, 3);
    backed_up.assert_restored().await;

    // The container's own key counts, also if the statement does not repeat it.
    back_up(&[document("c", json!(2))]).await;
    assert_contains(
        &backed_up.refusal(&backed_up.restore_sql("")).await,
        &["would share"],
    );
    let other_key = backed_up.restore_sql("TBLPROPERTIES (partitionKeyPath = '/id')");
    assert_contains(
        &backed_up.refusal(&other_key).await,
        &["exists with another partition key"],
    );
}

#[tokio::test]
async fn documents_can_exchange_a_unique_key() {
    let documents = |mails: [&str; 2]| {
        with_ids(
            mails
                .iter()
                .map(|mail| json!({ "pk": "k", "mail": mail }))
                .collect(),
        )
    };
    let policy = json!({ "uniqueKeyPolicy": { "uniqueKeys": [{ "paths": ["/mail"] }] } });
    let backed_up = BackedUp::not_yet(policy, &documents(["a", "b"])).await;
    backed_up.back_up().await;
    backed_up.restore("").await;
    backed_up
        .db
        .upsert(
            "t",
            &[documents(["c", "a"]), documents(["b", "a"])].concat(),
        )
        .await;
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    // The emulator does not enforce the policy, so the first writes are refused here.
    backed_up.run("SET cosmos.write.bulk.enabled = false").await;
    backed_up
        .proxy
        .script(RequestKind::Write, |request, number| async move {
            Some(if number <= 2 {
                Reply::error(Status::CONFLICT, "Unique index constraint violation")
            } else {
                request.forward().await
            })
        });
    backed_up.proxy.take_log();
    backed_up.run(&backed_up.restore_sql("")).await;
    let log = backed_up.proxy.take_log();
    let methods: Vec<_> = log
        .of_kind(RequestKind::Write)
        .iter()
        .map(|it| it.method.to_string())
        .collect();
    assert_eq!(
        methods,
        ["POST", "POST", "DELETE", "DELETE", "POST", "POST"]
    );
    backed_up.assert_restored().await;
}

#[tokio::test]
async fn scripts_follow_the_backup_unless_someone_has_changed_them() {
    let backed_up = BackedUp::not_yet(json!({}), &[]).await;
    let script = |id: &str, body: &str| json!({ "id": id, "body": body });
    let set = async |container: &str, scripts: &[_]| {
        for old in backed_up.db.scripts(container, "sprocs").await {
            backed_up.db.delete_script(container, "sprocs", &old).await;
        }
        for script in scripts {
            backed_up
                .db
                .create_script(container, "sprocs", script)
                .await;
        }
    };
    set("t", &[script("a", "1"), script("b", "1"), script("c", "1")]).await;
    backed_up.back_up().await;
    backed_up.restore("").await;
    set("t", &[script("a", "2"), script("c", "2")]).await;
    set(
        "u",
        &[
            script("a", "1"),
            script("b", "1"),
            script("c", "own"),
            script("d", "own"),
        ],
    )
    .await;
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    backed_up.restore("").await;
    assert_eq!(
        backed_up.db.scripts("u", "sprocs").await,
        [script("a", "2"), script("c", "own"), script("d", "own")]
    );
    assert_contains(&take_logs(), &["keeps its own sprocs/c"]);
}

#[tokio::test]
async fn the_guards_refuse_a_restore_before_it_creates_anything() {
    let backed_up = BackedUp::new(&numbered(0..100)).await;
    let sql = backed_up.restore_sql("");
    for (setting, expected) in [
        ("maxRequestCharge = 400", "would cost at least 495.0 RU"),
        ("maxTotalRequestCharge = 400", "maxTotalRequestCharge"),
        ("write.maxDocuments = 99", "would change 100 documents"),
    ] {
        backed_up.run(&format!("SET cosmos.{setting}")).await;
        assert_contains(&backed_up.refusal(&sql).await, &[expected]);
        backed_up
            .run(&format!(
                "RESET cosmos.{}",
                setting.split(' ').next().unwrap()
            ))
            .await;
    }
    for options in [
        SQLOptions::new().with_allow_ddl(false),
        SQLOptions::new().with_allow_dml(false),
    ] {
        assert!(
            backed_up
                .cosmos
                .sql_with_options(&sql, options)
                .await
                .is_err()
        );
    }
    assert_contains(
        &backed_up.refusal(&format!("PREVIEW {sql}")).await,
        &["PREVIEW goes before"],
    );

    backed_up.run("SET cosmos.write.bulk.enabled = false").await;
    backed_up.proxy.set_request_charge(RequestKind::Write, 20.0);
    let before = backed_up.cosmos.usage();
    let error = backed_up
        .try_run(&backed_up.restore_sql("OPTIONS (maxRequestCharge 600)"))
        .await
        .unwrap_err();
    assert_eq!(Error::find(&error).unwrap().kind(), ErrorKind::CostCap);
    assert!((500.0..=660.0).contains(&backed_up.cosmos.usage().since(before).request_charge));
}

#[tokio::test]
async fn the_sessions_write_options_alter_no_document_and_an_undo_takes_the_restore_back() {
    let backed_up = BackedUp::new(&untidy()).await;
    for setting in [
        "write.strategy = 'ItemDelete'",
        "write.ttl = 5",
        "serialization.inclusionMode = 'NonNull'",
        "write.undoLocation = '$b/../undo'",
    ] {
        backed_up
            .run(&backed_up.sql(&format!("SET cosmos.{setting}")))
            .await;
    }
    backed_up.restore("").await;
    backed_up.assert_restored().await;
    assert_eq!(backed_up.scalar("UNDO").await, 5);
}

#[cfg(unix)]
#[tokio::test]
async fn a_restore_does_without_a_record_that_cannot_be_saved() {
    let backed_up = BackedUp::new(&numbered(0..3)).await;
    // A link to nowhere has no files to read, and takes none.
    std::os::unix::fs::symlink("nowhere/at/all", backed_up.folder.path("link")).unwrap();
    let options = format!(
        "OPTIONS ('restore.progressLocation' '{}')",
        backed_up.folder.path("link")
    );
    assert_eq!(backed_up.restore(&options).await.0, 3);
    assert_contains(&take_logs(), &["cannot be resumed"]);
}

#[tokio::test]
async fn a_serverless_account_gets_no_throughput() {
    let backed_up = BackedUp::new(&numbered(0..3)).await;
    backed_up
        .proxy
        .script(RequestKind::Metadata, |request, _| async move {
            Some(match request.header("x-ms-offer-throughput") {
                Some(_) => Reply::error(
                    Status::BAD_REQUEST,
                    "Setting offer throughput is not supported for serverless accounts",
                ),
                None => request.forward().await,
            })
        });
    assert_eq!(
        backed_up
            .restore("TBLPROPERTIES (manualThroughput = 400)")
            .await
            .0,
        3
    );
    assert_contains(&take_logs(), &["gets no throughput"]);
}

#[tokio::test]
async fn only_a_restore_that_may_replace_documents_is_confirmed() {
    let backed_up = BackedUp::new(&numbered(0..5)).await;
    let declined = async || {
        let planned = backed_up
            .cosmos
            .plan(&backed_up.restore_sql(""))
            .await
            .unwrap();
        let planned = planned.with_confirmation(|write| {
            assert_eq!((write.documents, write.deleted), (2, 2));
            std::future::ready(false)
        });
        backed_up.cosmos.execute(planned).await
    };
    declined().await.unwrap();
    backed_up.db.delete("t", &numbered(0..2)).await;
    backed_up.back_up().await;
    assert_contains(
        &declined().await.unwrap_err().to_string(),
        &["not confirmed"],
    );
    assert_eq!(backed_up.db.documents("u").await.len(), 5);
}

#[tokio::test]
async fn new_keys_that_are_one_double_would_merge() {
    let documents = [
        ("a", 9_007_199_254_740_992_i64),
        ("b", 9_007_199_254_740_993),
    ];
    let documents = documents.map(|(pk, n)| json!({ "id": "1", "pk": pk, "n": n }));
    let backed_up = BackedUp::new(&documents).await;
    let sql = backed_up.restore_sql("TBLPROPERTIES (partitionKeyPath = '/n')");
    assert_contains(&backed_up.refusal(&sql).await, &["2 documents would share"]);
}

#[tokio::test]
async fn a_first_restore_does_not_overwrite_a_document_that_appears_meanwhile() {
    let backed_up = BackedUp::new(&numbered(0..3)).await;
    let (db, other) = (
        backed_up.db.clone(),
        json!({ "id": "1", "pk": "k1", "own": true }),
    );
    let stored = other.clone();
    backed_up
        .proxy
        .script(RequestKind::Write, move |request, _| {
            let (db, other) = (db.clone(), other.clone());
            async move {
                db.upsert("u", &[other]).await;
                Some(request.forward().await)
            }
        });
    assert_contains(
        &backed_up.error(&backed_up.restore_sql("")).await,
        &["exists"],
    );
    assert!(backed_up.db.documents("u").await.contains(&stored));
}
