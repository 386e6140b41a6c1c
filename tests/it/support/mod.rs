//! An emulator with a database `db`, a proxy before it, and a session on the proxy.

mod folder;
mod logs;
pub mod process;
mod proxy;

use datafusion_cosmosdb::datafusion::arrow::array::RecordBatch;
use datafusion_cosmosdb::datafusion::arrow::json::{WriterBuilder, writer::JsonArray};
use datafusion_cosmosdb::datafusion::error::Result;
use datafusion_cosmosdb::datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{CosmosAccount, CosmosOptions, CosmosSession};
pub use folder::Folder;
pub use logs::take_logs;
pub use proxy::{Fault, KEY, Kind, Log, Proxy, Reply, Request};
use serde_json::{Value, json};

pub const NUMBERED: &str = "id VARCHAR, pk VARCHAR, n BIGINT, g VARCHAR";

/// The option for a sample of the documents "1" and "2" alone.
pub const FIRST_TWO: &str =
    "'read.inferSchema.query' 'SELECT * FROM c WHERE c.id IN (''1'', ''2'')'";

pub fn numbered(numbers: std::ops::Range<usize>) -> Vec<Value> {
    numbers.map(|n| json!({ "id": n.to_string(), "pk": format!("k{}", n % 40), "n": n, "g": format!("g{}", n % 3) })).collect()
}

/// Gives the bodies the ids "1", "2" and so on, and a key each.
pub fn documents(bodies: Value) -> Vec<Value> {
    let complete = |(at, body): (usize, &Value)| {
        let mut document = json!({ "id": (at + 1).to_string(), "pk": format!("k{}", at + 1) });
        document
            .as_object_mut()
            .unwrap()
            .extend(body.as_object().unwrap().clone());
        document
    };
    bodies
        .as_array()
        .unwrap()
        .iter()
        .enumerate()
        .map(complete)
        .collect()
}

pub fn copy_to_u(query: &str) -> String {
    format!("COPY ({query}) TO 'cosmos://db/u' STORED AS COSMOS")
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in: {text}");
    }
}

/// Waits for something that another task or process does.
pub async fn eventually(mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..3000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    panic!("it never happened");
}

/// Each row as an array.
pub fn json_rows(batches: &[RecordBatch]) -> Vec<Value> {
    let mut writer = WriterBuilder::new()
        .with_explicit_nulls(true)
        .build::<_, JsonArray>(Vec::new());
    for batch in batches {
        let columns = batch
            .columns()
            .iter()
            .enumerate()
            .map(|(at, column)| (format!("c{at}"), column.clone(), true));
        writer
            .write(&RecordBatch::try_from_iter_with_nullable(columns).unwrap())
            .unwrap();
    }
    writer.finish().unwrap();
    let rows: Vec<serde_json::Map<String, Value>> =
        serde_json::from_slice(&writer.into_inner()).unwrap();
    rows.into_iter()
        .map(|row| row.into_values().collect())
        .collect()
}

pub fn context() -> SessionContext {
    let config = SessionConfig::new()
        .with_target_partitions(4)
        .with_information_schema(true);
    let mut ctx = SessionContext::new_with_config(
        config.set_bool("datafusion.sql_parser.enable_ident_normalization", false),
    );
    datafusion_functions_json::register_all(&mut ctx).unwrap();
    ctx
}

pub struct Session {
    pub ctx: SessionContext,
    pub cosmos: CosmosSession,
}

impl Session {
    pub fn new(options: CosmosOptions) -> Self {
        Self::on(context(), options)
    }

    pub fn on(ctx: SessionContext, options: CosmosOptions) -> Self {
        assert!(
            std::env::var_os("COSMOS_DISABLE_IMDS").is_some(),
            "set COSMOS_DISABLE_IMDS=1, or the SDK calls the cloud metadata address"
        );
        logs::capture();
        Self {
            cosmos: CosmosSession::install(&ctx, options).unwrap(),
            ctx,
        }
    }

    /// With files as the shell has them, and no account.
    pub fn for_files() -> Self {
        let session = Self::new(CosmosOptions::new());
        session.cosmos.enable_files();
        session
    }

