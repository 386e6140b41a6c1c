//! Reads and writes deletion vectors, which list the rows of a data file that no longer count.
//!
//! Their file has one byte for its version. Each vector then has its length, a magic number, a
//! portable Roaring bitmap and a checksum.

use roaring::{RoaringBitmap, RoaringTreemap};
use uuid::Uuid;

use super::actions::DeletionVectorDescriptor;
use super::storage::{self, file_error, new_file_id};
use crate::error::{Result, invalid};
use crate::plan::folder::Folder;

pub(crate) const FILE_PREFIX: &str = "deletion_vector_";
pub(crate) const FILE_SUFFIX: &str = ".bin";
const FILE_VERSION: u8 = 1;
const MAGIC: [u8; 4] = 1_681_511_377_u32.to_le_bytes();
/// The storage type of a vector in a file whose name follows from an id.
const BY_ID: &str = "u";

impl DeletionVectorDescriptor {
    /// The name of the vector's file, which is in the table's own folder.
    pub(crate) fn file_name(&self) -> Result<String> {
        let id = z85::decode(&self.path_or_inline_dv).ok();
        match id.and_then(|id| Uuid::from_slice(&id).ok()) {
            Some(id) if self.storage_type == BY_ID => Ok(file_name(id)),
            _ => Err(invalid!(
                "another program has written a deletion vector to the mirror"
            )),
        }
    }

    /// Reads the vector from the contents of its file.
    pub(crate) fn decode(&self, file: &[u8]) -> Option<RoaringBitmap> {
        let after_length = file.get(self.offset.unwrap_or(1).checked_add(4)?..)?;
        let (vector, rest) = after_length.split_at_checked(self.size_in_bytes)?;
        if !rest.starts_with(&crc32fast::hash(vector).to_be_bytes()) {
            return None;
        }
        let rows = RoaringTreemap::deserialize_from(vector.strip_prefix(&MAGIC)?).ok()?;
        match rows.bitmaps().collect::<Vec<_>>()[..] {
            [] => Some(RoaringBitmap::new()),
            [(0, rows)] => Some(rows.clone()),
            _ => None,
        }
    }
}

fn file_name(id: Uuid) -> String {
    format!("{FILE_PREFIX}{id}{FILE_SUFFIX}")
}

/// Writes vectors to one new file, for the commit of `version`.
pub(crate) async fn write(
    folder: &Folder,
    version: u64,
    vectors: &[&RoaringBitmap],
) -> Result<Vec<DeletionVectorDescriptor>> {
    let id = new_file_id(version);
    let (name, mut file, mut descriptors) = (file_name(id), vec![FILE_VERSION], Vec::new());
    for &rows in vectors {
        let mut vector = MAGIC.to_vec();
        RoaringTreemap::from_bitmaps([(0, rows.clone())])
            .serialize_into(&mut vector)
            .map_err(|error| file_error("write", folder, &name, error))?;
        descriptors.push(DeletionVectorDescriptor {
            storage_type: BY_ID.to_owned(),
            path_or_inline_dv: z85::encode(id.as_bytes()),
            offset: Some(file.len()),
            size_in_bytes: vector.len(),
            cardinality: rows.len(),
        });
        file.extend((vector.len() as u32).to_be_bytes());
        file.extend(&vector);
        file.extend(crc32fast::hash(&vector).to_be_bytes());
    }
    if !descriptors.is_empty() {
        storage::create(folder, &name, file.into()).await?;
    }
    Ok(descriptors)
}
