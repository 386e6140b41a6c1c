//! PostgreSQL's functions for its catalog. Each becomes an expression that DataFusion has.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use datafusion::sql::sqlparser::ast::Expr;
use pgwire::api::Type;

use super::snapshot::{Snapshot, Source};
use super::syntax::{array, boolean, number, operand, template, text, text_of};
use crate::frontend::keywords::is_reserved;
use crate::frontend::tokens::{Kind, code_tokens};
use crate::server::error::{Result, sql_error};
use crate::server::shared::{DATABASE, OWN_SCHEMA};
use crate::server::types::{sql_name, type_named};

/// Names, and what their calls become. No argument is used twice, so nested calls stay small.
const EXPRESSIONS: [(&str, &str); 15] = [
    (
        "col_description obj_description shobj_description pg_get_constraintdef pg_get_expr \
         pg_get_function_arguments pg_get_function_identity_arguments pg_get_function_result \
         pg_get_indexdef pg_get_partkeydef pg_get_serial_sequence pg_size_pretty pg_tablespace_location",
        "CAST(NULL AS TEXT)",
    ),
    (
        "pg_database_size pg_indexes_size pg_relation_size pg_table_size pg_total_relation_size",
        "CAST(NULL AS BIGINT)",
    ),
    (
        "pg_collation_is_visible pg_function_is_visible pg_has_role pg_type_is_visible",
        "true",
    ),
    ("pg_is_in_recovery pg_is_other_temp_schema", "false"),
    // Connection pools call it. Nobody can have taken such a lock.
    ("pg_advisory_unlock_all", "''"),
    ("pg_my_temp_schema", "CAST(0 AS INT UNSIGNED)"),
    ("pg_encoding_to_char getdatabaseencoding", "'UTF8'"),
    ("format_type", "_type_name(CAST($1 AS TEXT))"),
    (
        "to_regtype",
        "CAST(_type_oid(CAST($1 AS TEXT)) AS INT UNSIGNED)",
    ),
    (
        "to_regclass",
        "CAST(_table_oid(CAST($1 AS TEXT)) AS INT UNSIGNED)",
    ),
    (
        "to_regnamespace",
        "CAST(_schema_oid(CAST($1 AS TEXT)) AS INT UNSIGNED)",
    ),
    ("pg_get_viewdef", "_view_definition(CAST($1 AS TEXT))"),
    (
        "pg_table_is_visible",
        "(_if_visible(CAST($1 AS TEXT)) IS NOT NULL)",
    ),
    ("quote_ident", "_quote_ident(CAST($1 AS TEXT))"),
    ("array_lower", "1"),
];

/// The functions that say something of the connection. Most need no brackets.
pub(super) const OF_CONNECTION: [&str; 12] = [
    "current_catalog",
    "current_database",
    "current_role",
    "current_schema",
    "current_schemas",
    "current_setting",
    "current_user",
    "pg_backend_pid",
    "session_user",
    "set_config",
    "user",
    "version",
];

pub(super) fn is_function(name: &str) -> bool {
    OF_CONNECTION.contains(&name) || expression_of(name).is_some() || is_privilege(name)
}

fn expression_of(name: &str) -> Option<&'static str> {
    let found = EXPRESSIONS
        .iter()
        .find(|(names, _)| names.split_whitespace().any(|it| it == name));
    found.map(|(_, expression)| *expression)
}

fn is_privilege(name: &str) -> bool {
    name.starts_with("has_") && name.ends_with("_privilege")
}

/// Returns what a call becomes, or `None` to leave it to DataFusion.
pub(super) fn expand(name: &str, arguments: &[Expr], source: &Source<'_>) -> Result<Option<Expr>> {
    let (settings, first) = (source.settings, arguments.first().and_then(text_of));
    Ok(Some(match (name, arguments) {
        _ if let Some(expression) = expression_of(name) => template(expression, arguments)?,
        ("version", []) => text(&format!(
            "PostgreSQL {} (cosmos-sql {})",
            settings.get("server_version")?.1,
            env!("CARGO_PKG_VERSION")
        )),
        ("current_catalog" | "current_database", []) => text(DATABASE),
        ("current_role" | "current_user" | "session_user" | "user" | "pg_get_userbyid", _) => {
            text(settings.user())
        }
        ("pg_backend_pid", []) => template("CAST($1 AS INT)", &[number(source.process_id)])?,
        ("current_schema", []) => text(settings.current_schema()),
        ("current_schemas", [has_system]) => {
            let system = (*has_system == boolean(true)).then_some("pg_catalog");
            array(system.into_iter().chain(search_path(source)).map(text))
        }
        ("current_setting", [_, rest @ ..]) if let Some(name) = first => {
            match settings.get(&name) {
                Err(_) if rest == [boolean(true)] => template("CAST(NULL AS TEXT)", &[])?,
                found => text(found?.1),
            }
        }
        ("current_setting", _) => {
            return Err(sql_error!(
                FEATURE_NOT_SUPPORTED,
                "current_setting takes a name in quotes"
            ));
        }
        ("parse_ident", [_]) if let Some(name) = first => {
            array(name_parts(&name).iter().map(|it| text(it)))
        }
        ("array_upper" | "array_length", [items, _]) if let Expr::Array(items) = operand(items) => {
            number(items.elem.len())
        }
        ("array_upper", [_, _]) => template("array_length($1)", arguments)?,
        (_, [.., rights]) if is_privilege(name) => {
            let rights = text_of(rights).unwrap_or_default().to_lowercase();
            let has = |names: &[&str]| names.iter().any(|it| rights.contains(it));
            let may_write = source.shared.limits.allows_writes
                && has(&["insert", "update", "delete", "truncate"]);
            boolean(may_write || has(&["select", "usage", "connect"]))
        }
        _ => return Ok(None),
    }))
}

