//! A client for the REST API. It sends the requests that the driver cannot: a query to one range
//! without a query plan, a batch across partition keys, and those for scripts.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use azure_core::credentials::TokenCredential;
use azure_core::http::headers::{HeaderName, Headers};
use azure_core::time::{OffsetDateTime, to_rfc7231};
use azure_data_cosmos_driver::models::CosmosResponseHeaders;
use bytes::Bytes;
use reqwest::Method;
use url::Url;

use super::regions::Regions;
use super::reply::Reply;
use super::user_agent::user_agent;
use crate::cosmos::credential::{Credential, DATA_SCOPE};
use crate::cosmos::location::Location;
use crate::cosmos::network::Network;
use crate::cosmos::status::Status;
use crate::error::Source;
use crate::json::documents::parse;
use crate::lock::lock;
use crate::options::CosmosOptions;

/// The version of the REST API, which is the one that the driver uses.
const API_VERSION: &str = "2020-07-15";
/// How long the list of the account's regions is cached.
const REGIONS_TTL: Duration = Duration::from_secs(300);
/// How long the list is still used after a reply has shown it to be out of date. Without this
/// delay, every request to a region that is down would fetch the list again.
const STALE_REGIONS_TTL: Duration = Duration::from_millis(500);
/// How long to wait before fetching the list again after a failed attempt.
const REGIONS_RETRY_DELAY: Duration = Duration::from_secs(10);
/// How long a region is tried last after a request to it has failed.
const FAILED_REGION_COOLDOWN: Duration = Duration::from_secs(60);

/// The names and values of request headers.
pub(crate) type HeaderList = Vec<(&'static str, String)>;

/// Whether a request reads or writes, which decides the regions that can serve it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
}

/// Signs requests and sends them to the region that the driver would choose.
pub(crate) struct RestClient {
    options: CosmosOptions,
    endpoint: Url,
    credential: Credential,
    pub(crate) network: Network,
    /// A client for each endpoint, built on first use.
    http: Mutex<HashMap<Url, reqwest::Client>>,
    /// The cached regions, with the time at which they expire.
    regions: tokio::sync::Mutex<Option<(Instant, Arc<Regions>)>>,
    /// When a request last failed, for each regional endpoint.
    failed_at: Mutex<HashMap<Url, Instant>>,
}

impl RestClient {
    pub(crate) fn new(options: &CosmosOptions, endpoint: &Url, credential: &Credential) -> Self {
        Self {
            options: options.clone(),
            endpoint: endpoint.clone(),
            credential: credential.clone(),
            network: Network::for_account(options, endpoint),
            http: Mutex::default(),
            regions: tokio::sync::Mutex::default(),
            failed_at: Mutex::default(),
        }
    }

    /// Posts to a container's documents.
    pub(crate) async fn post(
        &self,
        location: &Location,
        access: Access,
        headers: HeaderList,
        body: Bytes,
    ) -> Reply {
        self.send_to_container(Method::POST, location, &["docs"], access, headers, body)
            .await
    }

    /// Sends a request to a path under a container. The regions are tried in order of preference
    /// until one accepts the connection.
    pub(crate) async fn send_to_container(
        &self,
        method: Method,
        location: &Location,
        path: &[&str],
        access: Access,
        mut headers: HeaderList,
        body: Bytes,
    ) -> Reply {
        let path = [
            &["dbs", &location.database, "colls", &location.container],
            path,
        ]
        .concat();
        let (regions, mut reply) = (self.regions().await, Reply::default());
        if access == Access::Write && regions.enable_multiple_write_locations {
            // Without this header, only the hub region accepts writes.
            headers.push(("x-ms-cosmos-allow-tentative-writes", "true".to_owned()));
        }
        for region in self.ranked_endpoints(&regions, access) {
            reply = self
                .send(&region, method.clone(), &path, &headers, body.clone())
                .await;
            if reply.status.is_regional_failure() {
                lock(&self.failed_at).insert(region, Instant::now());
            }
            if reply.status.is_wrong_region() || reply.status == Status::NOT_CONNECTED {
                self.expire_regions().await;
            }
            if reply.status != Status::NOT_CONNECTED {
                break;
            }
        }
        reply
    }

