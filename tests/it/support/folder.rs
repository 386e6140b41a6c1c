//! A temporary folder for the files that a test reads and writes.

use serde_json::Value;

use super::documents::sort_by_id;

/// A folder that is deleted when it is dropped. Its methods take paths relative to it.
pub struct TempFolder(tempfile::TempDir);

impl TempFolder {
    /// Creates an empty folder.
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Returns the absolute path of a file or subfolder, which need not exist.
    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.0.path().display())
    }

    /// Writes a file, creating its parent folders, and returns its absolute path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        std::fs::create_dir_all(std::path::Path::new(&path).parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path
    }

    /// Returns the text of a file.
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// Returns the documents of a newline-delimited JSON file, sorted by id.
    pub fn read_documents(&self, name: &str) -> Vec<Value> {
        let mut documents: Vec<Value> = self
            .read(name)
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        sort_by_id(&mut documents);
        documents
    }

    /// Returns the sorted names of the files and folders directly in a subfolder.
    pub fn list(&self, subfolder: &str) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(subfolder)).unwrap();
        let mut names: Vec<String> = entries
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }
}
