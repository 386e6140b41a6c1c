//! Tests of an account with two regions. Each region is a proxy in front of the same emulator.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn requests_go_to_the_preferred_region_and_fail_over() {
    let fixture = Fixture::with_container(numbered(0..20)).await;
    let (east, west) = (
        Proxy::start(fixture.emulator.url()).await,
        Proxy::start(fixture.emulator.url()).await,
    );
    let regions = json!([
        { "name": "East US", "databaseAccountEndpoint": east.url },
        { "name": "West US", "databaseAccountEndpoint": west.url },
    ]);
    // Makes a proxy describe the account as having both regions, each of which takes writes.
    let advertise_regions = |proxy: &Proxy| {
        let regions = regions.clone();
        proxy.script_all(move |request| {
            let regions = regions.clone();
            async move {
                let reply = request.forward().await;
                let mut account = reply.json();
                if request.path != "/" {
                    return Some(reply);
                }
                (account["readableLocations"], account["writableLocations"]) =
                    (regions.clone(), regions);
                account["enableMultipleWriteLocations"] = true.into();
                Some(reply.with_body(&account))
            }
        });
    };
    for proxy in [&fixture.proxy, &east, &west] {
        advertise_regions(proxy);
    }
    fixture
        .declare_table(NUMBERED_COLUMNS, "'preferredRegions' '[West US, East US]'")
        .await;
    // The first goes through the SDK. The aggregate and the bulk write go over REST.
    let statements = [
        ("SELECT n FROM t WHERE n = 7", 7),
        ("SELECT max(n) FROM t", 19),
        ("INSERT INTO t VALUES ('1', 'k1', 1, 'g1')", 1),
    ];
    for (sql, expected) in statements {
        assert_eq!(fixture.scalar(sql).await, expected);
        assert!(
            east.take_log().requests.is_empty() && !west.take_log().requests.is_empty(),
            "{sql}"
        );
    }
    west.script_all(|_| async {
        Some(Reply::error(
            Status::SERVICE_UNAVAILABLE,
            "The region is down",
        ))
    });
    for (sql, expected) in statements {
        assert_eq!(fixture.scalar(sql).await, expected);
        let sent = east.take_log().requests;
        assert!(!sent.is_empty(), "{sql}");
        for bulk in sent.iter().filter(|request| request.is_bulk()) {
            assert_eq!(
                bulk.header("x-ms-cosmos-allow-tentative-writes"),
                Some("true")
            );
        }
    }
    assert_eq!(take_logs(), "", "nothing fell back to a dearer way");
}
