//! Converts between TBLPROPERTIES or DBPROPERTIES, which have the Spark connector's names, and the
//! service's definitions.

use std::collections::BTreeMap;

use azure_data_cosmos::models::{ContainerProperties, PartitionKeyDefinition, PartitionKeyVersion};
use serde_json::{Value, json};

use crate::cosmos::{Resource, Throughput};
use crate::error::{Error, Result, excerpt, invalid};
use crate::json::path::Path;

const KEY_PATH: &str = "partitionKeyPath";
const KEY_KIND: &str = "partitionKeyKind";
const KEY_VERSION: &str = "partitionKeyVersion";
const MANUAL: &str = "manualThroughput";
const AUTOSCALE: &str = "autoScaleMaxThroughput";
const INDEXING: &str = "indexingPolicy";
const TTL: &str = "defaultTtlInSeconds";
const ANALYTICAL_TTL: &str = "analyticalStoreTtlInSeconds";
const VECTORS: &str = "vectorEmbeddingPolicy";
const NAMES: [&str; 9] = [
    KEY_PATH,
    KEY_KIND,
    KEY_VERSION,
    MANUAL,
    AUTOSCALE,
    INDEXING,
    TTL,
    ANALYTICAL_TTL,
    VECTORS,
];

/// The name of the analytical store's time to live in a container's definition.
const ANALYTICAL_MEMBER: &str = "analyticalStorageTtl";
/// The properties that are members of a container's definition, with their names there.
const MEMBERS: [(&str, &str); 4] = [
    (INDEXING, INDEXING),
    (TTL, "defaultTtl"),
    (ANALYTICAL_TTL, ANALYTICAL_MEMBER),
    (VECTORS, VECTORS),
];

