//! The functions that take values of many types.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::error::Result;

use super::function::{Definition, text};

/// The function that `mode` is made of. It gives the position of an array's most frequent item.
pub(crate) const MOST_FREQUENT: &str = "array_mode_position";

pub(super) const FUNCTIONS: &[Definition] = &[
    Definition {
        names: &["len"],
        usage: "len(text) or len(array)",
        types: |given| match given {
            [only] => Some((
                vec![list(only).map(DataType::List).or_else(|| text(only))?],
                DataType::Int64,
            )),
            _ => None,
        },
        invoke: |arguments| {
            let lengths: Int64Array = match arguments[0].as_list_opt::<i32>() {
                Some(lists) => lists.iter().map(|it| Some(it?.len() as i64)).collect(),
                None => (arguments[0].as_string::<i32>().iter())
                    .map(|it| Some(it?.chars().count() as i64))
                    .collect(),
            };
            Ok(Arc::new(lengths))
        },
    },
    Definition {
        names: &["typeof"],
        usage: "typeof(x)",
        types: |given| (given.len() == 1).then(|| (given.to_vec(), DataType::Utf8)),
        invoke: |arguments| {
            Ok(Arc::new(StringArray::new_repeated(
                sql_name(arguments[0].data_type()),
                arguments[0].len(),
            )))
        },
    },
    Definition {
        names: &[MOST_FREQUENT],
        usage: "array_mode_position(array)",
        types: |given| match given {
            [only] => Some((vec![DataType::List(list(only)?)], DataType::Int64)),
            _ => None,
        },
        invoke: most_frequent,
    },
];

/// Returns the field of an array's items.
fn list(given: &DataType) -> Option<Arc<Field>> {
    match given {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Some(Arc::clone(item))
        }
        _ => None,
    }
}

/// Of several values that are as frequent, it takes the least, so that the order of rows does not matter.
fn most_frequent(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let lists = arguments[0].as_list::<i32>();
    let (items, nulls) = (lists.values(), lists.values().logical_nulls());
    let rows = RowConverter::new(vec![SortField::new(items.data_type().clone())])?
        .convert_columns(&[Arc::clone(items)])?;
    let chosen = lists.offsets().windows(2).enumerate().map(|(list, ends)| {
        let mut counts = BTreeMap::new();
        for at in (ends[0] as usize..ends[1] as usize)
            .filter(|at| nulls.as_ref().is_none_or(|it| it.is_valid(*at)))
        {
            counts
                .entry(rows.row(at))
                .or_insert((0, at as i64 - i64::from(ends[0]) + 1))
                .0 += 1;
        }
        let (_, at) = counts
            .into_values()
            .min_by_key(|(count, _)| Reverse(*count))?;
        lists.is_valid(list).then_some(at)
    });
    Ok(Arc::new(chosen.collect::<Int64Array>()))
}

/// Names a type as DuckDB does.
#[recursive::recursive]
fn sql_name(data_type: &DataType) -> String {
    let name = match data_type {
        _ if let Some(item) = list(data_type) => return sql_name(item.data_type()) + "[]",
        _ if data_type.is_string() => "VARCHAR",
        _ if data_type.is_binary() => "BLOB",
        DataType::Int8 => "TINYINT",
        DataType::Int16 => "SMALLINT",
        DataType::Int32 => "INTEGER",
        DataType::Int64 => "BIGINT",
        DataType::UInt64 => "UBIGINT",
        DataType::Float32 => "FLOAT",
        DataType::Float64 => "DOUBLE",
        DataType::Date32 | DataType::Date64 => "DATE",
        DataType::Time32(_) | DataType::Time64(_) => "TIME",
        DataType::Timestamp(_, None) => "TIMESTAMP",
        DataType::Timestamp(_, Some(_)) => "TIMESTAMP WITH TIME ZONE",
        DataType::Interval(_) | DataType::Duration(_) => "INTERVAL",
        DataType::Map(..) => "MAP",
        // Only the `->` operator returns a union.
        DataType::Union(..) => "JSON",
        DataType::Dictionary(_, values) => return sql_name(values),
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            return format!("DECIMAL({precision},{scale})");
        }
        DataType::Struct(fields) => {
            let fields: Vec<String> = fields
                .iter()
                .map(|it| format!("{} {}", it.name(), sql_name(it.data_type())))
                .collect();
            return format!("STRUCT({})", fields.join(", "));
        }
        other => return other.to_string().to_uppercase(),
    };
    name.to_owned()
}
