//! Rewrites the SQL that users of DuckDB, PostgreSQL, Spark and Cosmos DB type into what DataFusion
//! 55 plans. A rewrite can go once DataFusion has the feature.
//!
//! | Step | Files |
//! | --- | --- |
//! | [`respelled`], if the statement does not parse | `tokens`, `summarize` |
//! | [`calls`], before its syntax is checked | `dialects`, `functions`, `lambdas` |
//! | [`clauses`], likewise | `dialects`, `table_clauses` |
//! | finding its tables | `short_names`, `table_functions`, `diff` |
//! | [`expressions`] | `chains`, `dialects`, `lambdas`, `json_operators`, `array_subqueries`, `paths`, `times`, `same_names` |
//! | once a write has been replaced by its query | `system_columns` |
//! | [`queries`] | `tuples`, `row_comparisons`, `any_item`, `unnest_joins` |
//! | around planning | `plain_wildcard` |
//! | if it fails | `hints` |
//!
//! `tree` walks and builds syntax trees. Two things cannot be said in DataFusion's SQL, and are
//! planned through its `RelationPlanner`: a table that is already open (`opened_tables`), and a
//! join to an array (`unnest_plan`).

mod any_item;
mod array_subqueries;
pub(super) mod chains;
mod dialects;
#[cfg(feature = "mirror")]
pub(super) mod diff;
pub(super) mod functions;
pub(super) mod hints;
mod json_operators;
mod lambdas;
pub(super) mod opened_tables;
pub(super) mod paths;
pub(super) mod plain_wildcard;
mod row_comparisons;
mod same_names;
pub(super) mod short_names;
pub(super) mod summarize;
pub(super) mod system_columns;
mod table_clauses;
pub(super) mod table_functions;
mod times;
pub(super) mod tokens;
pub(super) mod tree;
mod tuples;
pub(super) mod unnest_joins;
pub(super) mod unnest_plan;

use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};

use self::tree::{Names, Node, Tree, walk, walk_exprs};

/// Respells the tokens of a statement that does not parse. Returns `None` if no rule applies.
pub(super) fn respelled(mut tokens: Vec<TokenWithSpan>) -> Result<Option<Vec<TokenWithSpan>>> {
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let respelled = summarize::to_table_function(&tokens::apply_rules(&tokens)?);
    Ok((respelled != tokens).then_some(respelled))
}

/// Settles which function each call means, and which of its arrows begin a lambda. That decides
/// how its operators group.
pub(super) fn calls(statement: &mut Statement, state: &SessionState) -> Result<()> {
    walk_exprs(&mut Tree(statement), |expr| {
        dialects::rename_function(expr, state);
        lambdas::from_arrows(expr, state);
        functions::rewrite(expr, state)?;
        dialects::unnest_to_from(expr)
    })
}

/// Spells the clauses that DataFusion would drop or refuse.
pub(super) fn clauses(statement: &mut Statement, state: &SessionState) -> Result<()> {
    dialects::time_zone_to_assignment(statement);
    // An application's own planner may carry out the clauses of a table.
    let has_own_planner = state.relation_planners().len() > 1;
    walk(&mut Tree(statement), |node| match node {
        Node::Query(query) => {
            dialects::fetch_to_limit(query);
            Ok(())
        }
        Node::Select(select) if !has_own_planner => {
            select.from.iter_mut().try_for_each(table_clauses::rewrite)
        }
        _ => Ok(()),
    })
}

/// Returns a copy in which `ORDER BY ALL` means every column, if the statement has that.
pub(super) fn ordered_by_all(statement: &mut Statement) -> Result<Option<Statement>> {
    let mut is_used = false;
    walk(&mut Tree(statement), |node| {
        is_used |= matches!(node, Node::Query(query) if dialects::order_by_all(query).is_some());
        Ok(())
    })?;
    let mut copy = is_used.then(|| statement.clone());
    if let Some(copy) = &mut copy {
        walk(&mut Tree(copy), |node| {
            if let Node::Query(query) = node {
                dialects::expand_order_by_all(query);
            }
            Ok(())
        })?;
    }
    Ok(copy)
}

/// Applies the rewrites that need no more than a statement's own text.
pub(super) fn expressions(statement: &mut Statement, state: &SessionState) -> Result<()> {
    let (tree, names) = (&mut Tree(statement), Names::of(state));
    walk(tree, |node| match node {
        Node::Query(query) => {
            paths::order_distinct_by_position(query);
            dialects::top_to_limit(query)
        }
        Node::Select(select) => {
            dialects::rewrite_select(select)?;
            paths::name_select_items(select);
            Ok(())
        }
        Node::Table(table) => {
            dialects::lateral_unnest(table);
            Ok(())
        }
        Node::Expr(expr) => {
            paths::keyword_fields(expr);
            Ok(())
        }
        Node::BeforeExpr(expr) => {
            chains::balance(expr);
            Ok(())
        }
        Node::Name(_) => Ok(()),
    })?;
    walk_exprs(tree, |expr| {
        json_operators::rewrite_function(expr, state)?;
        json_operators::rewrite(expr)?;
        paths::fields_after_subscripts(expr, names);
        lambdas::fields_of_parameters(expr, names)?;
        array_subqueries::rewrite(expr, state)
    })?;
    same_names::rewrite(tree, state)?;
    walk_exprs(tree, |expr| {
        functions::rewrite_element_at(expr, state);
        lambdas::array_to_call(expr, state);
        times::widen_literal(expr);
        times::mark_instant(expr, state);
        Ok(())
    })
}

/// Applies the rewrites of FROM and WHERE.
pub(super) fn queries(statement: &mut Statement) -> Result<()> {
    let tree = &mut Tree(statement);
    tuples::rewrite(tree)?;
    row_comparisons::rewrite(tree)?;
    any_item::rewrite(tree)?;
    walk(tree, |node| {
        if let Node::Select(select) = node {
            unnest_joins::group(&mut select.from);
        }
        Ok(())
    })
}
