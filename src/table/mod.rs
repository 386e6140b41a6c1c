//! Containers and change feeds as DataFusion tables.

mod batch_table;
mod batches;
mod builder;
mod change_feed;
mod columns;
mod container;
mod data_frame;
mod insert;
mod local_filter;
pub(crate) mod opened;
pub(crate) mod sources;
pub(crate) mod write_target;

pub use self::batches::{ChangeBatch, ChangeBatches};
pub use self::builder::CosmosTableBuilder;
pub use self::change_feed::CosmosChangeFeed;
pub use self::container::CosmosTable;
pub use self::data_frame::write_dataframe;
