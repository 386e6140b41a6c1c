//! Translates SQL conditions on one column to predicates on its property.
//!
//! The predicates follow the decoder's type rules, under which a misfit reads as NULL.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;

use super::equivalents::Equivalents;
use super::predicate::{Anchor, Comparison, Kind, Predicate, Test, Translation};
use super::property::{Property, Shape};

use super::value::{Value, sorts_same_in_utf16};
use super::{text_column, time_text};
use crate::json::EXACT_INTEGER_LIMIT;
use crate::json::path::Path;
use crate::json::text::exact_integer;
use crate::json::time::{DAY, MILLISECOND, iso_date, nanoseconds_in};

/// A relative margin that covers the rounding of a number to a double.
const DOUBLE_ERROR: f64 = 1e-15;

impl Property {
    /// Translates `IS NOT NULL`: the property has a value that fits the column's type.
    pub(crate) fn is_not_null(&self) -> Translation {
        let path = &self.path;
        Translation::exact(match self.shape {
            _ if self.is_guaranteed => Predicate::TRUE,
            Shape::Integer { min, max, .. } => Predicate::all([
                Test::Compare(Comparison::AtLeast, Value::integer(min)).on(path),
                Test::Compare(Comparison::AtMost, Value::integer(max)).on(path),
                Test::IsWhole.on(path),
            ]),
            Shape::Boolean => Test::Is(Kind::Boolean).on(path),
            Shape::Float => Test::Is(Kind::Number).on(path),
            Shape::String => Test::Is(Kind::String).on(path),
            Shape::ObjectOrArray(kind) => Test::Is(kind).on(path),
            Shape::Text { .. } => Predicate::has_value(path),
            Shape::Rounded { .. } => return Translation::superset(Test::Is(Kind::Number).on(path)),
            Shape::Instant { .. } | Shape::DateText { .. } | Shape::Opaque => {
                return Translation::superset(Predicate::has_value(path));
            }
        })
    }

    /// Translates `IS NULL`: the property is missing, null or a misfit.
    pub(crate) fn is_null(&self) -> Translation {
        let path = &self.path;
        Translation::exact(match self.shape {
            _ if self.is_guaranteed => Predicate::FALSE,
            Shape::Integer { min, max, .. } => Predicate::any([
                Test::Is(Kind::Number).not_on(path),
                Test::Compare(Comparison::Less, Value::integer(min)).on(path),
                Test::Compare(Comparison::Greater, Value::integer(max)).on(path),
                Test::IsWhole.not_on(path),
            ]),
            Shape::Boolean => Test::Is(Kind::Boolean).not_on(path),
            Shape::Float => Test::Is(Kind::Number).not_on(path),
            Shape::String => Test::Is(Kind::String).not_on(path),
            Shape::ObjectOrArray(kind) => Test::Is(kind).not_on(path),
            Shape::Text { .. } => Predicate::has_no_value(path),
            Shape::Instant {
                unit: Some(unit), ..
            } if let Some(mode) = self.decoded_in => {
                return Translation::superset(time_text::may_be_null(path, unit, mode));
            }
            Shape::Rounded { .. }
            | Shape::Instant { .. }
            | Shape::DateText { .. }
            | Shape::Opaque => {
                return Translation::UNKNOWN;
            }
        })
    }

    /// Matches at least the documents in which the property is a misfit.
    pub(crate) fn misfit(&self) -> Predicate {
        match self.shape {
            Shape::Text { .. } | Shape::String => Predicate::FALSE,
            _ => Predicate::all([Predicate::has_value(&self.path), self.is_null().predicate]),
        }
    }

    /// Matches the documents in which an ancestor of the property has a value that is not an
    /// object.
    pub(super) fn misfit_parent(&self) -> Predicate {
        Predicate::any((1..self.path.0.len()).map(|depth| {
            let parent = Path(self.path.0[..depth].to_vec());
            Predicate::has_other_kind(&parent, Kind::Object)
        }))
    }

