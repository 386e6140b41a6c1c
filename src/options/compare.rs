//! Compares two sets of options, to decide what can be shared between them.

use std::sync::Arc;

use super::cosmos_options::CosmosOptions;
use super::definition::OptionKey;
use super::table as key;

impl CosmosOptions {
    /// Whether both have the same options set, to the same values.
    pub(crate) fn has_same_values(&self, other: &Self) -> bool {
        self.values() == other.values()
            && self.selects_rows_to_modify == other.selects_rows_to_modify
            && self.functions == other.functions
    }

    /// Whether both sets of options can use the same client.
    pub(crate) fn has_same_client(&self, other: &Self) -> bool {
        self.different_client_option(other).is_none()
            && is_same_arc(&self.credential, &other.credential)
            && is_same_arc(&self.transport, &other.transport)
    }

    /// The name of the first endpoint, sign-in or connection option that differs between the two.
    pub(crate) fn different_client_option(&self, other: &Self) -> Option<&'static str> {
        self.first_difference(other, &[&[key::ENDPOINT], key::SIGN_IN, key::CLIENT])
    }

    /// Whether a container has the same columns under both.
    pub(crate) fn has_same_schema(&self, other: &Self) -> bool {
        self.first_difference(other, &[key::SCHEMA, &[key::MIRROR_LOCATION]])
            .is_none()
    }

    /// The name of an option that decides a table's columns, and that differs between the two.
    pub(crate) fn different_schema_option(&self, other: &Self) -> Option<&'static str> {
        self.first_difference(other, &[key::SCHEMA])
    }

    fn first_difference(&self, other: &Self, sections: &[&[OptionKey]]) -> Option<&'static str> {
        let mut keys = sections.iter().copied().flatten();
        keys.find(|key| self.text(key) != other.text(key))
            .map(|key| key.name)
    }
}

/// Whether both are `None` or point to the same object.
fn is_same_arc<T: ?Sized>(a: &Option<Arc<T>>, b: &Option<Arc<T>>) -> bool {
    match (a, b) {
        (Some(a), Some(b)) => Arc::ptr_eq(a, b),
        _ => a.is_none() && b.is_none(),
    }
}
