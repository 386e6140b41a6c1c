//! Checks that no two documents of a backup become one under another partition key.

use datafusion::execution::TaskContext;
use futures::TryStreamExt;
use roaring::RoaringTreemap;

use crate::cosmos::Location;
use crate::error::{Error, Result, counted, excerpt};
use crate::json::path::Path;
use crate::json::raw;
use crate::json::text::{parse_float, push_float};
use crate::mirror::{Contents, on_own_thread};
use crate::transfer::files::with_cure;
use crate::transfer::fingerprints::{Fingerprint, Fingerprints, KeyPaths};
use crate::warning::warning;

/// How many files are read at a time, when nothing is written.
pub(super) const CONCURRENT_READS: usize = 4;
/// The most documents that a message names.
pub(super) const MAX_NAMED: usize = 5;

/// Fails if documents would merge, and warns of those that lack the key.
pub(super) async fn check_new_key(
    contents: &Contents,
    paths: &[Path],
    target: &Location,
    task: &TaskContext,
) -> Result<()> {
    contents.verify_checksums().await.map_err(with_cure)?;
    let (key_paths, mut fingerprints, mut without_key) =
        (KeyPaths::new(paths), Fingerprints::new(task), 0);
    let own_paths = key_paths.clone();
    let mut batches = contents.documents(CONCURRENT_READS, move |row, json| {
        let key = own_paths.key_of(json);
        let mut fingerprint = Fingerprint::new(&as_hashed(&key), b"", 0);
        fingerprint.place = row;
        (fingerprint, raw::items(&key).any(|level| level == b"{}"))
    });
    while let Some(batch) = batches.try_next().await? {
        for (fingerprint, lacks_key) in batch {
            fingerprints.push(fingerprint)?;
            without_key += u64::from(lacks_key);
        }
    }
    let (merged, examples) = on_own_thread(|| {
        let (mut groups, mut merged, mut examples) =
            (fingerprints.into_groups()?, 0, RoaringTreemap::new());
        while let Some(group) = groups.next()? {
            if group.len() > 1 {
                merged += group.len();
                examples.extend((examples.len() < MAX_NAMED as u64).then_some(group[0].place));
            }
        }
        Ok((merged, examples))
    })
    .await?;
    let key_name = paths
        .iter()
        .map(Path::pointer)
        .collect::<Vec<_>>()
        .join(",");
    if merged > 0 {
        let names = contents
            .clone()
            .with_only(&examples)
            .documents(1, move |_, json| document_name(&key_paths.key_of(json)));
        return Err(Error::Data(format!(
            "under the partition key {key_name} of {target}, {merged} documents would share their id and key \
             with another, and replace each other, such as {}. Choose another key, or give them ids of their \
             own in the source and back it up again",
            names.try_concat().await?.join(", ")
        )));
    }
    if without_key > 0 {
        let documents = counted(without_key, "document");
        warning!(
            "{key_name} is missing, or is an object or an array, in {documents} of {}. In {target}, those that lack a key \
             share a logical partition, which holds 20 GB, and the service may refuse the others",
            contents.rows()
        );
    }
    Ok(())
}

/// Returns a key with its numbers as doubles, which is how the service hashes them.
fn as_hashed(key: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(key.len());
    for level in raw::items(key) {
        match parse_float(level) {
            Some(number) => push_float(number, &mut out),
            None => out.extend_from_slice(level),
        }
        out.push(b',');
    }
    out
}

/// Names a document in a message, given its id and partition key as a JSON array.
pub(super) fn document_name(key: &[u8]) -> String {
    let mut levels = raw::items(key).map(String::from_utf8_lossy);
    let id = levels.next().unwrap_or_default();
    format!(
        "{} with the key [{}]",
        excerpt(&id),
        excerpt(&levels.collect::<Vec<_>>().join(","))
    )
}
