//! The shared secret with which a worker authenticates its callers.

use subtle::ConstantTimeEq;
use tonic::codegen::http::{HeaderMap, HeaderValue};

use crate::error::{Result, invalid};

const TOKEN_HEADER: &str = "authorization";

/// Builds the headers that carry a bearer token. They are empty if there is no token.
pub(super) fn token_headers(token: Option<&str>) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    if let Some(token) = token {
        let value = HeaderValue::try_from(format!("Bearer {token}"))
            .ok()
            .filter(|_| token.is_ascii() && !token.trim().is_empty());
        let mut value = value
            .ok_or_else(|| invalid!("the workers' token must be printable ASCII, and not empty"))?;
        value.set_sensitive(true);
        headers.insert(TOKEN_HEADER, value);
    }
    Ok(headers)
}

/// Whether `given` holds the token in `expected`, or no token is expected. The comparison takes
/// constant time.
pub(super) fn is_authorized(expected: &HeaderMap, given: &HeaderMap) -> bool {
    expected.get(TOKEN_HEADER).is_none_or(|token| {
        given
            .get(TOKEN_HEADER)
            .is_some_and(|given| given.as_bytes().ct_eq(token.as_bytes()).into())
    })
}
