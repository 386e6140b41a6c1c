//! Describes a stored property: its path, and how its JSON values become SQL values.

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use super::predicate::{Kind, Predicate};
use crate::json::path::Path;
use crate::json::time::{DAY, SECOND, TimeKind, TimeMode, nanoseconds_in};
use crate::json::{integer_range, is_text};

/// A stored property, as a column or an expression reads it.
#[derive(Debug, Clone)]
pub(crate) struct Property {
    pub(crate) path: Path,
    pub(crate) shape: Shape,
    /// The service gives every document a value here that fits, as it does for `id` and `_ts`.
    pub(crate) is_guaranteed: bool,
    /// Matches the documents whose value `shape` does not describe. Every translated condition also
    /// returns these, for DataFusion to test.
    pub(crate) needs_local_test: Option<Predicate>,
    /// The decoder's time mode, unless a cast or a function has converted the value since.
    pub(crate) decoded_in: Option<TimeMode>,
}

/// Which JSON values a property accepts, and how decoding changes them.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Shape {
    Boolean,
    /// Whole numbers from `min` to `max`. If they are timestamps, `unit` is their unit in
    /// nanoseconds.
    Integer {
        min: i128,
        max: i128,
        unit: Option<i128>,
    },
    Float,
    /// Numbers that decoding changes by up to `absolute + relative * |value|`.
    Rounded {
        absolute: f64,
        relative: f64,
    },
    /// Any value, as text. Numbers are normalized if `is_canonical`, and otherwise keep their
    /// stored notation.
    Text {
        is_canonical: bool,
    },
    /// Strings only.
    String,
    /// ISO 8601 text, or numbers of `unit` nanoseconds. Decoding moves them by up to `tolerance`
    /// nanoseconds.
    Instant {
        unit: Option<i128>,
        tolerance: i128,
    },
    /// Text that is cast to a date. The cast also accepts `20240301`, `2024-3-1` and `+2024-03-01`.
    DateText {
        tolerance: i128,
    },
    /// An object or an array.
    ObjectOrArray(Kind),
    /// Nothing is known, except that null and missing values read as NULL.
    Opaque,
}

impl Property {
    /// The property at `path`, as a column of `data_type` reads it.
    pub(crate) fn new(path: Path, data_type: &DataType, mode: TimeMode) -> Self {
        let mut shape = Shape::of(data_type, &path, mode);
        let is_always_string = ["id", "_rid", "_self", "_etag"]
            .iter()
            .any(|name| path.is(name));
        let is_guaranteed = match (data_type, path.is("_ts")) {
            _ if is_always_string && is_text(data_type) => {
                shape = Shape::String;
                true
            }
            (DataType::Timestamp(..), true) => {
                shape = Shape::Integer {
                    min: 0,
                    max: i64::MAX.into(),
                    unit: Some(SECOND),
                };
                true
            }
            (DataType::Int64 | DataType::UInt64 | DataType::Float64, is_ts) => is_ts,
            _ => false,
        };
        Self {
            path,
            shape,
            is_guaranteed,
            needs_local_test: None,
            decoded_in: Some(mode),
        }
    }
}

impl Shape {
    /// The shape of a column of `data_type`.
    pub(crate) fn of(data_type: &DataType, path: &Path, mode: TimeMode) -> Self {
        match *data_type {
            _ if is_text(data_type) => Self::Text { is_canonical: true },
            DataType::Boolean => Self::Boolean,
            DataType::Float64 => Self::Float,
            DataType::Float32 => Self::Rounded {
                absolute: 1e-37,
                relative: 1e-6,
            },
            DataType::Decimal32(_, scale)
            | DataType::Decimal64(_, scale)
            | DataType::Decimal128(_, scale)
            | DataType::Decimal256(_, scale) => Self::Rounded {
                absolute: 10_f64.powi(-i32::from(scale)),
                relative: 1e-14,
            },
            DataType::Timestamp(unit, _) => Self::Instant {
                unit: Some(mode.unit(path, TimeKind::Timestamp)),
                tolerance: nanoseconds_in(unit),
            },
            DataType::Date32 | DataType::Date64 => {
                let zone = if mode == TimeMode::LocalMilliseconds {
                    DAY
                } else {
                    0
                };
                Self::Instant {
                    unit: Some(mode.unit(path, TimeKind::Date)),
                    tolerance: DAY + zone,
                }
            }
            DataType::Struct(_) | DataType::Map(..) => Self::ObjectOrArray(Kind::Object),
            DataType::List(_) | DataType::LargeList(_) => Self::ObjectOrArray(Kind::Array),
            _ => match integer_range(data_type).filter(|_| data_type.is_integer()) {
                Some((min, max)) => Self::Integer {
                    min,
                    max,
                    unit: None,
                },
                None => Self::Opaque,
            },
        }
    }
}

/// Whether a cast changes only the type, and leaves every value as it is.
pub(crate) fn keeps_values(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        _ if from == to || (is_text(from) && is_text(to)) => true,
        (DataType::List(from), DataType::List(to)) => {
            keeps_values(from.data_type(), to.data_type())
        }
        _ if from.is_integer() && to.is_integer() => integer_range(from)
            .zip(integer_range(to))
            .is_some_and(|(from, to)| to.0 <= from.0 && from.1 <= to.1),
        _ => false,
    }
}

/// The value of an expression that is a non-null string literal.
pub(crate) fn text_literal(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}
