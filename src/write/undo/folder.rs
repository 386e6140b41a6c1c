//! The undo folder, which has a numbered subfolder for each statement.

use std::fmt::Display;

use bytes::Bytes;
use chrono::{SecondsFormat, Utc};
use datafusion::execution::runtime_env::RuntimeEnv;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::cosmos::Location;
use crate::error::{Error, Result, invalid};
use crate::options::{CosmosOptions, key};
use crate::plan::folder::Folder;

/// The version of the stored format. A statement of any other version is refused.
pub(super) const FORMAT_VERSION: u64 = 1;
const HEADER_FILE: &str = "statement.json";
const END_FILE: &str = "end.json";
/// The size limit of a file. A part is far smaller, unless it is not one of ours.
const MAX_FILE_BYTES: u64 = 1024 * 1024 * 1024;

/// What a statement was, and where it ran. The field names are part of the stored format.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    pub(super) format_version: u64,
    /// Its SQL, or only its verb if that is not known or may hold a secret.
    pub(crate) statement: String,
    pub(crate) started_at: String,
    pub(crate) endpoint: String,
    #[serde(flatten)]
    pub(crate) location: Location,
    pub(crate) container_rid: String,
}

/// How a statement ended. One that was killed, or is still running, has no end.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct End {
    pub(super) parts: usize,
    /// The writes that it has counted.
    pub(crate) documents: u64,
    /// The writes that may have been applied, which include those.
    pub(super) records: u64,
    pub(super) is_complete: bool,
}

#[derive(Debug, Clone)]
pub(crate) struct UndoFolder(Folder);

impl UndoFolder {
    /// Returns the folder that the options name, if they name one.
    pub(crate) fn from_options(
        options: &CosmosOptions,
        runtime: &RuntimeEnv,
    ) -> Result<Option<Self>> {
        Ok(Folder::from_option(key::UNDO_LOCATION, options, runtime)?.map(Self))
    }

    pub(crate) fn display_path(&self) -> &str {
        &self.0.display_path
    }

    /// Lists the numbers of the statements, in ascending order.
    pub(crate) async fn numbers(&self) -> Result<Vec<u64>> {
        let listing = (self.0.list().await).map_err(|error| io_error("list", &self.0, &error))?;
        let names = (listing.common_prefixes.iter()).filter_map(|path| path.filename());
        let number = |name: &str| name.parse().ok().filter(|it| name == subfolder_name(*it));
        let mut numbers: Vec<u64> = names.filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Makes the subfolder for a new statement. Each concurrent one gets a number of its own.
    pub(super) async fn add_statement(&self, header: &Header) -> Result<(u64, StatementFiles)> {
        const MAX_ATTEMPTS: u64 = 1000;
        let last = self.numbers().await?.pop().unwrap_or(0);
        for number in (1..=MAX_ATTEMPTS).map(|step| last.saturating_add(step)) {
            let files = StatementFiles(self.0.subfolder(&subfolder_name(number)));
            if files.create_json(HEADER_FILE, header).await? {
                return Ok((number, files));
            }
        }
        Err(io_error("save", &self.0, &"every number is taken"))
    }

    /// Reads what is known of a statement. Returns `None` if it has saved no document.
    pub(crate) async fn statement(&self, number: u64) -> Result<Option<SavedStatement>> {
        let files = StatementFiles(self.0.subfolder(&subfolder_name(number)));
        let listing = (files.0.list().await).map_err(|error| io_error("list", &files.0, &error))?;
        let (mut parts, mut end) = (Vec::new(), None);
        let has_file =
            |name: &str| (listing.objects.iter()).any(|it| it.location.filename() == Some(name));
        for file in &listing.objects {
            let name = file.location.filename().unwrap_or_default();
            if file.size > MAX_FILE_BYTES {
                return Err(files.damage_error(format!("{name} is over the limit of 1 GB")));
            } else if name == END_FILE {
                end = Some(files.read_json::<End>(END_FILE).await?);
            } else if let Some(part) = Part::named(name) {
                parts.push((part, file.size));
            }
        }
        if parts.is_empty() && end.as_ref().is_none_or(|end| end.parts == 0) {
            return Ok(None);
        }
        if !has_file(HEADER_FILE) {
            return Err(files.damage_error(format!("{HEADER_FILE} is missing")));
        }
        parts.sort_unstable();
        Ok(Some(SavedStatement {
            undo: [
                UndoProgress::Done,
                UndoProgress::PartlyDone,
                UndoProgress::Started,
            ]
            .into_iter()
            .find(|progress| has_file(&progress.file_name(end.as_ref(), parts.len()))),
            number,
            header: files.read_header().await?,
            end,
            parts,
            files,
        }))
    }
}

/// Returns the time as the files have it.
pub(super) fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Secs, true)
}

fn subfolder_name(number: u64) -> String {
    format!("{number:06}")
}

fn io_error(action: &str, folder: &Folder, error: &dyn Display) -> Error {
    let path = &folder.display_path;
    invalid!("cannot {action} the undo files at {path}: {error}")
}

/// A file of records. Its name has its size, so that a listing shows whether it is whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::write) struct Part {
    /// The first is 1.
    pub(super) number: usize,
    pub(super) bytes: u64,
}

impl Part {
    fn named(name: &str) -> Option<Self> {
        let (number, bytes) =
            (name.strip_prefix("part-")?.strip_suffix(".jsonl")?).split_once('-')?;
        Some(Self {
            number: number.parse().ok()?,
            bytes: bytes.parse().ok()?,
        })
    }

