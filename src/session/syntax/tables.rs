//! Checks the tables of a FROM.

use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, TableAlias, TableAliasColumnDef, TableFactor, TableFunctionArgs,
};

use super::refusal::{LEAVE_OUT, refuse, refuse_any};
use crate::session::rewrite::tree::function_name;
use crate::table::CosmosTable;

/// The table hints that ask for no locks, which is how every table is read.
const NO_LOCKS: [&str; 2] = ["NOLOCK", "READUNCOMMITTED"];
const SAMPLE: &str = "put it in the FROM of a SELECT, or write WHERE random() < 0.1";
const ORDINALITY: &str = "WITH ORDINALITY on anything but UNNEST";
const ROW_NUMBER: &str = "select row_number() OVER ()";

/// Checks a table of a statement.
pub(super) fn check(table: &TableFactor, state: &SessionState) -> Result<()> {
    // An application's own planner may carry out what DataFusion drops, and is asked before
    // `CheckContainers`.
    if state.relation_planners().len() > 1 {
        return Ok(());
    }
    check_clauses(table)
}

#[rustfmt::skip]
fn check_clauses(table: &TableFactor) -> Result<()> {
    let alias = match table {
        TableFactor::Table {
            name: _, alias, args, with_hints, version, with_ordinality, partitions, json_path,
            sample, index_hints,
        } => {
            let is_honoured = |hint: &Expr| matches!(hint, Expr::Identifier(name)
                if NO_LOCKS.iter().any(|known| name.value.eq_ignore_ascii_case(known)));
            let has_settings = matches!(args, Some(TableFunctionArgs { args: _, settings: Some(_) }));
            refuse_any(&[
                (sample.is_some(), "TABLESAMPLE in this place", SAMPLE),
                (!partitions.is_empty(), "PARTITION (...)", "use WHERE"),
                (version.is_some(), "reading a table AS OF a time or a version", LEAVE_OUT),
                (!with_hints.iter().all(is_honoured), "a table hint in WITH (...)", LEAVE_OUT),
                (!index_hints.is_empty(), "an index hint", LEAVE_OUT),
                (*with_ordinality, ORDINALITY, ROW_NUMBER),
                (json_path.is_some(), "a path after a table's name", "join to UNNEST(path)"),
                (has_settings, "SETTINGS", "run SET before the query"),
            ])?;
            alias
        }
        TableFactor::Derived { lateral: _, subquery: _, alias, sample } => {
            refuse_any(&[(sample.is_some(), "TABLESAMPLE in this place", SAMPLE)])?;
            alias
        }
        TableFactor::Function { lateral: _, name, args, with_ordinality, alias } => {
            let has_names = args.iter().any(|arg| !matches!(arg, FunctionArg::Unnamed(_)));
            refuse_any(&[
                (*with_ordinality && function_name(name) != "unnest", ORDINALITY, ROW_NUMBER),
                (has_names, "a named argument of a table function", "give the arguments in order"),
            ])?;
            alias
        }
        TableFactor::UNNEST {
            alias, array_exprs: _, with_offset: _, with_offset_alias: _, with_ordinality: _,
        }
        | TableFactor::NestedJoin { table_with_joins: _, alias }
        | TableFactor::TableFunction { expr: _, alias } => alias,
        TableFactor::Pivot { .. } => {
            return refuse("PIVOT in this place", "write sum(x) FILTER (WHERE key = 'a') for each column");
        }
        TableFactor::Unpivot { .. } => {
            return refuse("UNPIVOT in this place", "write one SELECT for each column, with UNION ALL");
        }
        TableFactor::MatchRecognize { .. } => return refuse("MATCH_RECOGNIZE", "use lag and lead"),
        TableFactor::JsonTable { .. } | TableFactor::OpenJsonTable { .. } => {
            return refuse("JSON_TABLE or OPENJSON", "join to UNNEST(array)");
        }
        TableFactor::XmlTable { .. } | TableFactor::SemanticView { .. } => {
            return refuse("XMLTABLE or SEMANTIC_VIEW", "name a table or a query");
        }
    };
    alias.iter().try_for_each(check_alias)
}

#[rustfmt::skip]
pub(super) fn check_alias(TableAlias { explicit, name, columns, at }: &TableAlias) -> Result<()> {
    let has_type = |TableAliasColumnDef { name: _, data_type }: &_| data_type.is_some();
    // The parser takes the keyword of such a join for an alias, and what follows for a plain join.
    let is_keyword = |word: &str| !explicit && name.quote_style.is_none() && name.value.eq_ignore_ascii_case(word);
    refuse_any(&[
        (columns.iter().any(has_type), "a type in an alias", "cast the column in the select list"),
        (at.is_some(), "AT after an alias", "write UNNEST(...) WITH ORDINALITY"),
        (is_keyword("POSITIONAL") || is_keyword("PASTE"), "POSITIONAL JOIN or PASTE JOIN", "join on row_number() OVER ()"),
        (is_keyword("ANY"), "ANY JOIN", "join to a SELECT DISTINCT ON (key)"),
    ])
}

/// Checks each container that a statement reads. `SessionContext::sql` shows no other syntax to an
/// extension.
#[derive(Debug)]
pub(in crate::session) struct CheckContainers;

impl RelationPlanner for CheckContainers {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let TableFactor::Table { name, .. } = &relation
            && let Err(error) = check_clauses(&relation)
            && let Ok(name) = context.object_name_to_table_reference(name.clone())
            && let Ok(source) = context.context_provider().get_table_source(name)
            && source_as_provider(&source).is_ok_and(|table| table.is::<CosmosTable>())
        {
            return Err(error);
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}
