//! Converts between TBLPROPERTIES or DBPROPERTIES, which have the Spark connector's names, and the
//! service's definitions.

use std::collections::BTreeMap;

use azure_data_cosmos::models::{ContainerProperties, PartitionKeyDefinition, PartitionKeyVersion};
use serde_json::{Map, Value, json};

use crate::cosmos::{Resource, Throughput, key_path_texts};
use crate::error::{Error, Result, excerpt, invalid};

const KEY_PATH: &str = "partitionKeyPath";
const KEY_KIND: &str = "partitionKeyKind";
const KEY_VERSION: &str = "partitionKeyVersion";
const MANUAL: &str = "manualThroughput";
const AUTOSCALE: &str = "autoScaleMaxThroughput";
const INDEXING: &str = "indexingPolicy";
const TTL: &str = "defaultTtlInSeconds";
const ANALYTICAL_TTL: &str = "analyticalStoreTtlInSeconds";
const VECTORS: &str = "vectorEmbeddingPolicy";
const UNIQUE_KEYS: &str = "uniqueKeyPolicy";
const CONFLICTS: &str = "conflictResolutionPolicy";
const COMPUTED: &str = "computedProperties";
const GEOSPATIAL: &str = "geospatialConfig";
const FULL_TEXT: &str = "fullTextPolicy";
/// An object with the members of a definition that have no property of their own.
const OTHERS: &str = "otherProperties";
const NAMES: [&str; 15] = [
    KEY_PATH,
    KEY_KIND,
    KEY_VERSION,
    MANUAL,
    AUTOSCALE,
    INDEXING,
    TTL,
    ANALYTICAL_TTL,
    VECTORS,
    UNIQUE_KEYS,
    CONFLICTS,
    COMPUTED,
    GEOSPATIAL,
    FULL_TEXT,
    OTHERS,
];
const KEY_NAMES: [&str; 3] = [KEY_PATH, KEY_KIND, KEY_VERSION];

