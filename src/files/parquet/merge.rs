//! Finds one type for a column that has several in a table's files, by the rules for documents.
//!
//! A file in which the column has only NULLs has no say. Numbers are widened, objects get all their
//! fields, and values of mixed kinds become text.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, TimeUnit};
use datafusion::logical_expr::type_coercion::binary::binary_numeric_coercion;
use datafusion::object_store::ObjectMeta;
use indexmap::IndexMap;

use super::file_schema::FileSchema;
use crate::error::{Result, invalid};
use crate::json::is_text;
use crate::warning::warning;

pub(super) struct MergedSchema {
    pub(super) schema: Schema,
    /// The columns that have another type in some file.
    pub(super) converted: Vec<String>,
}

/// The columns that have become text, each with the two types that made it so.
type Conflicts = BTreeMap<String, String>;

/// Merges the schemas of `files`, and warns of the columns that become text. Fails if one of those
/// holds bytes, which DataFusion would take for UTF-8 unchecked.
pub(super) fn merge(files: &[ObjectMeta], schemas: &[FileSchema]) -> Result<MergedSchema> {
    // For each column: its field in the first file that has it, its merged type, and its files.
    let mut columns: IndexMap<&String, (Field, Seen, usize)> = IndexMap::new();
    let (mut conflicts, mut metadata) = (Conflicts::new(), HashMap::new());
    let mut with_bytes = None;
    for (file, schema) in files.iter().zip(schemas) {
        metadata.extend(schema.stored.metadata().clone());
        let mut empty_leaves = schema.empty_leaves.iter().copied();
        for stored in schema.stored.fields() {
            let field = schema.shown(stored);
            let seen = Seen::of(field.data_type(), &mut empty_leaves);
            let Some((first, known, count)) = columns.get_mut(stored.name()) else {
                columns.insert(stored.name(), (Field::clone(&field), seen, 1));
                continue;
            };
            *count += 1;
            first.set_nullable(first.is_nullable() || field.is_nullable());
            known.add(seen, stored.name(), &mut |column, before, here| {
                let why = || {
                    format!(
                        "{here} in /{}, and {before} in a file before",
                        file.location
                    )
                };
                if is_binary(before) || is_binary(here) {
                    with_bytes.get_or_insert_with(|| format!("column {column} is {}", why()));
                }
                conflicts.entry(column.to_owned()).or_insert_with(why);
            });
        }
    }
    if let Some(conflict) = with_bytes {
        return Err(invalid!("{conflict}: read the files apart"));
    }
    for (column, why) in conflicts {
        warning!("column {column} is read as text, since it is {why}");
    }
    let fields: Fields = (columns.into_values())
        .map(|(first, seen, count)| {
            let is_nullable = first.is_nullable() || count < schemas.len();
            first
                .with_data_type(seen.data_type)
                .with_nullable(is_nullable)
        })
        .collect();
    let types: HashMap<_, _> = fields
        .iter()
        .map(|it| (it.name(), it.data_type()))
        .collect();
    let mut converted: Vec<String> = (schemas.iter().flat_map(|file| file.stored.fields()))
        .filter(|stored| types.get(stored.name()) != Some(&stored.data_type()))
        .map(|stored| stored.name().clone())
        .collect();
    converted.sort();
    converted.dedup();
    Ok(MergedSchema {
        schema: Schema::new_with_metadata(fields, metadata),
        converted,
    })
}

/// A type, and which of its parts have had a value.
struct Seen {
    data_type: DataType,
    /// Whether it is a leaf that has had only NULLs.
    is_empty: bool,
    /// The fields of an object, the item of an array, or the entry of a map.
    children: IndexMap<String, Seen>,
}

/// Is told a column's name, its type so far, and the type that conflicts with that.
type OnConflict<'a> = dyn FnMut(&str, &DataType, &DataType) + 'a;

impl Seen {
    #[recursive::recursive]
    fn of(data_type: &DataType, empty_leaves: &mut dyn Iterator<Item = bool>) -> Self {
        let children = match (data_type, item_of(data_type)) {
            (DataType::Struct(fields), _) => (fields.iter())
                .map(|field| {
                    (
                        field.name().clone(),
                        Self::of(field.data_type(), empty_leaves),
                    )
                })
                .collect(),
            (_, Some(item)) => [(String::new(), Self::of(item.data_type(), empty_leaves))].into(),
            (_, None) => IndexMap::new(),
        };
        Self {
            data_type: data_type.clone(),
            is_empty: children.is_empty()
                && (empty_leaves.next() == Some(true) || data_type.is_null()),
            children,
        }
    }

