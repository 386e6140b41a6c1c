//! Tests of how tokens are obtained and renewed, and of where credentials are sent.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use datafusion_cosmosdb::CosmosOptions;
use datafusion_cosmosdb::azure_core;
use datafusion_cosmosdb::azure_core::credentials::{
    AccessToken, TokenCredential, TokenRequestOptions,
};
use datafusion_cosmosdb::azure_core::time::{Duration, OffsetDateTime};

use super::mock_azure::{MockAzure, SERVICE_PRINCIPAL, entra_session};
use crate::support::*;

/// Returns the tokens that the requests for documents carried, without consecutive repeats.
fn tokens_used(log: &RequestLog) -> Vec<String> {
    let token = |request: &Request| {
        request
            .header("authorization")
            .unwrap()
            .rsplit("%3D")
            .next()
            .unwrap()
            .to_owned()
    };
    let mut tokens: Vec<String> = log.requests.iter().map(token).collect();
    tokens.dedup();
    tokens
}

#[tokio::test]
async fn each_way_of_signing_in_gets_its_token_once() {
    let fixture = Fixture::with_container(numbered(0..9)).await;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "federated").unwrap();
    let in_cloud = |name| {
        [
            &SERVICE_PRINCIPAL[..],
            &[("account.azureEnvironment", name)],
        ]
        .concat()
    };
    let workload = vec![
        ("auth.type", "WorkloadIdentity"),
        SERVICE_PRINCIPAL[1],
        SERVICE_PRINCIPAL[2],
        ("auth.aad.tokenFile", file.path().to_str().unwrap()),
    ];
    let cases = [
        (
            SERVICE_PRINCIPAL.to_vec(),
            vec![
                "https://login.microsoftonline.com/tenant/oauth2/v2.0/token",
                "client_secret=hush",
                "cosmos.azure.com",
            ],
        ),
        (
            in_cloud("AzureChina"),
            vec!["https://login.chinacloudapi.cn/tenant/"],
        ),
        (
            in_cloud("AzureUsGovernment"),
            vec!["https://login.microsoftonline.us/tenant/"],
        ),
        (
            vec![("auth.type", "ManagedIdentity"), SERVICE_PRINCIPAL[2]],
            vec!["/metadata/identity/oauth2/token", "client_id=app"],
        ),
        (
            vec![
                ("auth.type", "ManagedIdentity"),
                ("auth.aad.resourceId", "rid"),
            ],
            vec!["msi_res_id=rid"],
        ),
        (workload, vec!["client_assertion=federated"]),
        (
            vec![
                ("auth.type", "AccessToken"),
                ("auth.aad.accessToken", "for-data"),
            ],
            vec![],
        ),
    ];
    for (options, expected) in cases {
        let azure = Arc::<MockAzure>::default();
        let session = entra_session(&fixture, &azure, &options);
        assert_eq!(session.scalar("SELECT count(*) FROM cosmos.db.t").await, 9);
        assert_eq!(
            session.scalar("DELETE FROM cosmos.db.t WHERE n < 0").await,
            0
        );
        assert_eq!(tokens_used(&fixture.proxy.take_log()), ["for-data"]);
        let requests = azure.take_requests();
        assert_contains(&requests, &expected);
        assert!(requests.lines().count() <= 1);
    }
    assert_contains(
        &entra_session(&fixture, &Arc::default(), &SERVICE_PRINCIPAL[..3])
            .error("SELECT * FROM cosmos.db.t")
            .await,
        &["auth.aad.clientSecret"],
    );
}

#[cfg(unix)]
#[tokio::test]
async fn the_azure_cli_is_run_once() {
    use std::os::unix::fs::PermissionsExt;
    let (fixture, folder) = (
        Fixture::with_container(numbered(0..9)).await,
        tempfile::TempDir::new().unwrap(),
    );
    let (az, calls) = (folder.path().join("az"), folder.path().join("calls"));
    let script = format!(
        "#!/bin/sh\necho \"$@\" >> {}\necho '{{\"accessToken\": \"from-cli\", \
         \"expires_on\": 4102444800, \"tokenType\": \"Bearer\"}}'\n",
        calls.display()
    );
    std::fs::write(&az, script).unwrap();
    std::fs::set_permissions(&az, std::fs::Permissions::from_mode(0o755)).unwrap();
    let mut shell = fixture.shell();
    shell
        .env("PATH", folder.path())
        .env("COSMOS_AUTH_TYPE", "AzureCli")
        .args([
            "--format",
            "csv",
            "-c",
            "SELECT max(n) AS n FROM cosmos.db.t",
        ]);
    let output = process::run_to_exit(&mut shell).await;
    assert_eq!(output.stdout, "n\n8\n", "{}", output.stderr);
    assert_eq!(tokens_used(&fixture.proxy.take_log()), ["from-cli"]);
    assert_eq!(
        std::fs::read_to_string(calls)
            .unwrap()
            .matches("get-access-token")
            .count(),
        1
    );
}

