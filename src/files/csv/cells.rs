//! Recognizes numbers, booleans and times in cells, and infers the type of a column.

use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_datetime};
use datafusion::arrow::datatypes::{DataType, Date32Type, TimeUnit};
use indexmap::IndexMap;

use crate::json::text::loses_digits;

/// How a number is written.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct NumberFormat {
    /// Whether it has a decimal separator or an exponent.
    has_fraction: bool,
    /// Whether a point or a comma separates its thousands.
    is_grouped: bool,
}

/// Appends a cell to `out` as a JSON number, and returns how it was written. Returns `None` if the
/// cell is not a number with this decimal separator.
///
/// Digits with a leading zero or plus sign are not a number but a code, such as a postcode or a
/// telephone number.
pub(super) fn push_number(
    cell: &str,
    decimal_separator: u8,
    out: &mut String,
) -> Option<NumberFormat> {
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let (sign, unsigned) = cell
        .strip_prefix('-')
        .map_or(("", cell), |rest| ("-", rest));
    let (mantissa, exponent) =
        unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = mantissa
        .split_once(char::from(decimal_separator))
        .unwrap_or((mantissa, ""));
    let other_mark = if decimal_separator == b'.' { ',' } else { '.' };
    let mut groups = whole.split([other_mark, '\u{a0}', '\u{202f}']);
    let first = groups.next()?;
    let is_grouped = first.len() < whole.len();
    let is_whole = is_digits(first)
        && (first == "0" || !first.starts_with('0'))
        && (!is_grouped || (first != "0" && (1..=3).contains(&first.len())))
        && groups
            .clone()
            .all(|group| group.len() == 3 && is_digits(group));
    let power = exponent.get(1..).unwrap_or("0");
    let digits = power.strip_prefix(['+', '-']).unwrap_or(power);
    // `12E3` is more often a code than a number.
    let is_code = exponent.starts_with('E') && fraction.is_empty() && digits == power;
    let is_power = (1..=3).contains(&digits.len()) && is_digits(digits) && !is_code;
    let has_digits = first.len() + fraction.len() > 0;
    if !(is_whole && is_digits(fraction) && is_power && has_digits) {
        return None;
    }

    out.extend([sign, if first.is_empty() { "0" } else { first }]);
    out.extend(groups);
    out.extend([
        if fraction.is_empty() { "" } else { "." },
        fraction,
        exponent,
    ]);
    Some(NumberFormat {
        has_fraction: whole.len() < unsigned.len(),
        is_grouped: whole.contains(other_mark),
    })
}

/// Whether a cell is NaN or an infinity.
pub(super) fn is_not_finite(cell: &str) -> bool {
    ["NaN", "inf", "-inf"].contains(&cell)
}

/// Whether a cell is text that programs and people commonly put in place of a missing number.
fn is_placeholder(cell: &str) -> bool {
    const WORDS: [&str; 11] = [
        "na", "n/a", "null", "none", "-", "\\N", "total", "#N/A", "#DIV/0!", "#VALUE!", "#REF!",
    ];
    WORDS.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

/// The result of reading a column's cells as numbers with one particular decimal separator.
#[derive(Debug, Clone, Copy, Default)]
struct NumberStats {
    /// Whether any cell is not a number with this separator.
    has_non_numbers: bool,
    /// The features that any of the numbers had.
    format: NumberFormat,
    /// Whether any has more digits than a double keeps.
    is_long: bool,
}

/// What has been seen in a column's cells so far. Its type is inferred from this.
#[derive(Debug, Clone, Default)]
pub(super) struct ColumnStats {
    /// A cell to show in warnings: the first with a point or a comma, or else the first of all.
    pub(super) example: Option<String>,
    /// The first cell such as `n/a`. Placeholders make the column text, and are left out of the
    /// other statistics.
    placeholder: Option<String>,
    has_non_booleans: bool,
    /// The cells, read as numbers with a decimal point.
    with_point: NumberStats,
    /// The cells, read as numbers with a decimal comma.
    with_comma: NumberStats,
    has_non_times: bool,
    /// The finest unit that a timestamp needs, or `None` if there have been only dates.
    time_unit: Option<TimeUnit>,
    /// Whether a year is outside the range of nanosecond timestamps.
    overflows_nanoseconds: bool,
}

/// The inferred columns of one file, by name.
pub(super) type FileColumns = IndexMap<String, ColumnFormat>;

/// How a column of one file is read.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct ColumnFormat {
    /// The inferred type, or `Null` if the column has no values.
    pub(super) data_type: DataType,
    pub(super) decimal_separator: u8,
    /// Whether it is unclear if the cells' points or commas separate thousands.
    pub(super) is_ambiguous: bool,
    /// Whether a number has more digits than a double keeps.
    pub(super) is_long: bool,
}

