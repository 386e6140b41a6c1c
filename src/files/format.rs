//! The `FileFormat` for JSON and CSV, in tables and in exports.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{GetExt, Statistics};
use datafusion::config::{ConfigFileType, TableOptions};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::physical_plan::{FileScanConfig, FileSinkConfig, FileSource};
use datafusion::datasource::sink::DataSinkExec;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_datasource::TableSchema;

use super::bad_records::FirstError;
use super::csv::{self, CsvReader, CsvSerializer};
use super::json::{self, JsonSerializer};
use super::kind::FileKind;
use super::long_numbers::LongNumbers;
use super::pipe::PipeCopy;
use super::sink::{Serializer, TextSink};
use super::source::{TextReader, TextSource, TextSyntax};
use super::text::{Opener, encoding_named};
use crate::error::invalid;
use crate::json::DecodeOptions;
use crate::json::encoding::Encoding;
use crate::json::infer::SampledNumbers;
use crate::options::CosmosOptions;

/// Reads and writes either JSON or CSV files.
#[derive(Debug)]
pub(super) struct TextFormat {
    reader: Arc<TextReader>,
    extension: String,
    /// How values are written as JSON. The character encoding is in the reader's [`Opener`].
    encoding: Encoding,
    compression: FileCompressionType,
    compression_level: Option<u32>,
    /// Whether a table reads the files with declared columns.
    is_declared: bool,
}

/// What inference has seen of the numbers in JSON or CSV files.
#[derive(Default)]
pub(super) struct InferredNumbers {
    /// It is empty for CSV.
    pub(super) sample: Arc<SampledNumbers>,
    pub(super) long: LongNumbers,
}

/// The settings from which a [`TextFormat`] is built.
pub(super) struct TextSettings<'a> {
    /// The format's name, such as `tsv`.
    pub(super) extension: &'a str,
    /// The statement's `format.*` options.
    pub(super) options: HashMap<String, String>,
    /// The defaults that `options` override.
    pub(super) defaults: TableOptions,
    /// The session's options, which give the rules for decoding and encoding JSON.
    pub(super) cosmos: &'a CosmosOptions,
    /// Whether the table's columns are declared rather than inferred.
    pub(super) is_declared: bool,
    pub(super) pipe: Option<Arc<PipeCopy>>,
}

impl TextFormat {
    pub(super) fn new(state: &dyn Session, settings: TextSettings<'_>) -> Result<Self> {
        let TextSettings {
            extension,
            mut options,
            mut defaults,
            cosmos,
            is_declared,
            pipe,
        } = settings;
        let encoding = options
            .remove("format.encoding")
            .map(|label| encoding_named(&label))
            .transpose()?;
        let (syntax, compression, compression_level) =
            if FileKind::named(extension) == Some(FileKind::Csv) {
                let is_tsv = extension.eq_ignore_ascii_case("tsv");
                let default_delimiter = if is_tsv { b'\t' } else { b',' };
                let options = csv::Options::new(state, defaults, options, default_delimiter)?;
                let (compression, level) = (
                    options.builtin.compression,
                    options.builtin.compression_level,
                );
                (
                    TextSyntax::Csv(Box::new(CsvReader::new(options, is_declared))),
                    compression,
                    level,
                )
            } else {
                defaults.set_config_format(ConfigFileType::JSON);
                defaults.alter_with_string_hash_map(&options)?;
                let json = defaults.json;
                let decode_options = DecodeOptions {
                    allows_duplicates: true,
                    reads_quoted_numbers: is_declared,
                    ..DecodeOptions::new(cosmos)
                };
                let sample_size = json.schema_infer_max_rec.unwrap_or(usize::MAX);
                (
                    TextSyntax::Json {
                        decode_options,
                        sample_size,
                        is_array: !json.newline_delimited,
                    },
                    json.compression,
                    json.compression_level,
                )
            };
        let opener = Opener {
            encoding,
            pipe,
            warned: Arc::default(),
        };
        Ok(Self {
            reader: Arc::new(TextReader {
                opener,
                syntax,
                pool: Arc::clone(&state.runtime_env().memory_pool),
                cores: state.config().target_partitions(),
            }),
            extension: extension.to_lowercase(),
            encoding: Encoding::for_file(cosmos),
            compression: compression.into(),
            compression_level,
            is_declared,
        })
    }

