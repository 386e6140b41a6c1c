//! The table of all options. SQL, the environment variables, the typed settings and
//! `docs/options.md` are all derived from it.
//!
//! An entry gives the option's constant, its name, the values that it takes, its default after
//! `=>`, the typed field that the code reads, and its help.

use std::time::Duration;

use super::choices::{
    AuthType, AzureEnvironment, ChangeFeedMode, ConsistencyStrategy, DateTimeMode, Diagnostics,
    DirectJoinSetting, InclusionMode, NestedColumns, OnBadRow, PartitioningStrategy,
    PatchOperation, Priority, SchemaConversionMode, WriteStrategy,
};
use super::definition::Kind::{
    Choice, Flag, Headers, Integer, Interval, Milliseconds, Positive, Seconds, Secret, Text,
};
use super::definition::{Definition, OptionKey};
use super::ignored::WITHOUT_EFFECT;
use super::section::section;
use super::value::{RetryLimit, typed_value};
use super::workload::WorkloadId;

/// The upper bound of an integer that has no limit.
const UNBOUNDED: i64 = i64::MAX;

/// The sections, with their titles in the manual.
pub(super) const SECTIONS: &[(&str, &[OptionKey])] = &[
    ("Account", ACCOUNT),
    ("Sign-in", SIGN_IN),
    ("Client", CLIENT),
    ("Every statement", STATEMENT),
    ("Schema", SCHEMA),
    ("Reading", READING),
    ("Writing", WRITING),
    ("Change feed", CHANGE_FEED),
    ("Mirrors", MIRROR),
    ("Backups", BACKUP),
    ("Throughput control", THROUGHPUT_CONTROL),
    ("Azure Storage", STORAGE),
    ("Accepted with a notice", WITHOUT_EFFECT),
];

section! { ACCOUNT, AccountConfig:
    ENDPOINT "accountEndpoint" Text,
        endpoint: Option<String>,
        "The account's URL. The scheme, the port and the last slash may be left out.";
    CONNECTION_STRING "connectionString" Secret,
        "Sets `accountEndpoint` and `accountKey` from a connection string.";
    DATABASE "database" Text,
        database: Option<String>,
        "The database, when the location does not name one.";
    CONTAINER "container" Text,
        container: Option<String>,
        "The container, when the location is empty.";
}

section! { SIGN_IN, SignInConfig:
    ACCOUNT_KEY "accountKey" Secret,
        account_key: Option<String>,
        "A read-write or read-only key of the account.";
    AUTH_TYPE "auth.type" Choice(AuthType::NAMES) => "MasterKey",
        auth_type: AuthType,
        "How to sign in. No other way is tried.";
    CLIENT_ID "auth.aad.clientId" Text,
        client_id: Option<String>,
        "The application id of a service principal or workload identity, or of a user-assigned managed identity.";
    RESOURCE_ID "auth.aad.resourceId" Text,
        resource_id: Option<String>,
        "The resource id of a user-assigned managed identity.";
    CLIENT_SECRET "auth.aad.clientSecret" Secret,
        client_secret: Option<String>,
        "The service principal's secret.";
    CLIENT_CERTIFICATE "auth.aad.clientCertPemBase64" Secret,
        client_certificate: Option<String>,
        "In place of that secret: the base64 of a PEM file with the certificate and its RSA key.";
    SEND_CHAIN "auth.aad.clientCertSendChain" Flag => "false",
        send_chain: bool,
        "Sends the file's certificates too, for an application that trusts a subject name and issuer.";
    AUDIENCE "auth.aad.audience" Text,
        audience: Option<String>,
        "The audience of the tokens for data, if it is not the cloud's usual one.";
    ACCESS_TOKEN "auth.aad.accessToken" Secret,
        access_token: Option<String>,
        "A ready token, for `AccessToken`. It is not renewed: pass a `TokenCredential` for that.";
    TOKEN_FILE "auth.aad.tokenFile" Text,
        token_file: Option<String>,
        "The federated token of a workload identity. Defaults to `AZURE_FEDERATED_TOKEN_FILE`.";
    TENANT_ID "account.tenantId" Text,
        tenant_id: Option<String>,
        "The Entra ID tenant.";
    SUBSCRIPTION_ID "account.subscriptionId" Text,
        subscription_id: Option<String>,
        "The account's subscription, for DDL and throughput under Entra ID.";
    RESOURCE_GROUP "account.resourceGroupName" Text,
        resource_group: Option<String>,
        "The account's resource group, likewise.";
    ACCOUNT_NAME "account.name" Text,
        account_name: Option<String>,
        "The account's name, likewise. Defaults to the first label of the endpoint's host.";
    ENVIRONMENT "account.azureEnvironment" Choice(AzureEnvironment::NAMES) => "Azure",
        environment: AzureEnvironment,
        "The cloud, which decides the Entra ID and management hosts.";
    AUTHORITY_URL "account.azureEnvironment.aad" Text,
        authority_url: Option<String>,
        "The Entra ID URL of a `Custom` cloud.";
    MANAGEMENT_URL "account.azureEnvironment.management" Text,
        management_url: Option<String>,
        "The management URL of a `Custom` cloud.";
    MANAGEMENT_SCOPE "account.azureEnvironment.management.scope" Text,
        management_scope: Option<String>,
        "The scope of the tokens for the management API. Defaults to its URL and `/.default`.";
}

