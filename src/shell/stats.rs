//! `--stats`: a line of JSON for each statement.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::failure::Failure;
use super::progress::Progress;
use crate::CosmosOptions;
use crate::frontend::statements::Statement;

/// The file that the lines are added to.
pub(crate) struct StatsFile {
    path: PathBuf,
    file: File,
}

/// One statement. The field names are documented.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    /// It is left out if it may hold a secret.
    statement: Option<&'a str>,
    line: Option<usize>,
    verb: Option<&'a str>,
    status: &'static str,
    error: Option<&'a str>,
    rows: usize,
    documents_read: u64,
    documents_changed: u64,
    documents_inserted: u64,
    documents_replaced: u64,
    documents_updated: u64,
    documents_deleted: u64,
    documents_unconfirmed: u64,
    request_charge: f64,
    seconds: f64,
}

impl StatsFile {
    pub(crate) fn open(path: &Path) -> Result<Self, Failure> {
        let file = File::options().create(true).append(true).open(path);
        Ok(Self {
            file: file.map_err(|error| unwritable(path, &error))?,
            path: path.to_owned(),
        })
    }

    /// Adds the line of a statement that has ended. One that could not be planned has no verb.
    pub(crate) fn add(
        &self,
        statement: Statement<'_>,
        verb: Option<&str>,
        progress: &Progress,
        failure: Option<&Failure>,
    ) -> Result<(), Failure> {
        let usage = progress.usage();
        let (status, error) = match failure {
            None => ("ok", None),
            Some(Failure::Error(message)) => ("failed", Some(message.as_str())),
            Some(_) => ("cancelled", None),
        };
        let line = Line {
            statement: Some(statement.sql.trim())
                .filter(|sql| !CosmosOptions::mentions_secret(sql)),
            line: statement.line,
            verb,
            status,
            error,
            rows: progress.rows,
            documents_read: usage.documents_read,
            documents_changed: usage.documents_written,
            documents_inserted: usage.documents_created,
            documents_replaced: usage.documents_replaced,
            documents_updated: usage.documents_updated,
            documents_deleted: usage.documents_deleted,
            documents_unconfirmed: usage.documents_unconfirmed,
            request_charge: (usage.request_charge * 1000.0).round() / 1000.0,
            seconds: progress.clock.elapsed().as_millis() as f64 / 1000.0,
        };
        let mut json = serde_json::to_vec(&line).map_err(std::io::Error::from)?;
        json.push(b'\n');
        ((&self.file).write_all(&json)).map_err(|error| unwritable(&self.path, &error))
    }
}

fn unwritable(path: &Path, error: &std::io::Error) -> Failure {
    format!("cannot write the statistics to {}: {error}", path.display()).into()
}
