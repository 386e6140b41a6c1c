//! Loads a container by query, and saves its progress so that another run can go on with it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::Mutex;

use super::check::{check_is_source, cut_off};
use super::clean_up::id_in_name;
use super::contents::Contents;
use super::data_file::DataFile;
use super::delta::actions::Add;
use super::delta::log::LOG_FOLDER;
use super::delta::storage;
use super::document::KeyReader;
use super::file_writer::{FileWriter, on_own_thread};
use super::source::{MAX_CONCURRENT_RANGES, Source, select};
use super::state::{FORMAT_VERSION, State, parse_stored};
use super::stored_columns::StoredColumns;
use crate::cosmos::{HashRange, Page};
use crate::error::{Error, Result, invalid};
use crate::json::infer::Inference;
use crate::json::path::Path;
use crate::options::{NestedColumns, key};
use crate::plan::folder::Folder;
use crate::warning::warning;

/// The subfolder for the files that are not Delta's.
pub(crate) const PROGRESS_FOLDER: &str = "_cosmos";
const PROGRESS_FILE: &str = "load.json";
/// A range's progress is saved after this time, and then at doubling intervals up to the longest.
/// Each save ends a file.
const FIRST_SAVE: Duration = Duration::from_secs(2);
const LONGEST_SAVE_INTERVAL: Duration = Duration::from_secs(120);

/// A load that is not committed. The field names are part of the stored format.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Progress {
    format_version: u64,
    /// Its positions are from before the load, and its version is the one that the files are for.
    state: State,
    /// It rises whenever a column gets another type.
    generation: u64,
    ranges: Vec<RangeProgress>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct RangeProgress {
    #[serde(flatten)]
    hash_range: HashRange,
    /// The query's position after the documents in `files`.
    continuation: Option<String>,
    is_done: bool,
    /// Each with the generation of its columns.
    files: Vec<(Add, u64)>,
}

/// Fails unless the folder is empty, or holds only an unfinished load.
pub(super) async fn check_is_unused(folder: &Folder) -> Result<()> {
    let listing = storage::list(folder).await?;
    let folders = listing
        .common_prefixes
        .iter()
        .filter_map(|it| it.filename());
    let has_load = folders.clone().any(|name| name == PROGRESS_FOLDER);
    let files = listing
        .objects
        .iter()
        .filter_map(|it| it.location.filename());
    let is_of_load = |name: &str| {
        [PROGRESS_FOLDER, LOG_FOLDER].contains(&name)
            || id_in_name(name).is_some()
            || name.starts_with(".tmp")
    };
    match folders
        .chain(files)
        .find(|name| !(has_load && is_of_load(name)))
    {
        Some(name) => Err(invalid!(
            "{} is not a mirror, and is not empty, as it holds {name}: give the mirror a folder of its own",
            folder.display_path
        )),
        None => Ok(()),
    }
}

/// Forgets the progress of any load.
pub(super) async fn delete_progress(folder: &Folder) -> Result<()> {
    storage::delete(&folder.subfolder(PROGRESS_FOLDER), PROGRESS_FILE).await
}

/// Returns the container's documents, in files for `version`, with positions from before they were
/// read. `current` is the state of the mirror that they are to replace.
pub(super) async fn load(
    folder: &Folder,
    source: &Source,
    version: u64,
    current: Option<&State>,
) -> Result<Contents> {
    let progress = match saved_progress(folder, source, current).await? {
        Some(progress) => progress,
        None => new_progress(source, version, current).await?,
    };
    source.read_after(&progress.state);
    let nested = progress.state.options()?.mirror().nested;
    let columns = Arc::new(StoredColumns::new(&progress.state.columns, nested));
    save(folder, &progress).await?;
    let unfinished: Vec<usize> = (0..progress.ranges.len())
        .filter(|at| !progress.ranges[*at].is_done)
        .collect();
    let load = Load {
        folder,
        source,
        version: progress.state.version,
        nested,
        shared: Mutex::new((progress, columns)),
        has_failed: AtomicBool::new(false),
    };
    let loads: Vec<_> = unfinished
        .into_iter()
        .map(|at| load.load_range(at))
        .collect();
    // After a failure, every range first saves what it has.
    let outcomes: Vec<Result<()>> = stream::iter(loads)
        .buffer_unordered(source.concurrent_ranges())
        .collect()
        .await;
    if let Some(error) = outcomes.into_iter().find_map(Result::err) {
        warning!(
            "the load has kept its progress in {}: run the statement again to go on",
            folder.display_path
        );
        return Err(error);
    }

    let (mut progress, columns) = load.shared.into_inner();
    for path in &source.container().key_paths {
        progress.state.columns.ensure_column(path);
    }
    progress.generation +=
        u64::from(!StoredColumns::new(&progress.state.columns, nested).extends(&columns));
    let mut files = Vec::new();
    for (add, generation) in progress.ranges.into_iter().flat_map(|range| range.files) {
        let mut file = DataFile::from_action(add, folder)?;
        file.is_outdated = generation < progress.generation;
        files.push(file);
    }
    Contents::new(folder, progress.state, files)
}

