//! Decides what an INSERT or a COPY does with each of its columns, before any request is sent.

use std::collections::HashSet;
use std::sync::{Arc, Once, OnceLock};

use datafusion::arrow::datatypes::{Field, SchemaRef};
use indexmap::IndexMap;

use super::bad_rows::describes_row;
use super::key_columns::{InputColumn, check_id_and_key_columns};
use super::patch::PatchAction;
use super::patch_config::{ColumnConfig, PatchFilter, action_for, parse_column_configs};
use super::strategy::check_strategy_options;
use crate::documents::output::WriteInput;
use crate::error::{Error, Result, invalid};
use crate::json::encoding::Encoding;
use crate::json::path::{Path, pointer_to};
use crate::json::{DOCUMENT_COLUMN, ORIGIN_RAW_BODY, RAW_BODY, is_metadata_property, is_text};
use crate::options::{CosmosOptions, WriteStrategy, key};

/// The columns that an INSERT did not name, which DataFusion fills with NULL.
#[derive(Debug, Clone, Default)]
pub(crate) struct OmittedColumns {
    pub(crate) columns: HashSet<String>,
    /// Whether `columns` may include some that the statement set to NULL. The two look the same
    /// unless this crate's analyzer rule has seen the statement before the optimizer.
    pub(crate) is_guess: bool,
    /// Whether the columns are left out instead of written as nulls, as for an inferred table.
    pub(crate) stay_absent: bool,
    /// The container's computed properties, which cannot be given and are never written.
    pub(crate) computed: Vec<String>,
}

/// The role of each input column and the checked options, shared by all batches of a write.
#[derive(Debug)]
pub(crate) struct WritePlan {
    pub(super) strategy: WriteStrategy,
    pub(super) encoding: Encoding,
    /// The paths of the container's partition key.
    pub(super) key_paths: Vec<Path>,
    /// The columns of the key that may well be text, although they have another type.
    pub(super) guessed_keys: Vec<String>,
    /// Those of `guessed_keys` that are written as text, once the container has been asked.
    pub(super) text_keys: OnceLock<Vec<String>>,
    /// The paths of the key whose NULL may stand for an absent property.
    pub(super) never_absent_keys: Vec<Path>,
    pub(super) null_key_warning: Once,
    /// The positions of the columns that become properties, except `ttl`.
    pub(super) data_columns: Vec<usize>,
    /// The columns that hold JSON text, which is stored as it is.
    pub(super) json_columns: HashSet<String>,
    /// The column that holds whole documents, in place of the data columns.
    pub(super) raw_column: Option<usize>,
    /// For each data column, limits to one the warning that a raw body was written in its place.
    pub(super) unwritten_warnings: Vec<Once>,
    /// Limits to one the warning that numeric ids are stored as text.
    pub(super) numeric_id_warning: Once,
    /// Whether any row may have a time to live.
    pub(super) may_set_ttl: bool,
    pub(super) etag_column: Option<usize>,
    pub(super) ttl_column: Option<usize>,
    /// The option `write.ttl`, for rows that have no time to live of their own.
    pub(super) default_ttl: Option<i64>,
    /// How each column patches a document, under the strategies that patch or merge.
    pub(super) configs: IndexMap<String, ColumnConfig>,
    /// The patch action of a column that has no config.
    pub(super) default_action: Option<PatchAction>,
    pub(super) filter: Option<Arc<PatchFilter>>,
    /// Whether each job keeps its row, since bad rows are saved.
    pub(super) keeps_rows: bool,
}