    /// Infers the columns of some files, and warns of numbers that they would round. It passes over
    /// the records that cannot be read, and keeps the first one's error, unless there are no others.
    pub(super) async fn infer(
        &self,
        store: &dyn ObjectStore,
        files: &[ObjectMeta],
        first_error: &FirstError,
    ) -> Result<(SchemaRef, InferredNumbers)> {
        let TextReader {
            opener,
            syntax,
            cores,
            ..
        } = self.reader.as_ref();
        let mut numbers = InferredNumbers::default();
        let mut schema;
        match syntax {
            TextSyntax::Csv(csv) => {
                (schema, numbers.long) =
                    csv.infer(opener, store, files, *cores, first_error).await?;
            }
            TextSyntax::Json { sample_size, .. } => {
                let inference =
                    json::infer(opener, store, files, *sample_size, *cores, first_error).await?;
                numbers.sample = Arc::new(inference.numbers());
                numbers.long = LongNumbers::in_sample(&numbers.sample);
                schema = json::columns(&inference);
            }
        }
        numbers.long.warn_of_rounded();
        // Files without columns get an `id` column, so that an empty export can still be loaded
        // into a container.
        if schema.fields().is_empty() {
            schema = Schema::new(vec![Field::new("id", DataType::Utf8, true)]);
        }
        Ok((Arc::new(schema), numbers))
    }
}

#[async_trait]
impl FileFormat for TextFormat {
    fn get_ext(&self) -> String {
        self.extension.clone()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        Ok(format!("{}{}", self.extension, compression.get_ext()))
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        Some(self.compression)
    }

    async fn infer_schema(
        &self,
        _: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        Ok(self.infer(&**store, files, &FirstError::default()).await?.0)
    }

    async fn infer_stats(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        _: &ObjectMeta,
    ) -> Result<Statistics> {
        Ok(Statistics::new_unknown(&schema))
    }

    async fn create_physical_plan(
        &self,
        state: &dyn Session,
        mut config: FileScanConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if let Some(rejects) = state.config().get_extension()
            && let Some(source) = config.file_source.downcast_ref::<TextSource>()
            && let Some(source) = source.rejecting_to(rejects)
        {
            config.file_source = Arc::new(source);
        }
        Ok(DataSourceExec::from_data_source(config))
    }

    async fn create_writer_physical_plan(
        &self,
        input: Arc<dyn ExecutionPlan>,
        _: &dyn Session,
        mut config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if config.insert_op != InsertOp::Append {
            return Err(invalid!(
                "a table of files can only be added to: use INSERT INTO, or COPY to replace a file"
            )
            .into());
        }
        if self
            .reader
            .opener
            .encoding
            .is_some_and(|encoding| encoding != encoding_rs::UTF_8)
        {
            return Err(
                invalid!("files are always written as UTF-8: leave out format.encoding").into(),
            );
        }
        let encoding = self.encoding.clone();
        let serializer: Arc<dyn Serializer> = match &self.reader.syntax {
            &TextSyntax::Json { is_array, .. } => Arc::new(JsonSerializer { encoding, is_array }),
            TextSyntax::Csv(csv) => Arc::new(CsvSerializer::new(
                Arc::clone(&csv.options),
                encoding,
                self.is_declared,
            )?),
        };
        config.file_extension = self.get_ext_with_compression(&self.compression)?;
        let (compression, compression_level) = (self.compression, self.compression_level);
        let sink = TextSink {
            config: Arc::new(config),
            serializer,
            compression,
            compression_level,
        };
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), order)))
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        Arc::new(TextSource::new(Arc::clone(&self.reader), schema))
    }
}
