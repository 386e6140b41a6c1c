//! The network settings of every request, the SDK's and this crate's: proxy, TLS and timeouts.
//!
//! The SDK builds its own `reqwest` clients, so a setting can exist only if the SDK has it too. In
//! both, `reqwest` reads the proxy variables and the system's certificate authorities.

use std::sync::Arc;
use std::time::Duration;

use azure_data_cosmos::options::{
    ConnectionPoolOptions, ConnectionPoolOptionsBuilder, ServerCertificateValidation,
};
use url::Url;

use crate::error::Source;
use crate::options::endpoint::{EMULATOR_HOST_VARIABLE, is_emulator, is_loopback};
use crate::options::{CosmosOptions, key};
use crate::warning::warning;

/// The SDK's own variables for two of the options. An option that is set wins.
const PROXY_VARIABLE: &str = "AZURE_COSMOS_CONNECTION_POOL_IS_PROXY_ALLOWED";
const TRUST_EMULATOR_VARIABLE: &str = "AZURE_COSMOS_EMULATOR_SERVER_CERT_VALIDATION_DISABLED";
/// The SDK's variable that turns HTTP/2 on or off.
const HTTP2_VARIABLE: &str = "AZURE_COSMOS_CONNECTION_POOL_IS_HTTP2_ALLOWED";

/// The longest timeout that the SDK accepts for a metadata request.
const MAX_METADATA_TIMEOUT: Duration = Duration::from_secs(65);

/// How to reach one service: an account, Entra ID, the management API or Azure Storage.
#[derive(Clone)]
pub(crate) struct Network {
    options: CosmosOptions,
    /// The proxy variables apply.
    uses_proxy: bool,
    /// An emulator's certificate is not validated.
    trusts_emulator: bool,
}

impl Network {
    /// The settings for an account, and for the regional endpoints that it advertises.
    pub(crate) fn for_account(options: &CosmosOptions, endpoint: &Url) -> Self {
        let option = options.client().trust_emulator;
        if option == Some(true) && !is_emulator(endpoint) {
            warning!(
                "the certificate of {endpoint} is still validated: {} applies only to this machine \
                 and to the host that {EMULATOR_HOST_VARIABLE} names",
                key::TRUST_EMULATOR.name
            );
        }
        let is_asked = option.or_else(|| flag_in_variable(TRUST_EMULATOR_VARIABLE));
        Self {
            trusts_emulator: is_asked == Some(true) && is_emulator(endpoint),
            ..Self::for_service(options, endpoint)
        }
    }

    /// The settings for any other service, whose certificate is always validated.
    pub(crate) fn for_service(options: &CosmosOptions, url: &Url) -> Self {
        let is_allowed = (options.client().use_proxy).or_else(|| flag_in_variable(PROXY_VARIABLE));
        Self {
            uses_proxy: is_allowed.unwrap_or(true) && !is_loopback(url),
            ..Self::direct(options)
        }
    }

    /// The settings for a managed identity's token, which comes from an address that only this
    /// machine can reach.
    pub(crate) fn direct(options: &CosmosOptions) -> Self {
        Self {
            options: options.clone(),
            uses_proxy: false,
            trusts_emulator: false,
        }
    }

    /// Whether the certificate of the server at `url` is validated.
    pub(crate) fn validates_certificate(&self, url: &Url) -> bool {
        !(self.trusts_emulator && is_emulator(url))
    }

    /// The variable that names a proxy for `url`, if one is set and applies. `NO_PROXY` may still
    /// exempt the host.
    pub(crate) fn proxy_variable(&self, url: &Url) -> Option<String> {
        let own = format!("{}_PROXY", url.scheme().to_uppercase());
        let names = [
            own.clone(),
            own.to_lowercase(),
            "ALL_PROXY".to_owned(),
            "all_proxy".to_owned(),
        ];
        let is_set = |name: &String| std::env::var_os(name).is_some_and(|value| !value.is_empty());
        names.into_iter().find(is_set).filter(|_| self.uses_proxy)
    }

    /// Whether the SDK should first try HTTP/2 with an account. An emulator may lack it.
    pub(crate) fn tries_http2(endpoint: &Url) -> bool {
        flag_in_variable(HTTP2_VARIABLE).unwrap_or(!is_emulator(endpoint))
    }

    /// The settings in the SDK's form.
    pub(crate) fn sdk_connection_pool(&self) -> ConnectionPoolOptionsBuilder {
        let config = self.options.client();
        let validation = if self.trusts_emulator {
            ServerCertificateValidation::RequiredUnlessEmulator
        } else {
            ServerCertificateValidation::Required
        };
        ConnectionPoolOptions::builder()
            .with_proxy_allowed(self.uses_proxy)
            .with_server_certificate_validation(validation)
            .with_max_connect_timeout(config.connect_timeout)
            .with_max_dataplane_request_timeout(config.request_timeout)
            .with_max_metadata_request_timeout(config.request_timeout.min(MAX_METADATA_TIMEOUT))
            .with_idle_connection_timeout(config.keep_alive)
            .with_max_idle_connections_per_endpoint(config.pool_size)
    }

    /// Builds a client for the host of `url`. It follows no redirect, so it reaches no other host.
    ///
    /// It speaks HTTP/1.1. Under HTTP/2, `reqwest` keeps to one connection, on which the service
    /// runs only 20 requests at a time.
    pub(crate) fn http_client(&self, url: &Url) -> Result<reqwest::Client, Source> {
        let builder = self.client_builder(url);
        let builder = builder.timeout(self.options.client().request_timeout);
        builder.build().map_err(|error| Arc::new(error) as Source)
    }

    /// Like [`Self::http_client`], for files. A reply may take any time, as long as it keeps coming.
    /// It must start within the request timeout, or `sending_time` if that is longer.
    #[cfg(feature = "azure-storage")]
    pub(crate) fn streaming_http_client(
        &self,
        url: &Url,
        sending_time: Duration,
    ) -> reqwest::Result<reqwest::Client> {
        /// Azure Storage closes idle connections far sooner than Cosmos DB does.
        const IDLE_TIME: Duration = Duration::from_secs(60);
        let timeout = self.options.client().request_timeout.max(sending_time);
        let builder = self.client_builder(url).pool_idle_timeout(IDLE_TIME);
        // An application may have turned these on, and a decompressed blob loses its length.
        let builder = builder.no_gzip().no_brotli().no_zstd().no_deflate();
        builder.read_timeout(timeout).build()
    }

    fn client_builder(&self, url: &Url) -> reqwest::ClientBuilder {
        let config = self.options.client();
        let mut builder = reqwest::Client::builder()
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .tls_danger_accept_invalid_certs(!self.validates_certificate(url))
            .connect_timeout(config.connect_timeout)
            .pool_idle_timeout(config.keep_alive)
            .pool_max_idle_per_host(config.pool_size);
        if !self.uses_proxy {
            builder = builder.no_proxy();
        }
        builder
    }
}

/// Reads a variable of the SDK's that holds a boolean, in any of the spellings that the SDK takes.
fn flag_in_variable(name: &str) -> Option<bool> {
    match std::env::var(name).ok()?.trim().to_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Some(true),
        "false" | "0" | "no" | "off" => Some(false),
        _ => None,
    }
}
