//! Tests against a real account, which run only with `--ignored`. They create databases named
//! `datafusion_test_*` there, and drop them.

use std::panic::AssertUnwindSafe;
use std::time::Instant;

use datafusion_cosmosdb::{CheckStatus, CosmosAccount, CosmosOptions};
use futures::FutureExt;
use serde_json::{Value, json};

use crate::sql_files::run_files;
use crate::support::*;

/// Returns the options for the real account that the environment names. `COSMOS_LIVE_OPTIONS` holds
/// any others, as `name=value;name=value`, such as those that sign in with Entra ID.
fn live_account() -> CosmosOptions {
    let endpoint = std::env::var("COSMOS_LIVE_ENDPOINT").expect("COSMOS_LIVE_ENDPOINT");
    let key = std::env::var("COSMOS_LIVE_KEY").ok();
    let others = std::env::var("COSMOS_LIVE_OPTIONS").unwrap_or_default();
    let pairs = others.split(';').filter_map(|pair| pair.split_once('='));
    let pairs = pairs.chain(key.as_deref().map(|key| ("accountKey", key)));
    CosmosOptions::from_pairs(pairs.chain([("accountEndpoint", endpoint.as_str())])).unwrap()
}

/// Runs `test` with a session and the name of a new database, which is dropped whatever happens.
async fn in_new_database(options: CosmosOptions, test: impl AsyncFnOnce(&Session, &str)) {
    let session = Session::new(options);
    let name = format!("datafusion_test_{}", uuid::Uuid::new_v4().simple());
    session.run(&format!("CREATE DATABASE cosmos.{name}")).await;
    let outcome = AssertUnwindSafe(test(&session, &name)).catch_unwind().await;
    session
        .run(&format!("DROP DATABASE cosmos.{name} CASCADE"))
        .await;
    outcome.unwrap();
}

#[tokio::test]
#[ignore = "set COSMOS_LIVE_ENDPOINT and COSMOS_LIVE_KEY, and add --ignored"]
async fn live_writes_and_ddl() {
    try_writes_and_ddl(live_account()).await;
}

/// Keeps the live test in working order.
#[tokio::test]
async fn writes_and_ddl_on_the_emulator() {
    let fixture = Fixture::empty(1).await;
    try_writes_and_ddl(fixture.options()).await;
}

/// Tries the assumptions that need a write. Under Entra ID, its DDL also shows that the role can
/// follow an operation, and that the management API takes a definition back whole.
async fn try_writes_and_ddl(options: CosmosOptions) {
    let account = CosmosAccount::new(options.clone()).unwrap();
    in_new_database(options, async |session, database| {
        let started = Instant::now();
        let table = format!("cosmos.{database}.t");
        session.run(&format!(
            "CREATE TABLE {table} TBLPROPERTIES (partitionKeyPath = '/a,/b') AS SELECT \
             CAST(value AS VARCHAR) AS id, value % 3 AS a, value AS b, ['x'] AS tags FROM generate_series(1, 30) \
             WHERE value % 2 = 0"
        )).await;
        println!("a new container took rows after {:?}", started.elapsed());

        // Every other operation of the first batch fails, and the second names the one that does.
        let append = format!(
            "COPY (SELECT CAST(value AS VARCHAR) AS id, value % 3 AS a, value AS b, true AS late FROM generate_series(1, 30)) \
             TO 'cosmos://{database}/t' STORED AS COSMOS OPTIONS ('write.strategy' 'ItemAppend')"
        );
        assert_eq!(session.scalar(&append).await, 15);
        assert_eq!(session.scalar(&format!("SELECT sum(b) FROM {table} WHERE late")).await, 225);
        let patch = format!(
            "COPY (SELECT CAST(value AS VARCHAR) AS id, value % 3 AS a, value AS b, false AS late FROM generate_series(29, 31)) \
             TO 'cosmos://{database}/t' STORED AS COSMOS OPTIONS ('write.strategy' 'ItemPatch', 'write.patch.defaultOperationType' 'Set')"
        );
        assert_contains(&session.error(&patch).await, &["document '31'"]);
        assert!(!take_logs().contains("one by one"), "the service should take a batch across keys");

        session.run(&format!("ALTER TABLE {table} SET TBLPROPERTIES (defaultTtlInSeconds = 3600)")).await;
        let unindexed = format!("cosmos.{database}.unindexed");
        session.run(&format!(
            r#"CREATE TABLE {unindexed} TBLPROPERTIES (indexingPolicy = '{{"indexingMode": "none", "automatic": false}}')
               AS SELECT * FROM {table}"#
        )).await;
        assert_eq!(session.row_count(&format!("SELECT id FROM {unindexed} WHERE b > 20")).await, 10);

        try_nested_patches(session, database).await;
        try_feed_modes(session, database).await;
        try_consistency(session, database).await;

        let mut steps = Vec::new();
        account.check(Some(&format!("{database}/t")), |step| steps.push(step)).await;
        println!("{steps:#?}");
        assert!(steps.iter().all(|step| step.status != CheckStatus::Failed));
    }).await;
}

