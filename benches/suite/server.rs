//! The benchmark server: a loopback account that does as little work as possible.
//!
//! Its containers `db/orders` and `db/copies` serve prebuilt documents, in pages of the size that
//! is asked for up to 4 MB. They count and discard writes.
//! `db/merged` is the same, except that each of its documents has an id of its own.
//! `db/changing` has [a module of its own](crate::changing).
//! `db/restored` and `db/restored_by_customer` discard writes too, and answer as a restore's target.
//! Requests for metadata, and for the container `db/control`, are forwarded to an emulator.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::Response;
use axum::serve::ListenerExt;
use datafusion_cosmosdb::CosmosSession;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::emulator::Emulator;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::process::Child;

use crate::changing::ChangingContainer;
use crate::documents::stored_order;
use crate::error::Result;
use crate::process;
use crate::role::{Role, ServerConfig};

/// The service ends a page at this size.
const MAX_PAGE_BYTES: usize = 4 * 1024 * 1024;
/// The number of different documents, which are served in rotation. It is more than a page holds.
const DISTINCT_DOCUMENTS: usize = 16_000;
/// The charge for each page of a query. All charges are in thousandths of an RU. They are invented,
/// but similar in size to the service's.
const REQUEST_CHARGE: u64 = 2_500;
/// The charge for each document read.
const READ_CHARGE: u64 = 30;
/// The charge for each document written.
const WRITE_CHARGE: u64 = 8_000;

/// The requests, written documents and charges of those containers together.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Totals {
    pub requests: u64,
    pub written: u64,
    pub request_units: f64,
}

/// A server in a child process, which is killed when this is dropped.
pub struct Server {
    pub url: String,
    _process: Child,
}

impl Server {
    pub async fn start(config: ServerConfig) -> Result<Self> {
        let (process, url) = process::start(&Role::Server(config)).await?;
        Ok(Self {
            url,
            _process: process,
        })
    }

    /// Updates and deletes documents of `db/changing`.
    pub async fn change(&self, updates: usize, deletes: usize) -> Result {
        let http = reqwest::Client::builder().no_proxy().build()?;
        let request = http
            .post(format!("{}/change", self.url))
            .body(json!([updates, deletes]).to_string());
        request.send().await?.error_for_status()?;
        Ok(())
    }

    /// Returns the totals since the previous call, and resets them.
    pub async fn take_totals(&self) -> Result<Totals> {
        let http = reqwest::Client::builder().no_proxy().build()?;
        Ok(serde_json::from_slice(
            &http
                .get(format!("{}/totals", self.url))
                .send()
                .await?
                .bytes()
                .await?,
        )?)
    }
}

/// The server's prebuilt responses and its counters.
struct State {
    config: ServerConfig,
    url: String,
    emulator: Emulator,
    http: reqwest::Client,
    /// The documents, each followed by a comma, twice over so that any page is one slice.
    documents: Bytes,
    /// The position of each document in `documents`.
    offsets: Vec<usize>,
    /// The result of every operation in a batch, as JSON.
    created_result: String,
    changing: OnceLock<ChangingContainer>,
    requests: AtomicU64,
    written: AtomicU64,
    /// The sum of the charges, in thousandths of an RU.
    charged: AtomicU64,
}

/// Runs the server in this process, and prints its URL for the parent process.
pub async fn serve(config: ServerConfig) -> Result {
    let emulator = Emulator::start(0, 4).await?;
    let cosmos = CosmosSession::install(&SessionContext::new(), emulator.options())?;
    cosmos.sql("CREATE DATABASE cosmos.db").await?;
    for name in ["orders", "copies", "merged", "changing", "restored"] {
        let create =
            format!("CREATE TABLE cosmos.db.{name} TBLPROPERTIES (partitionKeyPath = '/id')");
        cosmos.sql(&create).await?;
    }
    cosmos.sql("CREATE TABLE cosmos.db.restored_by_customer TBLPROPERTIES (partitionKeyPath = '/customer')").await?;
    cosmos.sql("CREATE TABLE cosmos.db.control TBLPROPERTIES (partitionKeyPath = '/groupId', defaultTtlInSeconds = -1)").await?;

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let (mut documents, mut offsets) = (String::new(), Vec::new());
    for number in (0..DISTINCT_DOCUMENTS).chain(0..DISTINCT_DOCUMENTS) {
        offsets.push(documents.len());
        documents += &format!("{},", stored_order(number));
    }
    let state = Arc::new(State {
        config,
        url: format!("http://{}", listener.local_addr()?),
        emulator,
        http: reqwest::Client::builder().no_proxy().build()?,
        documents: documents.into(),
        offsets,
        created_result: json!({
            "statusCode": StatusCode::CREATED.as_u16(),
            "requestCharge": WRITE_CHARGE / 1000,
            "eTag": "\"00000000-0000-0d00-0000-67a1b2c30000\"",
        })
        .to_string(),
        changing: OnceLock::new(),
        requests: AtomicU64::default(),
        written: AtomicU64::default(),
        charged: AtomicU64::default(),
    });
    println!("{}", state.url);
    let handler = move |request: Request| async move {
        state
            .handle(request)
            .await
            .map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))
    };
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(axum::serve(listener, axum::Router::new().fallback(handler)).await?)
}

