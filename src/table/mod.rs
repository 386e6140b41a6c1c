//! Containers and change feeds as DataFusion tables.

mod batches;
mod builder;
mod change_feed;
mod columns;
mod container;
mod data_frame;
pub(crate) mod destination;
mod held_changes;
mod insert;
mod local;
pub(crate) mod opened;
pub(crate) mod sources;

pub use self::batches::{ChangeBatch, ChangeBatches};
pub use self::builder::CosmosTableBuilder;
pub use self::change_feed::CosmosChangeFeed;
pub use self::container::CosmosTable;
pub use self::data_frame::write_dataframe;
