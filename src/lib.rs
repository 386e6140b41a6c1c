//! SQL on Azure Cosmos DB for NoSQL, as an [Apache DataFusion](datafusion) table provider.
//!
//! ```no_run
//! use datafusion_cosmosdb::datafusion::prelude::SessionContext;
//! use datafusion_cosmosdb::{CosmosOptions, CosmosSession};
//!
//! # async fn run() -> datafusion::error::Result<()> {
//! let cosmos = CosmosSession::install(&SessionContext::new(), CosmosOptions::from_env()?)?;
//! cosmos.sql("SELECT status, count(*) FROM cosmos.shop.orders GROUP BY 1").await?.show().await
//! # }
//! ```
//!
//! The examples of the types below need no account: they run on the feature `emulator`.
//!
//! | To | Use |
//! | --- | --- |
//! | get everything: a catalog, DDL, writes, all pushdown | [`CosmosSession`] |
//! | name the catalog, use several accounts, or allow only reads | [`CosmosSessionBuilder`] |
//! | give each user a session on the same accounts | [`CosmosSession::fork`] |
//! | add one container to any session | [`CosmosTable`], from a [`CosmosAccount`] |
//! | add an account's containers to any session | [`CosmosCatalog`] |
//! | write a DataFrame | [`write_dataframe`] |
//! | read or follow changes | [`CosmosChangeFeed`] |
//! | know what a statement would change | [`CosmosSession::plan`] |
//! | know one statement's cost and warnings | [`UsageMeter`] |
//! | find out why an account cannot be used | [`CosmosAccount::check`] |
//! | act on a failure | [`Error::find`], then [`Error::kind`] |
//!
//! Warnings, such as values that do not fit their columns, are also [`tracing`] events at
//! WARN.
//!
//! **Set the environment variable `COSMOS_DISABLE_IMDS=1`** unless you want the Cosmos SDK to call
//! the cloud's metadata address when its first client starts. It does so only for diagnostics.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `emulator` | the module `emulator`: an in-memory account on loopback |
//! | `distributed` | the module `distributed`: scans on several machines |
//! | `mirror` | `CREATE MIRROR`: Delta tables that are kept in step with containers. `BACKUP`, `RESTORE` and `cosmos_diff` |
//! | `parquet` | Parquet among the files of [`CosmosSession::enable_files`] |
//! | `azure-storage` | `az://` and `abfss://` URLs for files and checkpoints |
//! | `profiles` | `Profiles`: accounts and their options from a configuration file |
//! | `cli` (default) | all six, and the `cosmos-sql` shell. Libraries should turn it off |

#![forbid(unsafe_code)]
#![deny(missing_docs)]
#![warn(unreachable_pub)]
#![cfg_attr(
    not(test),
    deny(
        clippy::unwrap_used,
        clippy::expect_used,
        clippy::panic,
        clippy::todo,
        clippy::unreachable
    )
)]

mod catalog;
mod cosmos;
#[cfg(feature = "distributed")]
pub mod distributed;
mod documents;
#[cfg(feature = "emulator")]
pub mod emulator;
mod error;
mod feed;
mod files;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod frontend;
mod functions;
#[cfg(test)]
mod fuzz;
mod json;
mod lock;
#[cfg(feature = "mirror")]
mod mirror;
mod options;
mod plan;
mod query;
mod scan;
#[cfg(feature = "server")]
mod server;
mod session;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod shell;
#[cfg(feature = "azure-storage")]
mod storage;
mod table;
#[cfg(feature = "mirror")]
mod transfer;
mod warning;
mod write;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../docs/embedding.md")]
struct EmbeddingPage;

#[cfg(doctest)]
#[doc = include_str!("../docs/recipes.md")]
struct RecipesPage;

pub use azure_core;
pub use datafusion;

pub use self::catalog::CosmosCatalog;
pub use self::cosmos::{CheckStatus, CheckStep, CosmosAccount, Usage, UsageMeter};
pub use self::error::{Error, ErrorKind, Result};
#[cfg(feature = "profiles")]
pub use self::options::Profiles;
pub use self::options::{
    ChangeFeedMode, CosmosOptions, FunctionTranslation, SchemaConversionMode, WriteStrategy,
};
pub use self::session::{CosmosSession, CosmosSessionBuilder, Effects, PlannedStatement};
pub use self::table::{
    ChangeBatch, ChangeBatches, CosmosChangeFeed, CosmosTable, CosmosTableBuilder, write_dataframe,
};
pub use self::write::confirmation::ProposedWrite;
