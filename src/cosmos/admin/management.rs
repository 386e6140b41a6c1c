//! A client for Azure's management API (Azure Resource Manager). It does the DDL and throughput
//! operations that an Entra ID token cannot authorize on the data plane.

use std::sync::Arc;
use std::time::{Duration, Instant};

use azure_core::credentials::TokenCredential;
use azure_core::http::headers::HeaderName;
use azure_core::http::{HttpClient, Method, RawResponse, Request};
use serde_json::{Value, json};
use url::Url;

use crate::cosmos::credential::{Credential, TokenCache, cloud_urls, identity_transport, scope_of};
use crate::cosmos::location::Resource;
use crate::cosmos::network::Network;
use crate::cosmos::offer::Throughput;
use crate::cosmos::status::{Status, code};
use crate::cosmos::transport::client::AccountClient;
use crate::cosmos::transport::reply::{Reply, reason_from_body};
use crate::error::{Error, Result, invalid};
use crate::options::{AuthType, key};

/// An ALTER sends the whole definition back, so the version must know all its members. This is the
/// first with `fullTextIndexes`, and with the settings of a vector index.
const API_VERSION: &str = "2025-10-15";
/// The members of a container that only previews of the API know.
const UNKNOWN_MEMBERS: [&str; 2] = ["dataMaskingPolicy", "materializedViewDefinition"];
/// How long to wait for a long-running operation to end.
const OPERATION_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const MAX_RETRIES: usize = 10;
const MAX_RETRY_AFTER_SECONDS: u64 = 60;

/// How a URL reports the progress of a long-running operation.
#[derive(Clone, Copy)]
enum Progress {
    /// Its body names the state.
    InBody,
    /// It answers 202 until the end.
    InStatus,
}

/// A client for one account's resources in the management API.
pub(crate) struct Management<'a> {
    client: &'a AccountClient,
    /// The account's URL in the management API.
    account: Url,
    tokens: Arc<TokenCache>,
    http: Arc<dyn HttpClient>,
    /// The timeout of one request.
    timeout: Duration,
}

impl<'a> Management<'a> {
    /// Returns `None` if the request should go to the data plane: under a key, or under a token
    /// with no subscription. Fabric and the emulators take that, and Azure refuses it with
    /// 403/5300.
    pub(crate) fn if_needed(client: &'a AccountClient) -> Result<Option<Self>> {
        let (options, sign_in) = (&client.options, client.options.sign_in());
        let Credential::Token(tokens) = &client.credential else {
            return Ok(None);
        };
        let Some(subscription) = sign_in.subscription_id.as_deref() else {
            return Ok(None);
        };
        if options.credential.is_none() && sign_in.auth_type == AuthType::AccessToken {
            return Err(invalid!(
                "the management API refuses a token that was issued for data, so the one in \
                 auth.aad.accessToken is not sent to it. Sign in with a key, or with the auth.type \
                 ServicePrincipal, ManagedIdentity, WorkloadIdentity or AzureCli. In Fabric, leave \
                 out account.subscriptionId"
            ));
        }
        let group = key::RESOURCE_GROUP.required(&sign_in.resource_group, "the management API")?;
        let from_host = client
            .endpoint
            .host_str()
            .and_then(|host| host.split('.').next());
        let name = sign_in
            .account_name
            .as_deref()
            .or(from_host)
            .unwrap_or_default();
        let path = [
            "subscriptions",
            subscription,
            "resourceGroups",
            group,
            "providers",
            "Microsoft.DocumentDB",
            "databaseAccounts",
            name,
        ];
        let mut account = append_path(cloud_urls(options)?.management, &path);
        account
            .query_pairs_mut()
            .append_pair("api-version", API_VERSION);
        let http = identity_transport(options, &Network::for_service(options, &account), &account)?;
        Ok(Some(Self {
            client,
            account,
            tokens: Arc::clone(tokens),
            http,
            timeout: options.client().request_timeout,
        }))
    }