    pub async fn try_run(&self, sql: &str) -> Result<Vec<RecordBatch>> {
        self.cosmos.sql(sql).await?.collect().await
    }

    pub async fn run(&self, sql: &str) -> Vec<RecordBatch> {
        self.try_run(sql)
            .await
            .unwrap_or_else(|error| panic!("{error}\nin: {sql:.600}"))
    }

    pub async fn ordered(&self, sql: &str) -> Value {
        json_rows(&self.run(sql).await).into()
    }

    /// Sorted by their text.
    pub async fn rows(&self, sql: &str) -> Value {
        let mut rows = json_rows(&self.run(sql).await);
        rows.sort_by_key(Value::to_string);
        rows.into()
    }

    pub async fn one(&self, sql: &str) -> Value {
        let rows = self.rows(sql).await;
        assert_eq!(rows.as_array().unwrap().len(), 1, "{sql}");
        rows[0][0].clone()
    }

    pub async fn error(&self, sql: &str) -> String {
        self.try_run(sql).await.expect_err(sql).to_string()
    }

    pub async fn explain(&self, sql: &str) -> String {
        self.ordered(sql)
            .await
            .as_array()
            .unwrap()
            .iter()
            .map(|row| row[1].as_str().unwrap())
            .collect()
    }

    /// Declares a table over the container `db/t`. Empty `columns` are inferred.
    pub async fn table(&self, columns: &str, options: &str) {
        self.run(&declaration("t", columns, "COSMOS", options))
            .await;
    }
}

pub fn declaration(container: &str, columns: &str, format: &str, options: &str) -> String {
    let columns = if columns.is_empty() {
        String::new()
    } else {
        format!("({columns})")
    };
    let options = if options.is_empty() {
        String::new()
    } else {
        format!("OPTIONS ({options})")
    };
    format!(
        "CREATE OR REPLACE EXTERNAL TABLE {container} {columns} STORED AS {format} LOCATION 'db/{container}' {options}"
    )
}

pub struct World {
    pub emulator: Emulator,
    pub proxy: Proxy,
    session: Session,
    http: reqwest::Client,
}

impl std::ops::Deref for World {
    type Target = Session;

    fn deref(&self) -> &Session {
        &self.session
    }
}

