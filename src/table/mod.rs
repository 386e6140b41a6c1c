//! Containers and change feeds as DataFusion tables.
//!
//! - `container` has the `TableProvider` for a container, where every scan starts. `change_feed`
//!   has the one for a change feed. `local_filter` applies the filters that the service does not.
//! - `builder` opens both. `opened` finds the container and merges the options, and `columns`
//!   declares or infers the schema.
//! - `write_target` has the provider that a planned write inserts into, which creates the sink with
//!   the help of `insert`. `sources` prepares the tables that a write reads, `origins` has them
//!   say where each row stands, and `data_frame` writes a DataFrame.
//! - `batches` reads a change feed in batches, and `batch_table` makes a table of each.
//! - `mirror` has the provider for a mirror, which reaches its container through `mirror_source`.
//! - `summary` and `preview` have the tables that SUMMARIZE and PREVIEW return.

mod batch_table;
mod batches;
mod builder;
mod change_feed;
mod columns;
mod container;
mod data_frame;
#[cfg(feature = "mirror")]
pub(crate) mod diff;
mod insert;
mod local_filter;
#[cfg(feature = "mirror")]
pub(crate) mod mirror;
#[cfg(feature = "mirror")]
pub(crate) mod mirror_source;
pub(crate) mod opened;
pub(crate) mod origins;
pub(crate) mod preview;
pub(crate) mod sources;
pub(crate) mod summary;
pub(crate) mod write_target;

pub use self::batches::{ChangeBatch, ChangeBatches};
pub use self::builder::CosmosTableBuilder;
pub use self::change_feed::CosmosChangeFeed;
pub use self::container::CosmosTable;
pub(crate) use self::container::scanned_table;
pub use self::data_frame::write_dataframe;
