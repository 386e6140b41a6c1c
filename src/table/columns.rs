//! Determines a table's columns, which are declared, inferred from a sample, or raw.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};

use super::opened::OpenedContainer;
use crate::cosmos::{Meter, Spending, StatementState};
use crate::documents::source::append_columns;
use crate::error::{Result, invalid};
use crate::json::decode::{Decoder, Output};
use crate::json::infer::{Inference, MAX_COLUMNS, SampledNumbers};
use crate::json::original::HIDDEN_PREFIX;
use crate::json::path::Path;
use crate::json::{
    DecodeOptions, ITEM_IDENTITY, PATCH_TRACKING, RAW_BODY, SYSTEM_PROPERTIES, is_text,
};
use crate::options::{CosmosOptions, key};
use crate::query::custom::CustomQuery;
use crate::query::tokens::tokenize;
use crate::scan::index_check::check_against_index;
use crate::scan::known_misfit::KnownMisfit;
use crate::scan::sample::{Sample, read_sample};
use crate::warning::warning;

/// Where a table's columns came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SchemaSource {
    /// The user declared them.
    Declared,
    /// Inference is off, so the columns are `_rawBody`, `id` and `_ts`.
    Raw,
    /// They were inferred from whole documents, so they cover every property of the sample.
    SampledDocuments,
    /// They were inferred from the results of a query that the options give.
    SampledQuery,
    /// Inference found no documents.
    EmptySample,
}

impl SchemaSource {
    pub(super) fn is_inferred(self) -> bool {
        !matches!(self, Self::Declared | Self::Raw)
    }
}

/// A table's columns, and what is known about them.
pub(super) struct TableColumns {
    pub(super) columns: Vec<FieldRef>,
    pub(super) source: SchemaSource,
    /// The values outside the sample that do not fit the inferred types.
    pub(super) known_misfits: Vec<KnownMisfit>,
    pub(super) numbers: Arc<SampledNumbers>,
}

impl TableColumns {
    fn new(columns: Vec<FieldRef>, source: SchemaSource) -> Self {
        Self {
            columns,
            source,
            known_misfits: Vec::new(),
            numbers: Arc::default(),
        }
    }
}

#[cfg(feature = "mirror")]
impl TableColumns {
    pub(super) fn inferred(columns: Vec<FieldRef>, numbers: Arc<SampledNumbers>) -> Self {
        Self {
            numbers,
            ..Self::new(columns, SchemaSource::SampledDocuments)
        }
    }

    /// Returns the columns that a mirror has inferred from all its documents. A later document may
    /// lack any property but those that the service gives it.
    pub(super) fn of_mirror(inference: &Inference, options: &CosmosOptions) -> Self {
        let with_nullability = |column: Field| {
            let is_guaranteed =
                column.name() == "id" || SYSTEM_PROPERTIES.contains(&column.name().as_str());
            Arc::new(column.with_nullable(!is_guaranteed))
        };
        let columns = shown_columns(inference, options, |_| false).into_iter();
        Self::inferred(
            columns.map(with_nullability).collect(),
            Arc::new(inference.numbers()),
        )
    }
}

/// Returns a table's columns. It samples the container if they must be inferred.
pub(super) async fn table_columns(
    opened: &OpenedContainer,
    declared: Option<&Schema>,
) -> Result<TableColumns> {
    let mut table = match declared {
        Some(schema) => TableColumns::new(schema.fields().to_vec(), SchemaSource::Declared),
        None if opened.account.options.schema().infer => infer_columns(opened).await?,
        None => {
            // A custom query need not return an id or a time.
            let is_nullable = opened.account.options.is_set(key::CUSTOM_QUERY);
            let columns = [
                Field::new(RAW_BODY, DataType::Utf8, false),
                Field::new("id", DataType::Utf8, is_nullable),
                Field::new("_ts", DataType::Int64, is_nullable),
            ];
            TableColumns::new(columns.map(Arc::new).to_vec(), SchemaSource::Raw)
        }
    };
    let columns = &mut table.columns;
    let needs_identity = opened.account.options.schema().read_many
        && opened.container.key_paths != [Path::top("id")];
    if needs_identity && !columns.iter().any(|column| column.name() == ITEM_IDENTITY) {
        columns.push(Arc::new(Field::new(ITEM_IDENTITY, DataType::Utf8, true)));
    }
    check_columns(columns)?;
    Ok(table)
}

/// Fails if there are too many columns, a name is repeated or reserved, or a type cannot be
/// decoded.
fn check_columns(columns: &[FieldRef]) -> Result<()> {
    if columns.len() > MAX_COLUMNS {
        return Err(invalid!("a table can have at most {MAX_COLUMNS} columns"));
    }
    let mut names = HashSet::new();
    for column in columns {
        match column.name().as_str() {
            name if !names.insert(name) => return Err(invalid!("column {name} is declared twice")),
            name if name.starts_with(HIDDEN_PREFIX) => {
                return Err(invalid!(
                    "the column name {name} is reserved: declare the columns without it"
                ));
            }
            name @ (RAW_BODY | ITEM_IDENTITY) if !is_text(column.data_type()) => {
                return Err(invalid!("column {name} must be VARCHAR"));
            }
            _ => {}
        }
    }
    Decoder::new(
        columns.iter().map(Output::column).collect(),
        &[],
        DecodeOptions::default(),
    )
    .map(drop)
}

