//! A mirror that a session has attached, with the container that it follows.

use std::sync::{Arc, Mutex};

use datafusion::catalog::Session;
use datafusion::config::ConfigOptions;

use crate::cosmos::Location;
use crate::error::{Error, Result};
use crate::lock::lock;
use crate::mirror::{Commit, Contents, Extent, Mirror, Stop};
use crate::options::CosmosOptions;
use crate::query::cost::CostModel;
use crate::table::mirror_source::{budget, is_fresh_in};
use crate::table::opened::{OpenedContainer, TableContext};
use crate::warning::warning;

/// A query that pays this many request units for the changes since a refresh advises another.
const NOTABLE_CHARGE: f64 = 100.0;
/// A query reads the container instead if the changes cost more than a scan, and more than this.
const MIN_BUDGET: f64 = 1000.0;

/// The container is opened only when a statement needs it, so old rows need no account.
#[derive(Debug)]
pub(crate) struct NamedMirror {
    pub(crate) mirror: Arc<Mirror>,
    pub(crate) location: Location,
    context: TableContext,
    /// Those of its `CREATE MIRROR`.
    options: CosmosOptions,
    opened: Mutex<Option<OpenedContainer>>,
}

impl NamedMirror {
    pub(crate) fn new(
        mirror: Arc<Mirror>,
        location: Location,
        context: TableContext,
        options: CosmosOptions,
    ) -> Self {
        Self {
            mirror,
            location,
            context,
            options,
            opened: Mutex::default(),
        }
    }

    /// Returns the options for one statement.
    pub(crate) fn options_for(&self, config: &ConfigOptions) -> CosmosOptions {
        self.context
            .in_session(config)
            .options()
            .merge(&self.options)
    }

    /// Returns the container. It is opened again unless it has this resource id.
    pub(super) async fn container(
        &self,
        session: &dyn Session,
        rid: Option<&str>,
    ) -> Result<OpenedContainer> {
        let options = self.options_for(session.config_options());
        let known = lock(&self.opened).clone().filter(|it| {
            Some(it.container.rid()) == rid && it.account.options.has_same_client(&options)
        });
        if let Some(opened) = known {
            return Ok(opened);
        }
        let context = self.context.in_session(session.config_options());
        let opened = context
            .open_container(&self.location.to_string(), &self.options)
            .await?;
        Ok(lock(&self.opened).insert(opened).clone())
    }

    /// Commits the container's changes.
    pub(crate) async fn refresh(&self, session: &dyn Session) -> Result<(Commit, f64)> {
        let rid = self.mirror.committed().await?.state.container_rid.clone();
        let client = self
            .container(session, Some(&rid))
            .await?
            .mirror_client(Some(session))
            .await?;
        let commit = self.mirror.refresh(&client, None).await?;
        Ok((commit, client.meter.usage().request_charge))
    }

    /// Loads the whole container. Returns the new version, and its cost in request units.
    pub(crate) async fn load(&self, session: &dyn Session) -> Result<(Commit, f64)> {
        let client = self
            .container(session, None)
            .await?
            .mirror_client(Some(session))
            .await?;
        let commit = self.mirror.load(&client, None).await?;
        Ok((commit, client.meter.usage().request_charge))
    }

    /// Returns rows that are as current as `options` ask, and why they are.
    pub(super) async fn contents(
        &self,
        session: &dyn Session,
        options: &CosmosOptions,
        extent: Extent,
    ) -> Result<(Arc<Contents>, String), Stop> {
        let latest = self
            .mirror
            .latest()
            .await?
            .ok_or_else(|| self.mirror.missing_error())?;
        if is_fresh_in(session, &latest, options) {
            return Ok((latest, "it is within mirror.maxStaleness".to_owned()));
        }
        let check = async {
            let opened = self
                .container(session, Some(&latest.state.container_rid))
                .await?;
            let client = opened.mirror_client(Some(session)).await?;
            let details = opened.container.cached_details();
            let scan_charge =
                CostModel::new(details.documents, details.bytes).charge(0, latest.rows() as usize);
            let budget = budget(scan_charge.max(MIN_BUDGET), session.runtime_env());
            let current = self.mirror.current(&client, extent, budget).await?;
            Ok((current, client.meter.usage().request_charge))
        };
        let (current, charge) = check.await.map_err(|stop| match stop {
            Stop::Failed(error) => Stop::Failed(with_staleness_hint(error)),
            stop => stop,
        })?;
        if charge >= NOTABLE_CHARGE
            && (current.written(), current.deleted) != (latest.written(), latest.deleted)
        {
            warning!(
                "the changes since the mirror at {} was refreshed have cost {charge:.0} RU. Each \
                 session pays that until REFRESH MIRROR stores them",
                current.folder.display_path
            );
        }
        Ok((current, format!("it was made current for {charge:.1} RU")))
    }
}

fn with_staleness_hint(error: Error) -> Error {
    error.with_hint("To read the mirror's rows as they are, SET cosmos.mirror.maxStaleness = 'any'")
}
