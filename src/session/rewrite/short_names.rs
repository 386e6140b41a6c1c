//! Keeps files, views and external tables within reach after `USE cosmos.shop`.
//!
//! A Cosmos database holds only containers. So a short name that is a file's path, or that the
//! session has defined itself, goes on meaning the schema that the session began in.

use std::collections::BTreeSet;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName};

use super::tree::{Names, Node, Tree, cte_names, quoted, walk};
use crate::cosmos::Resource;
use crate::error::invalid;
use crate::session::catalogs::Catalogs;

/// Gives such names their catalog and schema. It fails if one is also the name of a container.
pub(in crate::session) async fn qualify(
    statement: &mut Statement,
    state: &SessionState,
    catalogs: &Catalogs,
) -> Result<()> {
    let defaults = &state.config_options().catalog;
    let (Some(first), Some(catalog)) = (
        catalogs.first_schema(),
        catalogs.get(&defaults.default_catalog),
    ) else {
        return Ok(());
    };
    let names = Names::of(state);
    let short = |name: &ObjectName| {
        let parts: Vec<&Ident> = name.0.iter().filter_map(|it| it.as_ident()).collect();
        let is_first = |schema| catalogs.is_server_client && names.read(schema) == first.schema;
        match parts[..] {
            [table] => Some(table.clone()),
            [schema, table] if is_first(schema) => Some(table.clone()),
            [catalog, schema, table]
                if is_first(schema) && names.read(catalog) == catalogs.main.name =>
            {
                Some(table.clone())
            }
            _ => None,
        }
    };
    let qualify = |name: &mut ObjectName| {
        if let Some(table) = short(name) {
            *name = vec![quoted(&first.catalog), quoted(&first.schema), table].into();
        }
    };
    match statement {
        Statement::CreateExternalTable(table) => qualify(&mut table.name),
        Statement::Statement(sql) => match sql.as_mut() {
            ast::Statement::CreateView(view) => qualify(&mut view.name),
            ast::Statement::CreateTable(table) if table.temporary => qualify(&mut table.name),
            ast::Statement::ShowCreate { obj_name, .. } => qualify(obj_name),
            // A container is only ever dropped by its whole name.
            ast::Statement::Drop {
                object_type: ast::ObjectType::Table | ast::ObjectType::View,
                names,
                ..
            } => names.iter_mut().for_each(qualify),
            _ => {}
        },
        _ => {}
    }

    let tree = &mut Tree(statement);
    let (ctes, mut defined) = (cte_names(tree)?, BTreeSet::new());
    walk(tree, |node| {
        if let Node::Name(name) = node
            && let Some(table) = &short(name)
            && !(name.0.len() == 1 && ctes.iter().any(|cte| names.are_same(cte, table)))
        {
            let is_defined = first.has_table(state, &names.read(table));
            defined.extend(is_defined.then(|| names.read(table)));
            if is_defined || is_path(table) {
                qualify(name);
            }
        }
        Ok(())
    })?;
    for name in defined.iter().filter(|_| !catalogs.is_server_client) {
        let container = Resource {
            database: &defaults.default_schema,
            container: Some(name),
        };
        if !name.contains('/') && catalog.account()?.admin().exists(container).await? {
            return Err(invalid!(
                "{name} is both a container and a table of this session: write {}.{}.{name} or \
                 {}.{}.{name}",
                defaults.default_catalog,
                defaults.default_schema,
                first.catalog,
                first.schema
            )
            .into());
        }
    }
    Ok(())
}

fn is_path(name: &Ident) -> bool {
    name.quote_style == Some('\'') || name.value.contains('/')
}
