//! Builds the one query that computes all the partial aggregates of a range, and validates its
//! results. It loads every document that matches: `index_aggregate` has the forms that load none.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::predicate::{Kind, Predicate, Test};
use super::property::{Property, Shape};
use super::sql::{Query, can_quote, property};
use super::value::sorts_same_in_utf16;
use crate::json::EXACT_INTEGER_LIMIT;

/// The service's limit on the number of aggregates in a query with GROUP BY.
pub(crate) const MAX_GROUPED_AGGREGATES: usize = 21;
/// An aggregation that needs a longer SELECT list is not pushed down.
const MAX_SELECT_ITEMS: usize = 256;

/// One column of DataFusion's partial aggregate state. Each number is the index of a column of the
/// scan.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Measure {
    /// A grouping key.
    Key(usize),
    CountAll,
    Count(usize),
    /// The count of an average. It is NULL if there are no values, because 0 would give NaN.
    Divisor(usize),
    /// A sum. `is_exact` is set for a sum of integers, and not for the sum of an average.
    Sum {
        column: usize,
        is_exact: bool,
    },
    Min(usize),
    Max(usize),
}

impl Measure {
    /// The column that the measure reads, if any.
    pub(crate) fn column(self) -> Option<usize> {
        match self {
            Self::CountAll => None,
            Self::Key(column)
            | Self::Count(column)
            | Self::Divisor(column)
            | Self::Sum { column, .. }
            | Self::Min(column)
            | Self::Max(column) => Some(column),
        }
    }

    /// Whether this is a minimum or a maximum.
    pub(crate) fn is_extreme(self) -> bool {
        matches!(self, Self::Min(_) | Self::Max(_))
    }
}

/// The positions in the SELECT list of the aggregates over one column.
#[derive(Debug, Clone, Copy, Default)]
struct ItemPositions {
    count: Option<usize>,
    sum: Option<usize>,
    min: Option<usize>,
    max: Option<usize>,
    /// The largest absolute value, which shows whether a sum of integers is exact.
    magnitude: Option<usize>,
    /// The number of misfits.
    misfits: Option<usize>,
    /// The id of one document with a misfit.
    misfit_id: Option<usize>,
    /// The number of values in a text column that are not strings.
    non_strings: Option<usize>,
}

/// A query for partial aggregates, which also converts its result rows to DataFusion's state.
#[derive(Debug)]
pub(crate) struct PartialQuery {
    measures: Arc<[Measure]>,
    columns: Vec<Property>,
    /// A query without text that holds the parameters of the SELECT list.
    base: Query,
    /// The distinct expressions of the SELECT list.
    items: Vec<String>,
    /// How many of `items` are aggregates.
    aggregates: usize,
    /// One entry for each of `columns`.
    positions: Vec<ItemPositions>,
    count_all: Option<usize>,
    /// For each grouping key, its index in `columns` and its index in `items`.
    keys: Vec<(usize, usize)>,
}

/// The misfits of one column, which the service left out of its aggregates.
#[derive(Debug)]
pub(crate) struct Misfits {
    pub(crate) column: usize,
    pub(crate) count: u64,
    /// The id of one document that has such a value.
    pub(crate) id: Option<String>,
}

impl PartialQuery {
    /// Returns `None` if the service cannot compute these measures with SQL's semantics.
    pub(crate) fn new(measures: &[Measure], columns: Vec<Property>) -> Option<Self> {
        let mut query = Self {
            measures: measures.into(),
            positions: vec![ItemPositions::default(); columns.len()],
            columns,
            base: Query::default(),
            items: Vec::new(),
            aggregates: 0,
            count_all: None,
            keys: Vec::new(),
        };
        for measure in measures {
            query.add_measure(*measure)?;
        }
        query.add_misfit_checks();
        let has_valid_paths = query.columns.iter().all(|column| can_quote(&column.path));
        let is_allowed = query.keys.is_empty() || query.aggregates <= MAX_GROUPED_AGGREGATES;
        (has_valid_paths && is_allowed && query.items.len() <= MAX_SELECT_ITEMS).then_some(query)
    }

    /// Adds a count of misfits for each column whose misfits a predicate can match exactly. Then
    /// adds an example id for each, as far as the limit on aggregates allows.
    fn add_misfit_checks(&mut self) {
        let checks: Vec<(usize, Predicate)> = (self.columns.iter().enumerate())
            .filter(|(_, column)| column.is_null().is_exact)
            .map(|(at, column)| (at, column.misfit()))
            .filter(|(_, misfit)| *misfit != Predicate::FALSE)
            .collect();
        for (at, misfit) in &checks {
            self.positions[*at].misfits = Some(self.add_aggregate("COUNT", misfit, "1"));
        }
        for (at, misfit) in &checks {
            if self.keys.is_empty() || self.aggregates < MAX_GROUPED_AGGREGATES {
                self.positions[*at].misfit_id = Some(self.add_aggregate("MIN", misfit, "c.id"));
            }
        }
    }