/// A MERGE sends these as patches under an etag, in a batch. It makes a parent and then fills it,
/// and changes one array several times.
async fn try_nested_patches(session: &Session, database: &str) {
    let table = format!("cosmos.{database}.nested");
    let rows = "SELECT id, [1, 2, 3, 4] AS a, CASE id WHEN 'x' THEN {n: 0} END AS o \
                FROM (VALUES ('x'), ('y')) v(id)";
    session
        .run(&format!("CREATE TABLE {table} AS {rows}"))
        .await;
    let merge = format!(
        "MERGE INTO {table} t USING (VALUES ('x'), ('y'), ('z')) s(id) ON t.id = s.id \
         WHEN MATCHED THEN UPDATE SET o.n = 7, a[1] = DEFAULT, a[2] = 20, a[3] = DEFAULT, a[5] = 5 \
         WHEN NOT MATCHED THEN INSERT (id) VALUES (s.id)"
    );
    assert_eq!(session.scalar(&merge).await, 3);
    assert_eq!(
        session
            .sorted_rows(&format!("SELECT id, a, o.n FROM {table}"))
            .await,
        json!([
            ["x", [20, 4, 5], 7],
            ["y", [20, 4, 5], 7],
            ["z", null, null]
        ])
    );
}

/// Reads a feed in small pages, which would end early if its etags counted ahead of its log. It
/// then tries the all-versions mode, which only an account with continuous backup has.
async fn try_feed_modes(session: &Session, database: &str) {
    let folder = TempFolder::new();
    let declare = async |options: &str| {
        let create = format!(
            "CREATE OR REPLACE EXTERNAL TABLE feed STORED AS COSMOS_CHANGE_FEED \
             LOCATION '{database}/t' OPTIONS ({options})"
        );
        session.run(&create).await;
    };
    declare("'read.maxItemCount' '1'").await;
    let stored = session
        .row_count(&format!("SELECT id FROM cosmos.{database}.t"))
        .await;
    assert_eq!(session.row_count("SELECT id FROM feed").await, stored);

    declare(&format!(
        "'changeFeed.mode' 'AllVersionsAndDeletes', 'changeFeed.startFrom' 'Now', \
         'changeFeed.batchCheckpointLocation' '{}'",
        folder.path("place")
    ))
    .await;
    if let Err(error) = session.try_run("SELECT id FROM feed").await {
        return println!("the all-versions mode was not tried: {error}");
    }
    session
        .run(&format!(
            "UPDATE cosmos.{database}.t SET late = NULL WHERE id = '1'"
        ))
        .await;
    assert_eq!(
        session.sorted_rows("SELECT id FROM feed").await,
        json!([["1"]])
    );
}

