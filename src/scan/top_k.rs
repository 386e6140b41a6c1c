//! The ORDER BY with LIMIT that a scan sends to each range, and the queries that complete it.
//!
//! DataFusion's sort stays above the scan, so the scan need only return a superset of the first k
//! rows. The service is asked to sort only the values that have their column's own JSON type. It
//! could drop or misplace the others, so separate queries fetch them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use serde::{Deserialize, Serialize};

use crate::json::decode::{Output, Source};
use crate::json::path::Path;
use crate::json::time::TimeMode;
use crate::query::index::OrderedPath;
use crate::query::predicate::{Comparison, Kind, Predicate, Test};
use crate::query::property::{Property, Shape};
use crate::query::sql;
use crate::query::value::Value;

/// A sort of which the first `k` rows are needed. The field names are part of the plans that are
/// sent to workers.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TopK {
    /// The sort keys that the service sorts by: the first, and more if a composite index has them.
    pub(super) keys: Vec<OrderedPath>,
    /// The paths that such an index has before the keys. The filter gives each a single value.
    pub(super) fixed: Vec<OrderedPath>,
    /// The first key's NULLs come before its values.
    pub(super) has_nulls_first: bool,
    /// The sort has further keys that break ties, so every row that ties for the last place is
    /// needed.
    pub(super) needs_ties: bool,
    pub(super) k: usize,
}

impl TopK {
    /// A sort by one path, which needs no NULLs unless there are too few values.
    pub(super) fn by(key: OrderedPath, k: usize) -> Self {
        Self {
            keys: vec![key],
            fixed: Vec::new(),
            has_nulls_first: false,
            needs_ties: false,
            k,
        }
    }

    /// Whether loading k rows twice is sure to be cheaper than loading `documents` once.
    pub(super) fn is_few_of(&self, documents: usize) -> bool {
        3 * self.k < documents
    }

    /// Whether any k rows will do among those whose first key is NULL.
    pub(super) fn takes_any_nulls(&self) -> bool {
        self.keys.len() == 1 && !self.needs_ties
    }

    /// The same top-k without its composite index, if it uses one.
    pub(super) fn without_composite_index(&self) -> Option<Self> {
        (self.fixed.len() + self.keys.len() > 1).then(|| Self {
            keys: self.keys[..1].to_vec(),
            fixed: Vec::new(),
            needs_ties: !self.takes_any_nulls(),
            ..*self
        })
    }
}

/// A sort key, as the table reads it.
#[derive(Debug)]
pub(super) struct SortColumn {
    pub(super) property: Property,
    pub(super) output: Output,
    pub(super) is_descending: bool,
}

impl SortColumn {
    pub(super) fn new(key: &OrderedPath, table_schema: &Schema, time: TimeMode) -> Self {
        let data_type = type_at(table_schema, &key.path).unwrap_or(&DataType::Null);
        Self {
            property: Property::new(key.path.clone(), data_type, time),
            output: Output {
                source: Source::Property(key.path.clone()),
                field: Arc::new(Field::new(key.path.to_string(), data_type.clone(), true)),
            },
            is_descending: key.is_descending,
        }
    }

    /// Whether the service orders the sortable values as SQL does, but for rare ones that can be
    /// recognised. Otherwise its order only suggests a bound, up to which all rows are fetched.
    pub(super) fn has_exact_order(&self) -> bool {
        self.property.is_not_null().is_exact
    }

    /// Matches the documents that the service sorts.
    fn sortable(&self) -> Predicate {
        let path = &self.property.path;
        let compare = |order, text: &str| Test::Compare(order, Value::Text(text.into())).on(path);
        match self.property.shape {
            Shape::Text { .. } => Test::Is(Kind::String).on(path),
            // A time in text begins with a digit, and `:` is the character after `9`.
            Shape::Instant { .. } => Predicate::any([
                Predicate::all([
                    compare(Comparison::AtLeast, "0"),
                    compare(Comparison::Less, ":"),
                ]),
                Test::Is(Kind::Number).on(path),
            ]),
            _ => self.property.is_not_null().predicate,
        }
    }