impl ColumnStats {
    /// Records a cell that is not empty. `scratch` is a reusable buffer.
    pub(super) fn add(&mut self, cell: &str, scratch: &mut String) {
        if is_placeholder(cell) {
            self.placeholder.get_or_insert_with(|| cell.to_owned());
            return;
        }
        self.add_example(cell);
        self.has_non_booleans |=
            !cell.eq_ignore_ascii_case("true") && !cell.eq_ignore_ascii_case("false");
        for (numbers, separator) in [(&mut self.with_point, b'.'), (&mut self.with_comma, b',')] {
            if !numbers.has_non_numbers {
                numbers.add(cell, separator, scratch);
            }
        }
        self.has_non_times = self.has_non_times || self.add_time(cell).is_none();
    }

    fn add_example(&mut self, cell: &str) {
        let has_separator = |text: &str| text.bytes().any(|byte| matches!(byte, b'.' | b','));
        if self.example.is_none()
            || (self.may_be_numbers()
                && has_separator(cell)
                && !self.example.as_deref().is_some_and(has_separator))
        {
            self.example = Some(crate::error::excerpt(cell));
        }
    }

    /// Adds the statistics of the rows that follow.
    pub(super) fn merge(&mut self, later: Self) {
        if let Some(cell) = &later.example {
            self.add_example(cell);
        }
        self.placeholder = self.placeholder.take().or(later.placeholder);
        self.has_non_booleans |= later.has_non_booleans;
        self.with_point.merge(later.with_point);
        self.with_comma.merge(later.with_comma);
        self.has_non_times |= later.has_non_times;
        self.time_unit = self.time_unit.max(later.time_unit);
        self.overflows_nanoseconds |= later.overflows_nanoseconds;
    }

    fn may_be_numbers(&self) -> bool {
        !self.with_point.has_non_numbers || !self.with_comma.has_non_numbers
    }

    /// Records an ISO date or timestamp. Returns `None` if the cell is neither.
    fn add_time(&mut self, cell: &str) -> Option<()> {
        const DATE_LENGTH: usize = "2024-01-31".len();
        const DATE_TIME_LENGTH: usize = "2024-01-31T23:59:59".len();
        let bytes = cell.as_bytes();
        if bytes.len() < DATE_LENGTH || bytes[4] != b'-' || bytes[7] != b'-' {
            return None;
        }
        self.overflows_nanoseconds |= !(&b"1678"[..]..&b"2262"[..]).contains(&&bytes[..4]);
        if bytes.len() == DATE_LENGTH {
            return Date32Type::parse(cell).map(drop);
        }
        let rest = cell.get(DATE_TIME_LENGTH..)?;
        string_to_datetime(&chrono::Utc, cell).ok()?;
        let fraction = rest.strip_prefix('.').unwrap_or_default();
        let unit = match fraction.bytes().take_while(u8::is_ascii_digit).count() {
            0 => TimeUnit::Second,
            1..=3 => TimeUnit::Millisecond,
            4..=6 => TimeUnit::Microsecond,
            _ => TimeUnit::Nanosecond,
        };
        self.time_unit = self.time_unit.max(Some(unit));
        Some(())
    }

    /// Whether the column is text, whatever cells follow.
    pub(super) fn is_text(&self) -> bool {
        self.has_non_booleans && self.has_non_times && !self.may_be_numbers()
    }

    /// Returns the first placeholder, if only placeholders keep the column from being numeric.
    pub(super) fn placeholder_among_numbers(&self) -> Option<&str> {
        self.placeholder
            .as_deref()
            .filter(|_| self.example.is_some() && self.may_be_numbers())
    }

    /// Whether the cells are numbers only if the decimal separator is a comma.
    pub(super) fn requires_decimal_comma(&self) -> bool {
        self.with_point.has_non_numbers
            && !self.with_comma.has_non_numbers
            && self.with_comma.format.has_fraction
    }

    /// Whether the cells are numbers only if the decimal separator is a point.
    pub(super) fn requires_decimal_point(&self) -> bool {
        self.with_comma.has_non_numbers
            && !self.with_point.has_non_numbers
            && self.with_point.format.has_fraction
    }

    /// Whether the cells are numbers with either separator, and a point may separate thousands, as
    /// in `1.234`.
    pub(super) fn may_use_point_for_thousands(&self) -> bool {
        !self.with_point.has_non_numbers
            && !self.with_comma.has_non_numbers
            && self.with_comma.format.is_grouped
    }

