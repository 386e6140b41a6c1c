//! A position in a feed, and the folder that keeps it.
//!
//! Each position is a new file with the next number, created only if it does not exist. That is
//! atomic in every store, and it lets just one of two readers move on.

use std::sync::Arc;

use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStore, ObjectStoreExt, PutMode};
use serde::{Deserialize, Serialize};
use url::Url;

use super::settings::FeedSettings;
use crate::cosmos::{Container, HashRange, Position, Start};
use crate::error::{Error, Result};
use crate::options::ChangeFeedMode;
use crate::options::{CosmosOptions, key};

const FORMAT_VERSION: u64 = 1;
/// Room for a hundred thousand ranges.
const MAX_FILE_BYTES: u64 = 64 * 1024 * 1024;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Checkpoint {
    format_version: u64,
    /// For people. The resource id is what is compared.
    container: String,
    container_rid: String,
    #[serde(with = "StoredMode")]
    mode: ChangeFeedMode,
    pub(super) start: Start,
    pub(super) positions: Vec<Position>,
    /// The number of the file that it came from; 0 if there was none.
    #[serde(skip)]
    pub(super) generation: u64,
}

/// How a checkpoint stores its mode. These names are part of the format.
#[derive(Serialize, Deserialize)]
#[serde(remote = "ChangeFeedMode")]
enum StoredMode {
    LatestVersion,
    AllVersionsAndDeletes,
}

#[derive(Debug, Clone)]
pub(crate) struct Folder {
    store: Arc<dyn ObjectStore>,
    path: Path,
    /// Without the URL's query, which may hold a signature.
    pub(super) shown: String,
}

impl Checkpoint {
    /// The saved position if there is one, else the start that the options give.
    pub(crate) async fn load(
        folder: Option<&Folder>,
        container: &Container,
        options: &CosmosOptions,
    ) -> Result<Self> {
        let settings = FeedSettings::new(options)?;
        let hash_ranges = HashRange::selected(options)?;
        let saved = match folder {
            Some(folder) => folder.read().await?.map(|saved| (folder, saved)),
            None => None,
        };
        let Some((folder, saved)) = saved else {
            settings.check_start()?;
            return Ok(Self {
                format_version: FORMAT_VERSION,
                container: container.location.to_string(),
                container_rid: container.rid().to_owned(),
                mode: settings.mode,
                start: settings.start,
                positions: hash_ranges
                    .into_iter()
                    .map(|hash_range| Position {
                        hash_range,
                        etag: None,
                    })
                    .collect(),
                generation: 0,
            });
        };
        let mut covered: Vec<HashRange> = saved
            .positions
            .iter()
            .map(|position| position.hash_range.clone())
            .collect();
        covered.sort();
        let flaw = if saved.container_rid != container.rid() {
            format!(
                "belongs to another container than {}: {}, with the resource id {}",
                container.location, saved.container, saved.container_rid
            )
        } else if saved.mode != settings.mode {
            format!("was made in the mode {:?}", saved.mode)
        } else if covered
            .windows(2)
            .any(|pair| pair[0].intersection(&pair[1]).is_some())
            || HashRange::union(covered) != hash_ranges
        {
            "is damaged, or was made with another partitioning.feedRangeFilter".to_owned()
        } else {
            return Ok(saved);
        };
        Err(folder.unusable(&flaw))
    }

    /// The positions, cut where the container's ranges now meet.
    pub(super) fn positions_by_range(&self, container: &Container) -> Vec<Position> {
        let parts = |position: &Position| {
            let etag = position.etag.clone();
            container
                .parts(&position.hash_range)
                .into_iter()
                .map(move |(hash_range, _)| Position {
                    hash_range,
                    etag: etag.clone(),
                })
        };
        self.positions.iter().flat_map(parts).collect()
    }

    /// Moves to new positions, and saves them if there is a folder.
    pub(crate) async fn advance(
        &mut self,
        folder: Option<&Folder>,
        mut positions: Vec<Position>,
    ) -> Result<()> {
        positions.sort_by(|a, b| a.hash_range.cmp(&b.hash_range));
        if positions == self.positions {
            return Ok(());
        }
        let next = Self {
            positions,
            generation: self.generation + 1,
            ..self.clone()
        };
        if let Some(folder) = folder {
            folder.write(&next).await?;
        }
        *self = next;
        Ok(())
    }
}