section! { CLIENT, ClientConfig:
    PREFERRED_REGIONS "preferredRegionsList" Text,
        preferred_regions: Vec<String>,
        "Regions in order of preference, as `[East US, West US]`. Also called `preferredRegions`.";
    APPLICATION_NAME "applicationName" Text,
        application_name: Option<String>,
        "Added to the user agent of every request.";
    POOL_SIZE "http.connectionPoolSize" Integer(10, 64_000) => "1000",
        pool_size: usize,
        "The most idle connections kept for an endpoint.";
    USE_PROXY "http.useProxy" Flag,
        use_proxy: Option<bool>,
        "Whether `HTTPS_PROXY` and `NO_PROXY` apply. Unset, they do. See [Networks](networks.md).";
    TRUST_EMULATOR "emulator.disableCertificateValidation" Flag,
        trust_emulator: Option<bool>,
        "Accepts any certificate from this machine, and from the host that `AZURE_COSMOS_EMULATOR_HOST` names. Off unless it is set.";
    CONNECT_TIMEOUT "connection.timeoutMS" Milliseconds(100, 6_000) => "5000",
        connect_timeout: Duration,
        "How long to wait for a connection.";
    KEEP_ALIVE "connection.keepAliveMS" Milliseconds(300_000, UNBOUNDED) => "3600000",
        keep_alive: Duration,
        "How long an idle connection stays open.";
    REQUEST_TIMEOUT "read.timeoutMS" Milliseconds(100, 86_400_000) => "120000",
        request_timeout: Duration,
        "How long to wait for the reply to one request, read or write.";
    WARM_UP "proactiveConnectionInitialization" Text,
        warm_up: String,
        "Containers whose metadata and ranges are fetched when the client starts, as `db1/c1;db2/c2`.";
    WARM_UP_SECONDS "proactiveConnectionInitializationDurationInSeconds" Seconds(1, 86_400) => "120",
        warm_up_timeout: Duration,
        "When the warm-up gives up.";
}

