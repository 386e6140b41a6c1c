//! The facts behind the catalog's tables, as one client sees them at one moment.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    ArrayRef, BooleanArray, Int16Array, RecordBatch, StringArray, UInt32Array,
};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::catalog::{CatalogProvider, TableProvider};
use datafusion::common::TableReference;
use datafusion::logical_expr::TableType;
use futures::{StreamExt, TryStreamExt, stream};
use pgwire::api::Type;

use crate::frontend::names::quoted;
use crate::server::context::own_tables;
use crate::server::error::{Result, sql_error};
use crate::server::settings::Settings;
use crate::server::shared::{DATABASE, OWN_SCHEMA, Shared};
use crate::server::types::{all_types, array_type, item_type, length_of, type_of};
use crate::{CosmosSession, UsageMeter};

/// An account has a small budget for metadata requests.
const CONCURRENT_SAMPLES: usize = 4;
const SYSTEM_SCHEMAS: [(&str, u32); 3] = [
    ("pg_catalog", 11),
    (OWN_SCHEMA, 2200),
    ("information_schema", 13000),
];

/// Where the facts come from.
#[derive(Clone, Copy)]
pub(in crate::server) struct Source<'a> {
    pub(in crate::server) shared: &'a Shared,
    pub(in crate::server) session: &'a CosmosSession,
    pub(in crate::server) settings: &'a Settings,
    pub(in crate::server) process_id: i32,
}

pub(super) struct Table {
    pub(super) oid: u32,
    pub(super) schema: String,
    pub(super) name: String,
    /// It is `None` for a container.
    pub(super) own: Option<Arc<dyn TableProvider>>,
    /// Whether its name alone finds it.
    pub(super) is_visible: bool,
}

/// The schemas and tables, without their columns.
#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) schemas: HashMap<String, u32>,
    pub(super) tables: Vec<Table>,
}

/// The columns of some tables, by their oids.
pub(super) type Columns = Vec<(u32, SchemaRef)>;

impl Snapshot {
    /// It reads no document.
    pub(super) async fn list(source: &Source<'_>) -> Result<Self> {
        source.shared.list_names().await?;
        let (catalog, own) = (source.session.catalog(), own_tables(source.session).await?);
        let own_names: HashSet<String> = own.iter().map(|(name, _)| name.clone()).collect();
        let (mut snapshot, mut oids) = (Self::default(), BTreeSet::new());
        snapshot
            .schemas
            .extend(SYSTEM_SCHEMAS.map(|(name, oid)| (name.to_owned(), oid)));
        for schema in catalog.schema_names() {
            snapshot
                .schemas
                .entry(schema.clone())
                .or_insert_with(|| new_oid(&schema, &mut oids));
            for name in catalog
                .schema(&schema)
                .map(|it| it.table_names())
                .unwrap_or_default()
            {
                let is_hidden = own_names.contains(&name);
                if !(is_hidden && schema == OWN_SCHEMA) {
                    snapshot.tables.push(Table {
                        oid: new_oid(&format!("{schema}/{name}"), &mut oids),
                        is_visible: !is_hidden && schema == source.settings.current_schema(),
                        schema: schema.clone(),
                        name,
                        own: None,
                    });
                }
            }
        }
        snapshot
            .tables
            .extend(own.into_iter().map(|(name, table)| Table {
                oid: new_oid(&format!("{OWN_SCHEMA}/{name}"), &mut oids),
                schema: OWN_SCHEMA.to_owned(),
                name,
                own: Some(table),
                is_visible: true,
            }));
        Ok(snapshot)
    }

