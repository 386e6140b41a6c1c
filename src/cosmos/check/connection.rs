//! The first steps of a check: address, TLS, clock, sign-in, firewall, regions and latency.

use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};

use super::report::Report;
use crate::cosmos::credential::Credential;
use crate::cosmos::status::Status;
use crate::cosmos::transport::client::AccountClient;
use crate::cosmos::transport::regions::{Region, Regions};
use crate::cosmos::transport::reply::Reply;
use crate::json::documents::parse;

/// The service refuses a request whose date is this many seconds from its own.
const MAX_CLOCK_SKEW: i64 = 15 * 60;
const NOTABLE_CLOCK_SKEW: i64 = 60;
const LATENCY_SAMPLES: usize = 3;
/// A round trip within a continent is shorter.
const NOTABLE_LATENCY: Duration = Duration::from_millis(150);

/// Returns `None` if the account cannot be used.
pub(super) async fn check(client: &AccountClient, report: &mut Report<'_>) -> Option<()> {
    let unsigned = client.rest.get_unsigned().await;
    check_address(client, &unsigned, report)?;
    let account = client.rest.get_account(&client.endpoint).await;
    check_clock(&unsigned, &account, report)?;
    check_sign_in(client, &account, report)?;
    let regions = parse::<Regions>(&account.bytes()).unwrap_or_default();
    if regions.readable_locations.is_empty() {
        report.fail(
            "regions",
            "the server's answer does not describe a Cosmos DB account",
            "Set accountEndpoint to the URI of an account for the NoSQL API",
        );
        return None;
    }
    check_regions(client, &regions, report).await
}

/// Any answer shows that the address and TLS work, even one that refuses the request.
fn check_address(client: &AccountClient, reply: &Reply, report: &mut Report<'_>) -> Option<()> {
    let (endpoint, network) = (&client.endpoint, &client.rest.network);
    let is_tls_failure = reply.is_tls_failure();
    if reply.status.is_network_failure() && !is_tls_failure {
        report.fail_with_reply("address", reply);
        return None;
    }
    // The proxy's URL is not shown, since it may hold a password.
    let route = match network.proxy_variable(endpoint) {
        Some(name) => format!("through the proxy in {name}, unless NO_PROXY exempts it"),
        None => "with no proxy, since HTTPS_PROXY names none".to_owned(),
    };
    report.pass("address", format!("{endpoint} is reached {route}"));
    if is_tls_failure {
        report.fail_with_reply("TLS", reply);
        return None;
    }
    if endpoint.scheme() == "http" {
        report.skip("TLS", "plain HTTP, to an emulator");
    } else if network.validates_certificate(endpoint) {
        report.pass("TLS", "the certificate is valid");
    } else {
        report.skip(
            "TLS",
            "the emulator's certificate is not validated, as was asked",
        );
    }
    Some(())
}

fn check_clock(unsigned: &Reply, signed: &Reply, report: &mut Report<'_>) -> Option<()> {
    const CURE: &str = "Set this machine's clock, and keep it set by a time server";
    if signed.status.is_wrong_clock(&signed.reason()) {
        report.fail_with_reply("clock", signed);
        return None;
    }
    let date = signed.date.as_ref().or(unsigned.date.as_ref());
    let Some(Ok(date)) = date.map(|date| DateTime::parse_from_rfc2822(date)) else {
        report.skip("clock", "the server does not give its time");
        return Some(());
    };
    let ahead = Utc::now().timestamp() - date.timestamp();
    let direction = if ahead < 0 { "behind" } else { "ahead of" };
    let detail = format!("this machine is {} s {direction} the service", ahead.abs());
    match ahead.abs() {
        MAX_CLOCK_SKEW.. => report.fail("clock", detail, CURE),
        NOTABLE_CLOCK_SKEW.. => report.warn("clock", detail, CURE),
        _ => report.pass("clock", "within a minute of the service's"),
    }
    Some(())
}

