//! Names every public item with its types, so that removing or changing one stops this file from
//! compiling. **Add to it, and never edit what is here:** each line stands for a user's program.
//!
//! The tools that keep a snapshot of an API need a nightly toolchain, which this project does not.

#![expect(dead_code, reason = "these functions are compiled, and never called")]

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::Duration;

use datafusion_cosmosdb::azure_core::credentials::TokenCredential;
use datafusion_cosmosdb::azure_core::http::HttpClient;
use datafusion_cosmosdb::datafusion::arrow::array::RecordBatch;
use datafusion_cosmosdb::datafusion::arrow::datatypes::SchemaRef;
use datafusion_cosmosdb::datafusion::arrow::error::ArrowError;
use datafusion_cosmosdb::datafusion::catalog::{CatalogProvider, TableProvider};
use datafusion_cosmosdb::datafusion::common::ParamValues;
use datafusion_cosmosdb::datafusion::error::{DataFusionError, Result as DataFusionResult};
use datafusion_cosmosdb::datafusion::logical_expr::LogicalPlan;
use datafusion_cosmosdb::datafusion::prelude::{DataFrame, SQLOptions, SessionContext};
use datafusion_cosmosdb::distributed::{CosmosWorker, TlsOptions, datafusion_distributed};
use datafusion_cosmosdb::emulator::Emulator;
use datafusion_cosmosdb::{
    ChangeBatch, ChangeBatches, ChangeFeedMode, CheckStatus, CheckStep, CosmosAccount,
    CosmosCatalog, CosmosChangeFeed, CosmosOptions, CosmosSession, CosmosSessionBuilder,
    CosmosTable, CosmosTableBuilder, Effects, Error, ErrorKind, FunctionTranslation,
    PlannedStatement, Profiles, ProposedWrite, Result, SchemaConversionMode, Usage, UsageMeter,
    WriteStrategy, write_dataframe,
};
use syn::visit::{self, Visit};

use crate::support::sources::parse_crate;

/// Checks that a call is `async`, can move between threads, and gives a `T`.
fn gives<T>(_: impl Future<Output = T> + Send) {}

fn is_shareable<T: Debug + Send + Sync + Unpin>() {}
fn is_handle<T: Debug + Clone + Send + Sync + Unpin + 'static>() {}
fn is_choice<T: Debug + Display + Default + Copy + Eq + Hash + Send + Sync>() {}

fn options(text: &str, credential: Arc<dyn TokenCredential>, transport: Arc<dyn HttpClient>) {
    type Options = CosmosOptions;
    is_handle::<Options>();
    let _: [fn() -> Options; 2] = [Options::new, Options::default];
    let _: fn() -> Result<Options> = Options::from_env;
    let _: Result<Options> = Options::from_pairs::<String, u32>(Vec::new());
    let _: Result<Options> = Options::new().with(text, 1);
    let _: Options = Options::new().with_credential(credential);
    let _: Options = Options::new().with_identity_transport(transport);
    let _: fn(Options, FunctionTranslation) -> Options = Options::with_function;
    let _: for<'a> fn(&'a Options, &str) -> Option<&'a str> = Options::get;
    let _: fn(&str) -> bool = Options::mentions_secret;
    let _: Vec<&'static str> = Options::names().collect();
    let _: fn(&Options, &Options) -> Options = Options::merge;

    let _: Result<Options> = Options::new().with_endpoint(text);
    let _: Options = Options::new().with_account_key(text);
    let _: Result<Options> = Options::new().with_connection_string(text);
    let _: Options = Options::new().with_preferred_regions([text]);
    let _: Options = Options::new().with_checkpoint_location(text);
    let _: fn(Options, f64) -> Result<Options> = Options::with_max_request_charge;
    let _: fn(Options, usize) -> Result<Options> = Options::with_max_item_count;
    let _: fn(Options, SchemaConversionMode) -> Options = Options::with_schema_conversion_mode;
    let _: fn(Options, WriteStrategy) -> Options = Options::with_write_strategy;
    let _: fn(Options, ChangeFeedMode) -> Options = Options::with_change_feed_mode;
}

