//! Chooses between a container and its mirror under `mirror.location`.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown};

use super::provider::{FixedRows, MirrorTable};
use crate::error::ErrorKind;
use crate::mirror::{Contents, Extent, Stop};
use crate::query::cost::PAGE_CHARGE;
use crate::table::container::CosmosTable;
use crate::table::mirror_source::{budget, is_fresh_in};
use crate::warning::warning;

/// What a statement would read from a container.
#[derive(Debug, Clone, Copy)]
pub(crate) enum ContainerCost {
    /// It only looks up keys, or asks the index.
    LookUps,
    /// It loads documents, for about this many request units.
    Charge(f64),
}

/// The mirror's contents if it is to be read, and why it is or is not.
#[derive(Debug, Clone)]
pub(crate) struct Choice {
    contents: Option<Arc<Contents>>,
    reason: String,
}

impl Choice {
    pub(crate) fn container(reason: impl Into<String>) -> Self {
        Self {
            contents: None,
            reason: reason.into(),
        }
    }

    /// Returns the table for one scan of `table`, to which DataFusion has given these filters.
    pub(crate) fn table(
        &self,
        table: &CosmosTable,
        filters: &[Expr],
        session: &dyn Session,
    ) -> Result<Arc<dyn TableProvider>> {
        let Some(contents) = &self.contents else {
            let mut table = table.clone();
            table.why_not_mirror = Some(self.reason.clone());
            return Ok(Arc::new(table));
        };
        let support = table.supports_filters_pushdown(&filters.iter().collect::<Vec<_>>())?;
        let exact = filters
            .iter()
            .zip(support)
            .filter(|(_, it)| *it == TableProviderFilterPushDown::Exact);
        let rows = FixedRows {
            contents: Arc::clone(contents),
            options: table.opened.account_for(session.config_options())?.options,
            reason: self.reason.clone(),
            filters: exact.map(|(filter, _)| filter.clone()).collect(),
        };
        Ok(Arc::new(MirrorTable::in_place_of(table, rows)))
    }
}

impl CosmosTable {
    /// Whether the table is a container's own name, under options that say where its mirror is.
    pub(crate) fn may_have_mirror(&self, session: &dyn Session) -> bool {
        self.is_in_catalog
            && self
                .opened
                .options_for(session.config_options())
                .mirror()
                .location
                .is_some()
    }

    /// Makes the container's mirror current, if that costs less than reading the container.
    pub(crate) async fn choose_source(
        &self,
        cost: ContainerCost,
        session: &dyn Session,
    ) -> Result<Choice> {
        let ContainerCost::Charge(charge) = cost else {
            return Ok(Choice::container("look-ups and the index cost little"));
        };
        let options = self.opened.options_for(session.config_options());
        let Some(mirror) = self.opened.own_mirror(&options, session.runtime_env())? else {
            return Ok(Choice::container(
                "only the service has computed properties, custom queries and range filters",
            ));
        };
        let on_container = format!("the container would cost about {charge:.0} RU");
        let choose = async {
            let Some(latest) = mirror.latest().await? else {
                return Ok(Choice::container(format!(
                    "there is none at {}",
                    mirror.folder.display_path
                )));
            };
            let client = self.opened.mirror_client(Some(session)).await?;
            if is_fresh_in(session, &latest, &options) {
                mirror.check_is_of(&latest, &client).await?;
                let reason = format!("it is within mirror.maxStaleness and {on_container}");
                return Ok(Choice {
                    contents: Some(latest),
                    reason,
                });
            }
            // Any check asks each range at least once.
            if charge <= PAGE_CHARGE * self.opened.container.ranges().len() as f64 {
                return Err(Stop::OverBudget(
                    "making the mirror current would cost as much".to_owned(),
                ));
            }
            let budget = budget(charge, session.runtime_env());
            let current = mirror
                .current(&client, Extent::WritesAndDeletes, budget)
                .await?;
            let spent = client.meter.usage().request_charge;
            let reason = format!("it was made current for {spent:.1} RU and {on_container}");
            Ok(Choice {
                contents: Some(current),
                reason,
            })
        };
        match choose.await {
            Ok(choice) => Ok(choice),
            Err(Stop::OverBudget(reason)) => Ok(Choice::container(reason)),
            Err(Stop::Failed(error)) if error.kind() == ErrorKind::CostCap => Err(error.into()),
            Err(Stop::Failed(error)) => {
                warning!(
                    "{} is read without its mirror: {error}",
                    self.opened.container.location
                );
                Ok(Choice::container("it cannot be used"))
            }
        }
    }
}
