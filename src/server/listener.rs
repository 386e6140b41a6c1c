//! Accepts connections, and ends them when the server stops.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::Handle;

use super::connection::Connection;
use super::handshake::Handshake;
use super::shared::{Limits, Shared};
use crate::distributed::TlsOptions;
use crate::frontend::STACK_BYTES;
use crate::{CosmosSession, Error};

/// How long a client has to sign in.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long connections have to end. A cancelled write waits 3 seconds for its replies.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);
const BACKLOG: u32 = 1024;

/// A server that is listening.
pub(crate) struct Server {
    listener: TcpListener,
    handshake: Arc<Handshake>,
}

impl Server {
    /// Starts to listen. Any address but loopback needs TLS, which clients must then use.
    pub(crate) fn bind(
        address: SocketAddr,
        password: &str,
        tls: Option<&TlsOptions>,
    ) -> Result<Self, Error> {
        let needs_tls = !address.ip().is_loopback();
        if needs_tls && tls.is_none() {
            return Err(Error::Invalid(format!(
                "other machines can reach {address}, so it needs TLS: give --tls-cert and --tls-key"
            )));
        }
        let handshake = Arc::new(Handshake::new(password, tls, needs_tls)?);
        let listener = listen(address)
            .map_err(|error| Error::Invalid(format!("cannot listen on {address}: {error}")))?;
        Ok(Self {
            listener,
            handshake,
        })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Gives each client a fork of `session`, until `stop` has ended.
    pub(crate) async fn serve(self, session: CosmosSession, limits: Limits, stop: impl Future) {
        let shared = Arc::new(Shared::new(session, limits));
        let accept = async {
            for process_id in (1..i32::MAX).cycle() {
                match self.listener.accept().await {
                    Ok((socket, peer)) => {
                        let (handshake, shared) =
                            (Arc::clone(&self.handshake), Arc::clone(&shared));
                        tokio::spawn(admit(socket, peer, process_id, handshake, shared));
                    }
                    Err(error) => {
                        tracing::warn!("cannot accept a connection: {error}");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        };
        tokio::select! {
            () = accept => {}
            _ = stop => {}
        }
        drop(self.listener);
        shared.is_stopping.send_replace(true);
        // A client that reads nothing cannot be told.
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, shared.is_stopping.closed()).await;
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    // On Windows, this would let another program take the port.
    socket.set_reuseaddr(cfg!(unix))?;
    // Connections inherit it, and so end some time after their client's machine has gone.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Signs a client in, and gives it a thread. Planning needs a large stack, and may not yield for long.
async fn admit(
    socket: TcpStream,
    peer: SocketAddr,
    process_id: i32,
    handshake: Arc<Handshake>,
    shared: Arc<Shared>,
) {
    let signed_in = tokio::time::timeout(
        HANDSHAKE_TIMEOUT,
        handshake.run(socket, process_id, &shared),
    );
    match signed_in.await {
        Ok(Ok(Some(client))) => {
            let runtime = Handle::current();
            let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
            if let Err(error) =
                thread.spawn(move || runtime.block_on(Connection::run(client, shared)))
            {
                tracing::warn!("cannot start a thread for {peer}: {error}");
            }
        }
        Ok(Err(error)) => {
            // It may quote what the stranger has sent.
            let reason: String = error.message.chars().take(200).collect();
            tracing::info!("{peer} is refused: {reason:?}");
        }
        Ok(Ok(None)) | Err(_) => {}
    }
}