section! { STATEMENT, StatementConfig:
    COST_CAP "maxRequestCharge" Positive(f64::MAX),
        cost_cap: Option<f64>,
        "Stops a statement once it has spent this many RU, and refuses a write that is known to \
         cost more.";
    TOTAL_COST_CAP "maxTotalRequestCharge" Positive(f64::MAX),
        total_cost_cap: Option<f64>,
        "The same for all the statements of a session together, such as a script's.";
    READ_RETRIES "query.retry.count" Integer(-1, UNBOUNDED) => "60",
        read_retries: RetryLimit,
        "Retries of a read after a time-out, a 503 or a broken connection; -1 is no limit.";
    MAX_THROTTLE_WAIT "throttling.maxWaitInSeconds" Seconds(0, UNBOUNDED),
        max_throttle_wait: Option<Duration>,
        "Fails a request that has been throttled for this long. Unset, throttling is always waited out.";
    HEADERS "additionalHeaders" Headers,
        workload_id: Option<WorkloadId>,
        "Tags requests for documents with a workload id, by which Azure Monitor can group them.";
    DIAGNOSTICS "diagnostics" Choice(Diagnostics::NAMES),
        diagnostics: Option<Diagnostics>,
        "Logs through `tracing` at INFO: each request; also each page's position; also its documents' ids and keys. `sampled` logs only requests that fail or pass a threshold.";
    SAMPLED_COUNT "diagnostics.sampling.maxCount" Integer(0, UNBOUNDED) => "100",
        sampled_count: usize,
        "Under `sampled`, the most requests logged in one interval.";
    SAMPLED_INTERVAL "diagnostics.sampling.intervalInSeconds" Seconds(1, UNBOUNDED) => "60",
        sampled_interval: Duration,
        "That interval.";
    POINT_LATENCY "diagnostics.thresholds.latency.pointOperationInMs" Milliseconds(0, UNBOUNDED) => "1000",
        point_latency: Duration,
        "Under `sampled`, a request for one document is logged if it takes longer.";
    OTHER_LATENCY "diagnostics.thresholds.latency.nonPointOperationInMs" Milliseconds(0, UNBOUNDED) => "5000",
        other_latency: Duration,
        "Likewise, any other request.";
    CHARGE_THRESHOLD "diagnostics.thresholds.requestCharge" Integer(0, UNBOUNDED),
        charge_threshold: Option<u64>,
        "Likewise, a request that costs more RU than this.";
}

section! { SCHEMA, SchemaConfig:
    INFER "read.inferSchema.enabled" Flag => "true",
        infer: bool,
        "When off, a table with no declared columns has `_rawBody`, `id` and `_ts`.";
    INFER_QUERY "read.inferSchema.query" Text,
        infer_query: Option<String>,
        "A Cosmos query whose results are the sample.";
    SAMPLE_SIZE "read.inferSchema.samplingSize" Integer(1, UNBOUNDED) => "1000",
        sample_size: usize,
        "Documents in the sample, drawn from all ranges.";
    CHECK_INDEX "read.inferSchema.checkIndex" Flag => "true",
        check_index: bool,
        "After sampling, asks the index for values that contradict the inferred types.";
    INCLUDE_SYSTEM "read.inferSchema.includeSystemProperties" Flag => "false",
        include_system: bool,
        "Keeps `_rid`, `_self`, `_etag`, `_attachments` and `_ts` as columns.";
    INCLUDE_TIMESTAMP "read.inferSchema.includeTimestamp" Flag => "false",
        include_timestamp: bool,
        "Keeps `_ts` as a column.";
    FORCE_NULLABLE "read.inferSchema.forceNullableProperties" Flag => "true",
        force_nullable: bool,
        "When off, a column with a value in every sampled document is NOT NULL.";
    CUSTOM_QUERY "read.customQuery" Text,
        custom_query: Option<String>,
        "A Cosmos query whose answer for the whole container is the table.";
    READ_MANY "read.readManyFiltering.enabled" Flag => "false",
        read_many: bool,
        "Adds the column `_itemIdentity`, unless the key is `/id`. A filter or a join on it fetches just those documents.";
}

