//! Opens files as a table: for `CREATE EXTERNAL TABLE`, or by their name in a query.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::Session;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::error::Result;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::object_store::ObjectMeta;

use super::bad_records::FirstError;
use super::folders::{JsonKind, infer_type};
use super::format::{InferredNumbers, TextFormat, TextSettings};
use super::kind::{FileKind, extension};
use super::listing::Listing;
use super::location::{is_on_share, is_remote, parse_source};
use super::pipe::{PipeCopy, is_pipe};
use super::table::{FileTable, columns_with_originals};
use super::table_format::TableFormat;
use super::text::Opener;
use super::unused_options::{Usage, warn_of_unused};
use crate::error::invalid;
use crate::json::is_text;
use crate::options::{CosmosOptions, OnBadRow};
use crate::warning::warning;

/// The locations of a table's files.
struct Files {
    listing: Listing,
    /// The temporary copy, if the location is a pipe.
    pipe: Option<Arc<PipeCopy>>,
}

impl Files {
    /// Parses the locations, which must be distinct and in one object store. A pipe must be the
    /// only location, and is copied to a temporary file.
    async fn at(locations: &[String]) -> Result<Self> {
        let mut pipe = None;
        let mut urls = Vec::new();
        for location in locations {
            pipe = PipeCopy::at(location).await?;
            let url = parse_source(
                &pipe
                    .as_ref()
                    .map_or(location.into(), |pipe| pipe.copy.path().to_string_lossy()),
            )?;
            let has_other_store = urls
                .first()
                .is_some_and(|first: &ListingTableUrl| first.object_store() != url.object_store());
            if urls.contains(&url) || has_other_store || (pipe.is_some() && locations.len() > 1) {
                return Err(invalid!(
                    "the locations of a table must be different files or folders in one store, \
                     and {location} is not"
                )
                .into());
            }
            urls.push(url);
        }
        Ok(Self {
            listing: Listing {
                locations: urls,
                kind: None,
                includes_unknown_extensions: false,
            },
            pipe,
        })
    }
}

/// Opens the table that a `CREATE EXTERNAL TABLE` describes.
pub(crate) async fn create(
    state: &dyn Session,
    command: &CreateExternalTable,
    cosmos: &CosmosOptions,
) -> Result<FileTable> {
    let files = Files::at(&command.locations).await?;
    let listed = files.listing.files(state).await?;
    open(
        state,
        files,
        listed,
        &command.file_type,
        Some(command),
        cosmos,
    )
    .await
}

/// Opens the files that a query names in place of a table. Returns `None` if there are no such
/// files, or none in a format that this module reads.
pub(crate) async fn by_name(
    state: &dyn Session,
    name: &str,
    cosmos: &CosmosOptions,
) -> Result<Option<FileTable>> {
    // A name that is no URL may be that of a table, and DataFusion reports it as missing.
    let (files, listed) = match list(state, name).await {
        Ok(found) => found,
        Err(error) if is_remote(name) || is_on_share(name) || is_pipe(name) => return Err(error),
        Err(_) => return Ok(None),
    };
    let known: Vec<&str> = listed
        .iter()
        .map(|file| extension(file.location.as_ref()).0)
        .filter(|name| FileKind::named(name).is_some())
        .collect();
    let format = match (&listed[..], known.first()) {
        (_, Some(first)) => first.to_string(),
        // A name without a dot or a slash is more likely a table that does not exist.
        ([file], None)
            if name.contains(['.', '/'])
                && file.location == *files.listing.locations[0].prefix() =>
        {
            let Some(format) = format_by_content(state, &files, file).await? else {
                return Ok(None);
            };
            format.to_owned()
        }
        _ => return Ok(None),
    };
    if known
        .iter()
        .map(|name| FileKind::named(name))
        .collect::<BTreeSet<_>>()
        .len()
        > 1
    {
        if files.listing.locations[0].get_glob().is_some() {
            return Err(invalid!(
                "{name} matches files of several formats: end the pattern in one, such as \
                 *.{format}"
            )
            .into());
        }
        warning!(
            "{name} holds files of several formats, and those like .{format} are read: to choose, \
             end it in a pattern such as *.csv"
        );
    }
    open(state, files, listed, &format, None, cosmos)
        .await
        .map(Some)
}

