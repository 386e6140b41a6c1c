//! The roles in which the benchmark program starts copies of itself, and their parameters.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The job of a child process, which receives it as JSON. Each `url` is the benchmark server's.
#[derive(Debug, Serialize, Deserialize)]
pub enum Role {
    /// Runs the benchmark server.
    Server(ServerConfig),
    /// Runs a worker for distributed scans.
    Worker { url: String },
    /// Measures a full scan.
    Scan { url: String, client: ScanClient },
    /// Measures a bulk load.
    Write {
        url: String,
        client: WriteClient,
        rows: usize,
    },
    /// Measures a copy of `table`, which is SQL that names a container or a file.
    Copy { url: String, table: String },
    /// Measures a MERGE of `rows` orders, of which half exist.
    Merge { url: String, rows: usize },
    /// Measures an UPDATE of every document.
    Update {
        url: String,
        undo_location: Option<String>,
    },
    /// Measures some statements on a mirror or its container.
    Script { url: String, script: Vec<String> },
    /// Reads or writes under throughput control until it is killed.
    Throughput {
        url: String,
        workload: Workload,
        control: Control,
    },
    /// Measures the planning of a distributed query.
    Plan { url: String },
}

/// The container that the benchmark server simulates.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ServerConfig {
    /// The number of physical partitions.
    pub ranges: usize,
    /// The number of documents, which are divided equally among the ranges.
    pub documents: usize,
    /// The delay before the response to each request for documents.
    pub delay_ms: u64,
}

/// The most documents that a client asks for in one page.
pub type PageSize = u32;

/// The code that reads the container in a scan benchmark.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum ScanClient {
    /// This crate's table provider.
    ThisCrate,
    /// The same, with `read.maxItemCount` set to 1,000.
    FixedPages,
    /// The same, with a memory pool of this many megabytes.
    MemoryLimit(usize),
    /// The SDK's stream of `serde_json::Value`, converted by arrow-json.
    SdkWithArrowJson(PageSize),
    /// The SDK's driver, which fetches the pages and decodes nothing.
    FetchOnly(PageSize),
}

impl fmt::Display for ScanClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ThisCrate => write!(f, "this crate"),
            Self::FixedPages => write!(f, "this crate, pages of 1000"),
            Self::MemoryLimit(megabytes) => write!(f, "this crate, limit of {megabytes} MB"),
            Self::SdkWithArrowJson(size) => write!(f, "SDK with arrow-json, pages of {size}"),
            Self::FetchOnly(size) => write!(f, "fetch only, pages of {size}"),
        }
    }
}

/// The code that writes the documents in a write benchmark.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum WriteClient {
    /// This crate's `write_dataframe`.
    ThisCrate,
    /// The SDK, with one upsert request for each document.
    SdkUpserts,
}

impl fmt::Display for WriteClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ThisCrate => "this crate",
            Self::SdkUpserts => "SDK upserts",
        })
    }
}

/// The requests that a process sends in the throughput benchmark.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Workload {
    Reads,
    /// Reads, limited to a few requests a second.
    LightReads,
    Writes,
}

/// The kind of throughput control.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Control {
    /// The process has the target to itself.
    Local,
    /// The processes share the target through a control container.
    Global,
}
