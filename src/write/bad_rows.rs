//! Reads the columns that a query adds under `write.onBadRow = Continue`: where each row stands in
//! its file, and the values that do not fit their declared types.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch, StringArray};

use super::input::MakeJobs;
use super::limits::data_error;
use super::patch::{Change, PatchAction};
use super::versions::patched;
use crate::error::{Result, excerpt};
use crate::json::path::pointer_to;
use crate::plan::rejects::{MISFIT_PREFIX, ORIGIN_COLUMN};

/// Whether a column is one of those, and so no property.
pub(super) fn describes_row(column: &str) -> bool {
    column == ORIGIN_COLUMN || column.starts_with(MISFIT_PREFIX)
}

/// Has each job, and each bad row, keep its origin.
pub(super) fn with_origins(make_jobs: MakeJobs) -> MakeJobs {
    Arc::new(move |batch| {
        let mut jobs = make_jobs(batch)?;
        let column = batch.column_by_name(ORIGIN_COLUMN);
        let Some(origins) = column.and_then(|it| it.as_string_opt::<i32>()).cloned() else {
            return Ok(jobs);
        };
        Ok(Box::new(move |row| {
            let mut job = jobs(row)?;
            let input = match &mut job {
                Ok(job) => &mut job.input,
                Err(bad_row) => &mut bad_row.input,
            };
            input.get_or_insert_default().origin =
                origins.is_valid(row).then(|| origins.value(row).to_owned());
            Some(job)
        }))
    })
}

/// The values of one batch that do not fit, by the name and the type of their column.
pub(super) struct Misfits(Vec<(String, String, StringArray)>);

impl Misfits {
    pub(super) fn of(batch: &RecordBatch) -> Self {
        let columns = batch.schema_ref().fields().iter().zip(batch.columns());
        let misfits = columns.filter_map(|(field, values)| {
            let name = field.name().strip_prefix(MISFIT_PREFIX)?;
            let data_type = batch.column_by_name(name)?.data_type().to_string();
            Some((name.to_owned(), data_type, values.as_string_opt()?.clone()))
        });
        Self(misfits.collect())
    }

    /// Fails if the row has such a value. Its document then gets those values, as text.
    pub(super) fn check(&self, row: usize, document: &mut Vec<u8>) -> Result<()> {
        let found = || self.0.iter().filter(|(.., values)| values.is_valid(row));
        let Some((name, data_type, values)) = found().next() else {
            return Ok(());
        };
        let change = |(name, _, values): &(String, String, StringArray)| Change {
            action: PatchAction::Set,
            path: pointer_to(name),
            value: serde_json::Value::from(values.value(row))
                .to_string()
                .into(),
        };
        if let Ok(given) = patched(document, &found().map(change).collect::<Vec<_>>()) {
            *document = given.into();
        }
        let value = excerpt(values.value(row));
        data_error(format!("column {name} is {data_type}, but holds '{value}'"))
    }
}
