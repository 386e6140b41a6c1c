//! Chooses a front end's accounts: from a profile or the environment, and from its arguments.

use std::path::Path;

use crate::{CosmosOptions, Profiles, Result};

/// The main account of a session, and the profiles that are its other catalogs.
#[derive(Debug, Clone)]
pub struct Accounts {
    /// The options of the main account.
    pub options: CosmosOptions,
    /// The profile that is the main account, if one is.
    profile: Option<String>,
    pub(super) profiles: Profiles,
}

impl Accounts {
    /// Takes the account of `profile` or `COSMOS_PROFILE`, or else the environment's.
    pub fn from_env(profile: Option<&str>) -> Result<Self> {
        let profiles = Profiles::from_env()?;
        let profile = (profile.map(str::to_owned)).or_else(|| {
            std::env::var("COSMOS_PROFILE")
                .ok()
                .filter(|it| !it.trim().is_empty())
        });
        let options = match &profile {
            Some(name) => profiles.options(name)?,
            None => CosmosOptions::from_env()?,
        };
        Ok(Self {
            options,
            profile,
            profiles,
        })
    }

    /// Takes one account, such as the demo's, and no profiles.
    pub fn only(options: CosmosOptions) -> Self {
        Self {
            options,
            profile: None,
            profiles: Profiles::default(),
        }
    }

    /// Applies the options of the command line, in order. If they name another endpoint, the
    /// credentials so far are not used for it.
    pub fn with_options<'a>(
        self,
        pairs: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<Self> {
        let given = (pairs.into_iter())
            .try_fold(CosmosOptions::new(), |given, (name, value)| {
                given.with(name, value)
            })?;
        Ok(Self {
            options: self.options.merge(&given),
            profiles: self.profiles.with_options(&given),
            ..self
        })
    }

    /// Returns the file of the profile's start-up SQL.
    pub(super) fn init_file(&self) -> Option<&Path> {
        self.profiles.init_file(self.profile.as_ref()?).ok()?
    }

    /// Returns the name of the main account's profile, or else of the account itself.
    pub(crate) fn name(&self) -> Option<String> {
        const ENDPOINT: &str = "accountEndpoint";
        let endpoint = self.options.get(ENDPOINT)?;
        let is_still_used = |name: &&String| {
            (self.profiles.options(name)).is_ok_and(|own| own.get(ENDPOINT) == Some(endpoint))
        };
        let host = endpoint.split_once("://")?.1.trim_end_matches('/');
        let account = host
            .split_once(".documents.")
            .map_or(host, |(name, _)| name);
        Some(
            (self.profile.as_ref().filter(is_still_used))
                .map_or(account, |it| it)
                .to_owned(),
        )
    }
}
