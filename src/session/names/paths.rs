//! Splits a dotted name into a table, a column and fields, and turns the fields into subscripts.
//!
//! The innermost query that has a match wins, and there a table comes before a column of its name.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, TableReference};
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{Expr, Ident, Query, VisitMut, VisitorMut};

use super::resolver::Resolver;
use super::scope::Table;
use crate::error::invalid;
use crate::json::{fresh_name, map_item};
use crate::session::rewrite::paths::with_fields;
use crate::session::rewrite::tree::{call, quoted};

/// The clause that a name is in. Two of them hold the names of the select list.
#[derive(Clone, Copy)]
pub(super) enum Clause<'a> {
    SelectList,
    /// GROUP BY, HAVING or QUALIFY, where the select list comes after the tables.
    Grouping(&'a HashSet<String>),
    /// ORDER BY or DISTINCT ON, where the select list comes first.
    Order(&'a HashSet<String>),
    Other,
}

/// One way to read a dotted name.
pub(super) struct Reading<'a> {
    /// How many queries further out its table is.
    pub(super) depth: usize,
    table: &'a Table,
    /// The number of parts that name the table. The column and its fields follow.
    table_parts: usize,
    /// The type at the end of the path, if the table has the column and all the fields.
    pub(super) data_type: Option<&'a DataType>,
}

impl Resolver<'_> {
    /// Resolves the names in a part of a statement, and those of its subqueries.
    pub(super) fn expressions(&mut self, part: &mut impl VisitMut, clause: Clause) -> Result<()> {
        let mut visitor = Visitor {
            resolver: self,
            clause,
            depth: 0,
            parameters: Vec::new(),
            compared_with_itself: None,
        };
        part.visit(&mut visitor).break_value().map_or(Ok(()), Err)
    }

    /// Returns the readings of a name, the most likely first.
    pub(super) fn readings(&self, path: &[String]) -> Vec<Reading<'_>> {
        let mut readings = Vec::new();
        for (depth, scope) in self.scopes.iter().rev().enumerate() {
            for table_parts in (0..path.len().min(4)).rev() {
                let (column, fields) = (&path[table_parts], &path[table_parts + 1..]);
                let tables = scope.0.iter().filter(|table| match table_parts {
                    0 => table.shows(column),
                    _ => table.is_named(&path[..table_parts]),
                });
                readings.extend(tables.map(|table| {
                    Reading {
                        depth,
                        table,
                        table_parts,
                        data_type: (table.columns.get(column))
                            .and_then(|column| type_at(column.data_type(), fields)),
                    }
                }));
            }
        }
        let lacks_column = |it: &Reading| !it.table.columns.contains_key(&path[it.table_parts]);
        readings.sort_by_key(|reading| (reading.data_type.is_none(), lacks_column(reading)));
        readings
    }

    /// Returns the spelling of a plain or dotted name. `means_table` rules out that it begins with
    /// a column, where it can also begin with a table.
    pub(super) fn path(
        &self,
        written: &[Ident],
        clause: Clause,
        means_table: bool,
    ) -> Result<Expr> {
        let path: Vec<String> = written.iter().map(|part| self.names.read(part)).collect();
        let mut readings = self.readings(&path);
        let begins_with_table = |it: &Reading| it.table_parts > 0 && it.data_type.is_some();
        if means_table && readings.iter().any(begins_with_table) {
            readings.retain(begins_with_table);
        }
        match clause {
            Clause::Order(outputs) if outputs.contains(&path[0]) => {
                readings.retain(|reading| reading.depth == 0 && reading.table_parts > 0);
            }
            Clause::Grouping(outputs) if outputs.contains(&path[0]) => {
                readings.retain(|reading| reading.depth == 0);
            }
            _ => {}
        }
        let Some((best, others)) = readings.split_first() else {
            // DataFusion reports the name, or finds it in the select list.
            let (name, fields) = written.split_at(written.len().min(2));
            return Ok(with_fields(dotted(name.to_vec()), fields, self.names));
        };
        self.check_is_clear(best, others, &path, clause)?;
        let (name, fields) = written.split_at(best.table_parts + 1);
        let column = &path[best.table_parts];
        let value = match best.table_parts {
            0 if best.depth > 0 || best.table.keys.contains_key(column) => {
                self.first_value(&best.table.sources(column), best.depth)
            }
            0 => dotted(name.to_vec()),
            _ => self.past_inner_columns(name.to_vec(), best.table.qualifier.as_ref(), best.depth),
        };
        Ok(with_fields(value, fields, self.names))
    }

    /// Fails if another reading is as likely as the best, or if DataFusion would take one.
    fn check_is_clear(
        &self,
        best: &Reading,
        others: &[Reading],
        path: &[String],
        clause: Clause,
    ) -> Result<()> {
        let ambiguous = |why: &str| Err(invalid!("{} is ambiguous: {why}", path.join(".")).into());
        let (table, column) = (&path[..best.table_parts], &path[best.table_parts]);
        let fitting = || others.iter().filter(|other| other.data_type.is_some());
        if let [.., last] = table {
            let mut nearer = (self.scopes.iter().rev().take(best.depth + 1)).flat_map(|it| &it.0);
            // DataFusion lets a name without a schema stand for that name in any schema.
            let captures = |other: &Table| {
                other.qualifier == Some(TableReference::bare(last.as_str()))
                    && !other.is_named(table)
                    && other.columns.contains_key(column)
            };
            if fitting().any(|other| other.depth == best.depth && other.table_parts > 0)
                || nearer.any(captures)
            {
                return ambiguous("two tables match it, so give each an alias of its own");
            }
            return Ok(());
        }
        let is_twice = (others.iter()).any(|it| it.depth == best.depth && it.table_parts == 0);
        let is_respelled = best.depth > 0 || best.table.keys.contains_key(column);
        if is_twice
            && others
                .iter()
                .chain([best])
                .any(|it| it.table.is_unnest && it.table.is_named(&path[..1]))
        {
            return ambiguous(&format!(
                "{column} is both a column and the item of an UNNEST, so give that another alias"
            ));
        }
        // DataFusion would go on to an outer query. Without one, it has an error of its own.
        if is_twice && (is_respelled || others.iter().any(|other| other.depth > best.depth)) {
            return ambiguous("two tables have that column, so put a table's name before it");
        }
        // A subquery hardly ever selects a column of an outer query.
        if !matches!(clause, Clause::SelectList) && fitting().any(|other| other.table_parts > 0) {
            return ambiguous(&format!(
                "{column} is both a column here and a table of an outer query, so give that table \
                 an alias"
            ));
        }
        Ok(())
    }

    /// Returns the first value that is not NULL, of columns that are `depth` queries further out.
    pub(super) fn first_value(&self, columns: &[Column], depth: usize) -> Expr {
        let spelled = |column: &Column| {
            let table = column.relation.iter().flat_map(TableReference::to_vec);
            let name = table.chain([column.name.clone()]).map(quoted).collect();
            self.past_inner_columns(name, column.relation.as_ref(), depth)
        };
        match columns {
            [column] => spelled(column),
            _ => call("coalesce", columns.iter().map(spelled).collect()),
        }
    }

    /// Returns the name of a column of an outer query. If a nearer column is named like its table,
    /// DataFusion would look for a field of that one, so the table gets a schema.
    fn past_inner_columns(
        &self,
        mut name: Vec<Ident>,
        table: Option<&TableReference>,
        depth: usize,
    ) -> Expr {
        if let ([first, _], Some(table)) = (&name[..], table) {
            let first = self.names.read(first);
            let mut nearer = self
                .scopes
                .iter()
                .rev()
                .take(depth)
                .flat_map(|scope| &scope.0);
            if nearer.any(|table| table.columns.contains_key(&first)) {
                // Any schema matches a table that was named without one.
                let schema = table.schema().map_or(fresh_name("outer"), str::to_owned);
                name.insert(0, quoted(schema));
            }
        }
        dotted(name)
    }
}

