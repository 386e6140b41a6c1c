//! Counts and saves the rows that a write leaves out. Its sink and its scans of files share this.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Mutex;

use bytes::Bytes;
use chrono::Utc;
use datafusion::execution::runtime_env::RuntimeEnv;
use serde::Serialize;
use serde_json::value::RawValue;

use super::folder::Folder;
use crate::error::{Error, Result, invalid};
use crate::json::text::push_compact;
use crate::lock::lock;
use crate::options::{CosmosOptions, key};
use crate::warning::{Warnings, warning};

/// The hidden column in which a scan of files gives the [`Origin`] of each row.
pub(crate) const ORIGIN_COLUMN: &str = "__cosmos_origin";
/// With a column's name, this makes that of a column which holds its values that do not fit its
/// declared type, as text.
pub(crate) const MISFIT_PREFIX: &str = "__misfit of ";

/// Where a row stands in a file.
#[derive(Debug, Clone)]
pub(crate) struct Origin {
    pub(crate) file: String,
    pub(crate) line: usize,
}

impl Origin {
    /// Returns the value of [`ORIGIN_COLUMN`].
    pub(crate) fn to_text(file: &str, line: usize) -> String {
        format!("{line} {file}")
    }

    pub(crate) fn from_text(text: &str) -> Option<Self> {
        let (line, file) = text.split_once(' ')?;
        Some(Self {
            line: line.parse().ok()?,
            file: file.to_owned(),
        })
    }
}

/// A row that is left out.
#[derive(Debug, Default)]
pub(crate) struct RejectedRow {
    pub(crate) error: String,
    /// The row as a document, if it can be made into one.
    pub(crate) document: Option<Bytes>,
    /// The row as its file has it, if it cannot be read.
    pub(crate) text: Option<String>,
    pub(crate) origin: Option<Origin>,
    pub(crate) id: Option<String>,
    pub(crate) key_json: Option<String>,
}

/// A line of the file. The field names are documented.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    error: &'a str,
    document: Option<Box<RawValue>>,
    text: Option<String>,
    file: Option<&'a str>,
    line: Option<usize>,
    id: Option<&'a str>,
    partition_key: Option<&'a str>,
}

impl RejectedRow {
    fn to_line(&self) -> io::Result<Vec<u8>> {
        let text = self.document.as_deref().map(String::from_utf8_lossy);
        let is_object = |json: &&str| {
            serde_json::from_str::<&RawValue>(json).is_ok_and(|it| it.get().starts_with('{'))
        };
        let document = text.as_deref().filter(is_object).map(|json| {
            let mut compact = Vec::new();
            push_compact(json.as_bytes(), &mut compact);
            serde_json::from_slice(&compact)
        });
        let mut line = serde_json::to_vec(&Line {
            error: &self.error,
            text: (self.text.clone()).or(text.filter(|_| document.is_none()).map(String::from)),
            document: document.transpose()?,
            file: self.origin.as_ref().map(|origin| origin.file.as_str()),
            line: self.origin.as_ref().map(|origin| origin.line),
            id: self.id.as_deref(),
            partition_key: self.key_json.as_deref(),
        })?;
        line.push(b'\n');
        Ok(line)
    }
}

/// The bad rows of one statement.
#[derive(Debug)]
pub(crate) struct Rejects {
    folder: Option<Folder>,
    max: Option<u64>,
    warnings: Warnings,
    found: Mutex<Found>,
}

#[derive(Debug, Default)]
struct Found {
    count: u64,
    /// The file that they go to, with its name in the folder.
    file: Option<(String, File)>,
    /// Whether the files have been read once, so that their bad rows are known.
    are_files_read: bool,
}

impl Rejects {
    pub(crate) fn new(options: &CosmosOptions, runtime: &RuntimeEnv) -> Result<Self> {
        let folder = Folder::from_option(key::REJECTS_LOCATION, options, runtime)?;
        Ok(Self {
            folder: folder.filter(|_| !options.is_preview),
            max: options.write().max_rejects,
            warnings: Warnings::current(),
            found: Mutex::default(),
        })
    }

    pub(crate) fn count(&self) -> u64 {
        lock(&self.found).count
    }

    /// Counts and saves a row. It fails if the row cannot be saved, or is one too many.
    pub(crate) fn add(&self, row: &RejectedRow) -> Result<()> {
        let mut found = lock(&self.found);
        found.count += 1;
        if let Some(folder) = &self.folder {
            (found.save(row, folder)).map_err(|error| save_error(folder, &error))?;
        }
        match self.max {
            Some(max) if found.count > max => Err(Error::Data(format!(
                "the statement has more bad rows than the {max} that write.maxRejects allows. The \
                 last: {}",
                row.error
            ))),
            _ => Ok(()),
        }
    }

    /// Like [`Self::add`], with a warning, for a record of a file that cannot be read.
    pub(crate) fn add_unreadable(&self, row: &RejectedRow) -> Result<()> {
        if lock(&self.found).are_files_read {
            return Ok(());
        }
        warning!(to: self.warnings, "{}", row.error);
        self.add(row)
    }

    /// Says that the files will be read again, whose bad rows are not to count twice.
    pub(crate) fn start_rereading(&self) {
        lock(&self.found).are_files_read = true;
    }

    /// Finishes the file, and returns its location if there is one. The count starts again.
    pub(crate) async fn finish(&self) -> Result<Option<String>> {
        let found = std::mem::take(&mut *lock(&self.found));
        let Some((folder, (name, file))) = self.folder.as_ref().zip(found.file) else {
            return Ok(None);
        };
        (folder.finish_file(&name, file).await).map_err(|error| save_error(folder, &error))?;
        Ok(Some(format!("{}/{name}", folder.display_path)))
    }
}

impl Found {
    fn save(&mut self, row: &RejectedRow, folder: &Folder) -> io::Result<()> {
        let (_, file) = match &mut self.file {
            Some(file) => file,
            none => {
                let time = Utc::now().format("%Y%m%dT%H%M%S%.3fZ");
                let name = format!("rejects-{time}-{:08x}.jsonl", fastrand::u32(..));
                let file = folder.start_file(&name)?;
                none.insert((name, file))
            }
        };
        file.write_all(&row.to_line()?)
    }
}

fn save_error(folder: &Folder, error: &dyn Display) -> Error {
    invalid!(
        "cannot save the bad rows in {}: {error}. Mend write.rejectsLocation",
        folder.display_path
    )
}
