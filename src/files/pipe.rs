//! A pipe as a temporary file. It can be read only once, and columns are inferred before rows are read.

use std::sync::Arc;

use datafusion::error::{DataFusionError, Result};
use tempfile::NamedTempFile;

use crate::error::invalid;

/// The file is deleted when this is dropped, so every plan that reads it holds one.
#[derive(Debug)]
pub(super) struct PipeCopy {
    pub(super) name: String,
    pub(super) copy: NamedTempFile,
}

impl PipeCopy {
    /// Reads it to its end. None if the location is no pipe or device.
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

pub(super) fn is_pipe(location: &str) -> bool {
    std::fs::metadata(location).is_ok_and(|found| !found.is_file() && !found.is_dir())
}
