//! Checks a request's `authorization` header as the service does.

use datafusion_cosmosdb::azure_core::hmac::hmac_sha256;
use percent_encoding::percent_decode_str;

use super::request::Request;

/// The only account key that the proxy accepts.
pub const ACCOUNT_KEY: &str = "a2V5LW9mLXRoZS1sb29wYmFjay10ZXN0cw==";

/// Returns whether a request is signed with [`ACCOUNT_KEY`], or carries any Entra ID token.
pub fn is_authorized(request: &Request) -> bool {
    let authorization = percent_decode(request.header("authorization").unwrap_or_default());
    if authorization.starts_with("type=aad&ver=1.0&sig=") {
        return true;
    }

    // A path alternates resource types and names, as in `dbs/db/colls/t/docs`. The signature
    // covers the last type, and a link to the last resource that has a name.
    let segments: Vec<String> = request
        .path
        .split('/')
        .filter(|segment| !segment.is_empty())
        .map(percent_decode)
        .collect();
    let resource_type = segments
        .get(segments.len().saturating_sub(1) / 2 * 2)
        .map_or("", String::as_str);
    let link_segments = &segments[..segments.len() / 2 * 2];
    let link_by_name = link_segments.join("/");
    // If the path uses resource ids (`_rid`), the link is the last id in lower case.
    let link_by_rid = link_segments
        .last()
        .map(|rid| rid.to_lowercase())
        .unwrap_or_default();

    let verb = request.method.as_str().to_lowercase();
    let date = request
        .header("x-ms-date")
        .unwrap_or_default()
        .to_lowercase();
    [link_by_name, link_by_rid].iter().any(|link| {
        let payload = format!("{verb}\n{resource_type}\n{link}\n{date}\n\n");
        let signature = hmac_sha256(&payload, &ACCOUNT_KEY.into()).unwrap();
        authorization == format!("type=master&ver=1.0&sig={signature}")
    })
}

fn percent_decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8().unwrap().into_owned()
}