fn function_translations() {
    fn is_comparable<T: Eq>() {}
    is_handle::<FunctionTranslation>();
    is_comparable::<FunctionTranslation>();
    let _: fn(&str, &str) -> Result<FunctionTranslation> = FunctionTranslation::new;
    let _: fn(FunctionTranslation) -> FunctionTranslation = FunctionTranslation::exact;
}

fn choices() {
    is_choice::<WriteStrategy>();
    is_choice::<SchemaConversionMode>();
    is_choice::<ChangeFeedMode>();
    let _ = [
        WriteStrategy::ItemOverwrite,
        WriteStrategy::ItemAppend,
        WriteStrategy::ItemOverwriteIfNotModified,
        WriteStrategy::ItemDelete,
        WriteStrategy::ItemDeleteIfNotModified,
        WriteStrategy::ItemPatch,
        WriteStrategy::ItemPatchIfExists,
        WriteStrategy::ItemBulkUpdate,
    ];
    let _ = [SchemaConversionMode::Relaxed, SchemaConversionMode::Strict];
    let _ = [
        ChangeFeedMode::LatestVersion,
        ChangeFeedMode::AllVersionsAndDeletes,
    ];
}

fn errors(error: Error) {
    fn is_error<T: std::error::Error + UnwindSafe + RefUnwindSafe + From<ArrowError>>() {}
    type Source = Option<Arc<dyn std::error::Error + Send + Sync>>;
    is_handle::<Error>();
    is_error::<Error>();
    let _: fn(Error) -> DataFusionError = DataFusionError::from;
    let _: fn(&DataFusionError) -> Option<&Error> = Error::find;
    let _: fn(&Error) -> ErrorKind = Error::kind;
    let _: fn(&Error) -> Option<u16> = Error::status;
    let _: [fn(String) -> Error; 3] = [Error::Invalid, Error::Data, Error::Checkpoint];
    let _: Result<(), u8> = std::result::Result::Ok(());
    match error {
        Error::Service {
            status,
            sub_status,
            activity_id,
            message,
            kind,
            source,
            ..
        } => {
            let _: (u16, u16, Option<String>, String) = (status, sub_status, activity_id, message);
            let _: (ErrorKind, Source) = (kind, source);
        }
        Error::Write {
            id,
            reason,
            written,
            kind,
            source,
            ..
        } => {
            let _: (Option<String>, String, u64) = (id, reason, written);
            let _: (ErrorKind, Source) = (kind, source);
        }
        Error::CostCap { spent, cap, .. } => {
            let _: (f64, f64) = (spent, cap);
        }
        _ => {}
    }
}

fn error_kinds() {
    fn is_key<T: Copy + Eq + Hash>() {}
    is_handle::<ErrorKind>();
    is_key::<ErrorKind>();
    let _ = [
        ErrorKind::NotFound,
        ErrorKind::AlreadyExists,
        ErrorKind::PreconditionFailed,
        ErrorKind::Unauthenticated,
        ErrorKind::PermissionDenied,
        ErrorKind::Throttled,
        ErrorKind::Unavailable,
        ErrorKind::InvalidInput,
        ErrorKind::InvalidData,
        ErrorKind::OutcomeUnknown,
        ErrorKind::Checkpoint,
        ErrorKind::CostCap,
        ErrorKind::Other,
    ];
}

fn accounts(usage: Usage) {
    fn is_plain_data<T: Copy + Default + PartialEq>() {}
    is_handle::<CosmosAccount>();
    let _: fn(CosmosOptions) -> Result<CosmosAccount> = CosmosAccount::new;
    let _: fn() -> Result<CosmosAccount> = CosmosAccount::from_env;
    let _: fn(&CosmosAccount) -> Usage = CosmosAccount::usage;

    let _: fn(&CosmosAccount) -> Vec<String> = CosmosAccount::index_advice;

    is_handle::<Usage>();
    let _: u64 = usage.documents_loaded;
    is_plain_data::<Usage>();
    let _: fn(Usage, Usage) -> Usage = Usage::since;
    let _: (f64, Duration) = (usage.request_charge, usage.throttled);
    let _: [u64; 3] = [usage.requests, usage.documents_read, usage.bytes_read];
    let _: [u64; 3] = [
        usage.documents_written,
        usage.documents_created,
        usage.documents_replaced,
    ];
    let _: [u64; 2] = [usage.documents_updated, usage.documents_deleted];
}

