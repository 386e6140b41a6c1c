//! Opens a table's container, and merges the options of the account, the session and the table.

use std::sync::{Arc, Once};

use datafusion::arrow::datatypes::Schema;
use datafusion::config::ConfigOptions;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::Expr;

use crate::cosmos::{ClientPool, Container, CosmosAccount, Location, check_control_options};
use crate::error::{Result, invalid};
use crate::json::decode::Source;
use crate::json::path::Path;
#[cfg(feature = "mirror")]
use crate::mirror::Mirrors;
use crate::options::settings::SessionSettings;
use crate::options::{CosmosOptions, key};
use crate::query::translate::Translator;
use crate::scan::partitioning::check_partitioning_options;
use crate::warning::warning;

/// The clients and default options that tables are opened with. They come from an account, or from
/// a session, whose options need not name one.
#[derive(Debug, Clone)]
pub(crate) struct TableContext {
    pub(crate) pool: Arc<ClientPool>,
    /// The options that the account or the session was given.
    pub(crate) base: CosmosOptions,
    /// The options that have been `SET` in the session of the current statement.
    settings: CosmosOptions,
    /// The session's object stores. Only a catalog's tables have them, to find their mirrors.
    pub(crate) runtime: Option<Arc<RuntimeEnv>>,
    #[cfg(feature = "mirror")]
    pub(crate) mirrors: Arc<Mirrors>,
}

impl From<&CosmosAccount> for TableContext {
    fn from(account: &CosmosAccount) -> Self {
        Self::new(Arc::clone(&account.pool), account.options.clone())
    }
}

impl TableContext {
    pub(crate) fn new(pool: Arc<ClientPool>, base: CosmosOptions) -> Self {
        Self {
            pool,
            base,
            settings: CosmosOptions::new(),
            runtime: None,
            #[cfg(feature = "mirror")]
            mirrors: Arc::default(),
        }
    }

    /// Returns this context with the mirrors that another has open, and the changes that it has fetched.
    pub(crate) fn with_mirrors_of(self, other: &Self) -> Self {
        Self {
            pool: self.pool,
            base: self.base,
            settings: self.settings,
            ..other.clone()
        }
    }

    /// Returns this context with the current settings of a session.
    pub(crate) fn in_session(&self, config: &ConfigOptions) -> Self {
        Self {
            settings: SessionSettings::of(config).cloned().unwrap_or_default(),
            ..self.clone()
        }
    }

    /// Returns the base options, overridden by the session's settings.
    pub(crate) fn options(&self) -> CosmosOptions {
        self.base.merge(&self.settings)
    }

    /// Returns the account that those options name.
    pub(crate) fn account(&self) -> Result<CosmosAccount> {
        self.pool.account(self.options())
    }

    /// Returns the context for a location, which may begin with the name of a catalog, and the rest
    /// of the location.
    pub(crate) fn for_location<'a>(&self, location: &'a str) -> (Self, &'a str) {
        let path = location
            .trim()
            .trim_start_matches("cosmos://")
            .trim_matches('/');
        let (mut context, first) = (self.clone(), path.split_once('/'));
        if let Some((name, rest)) = first.filter(|(_, rest)| rest.contains('/'))
            && let Some(options) = self.pool.catalogs.get(name)
        {
            context.base = options.clone();
            return (context, rest);
        }
        (context, location)
    }

    /// Opens the container at `location`. `table_options` override those of the context.
    pub(crate) async fn open_container(
        &self,
        location: &str,
        table_options: &CosmosOptions,
    ) -> Result<OpenedContainer> {
        table_options.check_has_no_storage_option()?;
        if table_options.is_set(key::MIRROR_LOCATION) {
            return Err(invalid!(
                "mirror.location applies to the containers of a catalog: SET it, or use CREATE MIRROR"
            ));
        }
        if table_options.is_set(key::TOTAL_COST_CAP) {
            return Err(invalid!(
                "maxTotalRequestCharge applies to a whole session: SET it, or give a table maxRequestCharge"
            ));
        }
        let (context, location) = self.for_location(location);
        let options = context.options().merge(table_options);
        let location = Location::parse(location, &options)?;
        location.check_agrees_with(table_options)?;
        check_partitioning_options(&options)?;
        check_control_options(&options)?;
        options.check_reads_change_nothing()?;
        let account = self.pool.account(options)?;
        let container = account.open_container(location).await?;
        for (finding, cure) in container.protection(&account.options).findings() {
            warning!("{finding}. {cure}");
        }
        Ok(OpenedContainer {
            account,
            container,
            base: context.base,
            table_options: table_options.clone(),
            client_warning: Arc::new(Once::new()),
            #[cfg(feature = "mirror")]
            runtime: context.runtime,
            #[cfg(feature = "mirror")]
            mirrors: context.mirrors,
        })
    }
}

