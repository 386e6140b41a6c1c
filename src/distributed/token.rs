//! The shared secret with which workers and their callers know each other.

use subtle::ConstantTimeEq;
use tonic::codegen::http::{HeaderMap, HeaderValue};

use crate::error::{Result, invalid};

const TOKEN_HEADER: &str = "authorization";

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

pub(super) fn is_authorized(expected: &HeaderMap, given: &HeaderMap) -> bool {
    expected.get(TOKEN_HEADER).is_none_or(|token| {
        given
            .get(TOKEN_HEADER)
            .is_some_and(|given| given.as_bytes().ct_eq(token.as_bytes()).into())
    })
}
