//! Tests of the statements that need the management API when the sign-in is by Entra ID.

use std::sync::Arc;

use serde_json::json;

use super::mock_azure::{MockAzure, RESOURCE_GROUP, SERVICE_PRINCIPAL, entra_session};
use crate::support::*;

/// Table options that make a scan read the container's throughput.
const THRESHOLD: &str = "'throughputControl.enabled' 'true', 'throughputControl.name' 'g', \
                         'throughputControl.targetThroughputThreshold' '0.5', \
                         'throughputControl.globalControl.useDedicatedContainer' 'false'";

#[tokio::test]
async fn without_a_subscription_a_refusal_names_the_options() {
    let (fixture, azure) = (
        Fixture::with_container(Vec::new()).await,
        Arc::<MockAzure>::default(),
    );
    fixture
        .proxy
        .script(RequestKind::Metadata, |request, _| async move {
            Some(if request.method == "GET" {
                request.forward().await
            } else {
                Reply::error(Status::NEEDS_MANAGEMENT_API, "Not in the data plane")
            })
        });
    let without_subscription = entra_session(&fixture, &azure, &SERVICE_PRINCIPAL);
    assert_contains(
        &without_subscription
            .error("CREATE DATABASE cosmos.shop")
            .await,
        &["account.subscriptionId", "account.resourceGroupName"],
    );

    without_subscription
        .declare_table(NUMBERED_COLUMNS, THRESHOLD)
        .await;
    assert_contains(
        &without_subscription.error("SELECT * FROM t").await,
        &[
            "account.subscriptionId",
            "Set throughputControl.targetThroughput",
        ],
    );
}

#[tokio::test]
async fn ddl_and_throughput_go_through_the_management_api() {
    let (fixture, azure) = (
        Fixture::with_container(Vec::new()).await,
        Arc::<MockAzure>::default(),
    );
    let name = [("account.name", "acct")];
    let session = entra_session(
        &fixture,
        &azure,
        &[&SERVICE_PRINCIPAL[..], &RESOURCE_GROUP, &name].concat(),
    );
    let database = "https://management.azure.com/subscriptions/sub/resourceGroups/rg/providers/Microsoft.DocumentDB/databaseAccounts/acct/sqlDatabases/db";
    azure.will_answer(&[
        (Status::NOT_FOUND, json!({})),
        (Status::ACCEPTED, json!({})),
        (Status::OK, json!({ "status": "InProgress" })),
        (Status::OK, json!({ "status": "Succeeded" })),
    ]);
    session
        .run(
            "CREATE TABLE cosmos.db.u \
             TBLPROPERTIES (partitionKeyPath = '/pk', autoScaleMaxThroughput = 4000)",
        )
        .await;
    let body = r#"{"properties":{"resource":{"id":"u","partitionKey":{"paths":["/pk"],"kind":"Hash","version":2}},"options":{"autoscaleSettings":{"maxThroughput":4000}}}}"#;
    let requests = azure.take_requests();
    assert_contains(
        &requests,
        &[&format!(
            "PUT {database}/containers/u?api-version=2025-10-15 {body} Bearer for-management"
        )],
    );
    assert_eq!(
        requests
            .matches("GET https://management.azure.com/operations/1")
            .count(),
        2
    );

    // Only the management API knows of the new container so far.
    azure.will_answer(&[(Status::OK, json!({}))]);
    session
        .run("CREATE TABLE IF NOT EXISTS cosmos.db.u TBLPROPERTIES (partitionKeyPath = '/pk')")
        .await;
    assert!(!azure.take_requests().contains("PUT"));

    let manual = (
        Status::OK,
        json!({ "properties": { "resource": { "throughput": 400 } } }),
    );
    azure.will_answer(&[manual.clone(), (Status::OK, json!({}))]);
    session
        .run("ALTER TABLE cosmos.db.t SET TBLPROPERTIES (manualThroughput = 500)")
        .await;
    assert_contains(
        &azure.take_requests(),
        &[
            &format!("PUT {database}/containers/t/throughputSettings/default"),
            r#"{"throughput":500}"#,
        ],
    );

    let [missing, found] = [Status::NOT_FOUND, Status::OK].map(|status| (status, json!({})));
    session.declare_table(NUMBERED_COLUMNS, THRESHOLD).await;
    // Each of the four partitions may ask for the throughput, and then for the container.
    azure.will_answer(&vec![missing.clone(); 8]);
    assert_contains(
        &session.error("SELECT * FROM t").await,
        &["Check account.subscriptionId"],
    );
    azure.will_answer(&[missing, found, manual]);
    session.run("SELECT * FROM t").await;
    assert_contains(
        &azure.take_requests(),
        &[&format!("GET {database}/throughputSettings/default")],
    );

    azure.will_answer(&[
        (Status::ACCEPTED, json!({})),
        (
            Status::OK,
            json!({ "status": "Failed", "error": { "message": "It is locked" } }),
        ),
    ]);
    assert_contains(
        &session.error("DROP TABLE cosmos.db.t").await,
        &["It is locked"],
    );
    azure.will_answer(&[(
        Status::FORBIDDEN,
        json!({ "error": { "code": "AuthorizationFailed", "message": "No such right" } }),
    )]);
    assert_contains(
        &session.error("DROP DATABASE cosmos.db CASCADE").await,
        &["No such right", "Cosmos DB Operator"],
    );
    for request in fixture.proxy.take_log().metadata {
        assert!(
            request.method == "GET" && !request.path.contains("offers"),
            "{request:?}"
        );
    }
}

