//! A text table that can be printed before its last row is known.

use std::time::{Duration, Instant};

use datafusion_cosmosdb::datafusion::arrow::array::RecordBatch;
use datafusion_cosmosdb::datafusion::arrow::datatypes::Schema;
use datafusion_cosmosdb::datafusion::arrow::error::ArrowError;
use datafusion_cosmosdb::datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use unicode_width::UnicodeWidthStr;

use crate::escape::harmless;

/// How many rows size the columns, and how long the first may wait for the others.
const SIZING_ROWS: usize = 1000;
const SIZING_TIME: Duration = Duration::from_millis(300);
/// A wider value pushes its own row out, not every row.
const MAX_WIDTH: usize = 100;

pub struct Table {
    /// None once it has been printed.
    header: Option<Vec<String>>,
    is_numeric: Vec<bool>,
    widths: Vec<usize>,
    held: Vec<Vec<String>>,
    held_since: Instant,
}

impl Table {
    pub fn new(names: &[String], schema: &Schema) -> Self {
        let header: Vec<String> = names.iter().map(|name| harmless(name)).collect();
        Self {
            widths: header.iter().map(|name| width(name)).collect(),
            header: Some(header),
            is_numeric: schema
                .fields()
                .iter()
                .map(|field| field.data_type().is_numeric())
                .collect(),
            held: Vec::new(),
            held_since: Instant::now(),
        }
    }

    /// Takes rows in, and returns the text that is ready.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<Vec<u8>, ArrowError> {
        let options = FormatOptions::default().with_null("NULL");
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| ArrayFormatter::try_new(column, &options))
            .collect::<Result<_, _>>()?;
        if self.held.is_empty() {
            self.held_since = Instant::now();
        }
        for row in 0..batch.num_rows() {
            let cells = columns.iter().map(|column| {
                column
                    .value(row)
                    .try_to_string()
                    .map(|text| harmless(&text))
            });
            let cells: Vec<String> = cells.collect::<Result<_, _>>()?;
            for (widest, cell) in self.widths.iter_mut().zip(&cells) {
                *widest = width(cell).max(*widest);
            }
            self.held.push(cells);
        }
        Ok(if self.header.is_none() || self.held.len() >= SIZING_ROWS {
            self.take()
        } else {
            Vec::new()
        })
    }

    pub fn take_if_waiting(&mut self) -> Vec<u8> {
        if self.held_since.elapsed() >= SIZING_TIME {
            self.take()
        } else {
            Vec::new()
        }
    }

    /// The rows that are held, if any.
    pub fn take(&mut self) -> Vec<u8> {
        if self.held.is_empty() {
            return Vec::new();
        }
        let mut text = self.take_header();
        std::mem::take(&mut self.held)
            .iter()
            .for_each(|row| text += &self.row(row));
        text.into_bytes()
    }

    pub fn finish(&mut self) -> Vec<u8> {
        if self.held.is_empty() && self.header.is_some() {
            return self.take_header().into_bytes();
        }
        [self.take(), self.rule().into_bytes()].concat()
    }

    fn take_header(&mut self) -> String {
        self.header.take().map_or(String::new(), |names| {
            [self.rule(), self.row(&names), self.rule()].concat()
        })
    }

    fn rule(&self) -> String {
        self.widths
            .iter()
            .map(|width| format!("+-{}-", "-".repeat(*width)))
            .chain(["+\n".to_owned()])
            .collect()
    }

    /// A cell with several lines, such as a plan, takes several lines of the table.
    fn row(&self, cells: &[String]) -> String {
        let mut lines: Vec<_> = cells.iter().map(|cell| cell.lines()).collect();
        let mut text = String::new();
        for _ in 0..cells
            .iter()
            .map(|cell| cell.lines().count())
            .max()
            .unwrap_or(0)
            .max(1)
        {
            for ((cell, width), is_numeric) in
                lines.iter_mut().zip(&self.widths).zip(&self.is_numeric)
            {
                let line = cell.next().unwrap_or_default();
                let padding = " ".repeat(width.saturating_sub(line.width()));
                text.extend(if *is_numeric {
                    ["| ", &padding, line, " "]
                } else {
                    ["| ", line, &padding, " "]
                });
            }
            text += "|\n";
        }
        text
    }
}

fn width(cell: &str) -> usize {
    cell.lines()
        .map(UnicodeWidthStr::width)
        .max()
        .unwrap_or(0)
        .min(MAX_WIDTH)
}