    /// Returns the tables that the definitions read.
    pub(super) fn base_tables(
        &self,
        columns: &Columns,
        settings: &Settings,
    ) -> Result<[(&'static str, RecordBatch); 5]> {
        let (schemas, tables, values) = (&self.schemas, &self.tables, &settings.values);
        let schemas = RecordBatch::try_from_iter([
            ("oid", oids(schemas.values().copied())),
            ("name", texts(schemas.keys())),
        ])?;
        let tables = RecordBatch::try_from_iter([
            ("oid", oids(tables.iter().map(|it| it.oid))),
            (
                "schema_oid",
                oids(
                    tables
                        .iter()
                        .map(|it| self.schemas.get(&it.schema).copied().unwrap_or_default()),
                ),
            ),
            ("schema_name", texts(tables.iter().map(|it| &it.schema))),
            ("name", texts(tables.iter().map(|it| &it.name))),
            (
                "kind",
                texts(tables.iter().map(|it| if it.is_view() { "v" } else { "r" })),
            ),
        ])?;
        let settings = RecordBatch::try_from_iter([
            ("name", texts(values.keys())),
            ("setting", texts(values.values())),
        ])?;
        let types = TYPES
            .clone()
            .ok_or_else(|| sql_error!(INTERNAL_ERROR, "the list of types cannot be made"))?;
        Ok([
            ("_schemas", schemas),
            ("_tables", tables),
            ("_columns", column_rows(columns)?),
            ("_settings", settings),
            ("_types", types),
        ])
    }
}

impl Table {
    pub(super) fn is_view(&self) -> bool {
        self.own
            .as_ref()
            .is_some_and(|it| it.table_type() == TableType::View)
    }
}

/// Returns the columns of these tables. A container is sampled once for the whole server.
pub(super) async fn columns_of(
    tables: Vec<&Table>,
    source: &Source<'_>,
    meter: &UsageMeter,
) -> Result<Columns> {
    let columns = async |table: &Table| {
        if table.own.is_some() {
            // Planning gives a mirror its current columns.
            let sql = format!("SELECT * FROM {}", quoted(&table.name));
            return Ok(Some((
                table.oid,
                Arc::clone(source.session.plan(&sql).await?.schema()),
            )));
        }
        let cap = source.settings.cost_cap();
        if meter.usage().request_charge >= cap {
            return Err(sql_error!(
                CONFIGURATION_LIMIT_EXCEEDED,
                "sampling the containers for their columns has reached the cap of {cap} RU: ask again to go on, or name one table"
            ));
        }
        let name = TableReference::full(DATABASE, table.schema.as_str(), table.name.as_str());
        let schema = source
            .session
            .context()
            .state_ref()
            .read()
            .schema_for_ref(name)?;
        // It may have been dropped since it was listed.
        Ok(schema
            .table(&table.name)
            .await?
            .map(|it| (table.oid, it.schema())))
    };
    let found = stream::iter(tables)
        .map(columns)
        .buffered(CONCURRENT_SAMPLES);
    Ok(found
        .try_collect::<Vec<_>>()
        .await?
        .into_iter()
        .flatten()
        .collect())
}

/// Derives an oid from a name, so that it stays the same between queries and between starts.
fn new_oid(name: &str, taken: &mut BTreeSet<u32>) -> u32 {
    const FIRST_USER_OID: u32 = 16_384;
    // Some clients keep an oid in a signed integer.
    let mut oid = FIRST_USER_OID + (crc32fast::hash(name.as_bytes()) >> 2);
    while !taken.insert(oid) {
        oid += 1;
    }
    oid
}

fn column_rows(columns: &Columns) -> Result<RecordBatch> {
    if columns
        .iter()
        .any(|(_, schema)| schema.fields().len() > i16::MAX as usize)
    {
        return Err(sql_error!(
            PROGRAM_LIMIT_EXCEEDED,
            "a table has over {} columns: give clients a view of it",
            i16::MAX
        ));
    }
    let rows = columns.iter().flat_map(|(oid, schema)| {
        (schema.fields().iter().zip(1..=i16::MAX))
            .map(move |(field, number)| (*oid, field, number, type_of(field.data_type())))
    });
    let rows: Vec<_> = rows.collect();
    Ok(RecordBatch::try_from_iter([
        ("table_oid", oids(rows.iter().map(|it| it.0))),
        ("name", texts(rows.iter().map(|it| it.1.name()))),
        (
            "is_nullable",
            Arc::new(
                rows.iter()
                    .map(|it| Some(it.1.is_nullable()))
                    .collect::<BooleanArray>(),
            ),
        ),
        ("number", small_integers(rows.iter().map(|it| it.2))),
        ("type_oid", oids(rows.iter().map(|it| it.3.oid()))),
        (
            "length",
            small_integers(rows.iter().map(|it| length_of(&it.3))),
        ),
    ])?)
}

static TYPES: LazyLock<Option<RecordBatch>> = LazyLock::new(|| type_rows().ok());

/// Lists the types that a value can have, each with its category, and their arrays.
fn type_rows() -> Result<RecordBatch, ArrowError> {
    const CATEGORIES: [(&str, &str); 6] = [
        ("B", "bool"),
        ("N", "int2 int4 int8 oid float4 float8 numeric"),
        ("S", "text varchar bpchar name char"),
        ("D", "date time timetz timestamp timestamptz"),
        ("T", "interval"),
        ("U", "bytea json jsonb uuid"),
    ];
    let category = |it: &Type| {
        let name = it.name().trim_start_matches('_');
        let (category, _) = CATEGORIES
            .iter()
            .find(|(_, names)| names.split(' ').any(|it| it == name))?;
        Some(if item_type(it).is_some() {
            "A"
        } else {
            category
        })
    };
    // How the names of a type's input and output functions begin.
    let prefix = |it: &Type| match category(it) {
        Some("A") => "array_".to_owned(),
        Some("D" | "T" | "U") if *it != Type::BYTEA => format!("{}_", it.name()),
        _ if *it == Type::NUMERIC => "numeric_".to_owned(),
        _ => it.name().to_owned(),
    };
    let types: Vec<Type> = all_types().filter(|it| category(it).is_some()).collect();
    let related = |find: fn(&Type) -> Option<Type>| {
        oids(types.iter().map(|it| find(it).map_or(0, |it| it.oid())))
    };
    RecordBatch::try_from_iter([
        ("oid", oids(types.iter().map(Type::oid))),
        ("name", texts(types.iter().map(Type::name))),
        (
            "category",
            texts(types.iter().map(|it| category(it).unwrap_or_default())),
        ),
        ("length", small_integers(types.iter().map(length_of))),
        ("item_oid", related(item_type)),
        ("array_oid", related(array_type)),
        ("prefix", texts(types.iter().map(prefix))),
    ])
}

fn oids(values: impl Iterator<Item = u32>) -> ArrayRef {
    Arc::new(UInt32Array::from_iter_values(values))
}

fn small_integers(values: impl Iterator<Item = i16>) -> ArrayRef {
    Arc::new(Int16Array::from_iter_values(values))
}

fn texts(values: impl Iterator<Item = impl AsRef<str>>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}
