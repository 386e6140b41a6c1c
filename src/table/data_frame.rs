//! Writes a DataFrame to a container.

use datafusion::common::TableReference;
use datafusion::common::cast::as_uint64_array;
use datafusion::dataframe::DataFrame;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;

use super::write_target::{WriteAction, preserve_input_order, trace_for_container};
use crate::cosmos::CosmosAccount;
use crate::documents::tracer::Purpose;
use crate::options::CosmosOptions;
use crate::options::settings::SessionSettings;

/// Writes a DataFrame to `database/container`, as `COPY ... TO` does, in any session.
///
/// A DataFrame that reads an inferred table and was never projected writes its documents unchanged.
/// Any other writes its own columns.
///
/// Returns the number of documents changed.
///
/// ```
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosAccount, CosmosOptions, write_dataframe};
///
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # use datafusion_cosmosdb::{CosmosSession, emulator::Emulator};
/// # let emulator = Emulator::start(0, 2).await?;
/// # let options = emulator.options();
/// # let setup = CosmosSession::install(&SessionContext::new(), options.clone())?;
/// # setup.sql("CREATE DATABASE cosmos.shop").await?;
/// # setup.sql("CREATE TABLE cosmos.shop.orders AS SELECT 'o1' AS id, 25 AS total").await?;
/// let account = CosmosAccount::new(options)?;
/// let rows = SessionContext::new().sql("SELECT 'o2' AS id, 40 AS total").await?;
///
/// let written = write_dataframe(rows, &account, "shop/orders", CosmosOptions::new()).await?;
/// assert_eq!(written, 1);
/// # Ok(())
/// # }
/// ```
pub async fn write_dataframe(
    rows: DataFrame,
    account: &CosmosAccount,
    location: &str,
    options: CosmosOptions,
) -> Result<u64> {
    let (state, rows) = rows.into_parts();
    let settings = SessionSettings::of(state.config_options())
        .cloned()
        .unwrap_or_default();
    let rows = trace_for_container(
        &rows,
        Purpose::DataFrame,
        &account.options.merge(&settings).merge(&options),
    )?;
    let action = WriteAction::Copy {
        table_context: account.into(),
        location: location.to_owned(),
        options,
    };
    let counts = DataFrame::new(
        preserve_input_order(state),
        action.into_statement(rows, TableReference::bare(location), InsertOp::Append),
    )
    .collect()
    .await?;
    let counts = counts.iter().map(|batch| {
        as_uint64_array(batch.column(0)).map(|count| count.values().iter().sum::<u64>())
    });
    counts.sum()
}