impl WritePlan {
    /// Plans the write of rows with this schema, or fails if the columns or options do not suit it.
    pub(super) fn new(
        schema: &SchemaRef,
        key_paths: &[Path],
        options: &CosmosOptions,
        omitted: &OmittedColumns,
        input: &WriteInput,
    ) -> Result<Arc<Self>> {
        let strategy = options.write().strategy;
        check_strategy_options(options, strategy)?;
        let mut seen = HashSet::new();
        if let Some(duplicate) = schema
            .fields()
            .iter()
            .find(|field| !seen.insert(field.name()))
        {
            return Err(invalid!(
                "two columns are named {}: give one another name with AS",
                duplicate.name()
            ));
        }
        let is_given = |field: &Field| !omitted.columns.contains(field.name());
        let find = |name: &str| {
            schema
                .fields()
                .find(name)
                .filter(|(_, field)| is_given(field))
        };
        let find_text = |name: &str| match find(name) {
            Some((_, field)) if !is_text(field.data_type()) && !field.data_type().is_null() => {
                Err(invalid!(
                    "column {name} must be text, not {}: write CAST({name} AS VARCHAR)",
                    field.data_type()
                ))
            }
            found => Ok(found.map(|(at, _)| at)),
        };
        if let Some(name) = omitted.computed.iter().find(|name| find(name).is_some()) {
            return Err(invalid!("{name} is a computed property: leave it out"));
        }
        let raw_column = find_text(DOCUMENT_COLUMN)?
            .or(find_text(RAW_BODY)?)
            .or(find_text(ORIGIN_RAW_BODY)?);
        if let Some(view) = &input.view {
            // The view of an empty file has only `id`, so its key columns are not checked.
            let key_paths = if view.fields().len() > 1 {
                key_paths
            } else {
                &[]
            };
            check_id_and_key_columns(key_paths, |name| {
                Some(InputColumn {
                    field: view.field_with_name(name).ok()?,
                    is_json: true,
                })
            })?;
        } else if raw_column.is_none() {
            find_text("id")?;
            check_id_and_key_columns(key_paths, |name| {
                Some(InputColumn {
                    field: find(name)?.1.as_ref(),
                    is_json: input.json_columns.contains(name),
                })
            })?;
        }
        let is_address = |name: &String| {
            name == "id" || key_paths.iter().any(|path| path.0.first() == Some(name))
        };
        let is_data = |field: &Field| match field.name() {
            name if is_metadata_property(name)
                || [ORIGIN_RAW_BODY, DOCUMENT_COLUMN].contains(&name.as_str())
                || omitted.computed.contains(name)
                || describes_row(name)
                || name == "ttl" =>
            {
                false
            }
            name if strategy.deletes() => is_address(name),
            _ => is_given(field) || !(strategy.keeps_other_properties() || omitted.stay_absent),
        };
        if let Some(column) = omitted
            .columns
            .iter()
            .min()
            .filter(|_| omitted.is_guess && strategy.keeps_other_properties())
        {
            return Err(invalid!(
                "column {column} is NULL in every row, and would erase its property. Leave it out \
                 of the table, or run the INSERT unprepared in a CosmosSession, which can tell \
                 whether it was named"
            ));
        }
        let (configs, default_action) = match strategy {
            WriteStrategy::ItemBulkUpdate => (
                parse_column_configs(
                    key::MERGE_COLUMNS,
                    options.write().merge_columns.as_str(),
                    Some(PatchAction::Merge),
                )?,
                Some(PatchAction::Merge),
            ),
            _ => (
                parse_column_configs(
                    key::PATCH_COLUMNS,
                    options.write().patch_columns.as_str(),
                    None,
                )?,
                action_for(options.write().patch_operation),
            ),
        };
        let encoding = input
            .encoding
            .clone()
            .unwrap_or_else(|| Encoding::new(options));
        encoding.set_key_paths(key_paths);
        let data_columns: Vec<usize> = (0..schema.fields().len())
            .filter(|at| is_data(schema.field(*at)))
            .collect();
        let has_ttl_column = find("ttl").is_some()
            || input
                .view
                .as_ref()
                .is_some_and(|view| view.index_of("ttl").is_ok());
        let is_key = |name: &&String| *name != "id" && key_paths.iter().any(|path| path.is(name));
        let is_never_absent = |path: &&Path| {
            (path.0.first()).is_some_and(|it| input.never_absent_columns.contains(it))
        };
        let mut plan = Self {
            strategy,
            encoding,
            key_paths: key_paths.to_vec(),
            guessed_keys: input
                .guessed_columns
                .iter()
                .filter(is_key)
                .cloned()
                .collect(),
            text_keys: OnceLock::new(),
            never_absent_keys: key_paths.iter().filter(is_never_absent).cloned().collect(),
            null_key_warning: Once::new(),
            unwritten_warnings: data_columns.iter().map(|_| Once::new()).collect(),
            numeric_id_warning: Once::new(),
            may_set_ttl: (has_ttl_column || options.is_set(key::TTL)) && !strategy.deletes(),
            data_columns,
            json_columns: input.json_columns.clone(),
            raw_column,
            etag_column: find_text("_etag")?,
            ttl_column: find("ttl")
                .map(|(at, _)| at)
                .filter(|_| !strategy.deletes()),
            default_ttl: options.write().ttl,
            configs,
            default_action,
            keeps_rows: options.write().rejects_location.is_some(),
            filter: options
                .write()
                .patch_filter
                .as_deref()
                .map(PatchFilter::parse)
                .transpose()?
                .map(Arc::new),
        };
        if strategy == WriteStrategy::ItemDeleteIfNotModified
            && plan
                .etag_column
                .or(raw_column.filter(|_| input.view.is_none()))
                .is_none()
        {
            return Err(invalid!(
                "ItemDeleteIfNotModified needs the column _etag: set \
                 read.inferSchema.includeSystemProperties on the source"
            ));
        }
        if strategy.keeps_other_properties() {
            plan.check_configs_against_view(input.view.as_ref())?;
            plan.complete_configs(schema)?;
        }
        Ok(Arc::new(plan))
    }

