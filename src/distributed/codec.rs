//! Serializes a scan for a worker. The encoding names the account, but holds no credentials.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use datafusion::arrow::datatypes::{Fields, Schema, SchemaRef};
use datafusion::common::internal_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf;
use serde::{Deserialize, Serialize};
use tokio::sync::OnceCell;

use crate::cosmos::{Container, CosmosAccount, HashRange, Location, StatementState};
use crate::error::{Error, invalid};
use crate::json::DecodeOptions;
use crate::json::decode::{Output, Source};
use crate::json::path::Path;
use crate::lock::lock;
use crate::options::{CosmosOptions, OptionKey, key};
use crate::query::aggregate::Measure;
use crate::query::custom::CustomQuery;
use crate::query::index::IndexingPolicy;
use crate::query::predicate::Predicate;
use crate::scan::aggregation::Aggregation;
use crate::scan::estimate::Estimate;
use crate::scan::exec::CosmosScanExec;
use crate::scan::known_misfit::KnownMisfit;
use crate::scan::partitioning::ScanLayout;
use crate::scan::spec::{EarlyStop, Scan, ScanMode, ScanTarget};
use crate::scan::top_k::TopK;

/// The version of the encoding, which the coordinator and the workers must share. Increase it
/// whenever `ScanMessage` or its meaning changes.
const VERSION: u8 = 4;
/// The prefix of an encoded scan. The version byte and the JSON of a `ScanMessage` follow it.
const MAGIC: &[u8] = b"cosmos-scan";

/// The options that are sent with a scan, except for any secrets among them. A worker refuses a
/// plan that sets any other.
const FORWARDED_OPTIONS: [&[OptionKey]; 4] = [
    key::STATEMENT,
    key::READING,
    key::THROUGHPUT_CONTROL,
    &[key::DATE_MODE],
];

/// The serialized form of a [`CosmosScanExec`]. Schemas and runtime filters are protobuf messages
/// in Base64.
#[derive(Serialize, Deserialize)]
struct ScanMessage {
    endpoint: String,
    location: Location,
    rid: String,
    key_paths: Vec<Path>,
    options: Vec<(String, String)>,
    #[serde(rename = "guards_write")]
    selects_rows_to_modify: bool,
    reads_before_write: bool,
    /// The coordinator's session tokens, which let the workers read what it has written.
    session_tokens: Vec<(HashRange, String)>,
    table_schema: String,
    is_schema_complete: bool,
    sources: Vec<Source>,
    output_schema: String,
    predicate: Predicate,
    limit: Option<usize>,
    early_stop: EarlyStop,
    mode: ModeMessage,
    layout: ScanLayout,
    share: f64,
    planning_charge: f64,
    estimate: Estimate,
    indexing: IndexingPolicy,
    known_misfits: Vec<KnownMisfit>,
    runtime_filters: Vec<String>,
}

/// The serialized form of a [`ScanMode`].
#[derive(Serialize, Deserialize)]
enum ModeMessage {
    Rows,
    TopK(TopK),
    Aggregate {
        measures: Vec<Measure>,
        schema: String,
    },
    Custom(String),
}

/// The containers that a worker has opened, by account endpoint, location and resource id.
type ContainerCache = HashMap<(String, Location, String), Arc<OnceCell<Arc<Container>>>>;

/// Encodes and decodes scans. The default value has no accounts, so it can only encode.
#[derive(Debug, Clone, Default)]
pub(super) struct ScanCodec {
    /// The accounts that a decoded scan may read, with the worker's own credentials.
    accounts: Arc<[CosmosAccount]>,
    containers: Arc<Mutex<ContainerCache>>,
}

impl ScanCodec {
    pub(super) fn new(accounts: Vec<CosmosAccount>) -> Self {
        Self {
            accounts: accounts.into(),
            containers: Arc::default(),
        }
    }

