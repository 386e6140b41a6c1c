//! Resolves a select list. It expands `home.*` into the fields of an object, and gives `*` each key
//! of a USING once.

use std::collections::{HashMap, HashSet};
use std::mem::take;

use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, ObjectName, ReplaceSelectElement, ReplaceSelectItem,
    SelectItem, SelectItemQualifiedWildcardKind, WildcardAdditionalOptions,
};

use super::paths::Clause;
use super::resolver::Resolver;
use super::scope::{Key, Scope, Table};
use crate::documents::field_names::distinct_names;
use crate::documents::marks::Selected;
use crate::error::invalid;
use crate::session::rewrite::paths::with_fields;
use crate::session::rewrite::tree::{generated_alias, only_part, quoted};

/// A select list in the making.
#[derive(Default)]
struct List {
    items: Vec<SelectItem>,
    /// The names of its columns, but for those in `fields`.
    names: HashSet<String>,
    /// The position and the path of each field that a wildcard has given.
    fields: Vec<(usize, Vec<String>)>,
    /// The keys of USING that it has, each with its value if that is a plain column.
    keys: HashMap<String, Option<Expr>>,
    /// The position, name and spelling of each item such as `t.column`.
    qualified: Vec<(usize, String, String)>,
}

/// What EXCLUDE, EXCEPT and REPLACE do: each column with its new value, or `None` to leave it out.
struct Edits(HashMap<String, Option<Expr>>);

