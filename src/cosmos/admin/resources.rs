//! Lists, creates, alters and drops databases and containers, and sets their throughput.
//!
//! With an account key, the requests go through the SDK's typed client. In Azure, an Entra ID token
//! can only list and read on the data plane, so changes and throughput go through the management
//! API if a subscription is given.

use std::sync::Arc;

use azure_data_cosmos::options::{CreateContainerOptions, CreateDatabaseOptions};
use azure_data_cosmos::{CosmosClient, Result as SdkResult};
use futures::TryStreamExt;
use serde_json::Value;

use super::container_json::{self, lossless_model};
use super::management::{Management, is_serverless};
use super::read_feed;
use crate::cosmos::container::read_details;
use crate::cosmos::location::{Location, Resource, checked_name};
use crate::cosmos::offer::Throughput;
use crate::cosmos::status::{code, none_if_not_found};
use crate::cosmos::transport::client::AccountClient;
use crate::cosmos::transport::reply::Reply;
use crate::error::{Result, invalid};
use crate::options::CosmosOptions;
use crate::warning::warning;

const SELECT_ALL: &str = "SELECT * FROM c";

/// Requests about one account's databases, containers and throughput.
#[derive(Clone, Copy)]
pub(crate) struct Admin<'a> {
    pub(super) client: &'a Arc<AccountClient>,
    /// The caller's options, which say whether it is read-only.
    options: &'a CosmosOptions,
}

impl<'a> Admin<'a> {
    pub(in crate::cosmos) fn new(
        client: &'a Arc<AccountClient>,
        options: &'a CosmosOptions,
    ) -> Self {
        Self { client, options }
    }

    #[cfg(feature = "mirror")]
    pub(crate) async fn read_account(
        self,
    ) -> Result<crate::cosmos::account_details::AccountDetails> {
        self.client.read_account().await
    }

    pub(super) fn check_may_change(self) -> Result<()> {
        self.options.check_may_change("a database or a container")
    }