    #[recursive::recursive]
    fn add(&mut self, other: Self, name: &str, on_conflict: &mut OnConflict<'_>) {
        use DataType::{Map, Struct};
        if other.is_empty {
            return;
        }
        let (a, b) = (&self.data_type, &other.data_type);
        let is_same_shape = match (a, b) {
            (Struct(_), Struct(_)) | (Map(..), Map(..)) => true,
            (Map(..), _) | (_, Map(..)) => false,
            _ => item_of(a).is_some() && item_of(b).is_some(),
        };
        if self.is_empty {
            *self = other;
        } else if is_same_shape {
            self.add_children(other, name, on_conflict);
        } else {
            self.data_type = common_type(a, b).unwrap_or_else(|| {
                on_conflict(name, a, b);
                DataType::Utf8View
            });
            self.children.clear();
        }
    }

    fn add_children(&mut self, other: Self, name: &str, on_conflict: &mut OnConflict<'_>) {
        let is_equal = self.data_type == other.data_type;
        for (child, seen) in other.children {
            let path = [name, &child].join(if child.is_empty() { "" } else { "." });
            match self.children.get_mut(&child) {
                Some(known) => known.add(seen, &path, on_conflict),
                None => drop(self.children.insert(child, seen)),
            }
        }
        if is_equal {
            return;
        }
        let field = |(name, seen): (&String, &Self)| Field::new(name, seen.data_type.clone(), true);
        let fields: Vec<Field> = self.children.iter().map(field).collect();
        self.data_type = match (&self.data_type, fields.first().map(Field::data_type)) {
            (DataType::Struct(_), _) | (_, None) => DataType::Struct(fields.into()),
            (DataType::Map(entry, _), Some(DataType::Struct(pair))) => {
                // A map's entries and their keys are never NULL.
                let pair = pair.iter().zip([false, true]);
                let pair =
                    pair.map(|(it, is_nullable)| Field::clone(it).with_nullable(is_nullable));
                let entry = Field::new(entry.name(), DataType::Struct(pair.collect()), false);
                DataType::Map(Arc::new(entry), false)
            }
            (_, Some(item)) => DataType::new_list(item.clone(), true),
        };
    }
}

/// Returns the item of an array, or the entry of a map.
pub(super) fn item_of(data_type: &DataType) -> Option<&FieldRef> {
    match data_type {
        DataType::List(item)
        | DataType::LargeList(item)
        | DataType::FixedSizeList(item, _)
        | DataType::ListView(item)
        | DataType::LargeListView(item)
        | DataType::Map(item, _) => Some(item),
        _ => None,
    }
}

/// Returns the type that holds the values of two that are not nested, if they are of one kind.
pub(super) fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Date32, Date64, Dictionary, Time32, Time64, Timestamp};
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => {
            common_type(values, other)
        }
        _ if is_text(a) && is_text(b) => Some(DataType::Utf8View),
        _ if is_binary(a) && is_binary(b) => Some(DataType::BinaryView),
        _ if !a.is_numeric() || !b.is_numeric() => match (a, b) {
            (Timestamp(a, zone), Timestamp(b, other_zone)) => {
                // A time without a zone is in UTC, and would be shifted by a cast to another.
                let utc = (zone.is_some() || other_zone.is_some()).then(|| "+00:00".into());
                Some(Timestamp(
                    *a.max(b),
                    if zone == other_zone {
                        zone.clone()
                    } else {
                        utc
                    },
                ))
            }
            (Date32 | Date64, time @ Timestamp(..)) | (time @ Timestamp(..), Date32 | Date64) => {
                Some(time.clone())
            }
            (Date32 | Date64, Date32 | Date64) => Some(Date64),
            (Time32(a) | Time64(a), Time32(b) | Time64(b)) => {
                Some(Time64((*a.max(b)).max(TimeUnit::Microsecond)))
            }
            _ => None,
        },
        _ if a.is_floating() || b.is_floating() => Some(DataType::Float64),
        _ => wider_exact_type(a, b),
    }
}

/// Returns the type for integers or decimals of two types, or `None` if it would have to drop digits.
fn wider_exact_type(a: &DataType, b: &DataType) -> Option<DataType> {
    // The digits before the point and after it.
    let digits = |it: &DataType| match *it {
        DataType::Decimal32(all, scale)
        | DataType::Decimal64(all, scale)
        | DataType::Decimal128(all, scale)
        | DataType::Decimal256(all, scale) => (i16::from(all) - i16::from(scale), scale),
        _ => (20, 0),
    };
    if a.is_integer() && b.is_integer() {
        return binary_numeric_coercion(a, b);
    }
    let ((whole_a, scale_a), (whole_b, scale_b)) = (digits(a), digits(b));
    let scale = scale_a.max(scale_b);
    match u8::try_from(whole_a.max(whole_b) + i16::from(scale)).ok()? {
        all @ ..=38 => Some(DataType::Decimal128(all, scale)),
        all @ ..=76 => Some(DataType::Decimal256(all, scale)),
        _ => None,
    }
}

fn is_binary(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_binary(values),
        other => other.is_binary() || matches!(other, DataType::FixedSizeBinary(_)),
    }
}
