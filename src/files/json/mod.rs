//! Reads and writes JSON files.

mod read;
mod split;
mod write;

pub(super) use self::read::{batches, columns, infer};
pub(super) use self::write::JsonSerializer;
