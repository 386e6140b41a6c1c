//! Lets a statement name `_ts`, `_etag` and `_rawBody` on any container, and keeps them out of `*`.
//!
//! DataFusion has no hidden columns. So a table gets those that the statement names, and each
//! wildcard over it gets an EXCLUDE.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, Select, SelectItem,
    SelectItemQualifiedWildcardKind, TableFactor, TableWithJoins, WildcardAdditionalOptions,
};

use super::opened_tables::{OpenedTables, placeholder};
use super::table_functions::MIRROR_AT;
use super::tree::{Names, Node, Tree, cte_names, only_part, qualifier, quoted, walk, walk_exprs};
use crate::json::SYSTEM_COLUMNS;
use crate::table::sources::document_source;

/// The system columns that a statement names.
#[derive(Debug, Default)]
pub(in crate::session) struct SystemColumns {
    /// Each one, with the name of the table before it if there is one.
    mentions: BTreeSet<(Option<String>, &'static str)>,
}

impl SystemColumns {
    pub(in crate::session) fn named_in(tree: &mut Tree<'_>, names: Names) -> Result<Self> {
        let mut mentions = BTreeSet::new();
        walk_exprs(tree, |expr| {
            let (table, column) = match &*expr {
                Expr::Identifier(column) => (None, column),
                Expr::CompoundIdentifier(path) if let [.., table, column] = &path[..] => {
                    (Some(table), column)
                }
                _ => return Ok(()),
            };
            if let Some(column) = SYSTEM_COLUMNS
                .iter()
                .find(|name| **name == names.read(column))
            {
                mentions.insert((table.map(|table| names.read(table)), *column));
            }
            Ok(())
        })?;
        Ok(Self { mentions })
    }

    pub(in crate::session) fn is_empty(&self) -> bool {
        self.mentions.is_empty()
    }

    /// Returns the columns that may be meant for a table. `qualifier` is its name or alias.
    pub(in crate::session) fn meant_for(&self, qualifier: &str) -> BTreeSet<&'static str> {
        (self.mentions.iter())
            .filter(|(table, _)| table.as_ref().is_none_or(|table| table == qualifier))
            .map(|(_, column)| *column)
            .collect()
    }

    /// Replaces the containers and mirrors that a statement reads with tables that have these columns.
    pub(in crate::session) async fn add_to_tables(
        &self,
        tree: &mut Tree<'_>,
        tables: &mut OpenedTables,
        state: &SessionState,
    ) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let (read, names) = (tables_in(tree, state).await?, Names::of(state));
        walk(tree, |node| {
            let Node::Select(select) = node else {
                return Ok(());
            };
            let mut joins = Joins::default();
            let relations = joins.flatten(&mut select.from);
            // A NATURAL JOIN would join on the added columns too.
            if joins.is_natural {
                return Ok(());
            }
            let mut all = Vec::new();
            for relation in relations {
                let (name, mut added) = (qualifier(relation).cloned(), Vec::new());
                let (found, alias) = match relation {
                    TableFactor::Table {
                        name,
                        alias,
                        args: None,
                        ..
                    } => (read.get(name).cloned(), alias),
                    TableFactor::TableFunction { expr, alias } => (
                        tables
                            .get(expr)
                            .filter(|(name, _)| name.table() == MIRROR_AT)
                            .cloned(),
                        alias,
                    ),
                    _ => (None, &mut None),
                };
                if let (Some((reference, table)), Some(name)) = (found, &name)
                    && alias.as_ref().is_none_or(|alias| alias.columns.is_empty())
                    && let Some(table) = document_source(&table).and_then(|table| {
                        table.with_system_columns(self.meant_for(&names.read(name)))
                    })
                {
                    added.extend(
                        document_source(&table)
                            .iter()
                            .flat_map(|it| it.added_columns()),
                    );
                    *relation = placeholder(tables.add(reference, table), alias.take());
                }
                all.push(Relation { name, added });
            }
            exclude_from_wildcards(select, &all, joins.merges_columns, names);
            Ok(())
        })
    }
}

/// Opens the tables that a statement reads, by the names that it has for them.
async fn tables_in(
    tree: &mut Tree<'_>,
    state: &SessionState,
) -> Result<HashMap<ObjectName, (TableReference, Arc<dyn TableProvider>)>> {
    let (names, ctes, mut written) = (Names::of(state), cte_names(tree)?, BTreeSet::new());
    walk(tree, |node| {
        if let Node::Table(TableFactor::Table {
            name, args: None, ..
        }) = node
        {
            let is_cte = |name| ctes.iter().any(|cte| names.are_same(cte, name));
            written.extend((!only_part(name).is_some_and(is_cte)).then(|| name.clone()));
        }
        Ok(())
    })?;
    let mut tables = HashMap::new();
    for name in written {
        let reference = object_name_to_table_reference(name.clone(), names.normalizes)?;
        // No container has a slash in its name, and a pipe cannot be opened twice.
        if !reference.table().contains('/')
            && let Ok(schema) = state.schema_for_ref(reference.clone())
            && let Some(table) = schema.table(reference.table()).await?
        {
            tables.insert(name, (reference, table));
        }
    }
    Ok(tables)
}

