//! [`CosmosOptions`]: the values that a user has given, and how layers of them combine.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, OnceLock};

use azure_core::credentials::TokenCredential;
use azure_core::http::HttpClient;

use super::config::Config;
use super::definition::{Kind, OptionKey, normalize};
use super::endpoint::{self, ConnectionString};
use super::environment::options_in_variables;
use super::function::FunctionTranslation;
use super::legacy::{self, Replacement};
use super::names::{all_options, find_option, normalize_option_name, unknown_option_error};
use super::table as key;
use crate::error::{Result, excerpt, invalid};
use crate::warning::warning;

/// Named settings for an account, a table or a write, as listed in `docs/options.md`.
///
/// Names are those of Microsoft's Spark connector. Case, underscores and the prefixes
/// `spark.cosmos.` and `cosmos.` do not matter. `Debug` hides secrets.
///
/// ```
/// # use datafusion_cosmosdb::{CosmosOptions, WriteStrategy};
/// let options = CosmosOptions::new()
///     .with_endpoint("https://myaccount.documents.azure.com")?
///     .with_write_strategy(WriteStrategy::ItemAppend)
///     .with("read.maxItemCount", 500)?;
/// assert_eq!(options.get("write.strategy"), Some("ItemAppend"));
/// assert!(options.with("read.maxItemCont", 500).is_err());
/// # Ok::<(), datafusion_cosmosdb::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct CosmosOptions {
    /// The options that are set, each in its canonical spelling.
    values: BTreeMap<&'static str, String>,
    /// The typed form of `values`. It is parsed when first read, and shared by clones.
    config: OnceLock<Arc<Config>>,
    /// The options that came from the environment or from a lower layer. Credentials among them
    /// belong to the endpoint that they came with, and are dropped when it changes.
    inherited: BTreeSet<&'static str>,
    /// Whether `credential` is inherited in the same sense.
    is_credential_inherited: bool,
    /// The caller's own credential, which takes the place of `auth.type`.
    pub(crate) credential: Option<Arc<dyn TokenCredential>>,
    /// The caller's HTTP client for Entra ID and the management API.
    pub(crate) transport: Option<Arc<dyn HttpClient>>,
    /// The caller's function translations, the most recently added first.
    pub(crate) functions: Vec<FunctionTranslation>,
    /// The rows that are read select what an UPDATE or a DELETE changes, so a misfit is an error
    /// instead of NULL. The planner sets this on tables with inferred columns. It is not an option
    /// that a user can set.
    pub(crate) selects_rows_to_modify: bool,
    /// The documents that are read are those that an UPDATE or a DELETE changes, so no cache may
    /// answer. It is not an option that a user can set.
    pub(crate) reads_before_write: bool,
    /// The options are those of a read-only session. It is not an option that a user can set, so
    /// no table or setting can turn it off.
    pub(crate) is_read_only: bool,
    /// The statement is a PREVIEW, so its write sends only reads. It is not an option that a user
    /// can set.
    pub(crate) is_preview: bool,
    /// The options are those of a profile's own catalog, so no later ones can raise their limits
    /// or move their undo folder.
    pub(crate) is_profile_catalog: bool,
    /// Why no account can be made of these options, such as a profile's variable that is not set.
    pub(crate) problem: Option<String>,
}

/// The options that limit what a statement may do.
const LIMITS: [OptionKey; 4] = [
    key::COST_CAP,
    key::TOTAL_COST_CAP,
    key::MAX_DOCUMENTS,
    key::MAX_REJECTS,
];

