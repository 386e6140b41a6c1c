//! What every use of a mirror needs from its container: a client, a budget, and the container's own
//! mirror under `mirror.location`.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::runtime_env::RuntimeEnv;

use super::opened::OpenedContainer;
use crate::cosmos::{CosmosAccount, DocumentClient, Meter, Spending, StatementState};
use crate::error::Result;
use crate::mirror::{Budget, Contents, Extent, Mirror};
use crate::options::{CosmosOptions, key};
use crate::plan::folder::Folder;
use crate::warning::Warnings;

/// The most memory for the changes that a query adds to a mirror's rows.
const MAX_CHANGE_BYTES: usize = 128 * 1024 * 1024;
/// They may take one part in this many of a limited pool.
const POOL_SHARE: usize = 8;
/// About what inferring a container's columns costs, for each of its ranges and beside that.
const SAMPLE_CHARGE_PER_RANGE: f64 = 10.0;
const SAMPLE_CHARGE: f64 = 100.0;

/// A session config extension, set while a side of `cosmos_diff` is planned. A side does not run on
/// workers: all its documents come here anyway, and the two sides share one cost cap.
pub(crate) struct DiffSideMarker;

/// Returns the budget of a query that may spend this many request units.
pub(super) fn budget(request_units: f64, runtime: &RuntimeEnv) -> Budget {
    let bytes = match runtime.memory_pool.memory_limit() {
        MemoryLimit::Finite(limit) => MAX_CHANGE_BYTES.min(limit / POOL_SHARE),
        MemoryLimit::Infinite | MemoryLimit::Unknown => MAX_CHANGE_BYTES,
    };
    Budget {
        request_units,
        bytes,
    }
}

/// Whether the options allow a mirror's rows as they are.
fn is_fresh(contents: &Contents, options: &CosmosOptions) -> bool {
    contents.state.age() < options.mirror().max_staleness
}

/// Like [`is_fresh`], for the rows of a statement. Old rows would hide what `cosmos_diff` looks for.
pub(super) fn is_fresh_in(
    session: &dyn Session,
    contents: &Contents,
    options: &CosmosOptions,
) -> bool {
    is_fresh(contents, options) && session.config().get_extension::<DiffSideMarker>().is_none()
}

impl OpenedContainer {
    /// Returns a client for a mirror's requests, which count under the cost cap of the statement that
    /// is being planned. It reads from no cache, and sends session tokens.
    pub(super) async fn mirror_client(
        &self,
        session: Option<&dyn Session>,
    ) -> Result<Arc<DocumentClient>> {
        let mut account: CosmosAccount = match session {
            Some(session) => self.account_for(session.config_options())?,
            None => self.account.clone(),
        };
        account.options.reads_before_write = true;
        let spending = Spending::of_planning().or_else(|| session?.config().get_extension());
        let statement = StatementState::for_planning(spending.unwrap_or_default());
        statement.report_to(&Warnings::current());
        let meter = Meter::with_parent(&account.pool.meter);
        account
            .document_client(&self.container, meter, statement)
            .await
    }

    /// Returns the folder of the container's own mirror, if the options name one and allow its use.
    pub(super) fn own_mirror(
        &self,
        options: &CosmosOptions,
        runtime: &RuntimeEnv,
    ) -> Result<Option<Arc<Mirror>>> {
        let location = &self.container.location;
        let reads_all_as_stored = !options.is_set(key::CUSTOM_QUERY)
            && !options.is_set(key::RANGE_FILTER)
            && self.container.cached_details().indexing.computed.is_empty();
        let root = Folder::from_option(key::MIRROR_LOCATION, options, runtime)?;
        Ok(root.filter(|_| reads_all_as_stored).map(|root| {
            (self.mirrors).at(root
                .subfolder(&location.database)
                .subfolder(&location.container))
        }))
    }

    /// Returns the contents of the container's own mirror, if its columns can stand for a sample's
    /// and cost no more. Why they cannot is reported when the container is scanned.
    pub(super) async fn mirror_for_columns(&self) -> Option<Arc<Contents>> {
        let (options, runtime) = (&self.account.options, self.runtime.as_ref()?);
        let mirror = self.own_mirror(options, runtime).ok()??;
        let mut contents = mirror.latest().await.ok()??;
        if !is_fresh(&contents, options) {
            let charge =
                SAMPLE_CHARGE + SAMPLE_CHARGE_PER_RANGE * self.container.ranges().len() as f64;
            let client = self.mirror_client(None).await.ok()?;
            contents = mirror
                .current(&client, Extent::Writes, budget(charge, runtime))
                .await
                .ok()?;
        }
        // Only a sample is checked against the index, which warns of the misfits that a filter skips.
        let is_usable = contents.state.container_rid == self.container.rid()
            && contents.rows() > 0
            && !contents.has_misfits();
        is_usable.then_some(contents)
    }
}