impl Resolver<'_> {
    /// Resolves a select list over the innermost tables. Returns the names that ORDER BY can use.
    pub(super) fn select_list(
        &mut self,
        items: &mut Vec<SelectItem>,
        scope: &Scope,
    ) -> Result<HashSet<String>> {
        let mut list = List::default();
        for mut item in take(items) {
            let written = match &item {
                SelectItem::UnnamedExpr(Expr::Identifier(name)) => vec![name.clone()],
                SelectItem::UnnamedExpr(Expr::CompoundIdentifier(path)) => path.clone(),
                _ => Vec::new(),
            };
            self.expressions(&mut item, Clause::SelectList)?;
            match item {
                SelectItem::Wildcard(options) if scope.has_keys() => {
                    self.all_with_keys(options, scope, &mut list)?;
                }
                SelectItem::QualifiedWildcard(
                    SelectItemQualifiedWildcardKind::ObjectName(name),
                    options,
                ) => self.qualified_wildcard(name, options, scope, &mut list)?,
                SelectItem::UnnamedExpr(value) => self.unnamed(value, &written, scope, &mut list),
                item => {
                    match &item {
                        SelectItem::ExprWithAlias { alias, .. } => {
                            list.names.insert(self.names.read(alias));
                        }
                        SelectItem::Wildcard(options) => {
                            (scope.0.iter()).for_each(|table| list.add_names(table, options));
                        }
                        _ => {}
                    }
                    list.items.push(item);
                }
            }
        }
        list.name_fields();
        list.name_sides_of_keys();
        *items = list.items;
        Ok(list.names)
    }

    /// Adds an item that has no alias. `written` is its plain or dotted name, if it was one.
    fn unnamed(&self, value: Expr, written: &[Ident], scope: &Scope, list: &mut List) {
        let is_column = matches!(value, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
        let name = written.last().map(|last| self.names.read(last));
        match (name, written.len()) {
            (Some(name), 1) => {
                list.names.insert(name.clone());
                if (scope.0.iter()).any(|table| table.keys.contains_key(&name)) {
                    list.keys
                        .insert(name.clone(), is_column.then(|| value.clone()));
                }
                if !is_column {
                    return list.items.push(aliased(value, quoted(name)));
                }
            }
            (Some(name), _) if is_column => {
                list.names.insert(name.clone());
                let path: Vec<String> = written.iter().map(|part| self.names.read(part)).collect();
                list.qualified
                    .push((list.items.len(), name, path.join(".")));
            }
            _ => {}
        }
        list.items.push(SelectItem::UnnamedExpr(value));
    }

    /// Adds `*` as a wildcard for each table, so that it still stands for whole documents. A key
    /// has the place of the left side's column.
    fn all_with_keys(
        &self,
        options: WildcardAdditionalOptions,
        scope: &Scope,
        list: &mut List,
    ) -> Result<()> {
        let edits = Edits::of(options, |name| !scope.showing(name).is_empty())?;
        for table in &scope.0 {
            let (mut excluded, mut replaced) = (Vec::new(), Vec::new());
            for name in table.columns.keys() {
                let new_value = match (table.keys.get(name), edits.0.get(name)) {
                    (Some(Key::Hidden), _) | (_, Some(None)) => {
                        excluded.push(ObjectName::from(vec![quoted(name)]));
                        continue;
                    }
                    (_, Some(value)) => value.clone(),
                    (Some(Key::Merged(columns)), None) => {
                        let value = self.first_value(columns, 0);
                        let is_own = *columns == [table.column(name)];
                        list.keys
                            .insert(name.clone(), is_own.then(|| value.clone()));
                        (!is_own).then_some(value)
                    }
                    (None, None) => None,
                };
                list.names.insert(name.clone());
                if table.qualifier.is_none() {
                    let value = new_value.unwrap_or(Expr::Identifier(quoted(name)));
                    list.items.push(aliased(value, quoted(name)));
                } else if let Some(expr) = new_value {
                    replaced.push(Box::new(ReplaceSelectElement {
                        expr,
                        column_name: quoted(name),
                        as_keyword: true,
                    }));
                }
            }
            let options = WildcardAdditionalOptions {
                opt_exclude: (!excluded.is_empty())
                    .then_some(ExcludeSelectItem::Multiple(excluded)),
                opt_replace: (!replaced.is_empty())
                    .then_some(ReplaceSelectItem { items: replaced }),
                ..WildcardAdditionalOptions::default()
            };
            list.items.extend(wildcard_of(table, options));
        }
        Ok(())
    }

    /// Adds `name.*`, where the name is that of a table or the path of an object.
    fn qualified_wildcard(
        &self,
        name: ObjectName,
        options: WildcardAdditionalOptions,
        scope: &Scope,
        list: &mut List,
    ) -> Result<()> {
        let written: Vec<Ident> =
            (name.0.iter().filter_map(|part| part.as_ident().cloned())).collect();
        let path: Vec<String> = written.iter().map(|part| self.names.read(part)).collect();
        let tables: Vec<&Table> = scope
            .0
            .iter()
            .filter(|table| table.is_named(&path))
            .collect();
        let readings = self.readings(&path);
        let value_type = readings
            .first()
            .filter(|it| it.depth == 0)
            .and_then(|it| it.data_type);
        match (&tables[..], value_type) {
            // The item of an UNNEST has the name of its table.
            ([table], _)
                if table.is_unnest
                    && let Some(item) = table.columns.get(&path[0])
                    && let DataType::Struct(fields) = item.data_type() =>
            {
                let item = self.first_value(&[table.column(&path[0])], 0);
                self.fields(&item, &path, fields, options, list)?;
            }
            ([first, ..], _)
                if tables
                    .iter()
                    .all(|table| table.qualifier == first.qualifier) =>
            {
                for table in &tables {
                    list.add_names(table, &options);
                }
                list.items.extend(wildcard_of(first, options));
            }
            ([_, ..], _) => {
                return Err(invalid!(
                    "{name}.* is ambiguous: two tables match it, so give each an alias of its own"
                )
                .into());
            }
            ([], Some(DataType::Struct(fields))) => {
                let object = self.path(&written, Clause::SelectList, false)?;
                self.fields(&object, &path, fields, options, list)?;
            }
            ([], Some(other)) => {
                return Err(invalid!(
                    "{name}.* needs a table or an object, but {name} is {other}. For the items of \
                     an array, write CROSS JOIN UNNEST({name}) AS item, and item.*"
                )
                .into());
            }
            ([], None) => {
                let name = SelectItemQualifiedWildcardKind::ObjectName(name);
                list.items
                    .push(SelectItem::QualifiedWildcard(name, options));
            }
        }
        Ok(())
    }

    /// Adds the fields of an object.
    fn fields(
        &self,
        object: &Expr,
        path: &[String],
        fields: &Fields,
        options: WildcardAdditionalOptions,
        list: &mut List,
    ) -> Result<()> {
        let edits = Edits::of(options, |name| fields.find(name).is_some())?;
        for name in fields.iter().map(|field| field.name()) {
            match edits.0.get(name) {
                Some(None) => {}
                Some(Some(value)) => {
                    list.names.insert(name.clone());
                    list.items.push(aliased(value.clone(), quoted(name)));
                }
                None => {
                    let field = path.last().into_iter().chain([name]).cloned().collect();
                    list.fields.push((list.items.len(), field));
                    let value = with_fields(object.clone(), &[quoted(name)], self.names);
                    list.items.push(SelectItem::UnnamedExpr(value));
                }
            }
        }
        Ok(())
    }
}

