//! A document as a row of a mirror, and the changes that the feed reports.

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use serde_json::Value;

use crate::cosmos::{Container, HashRange};
use crate::error::{Error, Result};
use crate::json::documents::{Documents, parse, push_key};
use crate::json::path::Path;
use crate::json::raw;

/// The first half of the SHA-256 of a document's key, by which its row is found.
pub(super) type KeyHash = u128;

/// The `ttl` of a document that never expires.
pub(super) const NEVER: i64 = -1;

/// One version of a document.
#[derive(Debug, Clone)]
pub(super) struct Document {
    pub(super) json: Bytes,
    /// A JSON array of its id and the levels of its partition key. Equal keys have equal text.
    pub(super) key: String,
    pub(super) key_hash: KeyHash,
    /// The hash of its partition key, in the form of [`HashRange::hex_bounds`].
    pub(super) epk: String,
    pub(super) ts: i64,
    pub(super) etag: Option<String>,
    /// Its own time to live. One that the service would refuse counts as [`NEVER`].
    pub(super) ttl: Option<i64>,
}

/// What has happened to a document.
pub(super) enum Change {
    Written(Document),
    Deleted(KeyHash),
}

impl Change {
    pub(super) fn key_hash(&self) -> KeyHash {
        match self {
            Self::Written(document) => document.key_hash,
            Self::Deleted(key_hash) => *key_hash,
        }
    }
}

impl Document {
    pub(super) fn new(json: Bytes, key: String, epk: String) -> Result<Self> {
        let (mut ts, mut etag, mut ttl) = (None, None, None);
        for member in raw::members(&json) {
            match member.name().as_ref() {
                "_ts" => ts = whole_number(member.value),
                "_etag" => etag = parse(member.value).ok(),
                "ttl" => ttl = own_ttl(member.value),
                _ => {}
            }
        }
        Ok(Self {
            ts: ts.ok_or_else(|| Error::Data(format!("the document {key} has no _ts")))?,
            key_hash: hash_of(&key),
            json,
            key,
            epk,
            etag,
            ttl,
        })
    }
}

/// Reads the value of a document's `ttl`.
pub(crate) fn own_ttl(json: &[u8]) -> Option<i64> {
    let is_valid = |ttl: &i64| (1..=i32::MAX.into()).contains(ttl);
    (json != b"null").then(|| whole_number(json).filter(is_valid).unwrap_or(NEVER))
}

pub(crate) fn whole_number(json: &[u8]) -> Option<i64> {
    let number: f64 = parse(json).ok()?;
    (number.fract() == 0.0).then_some(number as i64)
}

pub(super) fn hash_of(key: &str) -> KeyHash {
    let digest = digest(&SHA256, key.as_bytes());
    let first_half = digest.as_ref().first_chunk().copied();
    KeyHash::from_be_bytes(first_half.unwrap_or_default())
}

/// Returns the id in a key. One with half a surrogate pair cannot be held as text.
pub(super) fn id_in(key: &str) -> Option<String> {
    parse(raw::items(key.as_bytes()).next()?).ok()
}

/// Finds the keys of the documents that come from one hash range.
pub(super) struct KeyReader<'a> {
    container: &'a Container,
    /// `id`, and the paths of the partition key.
    pub(super) paths: Vec<Path>,
    bounds: (String, String),
}

impl<'a> KeyReader<'a> {
    pub(super) fn new(container: &'a Container, hash_range: &HashRange) -> Self {
        Self {
            container,
            paths: [&[Path::top("id")], &container.key_paths[..]].concat(),
            bounds: hash_range.hex_bounds(),
        }
    }

    pub(super) fn key(&self, json: &[u8]) -> String {
        let mut key = Vec::with_capacity(64);
        push_key(json, &self.paths, &mut key);
        String::from_utf8(key).unwrap_or_else(|it| String::from_utf8_lossy(it.as_bytes()).into())
    }

    /// A document is counted in the range that it came from, even if its hash says otherwise.
    pub(super) fn document(&self, json: Bytes) -> Result<Document> {
        let (key, (min, max)) = (self.key(&json), &self.bounds);
        let epk = (parse::<Vec<Value>>(key.as_bytes()).ok())
            .and_then(|levels| {
                self.container
                    .key(levels.into_iter().skip(1).collect())
                    .ok()
            })
            .map(|key| key.hash_range.hex_bounds().0)
            .filter(|epk| (min..max).contains(&epk));
        Document::new(json, key, epk.unwrap_or_else(|| min.clone()))
    }

    pub(super) fn documents(&self, page: &Documents) -> Result<Vec<Document>> {
        let texts = texts_of(page)?.into_iter();
        texts.map(|json| self.document(json)).collect()
    }
}

/// Returns the text of each document exactly as it came.
pub(super) fn texts_of(documents: &Documents) -> Result<Vec<Bytes>> {
    Ok(match documents {
        Documents::Items(items) => items.clone(),
        Documents::Page(page) => {
            let texts = documents.split_raw()?.into_iter();
            texts.map(|text| page.slice_ref(text)).collect()
        }
    })
}
