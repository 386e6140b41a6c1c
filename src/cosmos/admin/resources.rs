//! Databases, containers and their throughput.
//!
//! With a key, all of it goes through the account's endpoint. Entra ID tokens may only list and
//! read there, so changes and throughput go through the management API.

use std::sync::Arc;

use azure_data_cosmos_driver::models::{
    CosmosOperation, CosmosRequestHeaders, DatabaseReference, OfferAutoscaleSettings,
};
use azure_data_cosmos_driver::options::OperationOptions;
use serde_json::{Value, json};

use super::management::{Management, is_serverless};
use crate::cosmos::container::{Container, read_details};
use crate::cosmos::location::{Location, Resource, checked_name};
use crate::cosmos::offer::Throughput;
use crate::cosmos::status::code;
use crate::cosmos::transport::client::AccountClient;
use crate::cosmos::transport::reply::Reply;
use crate::error::{Error, Result, invalid};
use crate::json::documents::parse;

fn ids(entries: &[Value]) -> Vec<String> {
    entries
        .iter()
        .filter_map(|entry| Some(entry["id"].as_str()?.to_owned()))
        .collect()
}

/// Requests about one account's databases, containers and throughput.
#[derive(Clone, Copy)]
pub(crate) struct Admin<'a> {
    client: &'a Arc<AccountClient>,
}

impl<'a> Admin<'a> {
    pub(in crate::cosmos) fn new(client: &'a Arc<AccountClient>) -> Self {
        Self { client }
    }

    pub(crate) async fn databases(&self) -> Result<Vec<String>> {
        let list =
            CosmosOperation::read_all_databases(self.client.driver().await?.account().clone());
        Ok(ids(&self
            .client
            .list(list, "Databases", "list the databases")
            .await?))
    }

    pub(crate) async fn containers(&self, database: &str) -> Result<Vec<String>> {
        let list = CosmosOperation::read_all_containers(self.client.database(database).await?);
        let doing = format!("list the containers of {database}");
        Ok(ids(&self
            .client
            .list(list, "DocumentCollections", &doing)
            .await?))
    }

    /// The service's description of a database or container, if it exists.
    pub(crate) async fn definition(&self, resource: Resource<'_>) -> Result<Option<Value>> {
        self.client.definition(resource).await
    }

    /// Whether it was created. It was not if it existed.
    pub(crate) async fn create(
        &self,
        resource: Resource<'_>,
        definition: &Value,
        throughput: Option<Throughput>,
    ) -> Result<bool> {
        let client = &self.client;
        let database = client.database(resource.database).await?;
        if client.definition(resource).await?.is_some() {
            return Ok(false);
        }
        if let Some(management) = Management::if_needed(client, "DDL")? {
            return management
                .put(resource, definition, throughput)
                .await
                .map(|()| true);
        }
        let mut headers = CosmosRequestHeaders::new();
        match throughput {
            Some(Throughput::Manual(rate)) => headers.offer_throughput = Some(rate),
            Some(Throughput::Autoscale(most)) => {
                headers.offer_autopilot_settings = Some(OfferAutoscaleSettings::new(most))
            }
            None => {}
        }
        let create = match resource.container {
            Some(_) => CosmosOperation::create_container(database),
            None => CosmosOperation::create_database(database.account().clone()),
        };
        let reply = client
            .change(create.with_request_headers(headers), definition)
            .await?;
        match reply.status.code() {
            code::CONFLICT => Ok(false),
            _ => reply
                .or_error(|| format!("create {resource}"))
                .map(|_| true),
        }
    }

    pub(crate) async fn replace_container(
        &self,
        location: &Location,
        definition: &Value,
    ) -> Result<()> {
        if let Some(management) = Management::if_needed(&self.client, "DDL")? {
            return management.put(location.into(), definition, None).await;
        }
        let container = Container::open(Arc::clone(self.client), location.clone()).await?;
        let reply = self
            .client
            .change(
                CosmosOperation::replace_container(container.reference.clone()),
                definition,
            )
            .await?;
        reply
            .or_error(|| format!("alter container {location}"))
            .map(drop)
    }

    pub(crate) async fn delete(&self, resource: Resource<'_>) -> Result<()> {
        if let Some(management) = Management::if_needed(&self.client, "DDL")? {
            return management.delete(resource).await;
        }
        let delete = match resource.container {
            Some(name) => {
                let container = Container::open(
                    Arc::clone(self.client),
                    Location::new(resource.database, name)?,
                )
                .await?;
                CosmosOperation::delete_container(container.reference.clone())
            }
            None => {
                CosmosOperation::delete_database(self.client.database(resource.database).await?)
            }
        };
        match self
            .client
            .metadata(delete, OperationOptions::default())
            .await?
        {
            // An attempt whose reply was lost has done it.
            reply if reply.status.code() == code::NOT_FOUND => Ok(()),
            reply => reply.or_error(|| format!("drop {resource}")).map(drop),
        }
    }

