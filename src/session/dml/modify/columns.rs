//! Builds the columns of a statement's query, each in the form in which its values are stored.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, cast, ident, lit, when};

use super::statement::Change;
use super::targets::{column_type, declared_type};
use crate::documents::functions::{field, is_time, known_json, time_in_stored_form};
use crate::documents::lists::item;
use crate::documents::output::{CONTROL_COLUMNS, Form};
use crate::error::invalid;
use crate::json::encoding::Encoding;
use crate::json::is_text;
use crate::json::original::Original;
use crate::session::dml::values::quoted_value_warning;
use crate::write::actions::Assignment;
use crate::write::target::{Step, Target};

/// The select list of the query that a statement's write receives.
pub(super) struct Columns<'a> {
    change: &'a Change,
    /// The columns that the items read.
    input: &'a DFSchema,
    encoding: &'a Encoding,
    /// In a MERGE, the test that a row is one for the current clause. Its values are computed only
    /// for those, since they may fail for others.
    pub(super) guard: Option<Expr>,
    pub(super) items: Vec<Expr>,
    pub(super) forms: Vec<Form>,
    pub(super) warnings: Vec<String>,
    /// The names that no further item can have.
    taken: HashSet<String>,
}

impl<'a> Columns<'a> {
    /// `reserved` has the names of columns that will follow the items.
    pub(super) fn new(
        change: &'a Change,
        input: &'a DFSchema,
        encoding: &'a Encoding,
        reserved: HashSet<String>,
    ) -> Self {
        Self {
            change,
            input,
            encoding,
            guard: None,
            items: Vec::new(),
            forms: Vec::new(),
            warnings: Vec::new(),
            taken: reserved,
        }
    }

    /// Adds an item, and returns its position. Messages about its values call it by this name.
    pub(super) fn add(&mut self, name: &str, value: Expr, form: Form) -> Result<usize> {
        let value = match &self.guard {
            Some(guard) => when(guard.clone(), value).end()?,
            None => value,
        };
        let mut name = name.to_owned();
        while !self.taken.insert(name.clone()) {
            name += &format!(" ({})", self.items.len());
        }
        self.items.push(value.alias(name));
        self.forms.push(form);
        Ok(self.items.len() - 1)
    }

    /// Adds the columns of one assignment of a SET. `value` is `None` for DEFAULT.
    pub(super) fn add_assignment(
        &mut self,
        target: &Target,
        value: Option<Expr>,
    ) -> Result<Assignment> {
        declared_type(target, &self.change.table)?;
        let details = self.change.table.opened.container.cached_details();
        // DEFAULT removes a stored property that the computed one hides.
        if value.is_some() && details.indexing.computed.contains(&target.property) {
            let name = &target.property;
            return Err(
                invalid!("{name} is a computed property: SET what it is computed from").into(),
            );
        }
        let property = Original::before_update(&target.property);
        let stored = (self.input.has_column_with_unqualified_name(property.name()))
            .then(|| ident(property.name()));
        let needs_stored = value.is_none() || !target.steps.is_empty();
        let at_target = stored.clone().map(|stored| {
            target.steps.iter().fold(stored, |json, step| match step {
                Step::Field(name) => field(json, vec![name.clone()]),
                Step::Item(number) => item(json, *number),
            })
        });
        let stored = stored.filter(|_| needs_stored);
        Ok(Assignment {
            target: target.clone(),
            value: value
                .map(|value| self.add_value(target, value, at_target))
                .transpose()?,
            stored: stored
                .map(|json| self.add(&format!("stored {target}"), json, Form::Value))
                .transpose()?,
        })
    }

    /// Adds the value for a target. `replaced` gives the JSON that is there now, if there can be
    /// any.
    pub(super) fn add_value(
        &mut self,
        target: &Target,
        value: Expr,
        replaced: Option<Expr>,
    ) -> Result<usize> {
        let (table, name) = (&self.change.table, target.to_string());
        let declared = declared_type(target, table)?;
        let value = match &declared {
            Some(data_type) => value.cast_to(data_type, self.input)?,
            None => value,
        };
        let data_type = value.get_type(self.input).unwrap_or(DataType::Null);
        if CONTROL_COLUMNS.contains(&name.as_str()) || (name == "id" && !is_text(&data_type)) {
            return self.add(&name, cast(value, DataType::Utf8), Form::Value);
        }
        if is_time(&data_type) {
            // A time is stored in the same form as the value that it replaces.
            let is_text_column = column_type(target, table).is_some_and(|column| is_text(&column));
            let arguments = vec![value, replaced.unwrap_or(lit(ScalarValue::Utf8(None)))];
            let time =
                time_in_stored_form(target.path(), is_text_column, self.encoding).call(arguments);
            return self.add(&name, known_json(time), Form::Original);
        }
        let column = column_type(target, table);
        self.warnings
            .extend(quoted_value_warning(&name, &value, column.as_ref()));
        let form = match declared {
            Some(_) => Form::Value,
            None if target.steps.is_empty() && table.json_columns.contains(&name) => {
                Form::DeclaredJson
            }
            None => Form::Original,
        };
        self.add(&name, value, form)
    }
}