    /// Finds the worker's account for a message, and applies the forwarded options and session
    /// tokens to it.
    fn decode_target(&self, message: &ScanMessage) -> Result<ScanTarget, Error> {
        let account = self
            .accounts
            .iter()
            .find(|account| account.endpoint() == message.endpoint);
        let mut account = account.cloned().ok_or_else(|| {
            invalid!(
                "a worker was not started with the account {}: give it that endpoint and \
                 credentials of its own",
                message.endpoint
            )
        })?;
        let mut forwarded = CosmosOptions::new();
        for (name, value) in &message.options {
            let key = FORWARDED_OPTIONS
                .into_iter()
                .flatten()
                .find(|key| key.name == name && !key.is_secret());
            forwarded.store(
                key.ok_or_else(|| invalid!("a plan cannot set the option {name} on a worker"))?,
                value,
            )?;
        }
        if forwarded
            .throughput_control()
            .endpoint
            .as_deref()
            .is_some_and(|endpoint| {
                account.options.throughput_control().endpoint.as_deref() != Some(endpoint)
                    && endpoint != account.endpoint()
            })
        {
            return Err(invalid!(
                "a worker needs throughputControl.accountEndpoint and its key among its own options"
            ));
        }
        forwarded.selects_rows_to_modify = message.selects_rows_to_modify;
        forwarded.reads_before_write = message.reads_before_write;
        account.options = account.options.merge(&forwarded);
        account.import_session_tokens(&message.rid, &message.session_tokens);
        let cache_key = (
            message.endpoint.clone(),
            message.location.clone(),
            message.rid.clone(),
        );
        Ok(ScanTarget {
            container: Arc::clone(lock(&self.containers).entry(cache_key).or_default()),
            location: Location::new(&message.location.database, &message.location.container)?,
            rid: message.rid.clone(),
            key_paths: message.key_paths.clone(),
            account,
        })
    }

    fn decode_scan(&self, message: ScanMessage) -> Result<Scan> {
        let target = self.decode_target(&message)?;
        let output_schema = decode_schema(&message.output_schema)?;
        let outputs = message
            .sources
            .into_iter()
            .zip(output_schema.fields().iter().cloned());
        let outputs: Vec<Output> = outputs
            .map(|(source, field)| Output { source, field })
            .collect();
        let mode = match message.mode {
            ModeMessage::Rows => ScanMode::Rows,
            ModeMessage::TopK(top_k) => ScanMode::TopK(top_k),
            ModeMessage::Custom(text) => {
                ScanMode::Custom(Arc::new(CustomQuery::parse(key::CUSTOM_QUERY.name, &text)?))
            }
            ModeMessage::Aggregate { measures, schema } => {
                let options = DecodeOptions::new(&target.account.options);
                ScanMode::Aggregate(
                    Aggregation::new(
                        &measures,
                        decode_schema(&schema)?,
                        &outputs,
                        options,
                        &message.indexing,
                    )
                    .ok_or_else(|| codec_error("its aggregates"))?,
                )
            }
        };
        Ok(Scan {
            why_not_mirror: None,
            type_split: None,
            table_schema: decode_schema(&message.table_schema)?,
            is_schema_complete: message.is_schema_complete,
            predicate: Arc::new(message.predicate),
            limit: message.limit,
            layout: Arc::new(message.layout),
            share: message.share,
            estimate: message.estimate,
            early_stop: message.early_stop,
            indexing: Arc::new(message.indexing),
            unindexed_paths: Vec::new(),
            known_misfits: message.known_misfits,
            // A statement with a cost cap and a join between containers does not go to workers.
            planning_charge: 0.0,
            target,
            outputs,
            mode,
        })
    }
}

