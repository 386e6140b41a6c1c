//! Stands between the product and the emulator: checks signatures, records, and plays scripts.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, HeaderName, Method};
use axum::serve::ListenerExt;
use datafusion_cosmosdb::azure_core::hmac::hmac_sha256;
use futures::FutureExt;
use futures::future::BoxFuture;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};
use tokio::task::JoinSet;

pub const KEY: &str = "a2V5LW9mLXRoZS1sb29wYmFjay10ZXN0cw==";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Metadata,
    Query,
    PointRead,
    Feed,
    Write,
}

#[derive(Debug, Clone)]
pub struct Request {
    pub method: Method,
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    upstream: String,
    http: reqwest::Client,
}

#[derive(Debug, Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    pub fn query(&self) -> String {
        self.json()["query"].as_str().unwrap_or_default().to_owned()
    }

    pub fn range(&self) -> Option<&str> {
        self.header("x-ms-documentdb-partitionkeyrangeid")
    }

    pub fn is_bulk(&self) -> bool {
        self.header("x-ms-cosmos-batch-atomic") == Some("false")
    }

    pub fn kind(&self) -> Kind {
        match () {
            () if !self.path.contains("/docs")
                || self.header("x-ms-cosmos-is-query-plan-request").is_some() =>
            {
                Kind::Metadata
            }
            () if self.header("a-im").is_some() => Kind::Feed,
            () if self.header("x-ms-documentdb-isquery").is_some() => Kind::Query,
            () if self.method == Method::GET => Kind::PointRead,
            () => Kind::Write,
        }
    }

    /// The emulator's answer.
    pub async fn pass(&self) -> Reply {
        let mut headers = self.headers.clone();
        headers.remove("host");
        headers.remove("content-length");
        let url = format!("{}{}", self.upstream, self.path);
        let request = self
            .http
            .request(self.method.clone(), url)
            .headers(headers)
            .body(self.body.clone());
        let response = request.send().await.unwrap();
        Reply {
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            body: response.bytes().await.unwrap(),
        }
    }

    /// Splits the range that this request names.
    pub async fn split_its_range(&self) {
        let names: Vec<&str> = self.path.split('/').collect();
        let url = format!(
            "{}/_emulator/split/{}/{}/{}",
            self.upstream,
            names[2],
            names[4],
            self.range().unwrap()
        );
        self.http.post(url).send().await.unwrap();
    }

    fn is_authorized(&self) -> bool {
        let decode = |text: &str| percent_decode_str(text).decode_utf8().unwrap().into_owned();
        let given = decode(self.header("authorization").unwrap_or_default());
        let names: Vec<String> = self
            .path
            .split('/')
            .filter(|name| !name.is_empty())
            .map(decode)
            .collect();
        let named = &names[..names.len() / 2 * 2];
        let kind = names
            .get(names.len().saturating_sub(1) / 2 * 2)
            .map_or("", String::as_str);
        let by_rid = named
            .last()
            .map(|rid| rid.to_lowercase())
            .unwrap_or_default();
        given.starts_with("type=aad&ver=1.0&sig=")
            || [named.join("/"), by_rid].iter().any(|link| {
                let date = self.header("x-ms-date").unwrap_or_default().to_lowercase();
                let text = format!(
                    "{}\n{kind}\n{link}\n{date}\n\n",
                    self.method.as_str().to_lowercase()
                );
                given
                    == format!(
                        "type=master&ver=1.0&sig={}",
                        hmac_sha256(&text, &KEY.into()).unwrap()
                    )
            })
    }
}

impl Reply {
    pub fn new(status: u16, body: Value) -> Self {
        Self {
            status,
            headers: HeaderMap::new(),
            body: body.to_string().into(),
        }
    }

    pub fn error(status: u16, message: &str) -> Self {
        Self::new(status, json!({ "code": "Error", "message": message }))
    }

    pub fn page(documents: Value) -> Self {
        let count = documents.as_array().unwrap().len();
        Self::new(
            200,
            json!({ "_rid": "", "Documents": documents, "_count": count }),
        )
        .with("x-ms-item-count", count)
    }

    pub fn throttled() -> Self {
        Self::error(429, "Request rate is large")
            .with("x-ms-retry-after-ms", 5)
            .with("x-ms-substatus", 3200)
    }

    pub fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.insert(
            HeaderName::from_static(name),
            value.to_string().parse().unwrap(),
        );
        self
    }

    pub fn with_body(self, body: &Value) -> Self {
        Self {
            body: body.to_string().into(),
            ..self
        }
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Throttle,
    Unavailable,
    /// The connection breaks before the request is applied.
    Reset,
    /// It breaks afterwards.
    LostReply,
    Split,
}

impl Fault {
    pub const ALL: [Self; 5] = [
        Self::Throttle,
        Self::Unavailable,
        Self::Reset,
        Self::LostReply,
        Self::Split,
    ];

    pub async fn hit(self, request: &Request) -> Option<Reply> {
        match self {
            Self::Throttle => Some(Reply::throttled()),
            Self::Unavailable => Some(Reply::error(503, "Service is unavailable")),
            Self::Reset => None,
            Self::LostReply => request.pass().map(|_| None).await,
            Self::Split => {
                if request.range().is_some() {
                    request.split_its_range().await;
                }
                Some(request.pass().await)
            }
        }
    }
}

/// None breaks the connection.
type Script = Arc<dyn Fn(Request) -> BoxFuture<'static, Option<Reply>> + Send + Sync>;

/// The requests for documents since the log was last taken.
#[derive(Debug, Default)]
pub struct Log {
    pub requests: Vec<Request>,
    pub documents: usize,
    pub bytes: usize,
    pub most_in_flight: usize,
    pub metadata: Vec<Request>,
}

