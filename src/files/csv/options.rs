//! The options of a CSV table or export: DataFusion's, and a few of this crate's.

use std::collections::HashMap;

use datafusion::catalog::Session;
use datafusion::config::{ConfigFileType, CsvOptions, TableOptions};
use datafusion::error::Result;
use regex::Regex;

use super::records::Record;
use crate::error::invalid;

/// The parsed `format.*` options for CSV.
#[derive(Debug)]
pub(crate) struct Options {
    /// DataFusion's own CSV options.
    pub(crate) builtin: CsvOptions,
    pub(super) has_header: bool,
    /// The delimiter that the user chose, or `None` to detect it.
    pub(super) delimiter: Option<u8>,
    /// The decimal separator that the user chose, or `None` to detect it.
    pub(super) decimal_separator: Option<u8>,
    /// The number of lines above the header, or `None` to detect it.
    pub(super) skip_rows: Option<usize>,
    /// Whether an export puts `'` before text that a spreadsheet would run as a formula.
    pub(super) escapes_formulas: bool,
    /// The delimiter that the format's name implies: a tab for TSV, and otherwise a comma.
    pub(super) default_delimiter: u8,
    /// The compiled `format.null_regex`.
    null_pattern: Option<Regex>,
}

impl Options {
    /// Parses the options in `given`, which override the defaults in `all`.
    pub(crate) fn new(
        state: &dyn Session,
        mut all: TableOptions,
        mut given: HashMap<String, String>,
        default_delimiter: u8,
    ) -> Result<Self> {
        let decimal_separator = match given.remove("format.decimal_separator").as_deref() {
            None => None,
            Some(".") => Some(b'.'),
            Some(",") => Some(b','),
            Some(other) => {
                return Err(
                    invalid!("format.decimal_separator takes '.' or ',', not '{other}'").into(),
                );
            }
        };
        let skip_rows = given.remove("format.skip_rows").map(|rows| {
            rows.parse()
                .map_err(|_| invalid!("format.skip_rows takes a number of lines, not '{rows}'"))
        });
        let escapes_formulas = given.remove("format.escape_formulas").map(|flag| {
            flag.to_lowercase()
                .parse()
                .map_err(|_| invalid!("format.escape_formulas takes true or false, not '{flag}'"))
        });
        // SQL has no easy way to write a tab.
        if let Some(delimiter) = given
            .get_mut("format.delimiter")
            .filter(|text| ["\\t", "tab"].contains(&text.as_str()))
        {
            *delimiter = "\t".to_owned();
        }
        all.set_config_format(ConfigFileType::CSV);
        all.alter_with_string_hash_map(&given)?;
        let mut builtin = all.csv;
        if builtin.double_quote == Some(false) {
            builtin.escape.get_or_insert(b'\\');
        }
        let null_pattern = builtin.null_regex.as_deref().map(Regex::new).transpose();
        Ok(Self {
            has_header: builtin
                .has_header
                .unwrap_or(state.config_options().catalog.has_header),
            delimiter: (given.contains_key("format.delimiter") || builtin.delimiter != b',')
                .then_some(builtin.delimiter),
            decimal_separator,
            skip_rows: skip_rows.transpose()?,
            escapes_formulas: escapes_formulas.transpose()?.unwrap_or(false),
            default_delimiter,
            null_pattern: null_pattern
                .map_err(|error| invalid!("format.null_regex is no regular expression: {error}"))?,
            builtin,
        })
    }

    /// Returns a cell of a row, or `None` for NULL. A quoted cell is text even if it equals
    /// `format.null_value`.
    pub(super) fn cell<'a>(&self, record: &'a Record, at: usize) -> Option<&'a str> {
        let is_marker = self.builtin.null_value.is_some()
            && record.unquoted(at) == self.builtin.null_value.as_deref();
        let mut cell = record.get(at)?;
        if self.builtin.ignore_leading_whitespace == Some(true) {
            cell = cell.trim_start();
        }
        if self.builtin.ignore_trailing_whitespace == Some(true) {
            cell = cell.trim_end();
        }
        Some(cell).filter(|cell| {
            !is_marker
                && !self
                    .null_pattern
                    .as_ref()
                    .is_some_and(|null_pattern| null_pattern.is_match(cell))
        })
    }

    /// Whether text equals `format.null_value`.
    pub(super) fn is_null_value(&self, cell: &str) -> bool {
        self.builtin.null_value.as_deref() == Some(cell)
    }
}