    /// The stored values that decode to `literal`, or `None` if they cannot be listed.
    pub(super) fn equivalents(&self, literal: &ScalarValue) -> Option<Equivalents> {
        let one = |value: Value| Some(Equivalents::new(vec![value]));
        match (self.shape, literal) {
            (Shape::Boolean, ScalarValue::Boolean(Some(flag))) => one(Value::Boolean(*flag)),
            (Shape::String, _) => one(Value::Text(literal.try_as_str()??.to_owned())),
            (Shape::Text { is_canonical }, _) => Some(text_column::equivalents(
                literal.try_as_str()??,
                is_canonical,
            )),
            (Shape::Float, _) => one(Value::float(as_double(literal)?)).filter(|one| one.is_exact),
            (Shape::Integer { min, max, unit }, _) => match floor(literal, unit)? {
                (whole, true) if (min..=max).contains(&whole) => one(Value::integer(whole)),
                _ => Some(Equivalents::new(Vec::new())),
            },
            _ => None,
        }
    }

    /// Translates `IN`, for literals that are not NULL.
    pub(crate) fn is_in(&self, literals: &[&ScalarValue]) -> Translation {
        let (mut values, mut others, mut is_exact) = (Vec::new(), Vec::new(), true);
        for literal in literals {
            match self.equivalents(literal) {
                Some(found) => {
                    values.extend(found.values);
                    others.extend(found.partial_kind.map(|kind| Test::Is(kind).on(&self.path)));
                    is_exact &= found.is_exact;
                }
                None => {
                    let bounds =
                        [Comparison::AtLeast, Comparison::AtMost].map(|o| self.compare(o, literal));
                    others.push(Translation::all(bounds).predicate);
                }
            }
        }
        is_exact &= others.is_empty();
        others.insert(0, Test::In(values).on(&self.path));
        Translation {
            predicate: Predicate::any(others),
            is_exact,
        }
    }

    /// Translates `NOT IN`, for literals that are not NULL.
    pub(super) fn is_not_in(&self, literals: &[&ScalarValue]) -> Translation {
        let (mut values, mut is_exact) = (Vec::new(), true);
        for literal in literals {
            let found = self.equivalents(literal);
            is_exact &= found
                .as_ref()
                .is_some_and(|e| e.is_exact && e.partial_kind.is_none());
            let is_certain = |found: &Equivalents, value: &Value| {
                found.is_exact || matches!(value, Value::Text(_))
            };
            values.extend(
                found
                    .iter()
                    .flat_map(|e| e.values.iter().filter(|v| is_certain(e, v)).cloned()),
            );
        }
        let differs = match self.shape {
            Shape::Text { .. } => Translation::exact(text_column::is_none_of(&self.path, &values)),
            _ => Translation::all([
                self.is_not_null(),
                Translation::exact(Test::In(values).not_on(&self.path)),
            ]),
        };
        Translation {
            is_exact: is_exact && differs.is_exact,
            ..differs
        }
    }

    /// Translates `<`, `<=`, `>` or `>=`. If the comparison cannot be sent, the result only
    /// requires a value that fits.
    pub(crate) fn compare(&self, order: Comparison, literal: &ScalarValue) -> Translation {
        self.try_compare(order, literal)
            .unwrap_or_else(|| Translation::superset(self.is_not_null().predicate))
    }

    /// Matches at least the documents that [`Self::compare`] must, but fewer others among times in
    /// text. That takes a pass over the path's index, so it suits a bound that few documents meet.
    pub(crate) fn compare_closely(&self, order: Comparison, literal: &ScalarValue) -> Predicate {
        let in_utc = match (self.shape, self.decoded_in, as_nanoseconds(literal)) {
            (Shape::Instant { tolerance, .. }, Some(mode), Some(at)) => {
                let margin = if order.is_lower_bound() {
                    -tolerance
                } else {
                    tolerance
                };
                time_text::within_utc_bound(&self.path, order, at + margin, mode)
            }
            _ => None,
        };
        Predicate::all(
            [self.compare(order, literal).predicate]
                .into_iter()
                .chain(in_utc),
        )
    }

