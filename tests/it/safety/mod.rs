//! The guards for work on production data.

mod helpers;
mod limits;
mod preview;
mod profiles;
mod rejects;
mod scripts;
mod undo;
mod undo_files;
mod undo_property;
