//! Mirrors: Delta tables that are kept in step with containers. `docs/architecture.md` has the
//! algorithm and the stored format.
//!
//! A module imports only from those before it in this list:
//!
//! | Modules | Job |
//! | --- | --- |
//! | `delta` | the Delta log |
//! | `document`, `expiry`, `stored_columns`, `state` | a row, its time to live, the table's columns, and what a commit keeps beside the rows |
//! | `data_file`, `file_writer` | read and write Parquet files |
//! | `contents` | one version's rows, with changes that are not committed |
//! | `compaction`, `clean_up`, `commit` | make those changes a version |
//! | `source` | the requests to the container |
//! | `catch_up`, `windows`, `reconcile`, `check` | find the container's writes, and its deletes |
//! | `load` | the first load |
//! | `handle`, `refresh` | put these together, to read a mirror and to add a version |
//! | `exec`, `scan` | plan and run a query |
//! | `stored_rows`, `whole_container` | read a version's documents, and a container's, for a restore |

mod catch_up;
mod check;
mod clean_up;
mod commit;
mod compaction;
mod contents;
mod data_file;
mod delta;
mod document;
mod exec;
mod expiry;
mod file_writer;
mod handle;
mod load;
mod reconcile;
mod refresh;
mod scan;
mod source;
mod state;
mod stored_columns;
mod stored_rows;
mod whole_container;
mod windows;

pub(crate) use self::check::Extent;
pub(crate) use self::commit::Commit;
pub(crate) use self::contents::Contents;
pub(crate) use self::delta::{log::commit_path, storage};
pub(crate) use self::document::{own_ttl, whole_number};
#[cfg(feature = "distributed")]
pub(crate) use self::exec::CosmosMirrorExec;
pub(crate) use self::expiry::Expiry;
pub(crate) use self::file_writer::on_own_thread;
pub(crate) use self::handle::{Mirror, Mirrors, PointInTime};
pub(crate) use self::load::PROGRESS_FOLDER;
pub(crate) use self::scan::MirrorScan;
pub(crate) use self::source::{Budget, Stop};
pub(crate) use self::whole_container::WholeContainer;
