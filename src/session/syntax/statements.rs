//! Checks the clauses of a statement itself, and not those of its queries.

use std::collections::HashMap;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::{
    CopyToStatement, CreateExternalTable, ExplainStatement, ResetStatement, Statement,
};
use datafusion::sql::sqlparser::ast::{
    self, ColumnDef, ColumnOption, ColumnOptionDef, CreateFunction, CreateIndex, CreateView,
    DescribeAlias, DropFunction, SchemaName, SetExpr, TableConstraint, Value, ViewColumnDef,
};

use super::refusal::{LEAVE_OUT, refuse, refuse_any};
use super::writes;
use crate::error::{excerpt, invalid};
use crate::session::rewrite::tree::Names;
use crate::warning::warning;

/// Checks a statement. Returns whether it is a query that writes, as `WITH ... DELETE` is.
#[recursive::recursive]
#[rustfmt::skip]
pub(super) fn check(statement: &mut Statement, state: &SessionState) -> Result<bool> {
    match statement {
        Statement::Statement(sql) => return check_sql(sql, Names::of(state)),
        Statement::Explain(ExplainStatement { statement, options: _ }) => {
            return check(statement, state);
        }
        Statement::CopyTo(CopyToStatement {
            source: _, target, partitioned_by, stored_as, options,
        }) => {
            partitioned_by.iter_mut().for_each(unquote);
            // DataFusion would go by the file's extension instead.
            if let Some(format) = stored_as
                && state.get_file_format_factory(format).is_none()
            {
                let clause = format!("STORED AS {}", excerpt(format));
                refuse(&clause, "name a format such as CSV, JSON or COSMOS")?;
            }
            let is_for_files = stored_as.as_ref().is_some_and(|it| !it.eq_ignore_ascii_case("COSMOS"));
            let is_mixed_up = is_for_files && target.starts_with("cosmos://");
            refuse_any(&[(is_mixed_up, "a format of files for a container", "write STORED AS COSMOS")])?;
            check_options(options)?;
        }
        Statement::CreateExternalTable(CreateExternalTable {
            name: _, columns, file_type: _, locations: _, table_partition_cols, order_exprs: _,
            if_not_exists: _, or_replace: _, temporary: _, unbounded: _, options, constraints: _,
        }) => {
            table_partition_cols.iter_mut().for_each(unquote);
            columns.iter().try_for_each(check_column)?;
            check_options(options)?;
        }
        Statement::Reset(ResetStatement::Variable(_)) => {}
    }
    Ok(false)
}

/// Takes the quotes off a partition column, which DataFusion 55 leaves in its name.
fn unquote(name: &mut String) {
    for quote in ["\"", "`"] {
        if let Some(inside) = name
            .strip_prefix(quote)
            .and_then(|rest| rest.strip_suffix(quote))
        {
            *name = inside.replace(&quote.repeat(2), quote);
            return;
        }
    }
}