/// Prints what a lookup costs under each consistency. If the header has an effect, `LatestCommitted`
/// costs twice as much. Through a dedicated gateway, a repeated eventual read costs nothing.
async fn try_consistency(session: &Session, database: &str) {
    let lookup = format!("SELECT id FROM cosmos.{database}.nested WHERE id = 'x'");
    for strategy in ["Eventual", "Eventual", "Session", "LatestCommitted"] {
        session
            .run(&format!(
                "SET cosmos.read.consistencyStrategy = '{strategy}'"
            ))
            .await;
        let (rows, usage) = session.rows_and_usage(&lookup).await;
        assert_eq!(rows, json!([["x"]]));
        println!(
            "a lookup under {strategy} costs {} RU",
            usage.request_charge
        );
    }
}

#[tokio::test]
#[ignore = "set COSMOS_LIVE_ENDPOINT and COSMOS_LIVE_KEY, and add --ignored"]
async fn live_sql_files() {
    run_files(|| Session::new(live_account())).await;
}

/// Prints the service's answers where its documentation is silent, and checks that the product's
/// results are right whatever those answers are.
#[tokio::test]
#[ignore = "set COSMOS_LIVE_ENDPOINT and COSMOS_LIVE_KEY, and add --ignored"]
async fn live_open_questions() {
    in_new_database(live_account(), ask_open_questions).await;
}

