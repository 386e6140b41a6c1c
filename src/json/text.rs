//! Parses and formats JSON numbers, and normalizes JSON text.

use super::limits::EXACT_INTEGER_LIMIT;

/// Appends a number so that equal numbers give equal text: `7.0` and `7e0` are both `7`.
///
/// The service compares and groups numbers by value, so pushdown depends on this. A number that
/// no double holds keeps its digits.
pub(crate) fn push_number(token: &[u8], out: &mut Vec<u8>) {
    let is_plain = token != b"-0" && !token.iter().any(|byte| matches!(byte, b'.' | b'e' | b'E'));
    match (!is_plain && !loses_digits(token))
        .then(|| parse_float(token))
        .flatten()
    {
        Some(number) => push_float(number, out),
        None => out.extend_from_slice(token),
    }
}

/// Appends a finite double in its shortest form, and a whole one without a fraction.
pub(crate) fn push_float(number: f64, out: &mut Vec<u8>) {
    match exact_integer(number) {
        Some(whole) => out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes()),
        None => push_json(&number, out),
    }
}

/// Appends a value as JSON.
pub(crate) fn push_json<T: serde::Serialize + ?Sized>(value: &T, out: &mut Vec<u8>) {
    // Serializing fails only for a map whose keys cannot be strings, and writing to a `Vec` never
    // fails.
    let _ = serde_json::to_writer(out, value);
}

/// Converts a double to an integer, if it is whole and its magnitude is below 2^53.
pub(crate) fn exact_integer(number: f64) -> Option<i64> {
    (number.fract() == 0.0 && number.abs() < EXACT_INTEGER_LIMIT as f64).then_some(number as i64)
}

/// Parses a JSON number as a double. Returns `None` if it overflows.
pub(crate) fn parse_float(token: &[u8]) -> Option<f64> {
    std::str::from_utf8(token)
        .ok()?
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite())
}

/// Parses a JSON number whose value is whole, in any notation: `1000`, `1000.0` or `1e3`.
pub(crate) fn parse_integer(token: &[u8]) -> Option<i128> {
    let (sign, digits) = match token {
        [b'-', digits @ ..] => (-1, digits),
        digits => (1, digits),
    };
    if digits.len() <= 18 && digits.iter().all(u8::is_ascii_digit) {
        let value = digits
            .iter()
            .fold(0_i64, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        return Some(i128::from(sign * value));
    }
    std::str::from_utf8(token).ok()?.parse().ok().or_else(|| {
        parse_float(token)
            .filter(|n| n.fract() == 0.0 && n.abs() < 1e38)
            .map(|n| n as i128)
    })
}

/// Appends valid JSON without the white space between its tokens.
pub(crate) fn push_compact(json: &[u8], out: &mut Vec<u8>) {
    let (mut in_string, mut is_escaped) = (false, false);
    out.extend(json.iter().copied().filter(|byte| {
        let is_kept = in_string || !byte.is_ascii_whitespace();
        in_string ^= *byte == b'"' && !is_escaped;
        is_escaped = *byte == b'\\' && !is_escaped;
        is_kept
    }));
}

/// Replaces each unpaired surrogate escape with U+FFFD. Returns `None` if there are none.
///
/// JavaScript writes such escapes when it cuts a string inside an emoji, and UTF-8 cannot represent
/// them.
pub(crate) fn without_lone_surrogates(json: &[u8]) -> Option<Vec<u8>> {
    let unit_at = |at: usize| {
        let hex = json.get(at..at + 6)?.strip_prefix(b"\\u")?;
        u16::from_str_radix(std::str::from_utf8(hex).ok()?, 16).ok()
    };
    let mut repaired: Option<Vec<u8>> = None;
    let mut at = 0;
    while let Some(offset) = json.get(at..).and_then(|rest| memchr::memchr(b'\\', rest)) {
        at += offset;
        at += match (unit_at(at), unit_at(at + 6)) {
            (Some(0xD800..=0xDBFF), Some(0xDC00..=0xDFFF)) => 12,
            (Some(0xD800..=0xDFFF), _) => {
                repaired.get_or_insert_with(|| json.to_vec())[at..at + 6]
                    .copy_from_slice(b"\\ufffd");
                6
            }
            _ => 2,
        };
    }
    repaired
}

/// A number's digits, without its exponent and without leading or trailing zeros.
pub(super) fn significant_digits(number: &str) -> String {
    let digits: String = number
        .chars()
        .take_while(|c| !matches!(c, 'e' | 'E'))
        .filter(char::is_ascii_digit)
        .collect();
    digits.trim_matches('0').to_owned()
}

/// Every number with no more digits than these is kept by a double.
const ALWAYS_KEPT_DIGITS: usize = 15;

/// Whether a JSON number is rounded when it is read as a double. One that only prints a double with
/// needless digits, as `0.10000000000000001` does, is not.
#[inline]
pub(crate) fn loses_digits(token: &[u8]) -> bool {
    /// No double has more digits, even when it is printed exactly.
    const MAX_DIGITS: usize = 800;
    let Some(double) = (token.len() > ALWAYS_KEPT_DIGITS)
        .then(|| parse_float(token))
        .flatten()
    else {
        return false;
    };
    let mut shortest = [0; 32];
    if serde_json::to_writer(&mut shortest[..], &double).is_ok() && shortest.starts_with(token) {
        return false;
    }
    let digits = significant_digits(&String::from_utf8_lossy(token));
    let decimals = digits.len().clamp(1, MAX_DIGITS) - 1;
    significant_digits(&format!("{double:.decimals$e}")) != digits
}

/// Whether a number keeps all its digits when it is converted to a double and printed.
pub(super) fn round_trips_as_double(number: &str) -> bool {
    number.len() <= ALWAYS_KEPT_DIGITS
        || number.parse::<f64>().is_ok_and(|double| {
            significant_digits(&format!("{double:e}")) == significant_digits(number)
        })
}