/// The properties that a statement gives, by their canonical names.
#[derive(Debug, Default)]
pub(super) struct Properties(BTreeMap<&'static str, String>);

impl Properties {
    /// Matches each name to a known property, ignoring case and underscores.
    pub(super) fn new(pairs: Vec<(String, String)>) -> Result<Self> {
        let mut properties = BTreeMap::new();
        for (name, value) in pairs {
            let known = NAMES
                .into_iter()
                .find(|known| known.eq_ignore_ascii_case(&name.replace('_', "")));
            let known = known.ok_or_else(|| {
                invalid!(
                    "unknown property '{}': use {}",
                    excerpt(&name),
                    NAMES.join(", ")
                )
            })?;
            if properties.insert(known, value.trim().to_owned()).is_some() {
                return Err(invalid!("property {known} is given twice"));
            }
        }
        Ok(Self(properties))
    }

    /// Returns the error for a property whose value is not what is `expected`.
    fn invalid_value(&self, name: &str, expected: &str) -> Error {
        invalid!(
            "property {name} takes {expected}, not '{}'",
            excerpt(self.0.get(name).map_or("", String::as_str))
        )
    }

    /// Returns the manual or autoscale throughput, if one is given.
    pub(super) fn throughput(&self) -> Result<Option<Throughput>> {
        let rate = |name: &str| {
            let parse = |text: &String| {
                text.parse()
                    .ok()
                    .filter(|rate| *rate > 0)
                    .ok_or_else(|| self.invalid_value(name, "a number of RU/s"))
            };
            self.0.get(name).map(parse).transpose()
        };
        match (rate(MANUAL)?, rate(AUTOSCALE)?) {
            (Some(_), Some(_)) => Err(invalid!("give {MANUAL} or {AUTOSCALE}, not both")),
            (manual, autoscale) => Ok(manual
                .map(Throughput::Manual)
                .or(autoscale.map(Throughput::Autoscale))),
        }
    }

    /// Returns the definition of a new database or container with these properties.
    pub(super) fn new_definition(&self, resource: Resource<'_>) -> Result<Value> {
        match resource.container {
            Some(name) => self.new_container(name),
            None => self
                .check_only_throughput()
                .map(|()| json!({ "id": resource.database })),
        }
    }

    /// Returns an existing definition with these properties changed.
    pub(super) fn altered_definition(
        &self,
        resource: Resource<'_>,
        definition: &Value,
    ) -> Result<Value> {
        match resource.container {
            Some(_) => self.altered_container(definition),
            None => self.check_only_throughput().map(|()| definition.clone()),
        }
    }

    /// Fails if there is a property that a database cannot have.
    fn check_only_throughput(&self) -> Result<()> {
        match self
            .0
            .keys()
            .find(|name| ![MANUAL, AUTOSCALE].contains(name))
        {
            Some(name) => Err(invalid!(
                "a database has only {MANUAL} or {AUTOSCALE}: set {name} on its containers"
            )),
            None => Ok(()),
        }
    }

    fn key_path_texts(&self) -> Vec<&str> {
        self.0
            .get(KEY_PATH)
            .map_or("/id", String::as_str)
            .split(',')
            .map(str::trim)
            .collect()
    }

    /// Returns the paths of the partition key. The default is `/id`.
    pub(super) fn key_paths(&self) -> Vec<Path> {
        self.key_path_texts()
            .into_iter()
            .map(Path::from_definition)
            .collect()
    }

    fn new_container(&self, name: &str) -> Result<Value> {
        let paths = self.key_path_texts();
        if paths.len() > 3
            || paths
                .iter()
                .any(|path| path.len() < 2 || !path.starts_with('/'))
        {
            return Err(self.invalid_value(
                KEY_PATH,
                "one to three paths such as /tenant, joined by commas",
            ));
        }
        let kind = if paths.len() > 1 { "MultiHash" } else { "Hash" };
        if self
            .0
            .get(KEY_KIND)
            .is_some_and(|given| !given.eq_ignore_ascii_case(kind))
        {
            return Err(self.invalid_value(KEY_KIND, &format!("{kind} for this {KEY_PATH}")));
        }
        let version = match self
            .0
            .get(KEY_VERSION)
            .map(|version| version.trim_start_matches(['V', 'v']))
        {
            None | Some("2") => PartitionKeyVersion::V2,
            Some("1") if paths.len() == 1 => PartitionKeyVersion::V1,
            Some(_) => return Err(self.invalid_value(KEY_VERSION, "V2, or V1 for a single path")),
        };
        let key = PartitionKeyDefinition::new(
            paths
                .into_iter()
                .map(|path| path.to_owned().into())
                .collect(),
        );
        self.with_members(json!(ContainerProperties::new(
            name.to_owned(),
            key.with_version(version)
        )))
    }

    fn altered_container(&self, definition: &Value) -> Result<Value> {
        match [KEY_PATH, KEY_KIND, KEY_VERSION]
            .into_iter()
            .find(|name| self.0.contains_key(name))
        {
            Some(name) => Err(invalid!(
                "{name} cannot be changed: copy the documents with CREATE TABLE ... AS"
            )),
            None => {
                let mut altered = self.with_members(definition.clone())?;
                // The service keeps an analytical store whose member is left out. Only 0 turns it
                // off.
                if altered.get(ANALYTICAL_MEMBER).is_none()
                    && definition[ANALYTICAL_MEMBER].is_number()
                {
                    altered[ANALYTICAL_MEMBER] = 0.into();
                }
                Ok(altered)
            }
        }
    }

    /// Sets the members of a container's definition that these properties give. A time to live of
    /// `off` removes its member.
    fn with_members(&self, mut definition: Value) -> Result<Value> {
        let Some(members) = definition.as_object_mut() else {
            return Ok(definition);
        };
        for (name, member) in MEMBERS {
            match self
                .0
                .get(name)
                .map(|text| self.member_value(name, text, members.get(member)))
                .transpose()?
            {
                Some(Value::Null) => drop(members.shift_remove(member)),
                Some(value) => drop(members.insert(member.to_owned(), value)),
                None => {}
            }
        }
        Ok(definition)
    }

    /// Converts a property's text to the JSON of its member in the definition, which was `old`.
    fn member_value(&self, name: &str, text: &str, old: Option<&Value>) -> Result<Value> {
        // A preset leaves the composite, spatial, vector and full-text indexes as they are.
        let policy = |included: Value, excluded: Value| {
            let mut policy = old
                .filter(|old| old.is_object())
                .cloned()
                .unwrap_or_default();
            policy["indexingMode"] = "consistent".into();
            policy["automatic"] = true.into();
            (policy["includedPaths"], policy["excludedPaths"]) = (included, excluded);
            Ok(policy)
        };
        match (name, text.to_lowercase().as_str()) {
            (INDEXING, "allproperties") => policy(
                json!([{ "path": "/*" }]),
                json!([{ "path": "/\"_etag\"/?" }]),
            ),
            (INDEXING, "onlysystemproperties") => policy(json!([]), json!([{ "path": "/*" }])),
            (INDEXING | VECTORS, _) => serde_json::from_str(text)
                .ok()
                .filter(Value::is_object)
                .ok_or_else(|| {
                    self.invalid_value(
                        name,
                        if name == INDEXING {
                            "AllProperties, OnlySystemProperties or a JSON object"
                        } else {
                            "a JSON object"
                        },
                    )
                }),
            (_, "off") => Ok(Value::Null),
            _ => match text.parse::<i32>() {
                Ok(seconds @ (-1 | 1..)) => Ok(seconds.into()),
                _ => Err(self.invalid_value(
                    name,
                    "a positive number of seconds, -1 for no default, or off",
                )),
            },
        }
    }
}

/// Returns a database's or container's properties, in the form in which a statement can give them.
pub(super) fn describe(
    definition: &Value,
    throughput: Option<Throughput>,
) -> Vec<(String, String)> {
    let key = &definition["partitionKey"];
    let paths = key["paths"].as_array().map(|paths| {
        paths
            .iter()
            .filter_map(Value::as_str)
            .collect::<Vec<_>>()
            .join(",")
    });
    let mut shown = vec![
        (
            KEY_VERSION,
            paths
                .as_ref()
                .map(|_| format!("V{}", key["version"].as_u64().unwrap_or(1))),
        ),
        (KEY_KIND, key["kind"].as_str().map(str::to_owned)),
        (KEY_PATH, paths),
    ];
    shown.reverse();
    shown.extend(throughput.map(|throughput| match throughput {
        Throughput::Manual(rate) => (MANUAL, Some(rate.to_string())),
        Throughput::Autoscale(max_rate) => (AUTOSCALE, Some(max_rate.to_string())),
    }));
    let text = |value: &Value| {
        if *value == 0 {
            "off".to_owned()
        } else {
            value.to_string()
        }
    };
    shown.extend(MEMBERS.map(|(name, member)| (name, definition.get(member).map(text))));
    shown
        .into_iter()
        .filter_map(|(name, value)| Some((name.to_owned(), value?)))
        .collect()
}