/// Tells the causes of a refusal apart: the credential, the firewall and a missing role.
fn check_sign_in(client: &AccountClient, account: &Reply, report: &mut Report<'_>) -> Option<()> {
    let lacks_role = Status::MISSING_ROLE.contains(&account.status);
    if account.status == Status::BLOCKED_BY_FIREWALL {
        report.fail_with_reply("firewall", account);
        return None;
    }
    if !account.status.is_success() && !lacks_role {
        report.fail_with_reply("sign-in", account);
        return None;
    }
    report.pass(
        "sign-in",
        match client.credential {
            Credential::AccountKey(_) => "the key is accepted",
            Credential::Token(_) => "the Entra ID token is accepted",
        },
    );
    report.pass("firewall", "this machine is let in");
    if lacks_role {
        report.fail_with_reply("permissions", account);
        return None;
    }
    Some(())
}

/// Tries each region. Reads need the most preferred one.
async fn check_regions(
    client: &AccountClient,
    regions: &Regions,
    report: &mut Report<'_>,
) -> Option<()> {
    let mut readable: Vec<&Region> = regions.readable_locations.iter().collect();
    readable.sort_by_key(|region| region.preference(&client.options));
    let requests = readable.iter().map(|region| latency(client, region));
    let mut reached = Vec::new();
    let mut failures = Vec::new();
    for (region, outcome) in readable
        .iter()
        .zip(futures::future::join_all(requests).await)
    {
        match outcome {
            Ok(latency) => reached.push((region.name.as_str(), latency)),
            Err(reply) => failures.push((&region.name, client.name_advertised_address(reply))),
        }
    }
    let preferred = &client.options.client().preferred_regions;
    let unknown =
        (preferred.iter()).find(|name| !readable.iter().any(|region| region.is_named(name)));
    let writable: Vec<&str> = (regions.writable_locations.iter())
        .map(|region| region.name.as_str())
        .collect();
    match (reached.first(), failures.first(), unknown) {
        (None, Some((_, reply)), _) => report.fail_with_reply("regions", reply),
        (_, Some((name, reply)), _) => report.warn(
            "regions",
            format!("{name} fails: {}", reply.reason_with_status()),
            reply.hint().unwrap_or("Try again later"),
        ),
        (_, _, Some(name)) => report.warn(
            "regions",
            format!("the account has no region {name}"),
            "Correct preferredRegionsList",
        ),
        (Some((first, _)), ..) => report.pass(
            "regions",
            format!(
                "reads go to {first}; writes are taken in {}",
                writable.join(", ")
            ),
        ),
        (None, ..) => {}
    }
    let (_, in_use) = reached.first()?;
    let describe =
        |(name, latency): &(&str, Duration)| format!("{} ms to {name}", latency.as_millis());
    let detail = reached.iter().map(describe).collect::<Vec<_>>().join(", ");
    if *in_use > NOTABLE_LATENCY {
        let cure =
            "Run nearer to the account, or put its nearest region first in preferredRegionsList";
        report.warn("latency", detail, cure);
    } else {
        report.pass("latency", detail);
    }
    Some(())
}

/// The shortest of a few round trips to a region. The first also opens the connection.
async fn latency(client: &AccountClient, region: &Region) -> Result<Duration, Reply> {
    let Some(url) = region.url() else {
        let address = &region.database_account_endpoint;
        return Err(Reply {
            hint: Some("If it is an emulator's, name its host in AZURE_COSMOS_EMULATOR_HOST"),
            ..Reply::failed(
                Status::NOT_CONNECTED,
                format!("the account advertises {address}, which is not HTTPS"),
            )
        });
    };
    let mut shortest = Duration::MAX;
    for _ in 0..LATENCY_SAMPLES {
        let started = Instant::now();
        let reply = client.rest.get_account(&url).await;
        if !reply.status.is_success() {
            return Err(reply);
        }
        shortest = shortest.min(started.elapsed());
    }
    Ok(shortest)
}
