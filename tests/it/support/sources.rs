//! Parses the project's own source files, for the tests of its layout and its public API.

use std::path::{Path, PathBuf};

/// A parsed Rust file.
pub struct SourceFile {
    /// Its module path below the crate's root, such as `["scan", "rules", "join"]`.
    pub module: Vec<String>,
    pub syntax: syn::File,
}

/// Parses every file of the crate whose root is in `folder`, such as `src` or `tests/it`.
pub fn parse_crate(folder: &str) -> Vec<SourceFile> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let parse = |path: PathBuf| {
        let relative = path.strip_prefix(&root).unwrap().with_extension("");
        let names = relative
            .iter()
            .map(|name| name.to_str().unwrap().to_owned());
        SourceFile {
            module: names
                .filter(|name| !["mod", "lib", "main"].contains(&name.as_str()))
                .collect(),
            syntax: syn::parse_file(&std::fs::read_to_string(&path).unwrap()).unwrap(),
        }
    };
    rust_files(&root).into_iter().map(parse).collect()
}

/// A `bin` folder is left out, because it holds crates of its own.
fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() && !path.ends_with("bin") {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files
}