pub(super) fn search_path<'a>(source: &Source<'a>) -> Vec<&'a str> {
    let mut path = vec![OWN_SCHEMA, source.settings.current_schema()];
    path.dedup();
    path
}

/// Splits `shop."Orders"`. As in a statement, a name keeps its case.
fn name_parts(name: &str) -> Vec<String> {
    code_tokens(name)
        .iter()
        .filter(|it| it.kind != Kind::Symbol)
        .map(|it| it.unquoted())
        .collect()
}

fn quote_ident(name: &str) -> String {
    let is_plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name
            .chars()
            .all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    if is_plain && !is_reserved(name) {
        name.to_owned()
    } else {
        format!("\"{}\"", name.replace('"', "\"\""))
    }
}

/// Returns the functions of one text that the expressions call.
pub(super) fn lookups(snapshot: &Snapshot) -> [ScalarUDF; 9] {
    let (mut oids, mut names, mut visible, mut definitions) = (
        HashMap::new(),
        HashMap::new(),
        HashMap::new(),
        HashMap::new(),
    );
    for table in &snapshot.tables {
        let (oid, mut name) = (table.oid.to_string(), quote_ident(&table.name));
        oids.insert(vec![table.schema.clone(), table.name.clone()], oid.clone());
        if table.is_visible {
            oids.insert(vec![table.name.clone()], oid.clone());
            visible.insert(oid.clone(), oid.clone());
        } else {
            name = format!("{}.{name}", quote_ident(&table.schema));
        }
        // The statement of an external table may hold a key.
        let statement = table
            .own
            .as_ref()
            .filter(|_| table.is_view())
            .and_then(|it| it.get_table_definition());
        definitions.extend(statement.map(|it| {
            (
                oid.clone(),
                it.split_once(" AS ").map_or(it, |it| it.1).to_owned(),
            )
        }));
        names.insert(oid, name);
    }
    let schemas = snapshot.schemas.clone();
    [
        lookup("_table_oid", move |name| {
            oids.get(&name_parts(name)).cloned()
        }),
        lookup("_table_name", move |oid| names.get(oid).cloned()),
        lookup("_if_visible", move |oid| visible.get(oid).cloned()),
        lookup("_view_definition", move |oid| definitions.get(oid).cloned()),
        lookup("_schema_oid", move |name| {
            schemas.get(name_parts(name).first()?).map(u32::to_string)
        }),
        lookup("_type_oid", |name| {
            type_named(name).map(|it| it.oid().to_string())
        }),
        lookup("_type_name", |oid| {
            let oid: u32 = oid.parse().ok()?;
            Type::from_oid(oid).as_ref().map(sql_name)
        }),
        lookup("_quote_ident", |name| Some(quote_ident(name))),
        lookup("_like_pattern", with_backslashes),
    ]
}

/// Takes the escape character of a LIKE and then its pattern, and returns the pattern for `\`.
fn with_backslashes(text: &str) -> Option<String> {
    let (mut characters, mut pattern) = (text.chars(), String::new());
    let escape = characters.next()?;
    while let Some(character) = characters.next() {
        match character {
            _ if character == escape => pattern.extend(['\\', characters.next()?]),
            '\\' => pattern.push_str(r"\\"),
            _ => pattern.push(character),
        }
    }
    Some(pattern)
}

fn lookup(name: &str, find: impl Fn(&str) -> Option<String> + Send + Sync + 'static) -> ScalarUDF {
    let invoke = move |arguments: &[ColumnarValue]| {
        let arrays = ColumnarValue::values_to_arrays(arguments)?;
        let keys = arrays.iter().flat_map(|it| it.as_string::<i32>());
        Ok(ColumnarValue::Array(Arc::new(
            keys.map(|key| find(key?)).collect::<StringArray>(),
        )))
    };
    create_udf(
        name,
        vec![DataType::Utf8],
        DataType::Utf8,
        Volatility::Immutable,
        Arc::new(invoke),
    )
}