    /// Adds the items that a measure needs. Returns `None` if the service cannot compute it.
    fn add_measure(&mut self, measure: Measure) -> Option<()> {
        let Some(at) = measure.column() else {
            self.count_all = Some(self.add_aggregate("COUNT", &Predicate::TRUE, "1"));
            return Some(());
        };
        let column = self.columns.get(at)?.clone();
        let subject = property(&column.path);
        if measure == Measure::Key(at) {
            // Grouping by `id` would return every document anyway.
            if matches!(column.shape, Shape::ObjectOrArray(_) | Shape::Opaque)
                || column.path.is("id")
            {
                return None;
            }
            let item = self.add_item(subject);
            self.keys.push((at, item));
            return Some(());
        }
        let mut fits = Some(column.is_not_null())
            .filter(|fits| fits.is_exact)?
            .predicate;
        self.positions[at].count = Some(self.add_aggregate("COUNT", &fits, "1"));
        let is_number = matches!(column.shape, Shape::Integer { .. } | Shape::Float);
        match measure {
            Measure::Sum { is_exact, .. } => {
                if !is_number {
                    return None;
                }
                self.positions[at].sum = Some(self.add_aggregate("SUM", &fits, &subject));
                if is_exact {
                    // Adding 0.5 converts to a double, because the absolute value of the smallest
                    // integer overflows.
                    self.positions[at].magnitude =
                        Some(self.add_aggregate("MAX", &fits, &format!("ABS({subject} + 0.5)")));
                }
            }
            Measure::Min(_) | Measure::Max(_) => {
                if !is_number && !matches!(column.shape, Shape::Text { .. } | Shape::String) {
                    return None;
                }
                if let Shape::Text { .. } = column.shape {
                    let non_strings =
                        Predicate::all([fits, Test::Is(Kind::String).not_on(&column.path)]);
                    self.positions[at].non_strings =
                        Some(self.add_aggregate("COUNT", &non_strings, "1"));
                    fits = Test::Is(Kind::String).on(&column.path);
                }
                match measure {
                    Measure::Min(_) => {
                        self.positions[at].min = Some(self.add_aggregate("MIN", &fits, &subject))
                    }
                    _ => self.positions[at].max = Some(self.add_aggregate("MAX", &fits, &subject)),
                }
            }
            _ => {}
        }
        Some(())
    }

    /// Adds an aggregate over the documents that match `condition`, and returns its position.
    ///
    /// The other documents contribute `undefined`, which the service skips. A null or a string
    /// would make a sum undefined.
    fn add_aggregate(&mut self, function: &str, condition: &Predicate, argument: &str) -> usize {
        let before = self.items.len();
        let item = match condition {
            Predicate::Constant(true) => format!("{function}({argument})"),
            _ => format!(
                "{function}(({}) ? {argument} : undefined)",
                self.base.condition(condition)
            ),
        };
        let at = self.add_item(item);
        self.aggregates += self.items.len() - before;
        at
    }

    /// Adds an expression to the SELECT list unless it is already there, and returns its position.
    fn add_item(&mut self, item: String) -> usize {
        self.items
            .iter()
            .position(|known| *known == item)
            .unwrap_or_else(|| {
                self.items.push(item);
                self.items.len() - 1
            })
    }

    /// Whether the query uses `SELECT VALUE`. A single count does, because the service answers that
    /// form from its index.
    fn is_select_value(&self) -> bool {
        self.items.len() == 1 && self.keys.is_empty()
    }

    /// The query over the documents that match `filter`.
    pub(crate) fn query(&self, filter: &Predicate) -> Query {
        let aliased = self
            .items
            .iter()
            .enumerate()
            .map(|(at, item)| format!("{item} AS a{at}"));
        let list = if self.is_select_value() {
            format!("VALUE {}", self.items.concat())
        } else {
            aliased.collect::<Vec<_>>().join(", ")
        };
        let query = self.base.clone().complete_select(&list, filter);
        let mut keys: Vec<&str> = self
            .keys
            .iter()
            .map(|(_, item)| self.items[*item].as_str())
            .collect();
        keys.sort_unstable();
        keys.dedup();
        if keys.is_empty() {
            query
        } else {
            query.followed_by(&format!("GROUP BY {}", keys.join(", ")))
        }
    }