impl PhysicalExtensionCodec for ScanCodec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let exec = node
            .downcast_ref::<CosmosScanExec>()
            .ok_or_else(|| internal_datafusion_err!("{} is not a Cosmos scan", node.name()))?;
        let (scan, target) = (&exec.scan, &exec.scan.target);
        let forwarded = FORWARDED_OPTIONS
            .into_iter()
            .flatten()
            .filter(|key| !key.is_secret())
            // Pages grow only while their size is not set, so its default must not be sent.
            .filter(|key| key.name != key::PAGE_SIZE.name || scan.options().is_set(key));
        let filters = exec.runtime_filters.iter().map(|filter| {
            Ok(encode_proto(
                &converter.physical_expr_to_proto(filter, self)?,
            ))
        });
        let message = ScanMessage {
            endpoint: target.account.endpoint().to_owned(),
            location: target.location.clone(),
            rid: target.rid.clone(),
            key_paths: target.key_paths.clone(),
            options: forwarded
                .filter_map(|key| Some((key.name.to_owned(), scan.options().text(key)?.to_owned())))
                .collect(),
            selects_rows_to_modify: scan.options().selects_rows_to_modify,
            reads_before_write: scan.options().reads_before_write,
            session_tokens: target.account.export_session_tokens(&target.rid),
            table_schema: encode_schema(&scan.table_schema)?,
            is_schema_complete: scan.is_schema_complete,
            sources: scan
                .outputs
                .iter()
                .map(|output| output.source.clone())
                .collect(),
            output_schema: encode_schema(&Schema::new(
                scan.outputs
                    .iter()
                    .map(|output| Arc::clone(&output.field))
                    .collect::<Fields>(),
            ))?,
            predicate: Predicate::clone(&scan.predicate),
            limit: scan.limit,
            mode: match &scan.mode {
                ScanMode::Rows => ModeMessage::Rows,
                ScanMode::TopK(top_k) => ModeMessage::TopK(top_k.clone()),
                ScanMode::Aggregate(partial) => ModeMessage::Aggregate {
                    measures: partial.measures.to_vec(),
                    schema: encode_schema(&partial.schema)?,
                },
                ScanMode::Custom(query) => ModeMessage::Custom(query.text.clone()),
            },
            layout: ScanLayout::clone(&scan.layout),
            share: scan.share,
            planning_charge: scan.planning_charge,
            estimate: scan.estimate,
            early_stop: scan.early_stop,
            indexing: IndexingPolicy::clone(&scan.indexing),
            known_misfits: scan.known_misfits.clone(),
            runtime_filters: filters.collect::<Result<_>>()?,
        };
        out.extend_from_slice(MAGIC);
        out.push(VERSION);
        serde_json::to_writer(out, &message).map_err(codec_error)
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut message: ScanMessage = match bytes.strip_prefix(MAGIC) {
            Some([VERSION, json @ ..]) => serde_json::from_slice(json).map_err(codec_error)?,
            Some([version, ..]) => {
                return Err(invalid!(
                    "a worker reads plans of version {VERSION}, and got {version}: run the same \
                     release everywhere"
                )
                .into());
            }
            _ => return Err(codec_error("it is not a Cosmos scan")),
        };
        let filters = std::mem::take(&mut message.runtime_filters);
        let schema = decode_schema(&message.output_schema)?;
        let decoding = PhysicalPlanDecodeContext::new(context, self);
        let filters = filters.iter().map(|filter| {
            converter.proto_to_physical_expr(&decode_proto(filter)?, &schema, &decoding)
        });
        if let Some(statement) = context.session_config().get_extension::<StatementState>() {
            statement
                .spending
                .limit_to_share(message.share, message.planning_charge);
        }
        Ok(Arc::new(CosmosScanExec::new(
            self.decode_scan(message)?,
            filters.collect::<Result<_>>()?,
        )?))
    }
}

/// Builds the error for a scan that cannot be encoded or decoded.
fn codec_error(cause: impl Display) -> DataFusionError {
    invalid!("a scan cannot be passed to a worker: {cause}").into()
}

/// Encodes a protobuf message as Base64.
fn encode_proto(message: &impl prost::Message) -> String {
    STANDARD.encode(message.encode_to_vec())
}

/// Decodes a protobuf message from Base64.
fn decode_proto<T: prost::Message + Default>(text: &str) -> Result<T> {
    T::decode(STANDARD.decode(text).map_err(codec_error)?.as_slice()).map_err(codec_error)
}

fn encode_schema(schema: &Schema) -> Result<String> {
    Ok(encode_proto(&protobuf::Schema::try_from(schema)?))
}

fn decode_schema(text: &str) -> Result<SchemaRef> {
    let schema: protobuf::Schema = decode_proto(text)?;
    Ok(Arc::new(Schema::try_from(&schema)?))
}