impl List {
    fn add_names(&mut self, table: &Table, options: &WildcardAdditionalOptions) {
        let excluded: HashSet<&String> = excluded(options).map(|name| &name.value).collect();
        let names = table.columns.keys().filter(|name| !excluded.contains(name));
        self.names.extend(names.cloned());
    }

    fn set_alias(&mut self, at: usize, alias: Ident) {
        if let SelectItem::UnnamedExpr(value) = &self.items[at] {
            self.items[at] = aliased(value.clone(), alias);
        }
    }

    fn name_fields(&mut self) {
        let (positions, paths): (Vec<_>, Vec<_>) = take(&mut self.fields).into_iter().unzip();
        for (at, name) in positions
            .into_iter()
            .zip(distinct_names(&paths, &mut self.names))
        {
            self.set_alias(at, generated_alias(name, Selected::ByWildcard));
        }
    }

    /// Names `a.key` as it is written, where DataFusion could not tell it from the bare key.
    fn name_sides_of_keys(&mut self) {
        for (at, name, spelling) in take(&mut self.qualified) {
            let is_same = |key: &Expr| {
                matches!(key, Expr::CompoundIdentifier(parts)
                if parts.iter().rev().zip(spelling.rsplit('.')).all(|(a, b)| a.value == b))
            };
            if self
                .keys
                .get(&name)
                .is_some_and(|key| key.as_ref().is_none_or(is_same))
            {
                self.set_alias(at, quoted(spelling));
            }
        }
    }
}

impl Edits {
    /// Reads the options of a wildcard that is expanded here. As in DataFusion, their names keep
    /// their case.
    fn of(options: WildcardAdditionalOptions, is_column: impl Fn(&str) -> bool) -> Result<Self> {
        let mut edits: HashMap<_, _> = excluded(&options)
            .map(|name| (name.value.clone(), None))
            .collect();
        let WildcardAdditionalOptions {
            wildcard_token: _,
            opt_exclude,
            opt_except: _,
            opt_replace,
            opt_ilike: None,
            opt_rename: None,
            opt_alias: None,
        } = options
        else {
            return Err(invalid!("this wildcard takes only EXCLUDE, EXCEPT and REPLACE").into());
        };
        if excluded_names(&opt_exclude)
            .iter()
            .any(|name| only_part(name).is_none())
        {
            return Err(invalid!("EXCLUDE takes names without a dot").into());
        }
        for item in opt_replace.into_iter().flat_map(|replace| replace.items) {
            edits
                .entry(item.column_name.value)
                .or_insert(Some(item.expr));
        }
        match edits.keys().filter(|name| !is_column(name)).min() {
            Some(name) => {
                Err(invalid!("the wildcard has no column {name} to leave out or replace").into())
            }
            None => Ok(Self(edits)),
        }
    }
}

fn excluded_names(exclude: &Option<ExcludeSelectItem>) -> &[ObjectName] {
    match exclude {
        Some(ExcludeSelectItem::Single(name)) => std::slice::from_ref(name),
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => &[],
    }
}

/// Returns the names in EXCLUDE and EXCEPT.
fn excluded(options: &WildcardAdditionalOptions) -> impl Iterator<Item = &Ident> {
    let except = (options.opt_except.iter())
        .flat_map(|list| std::iter::once(&list.first_element).chain(&list.additional_elements));
    (excluded_names(&options.opt_exclude)
        .iter()
        .filter_map(only_part))
    .chain(except)
}

/// Returns `table.*` under the one spelling of its name that DataFusion takes there.
fn wildcard_of(table: &Table, options: WildcardAdditionalOptions) -> Option<SelectItem> {
    let parts: Vec<Ident> = table
        .qualifier
        .as_ref()?
        .to_vec()
        .into_iter()
        .map(quoted)
        .collect();
    let name = SelectItemQualifiedWildcardKind::ObjectName(parts.into());
    Some(SelectItem::QualifiedWildcard(name, options))
}

fn aliased(expr: Expr, alias: Ident) -> SelectItem {
    SelectItem::ExprWithAlias { expr, alias }
}
