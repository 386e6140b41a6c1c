//! Lists names with the REST API's plain "list" requests, through the driver.
//!
//! The SDK can list only by a query, and reads each whole definition. This is for when that fails.

use azure_data_cosmos_driver::models::CosmosOperation;
use azure_data_cosmos_driver::options::{OperationOptions, PlanOptions};
use serde::Deserialize;

use crate::cosmos::transport::client::AccountClient;
use crate::cosmos::transport::reply::Reply;
use crate::error::{Error, ErrorKind, Result, causes};
use crate::json::documents::parse;

#[derive(Deserialize)]
struct Page {
    #[serde(rename = "Databases", alias = "DocumentCollections")]
    resources: Vec<Named>,
}

#[derive(Deserialize)]
struct Named {
    id: String,
}

/// Whether a plain list may work where the SDK's query has failed. One definition that the SDK's
/// model cannot read fails its whole page, and a role that may list is not known to allow queries.
pub(super) fn may_succeed_after(error: &Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied
        || causes(error).any(|cause| cause.is::<serde_json::Error>())
}

pub(super) async fn databases(client: &AccountClient, action: &str) -> Result<Vec<String>> {
    let account = client.driver().await?.account().clone();
    names(client, CosmosOperation::read_all_databases(account), action).await
}

pub(super) async fn containers(
    client: &AccountClient,
    database: &str,
    action: &str,
) -> Result<Vec<String>> {
    let database = client.database_reference(database).await?;
    names(
        client,
        CosmosOperation::read_all_containers(database),
        action,
    )
    .await
}

async fn names(
    client: &AccountClient,
    operation: CosmosOperation,
    action: &str,
) -> Result<Vec<String>> {
    let driver = client.driver().await?;
    let fetch = || async {
        let options = OperationOptions::default();
        let mut plan = driver
            .plan_operation(operation.clone(), &options, None, &PlanOptions::default())
            .await?;
        let mut pages = Vec::new();
        while let Some(page) = driver
            .execute_plan(&mut plan, None, options.clone())
            .await?
        {
            pages.push(Reply::from(&page).bytes());
        }
        Ok(pages)
    };
    let pages = client.with_retries(fetch).await;
    let mut names = Vec::new();
    for page in pages.map_err(|reply| reply.error(action))? {
        let page: Page = parse(&page)?;
        names.extend(page.resources.into_iter().map(|resource| resource.id));
    }
    Ok(names)
}
