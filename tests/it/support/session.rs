//! Runs SQL through the product, and returns the results in forms that are easy to assert on.

use datafusion_cosmosdb::datafusion::arrow::array::RecordBatch;
use datafusion_cosmosdb::datafusion::error::Result;
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cosmosdb::{CosmosOptions, CosmosSession, Usage};
use serde_json::Value;

use super::logs::capture_logs;
use super::rows::json_rows;
use super::sql::table_ddl;

/// Returns a DataFusion context with four target partitions, the information schema,
/// case-sensitive names and the JSON functions. The product is not installed in it.
pub fn new_context() -> SessionContext {
    let config = SessionConfig::new()
        .with_target_partitions(4)
        .with_information_schema(true)
        .set_bool("datafusion.sql_parser.enable_ident_normalization", false);
    let mut ctx = SessionContext::new_with_config(config);
    datafusion_functions_json::register_all(&mut ctx).unwrap();
    ctx
}

/// A DataFusion context with the product installed.
pub struct Session {
    /// The context. Its own `sql` method bypasses what [`CosmosSession::sql`] adds.
    pub ctx: SessionContext,
    /// The product's handle, through which the methods below run their SQL.
    pub cosmos: CosmosSession,
}

impl Session {
    /// Installs the product in a [`new_context`].
    pub fn new(options: CosmosOptions) -> Self {
        Self::with_context(new_context(), options)
    }

    /// Installs the product in the given context, and starts to capture its log output.
    pub fn with_context(ctx: SessionContext, options: CosmosOptions) -> Self {
        assert!(
            std::env::var_os("COSMOS_DISABLE_IMDS").is_some(),
            "set COSMOS_DISABLE_IMDS=1, or the SDK calls the cloud metadata address"
        );
        capture_logs();
        Self {
            cosmos: CosmosSession::install(&ctx, options).unwrap(),
            ctx,
        }
    }

    /// Returns a session that has no account, and reads and writes files as the shell does.
    pub fn for_files() -> Self {
        let session = Self::new(CosmosOptions::new());
        session.cosmos.enable_files();
        session
    }

    /// Runs a statement to its end, and returns its batches or its error.
    pub async fn try_run(&self, sql: &str) -> Result<Vec<RecordBatch>> {
        self.cosmos.sql(sql).await?.collect().await
    }

    /// Runs a statement that must succeed, and returns its batches.
    pub async fn run(&self, sql: &str) -> Vec<RecordBatch> {
        self.try_run(sql)
            .await
            .unwrap_or_else(|error| panic!("{error}\nin: {sql:.600}"))
    }

    /// Returns a statement's rows as a JSON array of arrays, in the order that they arrive.
    pub async fn rows_in_order(&self, sql: &str) -> Value {
        json_rows(&self.run(sql).await).into()
    }

    /// Returns a statement's rows as a JSON array of arrays. They are sorted by their JSON text,
    /// so `[10]` comes before `[9]`.
    pub async fn sorted_rows(&self, sql: &str) -> Value {
        let mut rows = json_rows(&self.run(sql).await);
        rows.sort_by_key(Value::to_string);
        rows.into()
    }

    /// Returns a statement's [sorted rows](Self::sorted_rows) and what it cost.
    pub async fn rows_and_usage(&self, sql: &str) -> (Value, Usage) {
        let before = self.cosmos.usage();
        (
            self.sorted_rows(sql).await,
            self.cosmos.usage().since(before),
        )
    }

    /// Returns the number of rows that a query returns.
    pub async fn row_count(&self, sql: &str) -> usize {
        json_rows(&self.run(sql).await).len()
    }

    /// Returns the first value of a statement's only row. For a write, that is its row count.
    pub async fn scalar(&self, sql: &str) -> Value {
        let rows = self.sorted_rows(sql).await;
        assert_eq!(rows.as_array().unwrap().len(), 1, "{sql}");
        rows[0][0].clone()
    }

    /// Runs a statement that must fail, and returns the error's message.
    pub async fn error(&self, sql: &str) -> String {
        self.try_run(sql).await.expect_err(sql).to_string()
    }

    /// Runs a statement that starts with `EXPLAIN`, and returns its plans as one string.
    pub async fn explain(&self, sql: &str) -> String {
        json_rows(&self.run(sql).await)
            .iter()
            .map(|row| row[1].as_str().unwrap())
            .collect()
    }

    /// Declares or replaces the table `t` over the container `db/t`. If `columns` is empty, the
    /// schema is inferred.
    pub async fn declare_table(&self, columns: &str, options: &str) {
        self.run(&table_ddl("t", columns, options)).await;
    }
}
