//! A read gives each document once, or fails with the reason.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion_cosmosdb::{CosmosOptions, Error};
use serde_json::json;

use crate::support::*;

const SMALL_PAGES: &str = "'read.maxItemCount' '10'";

/// Each takes another way to the service, with the answer over `numbered(0..200)`.
fn queries() -> [(String, serde_json::Value); 5] {
    let keys: Vec<String> = (0..40).map(|n| format!("'k{n}'")).collect();
    let scan = "SELECT count(*), count(DISTINCT id || g), sum(n) FROM t";
    [
        (scan.to_owned(), json!([[200, 200, 19900]])),
        (
            format!("{scan} WHERE pk IN ({})", keys.join(", ")),
            json!([[200, 200, 19900]]),
        ),
        (
            "SELECT count(*), sum(c) FROM (SELECT n, count(*) AS c FROM t GROUP BY n)".to_owned(),
            json!([[200, 200]]),
        ),
        (
            "SELECT sum(n) FROM (SELECT n FROM t ORDER BY n DESC LIMIT 30)".to_owned(),
            json!([[5535]]),
        ),
        ("SELECT sum(n) FROM ordered".to_owned(), json!([[19900]])),
    ]
}

#[tokio::test]
async fn each_document_comes_once_through_every_fault() {
    for fault in Fault::ALL {
        let world = World::with_table(numbered(0..200), NUMBERED, SMALL_PAGES).await;
        let ordered =
            format!("OPTIONS ('read.customQuery' 'SELECT c.n FROM c ORDER BY c.n', {SMALL_PAGES})");
        world.run(&format!("CREATE EXTERNAL TABLE ordered (n BIGINT) STORED AS COSMOS LOCATION 'db/t' {ordered}")).await;
        for (sql, expected) in queries() {
            let hits = world
                .proxy
                .fault(Kind::Query, fault, |number| number % 6 == 0);
            assert_eq!(world.rows(&sql).await, expected, "{fault:?}: {sql}");
            assert!(hits.load(Ordering::SeqCst) > 0);
        }
    }
}

#[tokio::test]
async fn each_document_comes_once_through_a_merge() {
    for (sql, expected) in &queries()[..4] {
        let world = Arc::new(World::with_table(numbered(0..200), NUMBERED, SMALL_PAGES).await);
        let merger = Arc::downgrade(&world);
        world.proxy.script(Kind::Query, move |request, number| {
            let world = merger.upgrade().unwrap();
            async move {
                if number == 5 {
                    world.merge("t", 1).await;
                }
                Some(request.pass().await)
            }
        });
        assert_eq!(world.rows(sql).await, *expected, "{sql}");
        assert_eq!(world.ranges("t").await.len(), 3);
    }
}

#[tokio::test]
async fn empty_pages_do_not_end_a_query() {
    let world = World::with_table(numbered(0..200), NUMBERED, "").await;
    world
        .proxy
        .script(Kind::Query, |mut request, _| async move {
            let sent: usize = request
                .header("x-ms-continuation")
                .map_or(0, |token| token.parse().unwrap());
            request.headers.remove("x-ms-continuation");
            Some(if sent < 20 {
                Reply::page(json!([])).with("x-ms-continuation", sent + 1)
            } else {
                request.pass().await
            })
        });
    for (sql, expected) in &queries()[..4] {
        assert_eq!(world.rows(sql).await, *expected, "{sql}");
    }
    assert_eq!(
        world
            .rows("SELECT id FROM t LIMIT 3")
            .await
            .as_array()
            .unwrap()
            .len(),
        3
    );
}

#[tokio::test]
async fn throttling_is_waited_out_unless_a_limit_is_set() {
    let world = World::with_table(numbered(0..3), NUMBERED, "'query.retry.count' '0'").await;
    world
        .proxy
        .fault(Kind::Query, Fault::Throttle, |number| number <= 100);
    assert_eq!(world.one("SELECT n FROM t WHERE pk = 'k2'").await, 2);
    assert!(world.cosmos.usage().throttled.as_millis() >= 500);

    world
        .table(NUMBERED, "'throttling.maxWaitInSeconds' '0'")
        .await;
    world.proxy.fault(Kind::Query, Fault::Throttle, |_| true);
    assert_has(
        &world.error("SELECT n FROM t").await,
        &[
            "Request rate is large",
            "429/3200",
            "throttling.maxWaitInSeconds",
        ],
    );
}