/// Like [`check`], for the statements that DataFusion leaves to sqlparser.
#[recursive::recursive]
#[rustfmt::skip]
fn check_sql(sql: &mut ast::Statement, names: Names) -> Result<bool> {
    use ast::Statement as Sql;
    match sql {
        Sql::Query(query) => {
            if let Some(write) = writes::in_body(query) {
                writes::check(write, query.with.as_ref(), names)?;
                return Ok(true);
            }
            return Ok(matches!(query.body.as_ref(), SetExpr::Select(select) if select.into.is_some()));
        }
        Sql::Insert(_) | Sql::Update(_) | Sql::Delete(_) | Sql::Merge(_) | Sql::Truncate(_) => {
            writes::check(sql, None, names)?;
        }
        Sql::Prepare { name: _, data_types: _, statement } => return check_sql(statement, names),
        Sql::Explain {
            describe_alias, analyze, verbose, query_plan, estimate, statement, format, options,
        } => {
            let describes = *describe_alias != DescribeAlias::Explain;
            let has_option = *query_plan || *estimate || options.is_some();
            let is_for_plan = *analyze || *verbose || format.is_some();
            if has_option || (describes && is_for_plan) {
                let clause = format!("this option of {describe_alias}");
                refuse(&clause, "write EXPLAIN [ANALYZE] [VERBOSE] before the statement")?;
            }
            return Ok(check_sql(statement, names)? && !describes);
        }
        // DataFusion plans these, and fails only if their rows are collected.
        Sql::StartTransaction { .. } | Sql::Commit { .. } | Sql::Rollback { .. }
        | Sql::Savepoint { .. } | Sql::ReleaseSavepoint { .. } => {
            return Err(invalid!(
                "transactions are not supported: each statement takes effect at once, and nothing \
                 is rolled back"
            ).into());
        }
        // DataFusion names each of its sixty fields, and refuses those that it does not carry out.
        Sql::CreateTable(table) => check_table(&table.columns, &table.constraints)?,
        Sql::CreateView(CreateView {
            or_alter, or_replace, materialized, secure, name: _, name_before_not_exists: _,
            columns, query: _, options: _, cluster_by: _, comment: _, with_no_schema_binding: _,
            if_not_exists: _, temporary: _, copy_grants: _, to: _, params,
        }) => {
            *or_replace |= std::mem::take(or_alter);
            let has_type = |ViewColumnDef { name: _, data_type, options: _ }: &_| data_type.is_some();
            refuse_any(&[
                (*materialized, "MATERIALIZED VIEW", "use CREATE MIRROR for the container, and a plain view of that"),
                (*secure, "SECURE", LEAVE_OUT),
                (params.is_some(), "ALGORITHM, DEFINER or SQL SECURITY", LEAVE_OUT),
                (columns.iter().any(has_type), "a type for a view's column", "cast it in the query"),
            ])?;
        }
        Sql::CreateSchema {
            schema_name, if_not_exists: _, with, options, default_collate_spec, clone,
        } => refuse_any(&[
            (!matches!(schema_name, SchemaName::Simple(_)), "AUTHORIZATION", LEAVE_OUT),
            (with.is_some() || options.is_some(), "an option of a schema in memory", LEAVE_OUT),
            (default_collate_spec.is_some(), "DEFAULT COLLATE", LEAVE_OUT),
            (clone.is_some(), "CLONE", COPY_TABLES),
        ])?,
        Sql::CreateDatabase {
            db_name: _, if_not_exists: _, location, managed_location, or_replace, transient, clone,
            data_retention_time_in_days: retention, max_data_extension_time_in_days: extension,
            external_volume, catalog, replace_invalid_characters, default_ddl_collation,
            storage_serialization_policy, comment: _, default_charset, default_collation,
            catalog_sync, catalog_sync_namespace_mode,
            catalog_sync_namespace_flatten_delimiter: delimiter, with_tags, with_contacts,
        } => {
            let texts = [
                location, managed_location, external_volume, catalog, default_ddl_collation,
                default_charset, default_collation, catalog_sync, delimiter,
            ];
            let has_option = texts.iter().any(|text| text.is_some())
                || *or_replace || *transient || retention.is_some() || extension.is_some()
                || replace_invalid_characters.is_some() || storage_serialization_policy.is_some()
                || catalog_sync_namespace_mode.is_some() || with_tags.is_some()
                || with_contacts.is_some();
            refuse_any(&[
                (clone.is_some(), "CLONE", COPY_TABLES),
                (has_option, "an option of a database in memory, such as LOCATION,", LEAVE_OUT),
            ])?;
        }
        Sql::CreateFunction(CreateFunction {
            or_alter, or_replace, temporary: _, if_not_exists, name: _, args: _, return_type: _,
            function_body: _, behavior: _, called_on_null, parallel: _, security, set_params, using,
            language: _, determinism_specifier, options, remote_connection,
        }) => {
            *or_replace |= std::mem::take(or_alter);
            let has_option = *if_not_exists || called_on_null.is_some() || security.is_some()
                || !set_params.is_empty() || using.is_some() || determinism_specifier.is_some()
                || options.is_some() || remote_connection.is_some();
            refuse_any(&[(has_option, "an option of a function, such as STRICT,", LEAVE_OUT)])?;
        }
        Sql::CreateIndex(CreateIndex {
            name: _, table_name: _, using: _, columns: _, unique: _, concurrently: _,
            if_not_exists: _, include, nulls_distinct, with, predicate, index_options, alter_options,
        }) => {
            let has_option = !include.is_empty() || nulls_distinct.is_some() || !with.is_empty()
                || predicate.is_some() || !index_options.is_empty() || !alter_options.is_empty();
            refuse_any(&[(has_option, "an option of an index, such as WHERE,", LEAVE_OUT)])?;
        }
        // A view holds its tables, so nothing depends on the name that CASCADE or RESTRICT is about.
        Sql::Drop {
            object_type: _, if_exists: _, names: _, cascade: _, restrict: _, purge, temporary: _, table,
        } => refuse_any(&[
            (*purge, "PURGE", "dropping a table leaves its files or its container as they are"),
            (table.is_some(), "DROP ... ON", LEAVE_OUT),
        ])?,
        Sql::DropFunction(DropFunction { if_exists: _, func_desc, drop_behavior: _ }) => {
            refuse_any(&[(func_desc.len() > 1, "dropping several functions", "drop one at a time")])?;
        }
        Sql::ExplainTable { describe_alias: _, hive_format: _, has_table_keyword: _, table_name: _ }
        | Sql::ShowFunctions { filter: _ } => {}
        // DataFusion names each field of SET, EXECUTE, DEALLOCATE and the other forms of SHOW, and
        // refuses all remaining statements.
        _ => {}
    }
    Ok(false)
}