/// A table of one FROM.
struct Relation {
    name: Option<Ident>,
    /// The system columns that it was given.
    added: Vec<&'static str>,
}

/// What the joins of one FROM do to its columns.
#[derive(Default)]
struct Joins {
    is_natural: bool,
    /// Whether `*` is not simply the columns of each table in turn, as with USING.
    merges_columns: bool,
}

impl Joins {
    /// Returns the tables of a FROM, also those in brackets, and takes note of their joins.
    fn flatten<'a>(&mut self, from: &'a mut [TableWithJoins]) -> Vec<&'a mut TableFactor> {
        use JoinOperator as Kind;
        let mut relations = Vec::new();
        for item in from {
            for join in &item.joins {
                match &join.join_operator {
                    Kind::CrossJoin(on)
                    | Kind::Join(on)
                    | Kind::Inner(on)
                    | Kind::Left(on)
                    | Kind::LeftOuter(on)
                    | Kind::Right(on)
                    | Kind::RightOuter(on)
                    | Kind::FullOuter(on) => {
                        self.is_natural |= *on == JoinConstraint::Natural;
                        self.merges_columns |= matches!(on, JoinConstraint::Using(_));
                    }
                    Kind::LeftSemi(on)
                    | Kind::RightSemi(on)
                    | Kind::LeftAnti(on)
                    | Kind::RightAnti(on) => {
                        self.is_natural |= *on == JoinConstraint::Natural;
                        self.merges_columns = true;
                    }
                    _ => {}
                }
            }
            let joined = item.joins.iter_mut().map(|join| &mut join.relation);
            for relation in std::iter::once(&mut item.relation).chain(joined) {
                match relation {
                    TableFactor::NestedJoin {
                        table_with_joins,
                        alias: None,
                    } => relations.extend(self.flatten(std::slice::from_mut(table_with_joins))),
                    table => relations.push(table),
                }
            }
        }
        relations
    }
}

/// Keeps the added columns out of the wildcards of a SELECT.
fn exclude_from_wildcards(
    select: &mut Select,
    all: &[Relation],
    merges_columns: bool,
    names: Names,
) {
    if all.iter().all(|relation| relation.added.is_empty()) {
        return;
    }
    let qualifiers: Option<Vec<&Ident>> = all.iter().map(|table| table.name.as_ref()).collect();
    let qualifiers = qualifiers.filter(|qualifiers| qualifiers.len() > 1 && !merges_columns);
    // EXCLUDE takes no table's name, so `*` becomes `a.*, b.*` where that means the same.
    let by_table = |item: SelectItem| match &qualifiers {
        Some(qualifiers) if item.to_string() == "*" => {
            let wildcard = |name: &&Ident| {
                let name = ObjectName::from(vec![Ident::clone(name)]);
                let kind = SelectItemQualifiedWildcardKind::ObjectName(name);
                SelectItem::QualifiedWildcard(kind, WildcardAdditionalOptions::default())
            };
            qualifiers.iter().map(wildcard).collect()
        }
        _ => vec![item],
    };
    let items = std::mem::take(&mut select.projection);
    select.projection = items.into_iter().flat_map(by_table).collect();
    for item in &mut select.projection {
        let (table, options) = match item {
            SelectItem::Wildcard(options) => (None, options),
            SelectItem::QualifiedWildcard(
                SelectItemQualifiedWildcardKind::ObjectName(name),
                options,
            ) => (name.0.last().and_then(|part| part.as_ident()), options),
            _ => continue,
        };
        let is_covered = |relation: &&Relation| match (table, &relation.name) {
            (Some(table), Some(name)) => names.are_same(table, name),
            (table, _) => table.is_none(),
        };
        for column in all.iter().filter(is_covered).flat_map(|table| &table.added) {
            exclude(options, column);
        }
    }
}

fn exclude(options: &mut WildcardAdditionalOptions, column: &str) {
    let mut excluded = match options.opt_exclude.take() {
        Some(ExcludeSelectItem::Single(name)) => vec![name],
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => Vec::new(),
    };
    if !excluded
        .iter()
        .filter_map(only_part)
        .any(|name| name.value == column)
    {
        excluded.push(ObjectName::from(vec![quoted(column)]));
    }
    options.opt_exclude = Some(ExcludeSelectItem::Multiple(excluded));
}
