//! Records that are kept in memory while they are few, and otherwise in a temporary file.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use datafusion::execution::DiskManager;

use crate::error::{Error, Result, invalid};

/// The newest records stay in memory until they have this size.
const BUFFER_BYTES: usize = 1024 * 1024;

/// Where a record begins.
pub(super) type Offset = u64;

/// A list of records that only grows. Its file has no name, so that not even a kill leaves it.
pub(super) struct Spill {
    disk: Arc<DiskManager>,
    file: Option<File>,
    file_bytes: u64,
    /// What follows the bytes in the file. Each record begins with its length.
    buffer: Vec<u8>,
}

impl Spill {
    pub(super) fn new(disk: &Arc<DiskManager>) -> Self {
        Self {
            disk: Arc::clone(disk),
            file: None,
            file_bytes: 0,
            buffer: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, record: &[u8]) -> Result<Offset> {
        if self.buffer.len() >= BUFFER_BYTES {
            self.flush().map_err(spill_error)?;
        }
        let offset = self.file_bytes + self.buffer.len() as u64;
        let length =
            u32::try_from(record.len()).map_err(|_| invalid!("a document is over 4 GB"))?;
        self.buffer.extend_from_slice(&length.to_le_bytes());
        self.buffer.extend_from_slice(record);
        Ok(offset)
    }

    fn flush(&mut self) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            None if !self.disk.tmp_files_enabled() => {
                return Err(io::Error::other("the session allows none"));
            }
            none => {
                let folder = self
                    .disk
                    .temp_dir_paths()
                    .pop()
                    .unwrap_or_else(std::env::temp_dir);
                none.insert(tempfile::tempfile_in(folder)?)
            }
        };
        file.seek(SeekFrom::Start(self.file_bytes))?;
        file.write_all(&self.buffer)?;
        self.file_bytes += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    pub(super) fn get(&mut self, offset: Offset) -> Result<Vec<u8>> {
        let record = match (offset.checked_sub(self.file_bytes), &mut self.file) {
            (None, Some(file)) => file
                .seek(SeekFrom::Start(offset))
                .and_then(|_| read_record(file)),
            (at, _) => read_record(
                self.buffer
                    .get(at.unwrap_or_default() as usize..)
                    .unwrap_or_default(),
            ),
        };
        record.map_err(spill_error)
    }
}

fn read_record(mut source: impl Read) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    source.read_exact(&mut length)?;
    let mut record = vec![0; u32::from_le_bytes(length) as usize];
    source.read_exact(&mut record)?;
    Ok(record)
}

fn spill_error(error: io::Error) -> Error {
    invalid!(
        "cannot use a temporary file to compare the documents: {error}. TMPDIR says where it goes"
    )
}
