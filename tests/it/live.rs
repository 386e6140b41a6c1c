//! Tests against a real account, which run only with `--ignored`. They create databases named
//! `datafusion_test_*` there, and drop them.

use datafusion_cosmosdb::CosmosOptions;
use serde_json::Value;

use crate::sql_files::run_files;
use crate::support::*;

/// Returns the options for the real account that the environment names.
fn live_account() -> CosmosOptions {
    let variable =
        |name: &str| std::env::var(name).unwrap_or_else(|_| panic!("the live tests need {name}"));
    CosmosOptions::from_pairs([
        ("accountEndpoint", variable("COSMOS_LIVE_ENDPOINT")),
        ("accountKey", variable("COSMOS_LIVE_KEY")),
    ])
    .unwrap()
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
    let (session, name) = (
        Session::new(live_account()),
        format!("datafusion_test_{}", uuid::Uuid::new_v4().simple()),
    );
    session.run(&format!("CREATE DATABASE cosmos.{name}")).await;
    let outcome = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(
        ask_open_questions(&session, &name),
    ))
    .await;
    session
        .run(&format!("DROP DATABASE cosmos.{name} CASCADE"))
        .await;
    outcome.unwrap();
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