impl Folder {
    pub(crate) fn new(options: &CosmosOptions, runtime: &RuntimeEnv) -> Result<Option<Self>> {
        let Some(location) = options.change_feed().checkpoint_location.as_deref() else {
            return Ok(None);
        };
        let unusable = |why: &dyn std::fmt::Display| {
            Error::Checkpoint(format!(
                "option {} cannot be used: {why}",
                key::CHECKPOINT.name
            ))
        };
        let url = match location.contains("://") {
            true => Url::parse(location).map_err(|error| unusable(&error))?,
            false => {
                let absolute = std::path::absolute(location).map_err(|error| unusable(&error))?;
                // Parsing again resolves any `..`.
                let url = Url::from_directory_path(absolute)
                    .map_err(|()| unusable(&"it is not a path"))?;
                Url::parse(url.as_str()).map_err(|error| unusable(&error))?
            }
        };
        let store = ObjectStoreUrl::parse(&url[..url::Position::BeforePath])
            .and_then(|root| runtime.object_store(root));
        Ok(Some(Self {
            store: store.map_err(|error| unusable(&error.message()))?,
            path: Path::from_url_path(url.path()).map_err(|error| unusable(&error))?,
            shown: url[..url::Position::AfterPath]
                .trim_start_matches("file://")
                .trim_end_matches('/')
                .to_owned(),
        }))
    }

    fn file(&self, generation: u64) -> Path {
        self.path
            .clone()
            .join(format!("checkpoint-{generation:012}.json"))
    }

    /// In rising order.
    async fn generations(&self) -> Result<Vec<u64>> {
        let listing = self
            .store
            .list_with_delimiter(Some(&self.path))
            .await
            .map_err(|error| self.failed("list", &error))?;
        let number = |name: &str| {
            name.strip_prefix("checkpoint-")?
                .strip_suffix(".json")?
                .parse()
                .ok()
        };
        let mut generations: Vec<u64> = listing
            .objects
            .iter()
            .filter_map(|object| number(object.location.filename()?))
            .collect();
        generations.sort_unstable();
        Ok(generations)
    }

    async fn read(&self) -> Result<Option<Checkpoint>> {
        let Some(generation) = self.generations().await?.pop() else {
            return match self.store.head(&self.path).await {
                Ok(file) if file.size > 0 => {
                    Err(self.unusable("is a file, not a folder of checkpoints"))
                }
                _ => Ok(None),
            };
        };
        let file = match self.store.get(&self.file(generation)).await {
            Err(object_store::Error::NotFound { .. }) => return Err(self.second_reader()),
            file => file.map_err(|error| self.failed("read", &error))?,
        };
        if file.meta.size > MAX_FILE_BYTES {
            return Err(self.unusable("is damaged: it is over 64 MB"));
        }
        let bytes = file
            .bytes()
            .await
            .map_err(|error| self.failed("read", &error))?;
        let damaged = |error: serde_json::Error| self.unusable(&format!("is damaged: {error}"));
        let json: serde_json::Value = serde_json::from_slice(&bytes).map_err(damaged)?;
        if let Some(version) = json["formatVersion"]
            .as_u64()
            .filter(|version| *version != FORMAT_VERSION)
        {
            return Err(self.unusable(&format!(
                "has the format version {version}, which needs a newer release"
            )));
        }
        Ok(Some(Checkpoint {
            generation,
            ..serde_json::from_value(json).map_err(damaged)?
        }))
    }

    async fn write(&self, checkpoint: &Checkpoint) -> Result<()> {
        let file = self.file(checkpoint.generation);
        let json =
            serde_json::to_vec_pretty(checkpoint).map_err(|error| self.failed("save", &error))?;
        match self
            .store
            .put_opts(&file, json.into(), PutMode::Create.into())
            .await
        {
            Err(object_store::Error::AlreadyExists { .. }) => return Err(self.second_reader()),
            saved => saved.map_err(|error| self.failed("save", &error))?,
        };
        // A reader that is several steps ahead has already deleted the file of this number.
        let mut generations = self.generations().await?;
        let newest = generations.pop();
        for old in generations {
            // One that stays behind is harmless, and goes next time.
            let _ = self.store.delete(&self.file(old)).await;
        }
        if newest > Some(checkpoint.generation) {
            Err(self.second_reader())
        } else {
            Ok(())
        }
    }

    fn unusable(&self, flaw: &str) -> Error {
        Error::Checkpoint(format!(
            "the checkpoint at {} {flaw}. To start over from changeFeed.startFrom, delete it or set {} to a new folder",
            self.shown,
            key::CHECKPOINT.name
        ))
    }

    fn second_reader(&self) -> Error {
        Error::Checkpoint(format!(
            "another reader has moved the checkpoint at {} meanwhile, so both may have had the same changes. Give each reader a folder of its own",
            self.shown
        ))
    }

    fn failed(&self, action: &str, error: &dyn std::fmt::Display) -> Error {
        Error::Checkpoint(format!(
            "cannot {action} the checkpoint at {}: {error}",
            self.shown
        ))
    }
}
