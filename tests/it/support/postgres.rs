//! The least of a PostgreSQL client. The Python tests use real ones.

use aws_lc_rs::{digest, hmac, pbkdf2};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct PostgresClient(TcpStream);

impl PostgresClient {
    /// Signs in at the address in a URL.
    pub async fn connect(url: &str, password: &str) -> Self {
        let address = url.split(['@', '/']).nth(3).unwrap();
        let mut client = Self(TcpStream::connect(address).await.unwrap());
        client.send(b"", b"\0\x03\0\0user\0test\0\0").await;
        client.receive().await;
        let first = "n=,r=nonce";
        client
            .send(
                b"p",
                format!("SCRAM-SHA-256\0\0\0\0\x0dn,,{first}").as_bytes(),
            )
            .await;
        let challenge = String::from_utf8(client.receive().await.1.split_off(4)).unwrap();
        let [nonce, salt, iterations] =
            challenge.split(',').map(|it| &it[2..]).collect::<Vec<_>>()[..]
        else {
            panic!("{challenge}");
        };
        let (mut salted, salt) = ([0; 32], STANDARD.decode(salt).unwrap());
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            iterations.parse().unwrap(),
            &salt,
            password.as_bytes(),
            &mut salted,
        );
        let sign = |key: &[u8], text: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes())
        };
        let (key, last) = (sign(&salted, "Client Key"), format!("c=biws,r={nonce}"));
        let stored_key = digest::digest(&digest::SHA256, key.as_ref());
        let signature = sign(stored_key.as_ref(), &format!("{first},{challenge},{last}"));
        let proof: Vec<u8> = key
            .as_ref()
            .iter()
            .zip(signature.as_ref())
            .map(|(a, b)| a ^ b)
            .collect();
        client
            .send(
                b"p",
                format!("{last},p={}", STANDARD.encode(proof)).as_bytes(),
            )
            .await;
        assert_eq!(client.error_until_ready().await, None);
        client
    }

    /// Runs a statement, and returns the fields of its error if it fails.
    pub async fn error_of(&mut self, sql: &str) -> Option<String> {
        self.send(b"Q", format!("{sql}\0").as_bytes()).await;
        self.error_until_ready().await
    }

    async fn error_until_ready(&mut self) -> Option<String> {
        let mut error = None;
        loop {
            match self.receive().await {
                (b'Z', _) => return error,
                (b'E', fields) => {
                    error = Some(String::from_utf8(fields).unwrap().replace('\0', " "))
                }
                _ => {}
            }
        }
    }

    async fn send(&mut self, kind: &[u8], body: &[u8]) {
        let length = (body.len() as u32 + 4).to_be_bytes();
        self.0
            .write_all(&[kind, &length, body].concat())
            .await
            .unwrap();
    }

    async fn receive(&mut self) -> (u8, Vec<u8>) {
        let kind = self.0.read_u8().await.unwrap();
        let mut body = vec![0; self.0.read_u32().await.unwrap() as usize - 4];
        self.0.read_exact(&mut body).await.unwrap();
        (kind, body)
    }
}