/// Returns how many documents are in the files of an unfinished load, if there is one.
pub(super) async fn saved_documents(folder: &Folder) -> Option<u64> {
    let json = storage::read(&folder.subfolder(PROGRESS_FOLDER), PROGRESS_FILE)
        .await
        .ok()?;
    let ranges = parse_stored::<Progress>(&json, folder).ok()?.ranges;
    let files = ranges.into_iter().flat_map(|range| range.files);
    files
        .map(|(add, _)| Some(DataFile::from_action(add, folder).ok()?.rows))
        .sum()
}

/// Returns the progress of an earlier run, if it can be used.
async fn saved_progress(
    folder: &Folder,
    source: &Source,
    current: Option<&State>,
) -> Result<Option<Progress>> {
    let json = storage::read_optional(&folder.subfolder(PROGRESS_FOLDER), PROGRESS_FILE).await?;
    let Some(Ok(progress)) = json.map(|json| parse_stored::<Progress>(&json, folder)) else {
        return Ok(None);
    };
    let listing = storage::list(folder).await?;
    let names: HashSet<&str> = listing
        .objects
        .iter()
        .filter_map(|it| it.location.filename())
        .collect();
    let is_usable = check_is_source(&progress.state, folder, source, &source.details).is_ok()
        && current.is_none_or(|it| {
            it.load_versions
                .iter()
                .chain([&it.first_version])
                .all(|it| *it < progress.state.version)
        })
        && (progress.ranges.iter().flat_map(|range| &range.files))
            .all(|(add, _)| names.contains(add.path.as_str()));
    Ok(is_usable.then_some(progress))
}

async fn new_progress(source: &Source, version: u64, current: Option<&State>) -> Result<Progress> {
    let container = source.container();
    let mut state = State {
        format_version: FORMAT_VERSION,
        account: source.account.name.clone(),
        container: container.location.clone(),
        container_rid: container.rid().to_owned(),
        key_paths: container.key_paths.clone(),
        version,
        first_version: 0,
        load_versions: Vec::new(),
        committed_at: 0,
        checked_at: 0,
        default_ttl: source.expiry().default_ttl,
        options: current.map(|it| it.options.clone()).unwrap_or_default(),
        ranges: Vec::new(),
        columns: Inference::default(),
    };
    state.store_options(&source.client.options);
    // The commit decides whether the retention of earlier versions may change.
    let retention = current.and_then(|it| it.options.get_key_value(key::RETENTION.name));
    state
        .options
        .extend(retention.map(|(name, value)| (name.clone(), value.clone())));
    state.columns.ensure_column(&Path::top("id"));
    let (cut_off, ranges) = (cut_off(&state, source)?, container.ranges());
    let requests: Vec<_> = ranges
        .iter()
        .map(|it| source.positions_now(&it.hash_range, cut_off, true))
        .collect();
    state.ranges = stream::iter(requests)
        .buffered(MAX_CONCURRENT_RANGES)
        .try_concat()
        .await?;
    let not_begun = |hash_range| RangeProgress {
        hash_range,
        continuation: None,
        is_done: false,
        files: Vec::new(),
    };
    let ranges = state
        .ranges
        .iter()
        .map(|it| not_begun(it.hash_range.clone()))
        .collect();
    Ok(Progress {
        format_version: FORMAT_VERSION,
        state,
        generation: 0,
        ranges,
    })
}

async fn save(folder: &Folder, progress: &Progress) -> Result<()> {
    let json = json!(progress).to_string();
    storage::replace(
        &folder.subfolder(PROGRESS_FOLDER),
        PROGRESS_FILE,
        json.into(),
    )
    .await
}

