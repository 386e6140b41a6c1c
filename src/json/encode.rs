//! Encodes Arrow values as JSON, directly from their arrays.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanArray, Float32Array, Float64Array,
    Int64Array, StringViewArray, UInt64Array, make_array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, IntervalUnit, TimeUnit};

use super::data_type::is_text;
use super::encoding::Encoding;
use super::limits::MAX_NESTING;
use super::path::{ITEMS, Path};
use super::text::{push_json, round_trips_as_double, significant_digits};
use super::time::{DAY, TimeKind, TimeMode, nanoseconds_in, push_time};
use crate::error::{Error, Result, invalid};
use crate::options::InclusionMode;

/// Marks a value in a column of JSON text that could not be computed. The error message follows the
/// mark. This carries the error to the write with its row, where it counts as a bad row.
pub(crate) const ERROR_MARK: char = '!';

/// Writes the values of one array as JSON, a row at a time.
pub(crate) struct Encoder {
    path: Path,
    nulls: Option<NullBuffer>,
    inclusion: InclusionMode,
    encoding: Encoding,
    values: Values,
}

/// An array, cast to the type from which its JSON is written.
enum Values {
    Null,
    Boolean(BooleanArray),
    Integer(Int64Array),
    Unsigned(UInt64Array),
    Float(Float32Array),
    Double(Float64Array),
    /// Decimals, already formatted as text.
    Decimal(StringViewArray),
    Text(StringViewArray),
    /// Text that is already JSON, and is written unchanged.
    Json(StringViewArray),
    Binary(BinaryViewArray),
    /// Dates or timestamps. `unit` is the number of nanoseconds in one unit of `values`.
    Time {
        values: Int64Array,
        unit: i128,
        kind: TimeKind,
        mode: TimeMode,
    },
    Object(ObjectEncoder),
    List {
        offsets: Vec<usize>,
        items: Box<Encoder>,
    },
    Map {
        offsets: Vec<usize>,
        names: StringViewArray,
        items: Box<Encoder>,
    },
}

/// Writes several columns as the members of one object. Each column is stored with its `"name":`
/// prefix.
pub(crate) struct ObjectEncoder(Vec<(Vec<u8>, Encoder)>);

impl ObjectEncoder {
    /// Creates encoders for the named arrays, which are the members of the object at `parent`.
    pub(crate) fn new<'a>(
        columns: impl IntoIterator<Item = (&'a String, &'a ArrayRef)>,
        parent: &Path,
        encoding: &Encoding,
    ) -> Result<Self> {
        let encoder =
            |(name, array): (&String, _)| Encoder::new(array, parent.child(name), encoding);
        Ok(Self::of(
            columns
                .into_iter()
                .map(encoder)
                .collect::<Result<Vec<_>>>()?,
        ))
    }

    /// Uses existing encoders. Each member takes the last name in its encoder's path.
    pub(crate) fn of(columns: Vec<Encoder>) -> Self {
        Self(
            columns
                .into_iter()
                .map(|column| (column.member_prefix(), column))
                .collect(),
        )
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = &Encoder> {
        self.0.iter().map(|(_, column)| column)
    }

    /// Appends one row as a JSON object.
    pub(crate) fn write(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        out.push(b'{');
        for (prefix, column) in self.0.iter().filter(|(_, column)| !column.is_omitted(row)) {
            out.extend_from_slice(prefix);
            column.write(row, out)?;
            out.push(b',');
        }
        close_bracket(out, b'}');
        Ok(())
    }
}

/// Closes an object or array whose entries were each written with a trailing comma.
pub(crate) fn close_bracket(out: &mut Vec<u8>, bracket: u8) {
    out.pop_if(|last| *last == b',');
    out.push(bracket);
}

