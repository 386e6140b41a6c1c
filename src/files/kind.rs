//! Tells a file's format and compression from its name.

use datafusion::datasource::file_format::file_compression_type::FileCompressionType;

/// A file format that this module reads and writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum FileKind {
    Json,
    Csv,
    Parquet,
}

/// The known file extensions, which are also the format names for `STORED AS`.
pub(crate) const EXTENSIONS: [(&str, FileKind); 6] = [
    ("json", FileKind::Json),
    ("jsonl", FileKind::Json),
    ("ndjson", FileKind::Json),
    ("csv", FileKind::Csv),
    ("tsv", FileKind::Csv),
    ("parquet", FileKind::Parquet),
];

/// The known compressions, each with its file extension and its magic bytes.
pub(crate) const COMPRESSIONS: [(&str, &[u8], FileCompressionType); 4] = [
    ("gz", b"\x1f\x8b", FileCompressionType::GZIP),
    ("bz2", b"BZh", FileCompressionType::BZIP2),
    ("xz", b"\xfd7zXZ\0", FileCompressionType::XZ),
    ("zst", b"\x28\xb5\x2f\xfd", FileCompressionType::ZSTD),
];

impl FileKind {
    /// Returns the format for an extension or a `STORED AS` name, in any case.
    pub(crate) fn named(name: &str) -> Option<Self> {
        EXTENSIONS
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, kind)| *kind)
    }

    /// Returns the format that a file's name indicates.
    pub(super) fn of_file(path: &str) -> Option<Self> {
        Self::named(extension(path).0)
    }
}

/// Returns the extension of a file's format, and its compression: `csv` and gzip for `a.csv.gz`.
pub(crate) fn extension(path: &str) -> (&str, Option<FileCompressionType>) {
    let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
    let (stem, last) = name.rsplit_once('.').unwrap_or((name, ""));
    match COMPRESSIONS
        .iter()
        .find(|(known, ..)| known.eq_ignore_ascii_case(last))
    {
        Some((.., compression)) => (
            stem.rsplit_once('.').map_or("", |(_, inner)| inner),
            Some(*compression),
        ),
        None => (last, None),
    }
}
