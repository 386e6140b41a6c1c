//! Tests of proxies, certificates and plain HTTP. Most run the shell, since variables set them up.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::process::Command;
use tokio::sync::Barrier;

use crate::support::network::{ConnectProxy, Front, MAX_STREAMS, Protocol};
use crate::support::process::{ProcessOutput, run_to_exit};
use crate::support::*;

/// An address that leads to 127.0.0.1 without a lookup, and that the product takes for another
/// machine.
const OTHER_MACHINE: &str = "0.0.0.0";
const SKIP_VALIDATION: &str = "AZURE_COSMOS_EMULATOR_SERVER_CERT_VALIDATION_DISABLED";

/// Needs the SDK's typed client, its driver, a query over REST and a bulk request.
const EVERY_CLIENT: &str = "SHOW DATABASES; \
    COPY (SELECT * FROM cosmos.db.t) TO 'cosmos://db/t' STORED AS COSMOS; \
    SELECT sum(n) FROM cosmos.db.t";

async fn start(host: &str, protocol: Protocol) -> (Fixture, Front) {
    let fixture = Fixture::with_container(numbered(0..10)).await;
    let front = Front::start(&fixture.proxy.url, host, protocol).await;
    (fixture, front)
}

fn shell(fixture: &Fixture, front: &Front) -> Command {
    let mut shell = fixture.shell();
    shell.env("COSMOS_ENDPOINT", &front.url);
    shell
}

async fn run_statements(shell: &mut Command) -> ProcessOutput {
    run_to_exit(shell.args(["--format", "csv", "-c", EVERY_CLIENT])).await
}

async fn assert_works(shell: &mut Command) {
    let ProcessOutput { stdout, stderr, .. } = run_statements(shell).await;
    assert!(
        stdout.ends_with("\n45\n") && !stderr.contains("warning"),
        "{stdout}{stderr}"
    );
}

async fn assert_fails(shell: &mut Command, parts: &[&str]) {
    let output = run_statements(shell).await;
    assert_eq!(output.code, Some(1));
    assert_contains(&output.stderr, parts);
}

#[tokio::test]
async fn every_client_goes_through_a_proxy_and_trusts_a_private_authority() {
    // A proxy that inspects TLS may speak only HTTP/1.1.
    for protocol in [Protocol::Tls, Protocol::TlsHttp1] {
        let (fixture, front) = start("account.test", protocol).await;
        let proxy = ConnectProxy::start().await;
        let mut shell = shell(&fixture, &front);
        shell
            .env("HTTPS_PROXY", &proxy.url)
            .env("SSL_CERT_FILE", front.authority.path());
        assert_works(&mut shell).await;
        assert_eq!(proxy.take_targets(), [front.url.replace("https://", "")]);
        assert!(
            fixture
                .proxy
                .take_log()
                .requests
                .iter()
                .any(Request::is_bulk)
        );
    }
}

#[tokio::test]
async fn no_proxy_the_option_and_loopback_each_bypass_the_proxy() {
    let proxy = ConnectProxy::start().await;
    for (host, variable, value, is_proxied) in [
        (OTHER_MACHINE, "NO_PROXY", "elsewhere.test", true),
        (OTHER_MACHINE, "NO_PROXY", OTHER_MACHINE, false),
        (OTHER_MACHINE, "COSMOS_HTTP_USE_PROXY", "false", false),
        (
            OTHER_MACHINE,
            "AZURE_COSMOS_CONNECTION_POOL_IS_PROXY_ALLOWED",
            "false",
            false,
        ),
        ("127.0.0.1", "NO_PROXY", "elsewhere.test", false),
    ] {
        let (fixture, front) = start(host, Protocol::Tls).await;
        let mut shell = shell(&fixture, &front);
        shell.env("HTTPS_PROXY", &proxy.url).env(variable, value);
        assert_works(shell.env("SSL_CERT_FILE", front.authority.path())).await;
        assert_eq!(
            !proxy.take_targets().is_empty(),
            is_proxied,
            "{host}, {variable}={value}"
        );
    }
}

#[tokio::test]
async fn a_proxy_that_fails_is_named_without_its_password() {
    let (fixture, front) = start(OTHER_MACHINE, Protocol::Tls).await;
    let proxy = closed_url().replace("://", "://user:hush@");
    let output = run_statements(shell(&fixture, &front).env("HTTPS_PROXY", proxy)).await;
    assert_contains(&output.stderr, &["HTTPS_PROXY"]);
    assert!(!output.stderr.contains("hush"), "{}", output.stderr);
}

