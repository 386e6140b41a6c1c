//! `RESTORE`: makes containers hold the documents of a backup's version.
//!
//! Every container is checked first, so that a statement which is refused has changed nothing.
//! `version` opens and checks the backup, and `keys` checks it under a new partition key. From the
//! record of earlier runs, `changes` finds what is left to write.
//! `prepare` takes one container through those steps, with the help of `ttl`. `write` then stores its
//! documents and its `scripts`, and `statement` does both for all.

mod changes;
mod keys;
mod prepare;
mod scripts;
mod settings;
mod statement;
mod ttl;
mod version;
mod write;

pub(crate) use self::settings::{Overrides, Restore};