/// Does the work of [`live_open_questions`], in a database that the caller creates and drops.
async fn ask_open_questions(session: &Session, database: &str) {
    let bodies = [
        r#"{"id":"1","x":1,"s":"\uD800\uDC00","n":9007199254740992,"r":2}"#,
        r#"{"id":"2","x":"1","s":"\uE000","n":9007199254740993}"#,
        r#"{"id":"3","x":null,"s":"a\nb","r":1}"#,
        r#"{"id":"4","x":2}"#,
        r#"{"id":"5","w":3.0,"k":"KIS","t":"2026-03-01T10:00:00Z","a":[{"q":1}]}"#,
        r#"{"id":"6","w":3,"k":"\u212Ai\u017F","t":"2026-03-02T10:00:00Z\n","a":[{"q":2.5}]}"#,
        r#"{"id":"7","w":3.5,"k":"K\u0130S","t":"2026-02-30","a":[]}"#,
    ];
    session
        .run(&format!(
            "CREATE TABLE cosmos.{database}.t AS SELECT * FROM (VALUES ('{}')) v(_rawBody)",
            bodies.join("'), ('")
        ))
        .await;
    let declare = async |name: &str, columns: &str, options: &str| {
        session
            .try_run(&format!(
                "CREATE OR REPLACE EXTERNAL TABLE {name} ({columns}) \
                 STORED AS COSMOS LOCATION '{database}/t' OPTIONS ({options})"
            ))
            .await
    };
    let questions = [
        (
            "1. equality across types",
            r#"SELECT VALUE {a: 1 = "1", b: 1 != "1", c: null != 1, d: null NOT IN (1)} FROM c WHERE c.id = "1""#,
        ),
        (
            "1. the same, on stored values",
            "SELECT c.id FROM c WHERE c.x != 1",
        ),
        (
            "2. strings",
            r#"SELECT VALUE {o: "\uD800\uDC00" < "\uE000", l: LENGTH("\uD83D\uDE00"), u: UPPER("ßé"), n: "a\nb" LIKE "a%b"} FROM c WHERE c.id = "1""#,
        ),
        (
            "2. their order",
            "SELECT c.id FROM c WHERE IS_STRING(c.s) ORDER BY c.s",
        ),
        (
            "3. large integers, projected",
            "SELECT c.n FROM c WHERE IS_DEFINED(c.n)",
        ),
        (
            "3. compared",
            "SELECT * FROM c WHERE c.n = 9007199254740993",
        ),
        ("3. summed", "SELECT SUM(c.n) AS total FROM c"),
        (
            "4. ORDER BY a missing path",
            "SELECT c.id FROM c ORDER BY c.r",
        ),
        (
            "5. aggregates by range",
            "SELECT c.x, COUNT(1) AS n, MAX(c.r) AS r FROM c GROUP BY c.x",
        ),
        (
            "6. IS_INTEGER of a stored 3.0",
            "SELECT c.w, IS_INTEGER(c.w) AS loaded FROM c WHERE IS_NUMBER(c.w)",
        ),
        (
            "6. the same, in the index",
            "SELECT c.w FROM c WHERE IS_INTEGER(c.w)",
        ),
        (
            "7. case beyond ASCII",
            r#"SELECT c.k FROM c WHERE STRINGEQUALS(c.k, "kis", true)"#,
        ),
        (
            "8. `$` before a final line break",
            r#"SELECT c.t FROM c WHERE RegexMatch(c.t, "Z$")"#,
        ),
    ];
    for (question, query) in questions {
        declare(
            "raw",
            "_rawBody VARCHAR",
            &format!("'read.customQuery' '{query}'"),
        )
        .await
        .unwrap();
        let answer = session
            .try_run("SELECT * FROM raw")
            .await
            .map(|batches| Value::from(json_rows(&batches)).to_string());
        println!("{question}: {answer:?}");
    }

    let columns = "id VARCHAR, x BIGINT, s VARCHAR, n BIGINT, r BIGINT, w BIGINT, k VARCHAR, \
                   t TIMESTAMP, a STRUCT<q BIGINT>[]";
    declare("plain", columns, "'read.pushdown.enabled' 'false'")
        .await
        .unwrap();
    // The second set of options divides ranges, so its requests carry effective partition key
    // bounds.
    for options in [
        "'read.pushdown.enabled' 'true'",
        "'read.partitioning.strategy' 'Custom', 'partitioning.targetedCount' '9'",
    ] {
        declare("pushed", columns, options).await.unwrap();
        for sql in [
            "SELECT id FROM {} WHERE x <> 1",
            "SELECT id FROM {} WHERE x NOT IN (1, 5, 6, 7) OR s > '\u{e000}'",
            "SELECT id FROM {} ORDER BY s DESC NULLS LAST LIMIT 1",
            "SELECT n FROM {} WHERE n = 9007199254740993",
            "SELECT n FROM {} WHERE id = '2'",
            "SELECT sum(n), max(s) FROM {}",
            "SELECT id FROM {} ORDER BY r DESC, id LIMIT 3",
            "SELECT x, count(*), sum(r), min(r) FROM {} GROUP BY x",
            // What these load shows whether the index serves several aggregates in one SELECT,
            // IS_INTEGER, NOT RegexMatch and EXISTS.
            "SELECT count(w), sum(w), min(w), max(w) FROM {}",
            "SELECT count(*) FROM {} WHERE w > 1",
            "SELECT id FROM {} WHERE w IS NULL",
            "SELECT id FROM {} WHERE k ILIKE 'kis' OR upper(k) = 'KIS'",
            "SELECT id FROM {} WHERE t IS NULL",
            "SELECT max(t) FROM {}",
            "SELECT id FROM (SELECT id, unnest(a) AS item FROM {}) WHERE item['q'] > 0",
            "SELECT id FROM {} ORDER BY id DESC LIMIT 2 OFFSET 2",
        ] {
            let (rows, usage) = session.rows_and_usage(&sql.replace("{}", "pushed")).await;
            println!(
                "{:.2} RU, {} loaded, {} returned: {sql} ({options})",
                usage.request_charge, usage.documents_loaded, usage.documents_read
            );
            assert_eq!(
                rows,
                session.sorted_rows(&sql.replace("{}", "plain")).await,
                "{sql}"
            );
        }
    }
    assert!(
        !take_logs().contains("costs more RU"),
        "the service should take our direct requests"
    );
}