/// Lists the files of every format at one location.
async fn list(state: &dyn Session, location: &str) -> Result<(Files, Vec<ObjectMeta>)> {
    let files = Files::at(&[location.to_owned()]).await?;
    let listed = files.listing.files(state).await?;
    Ok((files, listed))
}

/// Detects the format of a file without a known extension, such as a pipe or a `.txt`. Returns
/// `None` for Arrow and Avro files, which are left to DataFusion.
async fn format_by_content(
    state: &dyn Session,
    files: &Files,
    file: &ObjectMeta,
) -> Result<Option<&'static str>> {
    if ["arrow", "avro"].contains(&extension(file.location.as_ref()).0) {
        return Ok(None);
    }
    let store = state
        .runtime_env()
        .object_store(&files.listing.locations[0])?;
    Opener {
        pipe: files.pipe.clone(),
        ..Opener::default()
    }
    .detect_format(&*store, file)
    .await
    .map(Some)
}

/// Builds the table, and infers its columns unless `command` declares them.
///
/// `listed` has the files of every format at the locations. Only those of `format` are kept.
async fn open(
    state: &dyn Session,
    mut files: Files,
    mut listed: Vec<ObjectMeta>,
    format: &str,
    command: Option<&CreateExternalTable>,
    cosmos: &CosmosOptions,
) -> Result<FileTable> {
    let kind = FileKind::named(format).ok_or_else(|| invalid!("{format} is no format of files"))?;
    let declared = command
        .map(|command| command.schema.inner())
        .filter(|schema| !schema.fields().is_empty());
    files.listing = Listing {
        kind: Some(kind),
        includes_unknown_extensions: declared.is_some(),
        ..files.listing
    };
    listed.retain(|file| files.listing.includes(&file.location));
    files.listing.check_has_no_mirror(&listed)?;
    if listed.is_empty() && declared.is_none() {
        let location = command
            .map(|command| command.locations.join(", "))
            .unwrap_or_default();
        return Err(invalid!(
            "there is no {format} file at {location} to infer columns from: check the path, or \
             declare them"
        )
        .into());
    }
    listed.retain(|file| file.size > 0);
    let mut partitions = partition_columns(state, &files.listing, &listed, command, declared)?;

    let store = state
        .runtime_env()
        .object_store(&files.listing.locations[0])?;
    let options = command
        .map(|command| command.options.clone())
        .unwrap_or_default();
    let mut config = ListingTableConfig::new_with_multi_paths(files.listing.locations.clone());
    let (mut numbers, mut first_error) = (InferredNumbers::default(), FirstError::default());
    let (inner, schema, converted): (Arc<dyn FileFormat>, SchemaRef, Vec<String>) = match kind {
        #[cfg(feature = "parquet")]
        FileKind::Parquet => {
            let table = super::parquet::open(state, options, &store, declared, &listed).await?;
            let adapter_factory = super::parquet::ParquetAdapterFactory {
                converted: table.converted.clone(),
                is_declared: declared.is_some(),
                _pipe: files.pipe,
            };
            config = config.with_expr_adapter_factory(Arc::new(adapter_factory));
            (table.format, table.schema, table.converted)
        }
        #[cfg(not(feature = "parquet"))]
        FileKind::Parquet => {
            return Err(invalid!("reading Parquet needs this crate's feature parquet").into());
        }
        FileKind::Json | FileKind::Csv => {
            let settings = TextSettings {
                extension: format,
                options,
                defaults: state.default_table_options(),
                cosmos,
                is_declared: declared.is_some(),
                pipe: files.pipe.clone(),
            };
            let inner = Arc::new(TextFormat::new(state, settings)?);
            let schema;
            (schema, numbers) = match declared {
                Some(schema) => (Arc::clone(schema), numbers),
                None => inner.infer(&*store, &listed, &first_error).await?,
            };
            (inner, schema, Vec::new())
        }
    };
    if let Some(command) = command {
        // The files may be mended while such a table lasts, so it does not keep the error.
        let first_error = std::mem::take(&mut first_error);
        if cosmos.write().on_bad_row != OnBadRow::Continue {
            first_error.check()?;
        }
        let usage = Usage::Table {
            is_declared: declared.is_some(),
            is_writable: files.listing.locations[0].is_collection(),
        };
        warn_of_unused(&command.options, kind, usage, &schema);
    }
    let has_documents = kind == FileKind::Json && declared.is_none();
    // An export of whole documents keeps the properties that it was partitioned by. Such columns
    // are read from the documents, and not from the folder names.
    while has_documents
        && partitions
            .last()
            .is_some_and(|(name, _)| schema.index_of(name).is_ok())
    {
        partitions.pop();
    }
    for (name, data_type) in &mut partitions {
        let in_files = schema
            .field_with_name(name)
            .ok()
            .filter(|_| declared.is_none());
        if in_files.is_some_and(|field| is_text(field.data_type())) {
            *data_type = folder_text();
        }
    }
    let mut originals = HashSet::new();
    if declared.is_none() {
        originals = columns_with_originals(kind, &schema);
        originals.retain(|column| has_documents || partitions.iter().all(|it| it.0 != *column));
    }
    let is_stored = |at: &usize| {
        partitions
            .iter()
            .all(|(name, _)| name != schema.field(*at).name())
    };
    let schema = Arc::new(
        schema.project(
            &(0..schema.fields().len())
                .filter(is_stored)
                .collect::<Vec<_>>(),
        )?,
    );

    let mut guessed = HashSet::new();
    if declared.is_none() {
        let cells = (schema.fields().iter().filter(|_| kind == FileKind::Csv))
            .map(|field| (field.name(), field.data_type()));
        let untyped = cells.chain(partitions.iter().map(|(name, data_type)| (name, data_type)));
        let untyped = untyped.filter(|(_, it)| JsonKind::of(it) != Some(JsonKind::Text));
        guessed.extend(untyped.map(|(name, _)| name.clone()));
    }

    let format = TableFormat {
        inner,
        listing: files.listing.clone(),
        converted,
    };
    let options = ListingOptions::new(Arc::new(format))
        .with_file_extension("")
        .with_table_partition_cols(partitions)
        .with_file_sort_order(
            command
                .map(|command| command.order_exprs.clone())
                .unwrap_or_default(),
        );
    config = config.with_listing_options(options).with_schema(schema);
    let mut table = ListingTable::try_new(config.clone())?;
    if let Some(command) = command {
        table = table
            .with_definition(command.definition.clone())
            .with_constraints(command.constraints.clone())
            .with_column_defaults(command.column_defaults.clone());
    }
    Ok(FileTable {
        inner: Arc::new(table),
        config,
        listing: files.listing,
        originals: Arc::new(originals),
        has_documents,
        first_error,
        guessed: Arc::new(guessed),
        numbers: numbers.sample,
        long_integers: Arc::new(numbers.long.integer_columns),
    })
}

