//! The steps of a check that open a container: permissions, its key, ranges and indexing policy.

use std::sync::Arc;

use serde_json::Value;

use super::report::Report;
use super::sample::Sample;
use crate::cosmos::admin::resources::Admin;
use crate::cosmos::container::{Container, ContainerDetails};
use crate::cosmos::documents::changes::{ChangeFeedReply, Position, Start};
use crate::cosmos::documents::client::DocumentClient;
use crate::cosmos::location::Location;
use crate::cosmos::range::HashRange;
use crate::cosmos::statement::StatementState;
use crate::cosmos::transport::client::AccountClient;
use crate::error::{Error, ErrorKind, Result};
use crate::options::{ChangeFeedMode, key};

/// The most databases that are searched for a container.
const MAX_DATABASES: usize = 20;

/// Returns a client for the container's documents and a sample of them, if they can be read.
pub(super) async fn check(
    account: &Arc<AccountClient>,
    location: Option<&str>,
    report: &mut Report<'_>,
) -> Option<(Arc<DocumentClient>, Sample)> {
    let container = open(account, location, report).await?;
    let client = check_consistency(&container, report).await;
    let (sample, end_of_feed) = match read(&client).await {
        Ok(read) => read,
        Err(Error::CostCap { .. }) => {
            report.warn(
                "permissions",
                "the check has spent its request units, so no further query is tried",
                "Raise maxRequestCharge, or name a container with smaller documents",
            );
            return None;
        }
        Err(error) => {
            report.fail_with_error("permissions", &error);
            return None;
        }
    };
    report.pass(
        "permissions",
        "metadata, queries and the change feed can be read; writing is not tried",
    );
    describe(&container, &sample.details, report);
    check_feed_position(&end_of_feed, report);
    Some((client, sample))
}

async fn open(
    account: &Arc<AccountClient>,
    location: Option<&str>,
    report: &mut Report<'_>,
) -> Option<Arc<Container>> {
    let opening = async {
        let location = match location {
            None if account.options.account().container.is_none() => {
                first_container(account).await?
            }
            named => Some(Location::parse(
                named.unwrap_or_default(),
                &account.options,
            )?),
        };
        match location {
            Some(location) => Container::open(Arc::clone(account), location)
                .await
                .map(Some),
            None => Ok::<_, Error>(None),
        }
    };
    match opening.await {
        Ok(Some(container)) => {
            report.pass("container", container.location.to_string());
            return Some(container);
        }
        Ok(None) => report.skip("container", "none was found, so no query is tried"),
        Err(error) if error.kind() == ErrorKind::PermissionDenied && location.is_none() => {
            let error = error.with_hint("If the role covers only one container, name it");
            report.fail_with_error("permissions", &error);
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            report.fail_with_error("permissions", &error);
        }
        Err(error) => report.fail_with_error("container", &error),
    }
    None
}

async fn first_container(account: &Arc<AccountClient>) -> Result<Option<Location>> {
    let admin = Admin::new(account, &account.options);
    let databases = match &account.options.account().database {
        Some(database) => vec![database.clone()],
        None => admin.databases().await?,
    };
    for database in databases.iter().take(MAX_DATABASES) {
        if let Some(container) = admin.containers(database).await?.first() {
            return Location::new(database, container).map(Some);
        }
    }
    Ok(None)
}

/// Tries the header that chooses a read's consistency. If it is refused, the client that is
/// returned does without it.
async fn check_consistency(
    container: &Arc<Container>,
    report: &mut Report<'_>,
) -> Arc<DocumentClient> {
    let options = container.account_client.options.clone();
    let new_client = |options| {
        let client = DocumentClient::unmetered(container, options);
        Arc::new(DocumentClient {
            meter: Arc::clone(&report.meter),
            statement: StatementState::silent(Arc::clone(&client.statement.spending)),
            ..client
        })
    };
    let client = new_client(options.clone());
    let mut plain_options = options.without(key::CONSISTENCY);
    plain_options.reads_before_write = true;
    let plain = new_client(plain_options);
    match client.probe_plain_query().await {
        Ok(()) => report.pass(
            "consistency",
            "the service takes the consistency that reads ask for",
        ),
        Err(error) if error.is_refusal() && plain.probe_plain_query().await.is_ok() => {
            let cure = "Set read.consistencyStrategy to Default";
            report.fail("consistency", error.to_string(), cure);
            return plain;
        }
        // The next step meets the same failure, and reports it.
        Err(_) => {}
    }
    client
}