impl CosmosOptions {
    /// Creates options with nothing set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The options in the environment: `COSMOS_ENDPOINT` and `COSMOS_KEY`, or
    /// `COSMOS_CONNECTION_STRING`, and any other option as `COSMOS_READ_MAX_ITEM_COUNT`.
    ///
    /// These credentials are dropped if another endpoint is set later. Those that you set stay.
    pub fn from_env() -> Result<Self> {
        Self::from_variables(std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        }))
    }

    /// Like [`Self::from_env`], with the given variables.
    pub(super) fn from_variables(
        variables: impl Iterator<Item = (String, String)>,
    ) -> Result<Self> {
        let mut options = Self::new();
        for (key, name, value) in options_in_variables(variables) {
            if key.name != key::ENDPOINT.name {
                options.inherited.clear();
            }
            options
                .store(key, &value)
                .map_err(|error| invalid!("{name}: {error}"))?;
            // A connection string's key must not go to a COSMOS_ENDPOINT that differs from its own.
            options.mark_inherited();
        }
        Ok(options)
    }

    /// Creates options from names and values, such as those of a Spark job.
    pub fn from_pairs<N: AsRef<str>, V: ToString>(
        pairs: impl IntoIterator<Item = (N, V)>,
    ) -> Result<Self> {
        let mut options = Self::new();
        for (name, value) in pairs {
            let one = Self::new().with(name.as_ref(), value)?;
            for (name, value) in one.values {
                if options
                    .values_mut()
                    .insert(name, value.clone())
                    .is_some_and(|other| other != value)
                {
                    return Err(invalid!(
                        "option {name} is given twice, with different values"
                    ));
                }
            }
        }
        Ok(options)
    }

    /// Sets one option. An unknown name or a bad value is an error.
    pub fn with(mut self, name: &str, value: impl ToString) -> Result<Self> {
        self.set(name, &value.to_string())?;
        Ok(self)
    }

    /// Signs in with a credential of your own, which is asked again as its tokens expire.
    #[must_use]
    pub fn with_credential(mut self, credential: Arc<dyn TokenCredential>) -> Self {
        self.drop_inherited_sign_in();
        self.credential = Some(credential);
        self.is_credential_inherited = false;
        self
    }

    /// Sends the requests to Entra ID and to the management API through this client.
    #[must_use]
    pub fn with_identity_transport(mut self, transport: Arc<dyn HttpClient>) -> Self {
        self.transport = Some(transport);
        self
    }

    /// Lets filters that call a function of your own run in the service.
    #[must_use]
    pub fn with_function(mut self, translation: FunctionTranslation) -> Self {
        self.functions.insert(0, translation);
        self
    }

    /// Returns an option's value, or its default. Secrets are never returned.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.text(find_option(&normalize_option_name(name)).filter(|key| !key.is_secret())?)
    }

    /// Returns the name of every option that has an effect, as `docs/options.md` spells it.
    pub fn names() -> impl Iterator<Item = &'static str> {
        all_options()
            .filter(|key| key.kind != Kind::Ignored)
            .map(|key| key.name)
    }

    /// Whether some text, such as a statement, names an option that holds a secret, or has a URL
    /// with a signature. Keep such text out of logs and history files.
    pub fn mentions_secret(text: &str) -> bool {
        let text = normalize(text);
        let secrets = all_options()
            .filter(|key| key.is_secret())
            .filter_map(|key| key.name.rsplit('.').next());
        secrets
            .chain(["masterKey", "resourceToken", "?sig=", "&sig="])
            .any(|name| text.contains(&normalize(name)))
    }

    /// Removes an option's value, so that its default applies.
    pub(crate) fn unset(&mut self, name: &str) -> Result<()> {
        let normalized = normalize_option_name(name);
        let key = find_option(&normalized)
            .ok_or_else(|| unknown_option_error(&excerpt(name), &normalized))?;
        self.values_mut().remove(key.name);
        Ok(())
    }

    /// Sets an option by any spelling of its name, or by its name in the Spark 2.4 connector.
    pub(crate) fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let normalized = normalize_option_name(name);
        if let Some(key) = find_option(&normalized) {
            return self.store(key, value);
        }
        let name = excerpt(name.trim_start_matches("format."));
        match legacy::replacement(&normalized, value)? {
            Some(Replacement::Option(key, value)) => {
                warning!(
                    "{name} is an option of the Spark 2.4 connector: use {}",
                    key.name
                );
                self.store(key, &value)?;
            }
            Some(Replacement::None) => {
                warning!("{name}, of the Spark 2.4 connector, has no effect: remove it");
            }
            None => return Err(unknown_option_error(&name, &normalized)),
        }
        for (key, value) in legacy::implied_options(&normalized) {
            self.store(key, value)?;
        }
        Ok(())
    }

    /// Validates and sets a value. A connection string sets the options that it consists of.
    pub(crate) fn store(&mut self, key: OptionKey, value: &str) -> Result<()> {
        let mut value = key.canonical(value)?;
        if key.kind == Kind::Ignored {
            warning!("option {} has no effect. {}", key.name, key.help);
            return Ok(());
        }
        if cfg!(not(feature = "mirror"))
            && key::MIRROR
                .iter()
                .chain(key::BACKUP)
                .any(|it| it.name == key.name)
        {
            return Err(invalid!(
                "option {} needs this crate's feature mirror",
                key.name
            ));
        }
        if key.name == key::CONNECTION_STRING.name {
            let parts = ConnectionString::parse(&value)?;
            self.store(key::ENDPOINT, parts.endpoint)?;
            if let Some(account_key) = parts.key {
                self.store(key::ACCOUNT_KEY, account_key)?;
            }
            if let Some(database) = parts.database {
                self.store(key::DATABASE, database)?;
            }
            if parts.disables_certificate_validation {
                self.store(key::TRUST_EMULATOR, "true")?;
            }
            return Ok(());
        }
        if [key::ENDPOINT.name, key::CONTROL_ENDPOINT.name].contains(&key.name) {
            value = endpoint::parse_account_url(key.name, &value)?.into();
        }
        self.insert(key.name, value);
        Ok(())
    }

    /// The options that are set, each in its canonical spelling.
    pub(super) fn values(&self) -> &BTreeMap<&'static str, String> {
        &self.values
    }

    /// Gives mutable access to the values, and clears their cached typed form.
    fn values_mut(&mut self) -> &mut BTreeMap<&'static str, String> {
        self.config.take();
        &mut self.values
    }

    /// Sets a value that is already in its canonical spelling. If it changes where credentials are
    /// sent, the inherited credentials are dropped.
    pub(super) fn insert(&mut self, name: &'static str, value: String) {
        let is_changed = self.values.get(name) != Some(&value);
        // Credentials are sent to each of these hosts.
        let hosts = [key::ENDPOINT, key::AUTHORITY_URL, key::MANAGEMENT_URL];
        if is_changed && hosts.iter().any(|key| key.name == name) {
            self.drop_inherited(key::SIGN_IN);
            self.drop_inherited_credential();
        }
        if is_changed && name == key::CONTROL_ENDPOINT.name {
            self.drop_inherited(&[key::CONTROL_KEY]);
        }
        // A storage account that is named later takes nothing from an earlier one.
        if is_changed && name == key::STORAGE_CONNECTION_STRING.name {
            self.drop_inherited(key::STORAGE);
        }
        if is_changed && [key::STORAGE_ACCOUNT.name, key::STORAGE_ENDPOINT.name].contains(&name) {
            self.drop_inherited(&[key::STORAGE_ENDPOINT, key::STORAGE_KEY, key::STORAGE_SAS]);
        }
        if name == key::ACCOUNT_KEY.name {
            self.drop_inherited_sign_in();
        }
        self.inherited.remove(name);
        self.values_mut().insert(name, value);
    }

    /// Marks everything that is set so far as inherited.
    pub(super) fn mark_inherited(&mut self) {
        self.inherited = self.values.keys().copied().collect();
        self.is_credential_inherited = true;
    }

    /// Removes those of the given options that are inherited.
    fn drop_inherited(&mut self, keys: &[OptionKey]) {
        for key in keys {
            if self.inherited.remove(key.name) {
                self.values_mut().remove(key.name);
            }
        }
    }

    fn drop_inherited_credential(&mut self) {
        if self.is_credential_inherited {
            self.credential = None;
        }
    }

    /// Removes the inherited way to sign in, which a new key or credential replaces.
    fn drop_inherited_sign_in(&mut self) {
        self.drop_inherited(&[key::AUTH_TYPE, key::ACCOUNT_KEY]);
        self.drop_inherited_credential();
    }

    /// Returns these options, overridden by those that are set in `other`.
    ///
    /// If `other` names another endpoint, the credentials of `self` are left out.
    #[must_use]
    pub fn merge(&self, other: &Self) -> Self {
        let mut merged = self.clone();
        merged.mark_inherited();
        for (name, value) in &other.values {
            merged.insert(name, value.clone());
        }
        if other.credential.is_some() {
            merged.drop_inherited_sign_in();
            merged.credential.clone_from(&other.credential);
            merged.is_credential_inherited = other.is_credential_inherited;
        }
        for key in LIMITS.iter().filter(|_| self.is_profile_catalog) {
            let number = |options: &Self| options.text(key)?.parse::<f64>().ok();
            if let Some(own) = self.text(key)
                && number(self) < number(&merged)
            {
                merged.insert(key.name, own.to_owned());
            }
        }
        if let Some(own) = self
            .text(key::UNDO_LOCATION)
            .filter(|_| self.is_profile_catalog)
        {
            merged.insert(key::UNDO_LOCATION.name, own.to_owned());
        }
        merged.inherited.extend(&other.inherited);
        merged.transport = other.transport.clone().or(merged.transport);
        merged.selects_rows_to_modify |= other.selects_rows_to_modify;
        merged.is_read_only |= other.is_read_only;
        merged.is_preview |= other.is_preview;
        merged.reads_before_write |= other.reads_before_write;
        merged
            .functions
            .splice(0..0, other.functions.iter().cloned());
        merged
    }

    /// Removes one option's value.
    pub(crate) fn without(mut self, key: OptionKey) -> Self {
        self.values_mut().remove(key.name);
        self
    }

    /// The name of an option that is set, if there is one.
    #[cfg(feature = "mirror")]
    pub(crate) fn first_name(&self) -> Option<&'static str> {
        self.values.keys().next().copied()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Whether the option has been given a value, as opposed to having its default.
    pub(crate) fn is_set(&self, key: OptionKey) -> bool {
        self.values.contains_key(key.name)
    }

    /// An option's value or default as text, for showing it or sending it to a worker. Unlike
    /// [`Self::get`], it also returns secrets.
    pub(crate) fn text(&self, key: OptionKey) -> Option<&str> {
        self.values
            .get(key.name)
            .map(String::as_str)
            .filter(|value| !value.is_empty())
            .or(key.default)
    }

    fn config(&self) -> &Config {
        self.config
            .get_or_init(|| Arc::new(Config::parse(|key| self.text(key))))
    }

    pub(crate) fn account(&self) -> &key::AccountConfig {
        &self.config().account
    }

    pub(crate) fn sign_in(&self) -> &key::SignInConfig {
        &self.config().sign_in
    }

    pub(crate) fn client(&self) -> &key::ClientConfig {
        &self.config().client
    }

    pub(crate) fn statement(&self) -> &key::StatementConfig {
        &self.config().statement
    }

    pub(crate) fn schema(&self) -> &key::SchemaConfig {
        &self.config().schema
    }

    pub(crate) fn read(&self) -> &key::ReadConfig {
        &self.config().read
    }

    pub(crate) fn write(&self) -> &key::WriteConfig {
        &self.config().write
    }

    pub(crate) fn change_feed(&self) -> &key::ChangeFeedConfig {
        &self.config().change_feed
    }

    #[cfg_attr(not(feature = "mirror"), expect(dead_code))]
    pub(crate) fn mirror(&self) -> &key::MirrorConfig {
        &self.config().mirror
    }

    #[cfg_attr(not(feature = "mirror"), expect(dead_code))]
    pub(crate) fn backup(&self) -> &key::BackupConfig {
        &self.config().backup
    }

    pub(crate) fn throughput_control(&self) -> &key::ThroughputControlConfig {
        &self.config().throughput_control
    }

    /// Whether a write must know each document as it is stored.
    pub(crate) fn needs_stored_documents(&self) -> bool {
        self.is_preview || self.write().undo_location.is_some()
    }

    /// The name of the first change feed option that is set, if any is.
    pub(crate) fn first_change_feed_option(&self) -> Option<&'static str> {
        key::CHANGE_FEED
            .iter()
            .find(|key| self.is_set(key))
            .map(|key| key.name)
    }

    /// The name of the first option for Azure Storage that is set, if any is.
    pub(crate) fn first_storage_option(&self) -> Option<&'static str> {
        let mut set = key::STORAGE.iter().filter(|key| self.is_set(key));
        set.next().map(|key| key.name)
    }

    /// Fails if an option for Azure Storage is set, which a table or a `SET` cannot change.
    pub(crate) fn check_has_no_storage_option(&self) -> Result<()> {
        self.first_storage_option().map_or(Ok(()), |name| {
            Err(invalid!(
                "{name} applies to a whole session: give it when the session starts"
            ))
        })
    }

    /// The name of the first secret option that is set, if any is.
    pub(crate) fn first_secret_name(&self) -> Option<&'static str> {
        all_options()
            .find(|key| key.is_secret() && self.is_set(key))
            .map(|key| key.name)
    }

    /// The options that `SHOW` lists, with their values: all but the secret and the ignored ones.
    pub(crate) fn visible_options(&self) -> impl Iterator<Item = (OptionKey, Option<&str>)> {
        all_options()
            .filter(|key| !matches!(key.kind, Kind::Secret | Kind::Ignored))
            .map(|key| (key, self.text(key)))
    }
}

impl fmt::Debug for CosmosOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = all_options().filter_map(|key| {
            let value = self.values.get(key.name)?;
            Some((key.name, if key.is_secret() { "<hidden>" } else { value }))
        });
        f.debug_map().entries(entries).finish()
    }
}