section! { READING, ReadConfig:
    CONVERSION_MODE "read.schemaConversionMode" Choice(SchemaConversionMode::NAMES) => "Relaxed",
        conversion_mode: SchemaConversionMode,
        "Whether a value that does not fit its column is NULL or an error.";
    ALLOW_DUPLICATES "read.allowInvalidJsonWithDuplicateJsonProperties" Flag => "false",
        allow_duplicates: bool,
        "Takes the last of a repeated property, instead of failing.";
    UNMASKED "read.hasUnmaskPermission" Flag => "false",
        is_unmasked: bool,
        "Says that this identity sees through a container's data masking. Otherwise a masked container gets a warning, and takes no writes.";
    PAGE_SIZE "read.maxItemCount" Integer(1, 2_147_483_647) => "1000",
        page_size: usize,
        "The most documents in one page. Unless it is set, only the first page of a query has this size, and later ones grow towards 4 MB.";
    TOKEN_LIMIT "read.responseContinuationTokenLimitInKb" Integer(1, 2_147_483_647) => "4",
        token_limit_kb: usize,
        "The largest continuation token that the service may return. A larger one can save RU, but overflows a request's headers, sooner under Entra ID.";
    PREFETCH "read.prefetchBufferSize" Integer(1, 1_000_000) => "1",
        prefetch_pages: usize,
        "The pages that may wait to be decoded in each plan partition, as far as memory allows.";
    MAX_CONCURRENCY "read.maxConcurrency" Integer(1, 1024) => "64",
        max_concurrency: usize,
        "The most requests that one scan has in flight in one process.";
    EVENTUAL "read.forceEventualConsistency" Flag => "true",
        eventual_consistency: bool,
        "Reads with eventual consistency, not the account's. A session still reads its own writes.";
    CONSISTENCY "read.consistencyStrategy" Choice(ConsistencyStrategy::NAMES),
        consistency: Option<ConsistencyStrategy>,
        "The consistency of reads. `Default` is the account's. It overrides `read.forceEventualConsistency`.";
    CACHE_STALENESS "read.maxIntegratedCacheStalenessInMS" Milliseconds(0, 315_360_000_000),
        cache_staleness: Option<Duration>,
        "How old an answer from the dedicated gateway's cache may be.";
    PARTITIONING "read.partitioning.strategy" Choice(PartitioningStrategy::NAMES) => "Default",
        partitioning: PartitioningStrategy,
        "`Default` and `Restrictive` give a plan partition to each physical partition. `Aggressive` and `Custom` may cut ranges, which multiplies RU.";
    TARGETED_COUNT "partitioning.targetedCount" Integer(1, 1024),
        targeted_count: Option<usize>,
        "The number of plan partitions under `Custom`.";
    RANGE_FILTER "partitioning.feedRangeFilter" Text,
        range_filter: Option<String>,
        "Reads only these effective partition keys: hexadecimal `min-max` pairs, joined by commas. `-FF` is everything.";
    PUSHDOWN "read.pushdown.enabled" Flag => "true",
        pushdown: bool,
        "When off, every document is fetched whole and DataFusion does all the work.";
    INDEX_METRICS "read.indexMetrics.enabled" Flag => "false",
        index_metrics: bool,
        "Asks the service which indexes would make each query cheaper. This slows queries down.";
    RUNTIME_FILTERING "read.runtimeFiltering.enabled" Flag => "true",
        runtime_filtering: bool,
        "Lets a join narrow the scan by the keys of its other side.";
    DIRECT_JOIN "directJoinSetting" Choice(DirectJoinSetting::NAMES) => "auto",
        direct_join: DirectJoinSetting,
        "Whether a join looks up its keys: when the size ratio allows, always, or never.";
    DIRECT_JOIN_RATIO "directJoinSizeRatio" Positive(f64::MAX) => "0.9",
        direct_join_ratio: f64,
        "Under `auto`, keys are looked up while they number less than this times the container's documents.";
    MAX_IN_LIST_VALUES "sql.inClauseToJoinConversionThreshold" Integer(0, UNBOUNDED) => "2500",
        max_in_list_values: usize,
        "A longer IN list goes out as lookups of at most this many values. With 0, only the query size limit cuts it.";
    MAX_IN_LIST_COMBINATIONS "sql.inClauseToFullScanConversionThreshold" Integer(0, UNBOUNDED) => "20000000",
        max_in_list_combinations: usize,
        "IN lists with more combinations than this are applied locally, on a scan.";
    ROW_COUNT "read.statistics.rowCount" Integer(0, UNBOUNDED),
        row_count: Option<usize>,
        "Replaces the container's document count in the planner's estimates.";
    SIZE_IN_BYTES "read.statistics.sizeInBytes" Integer(0, UNBOUNDED),
        size_in_bytes: Option<usize>,
        "Replaces the container's size in the planner's estimates.";
    READS_PER_SECOND "input.readsPerSec" Positive(f64::MAX),
        reads_per_second: Option<f64>,
        "The most read requests a second to one container.";
    READ_MEGABYTES "input.throughputMBPerSec" Positive(f64::MAX),
        megabytes_per_second: Option<f64>,
        "The most megabytes a second read from one container.";
}