    pub(in crate::write) fn name(self) -> String {
        format!("part-{:06}-{}.jsonl", self.number, self.bytes)
    }
}

/// The subfolder of one statement.
#[derive(Debug, Clone)]
pub(in crate::write) struct StatementFiles(Folder);

impl StatementFiles {
    /// Creates a file. Returns false if it exists.
    async fn create(&self, name: &str, contents: Bytes) -> Result<bool> {
        (self.0.create(name, contents).await).map_err(|error| io_error("save", &self.0, &error))
    }

    async fn create_json(&self, name: &str, value: &(impl Serialize + Sync)) -> Result<bool> {
        let json = serde_json::to_string_pretty(value);
        let json = json.map_err(|error| io_error("save", &self.0, &error))?;
        self.create(name, (json + "\n").into()).await
    }

    /// Only this statement writes here, so a part that exists is from an earlier attempt of the same
    /// request.
    pub(super) async fn add_part(&self, number: usize, records: Bytes) -> Result<()> {
        let bytes = records.len() as u64;
        let name = Part { number, bytes }.name();
        self.create(&name, records).await.map(drop)
    }

    pub(super) async fn add_end(&self, end: &End) -> Result<()> {
        self.create_json(END_FILE, end).await.map(drop)
    }

    pub(in crate::write) async fn read(&self, name: &str) -> Result<Bytes> {
        (self.0.read(name).await).map_err(|error| io_error("read", &self.0, &error))
    }

    async fn read_json<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        serde_json::from_slice(&self.read(name).await?)
            .map_err(|error| self.damage_error(format!("in {name}, {error}")))
    }

    /// The version is checked first, since a newer format may not parse.
    async fn read_header(&self) -> Result<Header> {
        let json: serde_json::Value = self.read_json(HEADER_FILE).await?;
        if let Some(version) = json["formatVersion"].as_u64()
            && version != FORMAT_VERSION
        {
            return Err(invalid!(
                "the undo files at {} have the format version {version}, which needs a newer release",
                self.0.display_path
            ));
        }
        serde_json::from_value(json)
            .map_err(|error| self.damage_error(format!("in {HEADER_FILE}, {error}")))
    }

    pub(in crate::write) fn damage_error(&self, problem: String) -> Error {
        invalid!(
            "the undo files at {} are damaged: {problem}. Put a whole copy in their place, or move \
             that folder away to undo earlier statements",
            self.0.display_path
        )
    }
}

/// How far a statement's undo has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::write) enum UndoProgress {
    Started,
    /// It has ended, but has left some documents as they are, and named them in a warning.
    PartlyDone,
    Done,
}

impl UndoProgress {
    /// Returns the name of the file that records it. An undo before the statement's end may miss
    /// later writes, so its file counts only for the parts that it has seen.
    fn file_name(self, end: Option<&End>, parts: usize) -> String {
        let name = match self {
            Self::Started => "undo-started",
            Self::PartlyDone => "partly-undone",
            Self::Done => "undone",
        };
        match end {
            Some(_) => name.to_owned(),
            None => format!("{name}-{parts}"),
        }
    }
}

/// A statement that has saved documents.
#[derive(Debug)]
pub(crate) struct SavedStatement {
    pub(crate) number: u64,
    pub(crate) header: Header,
    pub(crate) end: Option<End>,
    /// Its files of records in order, each with the size that it has now.
    parts: Vec<(Part, u64)>,
    undo: Option<UndoProgress>,
    pub(in crate::write) files: StatementFiles,
}

impl SavedStatement {
    /// Whether it may have changed a document, and has not been undone.
    pub(crate) fn can_be_undone(&self) -> bool {
        matches!(self.undo, None | Some(UndoProgress::Started))
            && self.end.as_ref().is_none_or(|end| end.records > 0)
    }

    /// Whether every write of it is known to have been taken back. One that did not finish may have
    /// had writes in flight.
    pub(crate) fn is_wholly_undone(&self) -> bool {
        self.undo == Some(UndoProgress::Done)
            && self.end.as_ref().is_some_and(|end| end.is_complete)
    }

    /// Returns the word for it in `SHOW UNDO`.
    pub(crate) fn state(&self) -> &'static str {
        match (self.undo, &self.end) {
            (Some(UndoProgress::Done), _) => "undone",
            (Some(UndoProgress::PartlyDone), _) => "partly undone",
            (Some(UndoProgress::Started), _) => "undo stopped or running",
            (None, Some(end)) if end.is_complete => "finished",
            (None, Some(_)) => "stopped",
            (None, None) => "killed or running",
        }
    }

    /// Returns its parts, and fails unless all are there and whole.
    pub(in crate::write) fn whole_parts(&self) -> Result<Vec<Part>> {
        let expected = (self.end.as_ref()).map_or(0, |end| end.parts);
        let check = |at: usize| match self.parts.get(at) {
            Some((part, _)) if part.number != at + 1 => Err(format!("part {} is missing", at + 1)),
            None => Err(format!("part {} is missing", at + 1)),
            Some((part, size)) if part.bytes != *size => {
                Err(format!("{} has {size} bytes", part.name()))
            }
            Some((part, _)) => Ok(*part),
        };
        let parts: Result<_, _> = (0..expected.max(self.parts.len())).map(check).collect();
        parts.map_err(|problem| self.files.damage_error(problem))
    }

    pub(in crate::write) async fn record_undo(&self, progress: UndoProgress) -> Result<()> {
        let name = progress.file_name(self.end.as_ref(), self.parts.len());
        let time = format!("{}\n", now());
        self.files.create(&name, time.into()).await.map(drop)
    }
}
