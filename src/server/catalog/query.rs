//! Tells a query of the catalog from any other, and plans it.

use std::collections::{BTreeSet, HashSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::metadata::ScalarAndMetadata;
use datafusion::common::{ScalarValue, TableReference};
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SQLOptions, SessionConfig, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Expr, TableFactor, Visit, Visitor};
use pgwire::api::Type;

use super::empty::remove_empty_tables;
use super::expressions::{REPEAT_MARK, rewrite};
use super::functions::{is_function, lookups};
use super::probe::probes;
use super::snapshot::{Columns, Snapshot, Source, Table, columns_of};
use super::syntax::{array, bind, boolean, folded, last_part, null, number, parse_query, text};
use super::tables::{catalog_name, definition};
use crate::UsageMeter;
use crate::frontend::tokens::{Token, code_tokens};
use crate::server::casts::RoundIntegerCasts;
use crate::server::error::{Result, sql_error};
use crate::server::execution::batches;
use crate::server::portal::{Query, Rows};
use crate::server::types::{Column, type_of};

const MAX_TOKENS: usize = 20_000;

/// Text by which a driver's query is known, and what is answered in its place.
const REPLACEMENTS: [(&str, &str); 2] = [
    // ADBC looks for the fields of composite types as it connects, and there are none.
    (
        "SELECT attrelid , attname , atttypid FROM pg_catalog . pg_attribute ORDER BY attrelid , attnum",
        "SELECT 0::oid AS attrelid, '' AS attname, 0::oid AS atttypid WHERE false",
    ),
    // asyncpg asks what an array's items are.
    (
        "WITH RECURSIVE typeinfo_tree (",
        "SELECT oid, 'pg_catalog' AS ns, typname AS name, typtype AS kind, NULL::oid AS basetype, \
         typelem AS elemtype, typdelim AS elemdelim, NULL::oid AS range_subtype, NULL::text AS attrtypoids, \
         NULL::text AS attrnames, 0::int AS depth, NULL::text AS basetype_name, \
         format_type(typelem, NULL) AS elemtype_name, NULL::text AS range_subtype_name \
         FROM pg_type WHERE oid = ANY($1::oid[])",
    ),
];

/// A query that reads only the catalog's tables, or calls its functions and reads no table.
pub(in crate::server) struct CatalogQuery(ast::Query);

impl CatalogQuery {
    /// Returns `None` for any other statement.
    pub(in crate::server) fn parse(sql: &str) -> Result<Option<Self>> {
        let tokens = code_tokens(sql);
        let names = || {
            tokens
                .iter()
                .filter(|it| it.is_name())
                .map(|it| it.unquoted().to_lowercase())
        };
        let names_schema = names().any(|it| it == "pg_catalog" || it == "information_schema");
        let is_query = tokens
            .first()
            .is_some_and(|it| it.is_any(&["SELECT", "WITH", "("]));
        if !is_query
            || tokens.len() > MAX_TOKENS
            || !(names_schema
                || names()
                    .any(|it| it.starts_with("pg_") || it.starts_with("reg") || is_function(&it)))
        {
            return Ok(None);
        }
        let words = tokens
            .iter()
            .map(|it: &Token| it.text)
            .collect::<Vec<_>>()
            .join(" ");
        let replacement = REPLACEMENTS
            .iter()
            .find(|(start, _)| words.starts_with(start));
        let query = match parse_query(replacement.map_or(sql, |it| it.1)) {
            Err(_) if !names_schema => return Ok(None),
            parsed => parsed?,
        };
        match Relations::of(&query) {
            found if found.in_catalog.is_empty() && !found.has_call => Ok(None),
            found if !found.has_other => Ok(Some(Self(query))),
            found if found.in_catalog.is_empty() => Ok(None),
            _ => Err(sql_error!(
                FEATURE_NOT_SUPPORTED,
                "a query cannot read both the catalog and another table: run two"
            )),
        }
    }

    /// Returns the query's columns and plan. It sends no request.
    pub(in crate::server) async fn outline(
        mut self,
        source: &Source<'_>,
    ) -> Result<(Vec<Column>, LogicalPlan)> {
        rewrite(&mut self.0, source)?;
        remove_empty_tables(&mut self.0);
        let rows = plan(self.0, &Snapshot::default(), &Columns::new(), source).await?;
        Ok((columns(&rows), rows.into_unoptimized_plan()))
    }

    pub(in crate::server) async fn plan(
        mut self,
        values: &[ScalarAndMetadata],
        source: &Source<'_>,
        meter: &UsageMeter,
    ) -> Result<Query> {
        bind(
            &mut self.0,
            &values
                .iter()
                .map(|it| literal(&it.value))
                .collect::<Vec<_>>(),
        );
        let assignments = rewrite(&mut self.0, source)?;
        remove_empty_tables(&mut self.0);
        let mut snapshot = Snapshot::default();
        if self.needs_names() {
            snapshot = Snapshot::list(source).await?;
        }
        let wanted = columns_of(
            self.tables_with_columns(&snapshot, source).await?,
            source,
            meter,
        )
        .await?;
        let rows = plan(self.0, &snapshot, &wanted, source).await?;
        Ok(Query {
            verb: "SELECT",
            columns: columns(&rows),
            writes_documents: false,
            assignments,
            rows: Rows::new(batches(std::future::ready(Ok(rows)), meter.clone())),
        })
    }

    /// Whether the answer depends on the account's databases and containers.
    fn needs_names(&self) -> bool {
        let tables = Relations::of(&self.0).in_catalog;
        let texts = tables
            .iter()
            .filter_map(|it| definition(it))
            .collect::<String>()
            + &self.0.to_string();
        ["_schema", "_table", "_columns", "_view_", "_if_visible"]
            .iter()
            .any(|it| texts.contains(it))
    }

