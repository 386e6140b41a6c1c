//! How requests name the program that sends them.

use crate::options::CosmosOptions;

pub(crate) fn user_agent(options: &CosmosOptions) -> String {
    let product = concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION"));
    let safe = |c: char| {
        if c.is_ascii_alphanumeric() || "-_.".contains(c) {
            c
        } else {
            '_'
        }
    };
    match options.client().application_name.as_deref() {
        Some(name) => format!(
            "{product}+{}",
            name.chars().take(64).map(safe).collect::<String>()
        ),
        None => product.to_owned(),
    }
}