    fn url(&self, resource: Resource<'_>) -> Url {
        let database = append_path(self.account.clone(), &["sqlDatabases", resource.database]);
        match resource.container {
            Some(name) => append_path(database, &["containers", name]),
            None => database,
        }
    }

    fn throughput_url(&self, resource: Resource<'_>) -> Url {
        append_path(self.url(resource), &["throughputSettings", "default"])
    }

    /// Fails with the status 404 unless a database or a container exists.
    pub(crate) async fn find(&self, resource: Resource<'_>) -> Result<()> {
        let action = format!("find {resource}");
        let found = self.send(Method::Get, self.url(resource), None, &action);
        found.await.map(drop)
    }

    /// Creates a database or a container, or replaces its definition.
    pub(crate) async fn put(
        &self,
        resource: Resource<'_>,
        definition: &Value,
        throughput: Option<Throughput>,
    ) -> Result<()> {
        let is_set = |name: &&str| !definition[*name].is_null();
        if let Some(member) = UNKNOWN_MEMBERS.into_iter().find(is_set) {
            return Err(invalid!(
                "cannot alter {resource} through the management API, which could drop its \
                 {member}: make this change in the Azure portal"
            ));
        }
        let mut definition = definition.clone();
        if let Some(members) = definition.as_object_mut() {
            members.retain(|name, _| !name.starts_with('_'));
        }
        let options = throughput.map_or(json!({}), throughput_json);
        let body = json!({ "properties": { "resource": definition, "options": options } });
        self.run_operation(
            Method::Put,
            self.url(resource),
            Some(body),
            &format!("create or alter {resource}"),
        )
        .await
    }

    pub(crate) async fn delete(&self, resource: Resource<'_>) -> Result<()> {
        self.run_operation(
            Method::Delete,
            self.url(resource),
            None,
            &format!("drop {resource}"),
        )
        .await
    }

    /// Lists the resources of one kind under a container, such as its `triggers`.
    #[cfg(feature = "mirror")]
    pub(super) async fn list_under(
        &self,
        container: Resource<'_>,
        kind: &str,
        action: &str,
    ) -> Result<Vec<Value>> {
        let url = append_path(self.url(container), &[kind]);
        let listing = body_json(&self.send(Method::Get, url, None, action).await?);
        let items = listing["value"].as_array();
        let items = items
            .ok_or_else(|| operation_error(code::BAD_GATEWAY, action, "the reply has no list"))?;
        Ok(items
            .iter()
            .map(|item| item["properties"]["resource"].clone())
            .collect())
    }

    /// Creates or replaces the resource at a path under a container, or for `None`, deletes it.
    #[cfg(feature = "mirror")]
    pub(super) async fn set_under(
        &self,
        container: Resource<'_>,
        path: &[&str],
        resource: Option<Value>,
        action: &str,
    ) -> Result<()> {
        let method = if resource.is_some() {
            Method::Put
        } else {
            Method::Delete
        };
        let body = resource.map(|it| json!({ "properties": { "resource": it, "options": {} } }));
        self.run_operation(method, append_path(self.url(container), path), body, action)
            .await
    }

    pub(crate) async fn set_throughput(
        &self,
        resource: Resource<'_>,
        throughput: Throughput,
    ) -> Result<()> {
        let body = json!({ "properties": { "resource": throughput_json(throughput) } });
        let action = format!("change the throughput of {resource}");
        self.run_operation(
            Method::Put,
            self.throughput_url(resource),
            Some(body),
            &action,
        )
        .await
    }