#[tokio::test]
async fn entra_id_and_the_management_api_use_the_same_proxy_and_authority() {
    let (fixture, proxy) = (
        Fixture::with_container(Vec::new()).await,
        ConnectProxy::start().await,
    );
    let answer = json!({ "access_token": "t", "token_type": "Bearer", "expires_in": 3600, "ext_expires_in": 3600 });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let azure_url = format!("http://{}", listener.local_addr().unwrap());
    let azure = axum::Router::new().fallback(async move || answer.to_string());
    tokio::spawn(axum::serve(listener, azure).into_future());
    let login = Front::start(&azure_url, "login.test", Protocol::Tls).await;
    let management = Front::start(&azure_url, "management.test", Protocol::Tls).await;
    let authorities = tempfile::NamedTempFile::new().unwrap();
    let certificates = [&login, &management].map(|front| std::fs::read(&front.authority).unwrap());
    std::fs::write(&authorities, certificates.concat()).unwrap();

    let mut shell = fixture.shell();
    shell
        .env_remove("COSMOS_KEY")
        .env("HTTPS_PROXY", &proxy.url)
        .env("SSL_CERT_FILE", authorities.path());
    for option in [
        "account.azureEnvironment=Custom",
        &format!("account.azureEnvironment.aad={}", login.url),
        &format!("account.azureEnvironment.management={}", management.url),
        "auth.type=ServicePrincipal",
        "account.tenantId=tenant",
        "auth.aad.clientId=app",
        "auth.aad.clientSecret=hush",
        "account.subscriptionId=sub",
        "account.resourceGroupName=rg",
    ] {
        shell.args(["-o", option]);
    }
    let output = run_to_exit(shell.args(["-c", "DROP TABLE cosmos.db.t"])).await;
    assert_eq!(output.code, Some(0), "{}", output.stderr);
    assert_eq!(
        proxy.take_targets(),
        [&login, &management].map(|front| front.url.replace("https://", ""))
    );
}

#[tokio::test]
async fn an_emulators_certificate_is_accepted_only_on_request() {
    let (fixture, front) = start("127.0.0.1", Protocol::TlsHttp1).await;
    let shell = || shell(&fixture, &front);
    assert_fails(
        &mut shell(),
        &[
            "certificate",
            "SSL_CERT_FILE",
            "emulator.disableCertificateValidation",
        ],
    )
    .await;
    assert_contains(
        &run_to_exit(shell().arg("check")).await.stdout,
        &["ok       address", "failed   TLS"],
    );
    assert_works(shell().env(SKIP_VALIDATION, "true")).await;
    assert_works(shell().args(["-o", "emulator.disableCertificateValidation=true"])).await;
    let text = format!(
        "AccountEndpoint={};AccountKey={ACCOUNT_KEY};DisableServerCertificateValidation=True",
        front.url
    );
    assert_works(shell().args(["--connection-string", &text])).await;
}

#[tokio::test]
async fn another_machines_certificate_is_validated_unless_it_is_named_as_an_emulator() {
    let (fixture, front) = start(OTHER_MACHINE, Protocol::Tls).await;
    let shell = || shell(&fixture, &front);
    let named = |host| [(SKIP_VALIDATION, "1"), ("AZURE_COSMOS_EMULATOR_HOST", host)];
    assert_fails(
        shell().envs(named("elsewhere.test")),
        &["invalid peer certificate"],
    )
    .await;
    assert_fails(
        shell().env("AZURE_COSMOS_EMULATOR_HOST", OTHER_MACHINE),
        &["invalid peer certificate"],
    )
    .await;
    assert_fails(
        shell().args(["-o", "emulator.disableCertificateValidation=true"]),
        &["is still validated", "invalid peer certificate"],
    )
    .await;
    let output = run_to_exit(shell().envs(named("elsewhere.test")).arg("check")).await;
    assert_contains(&output.stdout, &["failed   TLS"]);
    assert_works(shell().envs(named(OTHER_MACHINE))).await;
}

#[tokio::test]
async fn plain_http_1_reaches_only_a_named_emulator() {
    let (fixture, front) = start(OTHER_MACHINE, Protocol::Plain).await;
    assert_fails(
        &mut shell(&fixture, &front),
        &["must use https", "AZURE_COSMOS_EMULATOR_HOST"],
    )
    .await;
    assert_works(shell(&fixture, &front).env("AZURE_COSMOS_EMULATOR_HOST", OTHER_MACHINE)).await;

    let mut with_tls = fixture.shell();
    with_tls.env(
        "COSMOS_ENDPOINT",
        fixture.proxy.url.replace("http:", "https:"),
    );
    assert_fails(&mut with_tls, &["does not speak TLS"]).await;
}

#[tokio::test]
async fn requests_over_rest_are_not_limited_to_the_streams_of_one_connection() {
    const RANGES: usize = MAX_STREAMS + 4;
    let fixture = Fixture::empty(RANGES as u32).await;
    fixture.db.create_container("t", &["/pk"], json!({})).await;
    let front = Front::start(&fixture.proxy.url, OTHER_MACHINE, Protocol::Tls).await;
    // No reply is sent until every range has been asked, or until it is clear that some never will be.
    let all_asked = Arc::new(Barrier::new(RANGES));
    fixture.proxy.script(RequestKind::Query, move |request, _| {
        let all_asked = Arc::clone(&all_asked);
        async move {
            let _ = tokio::time::timeout(Duration::from_secs(60), all_asked.wait()).await;
            Some(request.forward().await)
        }
    });
    let count = format!(
        "{}; SELECT count(*) FROM t",
        table_ddl("t", NUMBERED_COLUMNS, "")
    );
    let mut shell = shell(&fixture, &front);
    let output = run_to_exit(
        shell
            .env("SSL_CERT_FILE", front.authority.path())
            .args(["-c", &count]),
    )
    .await;
    assert_eq!(output.code, Some(0), "{}", output.stderr);
    assert_eq!(fixture.proxy.take_log().max_in_flight, RANGES);
}
