//! `\d TABLE`: a table's columns, and its container's key, size, throughput and indexes.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::catalog::TableProvider;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};
use indicatif::HumanBytes;
use serde_json::Value;

use crate::frontend::names::{FullName, Names, dotted, is_internal, nested_fields, quoted};
use crate::frontend::references::references;
use crate::frontend::statements::Statement;
use crate::frontend::summary::counted;
use crate::frontend::tokens::code_tokens;
use crate::shell::failure::Failure;
use crate::shell::output::type_name;
use crate::shell::runner::{Extent, Planned, Rows, Shell};
use crate::shell::signals::until_interrupt;
use crate::{CosmosOptions, CosmosSession, CosmosTable};

/// The rows of a table with two columns.
type Pairs = Vec<(String, String)>;

/// Describes tables. It knows which container each external table was declared on.
#[derive(Default)]
pub(crate) struct Describer {
    containers: HashMap<FullName, FullName>,
}

impl Describer {
    /// Takes note of a statement that has succeeded, in case it declared a table.
    pub(crate) fn after_running(&mut self, plan: &LogicalPlan, names: &Names) {
        let LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) = plan else {
            return;
        };
        let Some(name) = names.resolve(&table.name.to_vec()) else {
            return;
        };
        let location = table.locations.concat();
        let location = location.trim_start_matches("cosmos://").trim_matches('/');
        let is_endpoint = |option: &String| {
            let probe = CosmosOptions::new().with_endpoint("account.invalid");
            probe.is_ok_and(|probe| probe.get(option) == probe.get("accountEndpoint"))
        };
        // The catalog cannot describe a container of another account.
        let may_be_elsewhere = (table.options.keys())
            .any(|option| is_endpoint(option) || CosmosOptions::mentions_secret(option));
        let container = location.split_once('/').filter(|_| !may_be_elsewhere);
        let container =
            container.map(|(database, name)| ["cosmos", database, name].map(str::to_owned));
        // With IF NOT EXISTS, an earlier table may have kept the name.
        let earlier = self.containers.remove(&name);
        let is_certain = !table.if_not_exists || earlier == container;
        self.containers.extend(
            container
                .filter(|_| is_certain)
                .map(|container| (name, container)),
        );
    }

    /// Describes a table or a file, or lists the containers of a database.
    pub(crate) async fn describe(
        &self,
        written: &str,
        shell: &mut Shell<'_>,
    ) -> Result<(), Failure> {
        let query = format!("SELECT * FROM {written}");
        let parts = match &references(&code_tokens(&query))[..] {
            [table] if table.place.end == query.len() && table.parts.len() <= 3 => {
                table.parts.clone()
            }
            _ => {
                return Err(
                    "\\d takes a name such as cosmos.shop.orders or cosmos.\"my-db\"".into(),
                );
            }
        };
        let query = match meaning(&parts, &shell.names) {
            Some(database) if database.len() == 2 => {
                let sql = format!("SHOW TABLES IN {}", dotted(&database));
                let planned = shell.plan(Statement::generated(&sql)).await?;
                return shell.run(planned, Extent::Whole).await.map(drop);
            }
            Some(table) => format!("SELECT * FROM {}", dotted(&table)),
            None => query,
        };
        let Planned {
            plan, mut progress, ..
        } = shell.plan(Statement::generated(&query)).await?;
        let mut columns = Pairs::new();
        add_columns("", plan.schema().fields(), &mut columns);
        shell.print(&to_rows(["column", "type"], columns)?)?;

        let properties =
            until_interrupt(progress.during(self.properties(plan.logical_plan(), shell))).await;
        let properties = properties.inspect_err(|_| progress.stop())?;
        if !properties.is_empty() {
            shell.print(&to_rows(["property", "value"], properties)?)?;
        }
        progress.finish(&counted(plan.schema().fields().len() as u64, "column"));
        Ok(())
    }

    /// Reads the properties of the container that a `SELECT *` reads directly, if it does.
    async fn properties(&self, plan: &LogicalPlan, shell: &Shell<'_>) -> Result<Pairs, Failure> {
        // A view's query stands under an alias.
        let LogicalPlan::Projection(list) = plan else {
            return Ok(Pairs::new());
        };
        let LogicalPlan::TableScan(scan) = list.input.as_ref() else {
            return Ok(Pairs::new());
        };
        let table = source_as_provider(&scan.source)?;
        if !table.is::<CosmosTable>() {
            return Ok(Pairs::new());
        }
        let size = size_of(table.as_ref(), &shell.session).await?;
        let container = match shell.names.resolve(&scan.table_name.to_vec()) {
            Some(name) if shell.names.is_cosmos_catalog(&name[0]) => Some(name),
            name => name.and_then(|name| self.containers.get(&name).cloned()),
        };
        let Some(container) = container else {
            return Ok(vec![("size".to_owned(), size)]);
        };
        let mut own = show(&shell.session, "TBLPROPERTIES", &container).await?;
        let throughput = match throughput(&mut own) {
            Some(own) => own,
            None => {
                match throughput(&mut show(&shell.session, "DBPROPERTIES", &container[..2]).await?)
                {
                    Some(shared) => format!("{shared}, shared by the database"),
                    None => "none found, as on a serverless account".to_owned(),
                }
            }
        };
        let key = take(&mut own, "partitionKeyPath").unwrap_or_default();
        let policy = take(&mut own, "indexingPolicy").unwrap_or_default();
        own.retain(|(name, _)| !name.starts_with("partitionKey"));
        let first = [
            ("container", dotted(&container)),
            ("partition key", key.replace(',', ", ")),
            ("size", size),
            ("throughput", throughput),
        ];
        let first = first
            .into_iter()
            .map(|(name, value)| (name.to_owned(), value));
        Ok(first.chain(indexes(&policy)).chain(own).collect())
    }
}