#[tokio::test]
async fn an_operation_is_followed_at_the_url_that_the_role_may_read() {
    let (fixture, azure) = (
        Fixture::with_container(Vec::new()).await,
        Arc::<MockAzure>::default(),
    );
    let session = entra_session(
        &fixture,
        &azure,
        &[&SERVICE_PRINCIPAL[..], &RESOURCE_GROUP].concat(),
    );
    let [accepted, refused, done] =
        [Status::ACCEPTED, Status::FORBIDDEN, Status::OK].map(|status| (status, json!({})));

    azure.will_answer(&[accepted.clone(), refused.clone(), accepted.clone(), done]);
    session.run("DROP TABLE cosmos.db.t").await;
    assert_eq!(azure.take_requests().matches("/results/1").count(), 2);

    azure.will_answer(&[accepted, refused.clone(), refused]);
    let error = session.error("DROP TABLE cosmos.db.t").await;
    assert_contains(
        &error,
        &["accepted the request to drop", "check the result"],
    );
    assert!(!error.contains("Operator"), "{error}");
}

#[tokio::test]
async fn an_access_token_does_ddl_on_the_data_plane_and_never_reaches_the_management_api() {
    let (fixture, azure) = (Fixture::empty(2).await, Arc::<MockAzure>::default());
    let token = [
        ("auth.type", "AccessToken"),
        ("auth.aad.accessToken", "hush"),
    ];
    let in_fabric = entra_session(&fixture, &azure, &token);
    for sql in [
        "CREATE TABLE cosmos.db.t TBLPROPERTIES (manualThroughput = 400)",
        "ALTER TABLE cosmos.db.t SET TBLPROPERTIES (manualThroughput = 500)",
    ] {
        in_fabric.run(sql).await;
    }
    assert_contains(
        &in_fabric
            .sorted_rows("SHOW TBLPROPERTIES cosmos.db.t")
            .await
            .to_string(),
        &["500"],
    );

    let in_azure = entra_session(&fixture, &azure, &[token, RESOURCE_GROUP].concat());
    assert_contains(
        &in_azure.error("DROP TABLE cosmos.db.t").await,
        &["is not sent", "ServicePrincipal"],
    );
    in_fabric.run("DROP TABLE cosmos.db.t").await;
    assert_eq!(azure.take_requests(), "");
}

#[tokio::test]
async fn alter_sends_back_every_index_and_refuses_what_the_api_would_drop() {
    let (fixture, azure) = (
        Fixture::with_container(Vec::new()).await,
        Arc::<MockAzure>::default(),
    );
    let session = entra_session(
        &fixture,
        &azure,
        &[&SERVICE_PRINCIPAL[..], &RESOURCE_GROUP].concat(),
    );
    let alter = "ALTER TABLE cosmos.db.t SET TBLPROPERTIES \
                 (indexingPolicy = 'OnlySystemProperties', manualThroughput = 500)";
    for member in ["dataMaskingPolicy", "materializedViewDefinition"] {
        fixture.proxy.add_to_definition(json!({ member: {} }));
        assert_contains(&session.error(alter).await, &[member]);
        assert!(!azure.take_requests().contains("PUT"));
    }
    let indexes = json!({
        "fullTextIndexes": [{ "path": "/text" }],
        "vectorIndexes": [{ "path": "/v", "type": "diskANN", "indexingSearchListSize": 50 }],
        "spatialIndexes": [{ "path": "/at/*", "types": ["Point"] }],
        "compositeIndexes": [[{ "path": "/a" }, { "path": "/b" }]],
    });
    fixture
        .proxy
        .add_to_definition(json!({ "indexingPolicy": indexes }));
    azure.will_answer(&[(Status::OK, json!({}))]);
    session
        .run(&alter.replace(", manualThroughput = 500", ""))
        .await;
    let kept = indexes.to_string();
    assert_contains(
        &azure.take_requests(),
        &[
            "api-version=2025-10-15",
            kept.trim_end_matches('}'),
            r#""excludedPaths":[{"path":"/*"}]"#,
        ],
    );
}

#[tokio::test]
async fn scripts_are_backed_up_and_restored_through_the_management_api() {
    let (fixture, azure) = (
        Fixture::with_container(Vec::new()).await,
        Arc::<MockAzure>::default(),
    );
    fixture.db.create_container("u", &["/pk"], json!({})).await;
    let options = [
        &SERVICE_PRINCIPAL[..],
        &RESOURCE_GROUP,
        &[("account.name", "acct")],
    ]
    .concat();
    let (session, folder) = (entra_session(&fixture, &azure, &options), TempFolder::new());
    let trigger = json!({ "id": "a b", "body": "1", "triggerType": "Pre", "_rid": "x" });
    let [none, one] = [
        json!([]),
        json!([{ "properties": { "resource": trigger } }]),
    ]
    .map(|list| (Status::OK, json!({ "value": list })));
    let empty = (Status::OK, json!({}));
    azure.will_answer(&[none.clone(), one, none.clone(), empty.clone()]);
    session
        .run(&format!(
            "BACKUP TABLE cosmos.db.t TO '{}'",
            folder.path("b")
        ))
        .await;
    assert_contains(
        &azure.take_requests(),
        &[
            "t/storedProcedures?",
            "t/triggers?",
            "t/userDefinedFunctions?",
        ],
    );

    azure.will_answer(&[none.clone(), none.clone(), none, empty]);
    session
        .run(&format!(
            "RESTORE TABLE cosmos.db.u FROM '{}'",
            folder.path("b")
        ))
        .await;
    let body =
        r#"{"properties":{"resource":{"body":"1","triggerType":"Pre","id":"a b"},"options":{}}}"#;
    assert_contains(
        &azure.take_requests(),
        &[&format!(
            "containers/u/triggers/a%20b?api-version=2025-10-15 {body}"
        )],
    );
}
