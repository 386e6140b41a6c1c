//! Partition keys, and stretches of the space that they hash into.

use std::fmt;

use azure_data_cosmos_driver::models::{
    EffectivePartitionKey, FeedRange, PartitionKey, PartitionKeyDefinition, PartitionKeyValue,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::{Error, Result, excerpt, invalid};
use crate::options::key;

/// Effective partition keys from `min`, up to but not including `max`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Span {
    pub(super) min: EffectivePartitionKey,
    pub(super) max: EffectivePartitionKey,
}

/// A physical partition.
#[derive(Debug, Clone)]
pub(crate) struct Range {
    pub(crate) id: String,
    pub(crate) span: Span,
}

/// A partition key value, or the first levels of one.
#[derive(Debug, Clone)]
pub(crate) struct Key {
    pub(super) value: PartitionKey,
    /// For a whole key, `min` and `max` are both its hash.
    pub(crate) span: Span,
}

impl Key {
    /// An object stands for a missing level.
    pub(crate) fn new(levels: Vec<Value>, definition: &PartitionKeyDefinition) -> Result<Self> {
        let unusable = |error| Error::Data(format!("the partition key is unusable: {error}"));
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
            .map_err(unusable)?;
        let value = PartitionKey::try_from(levels).map_err(unusable)?;
        let range = FeedRange::for_partition(value.clone(), definition);
        let span = Span {
            min: range.min_inclusive().clone(),
            max: range.max_exclusive().clone(),
        };
        Ok(Self { value, span })
    }
}

impl Span {
    pub(crate) const ALL: Self = Self {
        min: EffectivePartitionKey::MIN,
        max: EffectivePartitionKey::MAX,
    };

    pub(crate) fn new(min: EffectivePartitionKey, max: EffectivePartitionKey) -> Self {
        Self { min, max }
    }

    pub(crate) fn intersection(&self, other: &Self) -> Option<Self> {
        let (min, max) = ((&self.min).max(&other.min), (&self.max).min(&other.max));
        (min < max).then(|| Self {
            min: min.clone(),
            max: max.clone(),
        })
    }

    /// The positions of those among sorted, disjoint spans that share a key with this one.
    pub(crate) fn find_in<T>(
        &self,
        sorted: &[T],
        span: impl Fn(&T) -> &Self,
    ) -> std::ops::Range<usize> {
        let first = sorted.partition_point(|item| span(item).max <= self.min);
        let end =
            sorted.partition_point(|item| span(item).min < self.max || span(item).min <= self.min);
        first..end.max(first)
    }

    pub(super) fn feed_range(&self) -> Result<FeedRange> {
        FeedRange::new(self.min.clone(), self.max.clone())
            .map_err(|_| invalid!("{self} is no key range"))
    }

    /// Reads `partitioning.feedRangeFilter`.
    pub(crate) fn parse_list(text: &str) -> Result<Vec<Self>> {
        let parse = |entry: &str| {
            let (min, max) = entry.split_once('-')?;
            let bound = |hex: &str| EffectivePartitionKey::try_from(hex.trim().to_uppercase()).ok();
            Some(Self {
                min: bound(min)?,
                max: bound(max)?,
            })
            .filter(|span| span.min < span.max)
        };
        let spans = text.split(',').map(|entry| {
            parse(entry).ok_or_else(|| {
                invalid!(
                    "option {} takes hexadecimal min-max pairs, such as '-20,30-FF', not '{}'",
                    key::RANGE_FILTER.name,
                    excerpt(entry)
                )
            })
        });
        Ok(Self::union(spans.collect::<Result<_>>()?))
    }

    /// The fewest spans that cover the same keys, in order.
    pub(crate) fn union(mut spans: Vec<Self>) -> Vec<Self> {
        spans.sort();
        let mut merged: Vec<Self> = Vec::new();
        for span in spans {
            match merged.last_mut() {
                Some(last) if span.min <= last.max => last.max = span.max.max(last.max.clone()),
                _ => merged.push(span),
            }
        }
        merged
    }

    /// Cuts sorted spans into `wanted` in all, the wider ones more often, where they can be cut.
    ///
    /// The cuts are the hashes of made-up keys, so they are valid under every hash version.
    pub(crate) fn subdivide(
        spans: &[Self],
        wanted: usize,
        definition: &PartitionKeyDefinition,
    ) -> Result<Vec<Self>> {
        let mut inside: Vec<Vec<EffectivePartitionKey>> = vec![Vec::new(); spans.len()];
        for number in 0..(64 * wanted).max(4096) {
            let hash = Key::new(vec![number.into()], definition)?.span.min;
            let at = spans.partition_point(|span| span.max <= hash);
            if spans.get(at).is_some_and(|span| span.min < hash) {
                inside[at].push(hash);
            }
        }
        let mut parts = vec![1; spans.len()];
        for _ in spans.len()..wanted {
            let can_be_cut = (0..spans.len()).filter(|at| parts[*at] < inside[*at].len());
            if let Some(widest) = can_be_cut.max_by_key(|at| inside[*at].len() / parts[*at]) {
                parts[widest] += 1;
            }
        }
        let mut pieces = Vec::new();
        for ((span, mut hashes), parts) in spans.iter().zip(inside).zip(parts) {
            hashes.sort();
            let mut min = span.min.clone();
            for max in (1..parts)
                .map(|part| &hashes[part * hashes.len() / parts])
                .chain([&span.max])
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

/// As `partitioning.feedRangeFilter` takes it.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Trailing zero bytes do not change a bound.
        let short =
            |bound: &EffectivePartitionKey| bound.to_hex().trim_end_matches("00").to_owned();
        write!(f, "{}-{}", short(&self.min), short(&self.max))
    }
}