/// A table's container, with the layers of options that each statement merges anew.
#[derive(Debug, Clone)]
pub(crate) struct OpenedContainer {
    /// The account, with the options as they were when the table was opened.
    pub(crate) account: CosmosAccount,
    pub(crate) container: Arc<Container>,
    /// The options that the account or the session was given.
    base: CosmosOptions,
    table_options: CosmosOptions,
    /// Limits to one the warning that a later `SET` of a client option does not apply to this
    /// table.
    client_warning: Arc<Once>,
    #[cfg(feature = "mirror")]
    pub(super) runtime: Option<Arc<RuntimeEnv>>,
    #[cfg(feature = "mirror")]
    pub(crate) mirrors: Arc<Mirrors>,
}

impl OpenedContainer {
    /// Returns a catalog's container as another session would have opened it.
    pub(crate) fn in_context(&self, context: &TableContext) -> Result<Self> {
        Ok(Self {
            account: context.account()?,
            base: context.base.clone(),
            #[cfg(feature = "mirror")]
            mirrors: Arc::clone(&context.mirrors),
            ..self.clone()
        })
    }

    /// Returns a copy whose scans fail at a misfit, for the rows that decide an UPDATE or a DELETE.
    pub(super) fn failing_at_misfits(&self) -> Self {
        let mut opened = self.clone();
        opened.table_options.selects_rows_to_modify = true;
        opened.account.options.selects_rows_to_modify = true;
        opened
    }

    /// Returns a copy whose reads bypass the integrated cache, for an UPDATE or a DELETE.
    pub(super) fn reading_before_write(&self) -> Self {
        let mut opened = self.clone();
        opened.table_options.reads_before_write = true;
        opened.account.options.reads_before_write = true;
        opened
    }

    /// Returns the options for one statement. The table's own options override the session's
    /// settings, which override the account's options.
    pub(super) fn options_for(&self, config: &ConfigOptions) -> CosmosOptions {
        match SessionSettings::of(config) {
            Some(settings) => self.base.merge(settings).merge(&self.table_options),
            None => self.account.options.clone(),
        }
    }

    /// Fails if a scan's filters, or a change that it feeds, depend on values that are encrypted or
    /// masked.
    pub(super) fn check_protection(
        &self,
        options: &CosmosOptions,
        schema: &Schema,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
    ) -> Result<()> {
        let protection = self.container.protection(options);
        if protection.findings().is_empty() {
            return Ok(());
        }
        let resolver = Translator::new(schema, &[], options).resolver;
        let mut paths: Vec<Path> = filters.iter().flat_map(|it| resolver.paths(it)).collect();
        protection.check_filter(&paths)?;
        if !options.reads_before_write && !options.selects_rows_to_modify {
            return Ok(());
        }
        let projected = (schema.fields().iter().enumerate())
            .filter(|(at, _)| projection.is_none_or(|columns| columns.contains(at)));
        for (_, field) in projected {
            paths.push(match Source::of(field) {
                Source::Property(path) | Source::Original(path) => path,
                Source::Document | Source::RawBody | Source::AddressAndDocument => Path::default(),
                Source::Address | Source::Identity => Path::top("id"),
            });
        }
        protection.check_read_for_change(&paths)
    }

    /// Returns the account with the options for one statement.
    pub(crate) fn account_for(&self, config: &ConfigOptions) -> Result<CosmosAccount> {
        let mut account = self.account.clone();
        account.options = self.options_for(config);
        check_control_options(&account.options)?;
        account.options.check_reads_change_nothing()?;
        if let Some(name) = account
            .options
            .different_client_option(&self.account.options)
        {
            self.client_warning.call_once(|| {
                warning!(
                    "a table on {} keeps the {name} that it was opened with: create it again to \
                     use the session's",
                    self.container.location
                )
            });
        }
        Ok(account)
    }
}
