//! Tests of a service principal's certificate, and of the scopes that tokens are asked for.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{RSA_PSS_2048_8192_SHA256, UnparsedPublicKey};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use rcgen::{Certificate, CertificateParams, KeyPair, PKCS_RSA_SHA256};
use serde_json::{Value, json};

use super::mock_azure::{MockAzure, RESOURCE_GROUP, SERVICE_PRINCIPAL, entra_session};
use crate::support::*;

fn certificate_for(key: &KeyPair) -> Certificate {
    CertificateParams::default().self_signed(key).unwrap()
}

/// The options of [`SERVICE_PRINCIPAL`], with a certificate in place of the secret.
fn with_certificate(pem_base64: &str) -> Vec<(&str, &str)> {
    [
        &SERVICE_PRINCIPAL[..3],
        &[("spark.cosmos.auth.aad.clientCertPemBase64", pem_base64)],
    ]
    .concat()
}

#[tokio::test]
async fn a_certificate_signs_the_assertion_that_entra_id_documents() {
    let (fixture, azure) = (
        Fixture::with_container(numbered(0..3)).await,
        Arc::<MockAzure>::default(),
    );
    let key = KeyPair::generate_for(&PKCS_RSA_SHA256).unwrap();
    let (own, issuer) = (
        certificate_for(&key),
        certificate_for(&KeyPair::generate().unwrap()),
    );
    // As a file may be saved: with a note, the issuer first, Windows line ends and wrapped base64.
    let pem = format!(
        "Bag Attributes\n{}{}{}",
        issuer.pem(),
        key.serialize_pem(),
        own.pem()
    );
    let mut encoded = STANDARD.encode(pem.replace('\n', "\r\n"));
    encoded.insert(76, '\n');

    for sends_chain in ["false", "true"] {
        let options = [
            with_certificate(&encoded),
            vec![("auth.aad.clientCertSendChain", sends_chain)],
        ]
        .concat();
        assert_eq!(
            entra_session(&fixture, &azure, &options)
                .scalar("SELECT count(*) FROM cosmos.db.t")
                .await,
            3
        );
        let request = azure.take_requests();
        let assertion = request
            .split(['&', ' '])
            .find_map(|pair| pair.strip_prefix("client_assertion="))
            .unwrap();
        let (signed, signature) = assertion.rsplit_once('.').unwrap();
        UnparsedPublicKey::new(&RSA_PSS_2048_8192_SHA256, key.public_key_raw())
            .verify(
                signed.as_bytes(),
                &URL_SAFE_NO_PAD.decode(signature).unwrap(),
            )
            .unwrap();
        let decode = |part: &str| {
            serde_json::from_slice::<Value>(&URL_SAFE_NO_PAD.decode(part).unwrap()).unwrap()
        };
        let (header, claims) = signed
            .split_once('.')
            .map(|(a, b)| (decode(a), decode(b)))
            .unwrap();
        assert_eq!(header["alg"], "PS256");
        assert_eq!(
            header["x5t#S256"],
            URL_SAFE_NO_PAD.encode(digest(&SHA256, own.der()))
        );
        let chain = json!([STANDARD.encode(own.der()), STANDARD.encode(issuer.der())]);
        assert_eq!(header.get("x5c"), (sends_chain == "true").then_some(&chain));
        assert_eq!(
            claims["aud"],
            "https://login.microsoftonline.com/tenant/oauth2/v2.0/token"
        );
        assert_eq!([&claims["iss"], &claims["sub"]], ["app"; 2]);
    }

    for (value, problem) in [
        (pem.clone(), "is not base64"),
        (STANDARD.encode(own.pem()), "no unencrypted RSA key"),
        (
            STANDARD.encode(issuer.pem() + &key.serialize_pem()),
            "no certificate for its key",
        ),
    ] {
        let error = entra_session(&fixture, &azure, &with_certificate(&value))
            .error("SELECT * FROM cosmos.db.t")
            .await;
        assert_contains(&error, &[problem]);
        assert!(error.len() < 300, "{error}");
    }
}

#[tokio::test]
async fn tokens_are_asked_for_the_scopes_that_the_options_name() {
    let (fixture, azure) = (
        Fixture::with_container(Vec::new()).await,
        Arc::<MockAzure>::default(),
    );
    let scopes = [
        ("auth.aad.audience", "https://data.test/"),
        (
            "account.azureEnvironment.management.scope",
            "https://management.test/.default",
        ),
    ];
    azure.will_answer(&[(Status::OK, json!({}))]);
    entra_session(
        &fixture,
        &azure,
        &[&SERVICE_PRINCIPAL[..], &RESOURCE_GROUP, &scopes].concat(),
    )
    .run("DROP TABLE cosmos.db.t")
    .await;
    assert_contains(
        &azure.take_requests(),
        &[
            "scope=https%3A%2F%2Fdata.test%2F.default",
            "scope=https%3A%2F%2Fmanagement.test%2F.default",
        ],
    );
}