/// The name of the analytical store's time to live in a container's definition.
const ANALYTICAL_MEMBER: &str = "analyticalStorageTtl";
/// The properties that are members of a container's definition, with their names there.
const MEMBERS: [(&str, &str); 9] = [
    (INDEXING, INDEXING),
    (TTL, "defaultTtl"),
    (ANALYTICAL_TTL, ANALYTICAL_MEMBER),
    (VECTORS, VECTORS),
    (UNIQUE_KEYS, UNIQUE_KEYS),
    (CONFLICTS, CONFLICTS),
    (COMPUTED, COMPUTED),
    (GEOSPATIAL, GEOSPATIAL),
    (FULL_TEXT, FULL_TEXT),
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

    fn new_container(&self, name: &str) -> Result<Value> {
        let key = self.partition_key(vec!["/id"])?;
        self.with_members(json!(ContainerProperties::new(name.to_owned(), key)))
    }

    /// Returns the definition of a new container: that of another, with these properties in place
    /// of its own.
    pub(super) fn applied_to(&self, mut definition: Value) -> Result<Value> {
        if KEY_NAMES.iter().any(|name| self.0.contains_key(name)) {
            definition["partitionKey"] = json!(self.partition_key(key_path_texts(&definition))?);
        }
        self.with_members(definition)
    }

    fn partition_key(&self, default_paths: Vec<&str>) -> Result<PartitionKeyDefinition> {
        let given = self.0.get(KEY_PATH);
        let paths = given.map_or(default_paths, |paths| split_paths(paths));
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
        Ok(key.with_version(version))
    }

    fn altered_container(&self, definition: &Value) -> Result<Value> {
        match KEY_NAMES
            .into_iter()
            .chain([UNIQUE_KEYS, CONFLICTS])
            .find(|name| self.0.contains_key(name))
        {
            Some(name) => Err(invalid!(
                "{name} cannot be changed: copy the documents with BACKUP and RESTORE, or CREATE TABLE ... AS"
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
        if let Some(text) = self.0.get(OTHERS) {
            let others = serde_json::from_str::<Map<String, Value>>(text).ok();
            let others = others.filter(|others| others.keys().all(|it| is_other_member(it)));
            let expected = "a JSON object, without the settings that have a property of their own";
            members.extend(others.ok_or_else(|| self.invalid_value(OTHERS, expected))?);
        }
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
        let json_value = |is_valid: fn(&Value) -> bool, expected: &str| {
            let value = serde_json::from_str(text).ok().filter(is_valid);
            value.ok_or_else(|| self.invalid_value(name, expected))
        };
        match (name, text.to_lowercase().as_str()) {
            (INDEXING, "allproperties") => policy(
                json!([{ "path": "/*" }]),
                json!([{ "path": "/\"_etag\"/?" }]),
            ),
            (INDEXING, "onlysystemproperties") => policy(json!([]), json!([{ "path": "/*" }])),
            (TTL | ANALYTICAL_TTL, "off") => Ok(Value::Null),
            (TTL | ANALYTICAL_TTL, _) => match text.parse::<i32>() {
                Ok(seconds @ (-1 | 1..)) => Ok(seconds.into()),
                _ => Err(self.invalid_value(
                    name,
                    "a positive number of seconds, -1 for no default, or off",
                )),
            },
            (COMPUTED, _) => json_value(Value::is_array, "a JSON array"),
            (INDEXING, _) => json_value(
                Value::is_object,
                "AllProperties, OnlySystemProperties or a JSON object",
            ),
            (UNIQUE_KEYS, _) => json_value(
                |policy| policy["uniqueKeys"].is_array(),
                r#"JSON such as {"uniqueKeys": [{"paths": ["/mail"]}]}"#,
            ),
            _ => json_value(Value::is_object, "a JSON object"),
        }
    }
}

/// Splits the paths of a partition key at the commas that are not in a quoted name.
fn split_paths(text: &str) -> Vec<&str> {
    let mut is_quoted = false;
    let is_separator = |c: char| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    };
    text.split(is_separator).map(str::trim).collect()
}

/// Whether a member of a definition is a setting that only [`OTHERS`] can give.
fn is_other_member(member: &str) -> bool {
    !(["id", "partitionKey"].contains(&member)
        || member.starts_with('_')
        || MEMBERS.iter().any(|(_, known)| *known == member))
}

/// Whether a member has the value that the service gives it if it is left out.
fn is_default(member: &str, value: &Value) -> bool {
    match member {
        UNIQUE_KEYS => value["uniqueKeys"] == json!([]),
        COMPUTED => *value == json!([]),
        CONFLICTS => value["mode"] == "LastWriterWins" && value["conflictResolutionPath"] == "/_ts",
        GEOSPATIAL => *value == json!({ "type": "Geography" }),
        _ => false,
    }
}

/// Returns a database's or container's properties, in the form in which a statement can give them.
pub(super) fn describe(
    definition: &Value,
    throughput: Option<Throughput>,
) -> Vec<(String, String)> {
    let mut shown = Vec::new();
    if let Some(key) = definition.get("partitionKey") {
        shown.push((KEY_PATH, key_path_texts(definition).join(",")));
        shown.extend(key["kind"].as_str().map(|kind| (KEY_KIND, kind.to_owned())));
        shown.push((
            KEY_VERSION,
            format!("V{}", key["version"].as_u64().unwrap_or(1)),
        ));
    }
    shown.extend(throughput.map(|throughput| match throughput {
        Throughput::Manual(rate) => (MANUAL, rate.to_string()),
        Throughput::Autoscale(max_rate) => (AUTOSCALE, max_rate.to_string()),
    }));
    for (name, member) in MEMBERS {
        let value = definition
            .get(member)
            .filter(|value| !is_default(member, value));
        shown.extend(value.map(|value| match value.as_i64() {
            Some(0) => (name, "off".to_owned()),
            _ => (name, value.to_string()),
        }));
    }
    let mut others = definition.as_object().cloned().unwrap_or_default();
    others.retain(|member, _| is_other_member(member));
    shown.extend((!others.is_empty()).then(|| (OTHERS, Value::Object(others).to_string())));
    (shown
        .into_iter()
        .map(|(name, value)| (name.to_owned(), value)))
    .collect()
}