const COPY_TABLES: &str = "copy each table with CREATE TABLE ... AS";

/// Checks the definition of a table in memory.
fn check_table(columns: &[ColumnDef], constraints: &[TableConstraint]) -> Result<()> {
    columns.iter().try_for_each(check_column)?;
    let has_key = (columns.iter().flat_map(|column| &column.options)).any(|own| {
        matches!(
            own.option,
            ColumnOption::PrimaryKey(_) | ColumnOption::Unique(_)
        )
    }) || (constraints.iter()).any(|own| {
        matches!(
            own,
            TableConstraint::PrimaryKey(_) | TableConstraint::Unique(_)
        )
    });
    if has_key {
        warning!(
            "a table in memory does not enforce PRIMARY KEY or UNIQUE, and yet queries rely on \
             them: leave them out if a value may repeat"
        );
    }
    Ok(())
}

#[rustfmt::skip]
fn check_column(ColumnDef { name: _, data_type: _, options }: &ColumnDef) -> Result<()> {
    use ColumnOption::{Check, Comment, Default, ForeignKey, NotNull, Null, PrimaryKey, Unique};
    options.iter().try_for_each(|ColumnOptionDef { name: _, option }| match option {
        Null | NotNull | Default(_) | Comment(_) | PrimaryKey(_) | Unique(_) | ForeignKey(_)
        | Check(_) => Ok(()),
        other => refuse(&format!("a column with {}", excerpt(&other.to_string())), LEAVE_OUT),
    })
}

/// Fails if an option has two values, of which DataFusion would keep the last.
fn check_options(options: &[(String, Value)]) -> Result<()> {
    let mut values = HashMap::new();
    for (name, value) in options {
        let name = name.to_lowercase();
        let name = name.strip_prefix("format.").unwrap_or(&name);
        if (values.insert(name.to_owned(), value)).is_some_and(|earlier| earlier != value) {
            let name = excerpt(name);
            return Err(invalid!("the option {name} has two values: give it once").into());
        }
    }
    Ok(())
}
