//! What can stand between a client and an account: TLS, one version of HTTP, and a company's proxy.

use std::sync::{Arc, Mutex};

use axum::response::Response;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
};
use rustls_pki_types::PrivateKeyDer;
use tempfile::NamedTempFile;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;

/// The service's limit on the requests in flight on one HTTP/2 connection.
pub const MAX_STREAMS: usize = 20;

/// Returns the URL of a loopback port on which nothing listens.
pub fn closed_url() -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    format!("http://{}", listener.local_addr().unwrap())
}

/// The protocols that a [`Front`] speaks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Protocol {
    /// HTTP/1.1 without TLS.
    Plain,
    /// HTTP/1.1 over TLS.
    TlsHttp1,
    /// Either version over TLS, as the service does.
    Tls,
}

/// A server on 127.0.0.1 that passes requests on to an account, and gives it another address.
pub struct Front {
    /// The account's new URL, which it also advertises.
    pub url: String,
    /// The certificate of the private authority that has signed the server's.
    pub authority: NamedTempFile,
    _server: JoinSet<()>,
}

impl Front {
    /// Starts a server for the account at `upstream`, which clients know by the name `host`.
    pub async fn start(upstream: &str, host: &str, protocol: Protocol) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let scheme = if protocol == Protocol::Plain {
            "http"
        } else {
            "https"
        };
        let url = format!(
            "{scheme}://{host}:{}",
            listener.local_addr().unwrap().port()
        );
        let (acceptor, authority) = tls_acceptor(host, protocol);
        let http = reqwest::Client::builder().no_proxy().build().unwrap();
        let urls = (upstream.to_owned(), url.clone());
        let router = axum::Router::new().fallback(move |request| forward(request, http, urls));

        let mut server = JoinSet::new();
        server.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let (acceptor, router) = (acceptor.clone(), router.clone());
                connections.spawn(async move {
                    if protocol == Protocol::Plain {
                        serve(stream, router, protocol).await;
                    } else if let Ok(stream) = acceptor.accept(stream).await {
                        serve(stream, router, protocol).await;
                    }
                });
            }
        });
        Self {
            url,
            authority,
            _server: server,
        }
    }
}

/// Makes an authority, and a certificate for `host` that it has signed.
pub fn new_certificate(host: &str) -> (NamedTempFile, Certificate, KeyPair) {
    let mut parameters = CertificateParams::default();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    parameters
        .distinguished_name
        .push(DnType::CommonName, "Test authority");
    let authority = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, authority.pem()).unwrap();

    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new([host.to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();
    (file, certificate, key)
}

fn tls_acceptor(host: &str, protocol: Protocol) -> (TlsAcceptor, NamedTempFile) {
    let (file, certificate, key) = new_certificate(host);
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![certificate.into()], key)
        .unwrap();
    config.alpn_protocols = match protocol {
        Protocol::Tls => vec![b"h2".to_vec(), b"http/1.1".to_vec()],
        _ => vec![b"http/1.1".to_vec()],
    };
    (Arc::new(config).into(), file)
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: axum::Router,
    protocol: Protocol,
) {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http2().max_concurrent_streams(MAX_STREAMS as u32);
    if protocol != Protocol::Tls {
        builder = builder.http1_only();
    }
    // A client may close its connection at any time.
    let _ = builder
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router))
        .await;
}

/// Passes a request on, and puts the front's URL in place of the account's in the response.
async fn forward(
    request: axum::extract::Request,
    http: reqwest::Client,
    (upstream, url): (String, String),
) -> Response {
    let (mut head, body) = request.into_parts();
    head.headers.remove("host");
    let body = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    let request = http.request(head.method, format!("{upstream}{}", head.uri.path()));
    let reply = request
        .headers(head.headers)
        .body(body)
        .send()
        .await
        .unwrap();
    let (status, mut headers) = (reply.status(), reply.headers().clone());
    headers.remove("content-length");
    let body = String::from_utf8_lossy(&reply.bytes().await.unwrap()).replace(&upstream, &url);
    let mut response = Response::new(body.into());
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

/// A proxy that takes `CONNECT`. Whatever host is asked for, it connects to 127.0.0.1.
pub struct ConnectProxy {
    pub url: String,
    /// The host and port of each tunnel so far.
    targets: Arc<Mutex<Vec<String>>>,
    _server: JoinSet<()>,
}

impl ConnectProxy {
    pub async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let targets = Arc::<Mutex<Vec<String>>>::default();
        let (mut server, seen) = (JoinSet::new(), Arc::clone(&targets));
        server.spawn(async move {
            let mut tunnels = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                tunnels.spawn(tunnel(stream, Arc::clone(&seen)));
            }
        });
        Self {
            url,
            targets,
            _server: server,
        }
    }

    /// Returns the hosts and ports that were asked for since the last call, without repeats.
    pub fn take_targets(&self) -> Vec<String> {
        let mut targets = std::mem::take(&mut *self.targets.lock().unwrap());
        targets.sort();
        targets.dedup();
        targets
    }
}

async fn tunnel(client: TcpStream, targets: Arc<Mutex<Vec<String>>>) -> std::io::Result<()> {
    let (mut client, mut head) = (BufReader::new(client), String::new());
    while client.read_line(&mut head).await? > "\r\n".len() {}
    let target = head.split(' ').nth(1).unwrap_or_default();
    targets.lock().unwrap().push(target.to_owned());
    let port = target.rsplit(':').next().unwrap_or_default();
    let mut server = TcpStream::connect(format!("127.0.0.1:{port}")).await?;
    client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    tokio::io::copy_bidirectional(&mut client, &mut server)
        .await
        .map(drop)
}