impl State {
    /// Routes a request. `/totals` and `/change` serve the methods of [`Server`].
    async fn handle(&self, request: Request) -> Result<Response> {
        let (head, body) = request.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX).await?;
        let has = |name: &str| head.headers.contains_key(name);
        let path = head
            .uri
            .path()
            .trim_end_matches('/')
            .replace("/colls/copies", "/colls/orders")
            .replace("/colls/merged", "/colls/orders")
            .replace("/colls/restored_by_customer", "/colls/orders")
            .replace("/colls/restored", "/colls/orders")
            .replace("/colls/changing", "/colls/orders");
        let changing = || {
            self.changing
                .get_or_init(|| ChangingContainer::new(self.config))
        };
        if path == "/change" {
            let (updates, deletes) = serde_json::from_slice(&body)?;
            return changing()
                .change(updates, deletes)
                .map(|()| Response::default());
        }
        if path == "/totals" {
            let take = |counter: &AtomicU64| counter.swap(0, Ordering::Relaxed);
            let totals = Totals {
                requests: take(&self.requests),
                written: take(&self.written),
                request_units: take(&self.charged) as f64 / 1000.0,
            };
            return Ok(Response::new(serde_json::to_string(&totals)?.into()));
        }
        if path.ends_with("/colls/orders/pkranges") {
            return self.list_ranges(&head);
        }
        if !path.contains("/colls/orders/docs") || has("x-ms-cosmos-is-query-plan-request") {
            return self.forward(head, body).await;
        }
        if self.config.delay_ms > 0 {
            tokio::time::sleep(Duration::from_millis(self.config.delay_ms)).await;
        }
        self.requests.fetch_add(1, Ordering::Relaxed);
        if head.uri.path().contains("/colls/changing") {
            let (response, charge) = changing().serve(&head, &body)?;
            self.charged
                .fetch_add((charge * 1000.0) as u64, Ordering::Relaxed);
            Ok(response)
        } else if head.uri.path().contains("/colls/restored")
            && !has("x-ms-cosmos-is-batch-request")
        {
            self.read_target(&head, &body)
        } else if has("x-ms-documentdb-isquery") {
            self.read(&head)
        } else {
            self.write(has("x-ms-cosmos-is-batch-request").then_some(&body))
        }
    }

    /// Adds a charge to the total, and starts a response that reports it.
    fn charge(&self, charge: u64) -> axum::http::response::Builder {
        self.charged.fetch_add(charge, Ordering::Relaxed);
        Response::builder()
            .header("content-type", "application/json")
            .header("x-ms-request-charge", (charge as f64 / 1000.0).to_string())
    }

    /// Serves a page of any query. The continuation token is the number of the range's documents
    /// that have been served.
    fn read(&self, head: &Parts) -> Result<Response> {
        let number = |name: &str| head.headers.get(name)?.to_str().ok()?.parse::<usize>().ok();
        let first = number("x-ms-continuation").unwrap_or(0);
        let remaining = self.config.documents / self.config.ranges - first;
        let offsets = &self.offsets[first % DISTINCT_DOCUMENTS..];
        let fitting = offsets.partition_point(|end| end - offsets[0] <= MAX_PAGE_BYTES) - 1;
        let asked = match head.headers.get("x-ms-max-item-count") {
            Some(size) if size == "-1" => usize::MAX,
            _ => number("x-ms-max-item-count").unwrap_or(100),
        };
        let count = asked.min(fitting).min(remaining);
        let mut documents = self.documents.slice(offsets[0]..offsets[count] - 1);
        if head.uri.path().contains("/colls/merged") {
            let range = number("x-ms-documentdb-partitionkeyrangeid").ok_or("no range")?;
            let first_id = range * (self.config.documents / self.config.ranges) + first;
            documents = with_ids_from(first_id, &documents, &offsets[..count]);
        }
        let parts = [
            Bytes::from_static(br#"{"_rid":"","Documents":["#),
            documents,
            format!(r#"],"_count":{count}}}"#).into(),
        ];
        let length: usize = parts.iter().map(Bytes::len).sum();
        let mut response = self
            .charge(REQUEST_CHARGE + READ_CHARGE * count as u64)
            .header("content-length", length)
            .header("x-ms-item-count", count);
        if count < remaining {
            response = response.header("x-ms-continuation", first + count);
        }
        let body = Body::from_stream(futures::stream::iter(parts.map(Ok::<_, Infallible>)));
        Ok(response.body(body)?)
    }

    /// Answers as a container that has no changes and no documents, but counts them all.
    fn read_target(&self, head: &Parts, query: &[u8]) -> Result<Response> {
        let response = self.charge(REQUEST_CHARGE).header("etag", "\"1\"");
        if head.headers.contains_key("a-im") {
            return Ok(response
                .status(StatusCode::NOT_MODIFIED)
                .body(Body::empty())?);
        }
        let count = memchr::memmem::find(query, b"COUNT")
            .map(|_| self.config.documents / self.config.ranges);
        let rows = Vec::from_iter(count);
        let page = json!({ "_rid": "", "Documents": rows, "_count": rows.len() });
        Ok(response
            .header("x-ms-item-count", rows.len())
            .body(page.to_string().into())?)
    }

    /// Acknowledges a write. `batch` is the body of a batch, or `None` for a single document.
    fn write(&self, batch: Option<&Bytes>) -> Result<Response> {
        let count = batch.map_or(1, |body| {
            memchr::memmem::find_iter(body, br#""operationType":"#).count()
        });
        self.written.fetch_add(count as u64, Ordering::Relaxed);
        let body = batch.map_or(String::new(), |_| {
            format!("[{}]", vec![self.created_result.as_str(); count].join(","))
        });
        Ok(self.charge(WRITE_CHARGE * count as u64).body(body.into())?)
    }

    /// Lists ranges that divide the hash space equally. They never change, so a conditional request
    /// gets Not Modified.
    fn list_ranges(&self, head: &Parts) -> Result<Response> {
        let response = Response::builder().header("etag", "\"1\"");
        if head.headers.contains_key("if-none-match") {
            return Ok(response
                .status(StatusCode::NOT_MODIFIED)
                .body(Default::default())?);
        }
        let count = self.config.ranges;
        // A version 2 hash has 126 bits.
        let bound = |at: usize| match at {
            0 => String::new(),
            _ if at == count => "FF".to_owned(),
            _ => format!("{:032X}", (1u128 << 126) / count as u128 * at as u128),
        };
        let range = |at: usize| json!({ "id": at.to_string(), "minInclusive": bound(at), "maxExclusive": bound(at + 1), "status": "online", "parents": [] });
        let list = json!({ "_rid": "", "PartitionKeyRanges": (0..count).map(range).collect::<Vec<_>>(), "_count": count });
        Ok(response.body(list.to_string().into())?)
    }

    /// Forwards a request to the emulator. In the response, this server's URL replaces the
    /// emulator's, so that clients keep using this server.
    async fn forward(&self, mut head: Parts, body: Bytes) -> Result<Response> {
        head.headers.remove("host");
        let url = format!("{}{}", self.emulator.url(), head.uri.path());
        let upstream = self
            .http
            .request(head.method, url)
            .headers(head.headers)
            .body(body)
            .send()
            .await?;
        let (status, mut headers) = (upstream.status(), upstream.headers().clone());
        // The body's length may change, and the emulator's usage omits the documents served here.
        for name in ["content-length", "x-ms-resource-usage"] {
            headers.remove(name);
        }
        let mut response = Response::new(
            upstream
                .text()
                .await?
                .replace(self.emulator.url(), &self.url)
                .into(),
        );
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }
}

/// Returns a page's documents with consecutive numbers in their ids. `offsets` are where they
/// start.
fn with_ids_from(first_id: usize, documents: &Bytes, offsets: &[usize]) -> Bytes {
    let mut documents = documents.to_vec();
    for (id, offset) in (first_id..).zip(offsets) {
        let digits = offset - offsets[0] + r#"{"id":"order-"#.len();
        documents[digits..digits + 8].copy_from_slice(format!("{id:08}").as_bytes());
    }
    documents.into()
}