#[tokio::test]
async fn a_read_that_cannot_finish_fails_with_the_reason() {
    let world = World::with_table(
        numbered(0..200),
        NUMBERED,
        &format!("{SMALL_PAGES}, 'query.retry.count' '1'"),
    )
    .await;
    let failures = [
        (
            Reply::error(403, "Blocked by the firewall. ActivityId: 1, more"),
            "Blocked by the firewall (status 403). Check the account's firewall",
        ),
        (Reply::error(503, "Down for now"), "Down for now"),
        (
            Reply::new(200, json!({ "unexpected": true })),
            "no Documents",
        ),
        (
            Reply {
                body: r#"{"Documents":[{"id":"1"},"#.into(),
                ..Reply::page(json!([1]))
            },
            "JSON cannot be read",
        ),
    ];
    for (reply, expected) in failures {
        world.proxy.script(Kind::Query, move |request, number| {
            let reply = reply.clone();
            async move {
                Some(if number > 6 {
                    reply
                } else {
                    request.pass().await
                })
            }
        });
        assert_has(&world.error("SELECT id FROM t").await, &[expected]);
    }
}

#[tokio::test]
async fn a_lagging_replica_is_never_taken_for_a_missing_document() {
    let world = World::with_table(numbered(0..3), NUMBERED, "").await;
    world
        .proxy
        .script(Kind::PointRead, |request, number| async move {
            Some(if number <= 5 {
                Reply::error(404, "Read session not available").with("x-ms-substatus", 1002)
            } else {
                request.pass().await
            })
        });
    assert_eq!(
        world
            .one("SELECT n FROM t WHERE pk = 'k2' AND id = '2'")
            .await,
        2
    );
}

#[tokio::test]
async fn a_request_that_hangs_is_sent_again() {
    let world = World::with_table(numbered(0..3), NUMBERED, "'read.timeoutMS' '1000'").await;
    for sql in ["SELECT n FROM t WHERE n = 2", "SELECT max(n) FROM t"] {
        world
            .proxy
            .script(Kind::Query, |request, number| async move {
                if number == 1 {
                    std::future::pending::<()>().await;
                }
                Some(request.pass().await)
            });
        assert_eq!(world.one(sql).await, 2);
    }
}

#[tokio::test]
async fn mistakes_in_the_set_up_name_their_cause() {
    let world = World::with(Vec::new()).await;
    let open = |location: &str, options: &str| {
        format!(
            "CREATE EXTERNAL TABLE x STORED AS COSMOS LOCATION '{location}' OPTIONS ('read.maxItemCount' '5'{options})"
        )
    };
    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let cases = [
        (
            open("db/nowhere", ""),
            "cannot open db/nowhere: no such database or container",
        ),
        (open("t", ""), "a location is 'database/container'"),
        (
            open("db/t", ", 'container' 'u'"),
            "the option container says u",
        ),
        (
            open("db/t", ", 'accountKey' 'd3Jvbmc='"),
            "check that the account key",
        ),
        (open("db/t", ", 'accountKey' 'not base64'"), "not base64"),
        (
            open("db/t", ", 'read.maxItemCont' '1'"),
            "did you mean read.maxItemCount?",
        ),
        (
            open(
                "db/t",
                &format!(", 'accountEndpoint' 'http://{closed}', 'accountKey' 'eA=='"),
            ),
            "Check accountEndpoint",
        ),
    ];
    for (sql, expected) in cases {
        let error = world.error(&sql).await;
        assert_has(&error, &[expected]);
        assert!(error.len() < 500, "{error}");
    }
    assert_has(
        &Session::new(CosmosOptions::new())
            .error("SELECT * FROM cosmos.db.t")
            .await,
        &["COSMOS_ENDPOINT", "COSMOS_CONNECTION_STRING"],
    );
    let error = world.try_run(&open("db/nowhere", "")).await.unwrap_err();
    assert!(matches!(
        Error::find(&error),
        Some(Error::Service { status: 404, .. })
    ));
}

#[tokio::test]
async fn a_container_that_was_made_again_is_noticed() {
    let world = World::with_table(numbered(0..3), NUMBERED, "").await;
    assert_eq!(world.one("SELECT count(*) FROM cosmos.db.t").await, 3);
    Session::new(world.options())
        .run("DROP TABLE cosmos.db.t")
        .await;
    world.container("t", &["/other"], json!({})).await;
    world.put("t", &numbered(0..5)).await;
    assert_has(
        &world.error("SELECT n FROM t WHERE pk = 'k1'").await,
        &["deleted and made again"],
    );
    assert_eq!(world.one("SELECT count(*) FROM cosmos.db.t").await, 5);
}
