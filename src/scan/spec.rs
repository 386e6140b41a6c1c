//! The description of a scan, which is fixed during planning.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use super::aggregation::Aggregation;
use super::estimate::Estimate;
use super::filter_plan::TypeSplit;
use super::known_misfit::KnownMisfit;
use super::partitioning::ScanLayout;
use super::top_k::{SortQueries, TopK};
use crate::cosmos::{Container, CosmosAccount, Location};
use crate::error::{Result, invalid};
use crate::json::decode::{Decoder, Output, Source};
use crate::json::path::Path;
use crate::json::{DecodeOptions, is_text};
use crate::options::CosmosOptions;
use crate::query::custom::CustomQuery;
use crate::query::index::IndexingPolicy;
use crate::query::predicate::Predicate;
use crate::query::sql;

/// The container to scan, and its account with the options that apply to one statement.
#[derive(Debug, Clone)]
pub(crate) struct ScanTarget {
    pub(crate) account: CosmosAccount,
    pub(crate) location: Location,
    /// The container's resource id, which changes if it is deleted and created again.
    pub(crate) rid: String,
    /// The paths of the partition key.
    pub(crate) key_paths: Vec<Path>,
    /// The open container. On a worker it is empty until its first use.
    pub(crate) container: Arc<OnceCell<Arc<Container>>>,
}

impl ScanTarget {
    pub(crate) fn new(account: CosmosAccount, container: &Arc<Container>) -> Self {
        Self {
            account,
            location: container.location.clone(),
            rid: container.rid().to_owned(),
            key_paths: container.key_paths.clone(),
            container: Arc::new(OnceCell::from(Arc::clone(container))),
        }
    }

    /// Returns the container, opening it if needed. Fails if it is not the one that was planned
    /// for.
    pub(crate) async fn open(&self) -> Result<&Arc<Container>> {
        let container = self
            .container
            .get_or_try_init(|| self.account.open_container(self.location.clone()))
            .await?;
        if container.rid() != self.rid {
            return Err(invalid!(
                "container {} was deleted and made again: open the table again",
                self.location
            ));
        }
        Ok(container)
    }
}

/// What a scan returns.
#[derive(Debug, Clone)]
pub(crate) enum ScanMode {
    /// One row for each matching document.
    Rows,
    /// A superset of the first k rows in a sort order.
    TopK(TopK),
    /// Rows of DataFusion's partial aggregate state.
    Aggregate(Aggregation),
    /// The results of a Cosmos query that the user wrote.
    Custom(Arc<CustomQuery>),
}

/// Whether a LIMIT above a scan, which could not be pushed into it, may stop it early.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum EarlyStop {
    Never,
    /// It may, after any number of rows.
    Possible,
    /// It will, once this many rows have passed the filters above the scan.
    After(usize),
}

/// Everything that is needed to run a scan. Optimizer rules replace it with modified copies.
#[derive(Debug, Clone)]
pub(crate) struct Scan {
    pub(crate) target: ScanTarget,
    pub(crate) table_schema: SchemaRef,
    /// The table has a column for every property that was seen in the documents.
    pub(crate) is_schema_complete: bool,
    /// The columns that are decoded.
    pub(crate) outputs: Vec<Output>,
    /// The filter that is sent to the service.
    pub(crate) predicate: Arc<Predicate>,
    pub(crate) type_split: Option<Arc<TypeSplit>>,
    /// The scan may stop after this many rows.
    pub(crate) limit: Option<usize>,
    pub(crate) early_stop: EarlyStop,
    pub(crate) mode: ScanMode,
    pub(crate) layout: Arc<ScanLayout>,
    /// The fraction of the whole scan that this one covers. It is 1 unless workers divide the scan.
    #[cfg_attr(not(feature = "distributed"), expect(dead_code))]
    pub(crate) share: f64,
    pub(crate) estimate: Estimate,
    pub(crate) indexing: Arc<IndexingPolicy>,
    /// The paths that are sorted, aggregated or filtered at a higher cost for lack of an index,
    /// besides those in `predicate`.
    pub(crate) unindexed_paths: Vec<Path>,
    pub(crate) known_misfits: Vec<KnownMisfit>,
    /// The request units that planning the scan took, which count towards the cost cap.
    pub(crate) planning_charge: f64,
    /// Why the container is read and not its mirror.
    pub(crate) why_not_mirror: Option<String>,
}

impl Scan {
    pub(crate) fn options(&self) -> &CosmosOptions {
        &self.target.account.options
    }

    pub(crate) fn decode_options(&self) -> DecodeOptions {
        DecodeOptions::new(self.options())
    }

