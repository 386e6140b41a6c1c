//! The start of a connection: TLS, the start-up message, and SCRAM-SHA-256.

use std::collections::BTreeMap;
use std::sync::Arc;

use pgwire::api::auth::sasl::scram::{ScramSecret, ScramServerAuth, gen_salted_password};
use pgwire::messages::startup::{Authentication, NegotiateProtocolVersion, PasswordMessageFamily};
use pgwire::messages::{PgWireFrontendMessage, ProtocolVersion};
use pgwire::tokio::TlsAcceptor;
use pgwire::tokio::server::{MaybeTls, negotiate_tls};
use tokio::net::TcpStream;

use super::error::{Result, code, sql_error};
use super::settings::Settings;
use super::shared::{DATABASE, Registration, Shared};
use super::wire::{Inbox, Outbox, split};
use crate::Error;
use crate::distributed::TlsOptions;

/// PostgreSQL's own default.
const SCRAM_ITERATIONS: usize = 4096;
const SCRAM: &str = "SCRAM-SHA-256";
/// The same, bound to the server's certificate.
const SCRAM_PLUS: &str = "SCRAM-SHA-256-PLUS";

pub(super) struct Handshake {
    salt: Vec<u8>,
    salted_password: Vec<u8>,
    /// With the SCRAM that knows the certificate.
    tls: Option<(TlsAcceptor, ScramServerAuth)>,
    needs_tls: bool,
}

/// A client that has given the password, and has yet to be told so.
pub(super) struct SignedIn {
    pub(super) inbox: Inbox,
    pub(super) outbox: Outbox,
    pub(super) settings: Settings,
    pub(super) registration: Registration,
}

impl Handshake {
    pub(super) fn new(
        password: &str,
        tls: Option<&TlsOptions>,
        needs_tls: bool,
    ) -> Result<Self, Error> {
        let salt = uuid::Uuid::new_v4().into_bytes().to_vec();
        let salted = gen_salted_password(password, &salt, SCRAM_ITERATIONS)
            .map_err(|error| Error::Invalid(format!("the password cannot be used: {error}")))?;
        let with_certificate = |tls: &TlsOptions| {
            let mut scram = ScramServerAuth::new();
            // Channel binding is not defined for every kind of signature, and is then not offered.
            let _ = scram.configure_certificate(tls.certificate().unwrap_or_default());
            Ok::<_, Error>((Arc::new(tls.server_config(b"postgresql")?).into(), scram))
        };
        Ok(Self {
            salt,
            salted_password: salted,
            tls: tls.map(with_certificate).transpose()?,
            needs_tls,
        })
    }

    /// Returns `None` if the client has only cancelled another's statement, or has gone.
    pub(super) async fn run(
        &self,
        socket: TcpStream,
        process_id: i32,
        shared: &Arc<Shared>,
    ) -> Result<Option<SignedIn>> {
        let acceptor = self.tls.as_ref().map(|(acceptor, _)| acceptor.clone());
        let Some(framed) = negotiate_tls::<()>(socket, acceptor).await? else {
            return Ok(None);
        };
        let parts = framed.into_parts();
        let is_encrypted = matches!(parts.io, MaybeTls::Tls(_));
        let (mut inbox, mut outbox) = split(parts.io, parts.read_buf);
        let sign_in = async {
            let parameters = match inbox.next().await? {
                PgWireFrontendMessage::Startup(startup) => {
                    let names = startup.parameters.keys();
                    let extensions: Vec<_> = names
                        .filter(|it| it.starts_with("_pq_."))
                        .cloned()
                        .collect();
                    if startup.protocol_number_minor > 0 || !extensions.is_empty() {
                        outbox.push(NegotiateProtocolVersion::new(
                            ProtocolVersion::PROTOCOL3_0.into(),
                            extensions,
                        ))?;
                    }
                    startup.parameters
                }
                PgWireFrontendMessage::CancelRequest(request) => {
                    shared.cancel((request.pid, request.secret_key.as_i32().unwrap_or_default()));
                    return Ok(None);
                }
                _ => {
                    return Err(sql_error!(
                        PROTOCOL_VIOLATION,
                        "the first message must be a start-up"
                    ));
                }
            };
            if self.needs_tls && !is_encrypted {
                return Err(sql_error!(
                    INVALID_AUTHORIZATION_SPECIFICATION,
                    "this server needs TLS: connect with sslmode=verify-full"
                ));
            }
            self.authenticate(&mut inbox, &mut outbox, is_encrypted)
                .await?;
            check_database(&parameters)?;
            let settings = Settings::at_start(&parameters, shared)?;
            Ok(Some((settings, shared.register(process_id)?)))
        };
        match sign_in.await {
            Ok(signed_in) => Ok(signed_in.map(|(settings, registration)| SignedIn {
                inbox,
                outbox,
                settings,
                registration,
            })),
            Err(error) if error.code == code::CONNECTION_FAILURE => Ok(None),
            Err(error) => {
                outbox.push_error(&error.clone().fatal())?;
                outbox.flush().await?;
                Err(error)
            }
        }
    }

