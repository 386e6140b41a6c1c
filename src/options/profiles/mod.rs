//! [`Profiles`]: named accounts with their options. `file` parses them.

mod file;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use self::file::Profile;
use super::cosmos_options::CosmosOptions;
use super::definition::OptionKey;
use super::names::all_options;
use super::table as key;
use crate::error::{Result, excerpt, invalid};

/// The sections of the options that say nothing of an account, so that any profile can take them.
const GENERAL: [&[OptionKey]; 5] = [
    key::STATEMENT,
    key::SCHEMA,
    key::READING,
    key::WRITING,
    key::CHANGE_FEED,
];

/// The profiles of a configuration file, as described in `docs/profiles.md`.
///
/// ```no_run
/// use datafusion_cosmosdb::datafusion::prelude::SessionContext;
/// use datafusion_cosmosdb::{CosmosSession, Profiles};
///
/// # async fn run() -> datafusion::error::Result<()> {
/// let profiles = Profiles::from_env()?;
/// let cosmos = CosmosSession::builder(profiles.options("dev")?)
///     .with_profiles(&profiles)
///     .install(&SessionContext::new())?;
/// let copy = "INSERT INTO cosmos.shop.orders SELECT * FROM prod.shop.orders";
/// cosmos.sql(copy).await?.collect().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone, Default)]
pub struct Profiles {
    /// The file, which need not exist.
    path: Option<PathBuf>,
    by_name: BTreeMap<String, Profile>,
    /// The options that every profile starts from, and those that override its own.
    defaults: CosmosOptions,
    overrides: CosmosOptions,
}

impl Profiles {
    /// Reads the file that `COSMOS_CONFIG` names, or else `cosmos-sql/config.toml` in the system's
    /// configuration folder. There are no profiles if that one does not exist.
    ///
    /// Each profile starts from those options in the environment that are not about an account.
    pub fn from_env() -> Result<Self> {
        let profiles = match (path_in("COSMOS_CONFIG"), default_path()) {
            (Some(path), _) => Self::read(path)?,
            (None, Some(path)) if path.exists() => Self::read(path)?,
            (None, path) => Self {
                path,
                ..Self::default()
            },
        };
        let is_shared = |key| is_general(key) || is_in(key::STORAGE, key);
        let mut defaults = CosmosOptions::new();
        if !profiles.by_name.is_empty() {
            defaults = only(&CosmosOptions::from_env()?, is_shared);
        }
        Ok(Self {
            defaults,
            ..profiles
        })
    }

    /// Reads a file. A mistake in it is an error that names its line.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = std::path::absolute(&path).unwrap_or_else(|_| path.as_ref().to_owned());
        Ok(Self {
            by_name: file::read(&path)?,
            path: Some(path),
            ..Self::default()
        })
    }

    /// Gives every profile's catalog those of these options that are not about an account. They
    /// override its own, but cannot raise its limits.
    #[must_use]
    pub fn with_options(mut self, options: &CosmosOptions) -> Self {
        self.overrides = self.overrides.merge(&only(options, is_general));
        self
    }

    /// Returns the names of the profiles, in order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(String::as_str)
    }

    /// Returns a profile's options, for a session's main account. Its credentials are dropped if
    /// another endpoint is set later.
    pub fn options(&self, name: &str) -> Result<CosmosOptions> {
        let profile = self.profile(name)?;
        if let Some(problem) = &profile.options.problem {
            return Err(invalid!("{problem}"));
        }
        Ok(self.with_defaults(profile))
    }

    /// Returns the file of a profile's start-up SQL, if it has one. Run its statements with
    /// [`CosmosSession::init`](crate::CosmosSession::init).
    pub fn init_file(&self, name: &str) -> Result<Option<&Path>> {
        Ok(self.profile(name)?.init_file.as_deref())
    }

    /// Returns the name and the options of each profile's own catalog.
    pub(crate) fn catalogs(&self) -> impl Iterator<Item = (String, CosmosOptions)> {
        self.by_name.iter().map(|(name, profile)| {
            // A session has one set of storage accounts, that of its main account.
            let mut options = only(&self.with_defaults(profile), |key| {
                !is_in(key::STORAGE, key)
            });
            options.is_profile_catalog = true;
            options.problem.clone_from(&profile.options.problem);
            (name.clone(), options.merge(&self.overrides))
        })
    }

    fn with_defaults(&self, profile: &Profile) -> CosmosOptions {
        let mut options = self.defaults.merge(&profile.options);
        options.mark_inherited();
        options
    }

    fn profile(&self, name: &str) -> Result<&Profile> {
        self.by_name.get(name).ok_or_else(|| {
            let file =
                (self.path.as_ref()).map_or("COSMOS_CONFIG".into(), |it| it.to_string_lossy());
            let hint = match self.names().collect::<Vec<_>>().join(", ") {
                names if names.is_empty() => "add it, as docs/profiles.md shows".to_owned(),
                names => format!("choose one of {names}"),
            };
            invalid!("there is no profile '{}' in {file}: {hint}", excerpt(name))
        })
    }
}

fn is_in(section: &[OptionKey], key: OptionKey) -> bool {
    section.iter().any(|it| it.name == key.name)
}

fn is_general(key: OptionKey) -> bool {
    // Whether an identity may see masked values depends on its account.
    key.name != key::UNMASKED.name && GENERAL.iter().any(|section| is_in(section, key))
}

/// Returns the options without the values that are not wanted.
fn only(options: &CosmosOptions, is_wanted: impl Fn(OptionKey) -> bool) -> CosmosOptions {
    let mut wanted = CosmosOptions::new();
    for key in all_options().filter(|key| is_wanted(key)) {
        if let Some(value) = options.values().get(key.name) {
            wanted.insert(key.name, value.clone());
        }
    }
    wanted.is_read_only = options.is_read_only;
    wanted
}

fn path_in(variable: &str) -> Option<PathBuf> {
    (std::env::var_os(variable).filter(|path| !path.is_empty())).map(PathBuf::from)
}

fn default_path() -> Option<PathBuf> {
    let folder = if cfg!(windows) {
        path_in("APPDATA")?
    } else if cfg!(target_os = "macos") {
        std::env::home_dir()?.join("Library/Application Support")
    } else {
        path_in("XDG_CONFIG_HOME").or_else(|| Some(std::env::home_dir()?.join(".config")))?
    };
    Some(folder.join("cosmos-sql").join("config.toml"))
}