fn type_at<'a>(column: &'a DataType, fields: &[String]) -> Option<&'a DataType> {
    fields.iter().try_fold(column, |object, name| match object {
        DataType::Struct(fields) => Some(fields.find(name)?.1.data_type()),
        DataType::Map(entry, _) => Some(map_item(entry)?.data_type()),
        _ => None,
    })
}

fn dotted(mut parts: Vec<Ident>) -> Expr {
    match parts.len() {
        1 => Expr::Identifier(parts.remove(0)),
        _ => Expr::CompoundIdentifier(parts),
    }
}

/// Finds the names and the subqueries of one clause.
struct Visitor<'a, 'b> {
    resolver: &'a mut Resolver<'b>,
    clause: Clause<'a>,
    /// The number of subqueries around the current node. Their names are resolved already.
    depth: usize,
    /// The parameters of the lambdas around the current node.
    parameters: Vec<Ident>,
    /// The second name in `lines.product.sku = product.sku`. Nobody compares a value with itself,
    /// so it means a table if there is one.
    compared_with_itself: Option<Vec<Ident>>,
}

impl Visitor<'_, '_> {
    fn resolve(&mut self, expr: &mut Expr) -> Result<()> {
        let path = match &*expr {
            Expr::Identifier(name) => std::slice::from_ref(name),
            Expr::CompoundIdentifier(path) => path,
            Expr::Lambda(lambda) => {
                (self.parameters).truncate(self.parameters.len() - lambda.params.len());
                return Ok(());
            }
            _ => return Ok(()),
        };
        let is_column = path.first().is_some_and(|first| {
            let is_variable = first.quote_style.is_none() && first.value.starts_with('@');
            let names = self.resolver.names;
            !is_variable && !self.parameters.iter().any(|own| names.are_same(own, first))
        });
        if is_column && !self.resolver.scopes.is_empty() {
            let means_table = self.compared_with_itself.take_if(|it| it == path).is_some();
            *expr = self.resolver.path(path, self.clause, means_table)?;
        }
        Ok(())
    }
}

impl VisitorMut for Visitor<'_, '_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<Self::Break> {
        self.depth += 1;
        if self.depth > 1 {
            return ControlFlow::Continue(());
        }
        let is_result = self.resolver.scopes.is_empty();
        (self.resolver.query(query, is_result))
            .map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn post_visit_query(&mut self, _: &mut Query) -> ControlFlow<Self::Break> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        match expr {
            _ if self.depth > 0 => {}
            Expr::Lambda(lambda) => {
                (self.parameters).extend(lambda.params.iter().map(|own| own.name.clone()));
            }
            Expr::BinaryOp { left, right, .. }
                if let (Expr::CompoundIdentifier(a), Expr::CompoundIdentifier(b)) =
                    (left.as_ref(), right.as_ref()) =>
            {
                let shorter = [(a, b), (b, a)]
                    .into_iter()
                    .find(|(long, short)| long.get(1..) == Some(&short[..]));
                self.compared_with_itself = shorter.map(|(_, short)| short.clone());
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Self::Break> {
        if self.depth > 0 {
            return ControlFlow::Continue(());
        }
        (self.resolve(expr)).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}