    /// Reads the account's description from one of its endpoints.
    pub(crate) async fn get_account(&self, endpoint: &Url) -> Reply {
        self.send(endpoint, Method::GET, &[], &Vec::new(), Bytes::new())
            .await
    }

    /// Sends a request with no credential to the account's own endpoint, to see whether it answers.
    pub(crate) async fn get_unsigned(&self) -> Reply {
        match self.http_client(&self.endpoint) {
            Ok(http) => self.exchange(http.get(self.endpoint.clone())).await,
            Err(error) => Reply::caused_by(Status::NOT_CONNECTED, error),
        }
    }

    /// Reads the first page of a container's ranges, from the account's own endpoint.
    pub(crate) async fn get_ranges(&self, location: &Location) -> Reply {
        let path = [
            "dbs",
            &location.database,
            "colls",
            &location.container,
            "pkranges",
        ];
        self.send(
            &self.endpoint,
            Method::GET,
            &path,
            &Vec::new(),
            Bytes::new(),
        )
        .await
    }

    /// Makes the cached regions expire soon.
    async fn expire_regions(&self) {
        if let Some((expiry, _)) = self.regions.lock().await.as_mut() {
            *expiry = (*expiry).min(Instant::now() + STALE_REGIONS_TTL);
        }
    }

    pub(crate) async fn has_several_regions(&self) -> bool {
        self.regions().await.readable_locations.len() > 1
    }

    /// Returns the account's regions, and fetches them if the cache has expired. If that fails, it
    /// returns the last known regions, or none.
    async fn regions(&self) -> Arc<Regions> {
        let mut cached = self.regions.lock().await;
        let Some((expiry, known)) = cached.as_mut() else {
            let fetched = self.fetch_regions(Arc::default()).await;
            return Arc::clone(&cached.insert(fetched).1);
        };
        let known = Arc::clone(known);
        if Instant::now() < *expiry {
            return known;
        }
        // The account's own endpoint may be down, so other requests use the old list meanwhile.
        *expiry = Instant::now() + REGIONS_RETRY_DELAY;
        drop(cached);
        let fetched = self.fetch_regions(known).await;
        Arc::clone(&self.regions.lock().await.insert(fetched).1)
    }

    /// Returns the regions with their expiry, or the `known` ones if they cannot be fetched.
    async fn fetch_regions(&self, known: Arc<Regions>) -> (Instant, Arc<Regions>) {
        let account = self.get_account(&self.endpoint).await;
        match parse(&account.bytes()) {
            Ok(regions) if account.status.is_success() => {
                (Instant::now() + REGIONS_TTL, Arc::new(regions))
            }
            _ => (Instant::now() + REGIONS_RETRY_DELAY, known),
        }
    }

    /// Orders the regional endpoints as the driver does: the preferred regions, then the others in
    /// the account's order, and last those that failed recently. If no region is known, it returns
    /// the account's own endpoint.
    fn ranked_endpoints(&self, regions: &Regions, access: Access) -> Vec<Url> {
        let locations = match access {
            Access::Write => regions.writable_locations.iter(),
            Access::Read => regions.readable_locations.iter(),
        };
        let failed_at = lock(&self.failed_at);
        let mut ranked: Vec<_> = locations
            .filter_map(|location| {
                let url = location.url()?;
                let failed = failed_at
                    .get(&url)
                    .copied()
                    .filter(|at| at.elapsed() < FAILED_REGION_COOLDOWN);
                Some(((failed, location.preference(&self.options)), url))
            })
            .collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        if ranked.is_empty() {
            return vec![self.endpoint.clone()];
        }
        ranked.into_iter().map(|(_, url)| url).collect()
    }