fn sessions(session: &CosmosSession, sql: &str, plan: LogicalPlan) {
    type Session = CosmosSession;
    is_handle::<Session>();
    let _: fn(&SessionContext, CosmosOptions) -> DataFusionResult<Session> = Session::install;
    let _: fn(CosmosOptions) -> CosmosSessionBuilder = Session::builder;
    let _: fn(&Session) = Session::enable_files;
    let _: fn(&Session) -> &SessionContext = Session::context;
    let _: fn(&Session) -> &CosmosCatalog = Session::catalog;
    let _: for<'a> fn(&'a Session, &str) -> Option<&'a CosmosCatalog> = Session::catalog_named;
    let _: fn(&Session) -> Result<CosmosAccount> = Session::account;
    let _: fn(&Session) -> Usage = Session::usage;
    let _: fn(&Session) -> Vec<String> = Session::index_advice;
    let _: DataFusionResult<()> = session.use_workers::<String>(&[], Some(sql));
    gives::<DataFusionResult<DataFrame>>(session.sql(sql));
    gives::<DataFusionResult<DataFrame>>(session.sql_with_options(sql, SQLOptions::new()));
    gives::<DataFusionResult<LogicalPlan>>(session.create_logical_plan(sql));
    gives::<DataFusionResult<DataFrame>>(session.execute_logical_plan(plan));
}

fn session_builders(builder: CosmosSessionBuilder, name: &str) {
    type Builder = CosmosSessionBuilder;
    is_handle::<Builder>();
    let _: Builder = builder
        .with_catalog_name(name)
        .with_catalog(name, CosmosOptions::new());
    let _: fn(Builder, SQLOptions) -> Builder = Builder::with_sql_options;
    let _: fn(Builder, &SessionContext) -> DataFusionResult<CosmosSession> = Builder::install;
}

fn catalogs(account: &CosmosAccount, catalog: &CosmosCatalog) {
    is_handle::<CosmosCatalog>();
    let _: &dyn CatalogProvider = catalog;
    let _: fn(&CosmosCatalog) -> Result<CosmosAccount> = CosmosCatalog::account;
    gives::<Result<CosmosCatalog>>(CosmosCatalog::open(account));
    gives::<Result<()>>(catalog.refresh());
}

fn tables(account: &CosmosAccount, table: &CosmosTable, location: &str, rows: DataFrame) {
    type Builder = CosmosTableBuilder;
    is_handle::<CosmosTable>();
    is_handle::<Builder>();
    let _: &dyn TableProvider = table;
    let _: fn(&CosmosAccount, &str) -> Builder = CosmosTable::builder;
    let _: fn(Builder, CosmosOptions) -> Builder = Builder::with_options;
    let _: fn(Builder, SchemaRef) -> Builder = Builder::with_schema;
    let builder = || CosmosTable::builder(account, location);
    gives::<Result<CosmosTable>>(CosmosTable::open(account, location));
    gives::<Result<CosmosTable>>(builder().open());
    gives::<Result<CosmosChangeFeed>>(builder().open_change_feed());
    gives::<DataFusionResult<u64>>(write_dataframe(
        rows,
        account,
        location,
        CosmosOptions::new(),
    ));
}

fn change_feeds(
    feed: &CosmosChangeFeed,
    ctx: &SessionContext,
    batches: &mut ChangeBatches,
    batch: ChangeBatch<'_>,
) {
    is_handle::<CosmosChangeFeed>();
    is_shareable::<ChangeBatches>();
    is_shareable::<ChangeBatch<'_>>();
    let _: &dyn TableProvider = feed;
    let _: fn(CosmosChangeFeed) -> CosmosChangeFeed = CosmosChangeFeed::following;
    gives::<DataFusionResult<ChangeBatches>>(feed.batches(ctx));
    gives::<DataFusionResult<ChangeBatch<'_>>>(batches.next_batch());
    gives::<DataFusionResult<Option<ChangeBatch<'_>>>>(batches.try_next_batch());
    let _: &[RecordBatch] = batch.record_batches();
    let _: DataFusionResult<DataFrame> = batch.data_frame();
    gives::<DataFusionResult<()>>(batch.commit());
}

