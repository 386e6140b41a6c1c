//! Moves a container to another account and another key while it is written to.

use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use datafusion_cosmosdb::CosmosSession;
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::helpers::*;
use crate::support::process::run_to_exit;
use crate::support::*;

/// Inserts, updates and deletes until it is stopped. An update changes `g`, which is the new key.
async fn write_until(db: Database, stop: Arc<AtomicBool>) {
    let (mut random, mut documents) = (fastrand::Rng::with_seed(26), numbered(0..300));
    for number in (300..).take_while(|_| !stop.load(Ordering::SeqCst)) {
        let at = random.usize(..documents.len());
        match number % 3 {
            0 => db.delete("t", &[documents.swap_remove(at)]).await,
            1 => {
                documents[at]["g"] =
                    [json!(number % 7), json!("7"), Value::Null][random.usize(..3)].clone();
                db.upsert("t", &documents[at..=at]).await;
            }
            _ => {
                documents.extend(numbered(number..number + 1));
                db.upsert("t", &documents[documents.len() - 1..]).await;
            }
        }
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
}

/// Runs a statement in a shell, and kills that once the account has applied its nth request of a kind.
async fn kill_during(account: &Fixture, sql: &str, kind: RequestKind, nth: usize) {
    let reached = Arc::new(Notify::new());
    let signal = Arc::clone(&reached);
    account.proxy.script(kind, move |request, number| {
        let signal = Arc::clone(&signal);
        async move {
            let reply = request.forward().await;
            if number >= nth {
                signal.notify_one();
                std::future::pending::<()>().await;
            }
            Some(reply)
        }
    });
    let mut shell = account
        .shell()
        .args(["-c", sql])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    tokio::select! {
        () = reached.notified() => shell.kill().await.unwrap(),
        status = shell.wait() => panic!("{sql} has ended before its kill: {status:?}"),
    }
    account.proxy.clear_script();
}

async fn run(account: &Fixture, sql: &str) {
    let output = run_to_exit(account.shell().args(["-c", sql])).await;
    assert_eq!(output.code, Some(0), "{}", output.stderr);
}

async fn migrate(has_all_versions_feed: bool) {
    let (source, target) = (
        BackedUp::not_yet(json!({}), &numbered(0..300)).await,
        Fixture::empty(3).await,
    );
    source.emulator.set_all_versions_feed(has_all_versions_feed);
    let backup = source.sql("SET cosmos.read.maxItemCount = 40; BACKUP TABLE cosmos.db.t TO '$b'");
    let restore =
        source.sql("RESTORE TABLE cosmos.db.u FROM '$b' TBLPROPERTIES (partitionKeyPath = '/g')");
    let stop = Arc::new(AtomicBool::new(false));
    let writer = tokio::spawn(write_until(source.db.clone(), Arc::clone(&stop)));

    kill_during(&source, &backup, RequestKind::Query, 3).await;
    source.db.split_range("t", 0).await;
    run(&source, &backup).await;
    kill_during(&target, &restore, RequestKind::Write, 4).await;
    kill_during(&source, &backup, RequestKind::ChangeFeed, 2).await;
    run(&source, &backup).await;
    target.db.split_range("u", 1).await;
    kill_during(&target, &restore, RequestKind::Write, 2).await;
    run(&target, &restore).await;
    source.db.split_range("t", 2).await;
    run(&source, &backup).await;
    kill_during(&target, &restore, RequestKind::Write, 1).await;
    run(&source, &backup).await;
    run(&target, &restore).await;

    let ctx = new_context();
    let cosmos = CosmosSession::builder(source.options()).with_catalog("new", target.options());
    let both = Session {
        cosmos: cosmos.install(&ctx).unwrap(),
        ctx,
    };
    let diff = "SELECT * FROM cosmos_diff('cosmos.db.t', 'new.db.u')";
    assert_ne!(both.row_count(diff).await, 0);
    stop.store(true, Ordering::SeqCst);
    writer.await.unwrap();
    run(&source, &backup).await;
    run(&target, &restore).await;
    assert_eq!(
        target.db.documents("u").await,
        source.db.documents("t").await
    );
    assert_eq!(both.row_count(diff).await, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_round_after_the_writer_stops_makes_the_containers_equal() {
    migrate(true).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_same_holds_without_the_all_versions_feed() {
    migrate(false).await;
}
