//! Merges the results of a custom query's partial queries, as the service would.

use std::cmp::Ordering;

use indexmap::IndexMap;
use serde_json::{Map, Value};

use super::clauses::VALUE_COLUMN;
use super::grouping::{Column, Grouping};
use crate::json::text::{exact_integer, push_json, push_number};

/// The merged state of one result column in one group.
#[derive(Debug, Clone, Default)]
struct AggregateState {
    count: u64,
    value: Option<Value>,
    whole_sum: i128,
    fractional_sum: f64,
    /// An input had the wrong type, which makes the aggregate undefined.
    is_undefined: bool,
}

/// Merges the rows that the partial queries return.
pub(crate) struct Groups<'a> {
    grouping: &'a Grouping,
    /// The state of each result column, by group key.
    groups: IndexMap<Vec<u8>, Vec<AggregateState>>,
}

impl<'a> Groups<'a> {
    /// Starts a merge. Without GROUP BY there is always one group, even if no row is added.
    pub(crate) fn new(grouping: &'a Grouping) -> Self {
        let mut groups = IndexMap::new();
        if grouping.keys == 0 {
            groups.insert(
                Vec::new(),
                vec![AggregateState::default(); grouping.columns.len()],
            );
        }
        Self { grouping, groups }
    }

    pub(crate) fn len(&self) -> usize {
        self.groups.len()
    }

    /// Merges one row of a partial query into its group.
    pub(crate) fn add(&mut self, partial: &Value) {
        let mut group_key = Vec::new();
        for at in 0..self.grouping.keys {
            // Missing and null are separate groups.
            if let Some(key) = partial.get(format!("k{at}")) {
                push_group_key(key, &mut group_key);
            }
            group_key.push(b',');
        }
        let columns = &self.grouping.columns;
        let states = self
            .groups
            .entry(group_key)
            .or_insert_with(|| vec![AggregateState::default(); columns.len()]);
        for (
            state,
            Column {
                function, item: at, ..
            },
        ) in states.iter_mut().zip(columns)
        {
            let count =
                |prefix: char| partial[format!("{prefix}{at}")].as_f64().unwrap_or(0.0) as u64;
            let value = partial.get(format!("v{at}"));
            state.count += count('n');
            match (function, value) {
                (None, _) => state.value = value.cloned(),
                (Some("COUNT"), _) => {}
                _ if count('n') == 0 => {}
                (_, None | Some(Value::Array(_) | Value::Object(_))) => state.is_undefined = true,
                (Some(function @ ("MIN" | "MAX")), Some(value)) => {
                    let better = if *function == "MIN" {
                        Ordering::Less
                    } else {
                        Ordering::Greater
                    };
                    if state
                        .value
                        .as_ref()
                        .is_none_or(|best| compare(value, best) == better)
                    {
                        state.value = Some(value.clone());
                    }
                }
                (_, Some(sum)) => {
                    match (
                        sum.as_i64(),
                        sum.as_f64().filter(|_| count('m') == count('n')),
                    ) {
                        (_, None) => state.is_undefined = true,
                        (Some(whole), _) => state.whole_sum += i128::from(whole),
                        (None, Some(fraction)) => state.fractional_sum += fraction,
                    }
                }
            }
        }
    }

    /// Returns the result rows, with OFFSET and LIMIT applied.
    pub(crate) fn finish(self) -> Vec<Value> {
        let Grouping {
            columns,
            is_value,
            offset,
            limit,
            ..
        } = self.grouping;
        let row = |states: Vec<AggregateState>| {
            let members = states.into_iter().zip(columns).filter_map(
                |(state, Column { name, function, .. })| {
                    Some((
                        if *is_value { VALUE_COLUMN } else { name }.to_owned(),
                        state.result(*function)?,
                    ))
                },
            );
            let members: Map<String, Value> = members.collect();
            match members.get(VALUE_COLUMN).filter(|_| *is_value) {
                Some(object @ Value::Object(_)) => Some(object.clone()),
                None if *is_value => None,
                _ => Some(Value::Object(members)),
            }
        };
        self.groups
            .into_values()
            .filter_map(row)
            .skip(*offset)
            .take(*limit)
            .collect()
    }
}

impl AggregateState {
    /// The column's final value, or `None` if it is undefined.
    fn result(self, function: Option<&str>) -> Option<Value> {
        let sum = self.whole_sum as f64 + self.fractional_sum;
        match function {
            Some("COUNT") => Some(self.count.into()),
            _ if self.is_undefined => None,
            Some("AVG") => (self.count > 0).then(|| (sum / self.count as f64).into()),
            Some("SUM") => match i64::try_from(self.whole_sum) {
                Ok(whole) if self.fractional_sum == 0.0 => Some(whole.into()),
                _ => Some(exact_integer(sum).map_or(sum.into(), Value::from)),
            },
            _ => self.value,
        }
    }
}

/// Appends text that is the same for all the values which the service puts in one group.
fn push_group_key(value: &Value, out: &mut Vec<u8>) {
    match value {
        Value::Number(number) => push_number(number.to_string().as_bytes(), out),
        Value::Array(items) => {
            out.push(b'[');
            for item in items {
                push_group_key(item, out);
            }
            out.push(b']');
        }
        Value::Object(members) => {
            let mut members: Vec<_> = members.iter().collect();
            members.sort_by_key(|(name, _)| *name);
            out.push(b'{');
            for (name, member) in members {
                push_json(name, out);
                push_group_key(member, out);
            }
            out.push(b'}');
        }
        other => out.extend_from_slice(other.to_string().as_bytes()),
    }
    out.push(b' ');
}

/// Orders values as Microsoft's SDKs do when merging: null, false, true, numbers, then strings in
/// UTF-16 order.
fn compare(a: &Value, b: &Value) -> Ordering {
    let rank = |value: &Value| match value {
        Value::Null => 0,
        Value::Bool(flag) => 1 + u8::from(*flag),
        Value::Number(_) => 3,
        _ => 4,
    };
    match (a, b, a.as_f64().zip(b.as_f64())) {
        (Value::String(a), Value::String(b), _) => a.encode_utf16().cmp(b.encode_utf16()),
        (.., Some((x, y))) => x.total_cmp(&y).then(a.as_i64().cmp(&b.as_i64())),
        _ => rank(a).cmp(&rank(b)),
    }
}
