//! Set-up that the shell and its workers share: the DataFusion session and the worker token.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::execution::memory_pool::FairSpillPool;
use datafusion_cosmosdb::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};

use crate::failure::Failure;

/// The environment variable that holds the secret shared by the shell and its workers.
pub const TOKEN_VARIABLE: &str = "COSMOS_WORKER_TOKEN";

/// Returns the worker token, unless its variable is unset or blank.
pub fn worker_token() -> Option<String> {
    std::env::var(TOKEN_VARIABLE)
        .ok()
        .filter(|token| !token.trim().is_empty())
}

/// Creates a session in which identifiers keep their case, and `information_schema` and the JSON
/// operators are available. `memory_limit` is a size such as `4G`.
pub fn session_context(memory_limit: Option<&str>) -> Result<SessionContext, Failure> {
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
