//! Hands the members of an object to their columns.

use std::collections::HashMap;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::Fields;

use super::column::Column;
use super::{Findings, Progress, Stop};
use crate::error::Result;
use crate::json::cursor::{Cursor, OBJECT};
use crate::json::path::Path;
use crate::json::time::TimeMode;

/// The member before the first.
const START: usize = 0;

pub(super) struct Object {
    columns: Vec<Column>,
    /// The least bytes that one object takes, even an empty one.
    pub(super) width: usize,
    /// Every name that is wanted or has been met, with its place in `members`.
    names: HashMap<Vec<u8>, usize>,
    members: Vec<Member>,
    name: Vec<u8>,
    rows: usize,
}

#[derive(Default)]
struct Member {
    column: Option<usize>,
    /// The member that followed this one last time, and its text up to the colon. Documents tend
    /// to repeat their order, so one comparison usually replaces parsing and looking up a name.
    next: usize,
    next_label: Vec<u8>,
}

impl Object {
    pub(super) fn new(fields: &Fields, path: &Path, mode: TimeMode, rows: usize) -> Result<Self> {
        let columns: Vec<Column> = fields
            .iter()
            .map(|field| Column::new(field, path.child(field.name()), mode, rows))
            .collect::<Result<_>>()?;
        let names = fields
            .iter()
            .map(|field| field.name().clone().into_bytes())
            .zip(START + 1..)
            .collect();
        let wanted = (0..fields.len()).map(|at| Member {
            column: Some(at),
            ..Member::default()
        });
        let members = [Member::default()].into_iter().chain(wanted).collect();
        let width = columns.iter().map(|column| column.width).sum();
        Ok(Self {
            columns,
            width,
            names,
            members,
            name: Vec::new(),
            rows: 0,
        })
    }

    /// Consumes one object.
    pub(super) fn push(
        &mut self,
        json: &mut Cursor<'_>,
        progress: &mut Progress,
    ) -> Result<(), Stop> {
        let (mut member, mut filled) = (START, 0);
        let mut next = json.first_entry(OBJECT)?;
        while next.is_some() {
            let previous = &self.members[member];
            member = match previous.next != START && json.take(&previous.next_label) {
                true => previous.next,
                false => self.learn(json, member)?,
            };
            let peek = json.peek()?;
            match self.members[member]
                .column
                .and_then(|at| self.columns.get_mut(at))
            {
                Some(column) if column.len() > self.rows => {
                    return Err(Stop::Duplicate {
                        property: column.path.to_string(),
                        row: progress.row,
                    });
                }
                Some(column) => {
                    column.push(json, peek, progress)?;
                    filled += 1;
                }
                None => drop(json.skip(peek)?),
            }
            next = json.next_entry(OBJECT)?;
        }
        match filled == self.columns.len() {
            true => self.rows += 1,
            false => self.push_null(),
        }
        Ok(())
    }

    /// Reads a name that was not expected, and expects it after `previous` from now on.
    fn learn(&mut self, json: &mut Cursor<'_>, previous: usize) -> Result<usize, Stop> {
        let start = json.position();
        self.name.clear();
        json.name(&mut self.name)?;
        let member = self
            .names
            .get(&self.name)
            .copied()
            .unwrap_or(self.members.len());
        if member == self.members.len() {
            self.names.insert(self.name.clone(), member);
            self.members.push(Member::default());
        }
        let previous = &mut self.members[previous];
        previous.next = member;
        json.since(start).clone_into(&mut previous.next_label);
        Ok(member)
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
        self.columns
            .into_iter()
            .map(|column| column.finish(found))
            .collect()
    }
}
