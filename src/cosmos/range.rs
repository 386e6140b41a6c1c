//! Partition keys, and ranges of their hashes (effective partition keys).

use std::fmt;
use std::ops::Range;

use azure_data_cosmos_driver::models::{
    EffectivePartitionKey, FeedRange, PartitionKey as SdkPartitionKey, PartitionKeyDefinition,
    PartitionKeyValue,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::{Error, Result, excerpt, invalid};
use crate::options::{CosmosOptions, key};

/// The effective partition keys from `min`, up to but not including `max`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct HashRange {
    pub(super) min: EffectivePartitionKey,
    pub(super) max: EffectivePartitionKey,
}

/// A physical partition: its id, and the hashes that it holds.
#[derive(Debug, Clone)]
pub(crate) struct PartitionKeyRange {
    pub(crate) id: String,
    pub(crate) hash_range: HashRange,
}

/// A partition key value, or a prefix of a hierarchical one.
#[derive(Debug, Clone)]
pub(crate) struct PartitionKey {
    pub(super) value: SdkPartitionKey,
    /// The hashes that the key covers. For a complete key, `min` and `max` are both its hash.
    pub(crate) hash_range: HashRange,
    /// This is the key `[]`, of a document from before its container was partitioned. The driver
    /// cannot send it, so only a bulk request can reach such a document.
    pub(crate) is_empty: bool,
}

impl PartitionKey {
    /// Builds a key from the value of each level. An object or an array stands for an undefined
    /// level.
    pub(crate) fn new(levels: Vec<Value>, definition: &PartitionKeyDefinition) -> Result<Self> {
        let invalid_key = |error| Error::Data(format!("the partition key is unusable: {error}"));
        let level = |value: Value| match value {
            Value::Null => Ok(PartitionKeyValue::NULL),
            Value::Bool(flag) => Ok(flag.into()),
            Value::Number(number) => number.as_f64().unwrap_or(f64::NAN).try_into(),
            Value::String(text) => Ok(text.into()),
            Value::Array(_) | Value::Object(_) => Ok(PartitionKeyValue::UNDEFINED),
        };
        let levels: Vec<_> = levels
            .into_iter()
            .map(level)
            .collect::<Result<_, _>>()
            .map_err(invalid_key)?;
        let value = SdkPartitionKey::try_from(levels).map_err(invalid_key)?;
        let range = FeedRange::for_partition(value.clone(), definition);
        let hash_range = HashRange {
            min: range.min_inclusive().clone(),
            max: range.max_exclusive().clone(),
        };
        Ok(Self {
            value,
            hash_range,
            is_empty: false,
        })
    }

    /// Turns this into the key `[]`, which lies at the start of the first range.
    pub(super) fn into_empty(self) -> Self {
        Self {
            hash_range: HashRange::new(EffectivePartitionKey::MIN, EffectivePartitionKey::MIN),
            is_empty: true,
            ..self
        }
    }
}

impl HashRange {
    /// The whole hash space.
    pub(crate) const ALL: Self = Self {
        min: EffectivePartitionKey::MIN,
        max: EffectivePartitionKey::MAX,
    };

    pub(crate) fn new(min: EffectivePartitionKey, max: EffectivePartitionKey) -> Self {
        Self { min, max }
    }

    /// The hashes that are in both ranges, or `None` if there are none.
    pub(crate) fn intersection(&self, other: &Self) -> Option<Self> {
        let (min, max) = ((&self.min).max(&other.min), (&self.max).min(&other.max));
        (min < max).then(|| Self {
            min: min.clone(),
            max: max.clone(),
        })
    }

    /// Returns the indexes of the items in `sorted` that overlap this range, which may be the
    /// single hash of a complete key. The items' hash ranges must be in order and must not overlap.
    pub(crate) fn overlapping_indexes<T>(
        &self,
        sorted: &[T],
        hash_range: impl Fn(&T) -> &Self,
    ) -> Range<usize> {
        let first = sorted.partition_point(|item| hash_range(item).max <= self.min);
        let end = sorted.partition_point(|item| {
            hash_range(item).min < self.max || hash_range(item).min <= self.min
        });
        first..end.max(first)
    }