    /// Signs and sends one request, without retries.
    async fn send(
        &self,
        base: &Url,
        method: Method,
        path: &[&str],
        headers: &HeaderList,
        body: Bytes,
    ) -> Reply {
        let http = match self.http_client(base) {
            Ok(http) => http,
            Err(error) => return Reply::caused_by(Status::NOT_CONNECTED, error),
        };
        let mut url = base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.clear().extend(path);
        }
        let date = to_rfc7231(&OffsetDateTime::now_utc());
        let authorization = match self.authorization(&method, path, &date).await {
            Ok(authorization) => authorization,
            Err(error) => return Reply::caused_by(Status::NO_TOKEN, Arc::new(error)),
        };
        let mut request = (http.request(method, url).body(body))
            .header("authorization", authorization)
            .header("x-ms-date", date)
            // Declares support for partition merges, which an account with merges requires.
            .header("x-ms-cosmos-sdk-supportedcapabilities", "1");
        for (name, value) in headers {
            request = request.header(*name, value);
        }
        self.exchange(request).await
    }

    /// Sends a request with the headers that all have, and turns any failure into a reply.
    async fn exchange(&self, request: reqwest::RequestBuilder) -> Reply {
        let request = request
            .header("user-agent", user_agent(&self.options))
            .header("x-ms-version", API_VERSION);
        receive(request).await.unwrap_or_else(|error| {
            let status = if error.is_connect() {
                Status::NOT_CONNECTED
            } else {
                Status::CONNECTION_BROKE
            };
            Reply::caused_by(status, Arc::new(error))
        })
    }

    fn http_client(&self, endpoint: &Url) -> Result<reqwest::Client, Source> {
        let mut clients = lock(&self.http);
        if let Some(client) = clients.get(endpoint) {
            return Ok(client.clone());
        }
        let client = self.network.http_client(endpoint)?;
        clients.insert(endpoint.clone(), client.clone());
        Ok(client)
    }

    /// Builds the `authorization` header: an Entra ID token, or a signature made with the key.
    async fn authorization(
        &self,
        method: &Method,
        path: &[&str],
        date: &str,
    ) -> azure_core::Result<String> {
        let token = match &self.credential {
            Credential::Token(tokens) => {
                format!(
                    "type=aad&ver=1.0&sig={}",
                    tokens.get_token(&[DATA_SCOPE], None).await?.token.secret()
                )
            }
            Credential::AccountKey(secret) => {
                // The link of a list is that of its parent.
                let (kind, link) = match path {
                    [.., kind, _] if path.len().is_multiple_of(2) => (*kind, path),
                    [parent @ .., kind] => (*kind, parent),
                    [] => ("", path),
                };
                let verb = method.as_str().to_lowercase();
                let signed = format!(
                    "{verb}\n{kind}\n{}\n{}\n\n",
                    link.join("/"),
                    date.to_lowercase()
                );
                format!(
                    "type=master&ver=1.0&sig={}",
                    azure_core::hmac::hmac_sha256(&signed, secret)?
                )
            }
        };
        Ok(url::form_urlencoded::byte_serialize(token.as_bytes()).collect())
    }
}

/// Sends a request and reads the whole response.
async fn receive(request: reqwest::RequestBuilder) -> reqwest::Result<Reply> {
    let response = request.send().await?;
    let mut headers = Headers::new();
    for (name, value) in response.headers() {
        headers.insert(
            name.as_str().to_owned(),
            String::from_utf8_lossy(value.as_bytes()).into_owned(),
        );
    }
    let date = headers.get_optional_string(&HeaderName::from_static("date"));
    let headers = Box::new(CosmosResponseHeaders::from_headers(&headers));
    let status = Status(
        response.status().as_u16(),
        headers.substatus.map_or(0, Into::into),
    );
    Ok(Reply {
        status,
        headers,
        date,
        body: response.bytes().await?.into(),
        ..Reply::default()
    })
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn requests_use_the_old_regions_while_new_ones_are_fetched() {
        let silent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = Url::parse(&format!("http://{}", silent.local_addr().unwrap())).unwrap();
        let options = CosmosOptions::from_pairs([("accountKey", "a2V5")]).unwrap();
        let credential = Credential::new(&options, &endpoint).unwrap();
        let client = Arc::new(RestClient::new(&options, &endpoint, &credential));
        let old = Arc::<Regions>::default();
        *client.regions.lock().await = Some((Instant::now(), Arc::clone(&old)));

        let fetcher = Arc::clone(&client);
        tokio::spawn(async move { fetcher.regions().await });
        let _unanswered = silent.accept().await.unwrap();
        assert!(Arc::ptr_eq(&client.regions().now_or_never().unwrap(), &old));
    }
}