impl Encoder {
    /// Creates an encoder for the values at `path`. Fails if their type has no JSON form.
    pub(crate) fn new(array: &ArrayRef, path: Path, encoding: &Encoding) -> Result<Self> {
        if path.0.len() > MAX_NESTING {
            return Err(invalid!(
                "a column is nested over the limit of {MAX_NESTING} levels"
            ));
        }
        let inner = |items: &ArrayRef| Self::new(items, path.child(ITEMS), encoding).map(Box::new);
        let text = |array: &dyn Array| {
            Ok::<_, Error>(
                cast(&cast(array, &DataType::LargeUtf8)?, &DataType::Utf8View)?
                    .as_string_view()
                    .clone(),
            )
        };
        let time = |unit: i128, kind: TimeKind| {
            Ok::<_, Error>(Values::Time {
                values: raw_integers(array)?,
                unit,
                kind,
                mode: encoding.time,
            })
        };
        let values = match array.data_type() {
            DataType::Null => Values::Null,
            DataType::Dictionary(_, values) => {
                return Self::new(&cast(array, values)?, path, encoding);
            }
            DataType::Boolean => Values::Boolean(array.as_boolean().clone()),
            DataType::UInt64 => Values::Unsigned(array.as_primitive().clone()),
            other if other.is_integer() => {
                Values::Integer(cast(array, &DataType::Int64)?.as_primitive().clone())
            }
            DataType::Duration(_) => Values::Integer(raw_integers(array)?),
            DataType::Float16 | DataType::Float32 => {
                Values::Float(cast(array, &DataType::Float32)?.as_primitive().clone())
            }
            DataType::Float64 => Values::Double(array.as_primitive().clone()),
            other if other.is_decimal() => Values::Decimal(text(array)?),
            other if is_text(other) => {
                Values::Text(cast(array, &DataType::Utf8View)?.as_string_view().clone())
            }
            DataType::Time32(_) | DataType::Time64(_) => Values::Text(text(array)?),
            DataType::Interval(_) => Values::Text(text(&cast(
                array,
                &DataType::Interval(IntervalUnit::MonthDayNano),
            )?)?),
            DataType::Binary
            | DataType::LargeBinary
            | DataType::BinaryView
            | DataType::FixedSizeBinary(_) => {
                Values::Binary(cast(array, &DataType::BinaryView)?.as_binary_view().clone())
            }
            DataType::Timestamp(..) | DataType::Date32 | DataType::Date64
                if encoding.is_for_file && encoding.has_default_time_mode() =>
            {
                Values::Text(text(array)?)
            }
            DataType::Timestamp(unit, _) => time(nanoseconds_in(*unit), TimeKind::Timestamp)?,
            DataType::Date32 => time(DAY, TimeKind::Date)?,
            DataType::Date64 => time(nanoseconds_in(TimeUnit::Millisecond), TimeKind::Date)?,
            DataType::Struct(fields) => {
                let columns = fields
                    .iter()
                    .map(|field| field.name())
                    .zip(array.as_struct().columns());
                Values::Object(ObjectEncoder::new(columns, &path, encoding)?)
            }
            DataType::List(item)
            | DataType::LargeList(item)
            | DataType::FixedSizeList(item, _)
            | DataType::ListView(item)
            | DataType::LargeListView(item) => {
                let list = cast(array, &DataType::LargeList(item.clone()))?;
                let list = list.as_list::<i64>();
                Values::List {
                    offsets: list.offsets().iter().map(|at| *at as usize).collect(),
                    items: inner(list.values())?,
                }
            }
            DataType::Map(..) if !array.as_map().key_type().is_nested() => {
                let map = array.as_map();
                let offsets = map.offsets().iter().map(|at| *at as usize).collect();
                Values::Map {
                    offsets,
                    names: text(map.keys())?,
                    items: inner(map.values())?,
                }
            }
            other => {
                return Err(invalid!(
                    "column {path} has the type {other}, which has no JSON form: cast it, or leave it out"
                ));
            }
        };
        Ok(Self::with_values(array, path, encoding, values))
    }

