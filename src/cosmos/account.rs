//! An account, and the clients that its tables share.

use std::fmt;
use std::sync::{Arc, Mutex};

use super::client::Client;
use super::session_tokens::SessionTokens;
use super::throughput::Groups;
use super::usage::{Meter, Usage};
use crate::error::Result;
use crate::lock::lock;
use crate::options::CosmosOptions;

/// A Cosmos DB account, with the options that its tables start from.
///
/// Clones, and all tables opened from them, share one client and read each other's writes.
/// Nothing is sent until a table or a catalog needs it.
///
/// When its first client starts, the Cosmos SDK calls the cloud's metadata address for
/// diagnostics, unless the environment variable `COSMOS_DISABLE_IMDS` is set.
#[derive(Clone)]
pub struct CosmosAccount {
    pub(crate) options: CosmosOptions,
    pub(crate) pool: Arc<ClientPool>,
    pub(super) client: Arc<Client>,
}

impl CosmosAccount {
    /// Checks that the options name an endpoint and a way to sign in.
    pub fn new(options: CosmosOptions) -> Result<Self> {
        Arc::<ClientPool>::default().account(options)
    }

    /// The account in the environment: see [`CosmosOptions::from_env`].
    pub fn from_env() -> Result<Self> {
        Self::new(CosmosOptions::from_env()?)
    }

    /// What has been done through this account so far.
    pub fn usage(&self) -> Usage {
        self.pool.meter.usage()
    }

    pub(crate) fn endpoint(&self) -> &str {
        self.client.endpoint.as_str()
    }
}

impl fmt::Debug for CosmosAccount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CosmosAccount")
            .field(&self.endpoint())
            .finish()
    }
}

/// The state of one session: a client for each account that it has used.
#[derive(Default)]
pub(crate) struct ClientPool {
    clients: Mutex<Vec<Arc<Client>>>,
    pub(crate) meter: Arc<Meter>,
    pub(super) session_tokens: Arc<SessionTokens>,
    pub(super) groups: Groups,
}

impl ClientPool {
    pub(crate) fn account(self: &Arc<Self>, options: CosmosOptions) -> Result<CosmosAccount> {
        let mut clients = lock(&self.clients);
        let client = match clients
            .iter()
            .find(|client| client.options.has_same_client(&options))
        {
            Some(client) => Arc::clone(client),
            None => {
                let client = Arc::new(Client::new(&options)?);
                clients.push(Arc::clone(&client));
                client
            }
        };
        Ok(CosmosAccount {
            options,
            pool: Arc::clone(self),
            client,
        })
    }
}

impl fmt::Debug for ClientPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").finish_non_exhaustive()
    }
}