/// Takes a sample, and reads the end of the change feed. A role grants the two separately.
async fn read(client: &Arc<DocumentClient>) -> Result<(Sample, ChangeFeedReply)> {
    let sample = Sample::take(client).await?;
    let position = Position {
        hash_range: HashRange::clone(&sample.hash_range),
        etag: None,
    };
    let end_of_feed = client
        .read_changes(&position, Start::Now, ChangeFeedMode::LatestVersion, 1)
        .await?;
    Ok((sample, end_of_feed))
}

/// A read of the feed ends once its etag has reached the range's newest log sequence number, so the
/// etag must not count ahead of that.
fn check_feed_position(end_of_feed: &ChangeFeedReply, report: &mut Report<'_>) {
    const STEP: &str = "feed position";
    let numbers = match end_of_feed {
        ChangeFeedReply::Page {
            etag, newest_lsn, ..
        } => etag.trim_matches('"').parse::<u64>().ok().zip(*newest_lsn),
        ChangeFeedReply::Split(_) => None,
    };
    match numbers {
        None => report.skip(STEP, "the reply has no two numbers to compare"),
        Some((etag, newest)) if etag <= newest => {
            report.pass(STEP, "the etag is not ahead of the newest change");
        }
        Some(_) => report.warn(
            STEP,
            "the etag is ahead of the range's newest change",
            "A read of the feed may end early, and leave changes to the next: report this output",
        ),
    }
}

/// Reports the container's key, its ranges and its indexing policy.
fn describe(container: &Container, details: &ContainerDetails, report: &mut Report<'_>) {
    let key = &details.definition["partitionKey"];
    let paths: Vec<String> = container
        .key_paths
        .iter()
        .map(|path| path.pointer())
        .collect();
    let origin = if key["systemKey"] == true {
        ", given by a migration"
    } else {
        ""
    };
    let version = key["version"].as_u64().unwrap_or(1);
    report.pass(
        "partition key",
        format!("{}, version {version}{origin}", paths.join(", ")),
    );

    let size = match (details.documents, details.bytes) {
        (Some(documents), Some(bytes)) => format!(
            ", with about {documents} documents in {} MB",
            bytes.div_ceil(1 << 20)
        ),
        _ => String::new(),
    };
    report.pass("ranges", format!("{}{size}", container.ranges().len()));

    for (finding, cure) in container
        .protection(&container.account_client.options)
        .findings()
    {
        report.warn("encryption and masking", finding, &cure);
    }

    let policy = &details.definition["indexingPolicy"];
    let count = |list: &str| policy[list].as_array().map_or(0, Vec::len);
    let mode = policy
        .get("indexingMode")
        .and_then(Value::as_str)
        .unwrap_or("unknown");
    let detail = format!(
        "mode {mode}; paths: {} included, {} excluded; composite indexes: {}",
        count("includedPaths"),
        count("excludedPaths"),
        count("compositeIndexes")
    );
    if !mode.eq_ignore_ascii_case("consistent") {
        let cure = "Every filter loads all the documents. To avoid that, set indexingPolicy with ALTER TABLE";
        report.warn("indexing policy", detail, cure);
    } else if details.indexing.is_building {
        report.warn(
            "indexing policy",
            detail,
            "An index is being built, and queries may cost more until it is",
        );
    } else {
        report.pass("indexing policy", detail);
    }
}