    /// Like [`Self::new`], but if `is_json` is set, the array holds JSON text that is written
    /// unchanged.
    pub(crate) fn of(
        array: &ArrayRef,
        is_json: bool,
        path: Path,
        encoding: &Encoding,
    ) -> Result<Self> {
        if !is_json {
            return Self::new(array, path, encoding);
        }
        let texts = cast(array, &DataType::Utf8View)?.as_string_view().clone();
        Ok(Self::with_values(
            array,
            path,
            encoding,
            Values::Json(texts),
        ))
    }

    fn with_values(array: &ArrayRef, path: Path, encoding: &Encoding, values: Values) -> Self {
        let (nulls, inclusion) = (array.logical_nulls(), encoding.inclusion_at(&path));
        Self {
            path,
            nulls,
            inclusion,
            encoding: encoding.clone(),
            values,
        }
    }

    /// The name of the property that this column is written to.
    pub(crate) fn name(&self) -> &str {
        self.path.0.last().map_or("", String::as_str)
    }

    /// Whether the values are dates or timestamps that are written according to a [`TimeMode`].
    pub(crate) fn is_time(&self) -> bool {
        matches!(self.values, Values::Time { .. })
    }

    /// The `"name":` text that precedes this column's value in an object.
    pub(super) fn member_prefix(&self) -> Vec<u8> {
        let mut prefix = Vec::new();
        push_json(self.name(), &mut prefix);
        prefix.push(b':');
        prefix
    }

