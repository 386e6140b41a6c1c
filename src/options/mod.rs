//! Options: their names, defaults and checks, and their typed values.
//!
//! `table.rs` lists the options, with the macro in `section.rs`, and `ignored.rs` those without
//! effect. `config.rs` gathers their typed values. Code reads one through its section, as in
//! `options.read().page_size`, and uses the constants in [`key`] to name it in a message or to ask
//! whether the user has set it.

mod choices;
mod compare;
mod config;
mod cosmos_options;
mod definition;
pub(crate) mod endpoint;
mod environment;
mod function;
mod ignored;
mod legacy;
mod names;
#[cfg(feature = "profiles")]
mod profiles;
mod read_only;
mod section;
mod setters;
pub(crate) mod settings;
pub(crate) mod table;
#[cfg(test)]
mod tests;
mod value;
mod workload;

#[cfg(feature = "mirror")]
pub(crate) use self::choices::NestedColumns;
pub(crate) use self::choices::{
    AuthType, AzureEnvironment, ConsistencyStrategy, DateTimeMode, Diagnostics, DirectJoinSetting,
    InclusionMode, OnBadRow, PartitioningStrategy, PatchOperation, Priority,
};
pub use self::choices::{ChangeFeedMode, SchemaConversionMode, WriteStrategy};
pub use self::cosmos_options::CosmosOptions;
pub(crate) use self::definition::OptionKey;
pub use self::function::FunctionTranslation;
#[cfg(feature = "profiles")]
pub use self::profiles::Profiles;
pub(crate) use self::table as key;
pub(crate) use self::value::RetryLimit;
pub(crate) use self::workload::WorkloadId;