    /// Whether the query counts the misfits of a column.
    pub(crate) fn counts_misfits(&self, column: usize) -> bool {
        self.positions[column].misfits.is_some()
    }

    /// The value of a SELECT item in a result row, or null if there is none.
    fn item_value<'a>(&self, row: &'a Json, item: Option<usize>) -> &'a Json {
        match item {
            Some(_) if self.is_select_value() => row,
            Some(at) => &row[format!("a{at}")],
            None => &Json::Null,
        }
    }

    fn count(&self, row: &Json, item: Option<usize>) -> Option<u64> {
        as_count(self.item_value(row, item))
    }

    /// Converts a result row to one value for each measure. Returns `None` if a value might differ
    /// from what DataFusion would compute.
    pub(crate) fn state(&self, row: &Json) -> Option<Vec<Json>> {
        if row.is_object() == self.is_select_value() {
            return None;
        }
        self.measures
            .iter()
            .map(|measure| self.measure_value(row, *measure))
            .collect()
    }

    fn measure_value(&self, row: &Json, measure: Measure) -> Option<Json> {
        let (at, item) = match measure {
            Measure::CountAll => return self.count(row, self.count_all).map(Json::from),
            Measure::Count(at) => return self.count(row, self.positions[at].count).map(Json::from),
            Measure::Divisor(at) => {
                let count = self.count(row, self.positions[at].count)?;
                return Some(Json::from((count > 0).then_some(count)));
            }
            Measure::Key(at) => {
                let key = self.item_value(
                    row,
                    self.keys
                        .iter()
                        .find(|(column, _)| *column == at)
                        .map(|(_, item)| *item),
                );
                // The service may put objects that differ only in member order, or numbers that
                // differ only beyond 2^53, in one group.
                return (!key.is_object() && !key.is_array() && !is_imprecise(key))
                    .then(|| key.clone());
            }
            Measure::Sum { column, .. } => (column, self.positions[column].sum),
            Measure::Min(at) => (at, self.positions[at].min),
            Measure::Max(at) => (at, self.positions[at].max),
        };
        let (positions, value) = (self.positions[at], self.item_value(row, item));
        let count = self.count(row, positions.count)?;
        let is_trusted = match (measure, self.columns[at].shape) {
            _ if count == 0 => return Some(Json::Null),
            (Measure::Sum { is_exact: true, .. }, _) => {
                let largest = self.item_value(row, positions.magnitude).as_f64()?;
                value.is_number() && is_exact_sum(largest, count)
            }
            (Measure::Sum { .. }, _) => value.is_number(),
            (_, shape) => {
                is_trusted_extreme(shape, value)
                    && (positions.non_strings.is_none()
                        || self.count(row, positions.non_strings)? == 0)
            }
        };
        is_trusted.then(|| value.clone())
    }

    /// The misfits that a result row reports.
    pub(crate) fn misfits<'a>(&'a self, row: &'a Json) -> impl Iterator<Item = Misfits> + 'a {
        self.positions
            .iter()
            .enumerate()
            .filter_map(|(column, positions)| {
                let count = self
                    .count(row, positions.misfits)
                    .filter(|count| *count > 0)?;
                Some(Misfits {
                    column,
                    count,
                    id: self
                        .item_value(row, positions.misfit_id)
                        .as_str()
                        .map(str::to_owned),
                })
            })
    }
}

/// Reads the result of a COUNT.
pub(crate) fn as_count(value: &Json) -> Option<u64> {
    let count = value.as_f64().filter(|n| *n >= 0.0 && n.fract() == 0.0)?;
    Some(count as u64)
}

/// Whether the service's sum of `count` integers of at most this magnitude is exact. It adds
/// doubles, which is exact while no running total reaches 2^53.
pub(super) fn is_exact_sum(largest: f64, count: u64) -> bool {
    (largest + 1.0) * (count as f64) < EXACT_INTEGER_LIMIT as f64
}

/// Whether the service's minimum or maximum of a column is also SQL's.
pub(super) fn is_trusted_extreme(shape: Shape, value: &Json) -> bool {
    match shape {
        Shape::Float => value.is_number(),
        Shape::Integer { .. } => value.is_number() && !is_imprecise(value),
        _ => value.as_str().is_some_and(sorts_same_in_utf16),
    }
}

/// Whether a value is a number so large that a double may have rounded it.
fn is_imprecise(value: &Json) -> bool {
    value
        .as_f64()
        .is_some_and(|number| number.abs() >= EXACT_INTEGER_LIMIT as f64)
}
