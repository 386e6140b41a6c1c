//! Aggregates as a query for each range, and the checks that its answers must pass.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use super::predicate::{Kind, Predicate, Test};
use super::property::{Property, Shape};
use super::sql::{Query, can_spell, property};
use super::value::has_one_order;
use crate::json::EXACT_INTEGERS;
use crate::json::path::Path;

/// The service's limit for a GROUP BY.
const MAX_GROUPED_AGGREGATES: usize = 21;
const MAX_SELECT_ITEMS: usize = 256;

/// One column of DataFusion's partial state. The numbers are positions among the scan's columns.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Measure {
    Key(usize),
    CountAll,
    Count(usize),
    /// The count that divides an average. It is NULL for no values, where 0 would give NaN.
    Divisor(usize),
    /// `is_exact` for a sum of integers, as opposed to one that feeds an average.
    Sum {
        column: usize,
        is_exact: bool,
    },
    Min(usize),
    Max(usize),
}

/// The positions, in the SELECT list, of what is asked about one column.
#[derive(Debug, Clone, Copy, Default)]
struct ItemPositions {
    count: Option<usize>,
    sum: Option<usize>,
    min: Option<usize>,
    max: Option<usize>,
    magnitude: Option<usize>,
    misfits: Option<usize>,
    misfit_id: Option<usize>,
    /// Values of a text column that are not strings.
    non_strings: Option<usize>,
}

#[derive(Debug)]
pub(crate) struct PartialQuery {
    measures: Arc<[Measure]>,
    columns: Vec<Property>,
    /// Holds the parameters of the SELECT list.
    base: Query,
    items: Vec<String>,
    aggregates: usize,
    positions: Vec<ItemPositions>,
    count_all: Option<usize>,
    keys: Vec<(usize, usize)>,
}

/// Values of one column that the service passed over.
#[derive(Debug)]
pub(crate) struct Misfits {
    pub(crate) column: usize,
    pub(crate) count: u64,
    pub(crate) id: Option<String>,
}

impl PartialQuery {
    /// None if the service cannot give SQL's answer.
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
        let has_valid_paths = query.columns.iter().all(|column| can_spell(&column.path));
        let is_allowed = query.keys.is_empty() || query.aggregates <= MAX_GROUPED_AGGREGATES;
        (has_valid_paths && is_allowed && query.items.len() <= MAX_SELECT_ITEMS).then_some(query)
    }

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

    fn add_measure(&mut self, measure: Measure) -> Option<()> {
        let at = match measure {
            Measure::CountAll => {
                self.count_all = Some(self.add_aggregate("COUNT", &Predicate::TRUE, "1"));
                return Some(());
            }
            Measure::Key(at)
            | Measure::Count(at)
            | Measure::Divisor(at)
            | Measure::Min(at)
            | Measure::Max(at) => at,
            Measure::Sum { column, .. } => column,
        };
        let column = self.columns.get(at)?.clone();
        let subject = property(&column.path);
        if measure == Measure::Key(at) {
            // Grouping by `id` would return every document anyway.
            if matches!(column.shape, Shape::Container(_) | Shape::Opaque) || column.path.is("id") {
                return None;
            }
            let item = self.add_item(subject);
            self.keys.push((at, item));
            return Some(());
        }
        let mut fits = Some(column.fits()).filter(|fits| fits.is_exact)?.predicate;
        self.positions[at].count = Some(self.add_aggregate("COUNT", &fits, "1"));
        let is_number = matches!(column.shape, Shape::Integer { .. } | Shape::Float);
        match measure {
            Measure::Sum { is_exact, .. } => {
                if !is_number {
                    return None;
                }
                self.positions[at].sum = Some(self.add_aggregate("SUM", &fits, &subject));
                if is_exact {
                    // Adding a half makes it a double: the least integer has no integer magnitude.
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

    /// The service's aggregates skip `undefined`, but a null or a string spoils a sum.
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

    fn add_item(&mut self, item: String) -> usize {
        self.items
            .iter()
            .position(|known| *known == item)
            .unwrap_or_else(|| {
                self.items.push(item);
                self.items.len() - 1
            })
    }

    /// A lone count goes as a bare value, the shape that the service answers from its index.
    fn is_select_value(&self) -> bool {
        self.items.len() == 1 && self.keys.is_empty()
    }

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

    pub(crate) fn path(&self, column: usize) -> &Path {
        &self.columns[column].path
    }

    pub(crate) fn counts_misfits(&self, column: usize) -> bool {
        self.positions[column].misfits.is_some()
    }

    fn item_value<'a>(&self, row: &'a Json, item: Option<usize>) -> &'a Json {
        match item {
            Some(_) if self.is_select_value() => row,
            Some(at) => &row[format!("a{at}")],
            None => &Json::Null,
        }
    }

    fn count(&self, row: &Json, item: Option<usize>) -> Option<u64> {
        let count = self
            .item_value(row, item)
            .as_f64()
            .filter(|n| *n >= 0.0 && n.fract() == 0.0)?;
        Some(count as u64)
    }

    /// A value for each measure, from one row of a reply. None if it cannot be trusted to equal
    /// what DataFusion would compute.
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
                // The service may group objects that differ in order, and numbers that differ past 2^53.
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
            // The service adds doubles, which is exact while no running total reaches 2^53.
            (Measure::Sum { is_exact: true, .. }, _) => {
                let largest = self.item_value(row, positions.magnitude).as_f64()? + 1.0;
                value.is_number() && largest * (count as f64) < EXACT_INTEGERS as f64
            }
            (Measure::Sum { .. }, _) | (_, Shape::Float) => value.is_number(),
            (_, Shape::Integer { .. }) => value.is_number() && !is_imprecise(value),
            _ => {
                has_one_order(value.as_str()?)
                    && (positions.non_strings.is_none()
                        || self.count(row, positions.non_strings)? == 0)
            }
        };
        is_trusted.then(|| value.clone())
    }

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

fn is_imprecise(value: &Json) -> bool {
    value
        .as_f64()
        .is_some_and(|number| number.abs() >= EXACT_INTEGERS as f64)
}
