//! Infers the columns of CSV files, and reads their rows.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::object_store::{self, ObjectMeta, ObjectStore};
use futures::TryStreamExt;
use futures::future::join_all;
use futures::stream::BoxStream;
use indexmap::IndexMap;

use super::batch::BatchReader;
use super::cells::{ColumnStats, FileColumns, common_type};
use super::file::CsvFile;
use super::options::Options;
use crate::error::invalid;
use crate::files::bad_records::{FirstError, OnBadRecord};
use crate::files::chunks::{Chunk, ChunkParser, Extent, FILES_AT_ONCE, ParseResult, parse_chunks};
use crate::files::long_numbers::LongNumbers;
use crate::files::text::{Opener, TextFile};
use crate::json::infer::MAX_COLUMNS;
use crate::json::original::HIDDEN_PREFIX;
use crate::json::path::Path;
use crate::lock::lock;

/// Reads the CSV files of one table.
#[derive(Debug)]
pub(crate) struct CsvReader {
    pub(crate) options: Arc<Options>,
    /// Whether the table's columns are declared. If so, they may pair with a file's by position.
    is_declared: bool,
    /// The columns inferred from each file. An entry is valid while the file's metadata is
    /// unchanged.
    inferred: Mutex<HashMap<object_store::path::Path, (ObjectMeta, Inferred)>>,
}

/// The columns of one file, and its first row that cannot be read.
type Inferred = (Arc<FileColumns>, FirstError);

impl CsvReader {
    pub(crate) fn new(options: Options, is_declared: bool) -> Self {
        Self {
            options: Arc::new(options),
            is_declared,
            inferred: Mutex::default(),
        }
    }

    /// Infers the table's schema from all of its files, whose columns pair by name.
    pub(in crate::files) async fn infer(
        &self,
        opener: &Opener,
        store: &dyn ObjectStore,
        files: &[ObjectMeta],
        cores: usize,
        first_error: &FirstError,
    ) -> Result<(Schema, LongNumbers)> {
        let mut columns: IndexMap<String, DataType> = IndexMap::new();
        let mut long = HashSet::new();
        for files in files.chunks(FILES_AT_ONCE) {
            let extent = Extent::all(cores, files.len());
            let inferred =
                (files.iter()).map(|file| self.file_columns(opener, store, file, extent));
            for inferred in join_all(inferred).await {
                let (file_columns, error) = inferred?;
                first_error.merge(&error);
                for (name, column_format) in file_columns.iter() {
                    let known = columns.entry(name.clone()).or_insert(DataType::Null);
                    *known = common_type(known, &column_format.data_type);
                    long.extend(column_format.is_long.then(|| name.clone()));
                }
            }
        }
        if columns.values().all(DataType::is_null) {
            first_error.check()?;
        }
        let mut long_numbers = LongNumbers::default();
        for (name, data_type) in &columns {
            if long.contains(name) && data_type.is_numeric() {
                long_numbers.add(&Path::top(name), data_type.is_integer());
            }
        }
        let field = |(name, data_type): (String, DataType)| {
            Field::new(
                name,
                if data_type.is_null() {
                    DataType::Utf8
                } else {
                    data_type
                },
                true,
            )
        };
        let fields: Vec<Field> = columns.into_iter().map(field).collect();
        Ok((Schema::new(fields), long_numbers))
    }

    /// Returns the columns of one file, from the cache or else by reading the file.
    async fn file_columns(
        &self,
        opener: &Opener,
        store: &dyn ObjectStore,
        meta: &ObjectMeta,
        extent: Extent,
    ) -> Result<Inferred> {
        if let Some((_, inferred)) = lock(&self.inferred)
            .get(&meta.location)
            .filter(|(known, _)| known == meta)
        {
            return Ok(inferred.clone());
        }
        let mut file = opener.open(store, &meta.location).await?;
        let csv = Arc::new(CsvFile::open(&mut file, &self.options).await?);
        if csv.dialect.names.len() > MAX_COLUMNS
            || csv
                .dialect
                .names
                .iter()
                .any(|name| name.starts_with(HIDDEN_PREFIX))
        {
            return Err(invalid!(
                "{} has over {MAX_COLUMNS} columns, or one whose name begins with {HIDDEN_PREFIX}",
                csv.label.name
            )
            .into());
        }
        let first_error = FirstError::default();
        let stats = self.collect_stats(file, &csv, extent, &first_error).await?;
        let inferred = (Arc::new(self.decide_formats(&csv, &stats)), first_error);
        lock(&self.inferred).insert(meta.location.clone(), (meta.clone(), inferred.clone()));
        Ok(inferred)
    }

