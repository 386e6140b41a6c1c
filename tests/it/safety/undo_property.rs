//! Random writes on untidy documents, with faults and kills. Each must do what its preview has
//! shown, and its undo must give back the container as it was.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};
use tokio::sync::{Mutex, Notify};

use super::helpers::{after_preview, set, stored};
use crate::support::property::{generate, seeded_runner};
use crate::support::*;

const CASES: usize = 12;
const STATEMENTS_IN_A_CASE: usize = 3;
const IDS: usize = 24;
/// Small batches give a fault or a kill many places to fall.
const SMALL_BATCHES: [(&str, &str); 2] = [
    ("write.bulk.maxBatchSize", "3"),
    ("write.bulk.maxPendingOperations", "8"),
];

/// What happens to a statement while it runs.
#[derive(Debug, Clone, Copy)]
enum Trouble {
    None,
    /// Every third request that may write gets this fault.
    Fault(Fault),
    /// The process is killed when this many such requests have been applied, the last unanswered.
    Kill(usize),
}

fn trouble() -> impl Strategy<Value = Trouble> {
    prop_oneof![
        Just(Trouble::None),
        select(&Fault::ALL[..]).prop_map(Trouble::Fault),
        (1..9_usize).prop_map(Trouble::Kill),
    ]
}

fn untidy_value() -> impl Strategy<Value = Value> + Clone {
    select(vec![
        json!(null),
        json!(""),
        json!("007"),
        json!("a \"b\"\n\u{1f600}"),
        json!(-0.5),
        json!(9_007_199_254_740_991_i64),
        json!(true),
        json!([]),
        json!([1, "1", null, {"a": {}}]),
        json!({"a/b": {"~": null}, "_ts": 1}),
    ])
}

/// Documents whose key may be text, a number, null or missing. `n` is a number or missing.
fn documents() -> impl Strategy<Value = Vec<Value>> {
    let optional = proptest::option::of;
    let parts = (
        0..IDS,
        proptest::option::of(0..6),
        optional(untidy_value()),
        optional(untidy_value()),
    );
    let document = parts.prop_map(|(id, n, x, y)| {
        let keys = [
            Some(json!("k")),
            Some(json!("é")),
            Some(json!(7)),
            Some(json!(null)),
            None,
        ];
        let properties = [
            ("id", Some(json!(id.to_string()))),
            ("pk", keys[id % keys.len()].clone()),
            ("n", n.map(Value::from)),
            ("x", x),
            ("odd name", y),
        ];
        (properties.into_iter())
            .filter_map(|(name, value)| Some((name, value?)))
            .collect()
    });
    proptest::collection::vec(document, 12..IDS)
}

/// A statement on the container, which may read `$file`.
fn statement() -> impl Strategy<Value = String> {
    let copy = |options: &str| copy_to_t("SELECT * FROM '$file'", options);
    let strategy = |name: &str| copy(&format!("'write.strategy' '{name}'"));
    let merge = "MERGE INTO cosmos.db.t t USING (SELECT * FROM '$file' \
                 QUALIFY row_number() OVER (PARTITION BY id ORDER BY to_json(n), to_json(x), to_json(\"odd name\")) = 1) s ON t.id = s.id";
    let statements = vec![
        "INSERT INTO cosmos.db.t SELECT * FROM '$file'".to_owned(),
        copy("'write.bulk.enabled' 'false'"),
        copy("'write.bulk.transactional' 'true'"),
        strategy("ItemAppend"),
        strategy("ItemDelete"),
        strategy("ItemBulkUpdate"),
        "UPDATE cosmos.db.t SET n = coalesce(n, 0) + 1 WHERE $where".to_owned(),
        "UPDATE cosmos.db.t SET x = [1, 2], added = id WHERE $where".to_owned(),
        "UPDATE cosmos.db.t SET x = DEFAULT WHERE $where".to_owned(),
        "DELETE FROM cosmos.db.t WHERE $where".to_owned(),
        format!("{merge} WHEN MATCHED THEN UPDATE SET n = s.n WHEN NOT MATCHED THEN INSERT *"),
        format!(
            "{merge} WHEN MATCHED THEN UPDATE SET added = 1 WHEN NOT MATCHED BY SOURCE THEN DELETE"
        ),
        "TRUNCATE cosmos.db.t".to_owned(),
    ];
    let conditions = select(vec!["true", "id < '2'", "length(id) = 1", "id LIKE '%1%'"]);
    (select(statements), conditions).prop_map(|(sql, condition)| sql.replace("$where", condition))
}