impl World {
    pub async fn empty(partitions: u32) -> Self {
        let emulator = Emulator::start(0, partitions).await.unwrap();
        let proxy = Proxy::start(emulator.url()).await;
        let session = Session::new(options_for(&proxy));
        let world = Self {
            emulator,
            proxy,
            session,
            http: reqwest::Client::builder().no_proxy().build().unwrap(),
        };
        world.send(world.post("dbs").body(r#"{"id":"db"}"#)).await;
        world
    }

    /// With four ranges, and the container `t` keyed on `/pk`.
    pub async fn with(documents: Vec<Value>) -> Self {
        let world = Self::empty(4).await;
        world.container("t", &["/pk"], json!({})).await;
        world.put("t", &documents).await;
        world
    }

    /// Also with the table `t`, and an empty log.
    pub async fn with_table(documents: Vec<Value>, columns: &str, options: &str) -> Self {
        let world = Self::with(documents).await;
        world.table(columns, options).await;
        world.proxy.take_log();
        world
    }

    /// With the table `t`, inferred from its first two documents, an empty container `u`, and files.
    pub async fn sampled(documents: Vec<Value>) -> Self {
        let world = Self::with_table(documents, "", FIRST_TWO).await;
        world.container("u", &["/pk"], json!({})).await;
        world.cosmos.enable_files();
        world
    }

    /// The documents in `u`, which is emptied.
    pub async fn take_copies(&self) -> Vec<Value> {
        let stored = self.stored("u").await;
        self.run("TRUNCATE TABLE cosmos.db.u").await;
        stored
    }

    pub fn options(&self) -> CosmosOptions {
        options_for(&self.proxy)
    }

    pub fn account(&self) -> CosmosAccount {
        CosmosAccount::new(self.options()).unwrap()
    }

    /// A statement's rows, and the requests that it made.
    pub async fn measure(&self, sql: &str) -> (Value, Log) {
        self.proxy.take_log();
        (self.rows(sql).await, self.proxy.take_log())
    }

    fn post(&self, path: &str) -> reqwest::RequestBuilder {
        self.http.post(format!("{}/{path}", self.emulator.url()))
    }

    async fn get(&self, path: &str) -> Value {
        self.send(
            self.http
                .get(format!("{}/{path}", self.emulator.url()))
                .header("x-ms-max-item-count", "-1"),
        )
        .await
    }

    async fn send(&self, request: reqwest::RequestBuilder) -> Value {
        let response = request.send().await.unwrap();
        let (status, body) = (response.status(), response.bytes().await.unwrap());
        assert!(status.is_success(), "{status}: {body:?}");
        serde_json::from_slice(&body).unwrap_or_default()
    }

    pub async fn container(&self, name: &str, paths: &[&str], mut definition: Value) {
        definition["id"] = name.into();
        definition["partitionKey"] = json!({ "paths": paths, "kind": if paths.len() > 1 { "MultiHash" } else { "Hash" }, "version": 2 });
        self.send(self.post("dbs/db/colls").body(definition.to_string()))
            .await;
    }

    pub async fn definition(&self, container: &str) -> Value {
        self.get(&format!("dbs/db/colls/{container}")).await
    }

    /// Upserts documents, without the product.
    pub async fn put(&self, container: &str, documents: &[Value]) {
        let paths = self.definition(container).await["partitionKey"]["paths"].clone();
        for document in documents {
            let level = |path: &Value| {
                document
                    .pointer(path.as_str().unwrap())
                    .cloned()
                    .unwrap_or(json!({}))
            };
            let key: Value = paths.as_array().unwrap().iter().map(level).collect();
            let request = self
                .post(&format!("dbs/db/colls/{container}/docs"))
                .header("x-ms-documentdb-is-upsert", "true");
            self.send(
                request
                    .header("x-ms-documentdb-partitionkey", ascii(&key))
                    .body(document.to_string()),
            )
            .await;
        }
    }

    /// The documents without their system properties, in the order of their ids as numbers.
    pub async fn stored(&self, container: &str) -> Vec<Value> {
        let mut documents = self.get(&format!("dbs/db/colls/{container}/docs")).await["Documents"]
            .as_array()
            .unwrap()
            .clone();
        for document in &mut documents {
            document.as_object_mut().unwrap().retain(|name, _| {
                !["_rid", "_self", "_etag", "_ts", "_attachments"].contains(&name.as_str())
            });
        }
        documents
            .sort_by_key(|document| document["id"].as_str().map(|id| (id.len(), id.to_owned())));
        documents
    }

    /// In key order.
    pub async fn ranges(&self, container: &str) -> Vec<String> {
        let mut ranges = self
            .get(&format!("dbs/db/colls/{container}/pkranges"))
            .await["PartitionKeyRanges"]
            .as_array()
            .unwrap()
            .clone();
        ranges.sort_by_key(|range| range["minInclusive"].as_str().map(str::to_owned));
        ranges
            .iter()
            .map(|range| range["id"].as_str().unwrap().to_owned())
            .collect()
    }

    pub async fn split(&self, container: &str, position: usize) {
        let range = &self.ranges(container).await[position];
        self.send(self.post(&format!("_emulator/split/db/{container}/{range}")))
            .await;
    }

    /// Merges the range at a position with the next.
    pub async fn merge(&self, container: &str, position: usize) {
        let ranges = self.ranges(container).await;
        self.send(self.post(&format!(
            "_emulator/merge/db/{container}/{}/{}",
            ranges[position],
            ranges[position + 1]
        )))
        .await;
    }
}

/// JSON that a header can hold.
fn ascii(value: &Value) -> String {
    let escape = |unit: u16| match unit {
        0x20..0x7f => char::from(unit as u8).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    value.to_string().encode_utf16().map(escape).collect()
}

fn options_for(proxy: &Proxy) -> CosmosOptions {
    CosmosOptions::from_pairs([("accountEndpoint", proxy.url.as_str()), ("accountKey", KEY)])
        .unwrap()
}
