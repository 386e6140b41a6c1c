//! Compares the time to plan a large statement with the time for a tenth of it.

use std::time::Instant;

use datafusion_cosmosdb::CosmosSession;
use datafusion_cosmosdb::datafusion::prelude::SessionContext;
use datafusion_cosmosdb::emulator::Emulator;

use crate::error::Result;
use crate::report::Report;

const SMALL: usize = 100;
const LARGE: usize = 10 * SMALL;
const RUNS: usize = 5;

/// Makes a statement of a given size. `w{size}` is a container with that many properties.
type MakeStatement = fn(usize) -> String;

const STATEMENTS: [(&str, MakeStatement); 4] = [
    ("pairs of keys joined by OR", |size| {
        let pairs = list(size, " OR ", |at| format!("(id = '{at}' AND pk = '{at}')"));
        format!("DELETE FROM w{SMALL} WHERE {pairs}")
    }),
    ("SELECT *", |size| format!("SELECT * FROM w{size}")),
    ("MERGE with SET *", |size| merge(size, "*")),
    ("MERGE that sets each property", |size| {
        merge(size, &list(size, ", ", |at| format!("p{at} = s.p{at}")))
    }),
];

pub async fn run(report: &mut Report) -> Result {
    let emulator = Emulator::start(0, 4).await?;
    let cosmos = CosmosSession::install(&SessionContext::new(), emulator.options())?;
    cosmos.sql("CREATE DATABASE cosmos.db").await?;
    cosmos.sql("USE cosmos.db").await?;
    for size in [SMALL, LARGE] {
        let properties = list(size, ", ", |at| format!("{at} AS p{at}"));
        let create = format!(
            "CREATE TABLE w{size} TBLPROPERTIES (partitionKeyPath = '/pk') AS \
             SELECT '1' AS id, '1' AS pk, {properties}"
        );
        cosmos.sql(&create).await?;
    }
    for (name, statement) in STATEMENTS {
        let small = seconds_to_plan(&cosmos, &statement(SMALL)).await?;
        let large = seconds_to_plan(&cosmos, &statement(LARGE)).await?;
        println!("{name}: {small:.3} s for {SMALL}, {large:.3} s for {LARGE}");
        report.check("time for ten times the size", large / small, ..=12.0);
    }
    Ok(())
}

fn list(size: usize, separator: &str, item: impl Fn(usize) -> String) -> String {
    (0..size).map(item).collect::<Vec<_>>().join(separator)
}

fn merge(size: usize, assignments: &str) -> String {
    format!(
        "MERGE INTO w{size} t USING w{size} s ON t.id = s.id AND t.pk = s.pk \
         WHEN MATCHED THEN UPDATE SET {assignments}"
    )
}

/// Returns the shortest of several times from the text to the physical plan.
async fn seconds_to_plan(cosmos: &CosmosSession, sql: &str) -> Result<f64> {
    let mut shortest = f64::INFINITY;
    for _ in 0..RUNS {
        let started = Instant::now();
        cosmos.sql(sql).await?.create_physical_plan().await?;
        shortest = shortest.min(started.elapsed().as_secs_f64());
    }
    Ok(shortest)
}
