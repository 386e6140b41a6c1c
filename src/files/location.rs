//! Parses the location of files, as a statement gives it.

use std::path::Path;

use datafusion::datasource::listing::ListingTableUrl;
use datafusion::error::Result;
use glob::Pattern;
use url::Url;

use crate::error::invalid;
use crate::options::key;

/// Whether a location is in an object store, and not on the local disk.
pub(super) fn is_remote(location: &str) -> bool {
    location.contains("://") && !location.starts_with("file://")
}

/// Whether a location is on a Windows share, for which DataFusion has no store.
pub(super) fn is_on_share(location: &str) -> bool {
    let is_path = cfg!(windows) && location.starts_with(r"\\") && !location.starts_with(r"\\?\");
    is_path || Url::parse(location).is_ok_and(|url| url.scheme() == "file" && url.has_host())
}

/// Fails for a share, and for a URL with a query or a fragment. DataFusion would ignore those, and
/// would quote a SAS in its errors.
fn check_supported(location: &str) -> Result<()> {
    if is_on_share(location) {
        return Err(invalid!(
            "{location} is on a network share: give the share a drive letter, or mount it"
        )
        .into());
    }
    // A web server's store may be registered with any URL.
    if is_remote(location) && !location.starts_with("http") && location.contains(['?', '#']) {
        return Err(invalid!(
            "the URL of a file cannot have ? or #: in a name, write %3F or %23. For a SAS, start \
             the session with {}",
            key::STORAGE_SAS.name
        )
        .into());
    }
    Ok(())
}

/// The characters that make DataFusion take a local path for a pattern.
const PATTERN_SIGNS: [char; 3] = ['*', '?', '['];

fn is_local_pattern(location: &str) -> bool {
    !location.contains("://") && location.contains(PATTERN_SIGNS)
}

/// Returns the URL of a local path, whatever signs it has.
fn literal_url(path: &Path, is_folder: bool, pattern: Option<Pattern>) -> Result<ListingTableUrl> {
    let path = std::fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let url = if is_folder || path.is_dir() {
        Url::from_directory_path(&path)
    } else {
        Url::from_file_path(&path)
    };
    let url = url.map_err(|()| invalid!("{} cannot be used as a location", path.display()))?;
    ListingTableUrl::try_new(url, pattern)
}

/// Parses the target of an export. A local name is never a pattern. A symbolic link is followed, so
/// that the file behind it is replaced.
pub(super) fn parse_target(location: &str) -> Result<ListingTableUrl> {
    check_supported(location)?;
    let path = Path::new(location);
    if path.is_symlink() || is_local_pattern(location) {
        return literal_url(path, location.ends_with('/'), None);
    }
    ListingTableUrl::parse(location)
}

/// Parses a local path with the signs of a pattern. As much of it as exists is taken literally.
fn parse_local_pattern(location: &str) -> Result<ListingTableUrl> {
    let path = Path::new(location);
    let is_literal = |part: &&Path| part.exists() && is_local_pattern(&part.to_string_lossy());
    let Some(literal) = path.ancestors().find(is_literal) else {
        return ListingTableUrl::parse(location);
    };
    let rest = path.strip_prefix(literal).unwrap_or(path).to_string_lossy();
    if !is_local_pattern(&rest) {
        return literal_url(path, location.ends_with('/'), None);
    }
    let pattern = Pattern::new(&rest.replace(std::path::MAIN_SEPARATOR, "/"));
    let pattern = pattern.map_err(|error| invalid!("{location} is not a pattern: {error}"))?;
    literal_url(literal, true, Some(pattern))
}

/// Parses a location to read. DataFusion itself takes `*` as a pattern only in a local path.
pub(super) fn parse_source(location: &str) -> Result<ListingTableUrl> {
    check_supported(location)?;
    if is_local_pattern(location) {
        return parse_local_pattern(location);
    }
    let star = location.find('*').filter(|_| is_remote(location));
    let Some(slash) = star.and_then(|star| location[..star].rfind('/')) else {
        return ListingTableUrl::parse(location);
    };
    let (folder, pattern) = location.split_at(slash + 1);
    let wrong = |error: &dyn std::fmt::Display| invalid!("{location} is not a pattern: {error}");
    ListingTableUrl::try_new(
        Url::parse(folder).map_err(|error| wrong(&error))?,
        Some(Pattern::new(pattern).map_err(|error| wrong(&error))?),
    )
}
