//! What the statements about mirrors share: the mirror's name, and how `SQLOptions` sees them.

use std::sync::Arc;

use datafusion::common::{DFSchema, TableReference};
use datafusion::error::Result;
use datafusion::logical_expr::{DdlStatement, DropView, LogicalPlan};

use crate::error::invalid;
use crate::session::commands::command::RunContext;
use crate::session::commands::parser::CommandParser;
use crate::session::mirrors::MirrorName;

pub(super) fn parse_name(parser: &mut CommandParser<'_>) -> Result<TableReference> {
    let parts = parser.name_parts();
    Ok(
        match parts.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [table] => TableReference::bare(table),
            [schema, table] => TableReference::partial(schema, table),
            [catalog, schema, table] => TableReference::full(catalog, schema, table),
            _ => return Err(invalid!("this statement takes the name of a mirror").into()),
        },
    )
}

pub(super) fn resolve(name: &TableReference, context: &RunContext<'_>) -> Result<MirrorName> {
    MirrorName::resolve(name.clone(), &context.ctx.state(), context.catalogs)
}

/// Every statement that changes a mirror counts as DDL.
pub(super) fn as_ddl(name: &TableReference) -> Option<LogicalPlan> {
    Some(LogicalPlan::Ddl(DdlStatement::DropView(DropView {
        name: name.clone(),
        if_exists: true,
        schema: Arc::new(DFSchema::empty()),
    })))
}
