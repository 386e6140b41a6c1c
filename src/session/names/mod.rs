//! Settles what each name of a statement means, and spells it so that DataFusion reads just that.
//!
//! DataFusion 55 and 56 match a dotted name loosely, so `l.product.sku` can become the column `sku`
//! of a table named `product`. They also take the key of a USING from either side. This step runs
//! after every other rewrite, and has DataFusion plan each table of a FROM to learn its columns.
//!
//! | File | Job |
//! | --- | --- |
//! | `resolver`, `scope` | the state of one statement, and the tables that a clause can read |
//! | `queries`, `tables` | walk the queries and their FROMs |
//! | `paths` | splits a dotted name into a table, a column and fields |
//! | `using` | turns USING and NATURAL into ON |
//! | `wildcards` | expands `home.*`, and `*` over USING |
//! | `set_operations` | pairs the columns of two wildcards by name |
//! | `planned_tables` | hands DataFusion the tables that are planned already |

mod paths;
mod planned_tables;
mod queries;
mod resolver;
mod scope;
mod set_operations;
mod tables;
mod using;
mod wildcards;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{Expr, SelectItem, TableFactor};

use self::planned_tables::PlannedTables;
use self::resolver::{Destination, Resolver};
use super::dml::pending_write::PendingWrite;
use super::rewrite::opened_tables::OpenedTables;
use super::rewrite::tree::{Names, Node, Tree, walk};

/// Respells the names of a statement, and registers its tables in `state`, which must then plan it.
/// `write` is the write that the statement is the query of.
pub(super) async fn resolve(
    statement: &mut Statement,
    write: Option<&PendingWrite>,
    mut opened: OpenedTables,
    state: &mut SessionState,
) -> Result<()> {
    let Some(named) = named_tables(statement, state)? else {
        return state.register_relation_planner(Arc::new(opened));
    };
    // DataFusion would take `t` for `other.t` too, so tables of one name get their whole names.
    let mut namesakes: HashMap<String, HashSet<TableReference>> = HashMap::new();
    for name in named.iter().chain(opened.names_mut().map(|name| &*name)) {
        let known = namesakes.entry(name.table().to_owned()).or_default();
        known.insert(resolver::full_name(name, state));
    }
    let distinct_name = |name: &TableReference| match namesakes.get(name.table()) {
        Some(tables) if tables.len() > 1 => resolver::full_name(name, state),
        _ => name.clone(),
    };
    for name in opened.names_mut() {
        *name = distinct_name(name);
    }
    let mut scans = HashMap::new();
    for name in named {
        if let Ok(schema) = state.schema_for_ref(name.clone())
            && let Some(table) = schema.table(name.table()).await?
        {
            let source = provider_as_source(table);
            let scan = LogicalPlanBuilder::scan(distinct_name(&name), source, None)?;
            scans.insert(name, scan.build()?);
        }
    }
    let planned = Arc::new(PlannedTables::default());
    state.register_relation_planner(Arc::new(opened))?;
    state.register_relation_planner(Arc::clone(&planned) as _)?;
    Resolver::new(state, &planned, scans, Destination::of(statement, write)).statement(statement)
}

/// Returns the tables that a statement reads from a catalog. Returns `None` if no name can be
/// misread, since the statement has one table at most, and no dotted name.
fn named_tables(
    statement: &mut Statement,
    state: &SessionState,
) -> Result<Option<Vec<TableReference>>> {
    let (mut written, mut tables, mut has_dot) = (HashSet::new(), 0, false);
    walk(&mut Tree(statement), |node| {
        match node {
            Node::Table(table) => {
                tables += 1;
                if let TableFactor::Table {
                    name, args: None, ..
                } = table
                {
                    let normalizes = Names::of(state).normalizes;
                    written.insert(object_name_to_table_reference(name.clone(), normalizes)?);
                }
            }
            Node::Select(select) => {
                has_dot |= (select.projection.iter())
                    .any(|item| matches!(item, SelectItem::QualifiedWildcard(..)));
            }
            Node::Expr(Expr::CompoundIdentifier(_) | Expr::CompoundFieldAccess { .. }) => {
                has_dot = true;
            }
            _ => {}
        }
        Ok(())
    })?;
    if tables < 2 && !has_dot {
        return Ok(None);
    }
    // This list leaves out the names of WITH queries.
    let mut named = state.resolve_table_references(statement)?;
    named.retain(|name| written.contains(name));
    Ok(Some(named))
}
