//! Plans a scan of a container table: its filters, its ranges and its estimated size.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::logical_expr::Expr;

use super::CosmosTable;
use crate::cosmos::HashRange;

use crate::options::CosmosOptions;
use crate::query::custom::MergeStrategy;
use crate::query::index::IndexingPolicy;

use crate::query::predicate::{Predicate, Translation};
use crate::query::route::repeats_loads;
use crate::query::translate::Translator;
use crate::scan::count::Counted;
use crate::scan::estimate::Estimate;
use crate::scan::filter_plan::{FilterPlan, TranslatedFilter};
use crate::scan::known_misfit::KnownMisfit;
use crate::scan::partitioning::{PartitionSizing, ScanLayout, plan_layout};
use crate::scan::spec::{EarlyStop, Scan, ScanMode, ScanTarget};
use crate::table::columns::SchemaSource;
use crate::warning::warning;

impl CosmosTable {
    /// Plans a scan without outputs, and returns it with the filters that must be applied above it.
    pub(crate) async fn plan_scan(
        &self,
        state: &dyn Session,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<(Scan, Vec<Expr>)> {
        let account = self.opened.account_for(state.config_options())?;
        self.warn_of_ignored_setting(&account.options);
        let container = &self.opened.container;
        container.check_not_recreated().await?;
        container.sync_ranges().await?;
        let (options, details) = (&account.options, container.details().await?);
        let FilterPlan {
            predicate,
            local_filters,
            type_split,
        } = self.plan_filters(filters, options, &details.indexing);
        // A limit cannot be applied before a filter that runs locally.
        let limit = limit.filter(|_| local_filters.is_empty() && options.read().pushdown);
        let layout = match self
            .custom_query
            .as_ref()
            .map(|query| &query.merge_strategy)
        {
            None | Some(MergeStrategy::PerRange) => {
                let sizing = PartitionSizing {
                    limit,
                    bytes: details.bytes,
                    cores: state.config().target_partitions(),
                };
                let is_all_stored = details.indexing.computed_column(&self.schema).is_none();
                plan_layout(container, options, &predicate, sizing, is_all_stored)?
            }
            // This custom query's results must be merged across ranges, so one partition reads them
            // all.
            Some(_) => ScanLayout {
                partitions: vec![vec![HashRange::ALL]],
                ranges: 1,
                point_reads: 0,
            },
        };
        let mut estimate = match self.custom_query {
            Some(_) => Estimate::default(),
            None => Estimate::new(container, &details, options, &predicate, &layout, limit),
        };
        let resolver = Translator::new(&self.schema, &[], options).resolver;
        let unindexed_paths = (local_filters.iter())
            .flat_map(|filter| resolver.paths(filter))
            .filter(|path| !details.indexing.is_indexed(path))
            .collect();
        let counted = self.counted.get();
        if let Some(Counted { documents, .. }) = counted {
            estimate = estimate.with_rows(Some(*documents));
            estimate.candidates = Some(*documents);
        }
        let scan = Scan {
            type_split,
            estimate,
            early_stop: EarlyStop::Never,
            indexing: Arc::clone(&details.indexing),
            unindexed_paths,
            known_misfits: self.misfits_for(filters, options),
            planning_charge: counted.map_or(0.0, |counted| counted.request_charge),
            target: ScanTarget::new(account.clone(), container),
            table_schema: Arc::clone(&self.schema),
            is_schema_complete: self.schema_source == SchemaSource::SampledDocuments,
            outputs: Vec::new(),
            predicate: Arc::new(predicate),
            limit,
            mode: self
                .custom_query
                .clone()
                .map_or(ScanMode::Rows, ScanMode::Custom),
            layout: Arc::new(layout),
            share: 1.0,
            why_not_mirror: self.why_not_mirror.clone(),
        };
        Ok((scan, local_filters))
    }

    /// Returns a copy that reads only the documents whose unnested `lists` give a row that passes
    /// `filters`, if the service can tell which those are. See [`Translator::unnested_rows`].
    pub(crate) fn with_matching_item(
        &self,
        state: &dyn Session,
        lists: &[Expr],
        filters: &[Expr],
    ) -> Option<Self> {
        let options = self
            .opened
            .account_for(state.config_options())
            .ok()?
            .options;
        if self.custom_query.is_some() || !options.read().pushdown {
            return None;
        }
        let has_item =
            Translator::new(&self.schema, &[], &options).unnested_rows(lists, filters)?;
        Some(Self {
            restriction: Predicate::all([self.restriction.clone(), has_item]),
            ..self.clone()
        })
    }

    /// Returns a copy for one scan, which can be told how many documents it will read.
    pub(crate) fn for_counting(&self) -> Self {
        Self {
            counted: Arc::default(),
            ..self.clone()
        }
    }

    /// Sets the size of the scan of a table from [`Self::for_counting`].
    pub(crate) fn set_counted(&self, counted: Counted) {
        self.counted.get_or_init(|| counted);
    }

    /// The table's known misfits, each marked if one of `filters` reads it.
    fn misfits_for(&self, filters: &[Expr], options: &CosmosOptions) -> Vec<KnownMisfit> {
        let resolver = Translator::new(&self.schema, &[], options).resolver;
        let mark = |misfit: &KnownMisfit| KnownMisfit {
            is_filtered: (filters.iter().flat_map(|filter| resolver.paths(filter)))
                .any(|path| misfit.is_read_by(&path)),
            ..misfit.clone()
        };
        self.known_misfits.iter().map(mark).collect()
    }

    /// Translates a filter to a predicate for the service, if pushdown is on and there is no custom
    /// query.
    pub(super) fn translate(&self, filter: &Expr, options: &CosmosOptions) -> Translation {
        if self.custom_query.is_none() && options.read().pushdown {
            Translator::new(&self.schema, &self.opened.container.key_paths, options).filter(filter)
        } else {
            Translation::UNKNOWN
        }
    }

    /// A catalog opens its tables under the settings of the session that it was installed in. A
    /// session that was made from that one's state can have others.
    fn warn_of_ignored_setting(&self, options: &CosmosOptions) {
        let ignored = options.different_schema_option(&self.opened.account.options);
        if let Some(name) = ignored.filter(|_| self.is_in_catalog) {
            warning!(
                "the catalog opened {} under another {name} than this session has: use CREATE \
                 EXTERNAL TABLE, or run the statement through CosmosSession::sql",
                self.opened.container.location
            );
        }
    }

    /// Translates each filter under a statement's options, and decides where it is applied.
    fn plan_filters(
        &self,
        filters: &[Expr],
        options: &CosmosOptions,
        indexing: &IndexingPolicy,
    ) -> FilterPlan {
        // `supports_filters_pushdown` answered under the table's own options. They differ from the
        // statement's only after a SET, and only then must a filter be translated under both.
        let table_options = &self.opened.account.options;
        let is_unchanged = table_options.has_same_values(options);
        let translate = |filter| {
            let translation = self.translate(filter, options);
            let was_promised_exact = if is_unchanged {
                translation.is_exact
            } else {
                self.translate(filter, table_options).is_exact
            };
            TranslatedFilter {
                filter,
                translation,
                was_promised_exact,
            }
        };
        let translated: Vec<TranslatedFilter<'_>> = filters.iter().map(translate).collect();
        let key_paths = &self.opened.container.key_paths;
        let translator = Translator::new(&self.schema, key_paths, options);
        FilterPlan::new(translator, &self.restriction, &translated, |predicate| {
            !repeats_loads(predicate, indexing, key_paths, options)
        })
    }
}
