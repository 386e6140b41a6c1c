//! Appends JSON values to Arrow buffers. This code runs for every value of a scan.
//!
//! [`ObjectBuilder`] and [`ColumnBuilder`] contain each other, as structs and their fields do. They
//! are constructed in `create.rs`, and turned into arrays in `finish.rs`.

mod create;
mod finish;

use std::collections::HashMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use datafusion::arrow::array::{ArrayRef, BooleanBufferBuilder, NullBufferBuilder, StringArray};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, FieldRef, i256};
use jiter::{Jiter, Peek};

use super::findings::{Finding, record_finding};
use super::pass::{PassError, PassState};
use super::scalar::{Scalar, cast_if_needed};
use crate::error::Result;
use crate::json::cursor::{ARRAY, Cursor, OBJECT};
use crate::json::path::Path;
use crate::json::text::{parse_integer, push_compact, push_number};

/// Decodes standard Base64, with or without padding.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The index in `ObjectBuilder::members` of a placeholder that precedes an object's first member.
const START: usize = 0;

/// Builds the columns of a document or a struct, by passing each member of an object to its column.
pub(super) struct ObjectBuilder {
    columns: Vec<ColumnBuilder>,
    /// The minimum memory that one row takes, even for an empty object.
    pub(super) min_bytes: usize,
    /// The index in `members` of every name that has a column or has been seen.
    names: HashMap<Vec<u8>, usize>,
    members: Vec<Member>,
    /// A scratch buffer for the name that is being read.
    name: Vec<u8>,
    rows: usize,
}

/// What is known about one property name.
#[derive(Default)]
struct Member {
    /// The index of the property's column, or `None` if the property is skipped.
    column: Option<usize>,
    /// The member that followed this one last time. Documents tend to list their properties in the
    /// same order, so one comparison usually replaces parsing and looking up a name.
    next: usize,
    /// The text of the name of `next`, up to and including its colon.
    next_prefix: Vec<u8>,
}

impl ObjectBuilder {
    /// Consumes one object, and appends it as a row.
    pub(super) fn push(
        &mut self,
        json: &mut Cursor<'_>,
        pass: &mut PassState,
    ) -> Result<(), PassError> {
        let (mut member, mut filled) = (START, 0);
        let mut next = json.first_entry(OBJECT)?;
        while next.is_some() {
            let previous = &self.members[member];
            member = if previous.next != START && json.take(&previous.next_prefix) {
                previous.next
            } else {
                self.read_unexpected_name(json, member)?
            };
            let peek = json.peek()?;
            match self.members[member]
                .column
                .and_then(|at| self.columns.get_mut(at))
            {
                Some(column) if column.len() > self.rows => {
                    return Err(PassError::Duplicate {
                        property: column.path.to_string(),
                        row: pass.row,
                    });
                }
                Some(column) => {
                    column.push(json, peek, pass)?;
                    filled += 1;
                }
                None => drop(json.skip(peek)?),
            }
            next = json.next_entry(OBJECT)?;
        }
        if filled == self.columns.len() {
            self.rows += 1;
        } else {
            self.push_null();
        }
        Ok(())
    }

    /// Consumes a name that was not predicted, and returns its index in `members`. From now on it
    /// is predicted to follow `previous`.
    fn read_unexpected_name(
        &mut self,
        json: &mut Cursor<'_>,
        previous: usize,
    ) -> Result<usize, PassError> {
        let start = json.position();
        self.name.clear();
        json.name(&mut self.name)?;
        let member = self
            .names
            .get(&self.name)
            .copied()
            .unwrap_or(self.members.len());
        if member == self.members.len() {
            self.names.insert(self.name.clone(), member);
            self.members.push(Member::default());
        }
        let previous = &mut self.members[previous];
        previous.next = member;
        json.since(start).clone_into(&mut previous.next_prefix);
        Ok(member)
    }

    /// Ends a row, with NULL in each column that has no value for it.
    pub(super) fn push_null(&mut self) {
        self.rows += 1;
        for column in &mut self.columns {
            if column.len() < self.rows {
                column.push_null();
            }
        }
    }
}

/// Builds one Arrow array from JSON values.
struct ColumnBuilder {
    field: FieldRef,
    path: Path,
    /// The minimum memory that one value takes, even a null.
    min_bytes: usize,
    valid: NullBufferBuilder,
    /// The length of `valid`, cached because asking for it on every value is slow.
    rows: usize,
    values: Values,
    misfit: Option<Finding>,
    other_unit: Option<Finding>,
}

/// The value buffers of a column, by the way in which its type is decoded.
enum Values {
    Text(ByteStrings),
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
    /// Bytes, with the required length if the type has a fixed size.
    Binary(ByteStrings, Option<usize>),
    Struct(ObjectBuilder),
    List {
        offsets: Vec<i32>,
        items: Box<ColumnBuilder>,
        /// The required length, if the type has a fixed size.
        length: Option<usize>,
    },
    Map {
        offsets: Vec<i32>,
        names: ByteStrings,
        items: Box<ColumnBuilder>,
    },
    Null,
}

impl ColumnBuilder {
    fn len(&self) -> usize {
        self.rows
    }