section! { WRITING, WriteConfig:
    STRATEGY "write.strategy" Choice(WriteStrategy::NAMES) => "ItemOverwrite",
        strategy: WriteStrategy,
        "What a row does to its document.";
    WRITE_RETRIES "write.maxRetryCount" Integer(0, UNBOUNDED) => "10",
        retries: RetryLimit,
        "Retries of a row after a transient failure. Throttling does not count.";
    ON_BAD_ROW "write.onBadRow" Choice(OnBadRow::NAMES) => "Fail",
        on_bad_row: OnBadRow,
        "`Continue` reports each bad row as a warning and carries on.";
    REJECTS_LOCATION "write.rejectsLocation" Text,
        rejects_location: Option<String>,
        "A folder, or a URL in Azure Storage, where each bad row is saved with its reason.";
    MAX_REJECTS "write.maxRejects" Integer(0, UNBOUNDED),
        max_rejects: Option<u64>,
        "Under `Continue`, ends a statement that has more bad rows than this.";
    MAX_DOCUMENTS "write.maxDocuments" Integer(0, UNBOUNDED),
        max_documents: Option<usize>,
        "A statement that would change more documents than this changes none.";
    UNDO_LOCATION "write.undoLocation" Text,
        undo_location: Option<String>,
        "A folder, or a URL in Azure Storage, where each document is saved before it is changed, for `UNDO`.";
    TTL "write.ttl" Integer(-1, 2_147_483_647),
        ttl: Option<i64>,
        "Seconds until a written document expires, where the row has no `ttl`; -1 is never, and 0 is refused.";
    BULK "write.bulk.enabled" Flag => "true",
        bulk: bool,
        "Sends batches to each range, across partition keys.";
    TRANSACTIONAL "write.bulk.transactional" Flag => "false",
        transactional: bool,
        "Writes all the rows of a partition key as one transaction. `ItemOverwrite` only.";
    RANGE_TRANSACTIONS "write.bulk.transactional.maxBatchesConcurrency" Integer(1, 4096),
        range_transactions: Option<usize>,
        "The most transactions in flight to one range.";
    RANGE_OPERATIONS "write.bulk.transactional.maxOperationsConcurrency" Integer(1, 1_000_000),
        range_operations: Option<usize>,
        "The most rows in those transactions. A larger transaction goes alone.";
    MAX_PENDING "write.bulk.maxPendingOperations" Integer(1, UNBOUNDED) => "20000",
        max_pending: usize,
        "The most rows taken in and not yet written.";
    PAYLOAD_BYTES "write.bulk.targetedPayloadSizeInBytes" Integer(1, 2_000_000) => "220201",
        payload_bytes: usize,
        "The most bytes in a batch. A larger document goes alone.";
    INITIAL_BATCH "write.bulk.initialBatchSize" Integer(1, 100) => "100",
        initial_batch_size: usize,
        "Rows in the first batch to a range.";
    MAX_BATCH "write.bulk.maxBatchSize" Integer(1, 100) => "100",
        max_batch_size: usize,
        "The most rows in a batch.";
    MIN_BATCH "write.bulk.minTargetBatchSize" Integer(1, 100) => "1",
        min_batch_size: usize,
        "The size below which throttling does not shrink a batch.";
    MAX_RANGES "write.bulk.maxConcurrentCosmosPartitions" Integer(1, UNBOUNDED),
        max_ranges: Option<usize>,
        "The most ranges that have batches in flight at once.";
    POINT_CONCURRENCY "write.point.maxConcurrency" Integer(1, 4096) => "64",
        point_concurrency: usize,
        "The most single-document requests in flight.";
    PATCH_OPERATION "write.patch.defaultOperationType" Choice(PatchOperation::NAMES) => "Replace",
        patch_operation: PatchOperation,
        "The patch operation of a column with no config.";
    PATCH_COLUMNS "write.patch.columnConfigs" Text,
        patch_columns: String,
        "As `[col(a).op(set), col(b).path(/x/y).op(add).rawJson]`.";
    PATCH_FILTER "write.patch.filter" Text,
        patch_filter: Option<String>,
        "Patches only documents that match, as `FROM c WHERE c.version < 2`.";
    MERGE_COLUMNS "write.bulkUpdate.columnConfigs" Text,
        merge_columns: String,
        "Paths for `ItemBulkUpdate`, as `[col(a).path(/x/y).rawJson]`.";
    INCLUSION "serialization.inclusionMode" Choice(InclusionMode::NAMES) => "Always",
        inclusion: InclusionMode,
        "Which properties are left out: none; nulls; also empty values; also zero and false.";
    DATE_MODE "serialization.dateTimeConversionMode" Choice(DateTimeMode::NAMES) => "Default",
        date_time_mode: DateTimeMode,
        "How dates and timestamps are written, and how numbers are read as them.";
    WRITE_MEGABYTES "output.throughputMBPerSec" Positive(f64::MAX),
        megabytes_per_second: Option<f64>,
        "The most megabytes a second written to one container.";
}

