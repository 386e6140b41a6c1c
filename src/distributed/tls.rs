//! TLS for workers, and for the server.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::error::Result as DataFusionResult;
use datafusion_distributed::grpc::{
    BoxCloneSyncChannel, DefaultChannelResolver, create_worker_client,
};
use datafusion_distributed::{ChannelResolver, WorkerChannel};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity};
use url::Url;

use crate::error::{Error, Result, invalid};
use crate::lock::lock;

/// The certificate with which a worker proves who it is, and the authority that others trust for it.
#[derive(Clone, Default)]
pub struct TlsOptions {
    /// A chain of certificates and its key, as PEM.
    identity: Option<(Vec<u8>, Vec<u8>)>,
    authority: Option<Vec<u8>>,
}

impl TlsOptions {
    /// Creates options that have no certificate, and trust the system's authorities.
    pub fn new() -> Self {
        Self::default()
    }

    /// Serves with this chain of certificates and this private key, both as PEM.
    pub fn with_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Result<Self> {
        self.identity = Some((chain.into(), key.into()));
        self.server_config(b"h2").map(|_| self)
    }

    /// Trusts only the certificates that those in this PEM have signed.
    pub fn with_authority(mut self, certificates: impl Into<Vec<u8>>) -> Result<Self> {
        parse_certificates(self.authority.insert(certificates.into())).map(|_| self)
    }

    pub(crate) fn certificate(&self) -> Option<&[u8]> {
        self.identity.as_ref().map(|(chain, _)| &chain[..])
    }

    pub(super) fn identity(&self) -> Option<Identity> {
        self.identity
            .as_ref()
            .map(|(chain, key)| Identity::from_pem(chain, key))
    }

    pub(super) fn has_authority(&self) -> bool {
        self.authority.is_some()
    }

    /// Returns what serves TLS 1.2 and 1.3 for an application protocol.
    pub(crate) fn server_config(&self, protocol: &[u8]) -> Result<ServerConfig> {
        let (chain, key) = self
            .identity
            .as_ref()
            .ok_or_else(|| invalid!("TLS needs a certificate and its key"))?;
        let chain = parse_certificates(chain)?;
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| invalid!("the TLS key must be PEM, without a password"))?;
        // Two providers may be linked, and rustls then has no default.
        let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| {
                invalid!("the TLS certificate and key cannot be used together: {error}")
            })?;
        config.alpn_protocols = vec![protocol.to_vec()];
        Ok(config)
    }

    /// Returns what connects to workers.
    pub(super) fn channels(&self) -> Channels {
        let config = match &self.authority {
            Some(authority) => {
                ClientTlsConfig::new().ca_certificate(Certificate::from_pem(authority))
            }
            None => ClientTlsConfig::new().with_native_roots(),
        };
        Channels {
            config,
            plain: DefaultChannelResolver::default(),
            encrypted: Arc::default(),
        }
    }
}

impl fmt::Debug for TlsOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TlsOptions").finish_non_exhaustive()
    }
}

fn parse_certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    let parsed = parsed.ok().filter(|it| !it.is_empty());
    parsed.ok_or_else(|| {
        invalid!("a TLS certificate must be PEM, which begins with -----BEGIN CERTIFICATE-----")
    })
}

/// Keeps a connection to each worker. One whose URL begins with `https` has TLS.
#[derive(Clone)]
pub(super) struct Channels {
    config: ClientTlsConfig,
    plain: DefaultChannelResolver,
    encrypted: Arc<Mutex<HashMap<Url, Channel>>>,
}

#[async_trait]
impl ChannelResolver for Channels {
    async fn get_worker_client_for_url(
        &self,
        url: &Url,
    ) -> DataFusionResult<Box<dyn WorkerChannel>> {
        if url.scheme() != "https" {
            return self.plain.get_worker_client_for_url(url).await;
        }
        let known = lock(&self.encrypted).get(url).cloned();
        let channel = match known {
            Some(channel) => channel,
            None => self.connect(url).await?,
        };
        Ok(create_worker_client(BoxCloneSyncChannel::new(channel)))
    }
}

impl Channels {
    async fn connect(&self, url: &Url) -> Result<Channel> {
        let failed = |error: &(dyn std::error::Error + 'static)| -> Error {
            let cause = std::iter::successors(Some(error), |it| it.source())
                .last()
                .unwrap_or(error);
            invalid!(
                "cannot connect to the worker at {url} with TLS: {cause}. Check its certificate's names, and the authority that is trusted"
            )
        };
        let endpoint = Channel::from_shared(url.to_string()).map_err(|it| failed(&it))?;
        let endpoint = endpoint
            .tls_config(self.config.clone())
            .map_err(|it| failed(&it))?;
        let channel = endpoint.connect().await.map_err(|it| failed(&it))?;
        lock(&self.encrypted).insert(url.clone(), channel.clone());
        Ok(channel)
    }
}
