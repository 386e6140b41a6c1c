//! Brings together the documents that have one key, however many there are in all.
//!
//! Only hashes of a fixed size are sorted, in runs that are spilled and then merged. DataFusion's
//! sort would hold everything in memory unless the session had a limit.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use xxhash_rust::xxh3::xxh3_128;

use super::spill::{Offset, Spill};
use crate::error::Result;
use crate::json::documents::push_key;
use crate::json::path::Path;

/// The bounds on the memory of a run. Between them, it takes this share of a limited pool.
const MIN_RUN_BYTES: usize = 64 * 1024;
const MAX_RUN_BYTES: usize = 16 * 1024 * 1024;
const POOL_SHARE: usize = 8;
/// A run is stored and read back in blocks of this many fingerprints.
const BLOCK_LENGTH: usize = 256;
/// The size of a stored fingerprint.
const STORED_BYTES: usize = 45;

/// What is known of one document. They sort by `key`, and then by `content`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Fingerprint {
    key: u128,
    pub(super) content: u128,
    /// Which of the compared sources it is from.
    pub(super) side: u8,
    /// Where the caller finds the document again.
    pub(super) place: u64,
    /// In the seconds of `_ts`, if that is compared.
    pub(super) expires_at: u32,
}

impl Fingerprint {
    pub(super) fn new(key: &[u8], content: &[u8], side: u8) -> Self {
        Self {
            key: xxh3_128(key),
            content: xxh3_128(content),
            side,
            ..Self::default()
        }
    }

    fn push_to(self, out: &mut Vec<u8>) {
        out.extend(self.key.to_le_bytes());
        out.extend(self.content.to_le_bytes());
        out.extend(self.place.to_le_bytes());
        out.extend(self.expires_at.to_le_bytes());
        out.push(self.side);
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let (key, rest) = bytes.split_first_chunk()?;
        let (content, rest) = rest.split_first_chunk()?;
        let (place, rest) = rest.split_first_chunk()?;
        let (expires_at, rest) = rest.split_first_chunk()?;
        Some(Self {
            key: u128::from_le_bytes(*key),
            content: u128::from_le_bytes(*content),
            place: u64::from_le_bytes(*place),
            expires_at: u32::from_le_bytes(*expires_at),
            side: *rest.first()?,
        })
    }
}

/// Finds the key by which documents are paired.
#[derive(Debug, Clone)]
pub(super) struct KeyPaths(Vec<Path>);

impl KeyPaths {
    pub(super) fn new(partition_key: &[Path]) -> Self {
        Self([&[Path::top("id")], partition_key].concat())
    }

    /// Returns a JSON array of the document's id and the levels of its partition key.
    pub(super) fn key_of(&self, document: &[u8]) -> Vec<u8> {
        let mut key = Vec::with_capacity(64);
        push_key(document, &self.0, &mut key);
        key
    }
}

/// Collects fingerprints.
pub(super) struct Fingerprints {
    unsorted: Vec<Fingerprint>,
    run_length: usize,
    runs: Vec<Run>,
    spill: Spill,
    memory: MemoryReservation,
}

/// Sorted fingerprints, from the last to the first.
#[derive(Default)]
struct Run {
    blocks: Vec<Offset>,
    /// Those that come before all the blocks.
    loaded: Vec<Fingerprint>,
}

impl Fingerprints {
    pub(super) fn new(context: &TaskContext) -> Self {
        let run_bytes = match context.memory_pool().memory_limit() {
            MemoryLimit::Finite(limit) => (limit / POOL_SHARE).clamp(MIN_RUN_BYTES, MAX_RUN_BYTES),
            MemoryLimit::Infinite | MemoryLimit::Unknown => MAX_RUN_BYTES,
        };
        let memory = MemoryConsumer::new("Fingerprints").register(context.memory_pool());
        memory.grow(run_bytes);
        Self {
            unsorted: Vec::new(),
            run_length: run_bytes / size_of::<Fingerprint>(),
            runs: Vec::new(),
            spill: Spill::new(&context.runtime_env().disk_manager),
            memory,
        }
    }