    /// Returns `None` if the resource has no throughput of its own.
    pub(crate) async fn throughput(&self, resource: Resource<'_>) -> Result<Option<Throughput>> {
        let action = format!("read the throughput of {resource}");
        let found = match self
            .send(Method::Get, self.throughput_url(resource), None, &action)
            .await
        {
            Err(error) if is_serverless(&error) => return Ok(None),
            // A wrong subscription or account name gives this status too.
            Err(error) if error.status() == Some(code::NOT_FOUND) => {
                return self.find(resource).await.map(|()| None);
            }
            response => body_json(&response?),
        };
        let found = &found["properties"]["resource"];
        let autoscale = found["autoscaleSettings"]["maxThroughput"]
            .as_u64()
            .map(Throughput::Autoscale);
        Ok(autoscale.or(found["throughput"].as_u64().map(Throughput::Manual)))
    }

    /// Starts a long-running operation, and polls it until it has ended.
    async fn run_operation(
        &self,
        method: Method,
        url: Url,
        body: Option<Value>,
        action: &str,
    ) -> Result<()> {
        let accepted = self.send(method, url, body.as_ref(), action).await?;
        let result_url = header(&accepted, "location")
            .filter(|_| u16::from(accepted.status()) == code::ACCEPTED);
        let sources = [
            (Progress::InBody, header(&accepted, "azure-asyncoperation")),
            (Progress::InStatus, result_url),
        ];
        let mut was_refused = false;
        for (progress, url) in sources {
            let Some(url) = url else { continue };
            match self.poll(progress, &url, &accepted, action).await {
                // The first URL is under the subscription, where a role on the account has no
                // right.
                Err(error) if error.status() == Some(code::FORBIDDEN) => was_refused = true,
                outcome => return outcome,
            }
        }
        if was_refused {
            let message = format!(
                "the management API accepted the request to {action}, but this identity may not \
                 read how it ended: check the result before you run the statement again"
            );
            return Err(Reply::failed(Status(code::FORBIDDEN, 0), String::new())
                .error_with_message(message));
        }
        Ok(())
    }

    /// Polls `url` until the operation that was `accepted` has ended.
    async fn poll(
        &self,
        progress: Progress,
        url: &str,
        accepted: &RawResponse,
        action: &str,
    ) -> Result<()> {
        // Polling sends the token, so the URL must be on the management API's own host.
        let url = Url::parse(url)
            .ok()
            .filter(|url| url.origin() == self.account.origin());
        let url = url.ok_or_else(|| {
            operation_error(
                code::BAD_GATEWAY,
                action,
                "its progress is to be read on another host",
            )
        })?;
        let (started, mut pause) = (Instant::now(), retry_after(accepted));
        while started.elapsed() < OPERATION_TIMEOUT {
            tokio::time::sleep(pause.unwrap_or(Duration::from_secs(1))).await;
            let response = self.send(Method::Get, url.clone(), None, action).await?;
            let body = body_json(&response);
            let state = body["status"].as_str();
            if matches!(state, Some("Failed" | "Canceled")) {
                return Err(operation_error(
                    code::BAD_REQUEST,
                    action,
                    &error_message(&body),
                ));
            }
            let has_ended = match progress {
                Progress::InBody => state == Some("Succeeded"),
                Progress::InStatus => u16::from(response.status()) != code::ACCEPTED,
            };
            if has_ended {
                return Ok(());
            }
            pause = retry_after(&response);
        }
        Err(operation_error(
            code::REQUEST_TIMEOUT,
            action,
            "it has not ended after 15 minutes, and may still",
        ))
    }

    /// Sends a request, with retries. `action` completes the words "cannot ...".
    async fn send(
        &self,
        method: Method,
        url: Url,
        body: Option<&Value>,
        action: &str,
    ) -> Result<RawResponse> {
        let attempt = || self.send_once(method, url.clone(), body);
        let policy = self
            .client
            .retry_policy(&self.client.options)
            .fixed(MAX_RETRIES);
        let response = self
            .client
            .with_policy(policy, &self.client.management_reachability, attempt)
            .await;
        if response.is_ok() {
            self.client.management_reachability.record_answer();
        }
        response.map_err(|reply| request_error(&reply, action))
    }

