//! The names that the session knows: catalogs, databases, tables, columns and functions. Looking
//! one up sends no request.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use futures::FutureExt;

use super::keywords;
use super::lock::lock;
use super::references::references;
use super::tokens::{code_tokens, is_word_character};
use crate::CosmosSession;

/// A table's catalog, its database or schema, and its own name.
pub(crate) type FullName = [String; 3];

/// A handle to the session's names. Its clones share the columns that it has learned.
#[derive(Clone)]
pub(crate) struct Names {
    session: CosmosSession,
    /// The catalog and the schema that the session began in. Its own tables and its files keep
    /// their short names there after `USE`.
    own_schema: [String; 2],
    /// The columns of the containers and files that statements have used. Asking the catalog for
    /// them could sample a container.
    columns: Arc<Mutex<HashMap<FullName, Fields>>>,
}

impl Names {
    pub(crate) fn new(session: &CosmosSession) -> Self {
        Self {
            session: session.clone(),
            own_schema: defaults_of(session),
            columns: Arc::default(),
        }
    }

    fn known_columns(&self) -> MutexGuard<'_, HashMap<FullName, Fields>> {
        lock(&self.columns)
    }

    /// Returns the catalog and the schema in which short names are looked up.
    pub(crate) fn defaults(&self) -> [String; 2] {
        defaults_of(&self.session)
    }

    /// Returns the tables and the views that the session has declared under short names.
    pub(crate) fn own_tables(&self) -> Vec<String> {
        self.tables(&self.own_schema[0], &self.own_schema[1])
    }

    /// Returns the full name for a name of one to three parts.
    pub(crate) fn resolve(&self, parts: &[String]) -> Option<FullName> {
        let defaults = match parts {
            [name] if self.own_tables().contains(name) || self.is_known_file(name) => {
                self.own_schema.clone()
            }
            _ => self.defaults(),
        };
        let missing = defaults.get(..3_usize.checked_sub(parts.len())?)?;
        [missing, parts].concat().try_into().ok()
    }

    fn is_known_file(&self, path: &str) -> bool {
        let [catalog, schema] = self.own_schema.clone();
        // A table that was dropped is no file, so its name may now be a container's.
        path.contains(['.', '/'])
            && self
                .known_columns()
                .contains_key(&[catalog, schema, path.to_owned()])
    }

    /// Returns the shortest SQL that names a table.
    pub(crate) fn shortest(&self, name: &FullName) -> String {
        let is_implied = self.resolve(&name[2..]).as_ref() == Some(name);
        dotted(if is_implied { &name[2..] } else { name })
    }

    pub(crate) fn is_cosmos_catalog(&self, catalog: &str) -> bool {
        self.session.catalog_named(catalog).is_some()
    }

    pub(crate) fn catalogs(&self) -> Vec<String> {
        self.session.context().catalog_names()
    }

    pub(crate) fn schemas(&self, catalog: &str) -> Vec<String> {
        let catalog = self.session.context().catalog(catalog);
        catalog.map_or(Vec::new(), |catalog| catalog.schema_names())
    }

    pub(crate) fn tables(&self, catalog: &str, schema: &str) -> Vec<String> {
        let catalog = self.session.context().catalog(catalog);
        let schema = catalog.and_then(|catalog| catalog.schema(schema));
        schema.map_or(Vec::new(), |schema| schema.table_names())
    }

    pub(crate) fn all_tables(&self) -> Vec<FullName> {
        let mut all = Vec::new();
        for catalog in self.catalogs() {
            for schema in self.schemas(&catalog) {
                let tables = self.tables(&catalog, &schema).into_iter();
                all.extend(tables.map(|table| [catalog.clone(), schema.clone(), table]));
            }
        }
        all.sort();
        all
    }

    /// Returns the location of every known container, as `database/container`.
    pub(crate) fn locations(&self) -> Vec<String> {
        let tables = self.all_tables().into_iter();
        let containers = tables.filter(|[catalog, ..]| self.is_cosmos_catalog(catalog));
        (containers.map(|[_, database, container]| format!("{database}/{container}"))).collect()
    }

    pub(crate) fn exists(&self, [catalog, schema, table]: &FullName) -> bool {
        self.tables(catalog, schema).contains(table)
    }

    /// Returns a table's columns, if they are known.
    pub(crate) fn columns(&self, name: &FullName) -> Option<Fields> {
        if self.is_cosmos_catalog(&name[0]) || !self.exists(name) {
            return self.known_columns().get(name).cloned();
        }
        // The session holds its declared tables and views in memory.
        let table = self.session.context().table_provider(table_reference(name));
        Some(table.now_or_never()?.ok()?.schema().fields().clone())
    }

    pub(crate) fn functions(&self) -> Vec<String> {
        let state = self.session.context().state();
        (state.scalar_functions().keys())
            .chain(state.higher_order_functions().keys())
            .chain(state.aggregate_functions().keys())
            .chain(state.window_functions().keys())
            .chain(state.table_functions().keys())
            .filter(|name| !is_internal(name))
            .cloned()
            .chain(CosmosSession::spelled_functions().map(str::to_owned))
            .collect()
    }

    pub(crate) fn datafusion_settings(&self) -> Vec<String> {
        let entries = self.session.context().state().config_options().entries();
        let names = entries.into_iter().map(|entry| entry.key);
        names
            .filter(|name| name.starts_with("datafusion."))
            .collect()
    }

    /// Remembers the columns of the tables that a statement's plan reads or describes.
    pub(crate) fn learn_from_plan(&self, plan: &LogicalPlan, sql: &str) {
        let remember = |parts: &[String], columns: &Fields| {
            if let Some(name) = self.resolve(parts) {
                self.known_columns().insert(name, columns.clone());
            }
        };
        // The visitor returns no error.
        let _ = plan.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::TableScan(scan) => {
                    remember(&scan.table_name.to_vec(), scan.source.schema().fields());
                }
                LogicalPlan::DescribeTable(described) => {
                    if let [table] = &references(&code_tokens(sql))[..] {
                        let is_file = sql[table.place.clone()].starts_with('\'');
                        let schema: &[String] = if is_file { &self.own_schema } else { &[] };
                        remember(&[schema, &table.parts].concat(), described.schema.fields());
                    }
                }
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        });
    }

    /// Remembers the columns of the containers in a statement that failed on a column's name. The
    /// planner has just opened them, so the catalog has their columns at hand.
    pub(crate) async fn learn_from_failed(&self, sql: &str) {
        for reference in references(&code_tokens(sql)) {
            let context = self.session.context();
            if let Some(name) = self.resolve(&reference.parts)
                && self.is_cosmos_catalog(&name[0])
                && self.exists(&name)
                && let Ok(table) = context.table_provider(table_reference(&name)).await
            {
                let columns = table.schema().fields().clone();
                self.known_columns().insert(name, columns);
            }
        }
    }
}

