//! Generates the orders that the benchmarks read and write.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde_json::{Value, json};

/// Returns an order. The same number always gives the same document.
pub fn order(number: usize) -> Value {
    let mut random = fastrand::Rng::with_seed(number as u64);
    let status = ["open", "paid", "packed", "shipped", "returned"][random.usize(..5)];
    let mut words = |count: usize| -> Vec<String> {
        (0..count)
            .map(|_| {
                (0..random.usize(3..9))
                    .map(|_| random.lowercase())
                    .collect()
            })
            .collect()
    };
    let (note, tags, place) = (words(16).join(" "), words(3), words(2));
    json!({
        "id": format!("order-{number:08}"),
        "customer": format!("customer-{:05}", random.usize(..20_000)),
        "status": status,
        "quantity": random.u32(1..50),
        "price": f64::from(random.u32(100..10_000_000)) / 100.0,
        "gift": random.bool(),
        "placed": format!("2026-{:02}-{:02}T{:02}:15:00Z", random.u8(1..=12), random.u8(1..=28), random.u8(..24)),
        "discount": (number.is_multiple_of(4)).then(|| f64::from(random.u8(1..30)) / 100.0),
        "note": note,
        "tags": tags,
        "address": { "street": place[0], "city": place[1], "zip": random.u32(10_000..99_999) },
    })
}

/// Returns an order with the system properties that the service adds, about 600 bytes in all.
pub fn stored_order(number: usize) -> Value {
    let mut order = order(number);
    let rid = format!("q0lvAKXz{number:014}==");
    order["_self"] = format!("dbs/q0lvAA==/colls/q0lvAKXz1Qs=/docs/{rid}/").into();
    order["_rid"] = rid.into();
    order["_etag"] = format!("\"{number:08x}-0000-0d00-0000-67a1b2c30000\"").into();
    order["_attachments"] = "attachments/".into();
    order["_ts"] = (1_780_000_000 + number).into();
    order
}

/// Returns the schema of an order's 11 columns.
pub fn schema() -> SchemaRef {
    let field = |name: &str, data_type: DataType| Field::new(name, data_type, true);
    let text = |name: &str| field(name, DataType::Utf8);
    Arc::new(Schema::new(vec![
        text("id"),
        text("customer"),
        text("status"),
        field("quantity", DataType::Int64),
        field("price", DataType::Float64),
        field("gift", DataType::Boolean),
        text("placed"),
        field("discount", DataType::Float64),
        text("note"),
        Field::new_list("tags", text("item"), true),
        Field::new_struct(
            "address",
            vec![text("street"), text("city"), field("zip", DataType::Int64)],
            true,
        ),
    ]))
}
