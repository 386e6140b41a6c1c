//! The list of the session's statements that a client may run. What it does not name is refused.
//!
//! A statement is checked twice: by its words, since planning may already open a file or an
//! endpoint, and then by its plan.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};

use super::error::{Result, SqlError, sql_error};
use super::shared::{DATABASE, Limits};
use crate::PlannedStatement;
use crate::frontend::tokens::{Kind, Token, code_tokens, tokens};

const QUERIES: &[&str] = &["SELECT", "WITH", "VALUES", "FROM", "SUMMARIZE"];
const DESCRIPTIONS: &[&str] = &["DESCRIBE", "DESC"];
pub(super) const WRITES: &[&str] = &["INSERT", "UPDATE", "DELETE", "MERGE", "TRUNCATE"];
const EXPLAIN_OPTIONS: &[&str] = &["ANALYZE", "VERBOSE", "FORMAT"];

/// Turns comments into white space. DataFusion's parser ends one elsewhere than PostgreSQL does, and
/// runs what is in `/*! */`, so it could otherwise see another statement than the one that is checked.
pub(super) fn without_comments(sql: &str) -> String {
    let mut result = String::with_capacity(sql.len());
    for token in tokens(sql) {
        if token.kind == Kind::Comment && !token.is_open {
            result.extend(
                token
                    .text
                    .chars()
                    .map(|it| if it == '\n' { it } else { ' ' }),
            );
        } else {
            result.push_str(token.text);
        }
    }
    result
}

/// Checks a statement before it is planned.
pub(super) fn check_words(sql: &str, limits: &Limits) -> Result<()> {
    let tokens = code_tokens(sql);
    check_length(&tokens)?;
    let is_view = |rest: &[Token]| {
        rest.iter()
            .find(|it| !it.is_any(&["TEMP", "TEMPORARY"]))
            .is_some_and(|it| it.is("VIEW"))
    };
    let statement = match &tokens[..] {
        [first, rest @ ..] if first.is_any(&["CREATE", "DROP"]) && is_view(rest) => return Ok(()),
        [first, _, third, rest @ ..]
            if first.is("CREATE") && third.is("REPLACE") && is_view(rest) =>
        {
            return Ok(());
        }
        [first, table, ..] if first.is_any(DESCRIPTIONS) && table.is_name() => return Ok(()),
        [first, rest @ ..] if first.is("EXPLAIN") => after_explain_options(rest),
        [first, rest @ ..] if first.is("PREVIEW") => check_may_write(limits).map(|()| rest)?,
        all => all,
    };
    match statement.iter().find(|it| !it.is("(")) {
        Some(verb) if verb.is_any(QUERIES) => Ok(()),
        Some(verb) if verb.is_any(WRITES) => check_may_write(limits),
        _ => Err(not_listed_error()),
    }
}

/// Planning a chain such as `1 + 1 + ...` takes far more than linear time, and cannot be cancelled.
fn check_length(tokens: &[Token]) -> Result<()> {
    const MAX_CHAIN: usize = 1000;
    let (mut length, mut outer) = (0, Vec::new());
    for token in tokens {
        match token.text {
            "(" | "[" => outer.push(std::mem::take(&mut length)),
            ")" | "]" => length = outer.pop().unwrap_or_default(),
            _ if token.is_any(&[",", "AND", "OR", "WHEN"]) => length = 0,
            _ => length += 1,
        }
        if length > MAX_CHAIN {
            return Err(sql_error!(
                PROGRAM_LIMIT_EXCEEDED,
                "an expression may have 1,000 words and symbols in a row: split it"
            ));
        }
    }
    Ok(())
}

fn after_explain_options<'a>(mut tokens: &'a [Token<'a>]) -> &'a [Token<'a>] {
    loop {
        tokens = match tokens {
            [open, option, rest @ ..] if open.is("(") && option.is_any(EXPLAIN_OPTIONS) => {
                let is_option = |it: &&Token| it.kind == Kind::Word || it.is(",");
                let after = &rest[rest.iter().take_while(is_option).count()..];
                after
                    .split_first()
                    .filter(|(close, _)| close.is(")"))
                    .map_or(&[], |(_, rest)| rest)
            }
            [option, _, rest @ ..] if option.is("FORMAT") => rest,
            [option, rest @ ..] if option.is_any(EXPLAIN_OPTIONS) => rest,
            _ => return tokens,
        }
    }
}

/// Checks a statement before it runs.
pub(super) fn check_plan(planned: &PlannedStatement, limits: &Limits) -> Result<()> {
    let (verb, effects) = (planned.verb(), planned.effects());
    let is_on_view = matches!(verb, "CREATE VIEW" | "DROP VIEW");
    let is_listed = is_on_view
        || WRITES.contains(&verb)
        || ["SELECT", "SUMMARIZE", "DESCRIBE", "EXPLAIN", "PREVIEW"].contains(&verb);
    let (mut holds_other, mut writes_elsewhere) = (false, effects.changes_session && !is_on_view);
    planned.logical_plan().apply_with_subqueries(|node| {
        // The name of one of the session's own tables has been given its catalog by now.
        if let LogicalPlan::Dml(write) = node {
            writes_elsewhere |= write.table_name.catalog().is_some_and(|it| it != DATABASE);
        }
        holds_other |= match node {
            LogicalPlan::Ddl(DdlStatement::CreateView(_) | DdlStatement::DropView(_)) => false,
            // The statements that the session runs itself, some of which begin with DESCRIBE.
            LogicalPlan::Extension(extension) => extension.node.name() == "CosmosDdl",
            node => matches!(
                node,
                LogicalPlan::Ddl(_) | LogicalPlan::Copy(_) | LogicalPlan::Statement(_)
            ),
        };
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !is_listed || holds_other || effects.changes_definitions || effects.writes_files {
        return Err(not_listed_error());
    }
    if effects.moves_checkpoint {
        return Err(sql_error!(
            INSUFFICIENT_PRIVILEGE,
            "a client may not read a change feed that has a checkpoint, since that moves it"
        ));
    }
    if effects.writes_documents {
        check_may_write(limits)?;
    }
    if writes_elsewhere {
        return Err(sql_error!(
            INSUFFICIENT_PRIVILEGE,
            "a client may write only to a container, named as database.container"
        ));
    }
    Ok(())
}

fn check_may_write(limits: &Limits) -> Result<()> {
    if limits.allows_writes {
        return Ok(());
    }
    Err(sql_error!(
        READ_ONLY_SQL_TRANSACTION,
        "this server is read-only, unless it is started with --allow-writes"
    ))
}

pub(super) fn not_listed_error() -> SqlError {
    sql_error!(
        INSUFFICIENT_PRIVILEGE,
        "a client of the server may not run this statement. It may run queries, EXPLAIN, DESCRIBE, SUMMARIZE, \
         COPY ... TO STDOUT, CREATE VIEW and DROP VIEW, and with --allow-writes, change documents"
    )
}
