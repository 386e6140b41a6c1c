//! Types that outlive their sample: how a mirror stores them, and how later documents widen them.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Inference, InferredType, Members, Numbers};
use crate::error::Result;
use crate::json::documents::Documents;

impl Inference {
    /// Adds documents, except for their values of another kind than `settled` has at that path.
    /// Those are misfits, and change no column. Returns whether there were any.
    pub(crate) fn add_fitting(
        &mut self,
        documents: &[bytes::Bytes],
        settled: &Self,
    ) -> Result<bool> {
        let mut later = Self::default();
        later.add(&Documents::Items(documents.to_vec()))?;
        let has_misfits = forget_misfits(&mut later.columns, &settled.columns);
        if has_misfits && documents.len() > 1 {
            // A misfit has hidden what the other values at its path are.
            for document in documents.chunks(1) {
                self.add_fitting(document, settled)?;
            }
        } else {
            self.merge(later)?;
        }
        Ok(has_misfits)
    }
}

/// Forgets the types that contradict the settled ones. Returns whether there were any.
fn forget_misfits(later: &mut Members, settled: &Members) -> bool {
    let mut has_misfits = false;
    for (name, (inferred, _)) in later {
        if let Some((known, _)) = settled.get(name) {
            has_misfits |= inferred.forget_misfits(known);
        }
    }
    has_misfits
}

impl InferredType {
    fn forget_misfits(&mut self, settled: &Self) -> bool {
        match (&mut *self, settled) {
            (Self::Unknown, _)
            | (_, Self::Unknown | Self::Text(_))
            | (Self::Boolean, Self::Boolean)
            | (Self::Integer(_) | Self::Number(_), Self::Integer(_) | Self::Number(_)) => false,
            // The column of `{}` is text, which takes anything.
            (_, Self::Object(known)) if known.is_empty() => false,
            (Self::Array(items), Self::Array(known)) => items.forget_misfits(known),
            (Self::Object(members), Self::Object(known)) => forget_misfits(members, known),
            _ => {
                *self = Self::Unknown;
                true
            }
        }
    }
}

/// A type as it is stored. Its names are part of the format of a mirror's state.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
enum StoredType {
    Unknown,
    Boolean,
    Integer(StoredNumbers),
    Number(StoredNumbers),
    Text(Option<StoredNumbers>),
    Array(Box<Self>),
    Object(StoredMembers),
}

/// Each property's name and type, in the order in which they were first seen.
type StoredMembers = Vec<(String, StoredType)>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredNumbers {
    largest: f64,
    is_long: bool,
}

impl From<&InferredType> for StoredType {
    fn from(inferred: &InferredType) -> Self {
        let stored = |numbers: &Numbers| StoredNumbers {
            // Three digits tell the unit of a time, and do not keep a deleted document's value.
            largest: format!("{:.2e}", numbers.largest.min(1e308))
                .parse()
                .unwrap_or_default(),
            is_long: numbers.is_long,
        };
        match inferred {
            InferredType::Unknown => Self::Unknown,
            InferredType::Boolean => Self::Boolean,
            InferredType::Integer(numbers) => Self::Integer(stored(numbers)),
            InferredType::Number(numbers) => Self::Number(stored(numbers)),
            InferredType::Text(numbers) => Self::Text(numbers.as_ref().map(stored)),
            InferredType::Array(items) => Self::Array(Box::new(items.as_ref().into())),
            InferredType::Object(members) => Self::Object(to_stored(members)),
        }
    }
}

impl From<StoredType> for InferredType {
    fn from(stored: StoredType) -> Self {
        let numbers = |StoredNumbers { largest, is_long }| Numbers {
            largest,
            is_long,
            ..Numbers::default()
        };
        match stored {
            StoredType::Unknown => Self::Unknown,
            StoredType::Boolean => Self::Boolean,
            StoredType::Integer(stored) => Self::Integer(numbers(stored)),
            StoredType::Number(stored) => Self::Number(numbers(stored)),
            StoredType::Text(stored) => Self::Text(stored.map(numbers)),
            StoredType::Array(items) => Self::Array(Box::new((*items).into())),
            StoredType::Object(members) => Self::Object(from_stored(members)),
        }
    }
}

fn to_stored(members: &Members) -> StoredMembers {
    (members.iter())
        .map(|(name, (inferred, _))| (name.clone(), inferred.into()))
        .collect()
}

fn from_stored(members: StoredMembers) -> Members {
    (members.into_iter())
        .map(|(name, stored)| (name, (stored.into(), 0)))
        .collect()
}

/// The counts of documents and of values are left out.
impl Serialize for Inference {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        to_stored(&self.columns).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Inference {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self {
            columns: from_stored(StoredMembers::deserialize(deserializer)?),
            documents: 0,
        })
    }
}
