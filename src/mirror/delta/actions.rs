//! The actions of a Delta log, under the protocol's own names.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

const DELETION_VECTORS: &str = "deletionVectors";
const DOMAIN_METADATA: &str = "domainMetadata";

/// Text by name. A value may be null.
pub(crate) type Properties = BTreeMap<String, Option<String>>;

/// One line of a commit, or one row of a checkpoint. At most one field is set.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Action {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) commit_info: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) protocol: Option<Protocol>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) meta_data: Option<Metadata>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) domain_metadata: Option<DomainMetadata>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) add: Option<Add>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) remove: Option<Remove>,
}

/// What a reader and a writer of the table must understand.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Protocol {
    min_reader_version: i32,
    min_writer_version: i32,
    #[serde(skip_serializing_if = "Option::is_none")]
    reader_features: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    writer_features: Option<Vec<String>>,
}

impl Protocol {
    /// Without deletion vectors, it asks nothing of a reader.
    pub(crate) fn new(has_deletion_vectors: bool) -> Self {
        let for_readers = has_deletion_vectors.then(|| vec![DELETION_VECTORS.to_owned()]);
        let mut for_writers = for_readers.clone().unwrap_or_default();
        for_writers.push(DOMAIN_METADATA.to_owned());
        Self {
            min_reader_version: if has_deletion_vectors { 3 } else { 1 },
            min_writer_version: 7,
            reader_features: for_readers,
            writer_features: Some(for_writers),
        }
    }

    pub(crate) fn has_deletion_vectors(&self) -> bool {
        (self.reader_features.iter().flatten()).any(|name| name == DELETION_VECTORS)
    }

    /// Returns a feature that the table has and this crate lacks, if there is one.
    pub(crate) fn unknown_feature(&self) -> Option<&str> {
        // Spark lists the last two when it touches a table. They do nothing until they are used.
        const KNOWN: [&str; 4] = [
            DELETION_VECTORS,
            DOMAIN_METADATA,
            "appendOnly",
            "invariants",
        ];
        if !matches!(self.min_reader_version, 1 | 3) || self.min_writer_version != 7 {
            return Some("another version of the protocol");
        }
        let features = self.reader_features.iter().chain(&self.writer_features);
        (features.flatten().map(String::as_str)).find(|name| !KNOWN.contains(name))
    }
}

/// The table's identity and columns.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Metadata {
    pub(crate) id: String,
    format: Value,
    pub(crate) schema_string: String,
    partition_columns: Vec<String>,
    pub(crate) configuration: Properties,
    created_time: Option<i64>,
}

impl Metadata {
    /// That of a new table, which has no columns yet.
    pub(crate) fn new(created_time: i64) -> Self {
        Self {
            id: uuid::Uuid::new_v4().to_string(),
            format: json!({ "provider": "parquet", "options": {} }),
            created_time: Some(created_time),
            ..Self::default()
        }
    }
}

/// Text that an application keeps in the log, under a name of its own.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct DomainMetadata {
    pub(crate) domain: String,
    pub(crate) configuration: String,
    pub(crate) removed: bool,
}

/// Adds a data file, less the rows in its deletion vector.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Add {
    pub(crate) path: String,
    #[serde(default)]
    pub(crate) partition_values: Properties,
    pub(crate) size: u64,
    pub(crate) modification_time: i64,
    pub(crate) data_change: bool,
    /// JSON text.
    pub(crate) stats: Option<String>,
    pub(crate) tags: Option<Properties>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) deletion_vector: Option<DeletionVectorDescriptor>,
}

/// Takes back an [`Add`]. The file stays in storage.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Remove {
    pub(crate) path: String,
    pub(crate) deletion_timestamp: Option<i64>,
    pub(crate) data_change: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) deletion_vector: Option<DeletionVectorDescriptor>,
}

/// Where a deletion vector is stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct DeletionVectorDescriptor {
    pub(super) storage_type: String,
    pub(super) path_or_inline_dv: String,
    pub(super) offset: Option<usize>,
    pub(super) size_in_bytes: usize,
    pub(super) cardinality: u64,
}
