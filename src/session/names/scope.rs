//! The tables and columns that the clauses of one SELECT can read.

use std::collections::HashMap;
use std::rc::Rc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::error::Result;
use indexmap::IndexMap;

/// The tables of a FROM, or of a part of one, in their order.
#[derive(Clone, Default)]
pub(super) struct Scope(pub(super) Vec<Table>);

#[derive(Clone)]
pub(super) struct Table {
    /// The qualifier that DataFusion gives to its columns.
    pub(super) qualifier: Option<TableReference>,
    /// The parts of its whole name. An alias or a WITH query has only one.
    pub(super) name: Vec<String>,
    /// Whether it holds the items of an array.
    pub(super) is_unnest: bool,
    pub(super) columns: Rc<IndexMap<String, FieldRef>>,
    /// Its columns that are in a USING.
    pub(super) keys: HashMap<String, Key>,
}

/// What USING has made of a column. With its table's name, it stays the column that it was.
#[derive(Clone)]
pub(super) enum Key {
    /// In `*` and as a bare name, it is the first of these columns that is not NULL.
    Merged(Vec<Column>),
    /// It is not in `*`, since the other side's column stands for it.
    Hidden,
}

impl Table {
    /// Whether these are the last parts of its name.
    pub(super) fn is_named(&self, parts: &[String]) -> bool {
        self.name.ends_with(parts)
    }

    /// Whether a bare name can mean its column.
    pub(super) fn shows(&self, name: &str) -> bool {
        self.columns.contains_key(name) && !matches!(self.keys.get(name), Some(Key::Hidden))
    }

    pub(super) fn column(&self, name: &str) -> Column {
        Column::new(self.qualifier.clone(), name)
    }

    /// Returns the columns from which a bare name takes its value.
    pub(super) fn sources(&self, name: &str) -> Vec<Column> {
        match self.keys.get(name) {
            Some(Key::Merged(columns)) => columns.clone(),
            _ => vec![self.column(name)],
        }
    }
}

impl Scope {
    /// Returns a table for each run of columns with one qualifier. `name` gives its whole name.
    pub(super) fn of<'a>(
        columns: impl Iterator<Item = (Option<&'a TableReference>, &'a FieldRef)>,
        name: impl Fn(&TableReference) -> TableReference,
    ) -> Self {
        let columns: Vec<_> = columns.collect();
        let table = |columns: &[(Option<&TableReference>, &FieldRef)]| {
            let qualifier = columns.first().and_then(|(qualifier, _)| *qualifier);
            let named =
                |(_, field): &(_, &FieldRef)| (field.name().clone(), FieldRef::clone(field));
            Table {
                qualifier: qualifier.cloned(),
                name: qualifier.map_or(Vec::new(), |table| name(table).to_vec()),
                is_unnest: false,
                columns: Rc::new(columns.iter().map(named).collect()),
                keys: HashMap::new(),
            }
        };
        Self(columns.chunk_by(|a, b| a.0 == b.0).map(table).collect())
    }

    pub(super) fn followed_by(&self, other: &Self) -> Self {
        Self([&self.0[..], &other.0[..]].concat())
    }

    /// Returns the tables whose column a bare name can mean.
    pub(super) fn showing<'a>(&'a self, name: &str) -> Vec<&'a Table> {
        self.0.iter().filter(|table| table.shows(name)).collect()
    }

    pub(super) fn has_keys(&self) -> bool {
        self.0.iter().any(|table| !table.keys.is_empty())
    }

    pub(super) fn schema(&self) -> Result<DFSchema> {
        let columns = self.0.iter().flat_map(|table| {
            let fields = table.columns.values();
            fields.map(|field| (table.qualifier.clone(), FieldRef::clone(field)))
        });
        DFSchema::new_with_metadata(columns.collect(), HashMap::new())
    }
}
