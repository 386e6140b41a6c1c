//! The user agent that requests carry.

use crate::options::CosmosOptions;

const MAX_APPLICATION_NAME: usize = 64;

/// This crate's name and version, followed by `applicationName` if it is set.
pub(super) fn user_agent(options: &CosmosOptions) -> String {
    let product = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
    match &options.client().application_name {
        Some(name) => format!("{product}+{}", header_safe(name, MAX_APPLICATION_NAME)),
        None => product.to_owned(),
    }
}

/// `applicationName`, or else this crate's name. The typed client takes only a short suffix.
pub(super) fn short_user_agent(options: &CosmosOptions, max_length: usize) -> String {
    let name = options.client().application_name.as_deref();
    header_safe(name.unwrap_or(env!("CARGO_PKG_NAME")), max_length)
}

/// Shortens a name, and replaces the characters that are not safe in a header with `_`.
fn header_safe(name: &str, max_length: usize) -> String {
    let is_safe = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let characters = name.chars().take(max_length);
    characters
        .map(|c| if is_safe(c) { c } else { '_' })
        .collect()
}
