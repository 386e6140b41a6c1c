//! Finds the environment variables that name options.

use super::definition::{OptionKey, normalize};
use super::names::find_option;
use super::table as key;

/// Each variable that sets an option, as the option, the variable's name and its value. They are
/// in the order in which to apply them.
pub(super) fn options_in_variables(
    variables: impl Iterator<Item = (String, String)>,
) -> Vec<(OptionKey, String, String)> {
    let mut found: Vec<(OptionKey, String, String)> = variables
        .filter(|(_, value)| !value.trim().is_empty())
        .filter_map(|(name, value)| {
            let key = match name.strip_prefix("COSMOS_")? {
                "ENDPOINT" => key::ENDPOINT,
                "KEY" => key::ACCOUNT_KEY,
                // Applications often set these two for their own purposes.
                "DATABASE" | "CONTAINER" => return None,
                other => find_option(&normalize(other))?,
            };
            Some((key, name, value))
        })
        .collect();
    // The connection string goes first, so that COSMOS_ENDPOINT and COSMOS_KEY win over it.
    found.sort_by_key(|(key, ..)| {
        (
            key.name != key::CONNECTION_STRING.name,
            key.name != key::ENDPOINT.name,
        )
    });
    found
}
