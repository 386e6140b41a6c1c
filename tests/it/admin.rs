//! Tests of listing, DDL and throughput where the SDK's typed client could lose something.

use serde_json::{Value, json};

use crate::support::*;

/// Changes the indexing policy of every container in the service's replies, and records the
/// definitions that the product sends.
fn report_policy(fixture: &Fixture, policy: Value) -> std::sync::mpsc::Receiver<Value> {
    let (sent, received) = std::sync::mpsc::channel();
    fixture
        .proxy
        .script(RequestKind::Metadata, move |request, _| {
            let (policy, sent) = (policy.clone(), sent.clone());
            async move {
                if request.json().get("partitionKey").is_some() {
                    sent.send(request.json()).unwrap();
                }
                let reply = request.forward().await;
                let mut body = reply.json();
                if let Some(Value::Array(containers)) = body.get_mut("DocumentCollections") {
                    for container in containers {
                        container["indexingPolicy"] = policy.clone();
                    }
                } else if body.get("partitionKey").is_some() {
                    body["indexingPolicy"] = policy;
                } else {
                    return Some(reply);
                }
                Some(reply.with_body(&body))
            }
        });
    received
}

#[tokio::test]
async fn a_policy_that_the_sdk_cannot_model_is_listed_and_kept_whole() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let bounded = json!({ "path": "/at/*", "types": ["Point"], "boundingBox": { "xmin": -5 } });
    let policies = [
        json!({ "automatic": true, "indexingMode": "lazy" }),
        json!({ "automatic": true, "spatialIndexes": [bounded] }),
        json!({ "automatic": true, "indexingMode": "consistent", "includedPaths": [{ "path": "/*" }] }),
    ];
    for (seconds, policy) in (1..).zip(policies) {
        let sent = report_policy(&fixture, policy.clone());
        assert_eq!(
            fixture.sorted_rows("SHOW TABLES IN cosmos.db").await,
            json!([["t"]])
        );
        fixture
            .run(&format!(
                "ALTER TABLE cosmos.db.t SET TBLPROPERTIES (defaultTtlInSeconds = {seconds})"
            ))
            .await;
        let altered = sent.try_recv().unwrap();
        assert_eq!(
            (&altered["indexingPolicy"], &altered["defaultTtl"]),
            (&policy, &json!(seconds))
        );

        let properties = format!("indexingPolicy = '{policy}', manualThroughput = 500");
        fixture
            .run(&format!(
                "CREATE TABLE cosmos.db.u TBLPROPERTIES ({properties})"
            ))
            .await;
        assert_eq!(sent.try_recv().unwrap()["indexingPolicy"], policy);
        let shown = fixture.sorted_rows("SHOW TBLPROPERTIES cosmos.db.u").await;
        assert!(
            shown
                .as_array()
                .unwrap()
                .contains(&json!(["manualThroughput", "500"])),
            "{shown}"
        );
        fixture.run("DROP TABLE cosmos.db.u").await;
    }
}

#[tokio::test]
async fn a_container_that_another_session_made_again_can_be_altered_and_dropped() {
    let fixture = Fixture::with_container(Vec::new()).await;
    let other = Session::new(fixture.options());
    let make_again = async || {
        other.run("DROP TABLE cosmos.db.t").await;
        other
            .run("CREATE TABLE cosmos.db.t TBLPROPERTIES (manualThroughput = 400)")
            .await;
    };
    for (rate, seconds) in [(500, 5), (600, 6)] {
        make_again().await;
        let properties = format!("manualThroughput = {rate}, defaultTtlInSeconds = {seconds}");
        fixture
            .run(&format!(
                "ALTER TABLE cosmos.db.t SET TBLPROPERTIES ({properties})"
            ))
            .await;
        // A new session has nothing cached about the earlier containers.
        let shown = Session::new(fixture.options())
            .sorted_rows("SHOW TBLPROPERTIES cosmos.db.t")
            .await
            .to_string();
        assert_contains(
            &shown,
            &[
                &format!(r#""manualThroughput","{rate}""#),
                &format!(r#"Seconds","{seconds}""#),
            ],
        );
    }
    make_again().await;
    fixture.run("DROP TABLE cosmos.db.t").await;
    assert_eq!(other.row_count("SHOW TABLES IN cosmos.db").await, 0);
}

#[tokio::test]
async fn only_listing_and_ddl_start_the_typed_client() {
    let fixture = Fixture::with_container(numbered(0..2)).await;
    let session = Session::new(fixture.options().with("applicationName", "my app").unwrap());
    let (sent, user_agents) = std::sync::mpsc::channel();
    fixture.proxy.script_all(move |request| {
        sent.send(request.header("user-agent").unwrap_or_default().to_owned())
            .unwrap();
        async move { Some(request.forward().await) }
    });
    let is_typed_client = |agent: &String| agent.contains("azsdk-rust-cosmos/");
    session.run("UPDATE cosmos.db.t SET n = 5").await;
    assert!(!user_agents.try_iter().any(|agent| is_typed_client(&agent)));
    session.run("SHOW DATABASES").await;
    let agents: Vec<String> = user_agents.try_iter().collect();
    assert!(agents.iter().any(is_typed_client), "{agents:?}");
    assert!(
        agents.iter().all(|agent| agent.contains("my_app")),
        "{agents:?}"
    );
}

#[tokio::test]
async fn a_role_that_may_list_but_not_query_can_still_list() {
    let fixture = Fixture::with_container(Vec::new()).await;
    fixture.proxy.script_all(|request| async move {
        if request.query_text().is_empty() {
            Some(request.forward().await)
        } else {
            Some(Reply::error(Status::MISSING_ROLE, "Request blocked"))
        }
    });
    assert_eq!(fixture.sorted_rows("SHOW DATABASES").await, json!([["db"]]));
    assert_eq!(
        fixture.sorted_rows("SHOW TABLES IN cosmos.db").await,
        json!([["t"]])
    );
}