    /// Both bounds in hexadecimal, without trailing zero bytes. Such texts sort as the hashes do.
    pub(crate) fn hex_bounds(&self) -> (String, String) {
        let hex = |bound: &EffectivePartitionKey| bound.to_hex().trim_end_matches("00").to_owned();
        (hex(&self.min), hex(&self.max))
    }

    /// Converts to the driver's type.
    pub(super) fn feed_range(&self) -> Result<FeedRange> {
        FeedRange::new(self.min.clone(), self.max.clone())
            .map_err(|_| invalid!("{self} is no key range"))
    }

    /// The hash ranges that `partitioning.feedRangeFilter` selects. The default is the whole space.
    pub(crate) fn from_options(options: &CosmosOptions) -> Result<Vec<Self>> {
        let filter = options.read().range_filter.as_deref();
        filter.map_or(Ok(vec![Self::ALL]), Self::parse_list)
    }

    /// Parses hexadecimal `min-max` pairs that are separated by commas.
    fn parse_list(text: &str) -> Result<Vec<Self>> {
        let parse = |entry: &str| {
            let (min, max) = entry.split_once('-')?;
            let bound = |hex: &str| EffectivePartitionKey::try_from(hex.trim().to_uppercase()).ok();
            Some(Self {
                min: bound(min)?,
                max: bound(max)?,
            })
            .filter(|hash_range| hash_range.min < hash_range.max)
        };
        let hash_ranges = text.split(',').map(|entry| {
            parse(entry).ok_or_else(|| {
                invalid!(
                    "option {} takes hexadecimal min-max pairs, such as '-20,30-FF', not '{}'",
                    key::RANGE_FILTER.name,
                    excerpt(entry)
                )
            })
        });
        Ok(Self::union(hash_ranges.collect::<Result<_>>()?))
    }

    /// Sorts hash ranges, and merges those that overlap or touch.
    pub(crate) fn union(mut hash_ranges: Vec<Self>) -> Vec<Self> {
        hash_ranges.sort();
        let mut merged: Vec<Self> = Vec::new();
        for hash_range in hash_ranges {
            match merged.last_mut() {
                Some(last) if hash_range.min <= last.max => {
                    last.max = hash_range.max.max(last.max.clone())
                }
                _ => merged.push(hash_range),
            }
        }
        merged
    }

    /// Cuts sorted hash ranges into `target_count` pieces in total, or fewer if they are too
    /// narrow. Wider ranges are cut into more pieces.
    ///
    /// The cut points are the hashes of generated keys, so they are valid under every hash version.
    pub(crate) fn subdivide(
        hash_ranges: &[Self],
        target_count: usize,
        definition: &PartitionKeyDefinition,
    ) -> Result<Vec<Self>> {
        let mut cut_points: Vec<Vec<EffectivePartitionKey>> = vec![Vec::new(); hash_ranges.len()];
        for number in 0..(64 * target_count).max(4096) {
            let hash = PartitionKey::new(vec![number.into()], definition)?
                .hash_range
                .min;
            let index = hash_ranges.partition_point(|hash_range| hash_range.max <= hash);
            if hash_ranges
                .get(index)
                .is_some_and(|hash_range| hash_range.min < hash)
            {
                cut_points[index].push(hash);
            }
        }
        let mut parts = vec![1; hash_ranges.len()];
        for _ in hash_ranges.len()..target_count {
            let divisible =
                (0..hash_ranges.len()).filter(|index| parts[*index] < cut_points[*index].len());
            if let Some(widest) =
                divisible.max_by_key(|index| cut_points[*index].len() / parts[*index])
            {
                parts[widest] += 1;
            }
        }
        let mut pieces = Vec::new();
        for ((hash_range, mut hashes), parts) in hash_ranges.iter().zip(cut_points).zip(parts) {
            hashes.sort();
            let mut min = hash_range.min.clone();
            for max in (1..parts)
                .map(|part| &hashes[part * hashes.len() / parts])
                .chain([&hash_range.max])
            {
                pieces.push(Self {
                    min: std::mem::replace(&mut min, max.clone()),
                    max: max.clone(),
                });
            }
        }
        Ok(pieces)
    }
}

/// Writes the `min-max` form that `partitioning.feedRangeFilter` takes.
impl fmt::Display for HashRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (min, max) = self.hex_bounds();
        write!(f, "{min}-{max}")
    }
}
