//! Builds the text of common SQL statements.
//!
//! Columns and options are given as they are written between the statement's parentheses, such as
//! `"id VARCHAR, n BIGINT"` and `"'read.maxItemCount' '10'"`. Empty text leaves the clause out, so
//! a table with empty `columns` has an inferred schema.

/// A table option that infers the schema from the documents "1" and "2" only.
pub const SAMPLE_FIRST_TWO: &str =
    "'read.inferSchema.query' 'SELECT * FROM c WHERE c.id IN (''1'', ''2'')'";

/// Returns the statement that declares a table over a container of `db`, with the same name.
pub fn table_ddl(container: &str, columns: &str, options: &str) -> String {
    external_table_ddl(container, columns, "COSMOS", options)
}

/// Like [`table_ddl`], for a table over the container's change feed.
pub fn change_feed_ddl(container: &str, columns: &str, options: &str) -> String {
    external_table_ddl(container, columns, "COSMOS_CHANGE_FEED", options)
}

/// Returns the statement that writes a query's rows to the container `db/t`.
pub fn copy_to_t(query: &str, options: &str) -> String {
    let options = options_clause(options);
    format!("COPY ({query}) TO 'cosmos://db/t' STORED AS COSMOS {options}")
}

/// Returns the statement that writes a query's rows to the container `db/u`.
pub fn copy_to_u(query: &str) -> String {
    format!("COPY ({query}) TO 'cosmos://db/u' STORED AS COSMOS")
}

fn external_table_ddl(container: &str, columns: &str, format: &str, options: &str) -> String {
    let columns = if columns.is_empty() {
        String::new()
    } else {
        format!("({columns})")
    };
    let options = options_clause(options);
    format!(
        "CREATE OR REPLACE EXTERNAL TABLE {container} {columns} \
         STORED AS {format} LOCATION 'db/{container}' {options}"
    )
}

fn options_clause(options: &str) -> String {
    if options.is_empty() {
        String::new()
    } else {
        format!("OPTIONS ({options})")
    }
}
