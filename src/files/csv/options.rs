//! The options of a CSV table or export: DataFusion's, and a few of this crate's.

use std::collections::HashMap;

use datafusion::catalog::Session;
use datafusion::config::{ConfigFileType, CsvOptions, TableOptions};
use datafusion::error::Result;
use regex::Regex;

use super::records::Record;
use crate::error::invalid;

#[derive(Debug)]
pub(crate) struct Options {
    pub(crate) builtin: CsvOptions,
    pub(super) has_header: bool,
    /// None to have it recognized.
    pub(super) delimiter: Option<u8>,
    pub(super) decimal_separator: Option<u8>,
    pub(super) skip_rows: Option<usize>,
    pub(super) escapes_formulas: bool,
    /// The delimiter that the format's name suggests.
    pub(super) default_delimiter: u8,
    null_pattern: Option<Regex>,
}

impl Options {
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
        let builtin = all.csv;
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

    /// A cell of a row, or None for NULL. Quotes keep text that equals `format.null_value`.
    pub(super) fn cell<'a>(&self, record: &'a Record, at: usize) -> Option<&'a str> {
        let is_marker = self.builtin.null_value.is_some()
            && record.unquoted(at) == self.builtin.null_value.as_deref();
        record.get(at).filter(|cell| {
            !is_marker
                && !self
                    .null_pattern
                    .as_ref()
                    .is_some_and(|null_pattern| null_pattern.is_match(cell))
        })
    }

    pub(super) fn is_null_value(&self, cell: &str) -> bool {
        self.builtin.null_value.as_deref() == Some(cell)
    }
}
