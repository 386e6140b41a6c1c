//! What happens to a script before it runs: its parameters are matched, and its syntax is checked.

use std::collections::HashSet;
use std::path::Path;

use datafusion::common::ParamValues;
use datafusion::error::DataFusionError;

use super::mistake::explain;
use super::names::Names;
use super::script_file;
use super::statements::{Statement, of_script};
use super::summary::counted;
use super::tokens::{Kind, code_tokens};
use crate::{CosmosSession, Error};

/// An error, with the message that says where in its script it is.
#[derive(Debug)]
pub struct ScriptError {
    /// The error as the library gave it.
    pub error: DataFusionError,
    /// What to tell the user.
    pub message: String,
}

impl From<Error> for ScriptError {
    fn from(error: Error) -> Self {
        Self {
            message: error.to_string(),
            error: error.into(),
        }
    }
}

/// Returns the names of a statement's `$name` parameters. Those of a PREPARE or a function get their
/// values later.
fn parameter_names(sql: &str) -> Vec<&str> {
    let tokens = code_tokens(sql);
    let is_definition = tokens.first().is_some_and(|first| first.is("PREPARE"))
        || tokens.iter().take(4).any(|token| token.is("FUNCTION"));
    let ends_at = |at: usize, start: usize| tokens[at].end() == start;
    let name = |at: usize| {
        let (sign, name) = (tokens[at], tokens.get(at + 1)?);
        let is_in_name = at > 0 && tokens[at - 1].kind == Kind::Word && ends_at(at - 1, sign.start);
        let is_name = matches!(name.kind, Kind::Word | Kind::Number) && ends_at(at, name.start);
        (sign.is("$") && is_name && !is_in_name && !is_definition).then_some(name.text)
    };
    (0..tokens.len()).filter_map(name).collect()
}

/// Returns those of a script's named parameters that one of its statements uses, if it uses any.
pub fn params_for(sql: &str, params: Option<&ParamValues>) -> Option<ParamValues> {
    let Some(ParamValues::Map(values)) = params else {
        return None;
    };
    let names = parameter_names(sql);
    let used =
        (names.iter()).filter_map(|name| Some((name.to_string(), values.get(*name)?.clone())));
    (!names.is_empty()).then(|| ParamValues::Map(used.collect()))
}

/// Fails if no statement of these scripts uses one of the parameters.
pub fn check_params_are_used(scripts: &[&str], params: Option<&ParamValues>) -> Result<(), Error> {
    let Some(ParamValues::Map(values)) = params else {
        return Ok(());
    };
    let statements = scripts.iter().flat_map(|script| of_script(script));
    let used: HashSet<&str> = statements.flat_map(|it| parameter_names(it.sql)).collect();
    let unused = values
        .keys()
        .filter(|name| !used.contains(name.as_str()))
        .min();
    unused.map_or(Ok(()), |name| {
        let hint = "use it, or leave its value out";
        Err(Error::Invalid(format!(
            "no statement has the parameter ${name}: {hint}"
        )))
    })
}

/// Fails if a statement of these scripts cannot be parsed, or has a parameter without a value.
pub async fn check_scripts(
    scripts: &[&str],
    params: Option<&ParamValues>,
    session: &CosmosSession,
) -> Result<(), ScriptError> {
    let statements: Vec<Statement> = scripts
        .iter()
        .flat_map(|script| of_script(script))
        .collect();
    for &statement in &statements {
        let own = params_for(statement.sql, params);
        let has_value =
            |name: &&str| matches!(&own, Some(ParamValues::Map(it)) if it.contains_key(*name));
        let tokens = code_tokens(statement.sql);
        let begins_with = |word| tokens.iter().take(4).any(|token| token.is(word));
        if let Some(name) = parameter_names(statement.sql)
            .into_iter()
            .find(|it| !has_value(it))
            && !begins_with("EXPLAIN")
        {
            let hint = format!("give it one, as with --param {name}=VALUE");
            return Err(
                Error::Invalid(format!("the parameter ${name} has no value: {hint}")).into(),
            );
        }
        // A single statement is parsed before it runs anyway.
        if statements.len() > 1
            && let Err(error) = session.check_syntax(statement.sql, own.as_ref())
        {
            return Err(explained(error, statement, session).await);
        }
        // What follows may be in another dialect.
        if begins_with("sql_parser") {
            break;
        }
    }
    Ok(())
}

/// Runs a file of start-up SQL. It prints no rows, and its views cost nothing until they are used.
pub(crate) async fn run_init_file(path: &Path, session: &CosmosSession) -> Result<(), ScriptError> {
    let script = script_file::read(path)?;
    let run = async {
        check_scripts(&[&script], None, session).await?;
        for statement in of_script(&script) {
            if let Err(error) = session.init(statement.sql).await {
                let mut failure = explained(error, statement, session).await;
                let line = statement.line.unwrap_or(1);
                failure.message = format!("in the statement on line {line}, {}", failure.message);
                return Err(failure);
            }
        }
        Ok(())
    };
    let before = session.usage().documents_written;
    let outcome = run.await;
    if let changed @ 1.. = session.usage().documents_written - before {
        tracing::warn!(
            "{} has changed {}",
            path.display(),
            counted(changed, "document")
        );
    }
    outcome.map_err(|failure: ScriptError| ScriptError {
        message: format!("cannot run {}: {}", path.display(), failure.message),
        ..failure
    })
}

async fn explained(
    error: DataFusionError,
    statement: Statement<'_>,
    session: &CosmosSession,
) -> ScriptError {
    let message = explain(&error, statement, session, &Names::new(session)).await;
    ScriptError { error, message }
}
