//! Serves Microsoft's in-memory Cosmos DB emulator on loopback, for demos and tests.
//!
//! It accepts any key, and keeps nothing on disk. Its request charges are not those of the service:
//! a query's comes from a model of the documents that it would load, and the feed's is 1 RU a KB.

mod backend;
mod bulk;
mod change_log;
mod expiry;
mod feed;
mod functions;
mod gateway;
mod index_model;
mod message;
mod offers;
mod query;
mod query_page;
mod ranges;
mod scripts;
mod syntax;
mod usage;
mod write_log;

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::serve::ListenerExt;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use self::gateway::Gateway;
use crate::options::CosmosOptions;

const MAX_PARTITIONS: u32 = 4096;
/// The account key that `Emulator::options` gives. The emulator accepts any base64 text.
const KEY: &str = "ZW11bGF0b3I=";

/// An empty account on 127.0.0.1. Dropping it stops the server.
///
/// Besides the service's own API, it serves `POST /_emulator/split/{database}/{container}/{range}`
/// and `POST /_emulator/merge/{database}/{container}/{range}/{range}`.
#[derive(Debug)]
pub struct Emulator {
    url: String,
    options: CosmosOptions,
    has_all_versions_feed: Arc<AtomicBool>,
    /// The server task, which is aborted when the set is dropped.
    _server: JoinSet<io::Result<()>>,
}

impl Emulator {
    /// Starts an emulator on `port`, or on a free port if that is 0. Each new container gets
    /// `partitions` physical partitions, which must be from 1 to 4096.
    pub async fn start(port: u16, partitions: u32) -> io::Result<Self> {
        if !(1..=MAX_PARTITIONS).contains(&partitions) {
            return Err(io::Error::other(format!(
                "the emulator takes 1 to {MAX_PARTITIONS} partitions"
            )));
        }
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
        let url = format!("http://{}", listener.local_addr()?);
        let options =
            CosmosOptions::from_pairs([("accountEndpoint", url.as_str()), ("accountKey", KEY)]);
        let gateway = Arc::new(Gateway::new(&url, partitions as usize)?);
        let has_all_versions_feed = Arc::clone(&gateway.has_all_versions_feed);
        let router =
            axum::Router::new().fallback(move |request| Arc::clone(&gateway).serve(request));
        // Without TCP_NODELAY, small responses wait for the peer's delayed acknowledgement.
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let mut server = JoinSet::new();
        server.spawn(axum::serve(listener, router).into_future());
        Ok(Self {
            url,
            options: options.map_err(io::Error::other)?,
            has_all_versions_feed,
            _server: server,
        })
    }

    /// Turns the change feed's mode `AllVersionsAndDeletes` on or off. It starts on, where a real
    /// account has it only with continuous backup.
    pub fn set_all_versions_feed(&self, is_on: bool) {
        self.has_all_versions_feed.store(is_on, Ordering::Relaxed);
    }

    /// Returns the account's endpoint, such as `http://127.0.0.1:8081`.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Returns the options that connect to this emulator: its endpoint and a key.
    pub fn options(&self) -> CosmosOptions {
        self.options.clone()
    }
}