fn workers(worker: CosmosWorker, listener: tokio::net::TcpListener) {
    is_shareable::<CosmosWorker>();
    let _: fn(&SessionContext, Vec<CosmosAccount>) -> CosmosWorker = CosmosWorker::new;
    let _: fn(CosmosWorker, &str) -> DataFusionResult<CosmosWorker> = CosmosWorker::with_token;
    let _: fn(CosmosWorker) -> datafusion_distributed::Worker = CosmosWorker::into_engine;
    let _: fn(CosmosWorker, TlsOptions) -> CosmosWorker = CosmosWorker::with_tls;
    let _: fn() -> TlsOptions = TlsOptions::new;
    let _: fn(TlsOptions, Vec<u8>, String) -> Result<TlsOptions, Error> =
        TlsOptions::with_certificate;
    let _: fn(TlsOptions, String) -> Result<TlsOptions, Error> = TlsOptions::with_authority;
    let _: fn(&CosmosSession, &[String], Option<&str>, &TlsOptions) -> DataFusionResult<()> =
        CosmosSession::use_workers_with_tls;
    gives::<DataFusionResult<()>>(worker.serve(listener));
}

fn checks(account: &CosmosAccount, location: Option<&str>, step: CheckStep) {
    is_handle::<CheckStep>();
    gives::<()>(account.check(location, |_: CheckStep| {}));
    let _: (&'static str, CheckStatus, f64) = (step.name, step.status, step.request_charge);
    let _: (String, Option<String>) = (step.detail, step.cure);
    let _ = [
        CheckStatus::Passed,
        CheckStatus::Warning,
        CheckStatus::Failed,
        CheckStatus::Skipped,
    ];
}

fn usage_meters(meter: &UsageMeter) {
    is_handle::<UsageMeter>();
    let _: [fn() -> UsageMeter; 2] = [UsageMeter::new, UsageMeter::default];
    gives::<u8>(meter.measure(async { 1 }));
    let _: Usage = meter.usage();
    let _: Vec<String> = meter.take_warnings();
}

fn documents_of_a_query(session: &CosmosSession, rows: DataFrame) {
    let _: DataFusionResult<DataFrame> = session.documents(rows);
}

fn parameters(session: &CosmosSession, sql: &str, params: &ParamValues) {
    gives::<DataFusionResult<LogicalPlan>>(session.create_logical_plan_with_params(sql, params));
}

fn planned_statements(session: &CosmosSession, planned: PlannedStatement, params: &ParamValues) {
    is_handle::<PlannedStatement>();
    is_handle::<Effects>();
    gives::<DataFusionResult<PlannedStatement>>(session.plan(""));
    gives::<DataFusionResult<PlannedStatement>>(session.plan_with_params("", params));
    let _: (&'static str, &SchemaRef) = (planned.verb(), planned.schema());
    let _: DataFusionResult<Effects> = session.effects(planned.logical_plan());
    let effects: &Effects = planned.effects();
    let _: [bool; 7] = [
        effects.writes_documents,
        effects.changes_definitions,
        effects.writes_files,
        effects.changes_session,
        effects.moves_checkpoint,
        effects.touches_every_row,
        effects.only_reads(),
    ];
    let _: &Option<String> = &effects.target;
    gives::<DataFusionResult<DataFrame>>(session.execute(planned));
    let _: fn(CosmosSessionBuilder) -> CosmosSessionBuilder = CosmosSessionBuilder::read_only;
}

fn forks() {
    let _: fn(&CosmosSession) -> CosmosSessionBuilder = CosmosSession::fork;
}

fn emulators(port: u16, partitions: u32) {
    is_shareable::<Emulator>();
    gives::<std::io::Result<Emulator>>(Emulator::start(port, partitions));
    let _: fn(&Emulator) -> &str = Emulator::url;
    let _: fn(&Emulator) -> CosmosOptions = Emulator::options;
    let _: fn(&Emulator, bool) = Emulator::set_all_versions_feed;
}

/// The library warns of a `pub` item that cannot be reached, so every `pub` item is public.
fn guards(session: &CosmosSession, statement: PlannedStatement, usage: Usage, error: Error) {
    let _: PlannedStatement = statement.with_confirmation(|write: ProposedWrite| async move {
        let _: [u64; 2] = [write.documents, write.deleted];
        write.is_exact && write.is_whole_container
    });
    is_shareable::<ProposedWrite>();
    gives::<()>(session.wait_for_writes());
    gives::<DataFusionResult<()>>(session.init("sql"));
    let _: DataFusionResult<()> = session.check_syntax("sql", None::<&ParamValues>);
    let _: u64 = usage.documents_expected;
    let _: (u64, f64) = (usage.documents_unconfirmed, usage.estimated_write_charge);
    if let Error::CostCap { total_cap, .. } = error {
        let _: Option<f64> = total_cap;
    }
}

fn profiles(profiles: Profiles, builder: CosmosSessionBuilder) {
    is_shareable::<Profiles>();
    let _: [Result<Profiles>; 2] = [Profiles::from_env(), Profiles::read("path")];
    let _: Vec<&str> = profiles.names().collect();
    let _: Result<CosmosOptions> = profiles.options("name");
    let _: Result<Option<&std::path::Path>> = profiles.init_file("name");
    let _: CosmosSessionBuilder = builder.with_profiles(&profiles);
    let _: Profiles = profiles.with_options(&CosmosOptions::new());
}

#[test]
fn every_public_item_is_named_in_this_file() {
    let mut items = PublicItems::default();
    // These modules are hidden, and promise nothing.
    let files = parse_crate("src").into_iter();
    for file in files.filter(|file| {
        file.module
            .first()
            .is_none_or(|name| name != "shell" && name != "frontend")
    }) {
        items.visit_file(&file.syntax);
    }
    assert!(
        items.0.iter().any(|name| name == "CostCap"),
        "{:?}",
        items.0
    );
    let is_separator = |c: char| !c.is_alphanumeric() && c != '_';
    let code = include_str!("public_api.rs")
        .lines()
        .filter(|line| !line.trim().starts_with("//"));
    let named: Vec<&str> = code.flat_map(|line| line.split(is_separator)).collect();
    items.0.retain(|name| !named.contains(&name.as_str()));
    assert_eq!(items.0, [""; 0], "name these new public items here");
}

/// Collects the names of `pub` items, with the fields and variants of `pub` types.
#[derive(Default)]
struct PublicItems(Vec<String>);

impl PublicItems {
    fn add(&mut self, visibility: &syn::Visibility, name: &syn::Ident) {
        if matches!(visibility, syn::Visibility::Public(_)) {
            self.0.push(name.to_string());
        }
    }

    fn add_enum(&mut self, item: &syn::ItemEnum) {
        self.add(&item.vis, &item.ident);
        for variant in &item.variants {
            self.add(&item.vis, &variant.ident);
            for name in variant
                .fields
                .iter()
                .filter_map(|field| field.ident.as_ref())
            {
                self.add(&item.vis, name);
            }
        }
    }
}

impl Visit<'_> for PublicItems {
    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Const(item) => self.add(&item.vis, &item.ident),
            syn::Item::Fn(item) => self.add(&item.vis, &item.sig.ident),
            syn::Item::Mod(item) => self.add(&item.vis, &item.ident),
            syn::Item::Struct(item) => self.add(&item.vis, &item.ident),
            syn::Item::Trait(item) => self.add(&item.vis, &item.ident),
            syn::Item::Type(item) => self.add(&item.vis, &item.ident),
            syn::Item::Enum(item) => self.add_enum(item),
            // The enums of choices are defined through a macro that takes the same syntax.
            syn::Item::Macro(item) if item.mac.path.is_ident("choice") => {
                self.add_enum(&item.mac.parse_body().unwrap());
            }
            _ => {}
        }
        visit::visit_item(self, item);
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        self.add(&method.vis, &method.sig.ident);
    }

    fn visit_field(&mut self, field: &syn::Field) {
        if let Some(name) = &field.ident {
            self.add(&field.vis, name);
        }
    }
}
