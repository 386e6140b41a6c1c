//! Tests that requests outlast an outage, and that a wrong address is not taken for one.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::process::run_to_exit;
use crate::support::*;

/// The outage that the default options must outlast.
const OUTAGE: Duration = Duration::from_secs(30);
const SMALL_PAGES: &str = "'read.maxItemCount' '4'";

/// Applies `fault` to every request for the length of [`OUTAGE`], from the request of one kind that
/// has the number `first`. Returns a counter of the requests that failed.
fn start_outage(proxy: &Proxy, kind: RequestKind, first: usize, fault: Fault) -> Arc<AtomicUsize> {
    let (started, seen) = (OnceLock::<Instant>::new(), AtomicUsize::new(0));
    let failures = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&failures);
    proxy.script_all(move |request| {
        if request.kind() == kind && seen.fetch_add(1, Ordering::SeqCst) + 1 >= first {
            started.get_or_init(Instant::now);
        }
        let is_down = started.get().is_some_and(|at| at.elapsed() < OUTAGE);
        counter.fetch_add(is_down.into(), Ordering::SeqCst);
        async move {
            if is_down {
                fault.apply(&request).await
            } else {
                Some(request.forward().await)
            }
        }
    });
    failures
}

/// A statement on `numbered(0..40)`, with the request at which its outage begins.
struct Case {
    table: String,
    sql: &'static str,
    expected: Value,
    begins_at: (RequestKind, usize),
}

fn cases() -> Vec<Case> {
    use RequestKind::{ChangeFeed, Metadata, Query, Write};
    let case = |table: &str, sql, expected: usize, begins_at| Case {
        table: table.to_owned(),
        sql,
        expected: expected.into(),
        begins_at,
    };
    let custom = |query: &str| {
        table_ddl(
            "t",
            "n BIGINT",
            &format!("'read.customQuery' '{query}', {SMALL_PAGES}"),
        )
    };
    let table = table_ddl("t", NUMBERED_COLUMNS, SMALL_PAGES);
    let feed = change_feed_ddl("t", NUMBERED_COLUMNS, SMALL_PAGES);
    let sum = "SELECT sum(n) FROM t";
    vec![
        case(
            &table,
            "SELECT sum(n + length(g) - 2) FROM t",
            780,
            (Query, 6),
        ),
        case(&table, sum, 780, (Query, 1)),
        case(
            &custom("SELECT TOP 1 c.n FROM c ORDER BY c.n DESC"),
            sum,
            39,
            (Query, 1),
        ),
        case(
            &custom("SELECT c.n FROM c ORDER BY c.n"),
            sum,
            780,
            (Query, 8),
        ),
        case(
            &custom("SELECT c.n FROM c ORDER BY c.n OFFSET 5 LIMIT 30"),
            sum,
            585,
            (Query, 8),
        ),
        case(&custom("SELECT DISTINCT c.n FROM c"), sum, 780, (Query, 5)),
        case(&feed, sum, 780, (ChangeFeed, 6)),
        case(
            &table,
            "INSERT INTO t VALUES ('a', 'a', 1, 'g')",
            1,
            (Write, 1),
        ),
        case(&table, "UPDATE t SET n = n + 1", 40, (Write, 1)),
        case(
            &table,
            "CREATE TABLE cosmos.db.u AS SELECT 'a' AS id",
            1,
            (Metadata, 3),
        ),
    ]
}

#[tokio::test]
async fn every_kind_of_request_outlasts_an_outage() {
    let run = async |case: Case, fault: Fault| {
        let fixture = Fixture::with_container(numbered(0..40)).await;
        fixture.run(&case.table).await;
        let (kind, first) = case.begins_at;
        let failures = start_outage(&fixture.proxy, kind, first, fault);
        let about = format!("{fault:?}: {}; {}", case.table, case.sql);
        assert_eq!(fixture.scalar(case.sql).await, case.expected, "{about}");
        // Four ranges ask about twenty times each, and the driver repeats each a few times.
        let failures = failures.load(Ordering::SeqCst);
        assert!(
            (5..1000).contains(&failures),
            "{failures} failures in {about}"
        );
    };
    let from_the_first_request = async {
        let fixture = Fixture::with_container(numbered(0..40)).await;
        start_outage(&fixture.proxy, RequestKind::Metadata, 1, Fault::Unavailable);
        assert_eq!(fixture.scalar("SELECT count(*) FROM cosmos.db.t").await, 40);
    };
    let runs = [Fault::Unavailable, Fault::ConnectionReset]
        .into_iter()
        .flat_map(|fault| cases().into_iter().map(move |case| (case, fault)));
    let runs = futures::future::join_all(runs.map(|(case, fault)| run(case, fault)));
    tokio::join!(runs, from_the_first_request);
    let logs = take_logs();
    assert_contains(
        &logs,
        &[
            "is unavailable (status 503): waiting to try again",
            "cannot be reached",
        ],
    );
    assert!(
        !logs.contains("WARN"),
        "nothing fell back to a dearer way: {logs}"
    );
}

#[cfg(unix)]
#[tokio::test]
async fn an_interrupt_ends_the_wait() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let failures = fixture
        .proxy
        .inject_fault(RequestKind::Write, Fault::Unavailable, |_| true);
    let copy = copy_to_t(
        "SELECT 'a' AS id, 'a' AS pk",
        "'write.maxRetryCount' '1000000'",
    );
    let shell = fixture.shell().args(["-c", &copy]).spawn().unwrap();
    wait_until(async || failures.load(Ordering::SeqCst) >= 6).await;
    process::interrupt(&shell);
    let output = shell.wait_with_output().await.unwrap();
    assert_eq!(output.status.code(), Some(130));
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        !stderr.contains("waiting"),
        "only a terminal is told: {stderr}"
    );
}

#[tokio::test]
async fn an_address_that_never_answered_is_not_waited_for() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let error_page =
        Reply::error(Status::SERVICE_UNAVAILABLE, "").with_raw_body("<html>No such host</html>");
    for reply in [None, Some(error_page)] {
        fixture
            .proxy
            .script_all(move |_| std::future::ready(reply.clone()));
        assert_contains(
            &fixture.error("SELECT * FROM cosmos.db.t").await,
            &["cannot connect to"],
        );
        assert!(!take_logs().contains("waiting"));
    }
}

#[tokio::test]
async fn an_advertised_address_that_fails_is_named_with_its_cure() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let closed = closed_url();
    let regions = json!([{ "name": "Inside", "databaseAccountEndpoint": closed }]);
    fixture.proxy.script_all(move |request| {
        let regions = regions.clone();
        async move {
            let reply = request.forward().await;
            let mut account = reply.json();
            (account["readableLocations"], account["writableLocations"]) =
                (regions.clone(), regions);
            Some(reply.with_body(&account))
        }
    });
    let parts = [
        "advertises",
        &closed,
        "AZURE_COSMOS_EMULATOR_IP_ADDRESS_OVERRIDE",
        "GATEWAY_PUBLIC_ENDPOINT",
    ];
    for sql in ["SELECT * FROM cosmos.db.t", "SHOW DATABASES"] {
        assert_contains(&fixture.error(sql).await, &parts);
    }
    assert!(!take_logs().contains("waiting"));
    assert_contains(
        &run_to_exit(fixture.shell().arg("check")).await.stdout,
        &parts,
    );
}
