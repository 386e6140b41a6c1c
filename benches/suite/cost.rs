//! What typical queries fetch, beside a baseline that pushes only filters, columns and LIMIT.
//!
//! These are counts, not times, so the emulator can answer them.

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

/// A name, whether it should fetch a hundred times fewer documents, and the query.
const QUERIES: [(&str, bool, &str); 12] = [
    ("count", true, "SELECT count(*) FROM orders"),
    (
        "filtered count",
        true,
        "SELECT count(*) FROM orders WHERE status = 'paid' AND quantity > 5",
    ),
    (
        "sum, min, max",
        true,
        "SELECT sum(quantity), min(price), max(price) FROM orders",
    ),
    (
        "group by status",
        true,
        "SELECT status, count(*), round(avg(quantity), 6) FROM orders GROUP BY 1 ORDER BY 1",
    ),
    (
        "distinct",
        true,
        "SELECT DISTINCT status, gift FROM orders ORDER BY 1, 2",
    ),
    (
        "top 10",
        true,
        "SELECT id, price FROM orders ORDER BY price DESC, id LIMIT 10",
    ),
    (
        "latest 10 ids",
        true,
        "SELECT id FROM orders ORDER BY id DESC LIMIT 10",
    ),
    (
        "join to 5 keys",
        true,
        "SELECT id FROM (SELECT concat('customer-0000', value) AS wanted FROM range(5)) JOIN orders ON customer = wanted ORDER BY 1",
    ),
    (
        "count since a date",
        true,
        "SELECT count(*) FROM orders WHERE placed >= '2026-03-15'",
    ),
    (
        "group by customer",
        false,
        "SELECT customer, count(*) FROM orders GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 3",
    ),
    (
        "one customer",
        false,
        "SELECT id, price FROM orders WHERE customer = 'customer-00042' ORDER BY 1",
    ),
    (
        "median",
        false,
        "SELECT median(quantity) FROM orders WHERE gift",
    ),
];

pub async fn run(report: &mut Report) -> Result {
    let emulator = Emulator::start(0, 4).await?;
    // The emulator reads a whole range for each page, so the pages are large.
    let options = emulator.options().with("read.maxItemCount", 5000)?;
    let (ours, baseline) = (SessionContext::new(), SessionContext::new());
    let cosmos = CosmosSession::install(&ours, options.clone())?;
    cosmos.sql("CREATE DATABASE cosmos.db").await?;
    cosmos
        .sql("CREATE TABLE cosmos.db.orders TBLPROPERTIES (partitionKeyPath = '/customer')")
        .await?;
    let mut decoder = ReaderBuilder::new(schema())
        .with_batch_size(DOCUMENTS)
        .build_decoder()?;
    decoder.serialize(&Vec::from_iter((0..DOCUMENTS).map(order)))?;
    let rows = ours.read_batch(decoder.flush()?.ok_or("no orders")?)?;
    write_dataframe(rows, &cosmos.account()?, "db/orders", CosmosOptions::new()).await?;

    // A table in a session where nothing is installed gets no aggregates, top-k or join keys.
    let sides = [
        (ours, cosmos.account()?),
        (baseline, CosmosAccount::new(options)?),
    ];
    for (ctx, account) in &sides {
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
    let mut least = f64::MAX;
    for (name, is_target, sql) in QUERIES {
        let ((answer, ours), (expected, baseline)) =
            (ask(&sides[0], sql).await?, ask(&sides[1], sql).await?);
        if answer != expected {
            return Err(format!("{sql} gave\n{answer}\nand not\n{expected}").into());
        }
        let show = |usage: Usage| {
            format!(
                "{:>14}{:>12}{:>6}",
                usage.documents_read, usage.bytes_read, usage.requests
            )
        };
        println!("{name:<20}{}{}", show(ours), show(baseline));
        if is_target {
            least = least.min(baseline.documents_read as f64 / ours.documents_read as f64);
        }
    }
    report.check(
        "documents, baseline / this crate, least of the first nine",
        least,
        100.0..,
    );
    Ok(())
}

async fn ask(
    (ctx, account): &(SessionContext, CosmosAccount),
    sql: &str,
) -> Result<(String, Usage)> {
    let before = account.usage();
    let answer = pretty_format_batches(&ctx.sql(sql).await?.collect().await?)?.to_string();
    Ok((answer, account.usage().since(before)))
}
