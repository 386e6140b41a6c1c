//! Makes the logical plan of an INSERT into a container, and decides in which type each value is
//! stored.
//!
//! A value is cast only to a declared type. For an inferred column it keeps its own type, or its
//! original JSON.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::catalog::TableProvider;
use datafusion::common::{Column, DFSchema, ScalarValue, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, cast, lit};

use super::column_matching::{ColumnMatching, swapped_column_warning, target_names};
use super::misfits::with_misfit_columns;
use super::values::{Utf8Cast, quoted_value_warning, without_planner_cast};
use crate::documents::assemble::check_unique_names;
use crate::documents::field_names::with_field_names;
use crate::documents::functions::{is_time, known_json, time_in_stored_form};
use crate::documents::output::{CONTROL_COLUMNS, TracedQuery, WriteInput};
use crate::documents::tracer::{Purpose, Tracer};
use crate::json::encoding::Encoding;
use crate::json::is_text;
use crate::json::path::Path;
use crate::options::{CosmosOptions, OnBadRow};
use crate::table::CosmosTable;
use crate::table::origins::with_origins;
use crate::table::sources::{for_modification_if_deleting, new_tracer};
use crate::table::write_target::WriteAction;
use crate::write::plan::OmittedColumns;

/// Plans one INSERT into a container.
pub(in crate::session) struct InsertPlanner<'a> {
    table: &'a CosmosTable,
    /// The table's name in the statement.
    name: TableReference,
    kind: InsertOp,
    options: CosmosOptions,
    encoding: Encoding,
    utf8_cast: Utf8Cast,
}

impl<'a> InsertPlanner<'a> {
    pub(in crate::session) fn new(
        table: &'a CosmosTable,
        name: TableReference,
        kind: InsertOp,
        config: &ConfigOptions,
    ) -> Result<Self> {
        table.check_writable()?;
        let options = table.opened.account_for(config)?.options;
        let encoding = Encoding::new(&options);
        encoding.set_key_paths(&table.opened.container.key_paths);
        Ok(Self {
            table,
            name,
            kind,
            options,
            encoding,
            utf8_cast: Utf8Cast::for_session(config),
        })
    }

    fn tracer(&self) -> Tracer {
        new_tracer(Purpose::Statement, self.encoding.clone())
    }

    fn column_type(&self, name: &str) -> Option<DataType> {
        Some(
            self.table
                .schema()
                .field_with_name(name)
                .ok()?
                .data_type()
                .clone(),
        )
    }