    pub(super) fn push(&mut self, fingerprint: Fingerprint) -> Result<()> {
        if self.unsorted.len() == self.run_length {
            self.spill_run()?;
        }
        self.unsorted.push(fingerprint);
        Ok(())
    }

    fn spill_run(&mut self) -> Result<()> {
        self.unsorted.sort_unstable_by(|a, b| b.cmp(a));
        let (mut run, mut bytes) = (Run::default(), Vec::new());
        for block in self.unsorted.chunks(BLOCK_LENGTH) {
            bytes.clear();
            for fingerprint in block {
                fingerprint.push_to(&mut bytes);
            }
            run.blocks.push(self.spill.push(&bytes)?);
        }
        self.runs.push(run);
        self.unsorted.clear();
        Ok(())
    }

    pub(super) fn into_groups(mut self) -> Result<Groups> {
        self.unsorted.sort_unstable_by(|a, b| b.cmp(a));
        self.runs.push(Run {
            blocks: Vec::new(),
            loaded: self.unsorted,
        });
        let mut groups = Groups {
            heads: BinaryHeap::new(),
            runs: self.runs,
            spill: self.spill,
            group: Vec::new(),
            _memory: self.memory,
        };
        (0..groups.runs.len()).try_for_each(|run| groups.advance(run))?;
        Ok(groups)
    }
}

/// The fingerprints, key by key.
pub(super) struct Groups {
    /// The next fingerprint of each run, with the run's index.
    heads: BinaryHeap<Reverse<(Fingerprint, usize)>>,
    runs: Vec<Run>,
    spill: Spill,
    group: Vec<Fingerprint>,
    _memory: MemoryReservation,
}

impl Groups {
    /// Returns all the fingerprints of the next key, sorted.
    pub(super) fn next(&mut self) -> Result<Option<&[Fingerprint]>> {
        self.group.clear();
        while let Some(&Reverse((head, run))) = self.heads.peek()
            && self.group.first().is_none_or(|first| first.key == head.key)
        {
            self.heads.pop();
            self.group.push(head);
            self.advance(run)?;
        }
        Ok(Some(&self.group[..]).filter(|group| !group.is_empty()))
    }

    fn advance(&mut self, at: usize) -> Result<()> {
        let run = &mut self.runs[at];
        if run.loaded.is_empty()
            && let Some(block) = run.blocks.pop()
        {
            let bytes = self.spill.get(block)?;
            run.loaded
                .extend(bytes.chunks(STORED_BYTES).filter_map(Fingerprint::parse));
        }
        self.heads
            .extend(run.loaded.pop().map(|head| Reverse((head, at))));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_comes_once_with_all_its_fingerprints_from_any_number_of_runs() {
        const KEYS: u64 = 20_000;
        for run_length in [700, usize::MAX] {
            let mut fingerprints = Fingerprints {
                run_length,
                ..Fingerprints::new(&TaskContext::default())
            };
            for (side, place) in (0..3).flat_map(|side| (0..KEYS).map(move |place| (side, place))) {
                let fingerprint = Fingerprint::new(&place.to_le_bytes(), b"same", side);
                fingerprints
                    .push(Fingerprint {
                        place,
                        expires_at: 7,
                        ..fingerprint
                    })
                    .unwrap();
            }
            let (mut groups, mut places) = (fingerprints.into_groups().unwrap(), Vec::new());
            while let Some(group) = groups.next().unwrap() {
                let found =
                    Vec::from_iter(group.iter().map(|it| (it.side, it.place, it.expires_at)));
                assert_eq!(found, [0, 1, 2].map(|side| (side, group[0].place, 7)));
                places.push(group[0].place);
            }
            places.sort_unstable();
            assert_eq!(places, Vec::from_iter(0..KEYS));
        }
    }
}