    /// Whether a row is SQL NULL or JSON `null`.
    pub(crate) fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
            || matches!(&self.values, Values::Json(texts) if texts.value(row) == "null")
    }

    /// A row's string, if this is a text column and the row is not NULL.
    pub(crate) fn text(&self, row: usize) -> Option<&str> {
        match &self.values {
            Values::Text(texts) if !self.is_null(row) => Some(texts.value(row)),
            _ => None,
        }
    }

    /// Whether a row's property is omitted from its object, mainly because of the inclusion mode.
    /// Array items are never omitted, because that would shift the later ones.
    pub(crate) fn is_omitted(&self, row: usize) -> bool {
        // A missing partition key is a different key from `null`, so it must stay missing.
        if matches!(&self.values, Values::Json(texts) if texts.is_null(row))
            && self.encoding.is_key(&self.path)
        {
            return true;
        }
        if self.inclusion == InclusionMode::Always || self.is_null(row) {
            return self.inclusion >= InclusionMode::NonNull;
        }
        let (is_empty, is_default) = match &self.values {
            Values::Text(texts) => (texts.value(row).is_empty(), false),
            Values::Json(texts) => {
                let json = texts.value(row);
                (
                    matches!(json, r#""""# | "[]"),
                    json == "false" || json.parse() == Ok(0.0),
                )
            }
            Values::Binary(bytes) => (bytes.value(row).is_empty(), false),
            Values::List { offsets, .. } | Values::Map { offsets, .. } => {
                (offsets[row] == offsets[row + 1], false)
            }
            Values::Boolean(flags) => (false, !flags.value(row)),
            Values::Integer(values) | Values::Time { values, .. } => {
                (false, values.value(row) == 0)
            }
            Values::Unsigned(values) => (false, values.value(row) == 0),
            Values::Float(values) => (false, values.value(row) == 0.0),
            Values::Double(values) => (false, values.value(row) == 0.0),
            Values::Decimal(digits) => (false, significant_digits(digits.value(row)).is_empty()),
            Values::Null | Values::Object(_) => (false, false),
        };
        (is_empty && self.inclusion >= InclusionMode::NonEmpty)
            || (is_default && self.inclusion == InclusionMode::NonDefault)
    }

    /// Appends one row's value. Fails if JSON or the service cannot represent it.
    pub(crate) fn write(&self, row: usize, out: &mut Vec<u8>) -> Result<()> {
        let unwritable = |value: &dyn std::fmt::Display, why: &str| {
            Err(Error::Data(format!(
                "column {} holds {value}, {why}",
                self.path.column_name()
            )))
        };
        let not_finite = "which JSON cannot hold: replace it with NULL";
        let too_many_digits = "which has more digits than the service's doubles keep: cast it to VARCHAR, or to DOUBLE to round it";
        let is_lossless = |number: &str| self.encoding.is_for_file || round_trips_as_double(number);
        match &self.values {
            _ if self.is_null(row) => out.extend_from_slice(b"null"),
            Values::Null => out.extend_from_slice(b"null"),
            Values::Boolean(flags) => push_json(&flags.value(row), out),
            Values::Integer(values) => {
                let value = values.value(row);
                self.encoding.warn_if_wide(&self.path, value.unsigned_abs());
                push_json(&value, out);
            }
            Values::Unsigned(values) => match values.value(row) {
                value if i64::try_from(value).is_err() && !is_lossless(&value.to_string()) => {
                    return unwritable(&value, too_many_digits);
                }
                value => {
                    self.encoding.warn_if_wide(&self.path, value);
                    push_json(&value, out);
                }
            },
            Values::Float(values) if !values.value(row).is_finite() => {
                return unwritable(&values.value(row), not_finite);
            }
            Values::Double(values) if !values.value(row).is_finite() => {
                return unwritable(&values.value(row), not_finite);
            }
            Values::Float(values) => push_json(&values.value(row), out),
            Values::Double(values) => push_json(&values.value(row), out),
            Values::Decimal(digits) if !is_lossless(digits.value(row)) => {
                return unwritable(&digits.value(row), too_many_digits);
            }
            Values::Decimal(digits) if significant_digits(digits.value(row)).is_empty() => {
                out.push(b'0')
            }
            Values::Decimal(digits) => out.extend_from_slice(digits.value(row).as_bytes()),
            Values::Text(texts) => push_json(texts.value(row), out),
            Values::Json(texts) => out.extend_from_slice(json_or_error(texts.value(row))?),
            Values::Binary(bytes) => push_json(&STANDARD.encode(bytes.value(row)), out),
            Values::Time {
                values,
                unit,
                kind,
                mode,
            } => {
                self.encoding.warn_of_time_as_number(&self.path, *kind);
                if push_time(
                    i128::from(values.value(row)) * unit,
                    *unit,
                    *kind,
                    *mode,
                    out,
                )
                .is_none()
                {
                    return unwritable(
                        &"a time",
                        "which is out of range for serialization.dateTimeConversionMode",
                    );
                }
            }
            Values::Object(members) => members.write(row, out)?,
            Values::List { offsets, items } => {
                out.push(b'[');
                for at in offsets[row]..offsets[row + 1] {
                    items.write(at, out)?;
                    out.push(b',');
                }
                close_bracket(out, b']');
            }
            Values::Map {
                offsets,
                names,
                items,
            } => {
                out.push(b'{');
                for at in (offsets[row]..offsets[row + 1]).filter(|at| !items.is_omitted(*at)) {
                    push_json(names.value(at), out);
                    out.push(b':');
                    items.write(at, out)?;
                    out.push(b',');
                }
                close_bracket(out, b'}');
            }
        }
        Ok(())
    }
}

/// Returns the bytes of a value from a column of JSON text, or its error if it is marked with
/// [`ERROR_MARK`].
pub(crate) fn json_or_error(json: &str) -> Result<&[u8]> {
    json.strip_prefix(ERROR_MARK)
        .map_or(Ok(json.as_bytes()), |reason| {
            Err(Error::Data(reason.to_owned()))
        })
}

/// The underlying integers of a temporal array, in the array's own unit.
pub(crate) fn raw_integers(array: &ArrayRef) -> Result<Int64Array> {
    let integer_type = if array.data_type().primitive_width() == Some(4) {
        DataType::Int32
    } else {
        DataType::Int64
    };
    let reinterpreted = make_array(
        array
            .to_data()
            .into_builder()
            .data_type(integer_type)
            .build()?,
    );
    Ok(cast(&reinterpreted, &DataType::Int64)?
        .as_primitive()
        .clone())
}
