//! Builds one Arrow array from JSON values.

use std::sync::Arc;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use datafusion::arrow::array::{
    ArrayRef, BinaryArray, BooleanArray, BooleanBufferBuilder, FixedSizeListArray, Float64Array,
    Int64Array, ListArray, MapArray, NullArray, NullBufferBuilder, StringArray, StructArray,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, i256};
use jiter::{Jiter, Peek};

use super::object::Object;
use super::scalar::{Scalar, as_type};
use super::{Oddity, Progress, Stop};
use crate::error::{Error, Result, excerpt, invalid};
use crate::json::cursor::{ARRAY, Cursor, OBJECT};
use crate::json::data_type::{integer_range, is_text, map_item};
use crate::json::limits::MAX_NESTING;
use crate::json::path::Path;
use crate::json::text::{parse_integer, push_compact, push_number};
use crate::json::time::TimeMode;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub(super) struct Column {
    pub(super) field: FieldRef,
    pub(super) path: Path,
    /// The least bytes that one value takes, even a null.
    pub(super) width: usize,
    valid: NullBufferBuilder,
    /// The length of `valid`, which is slow to ask for every value.
    rows: usize,
    values: Values,
    misfit: Option<Oddity>,
    other_unit: Option<Oddity>,
}

enum Values {
    Text(Spans),
    Integer {
        values: Vec<i64>,
        min: i128,
        max: i128,
    },
    Float {
        values: Vec<f64>,
        max: f64,
    },
    Boolean(BooleanBufferBuilder),
    Scalar(Scalar, Vec<i256>),
    Binary(Spans, Option<usize>),
    Struct(Object),
    List {
        offsets: Vec<i32>,
        items: Box<Column>,
        length: Option<usize>,
    },
    Map {
        offsets: Vec<i32>,
        names: Spans,
        items: Box<Column>,
    },
    Null,
}

/// Byte strings laid end to end.
pub(super) struct Spans {
    pub(super) bytes: Vec<u8>,
    offsets: Vec<i32>,
}

impl Spans {
    pub(super) fn new(rows: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(rows * 16),
            offsets: first_offset(rows),
        }
    }

    pub(super) fn end_value(&mut self) {
        self.offsets.push(offset(self.bytes.len()));
    }

    pub(super) fn into_text(self, nulls: Option<NullBuffer>, as_: &DataType) -> Result<ArrayRef> {
        let offsets = OffsetBuffer::new(self.offsets.into());
        as_type(
            Arc::new(StringArray::try_new(offsets, self.bytes.into(), nulls)?),
            as_,
        )
    }
}

fn first_offset(rows: usize) -> Vec<i32> {
    let mut offsets = Vec::with_capacity(rows + 1);
    offsets.push(0);
    offsets
}

/// The decoder refuses input so large that this could saturate.
fn offset(length: usize) -> i32 {
    i32::try_from(length).unwrap_or(i32::MAX)
}

