//! Starts Microsoft's SDK with this crate's settings: its driver, and its typed client.
//!
//! The typed client cannot share the driver, so each has connections and caches of its own.

use std::sync::Arc;

use azure_data_cosmos::options::{
    BinaryEncodingOptions, ConnectionPoolOptionsBuilder, OperationOptions, Region, UserAgentSuffix,
};
use azure_data_cosmos::{
    AccountReference, CosmosClient, CosmosRuntimeBuilder, Result, RoutingStrategy,
};
use azure_data_cosmos_driver::driver::CosmosDriverRuntimeBuilder;
use azure_data_cosmos_driver::models::AccountReference as DriverAccount;
use azure_data_cosmos_driver::{CosmosDriver, CosmosDriverRuntime, DriverOptions};
use url::Url;

use super::user_agent::{short_user_agent, user_agent};
use crate::cosmos::credential::Credential;
use crate::options::CosmosOptions;

/// Starts the driver, which sends and returns documents as unparsed bytes.
pub(super) async fn start_driver(
    options: &CosmosOptions,
    endpoint: &Url,
    credential: &Credential,
    pool: ConnectionPoolOptionsBuilder,
) -> Result<Arc<CosmosDriver>> {
    let runtime = runtime(pool)?
        .with_wrapping_sdk_identifier(user_agent(options))
        .build()
        .await?;
    let account = match credential {
        Credential::AccountKey(key) => {
            DriverAccount::with_account_key(endpoint.clone(), key.clone())
        }
        Credential::Token(tokens) => {
            DriverAccount::with_credential(endpoint.clone(), Arc::clone(tokens) as _)
        }
    };
    let driver_options =
        DriverOptions::builder(account).with_preferred_regions(preferred_regions(options));
    runtime.create_driver(driver_options.build()).await
}

/// Starts the typed client, which lists, creates and deletes databases and containers.
pub(super) async fn start_typed_client(
    options: &CosmosOptions,
    endpoint: &Url,
    credential: &Credential,
    pool: ConnectionPoolOptionsBuilder,
) -> Result<CosmosClient> {
    let mut runtime = CosmosRuntimeBuilder::from(runtime(pool)?);
    if let Some(suffix) =
        UserAgentSuffix::try_new(short_user_agent(options, UserAgentSuffix::MAX_LENGTH))
    {
        runtime = runtime.with_user_agent_suffix(suffix);
    }
    let endpoint = endpoint.clone().into();
    let account = match credential {
        Credential::AccountKey(key) => {
            AccountReference::with_authentication_key(endpoint, key.clone())
        }
        Credential::Token(tokens) => {
            AccountReference::with_credential(endpoint, Arc::clone(tokens) as _)
        }
    };
    CosmosClient::builder()
        .with_runtime(runtime.build().await?)
        .with_binary_encoding_options(text_only())
        .build(
            account,
            RoutingStrategy::PreferredRegions(preferred_regions(options)),
        )
        .await
}

/// The connection settings and default options of both the driver and the typed client.
fn runtime(pool: ConnectionPoolOptionsBuilder) -> Result<CosmosDriverRuntimeBuilder> {
    let pool = pool
        // Gateway V2 drops the priority, bucket and cache headers, and refuses a session token
        // for several ranges.
        .with_gateway_v2_disabled(true)
        .build()?;
    let mut defaults = OperationOptions::default();
    defaults.binary_encoding = Some(text_only());
    // A hedged request is paid for twice, and only one of the charges would be seen.
    defaults.hedging_enabled = Some(false);
    // The driver would send the token of every range that it has heard from, which can overflow
    // the headers. It still sends one from `session_tokens`.
    defaults.session_capturing_disabled = Some(true);
    Ok(CosmosDriverRuntime::builder()
        .with_connection_pool(pool)
        .with_default_operation_options(defaults))
}

/// Turns the SDK's binary JSON off, since the decoder reads JSON text.
fn text_only() -> BinaryEncodingOptions {
    BinaryEncodingOptions::new().with_enabled(false)
}

fn preferred_regions(options: &CosmosOptions) -> Vec<Region> {
    let names = options.client().preferred_regions.iter().cloned();
    names.map(Region::new).collect()
}
