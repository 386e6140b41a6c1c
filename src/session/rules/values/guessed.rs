//! Compares a file's cell with stored text as the text that it is.
//!
//! The CSV cell `7` is a number only because it looks like one. As a number it would equal the ids
//! `7`, `007` and `+7`.

use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::cast;

use super::context::Context;
use super::operands::{Operand, Test};
use crate::json::is_text;

/// Casts such an integer to text if it is tested for equality with a table's text. Returns whether
/// it has.
pub(super) fn compare(
    operands: &mut [Operand<'_>],
    test: Test,
    context: &mut Context,
) -> Result<bool> {
    let ([a, b], Test::Equality) = (operands, test) else {
        return Ok(false);
    };
    let (text, number) = if is_text(&a.data_type) {
        (a, b)
    } else {
        (b, a)
    };
    let Some((stored, guessed)) = text.origin.stored().zip(number.origin.stored()) else {
        return Ok(false);
    };
    if !guessed.is_guessed || !is_text(&text.data_type) {
        return Ok(false);
    }
    if number.data_type.is_floating() && !stored.is_mixed() {
        context.doubt(format!(
            "{} is text, but the file's {} is read as a number, for which 1.10 equals 1.1: declare \
             the file's columns, with that one as VARCHAR",
            stored.name(),
            guessed.name()
        ))?;
    }
    if !number.data_type.is_integer() {
        return Ok(false);
    }
    *number.expr = cast(std::mem::take(number.expr), DataType::Utf8);
    Ok(true)
}
