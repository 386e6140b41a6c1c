//! Set-up that the front ends and the workers share: the DataFusion session and the worker token.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};

use super::accounts::Accounts;
use super::script::{ScriptError, run_init_file};
use crate::CosmosSession;

/// The stack size of the thread that plans statements. DataFusion recurses over expressions, and a
/// long chain of ORs is deeply nested.
pub const STACK_BYTES: usize = 256 * 1024 * 1024;

/// The environment variable that holds the secret shared by the shell and its workers.
pub(crate) const TOKEN_VARIABLE: &str = "COSMOS_WORKER_TOKEN";

/// Returns the worker token, unless its variable is unset or blank.
pub(crate) fn worker_token() -> Option<String> {
    std::env::var(TOKEN_VARIABLE)
        .ok()
        .filter(|token| !token.trim().is_empty())
}

/// Creates a session in which identifiers keep their case, and `information_schema` and the JSON
/// operators are available. `memory_limit` is a size such as `4G`.
pub(crate) fn session_context(memory_limit: Option<&str>) -> Result<SessionContext> {
    let config = SessionConfig::from_env()?
        .with_information_schema(true)
        .set_bool("datafusion.sql_parser.enable_ident_normalization", false);
    let mut runtime = RuntimeEnvBuilder::new();
    if let Some(limit) = memory_limit {
        runtime = runtime.with_memory_pool(Arc::new(FairSpillPool::new(
            SessionContext::parse_capacity_limit("--memory-limit", limit)?,
        )));
    }
    let mut ctx = SessionContext::new_with_config_rt(config, runtime.build_arc()?);
    datafusion_functions_json::register_all(&mut ctx)?;
    Ok(ctx)
}

/// Creates a session on these accounts, which can also read and write files.
pub fn open_session(
    accounts: &Accounts,
    memory_limit: Option<&str>,
    is_read_only: bool,
) -> Result<CosmosSession> {
    let mut builder =
        CosmosSession::builder(accounts.options.clone()).with_profiles(&accounts.profiles);
    if is_read_only {
        builder = builder.read_only();
    }
    let session = builder.install(&session_context(memory_limit)?)?;
    session.enable_files();
    Ok(session)
}

/// Runs the start-up SQL of the session's profile, and then that of `files`.
pub async fn init_session(
    session: &CosmosSession,
    accounts: &Accounts,
    files: &[PathBuf],
) -> Result<(), ScriptError> {
    let files: Vec<&Path> = (accounts.init_file().into_iter())
        .chain(files.iter().map(PathBuf::as_path))
        .collect();
    for file in files {
        run_init_file(file, session).await?;
    }
    Ok(())
}