fn defaults_of(session: &CosmosSession) -> [String; 2] {
    let state = session.context().state_ref();
    let config = state.read().config_options().catalog.clone();
    [config.default_catalog, config.default_schema]
}

fn table_reference([catalog, schema, table]: &FullName) -> TableReference {
    TableReference::full(catalog.as_str(), schema.as_str(), table.as_str())
}

/// Whether a column or a function is one that the library adds for its own use.
pub(crate) fn is_internal(name: &str) -> bool {
    name.starts_with("__cosmos")
}

/// Returns the fields of a struct, or of the structs in a list.
pub(crate) fn nested_fields(data_type: &DataType) -> Option<&Fields> {
    match data_type {
        DataType::Struct(fields) => Some(fields),
        DataType::List(item) | DataType::LargeList(item) => nested_fields(item.data_type()),
        _ => None,
    }
}

/// Returns a name as SQL, in quotes if it needs them.
pub(crate) fn quoted(name: &str) -> String {
    let is_plain = name.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && name.chars().all(is_word_character)
        && !keywords::is_reserved(name);
    if is_plain {
        name.to_owned()
    } else {
        format!("\"{}\"", name.replace('"', "\"\""))
    }
}

/// Returns the parts of a name as SQL.
pub(crate) fn dotted(parts: &[String]) -> String {
    let parts: Vec<String> = parts.iter().map(|part| quoted(part)).collect();
    parts.join(".")
}
