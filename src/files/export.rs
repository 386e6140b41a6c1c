//! Plans a `COPY ... TO` a file or a folder.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::datasource::file_format::csv::CsvFormatFactory;
use datafusion::datasource::file_format::json::JsonFormatFactory;
use datafusion::datasource::file_format::{FileFormat, file_type_to_format};
use datafusion::datasource::physical_plan::{FileGroup, FileOutputMode, FileSinkConfig};
use datafusion::error::Result;
use datafusion::logical_expr::dml::{CopyTo, InsertOp};
use datafusion::physical_plan::ExecutionPlan;

use super::format::{TextFormat, TextSettings};
use super::kind::{COMPRESSIONS, FileKind, extension};
use super::location::parse_target;
use super::pipe::is_pipe;
use super::publish::plan_write;
use super::unused_options::{Usage, warn_of_unused};
use crate::error::invalid;
use crate::options::{CosmosOptions, key};
use crate::warning::warning;

const KEEP_PARTITION_COLUMNS: &str = "execution.keep_partition_by_columns";
const SINGLE_FILE: &str = "single_file_output";

/// A `COPY` to files, with its format and options resolved.
pub(crate) struct Export {
    copy: CopyTo,
    /// The name of the format, such as `jsonl`.
    format: String,
    /// The statement's options that are meant for the format.
    options: HashMap<String, String>,
    /// The session's options, overridden by the statement's serialization options.
    pub(crate) cosmos: CosmosOptions,
    /// Whether partition columns are written into the files, as well as into folder names.
    pub(crate) keeps_partition_columns: bool,
    mode: FileOutputMode,
}

impl Export {
    /// Resolves the format and options of a `COPY`. `cosmos` and `keeps_partition_columns` are the
    /// session's settings, which the statement may override.
    pub(crate) fn new(
        copy: &CopyTo,
        cosmos: CosmosOptions,
        keeps_partition_columns: bool,
    ) -> Result<Self> {
        let (mut format, (inner, compression)) =
            (copy.file_type.get_ext(), extension(&copy.output_url));
        let is_text = |format: &str| {
            matches!(
                FileKind::named(format),
                Some(FileKind::Json | FileKind::Csv)
            )
        };
        if COMPRESSIONS.iter().any(|(name, ..)| *name == format) {
            if !is_text(inner) {
                return Err(invalid!(
                    "only JSON and CSV can be compressed whole: end the name as in .json.{format} \
                     or .csv.{format}, or add STORED AS"
                )
                .into());
            }
            format = inner.to_lowercase();
        }
        let mut options = copy.options.clone();
        if let Some(compression) = compression.filter(|_| is_text(&format)) {
            options
                .entry("format.compression".to_owned())
                .or_insert_with(|| compression.get_variant().to_string());
        }
        let mut flag = |name: &str| {
            let given = options
                .remove(name)
                .or_else(|| options.remove(&format!("format.{name}")));
            given
                .map(|text| {
                    text.trim()
                        .parse::<bool>()
                        .map_err(|_| invalid!("option {name} takes true or false, not '{text}'"))
                })
                .transpose()
        };
        let keeps_partition_columns =
            flag(KEEP_PARTITION_COLUMNS)?.unwrap_or(keeps_partition_columns);
        let mode = match flag(SINGLE_FILE)? {
            None => FileOutputMode::Automatic,
            Some(true) => FileOutputMode::SingleFile,
            Some(false) => FileOutputMode::Directory,
        };
        let is_ours = |name: &String, _: &mut String| {
            FileKind::named(&format) == Some(FileKind::Json)
                && [key::INCLUSION, key::DATE_MODE]
                    .iter()
                    .any(|key| name.ends_with(&key.name.to_lowercase()))
        };
        let cosmos = cosmos.merge(&CosmosOptions::from_pairs(options.extract_if(is_ours))?);
        Ok(Self {
            copy: copy.clone(),
            format,
            options,
            cosmos,
            keeps_partition_columns,
            mode,
        })
    }

    /// Returns the export's format, or `None` for one that only DataFusion knows.
    pub(crate) fn kind(&self) -> Option<FileKind> {
        FileKind::named(&self.format)
    }

    /// Returns the physical plan that writes `input` to the target.
    pub(crate) async fn plan(
        &self,
        state: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let factory = file_type_to_format(&self.copy.file_type)?;
        let format: Arc<dyn FileFormat> = match self.kind() {
            Some(FileKind::Json | FileKind::Csv) => {
                // `DataFrame::write_csv` and `write_json` keep their options in the factory.
                let mut defaults = state.default_table_options();
                if let Some(csv) = factory.downcast_ref::<CsvFormatFactory>() {
                    defaults.csv = csv.options.clone().unwrap_or(defaults.csv);
                } else if let Some(json) = factory.downcast_ref::<JsonFormatFactory>() {
                    defaults.json = json.options.clone().unwrap_or(defaults.json);
                }
                let (extension, options, cosmos) =
                    (self.format.as_str(), self.options.clone(), &self.cosmos);
                let settings = TextSettings {
                    extension,
                    options,
                    defaults,
                    cosmos,
                    is_declared: false,
                    pipe: None,
                };
                Arc::new(TextFormat::new(state, settings)?)
            }
            _ => factory.create(state, &self.options)?,
        };
        if let Some(kind) = self.kind() {
            warn_of_unused(&self.options, kind, Usage::Export, &input.schema());
        }
        if self.mode == FileOutputMode::SingleFile && !self.copy.partition_by.is_empty() {
            warning!("the option {SINGLE_FILE} has no effect beside PARTITIONED BY: leave it out");
        }
        let name = &self.copy.output_url;
        if is_pipe(name) {
            return Err(invalid!(
                "COPY writes files, and {name} is a pipe or a device: run the query itself, with \
                 the shell's --format"
            )
            .into());
        }
        let target = parse_target(name)?;
        let config = FileSinkConfig {
            original_url: name.clone(),
            object_store_url: target.object_store(),
            file_group: FileGroup::default(),
            table_paths: vec![target],
            output_schema: input.schema(),
            table_partition_cols: self
                .copy
                .partition_by
                .iter()
                .map(|name| (name.clone(), DataType::Null))
                .collect(),
            insert_op: InsertOp::Append,
            keep_partition_by_columns: self.keeps_partition_columns,
            file_extension: format.get_ext(),
            file_output_mode: self.mode,
        };
        let order = input
            .properties()
            .output_ordering()
            .cloned()
            .map(Into::into);
        // Beside a column that the files hold as text, folders are read as text too.
        let reads_folders_back =
            !self.keeps_partition_columns || self.kind() == Some(FileKind::Csv);
        plan_write(&*format, input, state, config, order, reads_folders_back).await
    }
}