/// Returns the full name of the one known table or database that a short name can mean, unless the
/// name means a table as it stands.
fn meaning(parts: &[String], names: &Names) -> Option<Vec<String>> {
    if names.resolve(parts).is_some_and(|name| names.exists(&name)) {
        return None;
    }
    let mut known: Vec<Vec<String>> = names.all_tables().into_iter().map(Vec::from).collect();
    for catalog in names
        .catalogs()
        .into_iter()
        .filter(|name| names.is_cosmos_catalog(name))
    {
        let databases = names.schemas(&catalog).into_iter();
        known.extend(databases.map(|database| vec![catalog.clone(), database]));
    }
    known.retain(|name| name.ends_with(parts));
    known.pop().filter(|_| known.is_empty())
}

/// Adds the path and the type of each field, with its nested fields after it.
fn add_columns(prefix: &str, fields: &Fields, columns: &mut Pairs) {
    for field in fields.iter().filter(|field| !is_internal(field.name())) {
        let (path, data_type) = (prefix.to_owned() + &quoted(field.name()), field.data_type());
        columns.push((path.clone(), type_name(data_type)));
        if let Some(inner) = nested_fields(data_type) {
            let is_list = !matches!(data_type, DataType::Struct(_));
            add_columns(&(path + if is_list { "[]." } else { "." }), inner, columns);
        }
    }
}

/// Returns the size that the planner assumes for a container. It comes from the service's
/// metadata, so no document is read, and it may lag behind recent writes.
async fn size_of(table: &dyn TableProvider, session: &CosmosSession) -> Result<String, Failure> {
    let scan = table
        .scan(&session.context().state(), None, &[], None)
        .await?;
    let size = StatisticsContext::new().compute(scan.as_ref(), &StatisticsArgs::new())?;
    let documents = size
        .num_rows
        .get_value()
        .map(|n| counted(*n as u64, "document"));
    let bytes = size
        .total_byte_size
        .get_value()
        .map(|n| HumanBytes(*n as u64).to_string());
    let parts: Vec<String> = documents.into_iter().chain(bytes).collect();
    Ok(if parts.is_empty() {
        "not reported".to_owned()
    } else {
        format!("about {}", parts.join(", "))
    })
}

/// Runs a `SHOW` of properties.
async fn show(session: &CosmosSession, what: &str, name: &[String]) -> Result<Pairs, Failure> {
    let rows = session
        .sql(&format!("SHOW {what} {}", dotted(name)))
        .await?;
    let mut pairs = Pairs::new();
    for batch in rows.collect().await? {
        let texts = |column: &ArrayRef| -> Vec<String> {
            let texts = column.as_string_opt::<i32>().into_iter().flatten();
            texts
                .map(|text| text.unwrap_or_default().to_owned())
                .collect()
        };
        if let [names, values] = batch.columns() {
            pairs.extend(texts(names).into_iter().zip(texts(values)));
        }
    }
    Ok(pairs)
}

/// Removes a property, and returns its value.
fn take(properties: &mut Pairs, name: &str) -> Option<String> {
    let at = properties.iter().position(|(other, _)| other == name)?;
    Some(properties.remove(at).1)
}

fn throughput(properties: &mut Pairs) -> Option<String> {
    let manual = take(properties, "manualThroughput").map(|rate| format!("{rate} RU/s"));
    let autoscale = take(properties, "autoScaleMaxThroughput");
    manual.or(autoscale.map(|rate| format!("autoscale, up to {rate} RU/s")))
}

/// Summarizes an indexing policy, given as JSON.
fn indexes(policy: &str) -> Pairs {
    let policy: Value = serde_json::from_str(policy).unwrap_or_default();
    let mode = policy["indexingMode"].as_str().unwrap_or_default();
    if mode.eq_ignore_ascii_case("none") {
        return vec![("indexed paths".to_owned(), "none".to_owned())];
    }
    let kinds = [
        ("indexed paths", "includedPaths"),
        ("paths not indexed", "excludedPaths"),
        ("composite indexes", "compositeIndexes"),
        ("spatial indexes", "spatialIndexes"),
        ("vector indexes", "vectorIndexes"),
        ("full-text indexes", "fullTextIndexes"),
    ];
    let rows = kinds.map(|(label, member)| (label.to_owned(), paths(&policy[member])));
    rows.into_iter()
        .filter(|(_, paths)| !paths.is_empty())
        .collect()
}

/// Lists the paths of some indexes. Those of a composite index are in parentheses.
fn paths(indexes: &Value) -> String {
    let path = |index: &Value| match index["path"].as_str() {
        Some(path) if index["order"] == "descending" => format!("{path} DESC"),
        Some(path) => path.to_owned(),
        None => format!("({})", paths(index)),
    };
    let paths: Vec<String> = indexes.as_array().into_iter().flatten().map(path).collect();
    paths.join(", ")
}

fn to_rows(names: [&str; 2], pairs: Pairs) -> Result<Rows, Failure> {
    let columns: (Vec<String>, Vec<String>) = pairs.into_iter().unzip();
    let arrays = [columns.0, columns.1].map(|texts| Arc::new(StringArray::from(texts)) as ArrayRef);
    let batch = RecordBatch::try_from_iter(names.into_iter().zip(arrays))?;
    Ok(Rows {
        schema: batch.schema(),
        batches: vec![batch],
    })
}