/// A running load.
struct Load<'a> {
    folder: &'a Folder,
    source: &'a Source,
    version: u64,
    nested: NestedColumns,
    /// The progress, and the columns that its types give.
    shared: Mutex<(Progress, Arc<StoredColumns>)>,
    has_failed: AtomicBool,
}

/// The files of one range since its last save.
#[derive(Default)]
struct Unsaved {
    /// With the generation of its columns.
    writer: Option<(FileWriter, u64)>,
    files: Vec<(Add, u64)>,
}

impl Unsaved {
    async fn finish_writer(&mut self) -> Result<()> {
        if let Some((writer, generation)) = self.writer.take() {
            self.files.extend(
                writer
                    .finish()
                    .await?
                    .into_iter()
                    .map(|file| (file.add, generation)),
            );
        }
        Ok(())
    }
}

impl Load<'_> {
    async fn load_range(&self, at: usize) -> Result<()> {
        if self.has_failed.load(Ordering::Relaxed) {
            return Ok(());
        }
        let loaded = self.read_range(at).await;
        self.has_failed.fetch_or(loaded.is_err(), Ordering::Relaxed);
        loaded
    }

    async fn read_range(&self, at: usize) -> Result<()> {
        let mut range = self.shared.lock().await.0.ranges[at].clone();
        let query = |range: &RangeProgress| {
            self.source.query(
                select("*", &[]),
                &range.hash_range,
                range.continuation.clone(),
            )
        };
        let mut pages = query(&range);
        let mut next = pages.next().await;
        if range.continuation.is_some() && next.as_ref().is_err_and(Error::is_refusal) {
            warning!(
                "the range {} is loaded again, since its saved position was refused",
                range.hash_range
            );
            (range.continuation, range.files) = (None, Vec::new());
            pages = query(&range);
            next = pages.next().await;
        }
        let (mut unsaved, started, mut next_save) =
            (Unsaved::default(), Instant::now(), FIRST_SAVE);
        while let Ok(Some(page)) = next {
            range.continuation.clone_from(&pages.continuation);
            let written;
            (next, written) = futures::join!(
                pages.next(),
                self.write(page, &range.hash_range, &mut unsaved)
            );
            written?;
            if self.has_failed.load(Ordering::Relaxed) {
                break;
            }
            let is_full = unsaved
                .writer
                .as_ref()
                .is_some_and(|(it, _)| it.has_full_file());
            if is_full || started.elapsed() >= next_save {
                self.save_range(at, &mut range, &mut unsaved).await?;
                next_save = started.elapsed() + started.elapsed().min(LONGEST_SAVE_INTERVAL);
            }
        }
        range.is_done = matches!(next, Ok(None));
        self.save_range(at, &mut range, &mut unsaved).await?;
        next.map(drop)
    }

    /// Widens the columns for a page, and writes it.
    async fn write(&self, page: Page, hash_range: &HashRange, unsaved: &mut Unsaved) -> Result<()> {
        let (container, hash_range) = (Arc::clone(self.source.container()), hash_range.clone());
        let (documents, inference) = on_own_thread(move || {
            let mut inference = Inference::default();
            inference.add(&page.documents)?;
            Ok((
                KeyReader::new(&container, &hash_range).documents(&page.documents)?,
                inference,
            ))
        })
        .await?;
        let (columns, generation) = {
            let (progress, columns) = &mut *self.shared.lock().await;
            progress.state.columns.merge(inference)?;
            let wider = StoredColumns::new(&progress.state.columns, self.nested);
            progress.generation += u64::from(!wider.extends(columns));
            if wider.schema != columns.schema {
                *columns = Arc::new(wider);
            }
            (Arc::clone(columns), progress.generation)
        };
        if unsaved
            .writer
            .as_ref()
            .is_some_and(|(it, _)| !Arc::ptr_eq(&it.columns, &columns))
        {
            unsaved.finish_writer().await?;
        }
        let writer = (unsaved.writer.take()).map_or_else(
            || FileWriter::new(self.folder, self.version, &columns),
            |(it, _)| it,
        );
        unsaved.writer = Some((writer.write(documents).await?, generation));
        Ok(())
    }

    async fn save_range(
        &self,
        at: usize,
        range: &mut RangeProgress,
        unsaved: &mut Unsaved,
    ) -> Result<()> {
        unsaved.finish_writer().await?;
        range.files.append(&mut unsaved.files);
        let (progress, _) = &mut *self.shared.lock().await;
        progress.ranges[at].clone_from(range);
        save(self.folder, progress).await
    }
}