/// Runs a statement, and returns whether it has succeeded.
async fn run(fixture: &Fixture, undo: &str, sql: &str, trouble: Trouble) -> bool {
    let is_done = match trouble {
        Trouble::Kill(after) => run_until_killed(fixture, undo, sql, after).await,
        Trouble::Fault(fault) => {
            (fixture.proxy).inject_fault(RequestKind::Write, fault, |number| number % 3 == 2);
            let error = fixture
                .try_run(sql)
                .await
                .err()
                .map(|error| error.to_string());
            // Only this leaves a statement unfinished.
            error
                .inspect(|error| assert_contains(error, &["a reply was lost"]))
                .is_none()
        }
        Trouble::None => fixture.try_run(sql).await.map(|_| true).expect(sql),
    };
    fixture.proxy.clear_script();
    is_done
}

async fn run_until_killed(fixture: &Fixture, undo: &str, sql: &str, after: usize) -> bool {
    let (applied, is_time) = (Arc::new(Mutex::new(0)), Arc::new(Notify::new()));
    let notify = Arc::clone(&is_time);
    fixture.proxy.script(RequestKind::Write, move |request, _| {
        let (applied, notify) = (Arc::clone(&applied), Arc::clone(&notify));
        async move {
            let mut applied = applied.lock().await;
            let reply = request.forward().await;
            *applied += 1;
            if *applied == after {
                notify.notify_one();
                // The lock keeps every later request from being applied.
                std::future::pending::<()>().await;
            }
            Some(reply)
        }
    });
    let mut shell = fixture.shell();
    for (name, value) in SMALL_BATCHES
        .into_iter()
        .chain([("write.undoLocation", undo)])
    {
        shell.args(["-o", &format!("{name}={value}")]);
    }
    let mut process = shell.args(["-c", sql]).spawn().unwrap();
    tokio::select! {
        status = process.wait() => assert!(status.unwrap().success(), "{sql}"),
        () = is_time.notified() => {
            process.kill().await.unwrap();
            return false;
        }
    }
    true
}

/// The number of the latest statement in the undo folder.
async fn latest_saved(fixture: &Fixture) -> Option<u64> {
    fixture.rows_in_order("SHOW UNDO").await[0][0].as_u64()
}

#[tokio::test]
async fn a_write_does_what_its_preview_shows_and_its_undo_takes_it_back() {
    let (mut runner, mut kills) = (seeded_runner(), 0);
    for _ in 0..CASES {
        let fixture = Fixture::with_container(generate(&documents(), &mut runner)).await;
        let folder = TempFolder::new();
        let undo = folder.path("undo");
        fixture.cosmos.enable_files();
        for (name, value) in SMALL_BATCHES
            .into_iter()
            .chain([("write.undoLocation", &*undo)])
        {
            set(&fixture, name, value).await;
        }

        let mut history = Vec::new();
        for _ in 0..STATEMENTS_IN_A_CASE {
            let lines: Vec<_> = (generate(&documents(), &mut runner).iter())
                .map(Value::to_string)
                .collect();
            let file = folder.write("rows.jsonl", lines.join("\n"));
            let sql = generate(&statement(), &mut runner).replace("$file", &file);
            let trouble = generate(&trouble(), &mut runner);
            let (before, saved) = (stored(&fixture).await, latest_saved(&fixture).await);
            // An empty container has no columns to assign.
            if before.is_empty() && !sql.starts_with("COPY") {
                continue;
            }
            fixture.run("REFRESH TABLE cosmos.db.t").await;
            let preview = fixture.rows_in_order(&format!("PREVIEW {sql}")).await;
            assert_eq!(stored(&fixture).await, before, "{sql}");

            if run(&fixture, &undo, &sql, trouble).await {
                let expected = after_preview(&before, &preview);
                assert_eq!(stored(&fixture).await, expected, "{sql}, {trouble:?}");
            } else {
                kills += usize::from(matches!(trouble, Trouble::Kill(_)));
            }
            let latest = latest_saved(&fixture).await;
            if latest > saved {
                history.push((latest.unwrap(), before, sql, trouble));
            } else {
                assert_eq!(stored(&fixture).await, before, "{sql}, {trouble:?}");
            }
        }

        while let Some((number, before, sql, first_trouble)) = history.pop() {
            // A killed shell is another session, whose statements are undone by number.
            let undo_statement = format!("UNDO {number}");
            let trouble = generate(&trouble(), &mut runner);
            if !run(&fixture, &undo, &undo_statement, trouble).await {
                kills += 1;
                fixture.run(&undo_statement).await;
            }
            let case = format!("{sql}, {first_trouble:?}, undone with {trouble:?}");
            assert_eq!(stored(&fixture).await, before, "{case}");
        }
        assert_contains(&fixture.error("UNDO").await, &["nothing to undo"]);
    }
    assert!(kills >= 5, "only {kills} statements were killed");
}