    /// Lists the names of the account's databases.
    pub(crate) async fn databases(self) -> Result<Vec<String>> {
        let list = |sdk: &'a CosmosClient| async move {
            let databases = sdk.query_databases(SELECT_ALL, None).await?;
            databases
                .try_filter_map(|database| std::future::ready(Ok(database.id)))
                .try_collect()
                .await
        };
        let action = "list the databases";
        match self.call(action, list).await {
            Err(error) if read_feed::may_succeed_after(&error) => {
                read_feed::databases(self.client, action).await
            }
            names => names,
        }
    }

    /// Lists the names of a database's containers.
    pub(crate) async fn containers(self, database: &str) -> Result<Vec<String>> {
        let database = checked_name(database)?;
        let list = |sdk: &'a CosmosClient| async move {
            let containers = sdk
                .database_client(database)
                .query_containers(SELECT_ALL, None)
                .await?;
            containers
                .map_ok(|container| container.id.into_owned())
                .try_collect()
                .await
        };
        let action = format!("list the containers of {database}");
        match self.call(&action, list).await {
            Err(error) if read_feed::may_succeed_after(&error) => {
                read_feed::containers(self.client, database, &action).await
            }
            names => names,
        }
    }

    pub(crate) async fn exists(self, resource: Resource<'_>) -> Result<bool> {
        if let Some(container) = resource.container {
            let location = Location::new(resource.database, container)?;
            return Ok(self.container_definition(&location).await?.is_some());
        }
        let read = |sdk: &'a CosmosClient| async move {
            sdk.database_client(resource.database).read(None).await
        };
        Ok(none_if_not_found(self.call(&format!("open {resource}"), read).await)?.is_some())
    }

    /// Returns a container's JSON definition unchanged, or `None` if the container does not exist.
    pub(crate) async fn container_definition(self, location: &Location) -> Result<Option<Value>> {
        let details = none_if_not_found(read_details(self.client, location).await)?;
        Ok(details.map(|details| details.definition))
    }

    /// Creates a database or a container. Returns false if it already existed.
    pub(crate) async fn create(
        self,
        resource: Resource<'_>,
        definition: &Value,
        throughput: Option<Throughput>,
    ) -> Result<bool> {
        self.check_may_change()?;
        if self.exists(resource).await? {
            return Ok(false);
        }
        if let Some(management) = Management::if_needed(self.client)? {
            // A PUT would replace a container that the account's endpoint does not know of yet.
            if none_if_not_found(management.find(resource).await)?.is_some() {
                return Ok(false);
            }
            management.put(resource, definition, throughput).await?;
            return Ok(true);
        }
        let (database, action) = (resource.database, format!("create {resource}"));
        let failure = match (resource.container, &lossless_model(definition)) {
            (None, _) => {
                let create = |sdk: &'a CosmosClient| async move {
                    let options = throughput.map(|throughput| {
                        CreateDatabaseOptions::default()
                            .with_operation_options(throughput.creation_options())
                    });
                    sdk.create_database(database, options).await.map(drop)
                };
                self.try_call(create).await?.err()
            }
            (Some(_), Some(model)) => {
                let create = |sdk: &'a CosmosClient| async move {
                    let options = throughput.map(|throughput| {
                        CreateContainerOptions::default().with_throughput(throughput.to_offer())
                    });
                    sdk.database_client(database)
                        .create_container(model.clone(), options)
                        .await
                        .map(drop)
                };
                self.try_call(create).await?.err()
            }
            (Some(_), None) => {
                let reply =
                    container_json::create(self.client, database, definition, throughput).await?;
                Some(reply).filter(|reply| !reply.status.is_success())
            }
        };
        match failure {
            None => Ok(true),
            // It did not exist a moment ago, so an attempt whose reply was lost has created it.
            Some(reply) if reply.status.code() == code::CONFLICT => Ok(reply.was_resent),
            Some(reply) => Err(reply.error(&action)),
        }
    }

    /// Replaces a container's definition.
    pub(crate) async fn replace_container(
        self,
        location: &Location,
        definition: &Value,
    ) -> Result<()> {
        self.check_may_change()?;
        if let Some(management) = Management::if_needed(self.client)? {
            return management.put(location.into(), definition, None).await;
        }
        let action = format!("alter container {location}");
        let Some(model) = &lossless_model(definition) else {
            return container_json::replace(self.client, location, definition, &action).await;
        };
        let replace = |sdk: &'a CosmosClient| async move {
            let database = sdk.database_client(location.database.as_str());
            let container = database
                .container_client(location.container.as_str(), None)
                .await?;
            container.replace(model.clone(), None).await.map(drop)
        };
        self.call(&action, replace).await
    }

    /// Deletes a database or a container.
    pub(crate) async fn delete(self, resource: Resource<'_>) -> Result<()> {
        self.check_may_change()?;
        if let Some(management) = Management::if_needed(self.client)? {
            return management.delete(resource).await;
        }
        let delete = |sdk: &'a CosmosClient| async move {
            let database = sdk.database_client(resource.database);
            match resource.container {
                Some(name) => {
                    database
                        .container_client(name, None)
                        .await?
                        .delete(None)
                        .await
                }
                None => database.delete(None).await,
            }
        };
        // A 404 means that an earlier attempt, whose reply was lost, has already deleted it.
        none_if_not_found(self.call(&format!("drop {resource}"), delete).await).map(drop)
    }

    /// Reads the provisioned throughput. Returns `None` for a container that shares its database's
    /// throughput, and on a serverless account.
    pub(crate) async fn throughput(self, resource: Resource<'_>) -> Result<Option<Throughput>> {
        if let Some(management) = Management::if_needed(self.client)? {
            return management.throughput(resource).await;
        }
        let read = |sdk: &'a CosmosClient| async move {
            let database = sdk.database_client(resource.database);
            match resource.container {
                Some(name) => {
                    database
                        .container_client(name, None)
                        .await?
                        .read_throughput(None)
                        .await
                }
                None => database.read_throughput(None).await,
            }
        };
        match self
            .call(&format!("read the throughput of {resource}"), read)
            .await
        {
            Err(error) if is_serverless(&error) => Ok(None),
            offer => Ok(offer?.as_ref().and_then(Throughput::from_offer)),
        }
    }

    /// Changes the provisioned throughput. It cannot switch between manual and autoscale.
    pub(crate) async fn set_throughput(
        self,
        resource: Resource<'_>,
        throughput: Throughput,
    ) -> Result<()> {
        self.check_may_change()?;
        match (self.throughput(resource).await?, throughput) {
            (None, _) => {
                return Err(invalid!(
                    "{resource} has no throughput of its own to change"
                ));
            }
            (Some(Throughput::Manual(_)), Throughput::Autoscale(_))
            | (Some(Throughput::Autoscale(_)), Throughput::Manual(_)) => {
                return Err(invalid!(
                    "{resource} cannot move between manual and autoscale throughput here: use the \
                     Azure portal or CLI"
                ));
            }
            _ => {}
        }
        if let Some(management) = Management::if_needed(self.client)? {
            return management.set_throughput(resource, throughput).await;
        }
        let replace = |sdk: &'a CosmosClient| async move {
            let (database, offer) = (
                sdk.database_client(resource.database),
                throughput.to_offer(),
            );
            let mut replies = match resource.container {
                Some(name) => {
                    database
                        .container_client(name, None)
                        .await?
                        .begin_replace_throughput(offer, None)
                        .await?
                }
                None => database.begin_replace_throughput(offer, None).await?,
            };
            // Only the first reply is read. Later ones poll the change, which can take hours.
            replies.try_next().await
        };
        let reply = self
            .call(&format!("change the throughput of {resource}"), replace)
            .await?;
        let is_pending = reply.is_some_and(|reply| {
            u16::from(reply.status()) == code::ACCEPTED
                || reply.headers().offer_replace_pending() == Some(true)
        });
        if is_pending {
            warning!(
                "the service has accepted the new throughput of {resource}, and may take hours to \
                 provide it"
            );
        }
        Ok(())
    }

    /// Calls the typed client, with retries. `action` completes the words "cannot ...".
    async fn call<T, F: Future<Output = SdkResult<T>>>(
        self,
        action: &str,
        request: impl Fn(&'a CosmosClient) -> F,
    ) -> Result<T> {
        let result = self.try_call(request).await?;
        result.map_err(|reply| reply.error(action))
    }

    /// Like [`Self::call`], but returns a failed request as a `Reply`.
    async fn try_call<T, F: Future<Output = SdkResult<T>>>(
        self,
        request: impl Fn(&'a CosmosClient) -> F,
    ) -> Result<Result<T, Reply>> {
        let sdk = self.client.typed_client().await?;
        let attempt = || async { Box::pin(request(sdk)).await.map_err(Reply::from) };
        Ok(self.client.with_retries(attempt).await)
    }
}