section! { CHANGE_FEED, ChangeFeedConfig:
    START_FROM "changeFeed.startFrom" Text => "Beginning",
        start_from: String,
        "`Beginning`, `Now` or an ISO 8601 time (UTC if it has no offset). A checkpoint overrides it.";
    FEED_MODE "changeFeed.mode" Choice(ChangeFeedMode::NAMES) => "LatestVersion",
        mode: ChangeFeedMode,
        "Each document's last version, or every change with deletes.";
    FEED_BATCH "changeFeed.itemCountPerTriggerHint" Integer(1, UNBOUNDED),
        max_changes: Option<usize>,
        "About the most changes in one read. A transaction is never divided.";
    CHECKPOINT "changeFeed.batchCheckpointLocation" Text,
        checkpoint_location: Option<String>,
        "A folder, or a URL in Azure Storage or a registered object store, that keeps the position.";
    IGNORE_CHECKPOINT "changeFeed.batchCheckpointLocation.ignoreWhenInvalid" Flag => "false",
        ignores_other_checkpoint: bool,
        "Starts over, with a warning, if the checkpoint is that of an earlier container of this name.";
    POLL_INTERVAL "changeFeed.pollIntervalInMS" Milliseconds(1, 3_600_000) => "500",
        poll_interval: Duration,
        "When following, the pause before asking a range that had no changes again.";
}

section! { MIRROR, #[cfg_attr(not(feature = "mirror"), expect(dead_code))] MirrorConfig:
    MIRROR_LOCATION "mirror.location" Text,
        location: Option<String>,
        "A folder, or a URL in Azure Storage, with mirrors in `database/container`. A query on a container uses its mirror where that costs less.";
    MAX_STALENESS "mirror.maxStaleness" Interval => "0s",
        max_staleness: Duration,
        "How old a mirror's rows may be. Within it, a query sends no request.";
    RETENTION "mirror.retention" Interval => "7days",
        retention: Duration,
        "How long earlier versions, and so deleted documents, stay in a mirror's folder.";
    DELETION_VECTORS "mirror.deletionVectors" Flag => "true",
        has_deletion_vectors: bool,
        "Marks replaced rows as deleted. When off, their files are rewritten, which every Delta reader understands.";
    NESTED "mirror.nested" Choice(NestedColumns::NAMES) => "Typed",
        nested: NestedColumns,
        "How objects and arrays are stored for other readers: as structs and lists, or as JSON text.";
    WRITE_DELAY "mirror.maxWriteDelay" Interval => "10s",
        max_write_delay: Duration,
        "How long after its `_ts` a write may take to reach the region that is read.";
}

