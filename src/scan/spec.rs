//! What a scan reads, settled when it is planned.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use tokio::sync::OnceCell;

use super::aggregation::Aggregation;
use super::estimate::Estimate;
use super::filter_plan::TypeSplit;
use super::partitioning::Layout;
use super::top_k::TopK;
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

/// A container, with the options in force for one statement. A worker opens it on first use.
#[derive(Debug, Clone)]
pub(crate) struct Target {
    pub(crate) account: CosmosAccount,
    pub(crate) location: Location,
    pub(crate) rid: String,
    pub(crate) key_paths: Vec<Path>,
    pub(crate) container: Arc<OnceCell<Arc<Container>>>,
}

impl Target {
    pub(crate) fn new(account: CosmosAccount, container: &Arc<Container>) -> Self {
        Self {
            account,
            location: container.location.clone(),
            rid: container.rid().to_owned(),
            key_paths: container.key_paths.clone(),
            container: Arc::new(OnceCell::from(Arc::clone(container))),
        }
    }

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

#[derive(Debug, Clone)]
pub(crate) enum ScanMode {
    Rows,
    /// Rows among which are the first k in some order.
    TopK(TopK),
    /// Rows of DataFusion's partial aggregate state.
    Aggregate(Aggregation),
    Custom(Arc<CustomQuery>),
}

#[derive(Debug, Clone)]
pub(crate) struct Scan {
    pub(crate) target: Target,
    pub(crate) table_schema: SchemaRef,
    /// The table's columns are all that the documents were seen to hold.
    pub(crate) is_schema_complete: bool,
    /// The columns that are decoded.
    pub(crate) outputs: Vec<Output>,
    pub(crate) predicate: Arc<Predicate>,
    pub(crate) type_split: Option<Arc<TypeSplit>>,
    /// This many rows are enough.
    pub(crate) limit: Option<usize>,
    pub(crate) mode: ScanMode,
    pub(crate) layout: Arc<Layout>,
    /// The fraction of the whole scan that this is, where workers have a part each.
    #[cfg_attr(not(feature = "distributed"), expect(dead_code))]
    pub(crate) share: f64,
    pub(crate) estimate: Estimate,
    pub(crate) indexing: IndexingPolicy,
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

    /// Whether more work may still be pushed into it.
    pub(crate) fn accepts_pushdown(&self) -> bool {
        matches!(self.mode, ScanMode::Rows)
            && self.limit.is_none()
            && self.options().read().pushdown
    }

    /// The query that the scan sends for the documents which match `predicate`.
    pub(super) fn query(&self, predicate: &Predicate) -> sql::Query {
        match &self.mode {
            ScanMode::Rows => sql::Query::select(&self.select_list(), predicate),
            ScanMode::TopK(top_k) => {
                let (column, _) = top_k.sort_column(&self.table_schema, self.decode_options().time);
                top_k.query(&column, &self.select_list(), predicate)
            }
            ScanMode::Aggregate(aggregation) => aggregation.query.query(predicate),
            ScanMode::Custom(custom) => sql::Query::verbatim(custom.text.clone()),
        }
    }

    /// The SELECT list that fetches what the outputs need.
    pub(crate) fn select_list(&self) -> String {
        let whole_columns = self
            .outputs
            .iter()
            .filter(|output| output.source.path().is_none_or(|path| path.0.len() == 1));
        let needs_all =
            self.is_schema_complete && whole_columns.count() >= self.table_schema.fields().len();
        if needs_all || !self.options().read().pushdown {
            return "*".to_owned();
        }
        let mut paths = Vec::new();
        for output in &self.outputs {
            match &output.source {
                Source::RawBody | Source::Document => return "*".to_owned(),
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
        // A value that does not fit is reported with its document's id.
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
