//! The text, CSV and binary formats of `COPY ... TO STDOUT`.

use bytes::{BufMut, BytesMut};
use pgwire::messages::copy::{CopyData, CopyDone, CopyOutResponse, MESSAGE_TYPE_BYTE_COPY_DATA};

use super::encode::{Encoder, push_tuple};
use super::error::{Result, sql_error};
use super::types::Column;
use super::wire::{Outbox, with_length};
use crate::frontend::tokens::Token;

/// The signature, and no flags and no extension.
const BINARY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const BINARY_TRAILER: &[u8] = b"\xff\xff";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Format {
    Text,
    Csv,
    Binary,
}

/// Writes the rows of one COPY.
#[derive(Debug, Clone)]
pub(super) struct CopyWriter {
    format: Format,
    has_header: bool,
    delimiter: u8,
    null: String,
    /// Clients expect the binary header in one message with the first row.
    unsent: &'static [u8],
    value: BytesMut,
}

impl CopyWriter {
    /// Reads the options after `TO STDOUT`, in either of PostgreSQL's two spellings.
    pub(super) fn new(options: &[Token]) -> Result<Self> {
        let unsupported = || {
            sql_error!(
                FEATURE_NOT_SUPPORTED,
                "COPY takes the options FORMAT text, csv or binary, and for the first two HEADER, DELIMITER and NULL"
            )
        };
        let (mut format, mut has_header, mut delimiter, mut null) =
            (Format::Text, false, None, None);
        let words = options
            .iter()
            .filter(|it| !it.is_any(&["WITH", "(", ")", ",", "AS", "FORMAT"]));
        let mut words = words.map(Token::unquoted).peekable();
        while let Some(word) = words.next() {
            match word.to_lowercase().as_str() {
                "text" => format = Format::Text,
                "csv" => format = Format::Csv,
                "binary" => format = Format::Binary,
                "header" => {
                    let mut is_next = |texts: [&str; 3]| {
                        words
                            .next_if(|it| texts.contains(&&*it.to_lowercase()))
                            .is_some()
                    };
                    has_header = is_next(["true", "on", "1"]) || !is_next(["false", "off", "0"]);
                }
                "delimiter" => match words.next().unwrap_or_default().as_bytes() {
                    br"E'\t'" | br"e'\t'" => delimiter = Some(b'\t'),
                    &[byte] if !byte.is_ascii_alphanumeric() && !b"\r\n\\\".".contains(&byte) => {
                        delimiter = Some(byte)
                    }
                    _ => {
                        return Err(sql_error!(
                            INVALID_PARAMETER_VALUE,
                            "DELIMITER takes one character, such as ';'"
                        ));
                    }
                },
                // Text with escapes still has its quotes.
                "null" => {
                    null = Some(
                        words
                            .next()
                            .filter(|it| !it.contains('\''))
                            .ok_or_else(unsupported)?,
                    )
                }
                _ => return Err(unsupported()),
            }
        }
        if format == Format::Binary && (has_header || delimiter.is_some() || null.is_some()) {
            return Err(unsupported());
        }
        let (own_delimiter, own_null) = if format == Format::Csv {
            (b',', "")
        } else {
            (b'\t', r"\N")
        };
        Ok(Self {
            format,
            has_header,
            delimiter: delimiter.unwrap_or(own_delimiter),
            null: null.unwrap_or_else(|| own_null.to_owned()),
            unsent: BINARY_HEADER,
            value: BytesMut::new(),
        })
    }

    /// Announces the COPY, and gives the columns their format.
    pub(super) fn start(&self, columns: &mut [Column], out: &mut Outbox) -> Result<()> {
        let is_binary = self.format == Format::Binary;
        out.push(CopyOutResponse::new(
            is_binary.into(),
            columns.len() as i16,
            vec![is_binary.into(); columns.len()],
        ))?;
        let mut header = BytesMut::new();
        for (at, column) in columns.iter_mut().enumerate() {
            column.is_binary = is_binary;
            header.extend((at > 0).then_some(self.delimiter));
            self.push_escaped(column.name.as_bytes(), &mut header);
        }
        if self.has_header {
            header.put_u8(b'\n');
            out.push(CopyData::new(header.freeze()))?;
        }
        Ok(())
    }

    pub(super) fn push_row(
        &mut self,
        encoders: &[Encoder],
        row: usize,
        out: &mut BytesMut,
    ) -> Result<()> {
        out.put_u8(MESSAGE_TYPE_BYTE_COPY_DATA);
        with_length(out, 4, |out| {
            if self.format == Format::Binary {
                out.put_slice(std::mem::take(&mut self.unsent));
                return push_tuple(encoders, row, out);
            }
            for (at, encoder) in encoders.iter().enumerate() {
                if at > 0 {
                    out.put_u8(self.delimiter);
                }
                if encoder.is_null(row) {
                    out.put_slice(self.null.as_bytes());
                } else {
                    self.value.clear();
                    encoder.push_text(row, &mut self.value)?;
                    self.push_escaped(&self.value, out);
                }
            }
            out.put_u8(b'\n');
            Ok(())
        })
    }

    pub(super) fn finish(&self, out: &mut Outbox) -> Result<()> {
        if self.format == Format::Binary {
            out.push(CopyData::new([self.unsent, BINARY_TRAILER].concat().into()))?;
        }
        out.push(CopyDone::new())
    }

    fn push_escaped(&self, value: &[u8], out: &mut BytesMut) {
        let is_csv = self.format == Format::Csv;
        let escape = if is_csv { b'"' } else { b'\\' };
        let is_special = |byte: &u8| [self.delimiter, escape, b'\n', b'\r'].contains(byte);
        // Alone on a line, `\.` ends the data.
        let needs_quotes = is_csv && (value == self.null.as_bytes() || value == br"\.");
        if !needs_quotes && !value.iter().any(is_special) {
            return out.put_slice(value);
        }
        out.extend(is_csv.then_some(b'"'));
        for byte in value {
            match *byte {
                b'"' if is_csv => out.put_slice(b"\"\""),
                _ if is_csv || !is_special(byte) => out.put_u8(*byte),
                b'\n' => out.put_slice(br"\n"),
                b'\r' => out.put_slice(br"\r"),
                b'\t' => out.put_slice(br"\t"),
                _ => out.put_slice(&[b'\\', *byte]),
            }
        }
        out.extend(is_csv.then_some(b'"'));
    }
}