    /// Returns the tables whose columns the query can return, or all if that cannot be told.
    async fn tables_with_columns<'a>(
        &self,
        snapshot: &'a Snapshot,
        source: &Source<'_>,
    ) -> Result<Vec<&'a Table>> {
        let stand_in = Arc::new(Schema::new(vec![Field::new("id", DataType::Utf8, true)]));
        let stand_ins = snapshot
            .tables
            .iter()
            .map(|it| (it.oid, Arc::clone(&stand_in)))
            .collect();
        let mut keys = HashSet::new();
        let probes = probes(&self.0)?;
        let run_probes = async {
            for probe in probes {
                for batch in plan(probe, snapshot, &stand_ins, source)
                    .await?
                    .collect()
                    .await?
                {
                    let found = cast(batch.column(0), &DataType::Utf8)?;
                    keys.extend(found.as_string::<i32>().iter().flatten().map(str::to_owned));
                }
            }
            Result::<()>::Ok(())
        };
        let takes_all = run_probes.await.is_err();
        let is_wanted = |it: &&Table| {
            takes_all
                || keys.contains(&it.oid.to_string())
                || keys.contains(&format!("{}/{}", it.schema, it.name))
        };
        Ok(snapshot.tables.iter().filter(is_wanted).collect())
    }
}

/// Plans a query that has been rewritten, in a new context.
async fn plan(
    query: ast::Query,
    snapshot: &Snapshot,
    columns: &Columns,
    source: &Source<'_>,
) -> Result<DataFrame> {
    let config = SessionConfig::new()
        .set_str(
            "datafusion.execution.time_zone",
            source.settings.time_zone(),
        )
        .with_target_partitions(1)
        .set_bool("datafusion.sql_parser.map_string_types_to_utf8view", false);
    let state = SessionStateBuilder::new_with_default_features()
        .with_config(config)
        .with_runtime_env(source.session.context().runtime_env())
        .with_analyzer_rule(Arc::new(RoundIntegerCasts));
    let ctx = SessionContext::new_with_state(state.build());
    for function in lookups(snapshot) {
        ctx.register_udf(function);
    }
    for (name, rows) in snapshot.base_tables(columns, source.settings)? {
        ctx.register_batch(name, rows)?;
    }
    let plan_query = async |query| {
        let (state, statement) = (ctx.state(), ast::Statement::Query(Box::new(query)));
        let plan = state
            .statement_to_plan(Statement::Statement(Box::new(statement)))
            .await?;
        // SELECT INTO would make a table.
        SQLOptions::new()
            .with_allow_ddl(false)
            .with_allow_dml(false)
            .verify_plan(&plan)?;
        Result::<_>::Ok(DataFrame::new(state, plan))
    };
    for name in Relations::of(&query).in_catalog {
        if let Some(sql) = definition(&name) {
            let mut view = parse_query(sql)?;
            rewrite(&mut view, source)?;
            ctx.register_table(
                TableReference::bare(name),
                plan_query(view).await?.into_view(),
            )?;
        }
    }
    plan_query(query).await
}

fn columns(rows: &DataFrame) -> Vec<Column> {
    let column = |field: &Arc<Field>| {
        let pg_type = match field.data_type() {
            DataType::UInt32 => Type::OID,
            DataType::List(_) => Type::TEXT_ARRAY,
            other => type_of(other),
        };
        Column::new(
            field.name().split(REPEAT_MARK).next().unwrap_or_default(),
            pg_type,
        )
    };
    rows.schema().fields().iter().map(column).collect()
}

fn literal(value: &ScalarValue) -> Expr {
    match value {
        _ if value.is_null() => null(),
        ScalarValue::Boolean(Some(flag)) => boolean(*flag),
        ScalarValue::List(list) => {
            let items = list.value(0);
            array(
                (0..items.len())
                    .flat_map(|at| ScalarValue::try_from_array(&items, at))
                    .map(|it| literal(&it)),
            )
        }
        _ if value.data_type().is_numeric() => number(value),
        _ => text(&value.to_string()),
    }
}

/// What a query reads.
#[derive(Default)]
struct Relations {
    in_catalog: BTreeSet<String>,
    has_other: bool,
    /// Whether it has a function or a type that only the catalog knows.
    has_call: bool,
    ctes: HashSet<String>,
}

impl Relations {
    fn of(query: &ast::Query) -> Self {
        let mut found = Self::default();
        let _ = query.visit(&mut found);
        found
    }
}

impl Visitor for Relations {
    type Break = ();

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<()> {
        let ctes = query.with.iter().flat_map(|it| &it.cte_tables);
        self.ctes.extend(ctes.map(|it| folded(&it.alias.name)));
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        self.has_call |= match expr {
            Expr::Function(call) => call.name.0.len() > 1 || is_function(&last_part(&call.name)),
            Expr::Identifier(name) => is_function(&folded(name)),
            Expr::Cast { data_type, .. } => matches!(
                data_type,
                ast::DataType::Custom(..) | ast::DataType::Regclass
            ),
            _ => false,
        };
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &TableFactor) -> ControlFlow<()> {
        const FUNCTIONS: [&str; 3] = ["generate_series", "string_to_array", "unnest"];
        if let TableFactor::Table { name, args, .. } = table {
            match (catalog_name(name), last_part(name)) {
                (Some(own), _) => drop(self.in_catalog.insert(own)),
                (None, name) if args.is_some() => self.has_other |= !FUNCTIONS.contains(&&*name),
                (None, last) => self.has_other |= name.0.len() > 1 || !self.ctes.contains(&last),
            }
        }
        ControlFlow::Continue(())
    }
}