    fn try_compare(&self, order: Comparison, literal: &ScalarValue) -> Option<Translation> {
        let bound = |order: Comparison, value: Value| {
            Translation::exact(Test::Compare(order, value).on(&self.path))
        };
        Some(match (self.shape, literal) {
            (Shape::Boolean, ScalarValue::Boolean(Some(flag))) => {
                let passing = [false, true]
                    .into_iter()
                    .filter(|value| order.holds(value, flag));
                Translation::exact(Test::In(passing.map(Value::Boolean).collect()).on(&self.path))
            }
            (Shape::String, _) => {
                let text = literal
                    .try_as_str()?
                    .filter(|text| sorts_same_in_utf16(text))?;
                bound(order, Value::Text(text.to_owned()))
            }
            (Shape::Text { .. }, _) => {
                text_column::compare(&self.path, order, literal.try_as_str()??)
            }
            (Shape::Integer { unit, .. }, _) => {
                let comparison = match floor(literal, unit) {
                    Some((whole, is_whole)) if whole.abs() < i128::from(EXACT_INTEGER_LIMIT) => {
                        let past_fraction = if order.is_lower_bound() {
                            Comparison::Greater
                        } else {
                            Comparison::AtMost
                        };
                        bound(
                            if is_whole { order } else { past_fraction },
                            Value::integer(whole),
                        )
                    }
                    Some((whole, _)) => {
                        self.compare_with_margin(order, whole as f64, 0.0, DOUBLE_ERROR)?
                    }
                    None => {
                        self.compare_with_margin(order, as_double(literal)?, 0.0, DOUBLE_ERROR)?
                    }
                };
                Translation::all([comparison, self.is_not_null()])
            }
            (Shape::Float, _) => match Value::float(as_double(literal)?) {
                value if value.is_imprecise() => {
                    self.compare_with_margin(order, value.as_double()?, 0.0, DOUBLE_ERROR)?
                }
                value => bound(order, value),
            },
            (Shape::Rounded { absolute, relative }, _) => {
                self.compare_with_margin(order, as_double(literal)?, absolute, relative)?
            }
            (Shape::Instant { unit, tolerance }, _) => {
                self.compare_instant(order, as_nanoseconds(literal)?, unit, tolerance)?
            }
            (Shape::DateText { tolerance }, _) => {
                self.compare_date_text(order, as_nanoseconds(literal)?, tolerance)?
            }
            _ => return None,
        })
    }

    /// Compares text that is cast to a date with the instant `at`. The result also matches the date
    /// formats that do not sort where their ISO 8601 form does.
    fn compare_date_text(
        &self,
        order: Comparison,
        at: i128,
        tolerance: i128,
    ) -> Option<Translation> {
        let path = &self.path;
        let compare =
            |order: Comparison, text: String| Test::Compare(order, Value::Text(text)).on(path);
        let iso = self.compare_instant(order, at, None, tolerance)?.predicate;
        let mut alternatives = vec![iso, Test::Is(Kind::Number).on(path)];
        if order.is_lower_bound() {
            // A year with a sign sorts before all digits. The other formats sort after their ISO
            // form, so the bound already includes them.
            alternatives.push(compare(Comparison::Less, "0".to_owned()));
        } else {
            let last = iso_date(at + tolerance + 2 * DAY)?;
            let (year, month) = (last.get(..4)?, last.get(..7)?);
            let short_days = (1..=9).map(|day| Value::Text(format!("{month}-{day}")));
            alternatives.extend([
                Test::In(short_days.collect()).on(path),
                Test::Matches(Anchor::Start, format!("{year}-1-")).on(path),
                // This covers the other one-digit months, and dates without hyphens. `:` is the
                // character after `9`.
                Predicate::all([
                    compare(Comparison::AtLeast, format!("{year}-2")),
                    compare(Comparison::Less, format!("{year}:")),
                ]),
            ]);
        }
        Some(Translation::superset(Predicate::any(alternatives)))
    }

    /// An inexact comparison with a bound that is relaxed by `absolute + relative * |bound|`.
    fn compare_with_margin(
        &self,
        order: Comparison,
        bound: f64,
        absolute: f64,
        relative: f64,
    ) -> Option<Translation> {
        let margin = absolute + relative * bound.abs();
        let (order, bound) = if order.is_lower_bound() {
            (Comparison::AtLeast, bound - margin)
        } else {
            (Comparison::AtMost, bound + margin)
        };
        let test = Test::Compare(order, Value::float(Some(bound).filter(|b| b.is_finite())?));
        Some(Translation::superset(test.on(&self.path)))
    }