/// Returns the inferred columns that a table shows. A system property is one only if an option asks
/// for it, or `is_selected` says that a query does.
fn shown_columns(
    inference: &Inference,
    options: &CosmosOptions,
    is_selected: impl Fn(&str) -> bool,
) -> Vec<Field> {
    let is_shown = |name: &str| {
        options.schema().include_system
            || (name == "_ts" && options.schema().include_timestamp)
            || is_selected(name)
    };
    let mut columns: Vec<Field> = inference.columns();
    // These names are reserved for computed or internal values, so a stored property with such a
    // name is not a column.
    columns.retain(|column| {
        let name = column.name().as_str();
        ![PATCH_TRACKING, RAW_BODY, ITEM_IDENTITY].contains(&name)
            && !name.starts_with(HIDDEN_PREFIX)
            && (!SYSTEM_PROPERTIES.contains(&name) || is_shown(name))
    });
    let reads_documents = !options.is_set(key::CUSTOM_QUERY);
    for name in SYSTEM_PROPERTIES {
        if reads_documents && is_shown(name) && !columns.iter().any(|it| it.name() == name) {
            columns.push(system_column(name));
        }
    }
    columns
}

fn system_column(name: &str) -> Field {
    let data_type = if name == "_ts" {
        DataType::Int64
    } else {
        DataType::Utf8
    };
    Field::new(name, data_type, true)
}

/// Returns a schema with those of these system columns that it lacks, and their names.
pub(super) fn append_system_columns(
    schema: &Schema,
    names: BTreeSet<&'static str>,
) -> (SchemaRef, Vec<&'static str>) {
    let added: Vec<&str> = names
        .into_iter()
        .filter(|name| schema.index_of(name).is_err())
        .collect();
    let columns = added.iter().map(|name| Arc::new(system_column(name)));
    (append_columns(schema, columns.collect()), added)
}

/// Infers the columns from a sample of the container, or of the query that the options give.
async fn infer_columns(opened: &OpenedContainer) -> Result<TableColumns> {
    let OpenedContainer {
        account, container, ..
    } = opened;
    let options = &account.options;
    let queries = [
        (key::INFER_QUERY, &options.schema().infer_query),
        (key::CUSTOM_QUERY, &options.schema().custom_query),
    ];
    let given = queries
        .into_iter()
        .find_map(|(key, text)| Some((key.name, text.as_deref()?)));
    #[cfg(feature = "mirror")]
    if given.is_none()
        && options.schema().force_nullable
        && let Some(mirror) = Box::pin(opened.mirror_for_columns()).await
    {
        return Ok(TableColumns::of_mirror(&mirror.state.columns, options));
    }
    let (option, text) = given.unwrap_or((key::INFER_QUERY.name, "SELECT * FROM c"));
    let query = Arc::new(CustomQuery::parse(option, text)?);
    // The sample and the check each have a meter of their own, and count under the statement's cap.
    let statement = StatementState::for_planning(Spending::of_planning().unwrap_or_default());
    let client = || {
        let meter = Meter::with_parent(&account.pool.meter);
        account.document_client(container, meter, Arc::clone(&statement))
    };
    let Sample {
        reader: mut inference,
        unfinished,
    } = read_sample::<Inference>(&client().await?, &query).await?;

    let is_empty = inference.documents() == 0;
    // The id and the key, or else the names that the query selects, are columns even if the sample
    // lacks them.
    if query.names.is_empty() {
        inference.ensure_column(&Path::top("id"));
        for path in &container.key_paths {
            inference.ensure_column(path);
        }
    }
    if !query.is_select_value || is_empty {
        for name in &query.names {
            inference.ensure_column(&Path::top(name));
        }
    }

    let query_tokens: HashSet<&str> = tokenize(text)?.iter().map(|token| token.text).collect();
    let is_selected = |name: &str| {
        query_tokens.contains(name)
            && (query.is_select_value || query.names.iter().any(|selected| selected == name))
    };
    let is_system = |name: &str| SYSTEM_PROPERTIES.contains(&name);
    let reads_documents = !options.is_set(key::CUSTOM_QUERY);
    let columns = shown_columns(&inference, options, is_selected);
    let with_nullability = |column: Field| {
        let is_guaranteed = reads_documents
            && (column.name() == "id" || is_system(column.name()))
            && !column.is_nullable();
        let is_nullable =
            !is_guaranteed && (column.is_nullable() || options.schema().force_nullable);
        Arc::new(column.with_nullable(is_nullable))
    };
    let schema_source = match given {
        _ if is_empty => SchemaSource::EmptySample,
        Some(_) => SchemaSource::SampledQuery,
        None => SchemaSource::SampledDocuments,
    };
    let mut table = TableColumns::new(
        columns.into_iter().map(with_nullability).collect(),
        schema_source,
    );
    let indexing = &container.cached_details().indexing;
    let is_sampled = |name: &&String| table.columns.iter().any(|column| column.name() == *name);
    for name in indexing
        .computed
        .iter()
        .filter(is_sampled)
        .filter(|_| given.is_none())
    {
        warning!(
            "documents in {} store {name}, which a computed property of that name hides. A query \
             gets the computed value, and a copy of whole documents the stored one: rename either",
            container.location
        );
    }
    table.numbers = Arc::new(inference.numbers());
    // A user's own query decides the types alone.
    if given.is_none() && options.schema().check_index && !unfinished.is_empty() {
        table.known_misfits =
            check_against_index(&client().await?, &unfinished, &mut table.columns).await?;
    }
    Ok(table)
}