    /// Matches at least the documents whose value is NULL or is not sortable.
    pub(super) fn unsortable(&self) -> Predicate {
        match self.property.shape {
            Shape::Text { .. } => Test::Is(Kind::String).not_on(&self.property.path),
            _ => self.property.is_null().predicate,
        }
    }

    /// Matches the values that are neither NULL nor sortable: a text column also reads non-strings,
    /// as their JSON text, and these can sort anywhere.
    pub(super) fn non_strings(&self) -> Predicate {
        match self.property.shape {
            Shape::Text { .. } => {
                Predicate::all([self.property.is_not_null().predicate, self.unsortable()])
            }
            _ => Predicate::FALSE,
        }
    }

    /// Matches at least the sortable documents that do not come after `last`, if there is one.
    fn up_to(&self, last: Option<&ScalarValue>) -> Predicate {
        let order = if self.is_descending {
            Comparison::AtLeast
        } else {
            Comparison::AtMost
        };
        let bound = last.map(|last| self.property.compare_closely(order, last));
        Predicate::all([self.sortable()].into_iter().chain(bound))
    }
}

/// The type of a column, or of a field within it.
fn type_at<'a>(schema: &'a Schema, path: &Path) -> Option<&'a DataType> {
    let (column, names) = path.0.split_first()?;
    let column = schema.field_with_name(column).ok()?.data_type();
    names.iter().try_fold(column, |parent, name| match parent {
        DataType::Struct(fields) => Some(fields.find(name)?.1.data_type()),
        _ => None,
    })
}

/// Builds the queries of a top-k. The conditions that it returns are to be added to the filter.
#[derive(Debug)]
pub(super) struct SortQueries {
    pub(super) top_k: TopK,
    /// One for each of the top-k's keys, so there is at least one.
    pub(super) columns: Vec<SortColumn>,
}

impl SortQueries {
    pub(super) fn new(top_k: TopK, table_schema: &Schema, time: TimeMode) -> Self {
        let column = |key| SortColumn::new(key, table_schema, time);
        Self {
            columns: top_k.keys.iter().map(column).collect(),
            top_k,
        }
    }

    pub(super) fn first(&self) -> &SortColumn {
        &self.columns[0]
    }

    /// The sorted query for one range. It allows k + 1 rows, because the extra row shows whether
    /// the range has more.
    pub(super) fn sorted(&self, select_list: &str, filter: &Predicate) -> sql::Query {
        let sortable = self.columns.iter().map(SortColumn::sortable);
        let filter = Predicate::all([filter.clone()].into_iter().chain(sortable));
        let TopK { fixed, keys, k, .. } = &self.top_k;
        sql::Query::select(&format!("TOP {} {select_list}", k + 1), &filter)
            .followed_by(&sql::order_by(fixed.iter().chain(keys)))
    }

    /// Matches at least the documents whose first key is NULL, among those that match `filter`.
    pub(super) fn nulls(&self, filter: &Predicate) -> Predicate {
        let property = &self.first().property;
        let not_null = property.is_not_null();
        if not_null.is_exact && filter.guarantees(&not_null.predicate) {
            Predicate::FALSE
        } else {
            property.is_null().predicate
        }
    }

    /// Matches at least the documents whose first key is sortable and does not come after that of
    /// `last`, the k-th row. With no such row, it has no bound.
    pub(super) fn up_to(&self, last: Option<&[ScalarValue]>) -> Predicate {
        self.first().up_to(last.and_then(<[_]>::first))
    }

    /// Matches those of [`Self::up_to`] that the sorted query leaves out because of a later key.
    pub(super) fn with_unsortable_key(&self, last: Option<&[ScalarValue]>) -> Predicate {
        let later = self.columns[1..].iter().map(SortColumn::unsortable);
        Predicate::all([self.up_to(last), Predicate::any(later)])
    }

    /// Matches at least the sortable documents whose keys equal those of `last`.
    pub(super) fn ties(&self, last: &[ScalarValue]) -> Predicate {
        Predicate::all(self.columns.iter().zip(last).flat_map(|(column, value)| {
            [column.sortable(), column.property.is_in(&[value]).predicate]
        }))
    }
}
