//! Finds the columns and the nested fields that a statement can name.

use datafusion::arrow::datatypes::Fields;

use crate::frontend::names::{Names, is_internal, nested_fields};
use crate::frontend::references::references;
use crate::frontend::tokens::Token;

/// The columns of a container that `*` leaves out.
const HIDDEN_COLUMNS: [&str; 3] = ["_etag", "_rawBody", "_ts"];

/// The tables of one statement, each under its alias or its own name, with the columns known of it.
pub(crate) struct Scope {
    tables: Vec<(String, Fields)>,
    /// The fields of the items that `UNNEST(list) AS name` gives, under that name.
    items: Vec<(String, Fields)>,
    /// Whether the statement names no table yet, so that every known one stands in.
    is_guess: bool,
}

impl Scope {
    pub(crate) fn of(statement: &[Token], names: &Names) -> Self {
        let references = references(statement);
        let mut scope = Self {
            tables: Vec::new(),
            items: Vec::new(),
            is_guess: references.is_empty(),
        };
        for reference in references {
            let name = reference.alias.or(reference.parts.last().cloned());
            let name = name.unwrap_or_default();
            if reference.is_unnest {
                let fields = scope.fields_at(&reference.parts).into_iter().next();
                scope.items.push((name, fields.unwrap_or_default()));
            } else {
                let columns = names
                    .resolve(&reference.parts)
                    .and_then(|t| names.columns(&t));
                scope.tables.push((name, columns.unwrap_or_default()));
            }
        }
        if scope.is_guess {
            let tables = names.all_tables().into_iter();
            let known = tables.filter_map(|table| Some((table[2].clone(), names.columns(&table)?)));
            scope.tables.extend(known);
        }
        scope
    }

    /// Returns the names that can follow the parts of a dotted name. With no parts, they are the
    /// columns. The aliases and the hidden columns are added if the user `has_typed` a beginning.
    pub(crate) fn names_after(&self, parts: &[String], has_typed: bool) -> Vec<String> {
        let mut found: Vec<String> = (self.fields_at(parts).iter().flatten())
            .map(|field| field.name().clone())
            .filter(|name| !is_internal(name))
            .collect();
        let is_table = |part| self.tables.iter().any(|(name, _)| name == part);
        if has_typed && parts.last().is_none_or(is_table) {
            found.extend(HIDDEN_COLUMNS.map(str::to_owned));
        }
        if has_typed && parts.is_empty() && !self.is_guess {
            found.extend(
                self.tables
                    .iter()
                    .chain(&self.items)
                    .map(|(name, _)| name.clone()),
            );
        }
        found
    }

    /// Returns the fields at a path, which starts with a table, an alias or a column.
    fn fields_at(&self, path: &[String]) -> Vec<Fields> {
        let descend = |fields: &Fields, path: &[String]| {
            path.iter().try_fold(fields.clone(), |fields, name| {
                nested_fields(fields.find(name)?.1.data_type()).cloned()
            })
        };
        let by_name = self
            .tables
            .iter()
            .chain(&self.items)
            .filter_map(|(name, fields)| {
                // A table's name may follow those of its catalog and database.
                let at = path.iter().take(3).position(|part| part == name)?;
                descend(fields, &path[at + 1..])
            });
        let by_column = (self.tables.iter()).filter_map(|(_, columns)| descend(columns, path));
        by_name.chain(by_column).collect()
    }
}
