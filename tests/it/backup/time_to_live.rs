//! What a restore does about documents that expire.

use std::time::Duration;

use serde_json::{Value, json};

use super::helpers::*;
use crate::support::*;

const KEEP: &str = "OPTIONS ('restore.keepRemainingTtl' 'true')";

/// Backs up four documents, and waits until the first has expired.
async fn with_one_expired() -> (BackedUp, Vec<Value>) {
    let documents = with_ids(json!([{ "ttl": 4 }, { "ttl": 500 }, { "ttl": -1 }, {}]));
    let backed_up = BackedUp::not_yet(json!({ "defaultTtl": 1000 }), &documents).await;
    assert_eq!(backed_up.back_up().await[0][2], 4);
    tokio::time::sleep(Duration::from_secs(4)).await;
    (backed_up, documents)
}

#[tokio::test]
async fn expired_documents_are_left_out_unless_nothing_expires_in_the_target() {
    let (backed_up, documents) = with_one_expired().await;
    backed_up.restore("").await;
    assert_contains(&take_logs(), &["leaves out 1 document"]);
    assert_eq!(backed_up.db.documents("u").await, documents[1..]);
    assert_eq!(backed_up.restore("").await, (json!(0), 0));
    assert_contains(
        &backed_up.refusal(&backed_up.restore_sql(KEEP)).await,
        &["was restored with"],
    );

    // A document that is written again unchanged lives longer, so its copy must too.
    backed_up.db.upsert("t", &documents[3..]).await;
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    assert_eq!(backed_up.restore("").await.0, 1);

    backed_up.run("DROP TABLE cosmos.db.u").await;
    let off = "AS OF 0 TBLPROPERTIES (defaultTtlInSeconds = 'off')";
    assert_contains(
        &backed_up
            .refusal(&backed_up.restore_sql(&format!("{off} {KEEP}")))
            .await,
        &["nothing expires"],
    );
    backed_up.restore(off).await;
    assert_eq!(backed_up.db.documents("u").await, documents);
}

#[tokio::test]
async fn the_remaining_time_can_be_kept() {
    let (backed_up, documents) = with_one_expired().await;
    backed_up.restore(KEEP).await;
    let expiries = |table| {
        format!(
            "SELECT _ts + coalesce(ttl, 1000) FROM cosmos.db.{table} WHERE id IN ('2', '4') ORDER BY id"
        )
    };
    let (originals, copies) = (
        backed_up.rows_in_order(&expiries("t")).await,
        backed_up.rows_in_order(&expiries("u")).await,
    );
    for at in 0..2 {
        let later = copies[at][0].as_i64().unwrap() - originals[at][0].as_i64().unwrap();
        assert!((0..4).contains(&later), "{later}");
    }
    assert_eq!(backed_up.db.documents("u").await[1], documents[2]);

    // A scan of the target knows the shortened documents for its own.
    backed_up.db.delete("u", &documents[2..3]).await;
    backed_up
        .db
        .upsert("t", &[json!({ "id": "2", "pk": "k2", "ttl": 9000 })])
        .await;
    backed_up
        .run(&backed_up.sql("BACKUP TABLE cosmos.db.t TO '$b/t'"))
        .await;
    assert_eq!(backed_up.restore(KEEP).await.0, 2);
    assert!(backed_up.db.documents("u").await[0]["ttl"].as_i64() > Some(8000));
}
