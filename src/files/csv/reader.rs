//! Infers the columns of CSV files, and reads their rows.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use indexmap::IndexMap;

use super::batch::Columns;
use super::cells::{Layout, Seen, common_type};
use super::file::CsvFile;
use super::options::Options;
use crate::error::invalid;
use crate::files::text::Opener;
use crate::json::infer::MAX_COLUMNS;
use crate::json::original::HIDDEN;
use crate::lock::lock;

#[derive(Debug)]
pub(crate) struct CsvReader {
    pub(crate) options: Arc<Options>,
    /// Declared columns may pair with a file's by position.
    is_declared: bool,
    layouts: Mutex<HashMap<Path, (ObjectMeta, Arc<Layout>)>>,
}

impl CsvReader {
    pub(crate) fn new(options: Options, is_declared: bool) -> Self {
        Self {
            options: Arc::new(options),
            is_declared,
            layouts: Mutex::default(),
        }
    }

    /// The columns of all the files, paired by name.
    pub(crate) async fn infer(
        &self,
        opener: &Opener,
        store: &dyn ObjectStore,
        files: &[ObjectMeta],
    ) -> Result<Schema> {
        let mut columns: IndexMap<String, DataType> = IndexMap::new();
        for file in files {
            for (name, reading) in self.layout(opener, store, file).await?.iter() {
                let known = columns.entry(name.clone()).or_insert(DataType::Null);
                *known = common_type(known, &reading.data_type);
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
        Ok(Schema::new(
            columns.into_iter().map(field).collect::<Vec<_>>(),
        ))
    }

    async fn layout(
        &self,
        opener: &Opener,
        store: &dyn ObjectStore,
        meta: &ObjectMeta,
    ) -> Result<Arc<Layout>> {
        if let Some((_, layout)) = lock(&self.layouts)
            .get(&meta.location)
            .filter(|(known, _)| known == meta)
        {
            return Ok(Arc::clone(layout));
        }
        let options = &self.options;
        let mut csv = CsvFile::open(opener.open(store, &meta.location).await?, options).await?;
        if csv.dialect.names.len() > MAX_COLUMNS
            || csv
                .dialect
                .names
                .iter()
                .any(|name| name.starts_with(HIDDEN))
        {
            return Err(invalid!(
                "{} has over {MAX_COLUMNS} columns, or one whose name begins with {HIDDEN}",
                csv.file.name
            )
            .into());
        }
        let (mut seen, mut scratch) = (
            vec![Seen::default(); csv.dialect.names.len()],
            String::new(),
        );
        let (mut rows, most) = (0, options.common.schema_infer_max_rec.unwrap_or(usize::MAX));
        while rows < most
            && csv
                .next_rows(|record, _| {
                    rows += 1;
                    for (at, seen) in seen
                        .iter_mut()
                        .enumerate()
                        .take(record.len())
                        .filter(|_| rows <= most)
                    {
                        let cell = options.cell(record, at).map_or("", str::trim);
                        if !cell.is_empty() {
                            seen.add(cell, &mut scratch);
                        }
                    }
                })
                .await?
        {}
        let layout = Arc::new(self.settle(&csv, &seen));
        lock(&self.layouts).insert(meta.location.clone(), (meta.clone(), Arc::clone(&layout)));
        Ok(layout)
    }

    fn settle(&self, csv: &CsvFile, seen: &[Seen]) -> Layout {
        let (chosen, delimiter) = (self.options.decimal_separator, csv.dialect.syntax.delimiter);
        // Where commas also part the cells, "38,40" may as well be a list.
        let has_commas =
            (delimiter != b',' || self.is_declared) && seen.iter().any(Seen::proves_decimal_comma);
        // Semicolons are mostly used where `1.234` is over a thousand.
        let doubts_points =
            delimiter == b';' && !has_commas && !seen.iter().any(Seen::proves_decimal_point);
        let mut layout = Layout::new();
        for (at, (name, seen)) in csv.dialect.names.iter().zip(seen).enumerate() {
            let mut reading = seen.reading(chosen, has_commas);
            // With no rows to go by, cells are text.
            if self.options.common.schema_infer_max_rec == Some(0) {
                reading.data_type = DataType::Utf8;
            }
            let is_in_doubt = (reading.is_ambiguous && !self.is_declared)
                || (seen.proves_decimal_comma() && !has_commas)
                || (doubts_points && seen.may_have_points_between_thousands());
            if is_in_doubt && chosen.is_none() {
                csv.file.warn(&format!("number {name}"), || {
                    format!(
                        "column {name} holds {}, which is ambiguous and is read as {}: to choose, set \
                         format.decimal_separator to '.' or ','",
                        seen.example.as_deref().unwrap_or_default(),
                        if reading.data_type.is_numeric() { "a fraction" } else { "text" }
                    )
                });
            }
            if let Some(cell) = seen
                .placeholder_among_numbers()
                .filter(|_| !self.is_declared)
            {
                csv.file.warn(&format!("placeholder {name}"), || {
                    format!("column {name} is read as text, since it holds '{cell}' among its numbers: to read that as NULL, set format.null_value")
                });
            }
            // A delimiter at the end of each row makes no column.
            if !(reading.data_type.is_null() && csv.dialect.unnamed.contains(&at)) {
                layout.insert(name.clone(), reading);
            }
        }
        layout
    }

    /// `wanted` are some of the `table`'s columns.
    pub(crate) async fn batches(
        &self,
        opener: &Opener,
        store: &dyn ObjectStore,
        meta: &ObjectMeta,
        table: &Schema,
        wanted: SchemaRef,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let layout = self.layout(opener, store, meta).await?;
        let csv = CsvFile::open(opener.open(store, &meta.location).await?, &self.options).await?;
        let columns = Columns::new(
            &csv,
            &layout,
            table,
            self.is_declared,
            wanted,
            Arc::clone(&self.options),
        )?;
        let batches = stream::try_unfold((csv, columns), |(mut csv, columns)| async move {
            Ok(columns
                .next_batch(&mut csv)
                .await?
                .map(|batch| (batch, (csv, columns))))
        });
        Ok(batches.boxed())
    }
}
