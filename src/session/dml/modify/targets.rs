//! Reads and checks the targets of SET and the columns of a MERGE's INSERT.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{Ident, ObjectName};

use crate::error::invalid;
use crate::json::original::HIDDEN_PREFIX;
use crate::json::path::Path;
use crate::json::{is_metadata_property, map_item};
use crate::session::rewrite::tokens::SUBSCRIPT_QUOTE;
use crate::table::CosmosTable;
use crate::write::actions::Verb;
use crate::write::target::{Step, Target};

/// Reads a name such as `t.items[1].qty`. `table_name` is the table's alias or whole name, whose
/// last parts may come first. As in DataFusion, the names keep their case.
pub(super) fn read_target(
    name: &ObjectName,
    table_name: &[&Ident],
    table: &CosmosTable,
) -> Result<Target> {
    let parts: Vec<&Ident> = name.0.iter().filter_map(|part| part.as_ident()).collect();
    let is_column = |part: &Ident| table.schema().index_of(&part.value).is_ok();
    let is_same = |a: &Ident, b: &Ident| a.value == b.value;
    let is_qualifier = |length: &usize| {
        let own = &table_name[table_name.len() - length..];
        (parts.iter().zip(own)).all(|(part, own)| part.value.eq_ignore_ascii_case(&own.value))
            // As in a query, a column that is named like its table is the second choice.
            && (!is_column(parts[0]) || (is_column(parts[*length]) && is_same(parts[0], own[0])))
    };
    let skipped = (1..parts.len().min(table_name.len() + 1))
        .rfind(is_qualifier)
        .unwrap_or(0);
    if let ([first, second, ..], 1) = (&parts[..], skipped)
        && let Ok(column) = table.schema().field_with_name(&first.value)
        && matches!(column.data_type(), DataType::Struct(fields) if fields.find(&second.value).is_some())
    {
        return Err(invalid!(
            "SET {name} is ambiguous, since {first} is both the table and an object with a field \
             {second}: give the table another alias"
        )
        .into());
    }
    let step = |part: &&Ident| match (part.quote_style, part.value.parse()) {
        (Some(SUBSCRIPT_QUOTE), Ok(number)) if number != 0 => Ok(Step::Item(number)),
        (Some(SUBSCRIPT_QUOTE), _) => Err(invalid!(
            "SET cannot assign the item {part}: the first is [1], and the last is [-1]"
        )),
        _ => Ok(Step::Field(part.value.clone())),
    };
    let [property, steps @ ..] = &parts[skipped..] else {
        return Err(invalid!("SET cannot assign {name}").into());
    };
    Ok(Target {
        property: property.value.clone(),
        steps: steps.iter().map(step).collect::<Result<_, _>>()?,
    })
}

/// Returns the type that the table's columns have at a target, if they reach it.
pub(super) fn column_type(target: &Target, table: &CosmosTable) -> Option<DataType> {
    let schema = table.schema();
    let column = schema.field_with_name(&target.property).ok()?.data_type();
    let inner = target.steps.iter().try_fold(column, |outer, step| {
        let field = match (outer, step) {
            (DataType::Struct(fields), Step::Field(name)) => fields.find(name)?.1,
            (DataType::Map(entry, _), Step::Field(_)) => map_item(entry)?,
            (DataType::List(item) | DataType::LargeList(item), Step::Item(_)) => item,
            _ => return None,
        };
        Some(field.data_type())
    });
    inner.cloned()
}

/// Returns the type that the table declares for a target, unless that is `JSON`. It fails if the
/// table declares its columns, and not this one.
pub(super) fn declared_type(target: &Target, table: &CosmosTable) -> Result<Option<DataType>> {
    if !table.is_declared() || table.json_columns.contains(&target.property) {
        return Ok(None);
    }
    let undeclared = || {
        invalid!(
            "the table on {} does not declare the column {target}: declare it, or leave it out",
            table.opened.container.location
        )
    };
    Ok(Some(column_type(target, table).ok_or_else(undeclared)?))
}

/// Whether a top-level property is the id, or is or holds a level of the partition key.
pub(super) fn holds_address(property: &str, table: &CosmosTable) -> bool {
    let mut key_paths = table.opened.container.key_paths.iter();
    property == "id" || key_paths.any(|path| path.0.first().is_some_and(|first| first == property))
}

/// Fails if a SET may not assign a target, or with `removes`, remove it.
pub(super) fn check_assignable(
    target: &Target,
    removes: bool,
    verb: Verb,
    table: &CosmosTable,
) -> Result<()> {
    let (path, keyword) = (target.path(), verb.keyword());
    let is_address = (std::iter::once(&Path::top("id")).chain(&table.opened.container.key_paths))
        .any(|key| key.starts_with(&path) || path.starts_with(key));
    // A MERGE may repeat them, which is checked for each row.
    let may_be_repeated = verb == Verb::Merge && target.steps.is_empty() && !removes;
    if is_address && !may_be_repeated {
        return Err(invalid!(
            "{keyword} cannot assign {target}: the id and the partition key identify a document. \
             INSERT a new one and DELETE the old"
        )
        .into());
    }
    if is_metadata_property(&target.property) || target.property.starts_with(HIDDEN_PREFIX) {
        return Err(invalid!(
            "{keyword} cannot assign {target}, which is not a property of your own"
        )
        .into());
    }
    if target.property == "ttl" && !target.steps.is_empty() {
        return Err(
            invalid!("{keyword} cannot assign {target}: ttl is a number of seconds").into(),
        );
    }
    declared_type(target, table).map(drop)
}

/// Fails if two targets of one clause overlap.
pub(super) fn check_distinct<'a>(targets: impl Iterator<Item = &'a Target>) -> Result<()> {
    let mut by_property: HashMap<&str, Vec<&Target>> = HashMap::new();
    for target in targets {
        let earlier = by_property.entry(&target.property).or_default();
        match earlier.iter().find(|other| other.overlaps(target)) {
            Some(other) if *other == target => {
                return Err(invalid!("SET assigns {target} twice: leave one out").into());
            }
            Some(other) => {
                return Err(
                    invalid!("SET assigns both {other} and {target}: leave one out").into(),
                );
            }
            None => earlier.push(target),
        }
    }
    Ok(())
}

/// Returns a warning if the columns do not show a target, since it may be a typo.
pub(super) fn new_property_warning(
    target: &Target,
    removes: bool,
    table: &CosmosTable,
) -> Option<String> {
    let (schema, mut parent) = (table.schema(), target.clone());
    let (name, siblings) = match parent.steps.pop() {
        None => (target.property.clone(), schema.fields().clone()),
        Some(Step::Field(name)) => match column_type(&parent, table) {
            Some(DataType::Struct(fields)) => (name, fields),
            _ => return new_property_warning(&parent, removes, table),
        },
        Some(Step::Item(_)) => return new_property_warning(&parent, removes, table),
    };
    if siblings.find(&name).is_some() {
        return None;
    }
    let nearest = siblings
        .iter()
        .map(|field| field.name())
        .min_by_key(|sibling| {
            strsim::damerau_levenshtein(&name.to_lowercase(), &sibling.to_lowercase())
        })?;
    let verb = if removes { "removes" } else { "adds" };
    let kind = if target.steps.is_empty() {
        "column"
    } else {
        "field"
    };
    (*target != Target::top("ttl") && !table.is_declared()).then(|| {
        format!(
            "SET {verb} the property {target}, which no sampled document has. If that is a typo, \
             the nearest {kind} is {nearest}"
        )
    })
}