    /// Decides the column's type and decimal separator.
    ///
    /// `chosen` is the separator that the user set. `has_decimal_commas` says that some column of
    /// the file requires a decimal comma.
    pub(super) fn column_format(
        &self,
        chosen: Option<u8>,
        has_decimal_commas: bool,
    ) -> ColumnFormat {
        let (point, comma) = (self.with_point, self.with_comma);
        let decimal_separator = chosen.unwrap_or(if has_decimal_commas && !comma.has_non_numbers {
            b','
        } else {
            b'.'
        });
        let numbers = if decimal_separator == b'.' {
            point
        } else {
            comma
        };
        // `1,234` may be a fraction, and `100,200,300` or `192.168.100.200` no number at all.
        let is_ambiguous = chosen.is_none()
            && !numbers.has_non_numbers
            && numbers.format.is_grouped
            && !numbers.format.has_fraction;
        let data_type = match self.time_unit {
            _ if self.placeholder.is_some() => DataType::Utf8,
            _ if self.example.is_none() => DataType::Null,
            _ if !self.has_non_booleans => DataType::Boolean,
            _ if is_ambiguous => DataType::Utf8,
            _ if !numbers.has_non_numbers && numbers.format.has_fraction => DataType::Float64,
            _ if !numbers.has_non_numbers => DataType::Int64,
            _ if self.has_non_times => DataType::Utf8,
            None => DataType::Date32,
            Some(TimeUnit::Nanosecond) if self.overflows_nanoseconds => DataType::Utf8,
            Some(unit) => DataType::Timestamp(unit, None),
        };
        ColumnFormat {
            data_type,
            decimal_separator,
            is_ambiguous,
            is_long: numbers.is_long,
        }
    }
}

impl NumberStats {
    fn merge(&mut self, later: Self) {
        self.has_non_numbers |= later.has_non_numbers;
        self.format.has_fraction |= later.format.has_fraction;
        self.format.is_grouped |= later.format.is_grouped;
        self.is_long |= later.is_long;
    }

    fn add(&mut self, cell: &str, separator: u8, number: &mut String) {
        number.clear();
        match push_number(cell, separator, number) {
            // A whole number that overflows `i64` is taken for a code, since a double would round
            // it.
            Some(format) if !format.has_fraction && number.parse::<i64>().is_err() => {
                self.has_non_numbers = true
            }
            Some(format) => {
                self.format.has_fraction |= format.has_fraction;
                self.format.is_grouped |= format.is_grouped;
                self.is_long = self.is_long || loses_digits(number.as_bytes());
            }
            None if is_not_finite(cell) => self.format.has_fraction = true,
            None => self.has_non_numbers = true,
        }
    }
}

/// Returns the type of a column that has type `a` in one file and type `b` in another.
pub(super) fn common_type(a: &DataType, b: &DataType) -> DataType {
    use DataType::{Date32, Float64, Int64, Null, Timestamp, Utf8};
    match (a, b) {
        (Null, other) | (other, Null) => other.clone(),
        (Int64, Float64) | (Float64, Int64) => Float64,
        (Date32, time @ Timestamp(..)) | (time @ Timestamp(..), Date32) => time.clone(),
        (Timestamp(a, _), Timestamp(b, _)) => Timestamp(*a.max(b), None),
        _ if a == b => a.clone(),
        _ => Utf8,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Describes the inferred type, with `?` if it is ambiguous, followed by any parsed numbers.
    fn read(cells: &[&str]) -> String {
        let mut stats = ColumnStats::default();
        for cell in cells {
            stats.add(cell, &mut String::new());
        }
        let column_format = stats.column_format(None, stats.requires_decimal_comma());
        let mut text = format!(
            "{}{}",
            column_format.data_type,
            if column_format.is_ambiguous { "?" } else { "" }
        );
        for cell in cells
            .iter()
            .filter(|_| column_format.data_type.is_numeric())
        {
            text.push(' ');
            push_number(cell, column_format.decimal_separator, &mut text).unwrap();
        }
        text
    }

    #[test]
    fn a_column_is_numbers_only_if_nothing_is_lost_or_guessed() {
        let cases: [(&[&str], &str); 19] = [
            (&["1", "-20", "0"], "Int64 1 -20 0"),
            (
                &["1", "2.50", ".5", "1e-3", "1.5E3"],
                "Float64 1 2.50 0.5 1e-3 1.5E3",
            ),
            (
                &["1,5", "2", "1.234,56", "0,125"],
                "Float64 1.5 2 1234.56 0.125",
            ),
            (&["1,234.5", "12"], "Float64 1234.5 12"),
            (&["1\u{a0}200", "7"], "Int64 1200 7"),
            (&["1", "n/a"], "Utf8"),
            (&["1.234"], "Float64 1.234"),
            (&["1,234", "5"], "Utf8?"),
            (&["100,200,300"], "Utf8?"),
            (&["192.168.100.200"], "Utf8"),
            (&["1,5", "2.5"], "Utf8"),
            (&["007", "8"], "Utf8"),
            (&["+4930123"], "Utf8"),
            (&["12E3"], "Utf8"),
            (&["-", "."], "Utf8"),
            (&["12345678901234567890"], "Utf8"),
            (&["TRUE", "false"], "Boolean"),
            (&["2024-03-01", "2024-03-01 10:00:00.25"], "Timestamp(ms)"),
            (&["2024-02-30"], "Utf8"),
        ];
        for (cells, expected) in cases {
            assert_eq!(read(cells), expected, "{cells:?}");
        }
    }
}