    /// Plans the INSERT from its query as the user wrote it, which only `CosmosSession::sql` can
    /// provide.
    pub(in crate::session) fn plan_from_query(
        &self,
        query: &LogicalPlan,
        matching: ColumnMatching,
    ) -> Result<LogicalPlan> {
        let query = &for_modification_if_deleting(&with_field_names(query)?, &self.options)?;
        let query_columns: Vec<String> = query
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().clone())
            .collect();
        let tracer = self.tracer();
        if matches!(matching, ColumnMatching::Wildcard | ColumnMatching::ByName)
            && !self.table.is_declared()
        {
            let rows = self.tracer().trace_for_documents(query)?;
            if rows.has_documents() {
                return self.statement(rows.into_documents()?, OmittedColumns::default());
            }
        }
        let names = target_names(matching, query_columns, self.table, &self.name, &tracer)?;
        if self.table.is_declared() {
            let row = self.cast_to_declared(query, &names)?;
            return self.plan_declared_row(&row, tracer);
        }
        let query = self.with_json_values(query, &names, &tracer)?;
        self.plan_properties(tracer.trace_query(&query)?, names)
    }

    /// Plans the INSERT from DataFusion's plan of it, whose input is a row of all the table's
    /// columns, each cast to its type. The casts to inferred types are removed.
    pub(in crate::session) fn plan_from_row(&self, row: &LogicalPlan) -> Result<LogicalPlan> {
        let row = &for_modification_if_deleting(row, &self.options)?;
        let (LogicalPlan::Projection(list), false) = (row, self.table.is_declared()) else {
            return self.plan_declared_row(row, self.tracer());
        };
        let (omitted, tracer) = (omitted_columns(row), self.tracer());
        let is_optimized = match list.input.as_ref() {
            LogicalPlan::TableScan(scan) => scan.projection.is_some(),
            _ => false,
        };
        if omitted.is_guess || is_optimized {
            tracer.warn(
                "this INSERT was prepared outside CosmosSession::sql, so its values are cast to \
                 the inferred types, which can change them"
                    .to_owned(),
            );
        }
        let (mut names, mut values) = (Vec::new(), Vec::new());
        for (value, field) in list
            .expr
            .iter()
            .zip(list.schema.fields())
            .filter(|(_, field)| !omitted.columns.contains(field.name()))
        {
            names.push(field.name().clone());
            values.push(
                without_planner_cast(
                    value.clone().unalias(),
                    Some(field.data_type()),
                    Utf8Cast::Remove,
                )
                .alias(field.name()),
            );
        }
        let from: Vec<&String> = values
            .iter()
            .filter_map(|value| Some(&value.column_refs().into_iter().next()?.name))
            .collect();
        if let Some(warning) = swapped_column_warning(&names, &from) {
            tracer.warn(warning);
        }
        let input = match list.input.as_ref() {
            // The VALUES list has one column for each of `names`, in the statement's order.
            input @ LogicalPlan::Values(_) => {
                let target = |column: &String| {
                    from.iter()
                        .position(|name| *name == column)
                        .map(|at| names[at].clone())
                };
                let targets: Vec<String> = input
                    .schema()
                    .fields()
                    .iter()
                    .filter_map(|field| target(field.name()))
                    .collect();
                self.with_json_values(input, &targets, &tracer)?
            }
            input => input.clone(),
        };
        let query = LogicalPlanBuilder::from(input).project(values)?.build()?;
        self.plan_properties(tracer.trace_query(&query)?, names)
    }

    /// Encodes each cell of a VALUES list as JSON by its own type, so that the rows of a column may
    /// have different types. Any other query is returned unchanged.
    fn with_json_values(
        &self,
        query: &LogicalPlan,
        names: &[String],
        tracer: &Tracer,
    ) -> Result<LogicalPlan> {
        let LogicalPlan::Values(list) = query else {
            return Ok(query.clone());
        };
        if names.len() != list.schema.fields().len() {
            return Ok(query.clone());
        }
        let types: Vec<Option<DataType>> =
            names.iter().map(|name| self.column_type(name)).collect();
        let cell = |((value, name), column): ((&Expr, &String), &Option<DataType>)| {
            let value = without_planner_cast(value.clone(), column.as_ref(), self.utf8_cast);
            let data_type = value.get_type(&DFSchema::empty()).unwrap_or(DataType::Null);
            if CONTROL_COLUMNS.contains(&name.as_str()) {
                return Ok(cast(value, DataType::Utf8));
            }
            if let Some(warning) = quoted_value_warning(name, &value, column.as_ref()) {
                tracer.warn(warning);
            }
            match self.converted_json(name, value.clone(), &data_type) {
                Some(json) => Ok(json),
                None => tracer.constant_json(&value, name),
            }
        };
        let rows = list
            .values
            .iter()
            .map(|row| row.iter().zip(names).zip(&types).map(cell).collect());
        let json = LogicalPlanBuilder::values(rows.collect::<Result<_>>()?)?;
        let column = |(column, name): (Column, &String)| {
            if CONTROL_COLUMNS.contains(&name.as_str()) {
                Expr::Column(column)
            } else {
                known_json(column.clone().into()).alias(column.name)
            }
        };
        let columns: Vec<Expr> = json
            .schema()
            .columns()
            .into_iter()
            .zip(names)
            .map(column)
            .collect();
        json.project(columns)?.build()
    }

    /// Returns the JSON of a computed value that is not stored in its own type: an id that is not
    /// text, or a time for a text column. Returns `None` for any other value.
    fn converted_json(&self, name: &str, value: Expr, data_type: &DataType) -> Option<Expr> {
        if name == "id" && !is_text(data_type) {
            return self
                .tracer()
                .constant_json(&cast(value, DataType::Utf8), name)
                .ok();
        }
        // A parameter has no type yet.
        let may_be_time = is_time(data_type) || matches!(value, Expr::Placeholder(_));
        (may_be_time
            && self
                .column_type(name)
                .is_some_and(|column| is_text(&column)))
        .then(|| {
            time_in_stored_form(Path::top(name), true, &self.encoding)
                .call(vec![value, lit(ScalarValue::Utf8(None))])
        })
    }

    /// Plans the INSERT of a traced query whose columns become the properties `names`.
    fn plan_properties(&self, rows: TracedQuery, names: Vec<String>) -> Result<LogicalPlan> {
        let rows = rows.into_properties(names, |name, value, data_type| {
            self.converted_json(name, value, data_type)
        })?;
        self.statement(rows, OmittedColumns::default())
    }

    /// Returns the row that DataFusion would have planned, had the statement listed `names`.
    fn cast_to_declared(&self, query: &LogicalPlan, names: &[String]) -> Result<LogicalPlan> {
        check_unique_names(names)?;
        let (given, schema) = (query.schema().columns(), self.table.schema());
        let value = |field: &FieldRef| {
            let at = names.iter().position(|name| name == field.name());
            let value = at.map_or(lit(ScalarValue::Null), |at| Expr::Column(given[at].clone()));
            let is_json = self.table.json_columns.contains(field.name());
            Ok(if is_json {
                value
            } else {
                value.cast_to(field.data_type(), query.schema())?
            }
            .alias(field.name()))
        };
        LogicalPlanBuilder::from(query.clone())
            .project(
                schema
                    .fields()
                    .iter()
                    .map(value)
                    .collect::<Result<Vec<_>>>()?,
            )?
            .build()
    }

    /// Plans the INSERT of a row that is cast to the declared types. Only `JSON` columns keep their
    /// original JSON.
    fn plan_declared_row(&self, row: &LogicalPlan, tracer: Tracer) -> Result<LogicalPlan> {
        let omitted = omitted_columns(row);
        let is_json =
            |name: &str| self.table.json_columns.contains(name) && !omitted.columns.contains(name);
        let mut row = with_declared_json(row, is_json)?;
        if self.options.write().on_bad_row == OnBadRow::Continue {
            row = with_misfit_columns(row)?;
        }
        let rows = tracer.trace_columns(&row, is_json)?;
        self.statement(rows.into_declared_properties(is_json)?, omitted)
    }

    /// Wraps the finished query in the statement that writes it.
    fn statement(
        &self,
        rows: (LogicalPlan, WriteInput),
        omitted: OmittedColumns,
    ) -> Result<LogicalPlan> {
        let action = WriteAction::Insert {
            opened: self.table.opened.clone(),
            omitted,
        };
        let rows = with_origins(rows, &self.options)?;
        Ok(action.into_statement(rows, self.name.clone(), self.kind))
    }
}

