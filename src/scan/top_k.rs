//! The ORDER BY with LIMIT that a scan sends to each range.
//!
//! DataFusion's sort stays above the scan, so the scan need only return a superset of the first k
//! rows. The service sorts by the first sort key only.

use datafusion::arrow::datatypes::{DataType, Schema};
use serde::{Deserialize, Serialize};

use crate::json::path::Path;
use crate::json::time::TimeMode;
use crate::query::predicate::{Kind, Predicate, Test};
use crate::query::property::{Property, Shape};
use crate::query::sql;

/// A sort by one property, of which the first `k` rows are needed. The field names are part of the
/// plans that are sent to workers.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct TopK {
    pub(super) path: Path,
    pub(super) is_descending: bool,
    pub(super) has_nulls_first: bool,
    /// The sort has further keys that break ties, so every row that ties for the last place is
    /// needed.
    pub(super) needs_ties: bool,
    pub(super) k: usize,
}

impl TopK {
    /// Returns the property to sort by, and its type in the table.
    pub(super) fn sort_column(
        &self,
        table_schema: &Schema,
        time: TimeMode,
    ) -> (Property, DataType) {
        let mut fields = Some(table_schema.fields());
        let mut data_type = &DataType::Null;
        for name in &self.path.0 {
            data_type = fields
                .and_then(|f| f.find(name))
                .map_or(&DataType::Null, |(_, field)| field.data_type());
            fields = if let DataType::Struct(inner) = data_type {
                Some(inner)
            } else {
                None
            };
        }
        (
            Property::new(self.path.clone(), data_type, time),
            data_type.clone(),
        )
    }

    /// Returns the predicate for the documents that the service sorts: those whose value has the
    /// column's own JSON type.
    pub(super) fn sortable_predicate(column: &Property) -> Predicate {
        match column.shape {
            Shape::Text { .. } => Test::Is(Kind::String).on(&column.path),
            _ => column.is_not_null().predicate,
        }
    }

    /// Builds the query for one range. It asks for k + 1 rows, because the extra row shows whether
    /// the range has more.
    pub(super) fn query(
        &self,
        column: &Property,
        select_list: &str,
        filter: &Predicate,
    ) -> sql::Query {
        let filter = Predicate::all([filter.clone(), Self::sortable_predicate(column)]);
        let direction = if self.is_descending { "DESC" } else { "ASC" };
        sql::Query::select(&format!("TOP {} {select_list}", self.k + 1), &filter).followed_by(
            &format!("ORDER BY {} {direction}", sql::property(&self.path)),
        )
    }
}