    /// Fails if a config names a column that the view of whole documents lacks. The documents may
    /// have such a property, but it is more likely a typo.
    fn check_configs_against_view(&self, view: Option<&SchemaRef>) -> Result<()> {
        let is_missing = |(name, config): &(&String, &ColumnConfig)| {
            config.needs_value() && view.is_some_and(|view| view.index_of(name).is_err())
        };
        self.configs
            .iter()
            .find(is_missing)
            .map_or(Ok(()), |(name, _)| Err(not_a_column(name)))
    }

    /// Gives every input column a config, and checks them all.
    fn complete_configs(&mut self, schema: &SchemaRef) -> Result<()> {
        let columns: Vec<&Field> = self
            .data_columns
            .iter()
            .chain(&self.ttl_column)
            .map(|at| schema.field(*at))
            .collect();
        for (name, config) in &self.configs {
            if config.needs_value()
                && self.raw_column.is_none()
                && !columns.iter().any(|column| column.name() == name)
            {
                return Err(not_a_column(name));
            }
            if config.action.is_some()
                && self.is_immutable(&config.path)
                && config.path != pointer_to(name)
            {
                return Err(invalid!(
                    "{} cannot be patched: it is the id, the partition key or a system property",
                    config.path
                ));
            }
        }
        for column in columns.into_iter().filter(|_| self.raw_column.is_none()) {
            let config = self.config(column.name());
            let is_changed = config.action.is_some() && !self.is_immutable(&config.path);
            if is_changed
                && config.action == Some(PatchAction::Increment)
                && !column.data_type().is_numeric()
                && !config.is_raw_json
                && !self.json_columns.contains(column.name())
            {
                return Err(invalid!(
                    "column {} is {}, and an increment needs a number",
                    column.name(),
                    column.data_type()
                ));
            }
            if config.is_raw_json && !is_text(column.data_type()) {
                return Err(invalid!(
                    "column {} is marked rawJson, so it must be text",
                    column.name()
                ));
            }
            // Unless it has a config, `ttl` is set whether or not the document had one.
            if column.name() != "ttl" {
                self.configs.insert(column.name().clone(), config);
            }
        }
        Ok(())
    }

    /// Returns a column's config, or the default one if it has none.
    pub(super) fn config(&self, column: &str) -> ColumnConfig {
        self.configs
            .get(column)
            .cloned()
            .unwrap_or_else(|| ColumnConfig::top_level(column, self.default_action))
    }

    /// Whether a JSON pointer names what no patch may change: the id, the partition key or a system
    /// property.
    pub(super) fn is_immutable(&self, pointer: &str) -> bool {
        pointer == "/id"
            || pointer.get(1..).is_some_and(is_metadata_property)
            || self.key_paths.iter().any(|path| path.pointer() == pointer)
    }

    /// Whether the write can add documents, which a scan of the same container might then find.
    pub(super) fn creates_documents(&self) -> bool {
        !self.strategy.deletes() && !self.strategy.patches()
    }
}

fn not_a_column(name: &str) -> Error {
    invalid!("the column configs name {name}, which is not a column of the input")
}
