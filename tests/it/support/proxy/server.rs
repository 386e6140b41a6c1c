//! The proxy's HTTP server, and the methods with which a test controls it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::response::Response;
use axum::serve::ListenerExt;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::task::JoinSet;

use super::authorization::is_authorized;
use super::fault::Fault;
use super::log::RequestLog;
use super::reply::Reply;
use super::request::{Request, RequestKind};
use crate::support::status::Status;

/// How often [`Proxy::inject_fault`] splits a range. Each split causes more requests, so without a
/// limit the splits would never end.
const MAX_SPLITS: usize = 2;

/// A test's handler for requests. It returns the reply, or `None` to break the connection.
type Script = Arc<dyn Fn(Request) -> BoxFuture<'static, Option<Reply>> + Send + Sync>;

/// A running proxy, which stops when it is dropped.
///
/// It has at most one script. Each method that scripts, injects or delays replaces the last one.
pub struct Proxy {
    /// The address to give to the product as its account endpoint.
    pub url: String,
    state: Arc<State>,
    _server: JoinSet<std::io::Result<()>>,
}

impl Proxy {
    /// Starts a proxy for an emulator, on a free loopback port.
    pub async fn start(emulator_url: &str) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(State {
            proxy_url: url.clone(),
            emulator_url: emulator_url.to_owned(),
            http: reqwest::Client::builder().no_proxy().build().unwrap(),
            script: Mutex::default(),
            log: Mutex::default(),
            in_flight: AtomicUsize::default(),
        });
        let handler = {
            let state = Arc::clone(&state);
            move |incoming: axum::extract::Request| state.serve(incoming)
        };
        let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap());
        let mut server = JoinSet::new();
        server.spawn(axum::serve(listener, axum::Router::new().fallback(handler)).into_future());
        Self {
            url,
            state,
            _server: server,
        }
    }

    /// Has a script handle every request, including those for metadata. The script returns the
    /// reply, or `None` to break the connection.
    pub fn script_all<F: Future<Output = Option<Reply>> + Send + 'static>(
        &self,
        script: impl Fn(Request) -> F + Send + Sync + 'static,
    ) {
        *self.state.script.lock().unwrap() = Some(Arc::new(move |request| script(request).boxed()));
    }

    /// Like [`Self::script_all`], for the requests of one kind. The others are forwarded. The
    /// script also gets the request's number among those of its kind, counted from 1.
    pub fn script<F: Future<Output = Option<Reply>> + Send + 'static>(
        &self,
        kind: RequestKind,
        script: impl Fn(Request, usize) -> F + Send + Sync + 'static,
    ) {
        let count = AtomicUsize::new(0);
        self.script_all(move |request| {
            if request.kind() == kind {
                script(request, count.fetch_add(1, Ordering::SeqCst) + 1).boxed()
            } else {
                async move { Some(request.forward().await) }.boxed()
            }
        });
    }

    /// Adds members that the emulator does not know to the definition of the container `t`.
    pub fn add_to_definition(&self, members: serde_json::Value) {
        self.script(RequestKind::Metadata, move |request, _| {
            let members = members.as_object().unwrap().clone();
            async move {
                let reply = request.forward().await;
                let mut body = reply.json();
                if body["id"] != "t" || body["partitionKey"].is_null() {
                    return Some(reply);
                }
                body.as_object_mut().unwrap().extend(members);
                Some(reply.with_body(&body))
            }
        });
    }

    /// Makes every request of one kind cost `request_charge` RU.
    pub fn set_request_charge(&self, kind: RequestKind, request_charge: f64) {
        self.script(kind, move |request, _| async move {
            let reply = request.forward().await;
            Some(reply.with_header("x-ms-request-charge", request_charge))
        });
    }

    /// Applies a fault to the requests of one kind whose numbers, counted from 1, satisfy
    /// `is_selected`. Returns a counter of the selected requests.
    ///
    /// [`Fault::Split`] is applied only to the first [`MAX_SPLITS`] of them.
    pub fn inject_fault(
        &self,
        kind: RequestKind,
        fault: Fault,
        is_selected: fn(usize) -> bool,
    ) -> Arc<AtomicUsize> {
        let selected = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&selected);
        self.script(kind, move |request, number| {
            let is_faulty = is_selected(number)
                && (counter.fetch_add(1, Ordering::SeqCst) < MAX_SPLITS || fault != Fault::Split);
            async move {
                if is_faulty {
                    fault.apply(&request).await
                } else {
                    Some(request.forward().await)
                }
            }
        });
        selected
    }

    /// Holds each request of one kind for a time before it is forwarded.
    pub fn delay(&self, kind: RequestKind, delay: Duration) {
        self.script(kind, move |request, _| async move {
            tokio::time::sleep(delay).await;
            Some(request.forward().await)
        });
    }

    /// Removes the script, so that every request is forwarded again.
    pub fn clear_script(&self) {
        *self.state.script.lock().unwrap() = None;
    }

    /// Returns the traffic since the last call, and starts a new log.
    pub fn take_log(&self) -> RequestLog {
        std::mem::take(&mut self.state.log.lock().unwrap())
    }
}

