//! Copies a pipe to a temporary file.
//!
//! A pipe can be read only once, but a table reads it twice: to infer columns, and for its rows.

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result};
use tempfile::NamedTempFile;

use crate::error::invalid;

/// The temporary copy of a pipe. Dropping it deletes the file, so every plan that reads the file
/// holds a reference.
#[derive(Debug)]
pub(super) struct PipeCopy {
    /// The pipe's own path, for messages.
    pub(super) name: String,
    pub(super) copy: NamedTempFile,
}

impl PipeCopy {
    /// Copies the pipe at `location` to its end. Returns `None` if that is not a pipe or a device.
    pub(super) async fn at(location: &str) -> Result<Option<Arc<Self>>> {
        if !is_pipe(location) {
            return Ok(None);
        }
        let name = location.to_owned();
        let pipe = tokio::task::spawn_blocking(move || {
            let mut copy = NamedTempFile::new()?;
            std::io::copy(&mut std::fs::File::open(&name)?, &mut copy).map(|_| Self { name, copy })
        });
        let pipe = pipe
            .await
            .map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?;
        Ok(Some(Arc::new(pipe.map_err(|error| {
            invalid!("cannot copy {location} to a temporary file: {error}")
        })?)))
    }
}

/// Whether a local path exists and is neither a regular file nor a folder.
pub(super) fn is_pipe(location: &str) -> bool {
    std::fs::metadata(location).is_ok_and(|found| !found.is_file() && !found.is_dir())
}
