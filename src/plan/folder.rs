//! A folder that an option names, on the local disk or in an object store.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::DataFusionError;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::buffered::BufWriter;
use datafusion::object_store::path::{Path, PathPart};
use datafusion::object_store::{self, ListResult, ObjectStore, ObjectStoreExt, PutMode};
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;
use url::{Position, Url};

use crate::error::{Error, invalid};
use crate::options::{CosmosOptions, OptionKey};

/// A folder, which need not exist.
#[derive(Debug, Clone)]
pub(crate) struct Folder {
    pub(crate) store: Arc<dyn ObjectStore>,
    pub(crate) path: Path,
    /// Its path on the disk, if it is there.
    local: Option<PathBuf>,
    /// Whether only their owner can read the files that are created on disk.
    pub(crate) is_private: bool,
    /// The location to show in messages. It omits the URL's query, which may hold a signature.
    pub(crate) display_path: String,
}

impl Folder {
    /// Returns the folder at a path or a URL. The error says why that cannot be used.
    pub(crate) fn open(location: &str, runtime: &RuntimeEnv) -> Result<Self, String> {
        let url = if location.contains("://") {
            Url::parse(location)
        } else {
            let absolute = std::path::absolute(location).map_err(|error| error.to_string())?;
            let url = Url::from_directory_path(absolute).map_err(|()| "it is not a path")?;
            // Parsing the URL again resolves any `..`.
            Url::parse(url.as_str())
        };
        let url = url.map_err(|error| error.to_string())?;
        let store = ObjectStoreUrl::parse(&url[..Position::BeforePath])
            .and_then(|root| runtime.object_store(root));
        let local = url.to_file_path().ok().filter(|_| url.scheme() == "file");
        let shown = (local.as_ref()).map_or(url[..Position::AfterPath].into(), |path| {
            path.to_string_lossy()
        });
        Ok(Self {
            store: store.map_err(|error| match error {
                DataFusionError::Internal(_) => {
                    format!(
                        "the session has no object store for {}",
                        &url[..Position::BeforeUsername]
                    )
                }
                error => error.message().into_owned(),
            })?,
            path: Path::from_url_path(url.path()).map_err(|error| error.to_string())?,
            display_path: shown.trim_end_matches(['/', '\\']).to_owned(),
            local,
            is_private: true,
        })
    }

    /// Like [`Self::open`], for a path that may begin with `~/`.
    pub(crate) fn open_from_home(location: &str, runtime: &RuntimeEnv) -> Result<Self, String> {
        match location.strip_prefix("~/").zip(std::env::home_dir()) {
            Some((rest, home)) => Self::open(&home.join(rest).to_string_lossy(), runtime),
            None => Self::open(location, runtime),
        }
    }

    /// Returns the folder that an option names, if it is set.
    pub(crate) fn from_option(
        key: OptionKey,
        options: &CosmosOptions,
        runtime: &RuntimeEnv,
    ) -> Result<Option<Self>, Error> {
        let open = |location: &str| Self::open_from_home(location, runtime);
        (options.text(key).map(open).transpose())
            .map_err(|reason| invalid!("option {} cannot be used: {reason}", key.name))
    }

    pub(crate) fn subfolder(&self, name: &str) -> Self {
        // Joining text would escape some of its characters, which `open` does not.
        let part = PathPart::parse(name).unwrap_or_else(|_| name.into());
        Self {
            store: Arc::clone(&self.store),
            local: self.local.as_ref().map(|local| local.join(part.as_ref())),
            path: self.path.clone().join(part),
            is_private: self.is_private,
            display_path: format!("{}/{name}", self.display_path),
        }
    }

    /// Lists the files and the folders that are directly in it.
    pub(crate) async fn list(&self) -> io::Result<ListResult> {
        Ok(self.store.list_with_delimiter(Some(&self.path)).await?)
    }

