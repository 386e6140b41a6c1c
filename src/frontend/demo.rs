//! The sample database for `--demo`: a shop of generated documents. Like real ones, they have
//! nested values, missing properties and mixed types.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use serde_json::{Value, json};

use crate::CosmosOptions;
use crate::CosmosSession;
use crate::emulator::Emulator;
use crate::write_dataframe;

const PARTITIONS: u32 = 4;
const CUSTOMERS: usize = 40;
const ORDERS: usize = 400;

/// The city, country and postcode of each address.
const PLACES: [(&str, &str, &str); 7] = [
    ("Berlin", "DE", "10115"),
    ("Köln", "DE", "50667"),
    ("Lyon", "FR", "69001"),
    ("Leeds", "GB", "LS1 4AP"),
    ("Ōsaka", "JP", "530-0001"),
    ("Porto", "PT", "4000-322"),
    ("Boston", "US", "02108"),
];

/// The name, category and price in cents of each product.
const PRODUCTS: [(&str, &str, usize); 12] = [
    ("Kettle", "kitchen", 3490),
    ("Chef's knife", "kitchen", 5900),
    ("Espresso cups", "kitchen", 1850),
    ("Cast iron pan", "kitchen", 4200),
    ("Desk lamp", "office", 2799),
    ("Notebook", "office", 450),
    ("Fountain pen", "office", 2400),
    ("Standing desk", "office", 38900),
    ("Watering can", "garden", 1299),
    ("Secateurs", "garden", 2150),
    ("Tomato seeds", "garden", 275),
    ("Hammock", "garden", 7900),
];

/// Starts an emulator on a free port, and loads the database `shop` into it.
pub async fn start() -> Result<Emulator> {
    let emulator = Emulator::start(0, PARTITIONS).await?;
    let ctx = SessionContext::new();
    let cosmos = CosmosSession::install(&ctx, emulator.options())?;
    cosmos.sql("CREATE DATABASE cosmos.shop").await?;
    let containers: [(&str, &str, Vec<Value>); 3] = [
        ("customers", "/id", (0..CUSTOMERS).map(customer).collect()),
        (
            "products",
            "/category",
            (0..PRODUCTS.len()).map(product).collect(),
        ),
        ("orders", "/customerId", (0..ORDERS).map(order).collect()),
    ];
    for (name, key, documents) in containers {
        cosmos
            .sql(&format!(
                "CREATE TABLE cosmos.shop.{name} TBLPROPERTIES (partitionKeyPath = '{key}')"
            ))
            .await?;
        let bodies: ArrayRef = Arc::new(StringArray::from_iter_values(
            documents.iter().map(Value::to_string),
        ));
        let rows = ctx.read_batch(RecordBatch::try_from_iter([("_rawBody", bodies)])?)?;
        write_dataframe(
            rows,
            &cosmos.account()?,
            &format!("shop/{name}"),
            CosmosOptions::new(),
        )
        .await?;
    }
    Ok(emulator)
}

/// Hashes `number` and `salt` to a value below `bound`. The result is the same on every machine.
fn pseudo_random(number: usize, salt: u64, bound: usize) -> usize {
    let mixed = (number as u64 * 31 + salt).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    ((mixed ^ (mixed >> 29)).wrapping_mul(0xBF58_476D_1CE4_E5B9) >> 33) as usize % bound
}

/// Returns the address of the customer with this number.
fn address(customer: usize) -> Value {
    let (city, country, zip) = PLACES[pseudo_random(customer, 1, PLACES.len())];
    // Some postcodes are numbers, so that the property has mixed types.
    let as_number = zip
        .parse::<u32>()
        .ok()
        .filter(|_| customer.is_multiple_of(3) && !zip.starts_with('0'));
    json!({ "city": city, "country": country, "zip": as_number.map_or(json!(zip), Value::from) })
}

fn customer(number: usize) -> Value {
    let mut customer = json!({
        "id": format!("c{number}"),
        "name": format!("Customer {number}"),
        "tier": (["basic", "basic", "silver", "gold"][pseudo_random(number, 2, 4)]),
        "address": address(number),
    });
    match number % 5 {
        0 => {}
        1 => customer["email"] = Value::Null,
        _ => customer["email"] = format!("c{number}@example.com").into(),
    }
    customer
}

fn product(number: usize) -> Value {
    let (name, category, cents) = PRODUCTS[number];
    let tags = ["new", "sale", "bestseller"]
        .into_iter()
        .enumerate()
        .filter(|(at, _)| pseudo_random(number, *at as u64 + 3, 2) == 0);
    json!({
        "id": format!("p{number}"),
        "category": category,
        "name": name,
        "price": cents as f64 / 100.0,
        "tags": tags.map(|(_, tag)| tag).collect::<Vec<_>>(),
        "stock": if number % 5 == 4 { json!("on order") } else { json!(pseudo_random(number, 6, 200)) },
    })
}

fn order(number: usize) -> Value {
    let customer = pseudo_random(number, 7, CUSTOMERS);
    let lines: Vec<(usize, usize)> = (0..=pseudo_random(number, 8, 3) as u64)
        .map(|line| {
            (
                pseudo_random(number, 10 + line, PRODUCTS.len()),
                1 + pseudo_random(number, 20 + line, 3),
            )
        })
        .collect();
    let cents: usize = lines
        .iter()
        .map(|(product, quantity)| PRODUCTS[*product].2 * quantity)
        .sum();
    let mut order = json!({
        "id": format!("o{number}"),
        "customerId": format!("c{customer}"),
        "placedAt": format!("2025-{:02}-{:02}T{:02}:{:02}:00Z", 1 + number * 12 / ORDERS, 1 + number % 28, pseudo_random(number, 9, 24), pseudo_random(number, 5, 60)),
        "status": (["placed", "paid", "shipped", "shipped", "shipped", "returned"][pseudo_random(number, 30, 6)]),
        "total": cents as f64 / 100.0,
        "items": lines.iter().map(|(product, quantity)| json!({ "productId": format!("p{product}"), "quantity": quantity })).collect::<Vec<_>>(),
    });
    // Every ninth order has no `shipTo`, as if it were collected from the shop.
    if !number.is_multiple_of(9) {
        order["shipTo"] = address(customer);
    }
    if number.is_multiple_of(14) {
        order["coupon"] = json!({ "code": "SPRING", "percent": 10 });
    }
    order
}