    pub(crate) fn decoder(&self, outputs: Vec<Output>) -> Result<Decoder> {
        Decoder::new(outputs, &self.target.key_paths, self.decode_options())
    }

    /// Whether an aggregate, a top-k or a runtime filter may still be pushed into the scan.
    pub(crate) fn accepts_pushdown(&self) -> bool {
        matches!(self.mode, ScanMode::Rows)
            && self.limit.is_none()
            && self.options().read().pushdown
    }

    /// Returns a scan of the rows of just one of this scan's outputs.
    pub(super) fn of_column(&self, column: usize) -> Self {
        Self {
            outputs: vec![self.outputs[column].clone()],
            mode: ScanMode::Rows,
            ..self.clone()
        }
    }

    /// Whether the index finds the documents that match the filter, or all but a few of them.
    pub(super) fn is_filter_indexed(&self) -> bool {
        self.indexing.serves(&self.predicate.without_arithmetic())
    }

    /// If a top-k should first count its filter's matches, returns what to count. That is so if it
    /// loads its rows twice, and that or its query for NULLs costs more than the count.
    pub(super) fn count_before_sorting(
        &self,
        top_k: &TopK,
        filter: &Predicate,
    ) -> Option<Predicate> {
        let cost = self.estimate.cost_model();
        let is_at_risk = self.estimate.may_have_large_ranges()
            && !self.sort_queries(top_k).first().has_exact_order()
            && (top_k.has_nulls_first
                || cost.charge(0, top_k.k) > cost.charge(self.layout.ranges_read(), 0));
        Some(self.indexing.countable_part(filter))
            .filter(|part| is_at_risk && *part != Predicate::TRUE)
    }

    /// Binds a top-k to the types of the table's columns.
    pub(super) fn sort_queries(&self, top_k: &TopK) -> SortQueries {
        SortQueries::new(
            top_k.clone(),
            &self.table_schema,
            self.decode_options().time,
        )
    }

    /// Returns a column of the table that is a computed property, which neither a point read nor
    /// `SELECT *` gives.
    pub(crate) fn computed_column(&self) -> Option<&String> {
        self.indexing.computed_column(&self.table_schema)
    }

    /// Has the address of each document to change bring the document itself, if its write needs
    /// that. It costs no more RU, where the write would have to read it again.
    pub(crate) fn add_stored_documents(&mut self) {
        if self.options().needs_stored_documents() && self.computed_column().is_none() {
            for output in (self.outputs.iter_mut()).filter(|it| it.source == Source::Address) {
                output.source = Source::AddressAndDocument;
            }
        }
    }

    /// Fails if a declared column is computed, and is read together with whole documents.
    pub(crate) fn check_computed_outputs(&self) -> Result<()> {
        let is_whole =
            |output: &Output| matches!(output.source, Source::RawBody | Source::Document);
        let mut names = (self.outputs.iter()).filter_map(|output| output.source.path()?.0.first());
        match names.find(|name| self.indexing.computed.contains(name)) {
            Some(name) if !self.is_schema_complete && self.outputs.iter().any(is_whole) => {
                Err(invalid!(
                    "{name} is a computed property, which the service does not return with whole \
                 documents: read it in a query of its own"
                ))
            }
            _ => Ok(()),
        }
    }

    /// Builds the SELECT list that fetches the properties which the outputs need.
    pub(crate) fn select_list(&self) -> String {
        let whole_columns = self
            .outputs
            .iter()
            .filter(|output| output.source.path().is_none_or(|path| path.0.len() == 1));
        let needs_all =
            self.is_schema_complete && whole_columns.count() >= self.table_schema.fields().len();
        if (needs_all || !self.options().read().pushdown) && self.computed_column().is_none() {
            return "*".to_owned();
        }
        let mut paths = Vec::new();
        for output in &self.outputs {
            match &output.source {
                Source::RawBody | Source::Document | Source::AddressAndDocument => {
                    return "*".to_owned();
                }
                Source::Property(path) | Source::Original(path) => paths.push(path.clone()),
                Source::Identity => paths.extend(self.target.key_paths.clone()),
                Source::Address => paths.extend(
                    self.target
                        .key_paths
                        .iter()
                        .cloned()
                        .chain([Path::top("_etag")]),
                ),
            }
        }
        // A misfit is reported with its document's id, so fetch the id if there can be one.
        let needs_id = |output: &Output| {
            output.source.stored_path().is_none()
                || !is_text(output.field.data_type())
                || !output.field.is_nullable()
        };
        if self.outputs.iter().any(needs_id) {
            paths.push(Path::top("id"));
        }
        sql::projection(&paths)
    }
}