/// Removes the SQL planner's cast from the values for `JSON` columns.
fn with_declared_json(row: &LogicalPlan, is_json: impl Fn(&str) -> bool) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(list) = row else {
        return Ok(row.clone());
    };
    let value = |(value, field): (&Expr, &FieldRef)| {
        if is_json(field.name()) {
            without_planner_cast(
                value.clone().unalias(),
                Some(&DataType::Utf8),
                Utf8Cast::Remove,
            )
            .alias(field.name())
        } else {
            value.clone()
        }
    };
    LogicalPlanBuilder::from(Arc::clone(&list.input))
        .project(list.expr.iter().zip(list.schema.fields()).map(value))?
        .build()
}

/// Finds the columns that an INSERT did not name.
///
/// The SQL planner makes each of them an untyped NULL. A prepared INSERT has been optimized, which
/// gives those NULLs types and mixes them with the query's own, so the result is then only a guess.
fn omitted_columns(input: &LogicalPlan) -> OmittedColumns {
    let LogicalPlan::Projection(row) = input else {
        return OmittedColumns::default();
    };
    let mut omitted = OmittedColumns::default();
    for value in &row.expr {
        let Expr::Alias(alias) = value else { continue };
        let inner = if let Expr::Cast(cast) = alias.expr.as_ref() {
            &cast.expr
        } else {
            &alias.expr
        };
        if let Some(null) = inner.as_literal().filter(|literal| literal.is_null()) {
            omitted.columns.insert(alias.name.clone());
            omitted.is_guess |= !null.data_type().is_null();
        }
    }
    omitted
}
