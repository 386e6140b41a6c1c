use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::CosmosSession;
use crate::frontend::context::session_context;

/// Returns the names of a session that has no account, and the views `orders` and `people`.
fn names() -> Names {
    let ctx = session_context(None).unwrap();
    let session = CosmosSession::install(&ctx, CosmosOptions::new()).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for sql in [
        "CREATE VIEW orders AS SELECT 1 AS total, 2 AS \"unit price\", 3 AS \"group\", \
         4 AS __cosmos_x, 5 AS \"bell\x07\", {city: 'a', geo: {lat: 1}} AS shipTo, \
         [{quantity: 1}] AS items",
        "CREATE VIEW people AS SELECT 1 AS tier",
    ] {
        runtime.block_on(session.sql(sql)).unwrap();
    }
    Names::new(&session)
}

#[test]
fn the_candidates_depend_on_the_place() {
    let names = names();
    // `|` is the cursor.
    for (input, expected) in [
        ("sel|", "select"),
        ("SELECT 1; SUMM|", "SUMMARIZE"),
        ("SELECT * FR|", "FROM"),
        ("SELECT * FROM ord|", "orders"),
        ("SELECT * FROM people, public.o|", "orders"),
        ("SELECT * FROM cosmos_|", "cosmos_query("),
        ("SELECT * FROM orders, UNN|", "UNNEST"),
        ("SELECT * FROM UNNEST(a) WITH ORDI|", "ORDINALITY"),
        ("MERGE INTO orders US|", "USE USING"),
        (
            "MERGE INTO orders USING people ON true WHEN MATCHE|",
            "MATCHED",
        ),
        ("UPDATE orders SET total = DEF|", "DEFAULT"),
        ("SELECT tot| FROM orders", "total"),
        ("SELECT tie|", "tier"),
        ("SELECT tie| FROM orders; SELECT 1 FROM people", ""),
        (
            "SELECT | FROM orders",
            "\"group\" \"unit price\" items shipTo total",
        ),
        ("SELECT \"unit p| FROM orders", "\"unit price\""),
        ("SELECT _| FROM orders", "_etag _rawBody _ts"),
        ("SELECT p.| FROM orders o JOIN people p", "tier"),
        ("SELECT o.shipTo.| FROM orders AS o", "city geo"),
        ("SELECT 1 FROM orders WHERE shipTo.geo.L|", "lat"),
        ("SELECT items[1].| FROM orders", "quantity"),
        ("SELECT i.| FROM orders o, UNNEST(o.items) i", "quantity"),
        ("SELECT date_tr|", "date_trunc("),
        ("SELECT 'tot|", ""),
        ("SELECT 1 -- tot|", ""),
        ("SET cosmos.maxreq|", "cosmos.maxRequestCharge"),
        ("SET maxreq|", "cosmos.maxRequestCharge"),
        ("SET cosmos.accountK|", ""),
        (
            "SET datafusion.execution.batch_s|",
            "datafusion.execution.batch_size",
        ),
        (
            "COPY t TO 'x' OPTIONS ('a' 'b', 'write.st|",
            "write.strategy",
        ),
        ("COPY t TO 'x' OPTIONS ('a' 'write.st|", ""),
        ("CREATE TABLE a.b.c TBLPROPERTIES (man|", "manualThroughput"),
        ("SELECT * FROM 'Cargo.t|", "Cargo.toml"),
        ("\\i examples/spark_q|", "examples/spark_quickstart.sql"),
        ("\\wa|", "\\watch"),
        ("\\format m|", "markdown"),
        ("\\d peo|", "people"),
    ] {
        let (_, found) = complete(&input.replace('|', ""), input.find('|').unwrap(), &names);
        let found: Vec<_> = found.into_iter().map(|pair| pair.replacement).collect();
        assert_eq!(found.join(" "), expected, "{input}");
    }
}

#[test]
fn any_input_can_be_completed_at_any_place() {
    let names = names();
    let config = ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::with_cases(500)
    };
    proptest!(config, |(input in r#"(SET |FROM |UNNEST|orders|\\d |\\i |--|/\*|[\[\]().,;'"é \n]){0,9}"#)| {
        for cursor in (0..=input.len()).filter(|at| input.is_char_boundary(*at)) {
            let (start, _) = complete(&input, cursor, &names);
            prop_assert!(start <= cursor && input.is_char_boundary(start));
        }
    });
}