    /// An inexact comparison with the instant `at`, for a property that holds ISO 8601 text or
    /// numbers of `unit` nanoseconds.
    ///
    /// Text is compared by its leading date, which is within a day of its instant whatever its
    /// offset.
    fn compare_instant(
        &self,
        order: Comparison,
        at: i128,
        unit: Option<i128>,
        tolerance: i128,
    ) -> Option<Translation> {
        let (at, as_text) = if order.is_lower_bound() {
            (
                at - tolerance,
                Test::Compare(
                    Comparison::AtLeast,
                    Value::Text(iso_date(at - tolerance - DAY)?),
                ),
            )
        } else {
            (
                at + tolerance,
                Test::Compare(
                    Comparison::Less,
                    Value::Text(iso_date(at + tolerance + 2 * DAY)?),
                ),
            )
        };
        let mut alternatives = vec![Translation::superset(as_text.on(&self.path))];
        if let Some(unit) = unit {
            let stored = at.div_euclid(unit) + i128::from(!order.is_lower_bound());
            let relative = if Value::integer(stored).is_imprecise() {
                DOUBLE_ERROR
            } else {
                0.0
            };
            alternatives.push(self.compare_with_margin(order, stored as f64, 0.0, relative)?);
        }
        Some(Translation::any(alternatives))
    }

    /// Translates a test for a prefix, suffix or substring, or its negation if `holds` is false.
    pub(super) fn matches(&self, anchor: Anchor, text: &str, holds: bool) -> Translation {
        let test = Test::Matches(anchor, text.to_owned()).on_expecting(&self.path, holds);
        match self.shape {
            _ if text.is_empty() && holds => self.is_not_null(),
            _ if text.is_empty() => Translation::exact(Predicate::FALSE),
            Shape::String if holds => Translation::exact(test),
            Shape::String => Translation::all([self.is_not_null(), Translation::exact(test)]),
            Shape::Text { .. } => text_column::matches(&self.path, anchor, text, holds),
            _ => Translation::UNKNOWN,
        }
    }
}

/// The value of a numeric literal as a double, if it is finite.
fn as_double(literal: &ScalarValue) -> Option<f64> {
    match literal
        .data_type()
        .is_numeric()
        .then(|| literal.cast_to(&DataType::Float64))?
    {
        Ok(ScalarValue::Float64(Some(number))) if number.is_finite() => Some(number),
        _ => None,
    }
}

/// Rounds a literal down to a whole number, and also returns whether it was already whole. If
/// `unit` is given, the literal is an instant that is counted in that unit.
fn floor(literal: &ScalarValue, unit: Option<i128>) -> Option<(i128, bool)> {
    match (literal, unit) {
        (_, Some(unit)) => as_nanoseconds(literal).map(|at| (at.div_euclid(unit), at % unit == 0)),
        (ScalarValue::Int64(number), _) => Some((i128::from((*number)?), true)),
        (ScalarValue::UInt64(number), _) => Some((i128::from((*number)?), true)),
        _ => as_double(literal)
            .and_then(|n| Some((exact_integer(n.floor())?.into(), n.fract() == 0.0))),
    }
}

/// The value of a date or timestamp literal, in nanoseconds since the epoch.
fn as_nanoseconds(literal: &ScalarValue) -> Option<i128> {
    let (count, unit) = match literal {
        ScalarValue::TimestampSecond(count, _) => (*count, nanoseconds_in(TimeUnit::Second)),
        ScalarValue::TimestampMillisecond(count, _) | ScalarValue::Date64(count) => {
            (*count, MILLISECOND)
        }
        ScalarValue::TimestampMicrosecond(count, _) => {
            (*count, nanoseconds_in(TimeUnit::Microsecond))
        }
        ScalarValue::TimestampNanosecond(count, _) => (*count, 1),
        ScalarValue::Date32(days) => (days.map(i64::from), DAY),
        _ => return None,
    };
    Some(i128::from(count?) * unit)
}