    async fn authenticate(
        &self,
        inbox: &mut Inbox,
        outbox: &mut Outbox,
        is_encrypted: bool,
    ) -> Result<()> {
        inbox.context.awaiting_frontend_startup = false;
        inbox.context.authentication_in_progress = true;
        let unbound = ScramServerAuth::new();
        let scram = self
            .tls
            .as_ref()
            .filter(|_| is_encrypted)
            .map_or(&unbound, |(_, scram)| scram);
        let mechanisms = scram.supports_channel_binding().then_some(SCRAM_PLUS);
        let mechanisms = mechanisms.into_iter().chain([SCRAM]).map(str::to_owned);
        let first = exchange(inbox, outbox, Authentication::SASL(mechanisms.collect())).await?;
        let first = first.into_sasl_initial_response()?.data.unwrap_or_default();
        let secret = ScramSecret::verifier_from_salted_password(
            self.salt.clone(),
            self.salted_password.clone(),
            SCRAM_ITERATIONS,
        );
        let (challenge, waiting) = scram.on_client_first_message_with_secret(&first, secret)?;
        let proof = exchange(
            inbox,
            outbox,
            Authentication::SASLContinue(challenge.into()),
        )
        .await?;
        let signature = waiting
            .on_client_final_message(&proof.into_sasl_response()?.data)
            .map_err(|_| sql_error!(INVALID_PASSWORD, "password authentication failed"))?;
        inbox.context.authentication_in_progress = false;
        outbox.push(Authentication::SASLFinal(signature.into()))?;
        outbox.push(Authentication::Ok)
    }
}

async fn exchange(
    inbox: &mut Inbox,
    outbox: &mut Outbox,
    request: Authentication,
) -> Result<PasswordMessageFamily> {
    outbox.push(request)?;
    outbox.flush().await?;
    match inbox.next().await? {
        PgWireFrontendMessage::PasswordMessageFamily(reply) => Ok(reply),
        _ => Err(sql_error!(
            PROTOCOL_VIOLATION,
            "the client must sign in with {SCRAM} first"
        )),
    }
}

fn check_database(parameters: &BTreeMap<String, String>) -> Result<()> {
    match parameters.get("database") {
        Some(name) if name != DATABASE && !name.is_empty() => Err(sql_error!(
            INVALID_CATALOG_NAME,
            "there is no database {name:?}: connect to {DATABASE}, whose schemas are the account's databases"
        )),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use datafusion::prelude::SessionContext;
    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpListener;

    use super::*;
    use crate::server::shared::Limits;
    use crate::{CosmosOptions, CosmosSession};

    #[tokio::test]
    async fn beyond_loopback_a_client_without_tls_is_refused_before_it_gives_a_password() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap())
            .await
            .unwrap();
        client
            .write_all(b"\0\0\0\x10\0\x03\0\0user\0a\0\0")
            .await
            .unwrap();
        let limits = Limits {
            allows_writes: false,
            cost_cap: 1.0,
            statement_timeout: Duration::MAX,
            max_connections: 1,
        };
        let session = CosmosSession::install(&SessionContext::new(), CosmosOptions::new()).unwrap();
        let (handshake, shared) = (
            Handshake::new("p", None, true).unwrap(),
            Arc::new(Shared::new(session, limits)),
        );
        let outcome = handshake
            .run(listener.accept().await.unwrap().0, 1, &shared)
            .await;
        assert!(outcome.is_err_and(|it| it.message.contains("needs TLS")));
    }
}