section! { BACKUP, #[cfg_attr(not(feature = "mirror"), expect(dead_code))] BackupConfig:
    BACKUP_RETENTION "backup.retention" Interval => "35days",
        retention: Duration,
        "How long a backup keeps earlier versions. The backup remembers it.";
    KEEP_TTL "restore.keepRemainingTtl" Flag => "false",
        keeps_remaining_ttl: bool,
        "Sets `ttl` in each restored document that expires, so that it does when its original would.";
    RESTORE_PROGRESS "restore.progressLocation" Text,
        "A folder, or a URL in Azure Storage, for the record that lets a restore run again. Defaults to the backup's own.";
}

section! { THROUGHPUT_CONTROL, ThroughputControlConfig:
    CONTROL "throughputControl.enabled" Flag => "false",
        enabled: bool,
        "Turns on the options of this section.";
    CONTROL_NAME "throughputControl.name" Text,
        name: Option<String>,
        "The group. Its users of one container share a budget.";
    TARGET "throughputControl.targetThroughput" Integer(1, UNBOUNDED),
        target: Option<u64>,
        "The group's RU/s.";
    THRESHOLD "throughputControl.targetThroughputThreshold" Positive(1.0),
        threshold: Option<f64>,
        "The group's fraction of the provisioned RU/s. With a target too, the lower holds.";
    PRIORITY "throughputControl.priorityLevel" Choice(Priority::NAMES),
        priority: Option<Priority>,
        "The service throttles `Low` requests first.";
    BUCKET "throughputControl.throughputBucket" Integer(1, 5),
        bucket: Option<u64>,
        "The service's throughput bucket for the requests.";
    GLOBAL "throughputControl.globalControl.useDedicatedContainer" Flag => "true",
        is_global: bool,
        "Shares the target among processes through a control container. When off, each process has the whole target.";
    CONTROL_DATABASE "throughputControl.globalControl.database" Text,
        database: Option<String>,
        "The control container's database.";
    CONTROL_CONTAINER "throughputControl.globalControl.container" Text,
        container: Option<String>,
        "The control container, keyed on `/groupId`, with TTL on.";
    RENEW_INTERVAL "throughputControl.globalControl.renewIntervalInMS" Milliseconds(100, 86_400_000) => "5000",
        renew_interval: Duration,
        "How often a process reports its load and takes a new share.";
    EXPIRE_INTERVAL "throughputControl.globalControl.expireIntervalInMS" Milliseconds(1000, 864_000_000),
        expire_interval: Option<Duration>,
        "When a silent process loses its share. Defaults to twice the renew interval and a second: 11000.";
    CONTROL_ENDPOINT "throughputControl.accountEndpoint" Text,
        endpoint: Option<String>,
        "The control container's account, if it is another one.";
    CONTROL_KEY "throughputControl.accountKey" Secret,
        account_key: Option<String>,
        "That account's key.";
    CONTROL_REGIONS "throughputControl.preferredRegionsList" Text,
        preferred_regions: Option<String>,
        "That account's preferred regions.";
}

section! { STORAGE:
    STORAGE_CONNECTION_STRING "storage.connectionString" Secret,
        "The connection string of a storage account, with its key or a SAS.";
    STORAGE_ACCOUNT "storage.accountName" Text,
        "The storage account of `az://` URLs, and the one that the next three options belong to.";
    STORAGE_KEY "storage.accountKey" Secret,
        "A key of that account.";
    STORAGE_SAS "storage.sasToken" Secret,
        "In place of a key: a shared access signature.";
    STORAGE_ENDPOINT "storage.endpoint" Text,
        "The account's blob endpoint, if it is not in Azure's public cloud.";
}
