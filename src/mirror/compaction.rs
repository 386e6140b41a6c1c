//! Rewrites the files that are outdated, small, or full of deleted rows. It sends no request.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};

use super::contents::Contents;
use super::data_file::{DataFile, shared_texts};
use super::document::Document;
use super::file_writer::{FILE_JSON_BYTES, FileWriter};
use super::stored_columns::{EPK, KEY};
use crate::error::Result;
use crate::json::RAW_BODY;

/// A file is rewritten once one in this many of its rows is deleted.
const DELETED_SHARE: u64 = 5;
/// Small files are merged once there are this many of like size, so a row is rewritten only a few
/// times on its way into a large file.
const MERGED_FILES: usize = 8;
const CONCURRENT_REWRITES: usize = 4;

/// Returns 1, 2 or 3 for ever smaller files, and 0 for one that is large enough.
fn size_class(file: &DataFile) -> u32 {
    let per_full_file = FILE_JSON_BYTES / file.summary.json_bytes.max(1);
    per_full_file.max(1).ilog(MERGED_FILES).min(3)
}

/// Rewrites the files that need it. Without deletion vectors, every file with a deleted row does.
pub(super) async fn compact(contents: &mut Contents, has_deletion_vectors: bool) -> Result<()> {
    let mut files = std::mem::take(&mut contents.files);
    files.retain(|file| file.live_rows() > 0);
    let mut class_sizes = BTreeMap::<u32, usize>::new();
    for file in &files {
        *class_sizes.entry(size_class(file)).or_default() += 1;
    }
    let (mut groups, mut small) = (Vec::new(), Vec::new());
    for file in files {
        let (class, deleted) = (size_class(&file), file.deleted.len());
        let needs_rewrite = file.is_outdated
            || (deleted > 0 && (!has_deletion_vectors || deleted * DELETED_SHARE >= file.rows))
            || (class > 0 && class_sizes[&class] >= MERGED_FILES);
        match class {
            _ if !needs_rewrite => contents.files.push(file),
            0 => groups.push(vec![file]),
            _ => small.push(file),
        }
    }
    // A file within one range is counted without being read, so neighbours go together.
    small.sort_by(|a, b| a.summary.min_epk.cmp(&b.summary.min_epk));
    groups.push(small);
    let rewrites: Vec<_> = groups
        .into_iter()
        .map(|group| rewrite(contents, group))
        .collect();
    let rewritten: Vec<DataFile> = (stream::iter(rewrites)
        .buffered(CONCURRENT_REWRITES)
        .try_concat())
    .await?;
    contents.files.extend(rewritten);
    Ok(())
}

/// Writes the live rows of some files to new ones, decoding their columns again.
async fn rewrite(contents: &Contents, files: Vec<DataFile>) -> Result<Vec<DataFile>> {
    let mut writer = FileWriter::new(&contents.folder, contents.next_version(), &contents.columns);
    for file in files {
        // The new file would give any damage a right checksum.
        file.verify_checksum(&contents.folder).await?;
        let mut batches = file.read(&contents.folder, &[RAW_BODY, KEY, EPK]).await?;
        while let Some(rows) = batches.try_next().await? {
            let (json, key, epk) = (
                shared_texts(rows.text(RAW_BODY)?),
                rows.text(KEY)?,
                rows.text(EPK)?,
            );
            let documents = (rows.live())
                .map(|at| {
                    Document::new(json[at].clone(), key.value(at).into(), epk.value(at).into())
                })
                .collect::<Result<_>>()?;
            writer = writer.write(documents).await?;
        }
    }
    writer.finish().await
}
