//! Parses endpoints and connection strings, and tolerates the quotes and spaces of pasted text.

use url::{Host, Url};

use crate::error::{Result, invalid};

/// Validates and normalizes the URL of a service. No error quotes `text`, which may be a secret
/// that was pasted into the wrong option.
pub(crate) fn parse_url(option: &str, text: &str) -> Result<Url> {
    let text = text.trim().trim_matches(['"', '\'']);
    if text.contains([';', '=']) {
        return Err(invalid!(
            "{option} takes a URL; give a connection string as connectionString"
        ));
    }
    let parsed = if text.contains("://") {
        Url::parse(text)
    } else {
        Url::parse(&format!("https://{text}"))
    };
    let example = "such as https://myaccount.documents.azure.com";
    let url = parsed.map_err(|error| invalid!("{option} is not a URL {example}: {error}"))?;
    let is_bare = url.path().trim_matches('/').is_empty()
        && url.username().is_empty()
        && url.password().is_none()
        && url.query().is_none()
        && url.fragment().is_none();
    if !is_bare {
        return Err(invalid!(
            "{option} takes a host and perhaps a port, {example}"
        ));
    }
    if !is_secure(&url) {
        return Err(invalid!(
            "{option} must use https, unless it is on this machine"
        ));
    }
    url.join("/")
        .map_err(|error| invalid!("{option} is not a URL {example}: {error}"))
}

/// Whether a credential can safely be sent to a URL, which must be HTTPS or on loopback.
pub(crate) fn is_secure(url: &Url) -> bool {
    let is_loopback = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback)
}

/// The parts of a connection string.
pub(super) struct ConnectionString<'a> {
    pub(super) endpoint: &'a str,
    pub(super) key: Option<&'a str>,
    pub(super) database: Option<&'a str>,
}

impl<'a> ConnectionString<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self> {
        let text = text
            .trim_start_matches('\u{feff}')
            .trim()
            .trim_matches(['"', '\'']);
        let part = |part_name: &str| {
            text.split([';', '\n'])
                .filter_map(|part| part.split_once('='))
                .find(|(name, _)| name.replace(' ', "").trim().eq_ignore_ascii_case(part_name))
                .map(|(_, value)| value.trim())
                .filter(|value| !value.is_empty())
        };
        let endpoint = part("AccountEndpoint").ok_or_else(|| {
            invalid!(
                "the connection string has no AccountEndpoint: it should read \
                 AccountEndpoint=https://...;AccountKey=..."
            )
        })?;
        Ok(Self {
            endpoint,
            key: part("AccountKey"),
            database: part("Database"),
        })
    }
}
