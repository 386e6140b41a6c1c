//! Counts what typical queries fetch, against a baseline that pushes down only filters, columns and
//! LIMIT.
//!
//! Nothing is timed, so this benchmark can use the emulator.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::json::ReaderBuilder;
use datafusion_cosmosdb::datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{
    CosmosAccount, CosmosOptions, CosmosSession, CosmosTable, Usage, write_dataframe,
};

use crate::documents::{order, schema};
use crate::error::Result;
use crate::report::Report;

const DOCUMENTS: usize = 100_000;

/// The name and SQL of each query that must fetch at most a hundredth of the baseline's documents.
const QUERIES_WITH_TARGET: [(&str, &str); 9] = [
    ("count", "SELECT count(*) FROM orders"),
    (
        "filtered count",
        "SELECT count(*) FROM orders WHERE status = 'paid' AND quantity > 5",
    ),
    (
        "sum, min, max",
        "SELECT sum(quantity), min(price), max(price) FROM orders",
    ),
    (
        "group by status",
        "SELECT status, count(*), round(avg(quantity), 6) FROM orders GROUP BY 1 ORDER BY 1",
    ),
    (
        "distinct",
        "SELECT DISTINCT status, gift FROM orders ORDER BY 1, 2",
    ),
    (
        "top 10",
        "SELECT id, price FROM orders ORDER BY price DESC, id LIMIT 10",
    ),
    (
        "latest 10 ids",
        "SELECT id FROM orders ORDER BY id DESC LIMIT 10",
    ),
    (
        "join to 5 keys",
        "SELECT id FROM (SELECT concat('customer-0000', value) AS wanted FROM range(5)) JOIN orders ON customer = wanted ORDER BY 1",
    ),
    (
        "count since a date",
        "SELECT count(*) FROM orders WHERE placed >= '2026-03-15'",
    ),
];

/// The name and SQL of each query whose counts are only printed.
const QUERIES_WITHOUT_TARGET: [(&str, &str); 3] = [
    (
        "group by customer",
        "SELECT customer, count(*) FROM orders GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3",
    ),
    (
        "one customer",
        "SELECT id, price FROM orders WHERE customer = 'customer-00042' ORDER BY 1",
    ),
    ("median", "SELECT median(quantity) FROM orders WHERE gift"),
];

/// A session with the table `orders`, and the account that counts its usage.
struct Client {
    ctx: SessionContext,
    account: CosmosAccount,
}

pub async fn run(report: &mut Report) -> Result {
    let emulator = Emulator::start(0, 4).await?;
    // The emulator reads a whole range for each page, so the pages are large.
    let options = emulator.options().with("read.maxItemCount", 5000)?;
    let (installed, baseline) = (SessionContext::new(), SessionContext::new());
    let cosmos = CosmosSession::install(&installed, options.clone())?;
    cosmos.sql("CREATE DATABASE cosmos.db").await?;
    cosmos
        .sql("CREATE TABLE cosmos.db.orders TBLPROPERTIES (partitionKeyPath = '/customer')")
        .await?;
    let mut decoder = ReaderBuilder::new(schema())
        .with_batch_size(DOCUMENTS)
        .build_decoder()?;
    decoder.serialize(&Vec::from_iter((0..DOCUMENTS).map(order)))?;
    let rows = installed.read_batch(decoder.flush()?.ok_or("no orders")?)?;
    write_dataframe(rows, &cosmos.account()?, "db/orders", CosmosOptions::new()).await?;

    // Without `CosmosSession::install`, aggregates, top-k and join keys are not pushed down.
    let installed = Client {
        ctx: installed,
        account: cosmos.account()?,
    };
    let baseline = Client {
        ctx: baseline,
        account: CosmosAccount::new(options)?,
    };
    for Client { ctx, account } in [&installed, &baseline] {
        let table = CosmosTable::builder(account, "db/orders")
            .with_schema(schema())
            .open()
            .await?;
        ctx.register_table("orders", Arc::new(table))?;
    }
    println!(
        "{:<20}{:>32}{:>32}",
        "", "documents, bytes, requests", "baseline"
    );
    let mut min_ratio = f64::MAX;
    for (name, sql) in QUERIES_WITH_TARGET {
        min_ratio = min_ratio.min(compare(name, sql, &installed, &baseline).await?);
    }
    for (name, sql) in QUERIES_WITHOUT_TARGET {
        compare(name, sql, &installed, &baseline).await?;
    }
    report.check(
        "documents, baseline / this crate, least of the first nine",
        min_ratio,
        100.0..,
    );
    Ok(())
}

/// Runs a query in both sessions, checks that the results agree, and prints what each fetched.
/// Returns the ratio of the baseline's documents to the installed session's.
async fn compare(name: &str, sql: &str, installed: &Client, baseline: &Client) -> Result<f64> {
    let (result, usage) = installed.query(sql).await?;
    let (expected, baseline_usage) = baseline.query(sql).await?;
    if result != expected {
        return Err(format!("{sql} gave\n{result}\nand not\n{expected}").into());
    }
    let columns = |usage: Usage| {
        format!(
            "{:>14}{:>12}{:>6}",
            usage.documents_read, usage.bytes_read, usage.requests
        )
    };
    println!("{name:<20}{}{}", columns(usage), columns(baseline_usage));
    Ok(baseline_usage.documents_read as f64 / usage.documents_read as f64)
}

impl Client {
    /// Runs a query, and returns its result as text and its usage.
    async fn query(&self, sql: &str) -> Result<(String, Usage)> {
        let before = self.account.usage();
        let batches = self.ctx.sql(sql).await?.collect().await?;
        let result = pretty_format_batches(&batches)?.to_string();
        Ok((result, self.account.usage().since(before)))
    }
}