    /// Consumes one value and appends it. A misfit is recorded, and appended as NULL.
    #[inline]
    fn push(
        &mut self,
        json: &mut Cursor<'_>,
        peek: Peek,
        pass: &mut PassState,
    ) -> Result<(), PassError> {
        if peek == Peek::Null {
            json.parse(Jiter::known_null)?;
            self.push_null();
            return Ok(());
        }
        let start = json.position();
        if self.push_if_fitting(json, peek, pass)? {
            self.valid.append_non_null();
            self.rows += 1;
            return Ok(());
        }
        if json.position() == start {
            json.skip(peek)?;
        }
        if pass.reads_quoted_numbers && self.push_quoted_number(json.since(start), pass)? {
            return Ok(());
        }
        record_finding(
            &mut self.misfit,
            &self.path,
            &self.field,
            pass.row,
            json.since(start),
        );
        self.push_null();
        Ok(())
    }

    /// Appends the number inside a string such as `"12"`, if it fits the column. Returns whether it
    /// did.
    #[cold]
    fn push_quoted_number(
        &mut self,
        value: &[u8],
        pass: &mut PassState,
    ) -> Result<bool, PassError> {
        let [b'"', digits @ .., b'"'] = value else {
            return Ok(false);
        };
        let mut number = Cursor::new(digits);
        let is_number = self.field.data_type().is_numeric()
            && serde_json::from_slice::<serde_json::Number>(digits).is_ok();
        let Some(peek) = number.peek().ok().filter(|_| is_number) else {
            return Ok(false);
        };
        let fits = self.push_if_fitting(&mut number, peek, pass)?;
        self.valid.append_n_non_nulls(usize::from(fits));
        self.rows += usize::from(fits);
        Ok(fits)
    }

    /// Appends the next value if it fits the column, and returns whether it did. A misfit appends
    /// nothing, and is either consumed whole or not consumed at all.
    fn push_if_fitting(
        &mut self,
        json: &mut Cursor<'_>,
        peek: Peek,
        pass: &mut PassState,
    ) -> Result<bool, PassError> {
        match (&mut self.values, peek) {
            (Values::Text(strings), _) => {
                match peek {
                    Peek::String => json.string(&mut strings.bytes)?,
                    _ if peek.is_num() => push_number(json.number(peek)?, &mut strings.bytes),
                    _ => push_compact(json.skip(peek)?, &mut strings.bytes),
                }
                strings.end_value();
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
                        record_finding(
                            &mut self.other_unit,
                            &self.path,
                            &self.field,
                            pass.row,
                            token,
                        );
                    }
                    scalar.read_number(token)
                };
                let Some(value) = value else { return Ok(false) };
                values.push(value);
            }
            (Values::Binary(strings, size), Peek::String) => {
                match json.parse(|json| json.known_str().map(|text| BASE64.decode(text)))? {
                    Ok(bytes) if size.is_none_or(|size| size == bytes.len()) => {
                        strings.bytes.extend(bytes);
                    }
                    _ => return Ok(false),
                }
                strings.end_value();
            }
            (Values::Struct(object), Peek::Object) => object.push(json, pass)?,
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
                    pass.reserve(items.min_bytes, &self.path)?;
                    items.push(json, peek, pass)?;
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
                    pass.reserve(items.min_bytes, &self.path)?;
                    items.push(json, peek, pass)?;
                    next = json.next_entry(OBJECT)?;
                }
                offsets.push(offset(items.len()));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn push_null(&mut self) {
        self.valid.append_null();
        self.rows += 1;
        match &mut self.values {
            Values::Text(strings) | Values::Binary(strings, _) => strings.end_value(),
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
                for _ in 0..length.unwrap_or(0) {
                    items.push_null();
                }
                offsets.push(offset(items.len()));
            }
            Values::Map { offsets, items, .. } => offsets.push(offset(items.len())),
            Values::Null => {}
        }
    }
}

/// Counts the items of the array at the cursor.
fn array_length(mut json: Cursor<'_>) -> Result<usize, PassError> {
    let mut length = 0;
    let mut next = json.first_entry(ARRAY)?;
    while let Some(peek) = next {
        json.skip(peek)?;
        length += 1;
        next = json.next_entry(ARRAY)?;
    }
    Ok(length)
}

/// The buffers of a string or binary array: concatenated values and their offsets.
pub(super) struct ByteStrings {
    pub(super) bytes: Vec<u8>,
    offsets: Vec<i32>,
}

impl ByteStrings {
    pub(super) fn new(rows: usize) -> Self {
        Self {
            bytes: Vec::with_capacity(rows * 16),
            offsets: new_offsets(rows),
        }
    }

    /// Ends the current value, which is whatever was added to `bytes` since the last call.
    pub(super) fn end_value(&mut self) {
        self.offsets.push(offset(self.bytes.len()));
    }

    /// Converts the values to an array of the given string type.
    pub(super) fn into_text(
        self,
        nulls: Option<NullBuffer>,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        let offsets = OffsetBuffer::new(self.offsets.into());
        cast_if_needed(
            Arc::new(StringArray::try_new(offsets, self.bytes.into(), nulls)?),
            data_type,
        )
    }
}

/// An offset buffer with no values yet, and capacity for `rows`.
fn new_offsets(rows: usize) -> Vec<i32> {
    let mut offsets = Vec::with_capacity(rows + 1);
    offsets.push(0);
    offsets
}

/// Converts a length to an offset. It never saturates, because the decoder refuses input that
/// large.
fn offset(length: usize) -> i32 {
    i32::try_from(length).unwrap_or(i32::MAX)
}
