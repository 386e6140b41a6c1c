//! Hands the members of an object to their columns.

use std::collections::HashMap;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::Fields;
use jiter::Jiter;

use super::column::Column;
use super::{Findings, Stop};
use crate::error::Result;
use crate::json::path::Path;
use crate::json::time::TimeMode;

pub(super) struct Object {
    columns: Vec<Column>,
    positions: HashMap<String, usize>,
    /// The names of the last object in its order, each with its column. Documents tend to repeat
    /// that order, so one comparison usually replaces a hash lookup.
    last_order: Vec<(String, Option<usize>)>,
    rows: usize,
}

impl Object {
    pub(super) fn new(fields: &Fields, path: &Path, mode: TimeMode, rows: usize) -> Result<Self> {
        let columns = fields
            .iter()
            .map(|field| Column::new(field, path.child(field.name()), mode, rows))
            .collect::<Result<_>>()?;
        let positions = fields.iter().enumerate().map(|(at, f)| (f.name().clone(), at)).collect();
        Ok(Self { columns, positions, last_order: Vec::new(), rows: 0 })
    }

    /// Consumes one object. `row` is the position of its document.
    pub(super) fn push(&mut self, json: &mut Jiter<'_>, row: usize) -> Result<(), Stop> {
        let (mut place, mut filled) = (0, 0);
        let mut next = json.known_object()?;
        while let Some(name) = next {
            let position = match self.last_order.get(place) {
                Some((expected, position)) if expected == name => *position,
                _ => self.learn(place, name),
            };
            let peek = json.peek()?;
            match position.and_then(|at| self.columns.get_mut(at)) {
                Some(column) if column.len() > self.rows => {
                    return Err(Stop::Duplicate { property: column.path.to_string(), row });
                }
                Some(column) => {
                    column.push(json, peek, row)?;
                    filled += 1;
                }
                None => json.known_skip(peek)?,
            }
            place += 1;
            next = json.next_key()?;
        }
        match filled == self.columns.len() {
            true => self.rows += 1,
            false => self.push_null(),
        }
        Ok(())
    }

    fn learn(&mut self, place: usize, name: &str) -> Option<usize> {
        let position = self.positions.get(name).copied();
        match self.last_order.get_mut(place) {
            Some(slot) => {
                name.clone_into(&mut slot.0);
                slot.1 = position;
            }
            None => self.last_order.push((name.to_owned(), position)),
        }
        position
    }

    /// Ends a row, with NULL in each column that has no value for it.
    pub(super) fn push_null(&mut self) {
        self.rows += 1;
        for column in &mut self.columns {
            if column.len() < self.rows {
                column.push_null();
            }
        }
    }

    pub(super) fn finish(self, found: &mut Findings) -> Result<Vec<ArrayRef>> {
        self.columns.into_iter().map(|column| column.finish(found)).collect()
    }
}