impl Column {
    /// `rows` is a guess at the length, to size the buffers.
    pub(super) fn new(field: &FieldRef, path: Path, mode: TimeMode, rows: usize) -> Result<Self> {
        if path.0.len() > MAX_NESTING {
            return Err(invalid!(
                "a column is nested over the limit of {MAX_NESTING} levels"
            ));
        }
        let inner = |item: &FieldRef| Self::new(item, path.child("[]"), mode, rows).map(Box::new);
        let list = |item: &FieldRef, length: Option<usize>| {
            Ok::<_, Error>(Values::List {
                offsets: first_offset(rows),
                items: inner(item)?,
                length,
            })
        };
        let float = |max: f64| Values::Float {
            values: Vec::with_capacity(rows),
            max,
        };
        let data_type = field.data_type();
        let values = match data_type {
            _ if is_text(data_type) => Values::Text(Spans::new(rows)),
            DataType::Null => Values::Null,
            DataType::Boolean => Values::Boolean(BooleanBufferBuilder::new(rows)),
            DataType::Float16 => float(65_504.0),
            // The largest double that still rounds to the largest float.
            DataType::Float32 => float(3.402_823_567_797_336_2e38),
            DataType::Float64 => float(f64::MAX),
            DataType::Binary | DataType::LargeBinary | DataType::BinaryView => {
                Values::Binary(Spans::new(rows), None)
            }
            DataType::FixedSizeBinary(size) => {
                Values::Binary(Spans::new(rows), usize::try_from(*size).ok())
            }
            DataType::Struct(fields) => Values::Struct(Object::new(fields, &path, mode, rows)?),
            DataType::List(item) | DataType::LargeList(item) => list(item, None)?,
            DataType::FixedSizeList(item, size) => list(item, usize::try_from(*size).ok())?,
            DataType::Map(entry, _) if let Some(item) = map_item(entry) => Values::Map {
                offsets: first_offset(rows),
                names: Spans::new(rows),
                items: inner(item)?,
            },
            _ => match (Scalar::of(data_type, &path, mode), integer_range(data_type)) {
                (Some(scalar), _) => Values::Scalar(scalar, Vec::with_capacity(rows)),
                (_, Some((min, max))) => Values::Integer {
                    values: Vec::with_capacity(rows),
                    min,
                    max,
                },
                _ => {
                    return Err(invalid!(
                        "column {path} has the type {data_type}, which JSON cannot be read as: \
                         declare it as VARCHAR to get its JSON text"
                    ));
                }
            },
        };
        let valid = NullBufferBuilder::new(rows);
        let width = match &values {
            Values::Struct(object) => object.width + 1,
            Values::List {
                items,
                length: Some(length),
                ..
            } => items.width.saturating_mul(*length),
            Values::Scalar(..) => size_of::<i256>(),
            _ => size_of::<i64>(),
        };
        let field = Arc::clone(field);
        Ok(Self {
            field,
            path,
            width,
            valid,
            rows: 0,
            values,
            misfit: None,
            other_unit: None,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.rows
    }

    /// Consumes one value.
    #[inline]
    pub(super) fn push(
        &mut self,
        json: &mut Cursor<'_>,
        peek: Peek,
        progress: &mut Progress,
    ) -> Result<(), Stop> {
        if peek == Peek::Null {
            json.parse(Jiter::known_null)?;
            self.push_null();
            return Ok(());
        }
        let start = json.position();
        if self.push_if_fitting(json, peek, progress)? {
            self.valid.append_non_null();
            self.rows += 1;
            return Ok(());
        }
        if json.position() == start {
            json.skip(peek)?;
        }
        if progress.reads_quoted_numbers && self.push_quoted_number(json.since(start), progress)? {
            return Ok(());
        }
        note(
            &mut self.misfit,
            &self.path,
            &self.field,
            progress.row,
            json.since(start),
        );
        self.push_null();
        Ok(())
    }

    #[cold]
    fn push_quoted_number(&mut self, value: &[u8], progress: &mut Progress) -> Result<bool, Stop> {
        let [b'"', digits @ .., b'"'] = value else {
            return Ok(false);
        };
        let mut number = Cursor::new(digits);
        let is_number = self.field.data_type().is_numeric()
            && serde_json::from_slice::<serde_json::Number>(digits).is_ok();
        let Some(peek) = number.peek().ok().filter(|_| is_number) else {
            return Ok(false);
        };
        let fits = self.push_if_fitting(&mut number, peek, progress)?;
        self.valid.append_n_non_nulls(usize::from(fits));
        self.rows += usize::from(fits);
        Ok(fits)
    }

    /// A value that does not fit is consumed whole or not at all, and adds nothing.
    fn push_if_fitting(
        &mut self,
        json: &mut Cursor<'_>,
        peek: Peek,
        progress: &mut Progress,
    ) -> Result<bool, Stop> {
        match (&mut self.values, peek) {
            (Values::Text(spans), _) => {
                match peek {
                    Peek::String => json.string(&mut spans.bytes)?,
                    _ if peek.is_num() => push_number(json.number(peek)?, &mut spans.bytes),
                    _ => push_compact(json.skip(peek)?, &mut spans.bytes),
                }
                spans.end_value();
            }
            (Values::Integer { values, min, max }, _) if peek.is_num() => {
                match parse_integer(json.number(peek)?) {
                    Some(value) if (*min..=*max).contains(&value) => values.push(value as i64),
                    _ => return Ok(false),
                }
            }
            (Values::Float { values, max }, _) if peek.is_num() => {
                match json.parse(|json| json.known_float(peek))? {
                    // Adding zero turns -0 into 0, which the service does not tell apart.
                    value if value.abs() <= *max => values.push(value + 0.0),
                    _ => return Ok(false),
                }
            }
            (Values::Boolean(values), Peek::True | Peek::False) => {
                values.append(json.parse(|json| json.known_bool(peek))?);
            }
            (Values::Scalar(scalar, values), _) if peek == Peek::String || peek.is_num() => {
                let value = if peek == Peek::String {
                    json.parse(|json| json.known_str().map(|text| scalar.read_text(text)))?
                } else {
                    let token = json.number(peek)?;
                    if scalar.suggests_other_unit(token) {
                        note(
                            &mut self.other_unit,
                            &self.path,
                            &self.field,
                            progress.row,
                            token,
                        );
                    }
                    scalar.read_number(token)
                };
                let Some(value) = value else { return Ok(false) };
                values.push(value);
            }
            (Values::Binary(spans, size), Peek::String) => {
                match json.parse(|json| json.known_str().map(|text| BASE64.decode(text)))? {
                    Ok(bytes) if size.is_none_or(|size| size == bytes.len()) => {
                        spans.bytes.extend(bytes);
                    }
                    _ => return Ok(false),
                }
                spans.end_value();
            }
            (Values::Struct(object), Peek::Object) => object.push(json, progress)?,
            (
                Values::List {
                    offsets,
                    items,
                    length,
                },
                Peek::Array,
            ) => {
                if let Some(length) = length
                    && array_length(json.clone())? != *length
                {
                    return Ok(false);
                }
                let mut next = json.first_entry(ARRAY)?;
                while let Some(peek) = next {
                    progress.spend(items.width, &self.path)?;
                    items.push(json, peek, progress)?;
                    next = json.next_entry(ARRAY)?;
                }
                offsets.push(offset(items.len()));
            }
            (
                Values::Map {
                    offsets,
                    names,
                    items,
                },
                Peek::Object,
            ) => {
                let mut next = json.first_entry(OBJECT)?;
                while next.is_some() {
                    json.name(&mut names.bytes)?;
                    names.end_value();
                    let peek = json.peek()?;
                    progress.spend(items.width, &self.path)?;
                    items.push(json, peek, progress)?;
                    next = json.next_entry(OBJECT)?;
                }
                offsets.push(offset(items.len()));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn push_null(&mut self) {
        self.valid.append_null();
        self.rows += 1;
        match &mut self.values {
            Values::Text(spans) | Values::Binary(spans, _) => spans.end_value(),
            Values::Integer { values, .. } => values.push(0),
            Values::Float { values, .. } => values.push(0.0),
            Values::Boolean(values) => values.append(false),
            Values::Scalar(_, values) => values.push(i256::ZERO),
            Values::Struct(object) => object.push_null(),
            Values::List {
                offsets,
                items,
                length,
            } => {
                (0..length.unwrap_or(0)).for_each(|_| items.push_null());
                offsets.push(offset(items.len()));
            }
            Values::Map { offsets, items, .. } => offsets.push(offset(items.len())),
            Values::Null => {}
        }
    }

    pub(super) fn finish(mut self, found: &mut super::Findings) -> Result<ArrayRef> {
        found.misfits.extend(self.misfit);
        found.other_units.extend(self.other_unit);
        let rows = self.rows;
        let nulls = self.valid.finish();
        let data_type = self.field.data_type();
        let array: ArrayRef = match (self.values, data_type) {
            (Values::Text(spans), _) => return spans.into_text(nulls, data_type),
            (Values::Scalar(scalar, values), _) => return scalar.finish(&values, nulls, data_type),
            (Values::Integer { values, .. }, _) => {
                Arc::new(Int64Array::try_new(values.into(), nulls)?)
            }
            (Values::Float { values, .. }, _) => {
                Arc::new(Float64Array::try_new(values.into(), nulls)?)
            }
            (Values::Boolean(mut values), _) => Arc::new(BooleanArray::new(values.finish(), nulls)),
            (Values::Binary(spans, _), _) => {
                let offsets = OffsetBuffer::new(spans.offsets.into());
                Arc::new(BinaryArray::try_new(offsets, spans.bytes.into(), nulls)?)
            }
            (Values::Struct(object), DataType::Struct(fields)) => {
                let columns = object.finish(found)?;
                Arc::new(StructArray::try_new_with_length(
                    fields.clone(),
                    columns,
                    nulls,
                    rows,
                )?)
            }
            (Values::List { items, .. }, DataType::FixedSizeList(item, size)) => Arc::new(
                FixedSizeListArray::try_new(Arc::clone(item), *size, items.finish(found)?, nulls)?,
            ),
            (Values::List { offsets, items, .. }, _) => {
                let (item, offsets) = (Arc::clone(&items.field), OffsetBuffer::new(offsets.into()));
                Arc::new(ListArray::try_new(
                    item,
                    offsets,
                    items.finish(found)?,
                    nulls,
                )?)
            }
            (
                Values::Map {
                    offsets,
                    names,
                    items,
                },
                DataType::Map(entry, is_sorted),
            ) if let DataType::Struct(fields) = entry.data_type() => {
                let columns = vec![
                    names.into_text(None, fields[0].data_type())?,
                    items.finish(found)?,
                ];
                let entries = StructArray::try_new(fields.clone(), columns, None)?;
                let offsets = OffsetBuffer::new(offsets.into());
                Arc::new(MapArray::try_new(
                    Arc::clone(entry),
                    offsets,
                    entries,
                    nulls,
                    *is_sorted,
                )?)
            }
            _ => Arc::new(NullArray::new(rows)),
        };
        as_type(array, data_type)
    }
}

fn array_length(mut json: Cursor<'_>) -> Result<usize, Stop> {
    let mut length = 0;
    let mut next = json.first_entry(ARRAY)?;
    while let Some(peek) = next {
        json.skip(peek)?;
        length += 1;
        next = json.next_entry(ARRAY)?;
    }
    Ok(length)
}

#[cold]
fn note(oddity: &mut Option<Oddity>, path: &Path, field: &Field, row: usize, value: &[u8]) {
    let first = || Oddity {
        column: path.to_string().replace(".[]", "[]"),
        data_type: field.data_type().clone(),
        example: excerpt(&String::from_utf8_lossy(&value[..value.len().min(512)])),
        row,
        count: 0,
    };
    oddity.get_or_insert_with(first).count += 1;
}
