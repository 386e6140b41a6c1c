//! Prints results: in which format, how they fit a terminal, and where they go.
//!
//! `printer` writes CSV and JSON itself, and leaves the rest to `table`, `markdown` and `document`.
//! On a terminal, `fitted` draws the table, with the names from `types`. The text goes to a
//! `destination`.

mod destination;
mod document;
mod fitted;
mod markdown;
mod printer;
mod table;
mod types;

pub(crate) use self::destination::Destination;
pub(crate) use self::fitted::{Fit, Omitted};
pub(crate) use self::printer::{Format, Printer, Style};
pub(crate) use self::types::type_name;
