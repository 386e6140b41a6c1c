//! All traffic to the Cosmos DB service. Nothing here uses DataFusion's own types.
//!
//! A module imports only from those before it in this list:
//!
//! | Modules | Job |
//! | --- | --- |
//! | `status`, `range`, `location`, `offer` | plain values |
//! | `usage`, `spending`, `statement` | the cost of requests |
//! | `network`, `client_certificate`, `credential` | proxy and TLS settings, and credentials |
//! | `transport` | sends one request, with retries |
//! | `container`, `protection`, `session_tokens` | a container's metadata, what it encrypts or masks, and its session tokens |
//! | `account_details` | the name and the clock of the account |
//! | `inferred_columns` | whether a write has outdated a catalog's columns |
//! | `write_history` | what a session has changed, for `UNDO` |
//! | `admin` | lists, creates, alters and drops databases and containers |
//! | `pacing` | rate limits |
//! | `documents` | reads and writes documents |
//! | `control` | throughput control groups |
//! | `account` | puts these together |
//! | `check` | tries the connection, and what this crate assumes of the service |

mod account;
#[cfg(feature = "mirror")]
mod account_details;
mod admin;
mod check;
mod client_certificate;
mod container;
mod control;
mod credential;
mod documents;
mod inferred_columns;
mod location;
mod network;
mod offer;
mod pacing;
mod protection;
mod range;
mod session_tokens;
mod spending;
mod statement;
mod status;
mod transport;
mod usage;
mod write_history;

pub(crate) use self::account::ClientPool;
pub use self::account::CosmosAccount;
pub(crate) use self::admin::definition::{copy_definition, key_path_texts, key_paths};
pub use self::check::{CheckStatus, CheckStep};
pub(crate) use self::container::{Container, ContainerDetails};
pub(crate) use self::control::config::check_control_options;
pub(crate) use self::documents::changes::{ChangeFeedReply, Position, Start};
pub(crate) use self::documents::client::DocumentClient;
pub(crate) use self::documents::headers::Freshness;
pub(crate) use self::documents::items::is_addressable;
pub(crate) use self::documents::operation::{
    Address, BatchOutcome, Operation, OperationType, Outcome,
};
pub(crate) use self::documents::page::Page;
pub(crate) use self::documents::pages::{Pages, Scope};
pub(crate) use self::documents::partials::{PartialPages, PartialResults, PartialStep};
pub(crate) use self::documents::probes::Refusal;
pub(crate) use self::documents::range_query::{RangeQuery, RangeQueryStep};
pub(crate) use self::inferred_columns::InferredColumns;
pub(crate) use self::location::{Location, Resource, checked_name};
pub(crate) use self::offer::Throughput;
pub(crate) use self::range::{HashRange, PartitionKey, PartitionKeyRange};
pub(crate) use self::spending::Spending;
pub(crate) use self::statement::{CANCEL_GRACE, StatementState};
pub(crate) use self::status::{Status, code, none_if_not_found};
pub(crate) use self::transport::retry::{Attempts, Decision, Limit, RetryPolicy, backoff};
pub(crate) use self::usage::{Counter, Meter};
pub use self::usage::{Usage, UsageMeter};
pub(crate) use self::write_history::LastChange;
#[cfg(feature = "mirror")]
pub(crate) use self::{
    account_details::AccountDetails,
    admin::management::is_serverless,
    admin::scripts::{Script, ScriptChange},
    documents::page::RangeLsn,
};
#[cfg(feature = "azure-storage")]
pub(crate) use self::{credential::entra_identity, network::Network};