/// Issues the tokens `t0`, `t1` and so on, each valid for `lifetime`.
#[derive(Debug)]
struct CountingCredential {
    issued: AtomicUsize,
    lifetime: Duration,
}

#[async_trait]
impl TokenCredential for CountingCredential {
    async fn get_token(
        &self,
        _: &[&str],
        _: Option<TokenRequestOptions<'_>>,
    ) -> azure_core::Result<AccessToken> {
        Ok(AccessToken::new(
            format!("t{}", self.issued.fetch_add(1, Ordering::SeqCst)),
            OffsetDateTime::now_utc() + self.lifetime,
        ))
    }
}

#[tokio::test]
async fn a_token_is_renewed_during_a_scan_when_it_expires_or_is_refused() {
    let fixture = Fixture::with_container(numbered(0..40)).await;
    for lifetime in [Duration::milliseconds(100), Duration::hours(1)] {
        let options = CosmosOptions::new()
            .with("accountEndpoint", &fixture.proxy.url)
            .unwrap();
        let session = Session::new(options.with_credential(Arc::new(CountingCredential {
            issued: 0.into(),
            lifetime,
        })));
        session
            .declare_table(
                NUMBERED_COLUMNS,
                "'read.maxItemCount' '4', 'read.maxConcurrency' '1'",
            )
            .await;
        fixture
            .proxy
            .script(RequestKind::Query, move |request, number| async move {
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
                let is_revoked = lifetime == Duration::hours(1)
                    && number > 3
                    && request.header("authorization").unwrap().ends_with("t0");
                Some(if is_revoked {
                    Reply::error(Status::UNAUTHORIZED, "The token has expired")
                } else {
                    request.forward().await
                })
            });
        fixture.proxy.take_log();
        assert_eq!(session.row_count("SELECT id FROM t").await, 40);
        assert!(tokens_used(&fixture.proxy.take_log()).len() > 1);
    }
}

/// Issues a token whose text is the host of the requested scope.
#[derive(Debug)]
struct ScopeEchoCredential;

#[async_trait]
impl TokenCredential for ScopeEchoCredential {
    async fn get_token(
        &self,
        scopes: &[&str],
        _: Option<TokenRequestOptions<'_>>,
    ) -> azure_core::Result<AccessToken> {
        let host = scopes[0].split('/').nth(2).unwrap().to_owned();
        Ok(AccessToken::new(
            host,
            OffsetDateTime::now_utc() + Duration::hours(1),
        ))
    }
}

#[tokio::test]
async fn outside_the_public_cloud_a_token_is_for_the_account_itself() {
    let fixture = Fixture::with_container(numbered(0..4)).await;
    for (cloud, audience) in [("Azure", "cosmos.azure.com"), ("AzureChina", "127.0.0.1")] {
        let pairs = [
            ("accountEndpoint", fixture.proxy.url.as_str()),
            ("account.azureEnvironment", cloud),
        ];
        let session = Session::new(
            CosmosOptions::from_pairs(pairs)
                .unwrap()
                .with_credential(Arc::new(ScopeEchoCredential)),
        );
        assert_eq!(session.scalar("SELECT count(*) FROM cosmos.db.t").await, 4);
        assert_eq!(tokens_used(&fixture.proxy.take_log()), [audience]);
    }
}

#[tokio::test]
async fn a_refusal_names_the_missing_role_or_setting() {
    let fixture = Fixture::with_table(Vec::new(), NUMBERED_COLUMNS, "").await;
    for (status, hint) in [
        (Status::MISSING_ROLE, "Cosmos DB Built-in Data Reader"),
        (Status::KEYS_DISABLED, "turned keys off"),
        (Status::UNAUTHORIZED, "read-only"),
    ] {
        fixture
            .proxy
            .script(RequestKind::Query, move |_, _| async move {
                // The header is sent even for the sub-status 0.
                Some(
                    Reply::error(status, "Request blocked")
                        .with_header("x-ms-substatus", status.sub_status),
                )
            });
        assert_contains(
            &fixture.error("SELECT * FROM t").await,
            &["Request blocked", hint],
        );
    }
}

#[tokio::test]
async fn session_credentials_go_only_to_the_session_endpoint() {
    let (fixture, other) = (
        Fixture::with_container(Vec::new()).await,
        Fixture::with_container(numbered(0..2)).await,
    );
    let elsewhere = format!("'accountEndpoint' '{}'", other.proxy.url);
    for session in [
        &Session::new(fixture.options()),
        &entra_session(&fixture, &Arc::default(), &SERVICE_PRINCIPAL),
    ] {
        assert_contains(
            &session.error(&table_ddl("t", "", &elsewhere)).await,
            &["no credentials for"],
        );
        assert!(other.proxy.take_log().metadata.is_empty());
    }
    fixture
        .declare_table("", &format!("{elsewhere}, 'accountKey' '{ACCOUNT_KEY}'"))
        .await;
    assert_eq!(fixture.scalar("SELECT count(*) FROM t").await, 2);
}
