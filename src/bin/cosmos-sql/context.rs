//! Set-up that the shell and its workers share: the DataFusion session and the worker token.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::execution::memory_pool::FairSpillPool;
use datafusion_cosmosdb::datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};

use crate::failure::Failure;

pub const TOKEN_VARIABLE: &str = "COSMOS_WORKER_TOKEN";

pub fn worker_token() -> Option<String> {
    std::env::var(TOKEN_VARIABLE)
        .ok()
        .filter(|token| !token.trim().is_empty())
}

/// A session with the shell's habits: names keep their case, and JSON has its operators.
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
