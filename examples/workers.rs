//! Runs a distributed query, with a user-defined function, on workers that the application hosts.
//!
//! `cargo run --example workers`
//!
//! Here the workers are tasks of one process. In production, each would run on its own machine.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::array::{AsArray, Int64Array};
use datafusion_cosmosdb::datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion_cosmosdb::datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::distributed::CosmosWorker;
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{CosmosAccount, CosmosSession};
use tokio::net::TcpListener;

/// Creates a session with the function `bits`, which counts the one bits of an integer. The
/// coordinator and every worker must register the same functions.
fn context() -> SessionContext {
    let bits = |arguments: &[ColumnarValue]| {
        let numbers = ColumnarValue::values_to_arrays(arguments)?.remove(0);
        let bits: Int64Array = numbers
            .as_primitive::<Int64Type>()
            .unary(|n| n.count_ones().into());
        Ok(ColumnarValue::Array(Arc::new(bits)))
    };
    let ctx = SessionContext::new();
    ctx.register_udf(create_udf(
        "bits",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Immutable,
        Arc::new(bits),
    ));
    ctx
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let emulator = Emulator::start(0, 8).await?;
    let token = uuid::Uuid::new_v4().to_string();
    let mut urls = Vec::new();
    for _ in 0..2 {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        urls.push(listener.local_addr()?.to_string());
        // Each worker needs its own credentials, because plans carry none.
        let worker = CosmosWorker::new(&context(), vec![CosmosAccount::new(emulator.options())?]);
        tokio::spawn(worker.with_token(&token)?.serve(listener));
    }

    let cosmos = CosmosSession::install(&context(), emulator.options())?;
    cosmos.use_workers(&urls, Some(&token))?;
    cosmos.sql("CREATE DATABASE cosmos.db").await?;
    cosmos.sql("CREATE TABLE cosmos.db.numbers AS SELECT value::VARCHAR AS id, value AS n FROM range(256)").await?;
    Ok(cosmos
        .sql("SELECT bits(n), count(*) FROM cosmos.db.numbers GROUP BY 1 ORDER BY 1")
        .await?
        .show()
        .await?)
}
