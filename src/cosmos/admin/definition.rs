//! Reads the key from a container's definition, and turns that into the definition of a new one.

use serde_json::Value;

use crate::cosmos::location::Location;
use crate::json::path::Path;

/// The members that tie a container to others, or that only the service sets.
const NOT_COPIED: [&str; 5] = [
    "createMode",
    "materializedViewDefinition",
    "materializedViews",
    "restoreParameters",
    "statistics",
];

/// Returns the definition of a container at `location` that has all the settings in `definition`,
/// also those that this crate does not know.
pub(crate) fn copy_definition(definition: &Value, location: &Location) -> Value {
    let mut members = definition.as_object().cloned().unwrap_or_default();
    members.retain(|name, value| {
        !(value.is_null() || name.starts_with('_') || NOT_COPIED.contains(&name.as_str()))
    });
    members.insert("id".to_owned(), location.container.as_str().into());
    // Only the service gives a container a system key.
    if let Some(Value::Object(key)) = members.get_mut("partitionKey") {
        key.shift_remove("systemKey");
    }
    let mut copy = Value::Object(members);
    let procedure = copy.pointer_mut("/conflictResolutionPolicy/conflictResolutionProcedure");
    if let Some(Value::String(link)) = procedure
        && let Some((_, name)) = link.rsplit_once("/sprocs/")
    {
        let Location {
            database,
            container,
        } = location;
        *link = format!("dbs/{database}/colls/{container}/sprocs/{name}");
    }
    copy
}

/// Returns the paths of a definition's partition key, as they are written there.
pub(crate) fn key_path_texts(definition: &Value) -> Vec<&str> {
    let paths = definition["partitionKey"]["paths"].as_array();
    paths
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .collect()
}

/// Returns the paths of a definition's partition key.
pub(crate) fn key_paths(definition: &Value) -> Vec<Path> {
    key_path_texts(definition)
        .into_iter()
        .map(Path::from_definition)
        .collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_copy_keeps_every_setting_and_points_to_its_own_procedure() {
        let policy = |link: &str| json!({ "mode": "Custom", "conflictResolutionProcedure": link });
        let stored = json!({
            "id": "a", "_rid": "x", "statistics": [], "future": { "x": 1 },
            "partitionKey": { "paths": ["/_partitionKey"], "systemKey": true },
            "conflictResolutionPolicy": policy("dbs/old/colls/a/sprocs/merge"),
        });
        let expected = json!({
            "id": "b", "future": { "x": 1 }, "partitionKey": { "paths": ["/_partitionKey"] },
            "conflictResolutionPolicy": policy("dbs/new/colls/b/sprocs/merge"),
        });
        assert_eq!(
            copy_definition(&stored, &Location::new("new", "b").unwrap()),
            expected
        );
    }
}