impl Log {
    pub fn of(&self, kind: Kind) -> Vec<&Request> {
        self.requests
            .iter()
            .filter(|request| request.kind() == kind)
            .collect()
    }
}

#[derive(Default)]
struct State {
    script: Mutex<Option<Script>>,
    log: Mutex<Log>,
    in_flight: AtomicUsize,
}

pub struct Proxy {
    pub url: String,
    state: Arc<State>,
    _server: JoinSet<std::io::Result<()>>,
}

impl Proxy {
    pub async fn start(upstream: &str) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (state, http) = (
            Arc::<State>::default(),
            reqwest::Client::builder().no_proxy().build().unwrap(),
        );
        let shared = (Arc::clone(&state), upstream.to_owned(), url.clone());
        let handler = move |incoming: axum::extract::Request| async move {
            let (state, upstream, url) = shared;
            let (head, body) = incoming.into_parts();
            let body = axum::body::to_bytes(body, usize::MAX)
                .await
                .unwrap_or_default();
            let request = Request {
                method: head.method,
                path: head.uri.path().to_owned(),
                headers: head.headers,
                body,
                upstream,
                http,
            };
            respond(
                tokio::spawn(async move { state.answer(request, &url).await })
                    .await
                    .unwrap(),
            )
        };
        let mut server = JoinSet::new();
        let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
        server.spawn(axum::serve(listener, axum::Router::new().fallback(handler)).into_future());
        Self {
            url,
            state,
            _server: server,
        }
    }

    /// Answers every request, for metadata too.
    pub fn script_all<F: Future<Output = Option<Reply>> + Send + 'static>(
        &self,
        script: impl Fn(Request) -> F + Send + Sync + 'static,
    ) {
        *self.state.script.lock().unwrap() = Some(Arc::new(move |request| script(request).boxed()));
    }

    /// Answers the requests of one kind. The script also gets each one's number, from 1.
    pub fn script<F: Future<Output = Option<Reply>> + Send + 'static>(
        &self,
        kind: Kind,
        script: impl Fn(Request, usize) -> F + Send + Sync + 'static,
    ) {
        let seen = AtomicUsize::new(0);
        self.script_all(move |request| match request.kind() == kind {
            true => script(request, seen.fetch_add(1, Ordering::SeqCst) + 1).boxed(),
            false => async move { Some(request.pass().await) }.boxed(),
        });
    }

    /// Hits the requests of a kind whose numbers are due, and counts the hits.
    pub fn fault(&self, kind: Kind, fault: Fault, is_due: fn(usize) -> bool) -> Arc<AtomicUsize> {
        let hits = Arc::new(AtomicUsize::new(0));
        let counted = Arc::clone(&hits);
        self.script(kind, move |request, number| {
            // Each split makes more requests, so they would never end.
            let is_hit = is_due(number)
                && (counted.fetch_add(1, Ordering::SeqCst) < 2 || fault != Fault::Split);
            async move {
                if is_hit {
                    fault.hit(&request).await
                } else {
                    Some(request.pass().await)
                }
            }
        });
        hits
    }

    pub fn delay(&self, kind: Kind, milliseconds: u64) {
        self.script(kind, move |request, _| async move {
            tokio::time::sleep(std::time::Duration::from_millis(milliseconds)).await;
            Some(request.pass().await)
        });
    }

    pub fn behave(&self) {
        *self.state.script.lock().unwrap() = None;
    }

    pub fn take_log(&self) -> Log {
        std::mem::take(&mut self.state.log.lock().unwrap())
    }
}

impl State {
    async fn answer(&self, request: Request, own_url: &str) -> Option<Reply> {
        if !request.is_authorized() {
            return Some(Reply::error(
                401,
                "The input authorization token can't serve the request",
            ));
        }
        let is_data = request.kind() != Kind::Metadata;
        let in_flight = self
            .in_flight
            .fetch_add(usize::from(is_data), Ordering::SeqCst)
            + 1;
        {
            let mut log = self.log.lock().unwrap();
            log.most_in_flight = log.most_in_flight.max(in_flight * usize::from(is_data));
            if is_data {
                &mut log.requests
            } else {
                &mut log.metadata
            }
            .push(request.clone());
        }
        let script = self.script.lock().unwrap().clone();
        let reply = match script {
            Some(script) => script(request.clone()).await,
            None => Some(request.pass().await),
        };
        self.in_flight
            .fetch_sub(usize::from(is_data), Ordering::SeqCst);
        let mut reply = reply?;
        if request.path == "/" {
            reply.body = String::from_utf8_lossy(&reply.body)
                .replace(&request.upstream, own_url)
                .into();
        }
        if is_data && request.kind() != Kind::Write && reply.status == 200 {
            let mut log = self.log.lock().unwrap();
            log.documents += reply
                .headers
                .get("x-ms-item-count")
                .map_or(1, |count| count.to_str().unwrap().parse().unwrap());
            log.bytes += reply.body.len();
        }
        Some(reply)
    }
}

fn respond(reply: Option<Reply>) -> axum::response::Response {
    let Some(mut reply) = reply else {
        let broken = futures::stream::once(async {
            Err::<Bytes, _>(std::io::Error::other("broken on purpose"))
        });
        return axum::response::Response::new(Body::from_stream(broken));
    };
    reply.headers.remove("content-length");
    let mut response = axum::response::Response::new(reply.body.into());
    (*response.status_mut(), *response.headers_mut()) =
        (reply.status.try_into().unwrap(), reply.headers);
    response
}
