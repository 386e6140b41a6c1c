//! Signs a service principal in with a certificate, by the assertion that Entra ID documents.
//!
//! `azure_identity` can do this only from a PKCS #12 file, and only with OpenSSL. The Spark
//! connector's option holds PEM.

use std::fmt;

use async_trait::async_trait;
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{KeyPair, RSA_PSS_SHA256, RsaKeyPair};
use azure_core::error::ErrorKind;
use azure_core::http::ClientMethodOptions;
use azure_identity::ClientAssertion;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use serde_json::{Value, json};

use crate::error::{Error, Result, invalid};
use crate::options::key;

/// Entra ID advises at most ten minutes.
const ASSERTION_SECONDS: i64 = 300;

/// A certificate with its private key, and what its assertions say.
pub(super) struct ClientCertificate {
    key: RsaKeyPair,
    /// The header of each assertion, which names the certificate.
    header: Value,
    client_id: String,
    /// The URL that issues the tokens.
    audience: String,
}

impl ClientCertificate {
    /// Reads the base64 of a PEM file. With `sends_chain`, assertions hold all its certificates.
    pub(super) fn new(
        pem_base64: &str,
        sends_chain: bool,
        client_id: &str,
        audience: String,
    ) -> Result<Self> {
        // The `base64` command breaks its output into lines.
        let pem = STANDARD
            .decode(pem_base64.split_whitespace().collect::<String>())
            .map_err(|_| unusable("is not base64"))?;
        let key = match PrivateKeyDer::from_pem_slice(&pem) {
            Ok(PrivateKeyDer::Pkcs1(key)) => RsaKeyPair::from_der(key.secret_pkcs1_der()).ok(),
            Ok(PrivateKeyDer::Pkcs8(key)) => RsaKeyPair::from_pkcs8(key.secret_pkcs8_der()).ok(),
            _ => None,
        };
        let key = key.ok_or_else(|| unusable("has no unencrypted RSA key of 2048 bits or more"))?;
        let mut chain: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
        // A file may list the issuers first. The key's own certificate holds its public half.
        let public_key = key.public_key().as_ref();
        let own = chain
            .iter()
            .position(|certificate| memchr::memmem::find(certificate, public_key).is_some())
            .ok_or_else(|| unusable("has no certificate for its key"))?;
        chain[..=own].rotate_right(1);

        let thumbprint = URL_SAFE_NO_PAD.encode(digest(&SHA256, &chain[0]));
        let mut header = json!({ "alg": "PS256", "typ": "JWT", "x5t#S256": thumbprint });
        if sends_chain {
            header["x5c"] = chain.iter().map(|der| STANDARD.encode(der)).collect();
        }
        Ok(Self {
            key,
            header,
            client_id: client_id.to_owned(),
            audience,
        })
    }
}

fn unusable(problem: &str) -> Error {
    invalid!(
        "option {} {problem}: give the base64 of a PEM file that holds the certificate and its \
         private key",
        key::CLIENT_CERTIFICATE.name
    )
}

#[async_trait]
impl ClientAssertion for ClientCertificate {
    async fn secret(&self, _: Option<ClientMethodOptions<'_>>) -> azure_core::Result<String> {
        let now = chrono::Utc::now().timestamp();
        let claims = json!({
            "aud": self.audience,
            "iss": self.client_id,
            "sub": self.client_id,
            "jti": uuid::Uuid::new_v4().to_string(),
            "iat": now,
            "nbf": now,
            "exp": now + ASSERTION_SECONDS,
        });
        let encode = |part: &Value| URL_SAFE_NO_PAD.encode(part.to_string());
        let signed = format!("{}.{}", encode(&self.header), encode(&claims));
        let mut signature = vec![0; self.key.public_modulus_len()];
        self.key
            .sign(
                &RSA_PSS_SHA256,
                &SystemRandom::new(),
                signed.as_bytes(),
                &mut signature,
            )
            .map_err(|_| {
                azure_core::Error::with_message(ErrorKind::Credential, "the key cannot sign")
            })?;
        Ok(format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }
}

impl fmt::Debug for ClientCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientCertificate").finish_non_exhaustive()
    }
}