/// Returns the table's partition columns with their types: those that `command` names, or else
/// those inferred from folder names.
fn partition_columns(
    state: &dyn Session,
    listing: &Listing,
    files: &[ObjectMeta],
    command: Option<&CreateExternalTable>,
    declared: Option<&SchemaRef>,
) -> Result<Vec<(String, DataType)>> {
    let named = command.map_or(&[][..], |command| &command.table_partition_cols);
    let infers_partitions = declared.is_none()
        && state
            .config_options()
            .execution
            .listing_table_factory_infer_partitions;
    if named.is_empty() && !infers_partitions {
        return Ok(Vec::new());
    }
    let found = listing.partition_columns(files)?;
    if !files.is_empty() && !found.starts_with(named) {
        return Err(invalid!(
            "the table is partitioned by {}, but its folders are named after [{}]",
            named.join(", "),
            found.join(", ")
        )
        .into());
    }
    let folders: Vec<_> = files.iter().map(|file| listing.folders(file)).collect();
    let column = |(level, name): (usize, &String)| {
        let values = folders
            .iter()
            .filter_map(|folders| Some(folders.get(level)?.1));
        let data_type = match (declared, infer_type(values)) {
            (Some(schema), _) => schema.field_with_name(name)?.data_type().clone(),
            (None, DataType::Utf8 | DataType::Null) => folder_text(),
            (None, inferred) => inferred,
        };
        Ok((name.clone(), data_type))
    };
    let names = if named.is_empty() { &found } else { named };
    names.iter().enumerate().map(column).collect()
}

/// The type that DataFusion gives to text in the names of folders.
fn folder_text() -> DataType {
    DataType::Dictionary(Box::new(DataType::UInt16), Box::new(DataType::Utf8))
}