    pub(crate) async fn throughput(&self, resource: Resource<'_>) -> Result<Option<Throughput>> {
        self.client.throughput(resource).await
    }

    pub(crate) async fn set_throughput(
        &self,
        resource: Resource<'_>,
        wanted: Throughput,
    ) -> Result<()> {
        let client = &self.client;
        match (client.throughput(resource).await?, wanted) {
            (None, _) => {
                return Err(invalid!(
                    "{resource} has no throughput of its own to change"
                ));
            }
            (Some(Throughput::Manual(_)), Throughput::Autoscale(_))
            | (Some(Throughput::Autoscale(_)), Throughput::Manual(_)) => {
                return Err(invalid!(
                    "{resource} cannot move between manual and autoscale throughput here: use the Azure portal or CLI"
                ));
            }
            _ => {}
        }
        if let Some(management) = Management::if_needed(client, "DDL")? {
            return management.set_throughput(resource, wanted).await;
        }
        let mut offer = client.offer(resource).await?.unwrap_or_default();
        offer["content"] = match wanted {
            Throughput::Manual(rate) => json!({ "offerThroughput": rate }),
            Throughput::Autoscale(most) => {
                json!({ "offerAutopilotSettings": { "maxThroughput": most } })
            }
        };
        let id = offer["_rid"].as_str().unwrap_or_default().to_owned();
        let replace = CosmosOperation::replace_offer(client.driver().await?.account().clone(), id);
        let reply = client.change(replace, &offer).await?;
        let reply = reply.or_error(|| format!("change the throughput of {resource}"))?;
        if reply.status.code() == code::ACCEPTED
            || reply.headers.offer_replace_pending == Some(true)
        {
            tracing::warn!(
                "the service has accepted the new throughput of {resource}, and may take hours to provide it"
            );
        }
        Ok(())
    }
}

impl AccountClient {
    async fn database(&self, name: &str) -> Result<DatabaseReference> {
        let name = checked_name(name)?.to_owned();
        Ok(DatabaseReference::from_name(
            self.driver().await?.account().clone(),
            name,
        ))
    }

    async fn change(&self, operation: CosmosOperation, body: &Value) -> Result<Reply> {
        // Otherwise the SDK asks for a minimal reply, which the offers API does not support.
        let mut options = OperationOptions::default();
        options.content_response_on_write = Some(true.into());
        self.metadata(operation.with_body(body.to_string().into_bytes()), options)
            .await
    }

    async fn definition(&self, resource: Resource<'_>) -> Result<Option<Value>> {
        let database = self.database(resource.database).await?;
        let found = match resource.container {
            Some(name) => read_details(self, &Location::new(resource.database, name)?)
                .await
                .map(|d| d.definition),
            None => (self
                .metadata(
                    CosmosOperation::read_database(database),
                    OperationOptions::default(),
                )
                .await?)
                .or_error(|| format!("open {resource}"))
                .and_then(|reply| parse(&reply.bytes())),
        };
        match found {
            Err(error) if error.status() == Some(code::NOT_FOUND) => Ok(None),
            found => found.map(Some),
        }
    }

    async fn offer(&self, resource: Resource<'_>) -> Result<Option<Value>> {
        let definition = self
            .definition(resource)
            .await?
            .ok_or_else(|| Error::not_found(resource))?;
        let query = json!({
            "query": "SELECT * FROM c WHERE c.offerResourceId = @rid",
            "parameters": [{ "name": "@rid", "value": definition["_rid"] }],
        });
        let find = CosmosOperation::query_offers(self.driver().await?.account().clone());
        let doing = format!("read the throughput of {resource}");
        match self
            .list(
                find.with_body(query.to_string().into_bytes()),
                "Offers",
                &doing,
            )
            .await
        {
            Err(error) if is_serverless(&error) => Ok(None),
            offers => Ok(offers?.pop()),
        }
    }

    /// None for a container that shares its database's, and on a serverless account.
    pub(crate) async fn throughput(&self, resource: Resource<'_>) -> Result<Option<Throughput>> {
        if let Some(management) = Management::if_needed(self, "reading throughput")? {
            return management.throughput(resource).await;
        }
        Ok(self.offer(resource).await?.and_then(|offer| {
            let autoscale = offer["content"]["offerAutopilotSettings"]["maxThroughput"].as_u64();
            autoscale
                .map(Throughput::Autoscale)
                .or(offer["content"]["offerThroughput"]
                    .as_u64()
                    .map(Throughput::Manual))
        }))
    }
}