    /// Reads the rows that columns are inferred from, and returns the statistics of each column.
    async fn collect_stats(
        &self,
        file: TextFile,
        csv: &Arc<CsvFile>,
        mut extent: Extent,
        first_error: &FirstError,
    ) -> Result<Vec<ColumnStats>> {
        extent.max_records = (self.options.builtin.schema_infer_max_rec).unwrap_or(usize::MAX);
        let collector = StatsCollector {
            csv: Arc::clone(csv),
            options: Arc::clone(&self.options),
        };
        let mut stats = vec![ColumnStats::default(); csv.dialect.names.len()];
        let mut parts = parse_chunks(
            file,
            collector,
            extent,
            OnBadRecord::Remember(first_error.clone()),
        );
        while let Some(part) = parts.try_next().await? {
            for (column, later) in stats.iter_mut().zip(part) {
                column.merge(later);
            }
        }
        Ok(stats)
    }

    /// Decides the type and decimal separator of each column, and warns where they are ambiguous.
    fn decide_formats(&self, csv: &CsvFile, stats: &[ColumnStats]) -> FileColumns {
        let (chosen, delimiter) = (self.options.decimal_separator, csv.dialect.syntax.delimiter);
        // If the delimiter is a comma too, a quoted "38,40" may be a list rather than a number.
        let has_decimal_commas = (delimiter != b',' || self.is_declared)
            && stats.iter().any(ColumnStats::requires_decimal_comma);
        // Semicolons are mostly used in locales where the point in `1.234` separates thousands.
        let points_are_ambiguous = delimiter == b';'
            && !has_decimal_commas
            && !stats.iter().any(ColumnStats::requires_decimal_point);
        let mut file_columns = FileColumns::new();
        for (at, (name, stats)) in csv.dialect.names.iter().zip(stats).enumerate() {
            let mut column_format = stats.column_format(chosen, has_decimal_commas);
            // If no rows are sampled, every column is text.
            if self.options.builtin.schema_infer_max_rec == Some(0) {
                column_format.data_type = DataType::Utf8;
            }
            let needs_warning = (column_format.is_ambiguous && !self.is_declared)
                || (stats.requires_decimal_comma() && !has_decimal_commas)
                || (points_are_ambiguous && stats.may_use_point_for_thousands());
            if needs_warning && chosen.is_none() {
                csv.label.warn(&format!("number {name}"), || {
                    format!(
                        "column {name} holds {}, which is ambiguous and is read as {}: to choose, \
                         set format.decimal_separator to '.' or ','",
                        stats.example.as_deref().unwrap_or_default(),
                        if column_format.data_type.is_numeric() {
                            "a fraction"
                        } else {
                            "text"
                        }
                    )
                });
            }
            if let Some(cell) = stats
                .placeholder_among_numbers()
                .filter(|_| !self.is_declared)
            {
                csv.label.warn(&format!("placeholder {name}"), || {
                    format!(
                        "column {name} is read as text, since it holds '{cell}' among its \
                         numbers: to read that as NULL, set format.null_value"
                    )
                });
            }
            // A delimiter at the end of each row does not add a column.
            if !(column_format.data_type.is_null() && csv.dialect.unnamed.contains(&at)) {
                file_columns.insert(name.clone(), column_format);
            }
        }
        file_columns
    }

    /// Streams one file as batches of `projected`, which are some of the columns of `table`.
    pub(in crate::files) async fn batches(
        &self,
        opener: &Opener,
        store: &dyn ObjectStore,
        meta: &ObjectMeta,
        (table, projected): (&Schema, SchemaRef),
        extent: Extent,
        on_bad_record: OnBadRecord,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (file_columns, first_error) = self.file_columns(opener, store, meta, extent).await?;
        if matches!(on_bad_record, OnBadRecord::Fail) {
            first_error.check()?;
        }
        let mut file = opener.open(store, &meta.location).await?;
        let reader = BatchReader::new(
            CsvFile::open(&mut file, &self.options).await?,
            &file_columns,
            table,
            self.is_declared,
            projected,
            Arc::clone(&self.options),
        )?;
        Ok(parse_chunks(file, reader, extent, on_bad_record))
    }
}

/// Collects the statistics of each column in a chunk.
struct StatsCollector {
    csv: Arc<CsvFile>,
    options: Arc<Options>,
}

impl ChunkParser for StatsCollector {
    type Output = Vec<ColumnStats>;
    type State = ();

    fn first_state(&self) {}

    fn guess_boundary(&self, text: &[u8]) -> Option<usize> {
        self.csv.guess_boundary(text)
    }

    fn parse(&self, chunk: &Chunk, (): (), max_rows: usize) -> ParseResult<Self> {
        let mut stats = vec![ColumnStats::default(); self.csv.dialect.names.len()];
        let mut scratch = String::new();
        let parsed = self.csv.for_each_row(chunk, max_rows, |record, _| {
            for (at, column) in stats.iter_mut().enumerate().take(record.len()) {
                let cell = self.options.cell(record, at).map_or("", str::trim);
                if !cell.is_empty() {
                    column.add(cell, &mut scratch);
                }
            }
        });
        Ok(parsed.with_output(stats))
    }
}
