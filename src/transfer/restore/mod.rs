//! `RESTORE`: makes containers hold the documents of a backup's version.
//!
//! Every container is checked first, so that a statement which is refused has changed nothing.
//! `version` opens and checks the backup, and `keys` checks it under a new partition key. From the
//! record of earlier runs, `changes` finds what is left to write.
//! `container` takes one container through those steps, with the help of `ttl` and `scripts`, and
//! `statement` does that for all.

mod changes;
mod container;
mod keys;
mod scripts;
mod settings;
mod statement;
mod ttl;
mod version;

pub(crate) use self::settings::{Overrides, Restore};