    async fn send_once(
        &self,
        method: Method,
        url: Url,
        body: Option<&Value>,
    ) -> Result<RawResponse, Reply> {
        let scope = self.client.options.sign_in().management_scope.clone();
        let scope = scope.unwrap_or_else(|| scope_of(&self.account.origin().ascii_serialization()));
        let token = self.tokens.get_token(&[&scope], None).await;
        let token = token
            .map_err(|error| Reply::caused_by(Status(code::UNAUTHORIZED, 0), Arc::new(error)))?;
        let mut request = Request::new(url, method);
        request.insert_header("authorization", format!("Bearer {}", token.token.secret()));
        if let Some(body) = body {
            request.insert_header("content-type", "application/json");
            request.set_body(body.to_string());
        }
        let exchange = async {
            self.http
                .execute_request(&request)
                .await?
                .try_into_raw_response()
                .await
        };
        match tokio::time::timeout(self.timeout, exchange).await {
            Ok(Ok(response)) if response.status().is_success() => Ok(response),
            Ok(Ok(response)) => {
                let status = Status(response.status().into(), 0);
                let mut reply = Reply::failed(status, error_message(&body_json(&response)));
                reply.headers.retry_after_ms =
                    retry_after(&response).map(|delay| delay.as_secs() * 1000);
                Err(reply)
            }
            Ok(Err(error)) => Err(Reply::caused_by(Status::CONNECTION_BROKE, Arc::new(error))),
            Err(_) => Err(Reply::failed(
                Status::TIMED_OUT,
                "no answer in time".to_owned(),
            )),
        }
    }
}

fn append_path(mut url: Url, path: &[&str]) -> Url {
    if let Ok(mut segments) = url.path_segments_mut() {
        segments.pop_if_empty().extend(path);
    }
    url
}

fn throughput_json(throughput: Throughput) -> Value {
    match throughput {
        Throughput::Manual(rate) => json!({ "throughput": rate }),
        Throughput::Autoscale(max_rate) => {
            json!({ "autoscaleSettings": { "maxThroughput": max_rate } })
        }
    }
}

fn header(response: &RawResponse, name: &'static str) -> Option<String> {
    response
        .headers()
        .get_optional_string(&HeaderName::from_static(name))
}

fn retry_after(response: &RawResponse) -> Option<Duration> {
    Some(Duration::from_secs(
        header(response, "retry-after")?
            .parse::<u64>()
            .ok()?
            .min(MAX_RETRY_AFTER_SECONDS),
    ))
}

fn body_json(response: &RawResponse) -> Value {
    serde_json::from_slice(response.body()).unwrap_or_default()
}

fn error_message(body: &Value) -> String {
    reason_from_body(body.get("error").unwrap_or(body).to_string().as_bytes())
}

/// The error for a long-running operation that failed although its requests succeeded.
fn operation_error(status: u16, action: &str, reason: &str) -> Error {
    request_error(&Reply::failed(Status(status, 0), reason.to_owned()), action)
}

/// The error for a failed request, with a hint for the common statuses.
fn request_error(reply: &Reply, action: &str) -> Error {
    let (status, reason) = (reply.status.code(), reply.reason());
    let hint = match status {
        code::UNAUTHORIZED => ". Check account.tenantId and account.azureEnvironment",
        code::FORBIDDEN => {
            ". Give the identity the Azure role Cosmos DB Operator on the account, or Cosmos DB \
             Account Reader Role if it only reads throughput"
        }
        code::NOT_FOUND => {
            ". Check account.subscriptionId, account.resourceGroupName and account.name"
        }
        _ => "",
    };
    let message =
        format!("cannot {action} through the management API: {reason} (status {status}){hint}");
    reply.error_with_message(message)
}

/// Whether the error says that the account is serverless, and so has no provisioned throughput.
pub(crate) fn is_serverless(error: &Error) -> bool {
    error.status() == Some(code::BAD_REQUEST)
        && error.to_string().to_lowercase().contains("serverless")
}