/// What a [`Proxy`] shares with the tasks that handle its requests.
struct State {
    proxy_url: String,
    emulator_url: String,
    http: reqwest::Client,
    script: Mutex<Option<Script>>,
    log: Mutex<RequestLog>,
    /// How many requests for documents are waiting for a reply.
    in_flight: AtomicUsize,
}

impl State {
    /// Reads one HTTP request, and returns its response.
    async fn serve(self: Arc<Self>, incoming: axum::extract::Request) -> Response {
        let (head, body) = incoming.into_parts();
        let body = axum::body::to_bytes(body, usize::MAX)
            .await
            .unwrap_or_default();
        let request = Request {
            method: head.method,
            path: head.uri.path().to_owned(),
            headers: head.headers,
            body,
            emulator_url: self.emulator_url.clone(),
            http: self.http.clone(),
        };
        // In a task of its own, the request runs to its end even if the client disconnects.
        let reply = tokio::spawn(async move { self.handle(request).await });
        match reply.await.unwrap() {
            Some(reply) => into_response(reply),
            None => broken_response(),
        }
    }

    /// Authorizes and logs a request, and gets its reply from the script or the emulator.
    async fn handle(&self, request: Request) -> Option<Reply> {
        if !is_authorized(&request) {
            return Some(Reply::error(
                Status::UNAUTHORIZED,
                "The input authorization token can't serve the request",
            ));
        }
        if request.kind() == RequestKind::Metadata {
            self.handle_metadata(request).await
        } else {
            self.handle_documents(request).await
        }
    }

    async fn handle_metadata(&self, request: Request) -> Option<Reply> {
        self.log.lock().unwrap().metadata.push(request.clone());
        let is_for_account = request.path == "/";
        let mut reply = self.run_script(request).await?;
        if is_for_account {
            // The SDK sends later requests to the regional endpoints that the account lists.
            reply.body = String::from_utf8_lossy(&reply.body)
                .replace(&self.emulator_url, &self.proxy_url)
                .into();
        }
        Some(reply)
    }

    async fn handle_documents(&self, request: Request) -> Option<Reply> {
        let kind = request.kind();
        let in_flight = self.in_flight.fetch_add(1, Ordering::SeqCst) + 1;
        {
            let mut log = self.log.lock().unwrap();
            log.max_in_flight = log.max_in_flight.max(in_flight);
            log.requests.push(request.clone());
        }
        let reply = self.run_script(request).await;
        self.in_flight.fetch_sub(1, Ordering::SeqCst);
        if let Some(reply) = &reply {
            self.log.lock().unwrap().record_reply(kind, reply);
        }
        reply
    }

    /// Returns the script's reply, or the emulator's if there is no script.
    async fn run_script(&self, request: Request) -> Option<Reply> {
        let script = self.script.lock().unwrap().clone();
        match script {
            Some(script) => script(request).await,
            None => Some(request.forward().await),
        }
    }
}

fn into_response(mut reply: Reply) -> Response {
    // The body may have changed since the emulator measured it.
    reply.headers.remove("content-length");
    let mut response = Response::new(reply.body.into());
    *response.status_mut() = reply.status_code.try_into().unwrap();
    *response.headers_mut() = reply.headers;
    response
}

/// Returns a response whose body fails, which makes the server break the connection.
fn broken_response() -> Response {
    let body = futures::stream::once(async {
        Err::<Bytes, _>(std::io::Error::other("broken on purpose"))
    });
    Response::new(Body::from_stream(body))
}
