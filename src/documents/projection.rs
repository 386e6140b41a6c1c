//! Builds a projection in time that grows with its width.
//!
//! DataFusion searches the whole input for each column, several times over. A traced plan passes
//! thousands of columns on, so those are looked up in a map here.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::FieldRef;
use datafusion::common::{DFSchema, TableReference, internal_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection};

/// An item of a projection, with the qualifier and the field of its column.
type Item = (Expr, (Option<TableReference>, FieldRef));

/// The columns of a schema, by name.
type Index<'a> = HashMap<&'a str, Vec<(Option<&'a TableReference>, &'a FieldRef)>>;

/// Returns what `LogicalPlanBuilder::project` would, without the keys that it may know of.
pub(crate) fn project(input: LogicalPlan, items: Vec<Expr>) -> Result<LogicalPlan> {
    let input = Arc::new(input);
    let mut index = Index::new();
    for (table, field) in input.schema().iter() {
        index.entry(field.name()).or_default().push((table, field));
    }
    let passed: Vec<Option<Item>> = items.iter().map(|item| passed_on(item, &index)).collect();
    let computed = items
        .into_iter()
        .zip(&passed)
        .filter(|(_, passed)| passed.is_none());
    let builder =
        LogicalPlanBuilder::from(Arc::clone(&input)).project(computed.map(|(item, _)| item))?;
    let LogicalPlan::Projection(Projection { expr, schema, .. }) = builder.build()? else {
        return internal_err!("a projection was built as another node");
    };
    let fields = schema
        .iter()
        .map(|(table, field)| (table.cloned(), Arc::clone(field)));
    let mut computed = expr.into_iter().zip(fields);
    let (items, fields) = passed
        .into_iter()
        .filter_map(|item| item.or_else(|| computed.next()))
        .unzip();
    let schema = DFSchema::new_with_metadata(fields, input.schema().metadata().clone())?;
    Projection::try_new_with_schema(items, input, Arc::new(schema)).map(LogicalPlan::Projection)
}

/// Resolves an item that passes exactly one column on, perhaps under another name.
fn passed_on(item: &Expr, index: &Index<'_>) -> Option<Item> {
    match item {
        Expr::Column(column) => {
            let mut found = (index.get(column.name.as_str())?.iter()).filter(|(table, _)| {
                column.relation.is_none() || column.relation.as_ref() == *table
            });
            let ((table, field), None) = (found.next()?, found.next()) else {
                return None;
            };
            let mut column = column.clone();
            column.relation = table.cloned();
            Some((Expr::Column(column), (table.cloned(), Arc::clone(field))))
        }
        Expr::Alias(alias) if alias.metadata.is_none() => {
            let (column, (_, field)) = passed_on(&alias.expr, index)?;
            let field = Arc::new(field.as_ref().clone().with_name(&alias.name));
            let item = column.alias_qualified(alias.relation.clone(), &alias.name);
            Some((item, (alias.relation.clone(), field)))
        }
        _ => None,
    }
}
