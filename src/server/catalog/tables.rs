//! The tables of `pg_catalog` and `information_schema`.

use datafusion::sql::sqlparser::ast::ObjectName;

use super::syntax::parts;

const DEFINITIONS: &str = include_str!("tables.sql");

/// The tables that never have rows here. They need no definition, since `empty` takes them out.
const EMPTY: &str = "\
    pg_aggregate pg_am pg_attrdef pg_auth_members pg_available_extensions pg_cast pg_collation \
    pg_constraint pg_conversion pg_cursors pg_default_acl pg_depend pg_description pg_enum \
    pg_event_trigger pg_extension pg_foreign_data_wrapper pg_foreign_server pg_foreign_table pg_index \
    pg_indexes pg_inherits pg_language pg_locks pg_matviews pg_opclass pg_operator \
    pg_partitioned_table pg_policies pg_policy pg_publication pg_publication_namespace \
    pg_publication_rel pg_range pg_rewrite pg_rules pg_sequence pg_sequences pg_shdepend \
    pg_shdescription pg_stat_all_tables pg_stat_user_tables pg_statistic_ext pg_stats pg_tablespace \
    pg_trigger information_schema.check_constraints information_schema.constraint_column_usage \
    information_schema.domains information_schema.key_column_usage information_schema.parameters \
    information_schema.referential_constraints information_schema.routines \
    information_schema.sequences information_schema.table_constraints information_schema.triggers";

/// The two tables that have a row for each column.
pub(super) const ATTRIBUTES: &str = "pg_attribute";
pub(super) const COLUMNS: &str = "information_schema.columns";

/// Returns the name under which a table is defined, if it is in one of the catalog's schemas.
pub(super) fn catalog_name(name: &ObjectName) -> Option<String> {
    match &parts(name)[..] {
        [.., schema, table] if schema == "pg_catalog" => Some(table.clone()),
        [.., schema, table] if schema == "information_schema" => Some(format!("{schema}.{table}")),
        [table] if is_empty(table) || definition(table).is_some() => Some(table.clone()),
        _ => None,
    }
}

pub(super) fn is_empty(name: &str) -> bool {
    EMPTY.split_whitespace().any(|it| it == name)
}

/// Returns how the names of an empty table's columns begin, for those that clients use without the table's.
pub(super) fn column_prefix(name: &str) -> Option<&'static str> {
    match name {
        "pg_description" | "pg_shdescription" => Some("description"),
        "pg_range" => Some("rng"),
        _ => None,
    }
}

/// Returns the query that gives a table's rows.
pub(super) fn definition(name: &str) -> Option<&'static str> {
    let (_, rest) = DEFINITIONS.split_once(&format!("CREATE VIEW {name} AS"))?;
    rest.split(';').next()
}