    pub(crate) async fn read(&self, name: &str) -> io::Result<Bytes> {
        let file = self.store.get(&self.path.clone().join(name)).await?;
        Ok(file.bytes().await?)
    }

    /// Creates a file that appears whole or not at all, and is durable when this returns. Returns
    /// false if the name is taken.
    pub(crate) async fn create(&self, name: &str, contents: Bytes) -> io::Result<bool> {
        self.put(name, contents, PutMode::Create).await
    }

    /// Like [`Self::create`], in place of any file that has the name.
    #[cfg(feature = "mirror")]
    pub(crate) async fn replace(&self, name: &str, contents: Bytes) -> io::Result<()> {
        self.put(name, contents, PutMode::Overwrite).await.map(drop)
    }

    async fn put(&self, name: &str, contents: Bytes, mode: PutMode) -> io::Result<bool> {
        if let Some(folder) = self.local.clone() {
            let (name, is_private) = (name.to_owned(), self.is_private);
            let put = move || put_on_disk(&folder, &name, &contents, is_private, &mode);
            return SpawnedTask::spawn_blocking(put).join_unwind().await?;
        }
        let file = self.path.clone().join(name);
        let put = (self.store).put_opts(&file, contents.into(), mode.into());
        match put.await {
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            put => Ok(put.map(|_| true)?),
        }
    }

    /// Starts a file that is written bit by bit. It reaches an object store
    /// only with [`Self::finish_file`].
    pub(crate) fn start_file(&self, name: &str) -> io::Result<File> {
        let Some(folder) = &self.local else {
            return tempfile::tempfile();
        };
        Ok(temporary_file(folder, self.is_private)?.persist_noclobber(folder.join(name))?)
    }

    pub(crate) async fn finish_file(&self, name: &str, mut file: File) -> io::Result<()> {
        const BLOCK_BYTES: usize = 1024 * 1024;
        if let Some(folder) = self.local.clone() {
            let sync = move || file.sync_all().map(|()| sync_names(&folder));
            return SpawnedTask::spawn_blocking(sync).join_unwind().await?;
        }
        let mut upload = BufWriter::new(Arc::clone(&self.store), self.path.clone().join(name));
        let mut block = vec![0; BLOCK_BYTES];
        file.rewind()?;
        while let length @ 1.. = file.read(&mut block)? {
            upload.write_all(&block[..length]).await?;
        }
        upload.shutdown().await
    }
}

fn put_on_disk(
    folder: &std::path::Path,
    name: &str,
    contents: &[u8],
    is_private: bool,
    mode: &PutMode,
) -> io::Result<bool> {
    let mut file = temporary_file(folder, is_private)?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    let persisted = match mode {
        PutMode::Create => file.persist_noclobber(folder.join(name)),
        _ => file.persist(folder.join(name)),
    };
    match persisted {
        Err(refusal) if refusal.error.kind() == io::ErrorKind::AlreadyExists => return Ok(false),
        persisted => persisted?,
    };
    sync_names(folder);
    Ok(true)
}

/// Creates a file with a name of its own, and its folder and that folder's missing parents.
#[cfg_attr(not(unix), expect(unused_variables, unused_mut))]
fn temporary_file(folder: &std::path::Path, is_private: bool) -> io::Result<NamedTempFile> {
    let missing: Vec<_> = folder.ancestors().take_while(|it| !it.exists()).collect();
    let (mut builder, mut file) = (fs::DirBuilder::new(), tempfile::Builder::new());
    #[cfg(unix)]
    if is_private {
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    } else {
        // The process's umask decides, as for any other file.
        file.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    }
    builder.recursive(true).create(folder)?;
    for parent in missing.iter().filter_map(|created| created.parent()) {
        sync_names(parent);
    }
    file.tempfile_in(folder)
}

/// Makes the names in a folder durable.
fn sync_names(folder: &std::path::Path) {
    // Windows and some network file systems cannot do this, and do not need it.
    let _ = File::open(folder).and_then(|folder| folder.sync_all());
}
