//! A position in a feed, and the folder that keeps it.
//!
//! Each position is a new file with the next number, created only if it does not exist. That is
//! atomic in every store, and it lets just one of two readers move on.

use serde::{Deserialize, Serialize};

use super::folder::CheckpointFile;
pub(crate) use super::folder::Folder;
use super::settings::FeedSettings;
use crate::cosmos::{Container, HashRange, Position, Start};
use crate::error::Result;
use crate::options::{ChangeFeedMode, CosmosOptions};

const FORMAT_VERSION: u64 = 1;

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

impl Checkpoint {
    /// The saved position if there is one, else the start that the options give.
    pub(crate) async fn load(
        folder: Option<&Folder>,
        container: &Container,
        options: &CosmosOptions,
    ) -> Result<Self> {
        let settings = FeedSettings::new(options)?;
        let hash_ranges = HashRange::selected(options)?;
        let file = match folder {
            Some(folder) => folder.read_latest().await?.map(|file| (folder, file)),
            None => None,
        };
        let Some((folder, file)) = file else {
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
        let saved = Self::parse(&file, folder)?;
        let mut covered: Vec<HashRange> = saved
            .positions
            .iter()
            .map(|position| position.hash_range.clone())
            .collect();
        covered.sort();
        let problem = if saved.container_rid != container.rid() {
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
        Err(folder.unusable_error(&problem))
    }

    fn parse(file: &CheckpointFile, folder: &Folder) -> Result<Self> {
        let damaged =
            |error: serde_json::Error| folder.unusable_error(&format!("is damaged: {error}"));
        let json: serde_json::Value = serde_json::from_slice(&file.contents).map_err(damaged)?;
        if let Some(version) = json["formatVersion"].as_u64()
            && version != FORMAT_VERSION
        {
            return Err(folder.unusable_error(&format!(
                "has the format version {version}, which needs a newer release"
            )));
        }
        Ok(Self {
            generation: file.generation,
            ..serde_json::from_value(json).map_err(damaged)?
        })
    }

    /// The positions, cut where the container's ranges now meet.
    pub(super) fn positions_by_range(&self, container: &Container) -> Vec<Position> {
        let split_by_range = |position: &Position| {
            let etag = position.etag.clone();
            container
                .parts(&position.hash_range)
                .into_iter()
                .map(move |(hash_range, _)| Position {
                    hash_range,
                    etag: etag.clone(),
                })
        };
        self.positions.iter().flat_map(split_by_range).collect()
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
            let json = serde_json::to_vec_pretty(&next)
                .map_err(|error| folder.io_error("save", &error))?;
            folder.write(next.generation, json).await?;
        }
        *self = next;
        Ok(())
    }
}
