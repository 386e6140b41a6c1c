//! Every option. SQL, the environment, the builders and `docs/options.md` all come from here.

use super::definition::Kind::{Choice, Flag, Inert, Integer, Positive, Secret, Text};
use super::definition::{Definition, OptionKey};

const ANY: i64 = i64::MAX;

/// Defines a constant for each option, and a list of them all.
macro_rules! section {
    ($list:ident: $($key:ident $name:literal $kind:expr $(=> $default:literal)?, $help:literal;)*) => {
        $(pub(crate) const $key: OptionKey = &Definition {
            name: $name,
            kind: $kind,
            default: section!(@default $($default)?),
            help: $help,
        };)*
        pub(crate) const $list: &[OptionKey] = &[$($key),*];
    };
    (@default) => { None };
    (@default $default:literal) => { Some($default) };
}

pub(super) const SECTIONS: &[(&str, &[OptionKey])] = &[
    ("Account", ACCOUNT),
    ("Sign-in", SIGN_IN),
    ("Client", CLIENT),
    ("Every statement", STATEMENT),
    ("Schema", SCHEMA),
    ("Reading", READING),
    ("Writing", WRITING),
    ("Change feed", CHANGE_FEED),
    ("Throughput control", THROUGHPUT_CONTROL),
    ("Accepted with a notice", WITHOUT_EFFECT),
];

section! { ACCOUNT:
    ENDPOINT "accountEndpoint" Text, "The account's URL. The scheme, the port and the last slash may be left out.";
    CONNECTION_STRING "connectionString" Secret, "Sets `accountEndpoint` and `accountKey` from a connection string.";
    DATABASE "database" Text, "The database, when the location does not name one.";
    CONTAINER "container" Text, "The container, when the location is empty.";
}

section! { SIGN_IN:
    ACCOUNT_KEY "accountKey" Secret, "A read-write or read-only key of the account.";
    AUTH_TYPE "auth.type" Choice(&["MasterKey", "ServicePrincipal", "ManagedIdentity", "AccessToken", "AzureCli", "WorkloadIdentity"]) => "MasterKey", "How to sign in. No other way is tried.";
    CLIENT_ID "auth.aad.clientId" Text, "The application id of a service principal or workload identity, or of a user-assigned managed identity.";
    RESOURCE_ID "auth.aad.resourceId" Text, "The resource id of a user-assigned managed identity.";
    CLIENT_SECRET "auth.aad.clientSecret" Secret, "The service principal's secret.";
    ACCESS_TOKEN "auth.aad.accessToken" Secret, "A ready token, for `AccessToken`. It is not renewed: pass a `TokenCredential` for that.";
    TOKEN_FILE "auth.aad.tokenFile" Text, "The federated token of a workload identity. Defaults to `AZURE_FEDERATED_TOKEN_FILE`.";
    TENANT_ID "account.tenantId" Text, "The Entra ID tenant.";
    SUBSCRIPTION_ID "account.subscriptionId" Text, "The account's subscription, for DDL and throughput under Entra ID.";
    RESOURCE_GROUP "account.resourceGroupName" Text, "The account's resource group, likewise.";
    ACCOUNT_NAME "account.name" Text, "The account's name, likewise. Defaults to the first label of the endpoint's host.";
    ENVIRONMENT "account.azureEnvironment" Choice(&["Azure", "AzureChina", "AzureUsGovernment", "AzureGermany", "Custom"]) => "Azure", "The cloud, which decides the Entra ID and management hosts.";
    AUTHORITY_URL "account.azureEnvironment.aad" Text, "The Entra ID URL of a `Custom` cloud.";
    MANAGEMENT_URL "account.azureEnvironment.management" Text, "The management URL of a `Custom` cloud.";
}

section! { CLIENT:
    PREFERRED_REGIONS "preferredRegionsList" Text, "Regions in order of preference, as `[East US, West US]`. Also called `preferredRegions`.";
    APPLICATION_NAME "applicationName" Text, "Added to the user agent of every request.";
    POOL_SIZE "http.connectionPoolSize" Integer(10, 64_000) => "1000", "The most idle connections kept for an endpoint.";
    CONNECT_TIMEOUT "connection.timeoutMS" Integer(100, 6_000) => "5000", "How long to wait for a connection.";
    KEEP_ALIVE "connection.keepAliveMS" Integer(300_000, ANY) => "3600000", "How long an idle connection stays open.";
    REQUEST_TIMEOUT "read.timeoutMS" Integer(100, 86_400_000) => "120000", "How long to wait for the reply to one request, read or write.";
    WARM_UP "proactiveConnectionInitialization" Text, "Containers whose metadata and ranges are fetched when the client starts, as `db1/c1;db2/c2`.";
    WARM_UP_SECONDS "proactiveConnectionInitializationDurationInSeconds" Integer(1, 86_400) => "120", "When the warm-up gives up.";
}

section! { STATEMENT:
    COST_CAP "maxRequestCharge" Positive(f64::MAX), "Stops a statement once it has spent this many RU. A sample for inference is capped by itself.";
    READ_RETRIES "query.retry.count" Integer(-1, ANY) => "60", "Retries of a read after a time-out, a 503 or a broken connection; -1 is no limit.";
    MAX_THROTTLE_WAIT "throttling.maxWaitInSeconds" Integer(0, ANY), "Fails a request that has been throttled for this long. Unset, throttling is always waited out.";
    DIAGNOSTICS "diagnostics" Choice(&["simple", "feed", "feed_details"]), "Logs through `tracing` at INFO: each request; also each page's position; also its documents' ids and keys.";
}

section! { SCHEMA:
    INFER "read.inferSchema.enabled" Flag => "true", "When off, a table with no declared columns has `_rawBody`, `id` and `_ts`.";
    INFER_QUERY "read.inferSchema.query" Text, "A Cosmos query whose results are the sample.";
    SAMPLE_SIZE "read.inferSchema.samplingSize" Integer(1, ANY) => "1000", "Documents in the sample, drawn from all ranges.";
    INCLUDE_SYSTEM "read.inferSchema.includeSystemProperties" Flag => "false", "Keeps `_rid`, `_self`, `_etag`, `_attachments` and `_ts` as columns.";
    INCLUDE_TIMESTAMP "read.inferSchema.includeTimestamp" Flag => "false", "Keeps `_ts` as a column.";
    FORCE_NULLABLE "read.inferSchema.forceNullableProperties" Flag => "true", "When off, a column with a value in every sampled document is NOT NULL.";
    CUSTOM_QUERY "read.customQuery" Text, "A Cosmos query whose answer for the whole container is the table.";
    READ_MANY "read.readManyFiltering.enabled" Flag => "false", "Adds the column `_itemIdentity`, unless the key is `/id`. A filter or a join on it fetches just those documents.";
}

section! { READING:
    CONVERSION_MODE "read.schemaConversionMode" Choice(&["Relaxed", "Strict"]) => "Relaxed", "Whether a value that does not fit its column is NULL or an error.";
    ALLOW_DUPLICATES "read.allowInvalidJsonWithDuplicateJsonProperties" Flag => "false", "Takes the last of a repeated property, instead of failing.";
    PAGE_SIZE "read.maxItemCount" Integer(1, 2_147_483_647) => "1000", "The most documents in one page.";
    MAX_CONCURRENCY "read.maxConcurrency" Integer(1, 1024) => "64", "The most requests that one scan has in flight in one process.";
    EVENTUAL "read.forceEventualConsistency" Flag => "true", "Reads with eventual consistency, not the account's. A session still reads its own writes.";
    CACHE_STALENESS "read.maxIntegratedCacheStalenessInMS" Integer(0, 315_360_000_000), "How old an answer from the dedicated gateway's cache may be.";
    PARTITIONING "read.partitioning.strategy" Choice(&["Default", "Restrictive", "Aggressive", "Custom"]) => "Default", "`Default` and `Restrictive` give a plan partition to each physical partition. `Aggressive` and `Custom` may cut ranges, which multiplies RU.";
    TARGETED_COUNT "partitioning.targetedCount" Integer(1, 1024), "The number of plan partitions under `Custom`.";
    RANGE_FILTER "partitioning.feedRangeFilter" Text, "Reads only these effective partition keys: hexadecimal `min-max` pairs, joined by commas. `-FF` is everything.";
    PUSHDOWN "read.pushdown.enabled" Flag => "true", "When off, every document is fetched whole and DataFusion does all the work.";
    RUNTIME_FILTERING "read.runtimeFiltering.enabled" Flag => "true", "Lets a join narrow the scan by the keys of its other side.";
    DIRECT_JOIN "directJoinSetting" Choice(&["auto", "on", "off"]) => "auto", "Whether a join looks up its keys: when the size ratio allows, always, or never.";
    DIRECT_JOIN_RATIO "directJoinSizeRatio" Positive(f64::MAX) => "0.9", "Under `auto`, keys are looked up while they number less than this times the container's documents.";
    IN_LIST_PIECE "sql.inClauseToJoinConversionThreshold" Integer(0, ANY) => "2500", "A longer IN list goes out as lookups of at most this many values. With 0, only the query size limit cuts it.";
    IN_LIST_SCAN "sql.inClauseToFullScanConversionThreshold" Integer(0, ANY) => "20000000", "IN lists with more combinations than this are applied locally, on a scan.";
    ROW_COUNT "read.statistics.rowCount" Integer(0, ANY), "Replaces the container's document count in the planner's estimates.";
    SIZE_IN_BYTES "read.statistics.sizeInBytes" Integer(0, ANY), "Replaces the container's size in the planner's estimates.";
    READS_PER_SECOND "input.readsPerSec" Positive(f64::MAX), "The most read requests a second to one container.";
    READ_MEGABYTES "input.throughputMBPerSec" Positive(f64::MAX), "The most megabytes a second read from one container.";
}

section! { WRITING:
    STRATEGY "write.strategy" Choice(&["ItemOverwrite", "ItemAppend", "ItemOverwriteIfNotModified", "ItemDelete", "ItemDeleteIfNotModified", "ItemPatch", "ItemPatchIfExists", "ItemBulkUpdate"]) => "ItemOverwrite", "What a row does to its document.";
    WRITE_RETRIES "write.maxRetryCount" Integer(0, ANY) => "10", "Retries of a row after a passing failure. Throttling does not count.";
    ON_BAD_ROW "write.onBadRow" Choice(&["Fail", "Continue"]) => "Fail", "`Continue` reports each bad row as a warning and carries on.";
    TTL "write.ttl" Integer(-1, 2_147_483_647), "Seconds until a written document expires, where the row has no `ttl`; -1 is never, and 0 is refused.";
    BULK "write.bulk.enabled" Flag => "true", "Sends batches to each range, across partition keys.";
    TRANSACTIONAL "write.bulk.transactional" Flag => "false", "Writes all the rows of a partition key as one transaction. `ItemOverwrite` only.";
    MAX_PENDING "write.bulk.maxPendingOperations" Integer(1, ANY) => "20000", "The most rows taken in and not yet written.";
    PAYLOAD_BYTES "write.bulk.targetedPayloadSizeInBytes" Integer(1, 2_000_000) => "220201", "The most bytes in a batch. A larger document goes alone.";
    INITIAL_BATCH "write.bulk.initialBatchSize" Integer(1, 100) => "100", "Rows in the first batch to a range.";
    MAX_BATCH "write.bulk.maxBatchSize" Integer(1, 100) => "100", "The most rows in a batch.";
    POINT_CONCURRENCY "write.point.maxConcurrency" Integer(1, 4096) => "64", "The most single-document requests in flight.";
    PATCH_OPERATION "write.patch.defaultOperationType" Choice(&["None", "Add", "Set", "Replace", "Remove", "Increment"]) => "Replace", "The patch operation of a column with no config.";
    PATCH_COLUMNS "write.patch.columnConfigs" Text, "As `[col(a).op(set), col(b).path(/x/y).op(add).rawJson]`.";
    PATCH_FILTER "write.patch.filter" Text, "Patches only documents that match, as `FROM c WHERE c.version < 2`.";
    MERGE_COLUMNS "write.bulkUpdate.columnConfigs" Text, "Paths for `ItemBulkUpdate`, as `[col(a).path(/x/y).rawJson]`.";
    INCLUSION "serialization.inclusionMode" Choice(&["Always", "NonNull", "NonEmpty", "NonDefault"]) => "Always", "Which properties are left out: none; nulls; also empty values; also zero and false.";
    DATE_MODE "serialization.dateTimeConversionMode" Choice(&["Default", "AlwaysEpochMilliseconds", "AlwaysEpochMillisecondsWithSystemDefaultTimezone", "Iso8601"]) => "Default", "How dates and timestamps are written, and how numbers are read as them.";
    WRITE_MEGABYTES "output.throughputMBPerSec" Positive(f64::MAX), "The most megabytes a second written to one container.";
}

section! { CHANGE_FEED:
    START_FROM "changeFeed.startFrom" Text => "Beginning", "`Beginning`, `Now` or an ISO 8601 time (UTC if it has no offset). A checkpoint overrides it.";
    FEED_MODE "changeFeed.mode" Choice(&["LatestVersion/Incremental", "AllVersionsAndDeletes/FullFidelity"]) => "LatestVersion", "Each document's last version, or every change with deletes.";
    FEED_BATCH "changeFeed.itemCountPerTriggerHint" Integer(1, ANY), "About the most changes in one read. A transaction is never divided.";
    CHECKPOINT "changeFeed.batchCheckpointLocation" Text, "A folder, or a URL in a registered object store, that keeps the position.";
    POLL_INTERVAL "changeFeed.pollIntervalInMS" Integer(1, 3_600_000) => "500", "When following, the pause before asking a range that had no changes again.";
}

section! { THROUGHPUT_CONTROL:
    CONTROL "throughputControl.enabled" Flag => "false", "Turns on the options of this section.";
    CONTROL_NAME "throughputControl.name" Text, "The group. Its users of one container share a budget.";
    TARGET "throughputControl.targetThroughput" Integer(1, ANY), "The group's RU/s.";
    THRESHOLD "throughputControl.targetThroughputThreshold" Positive(1.0), "The group's fraction of the provisioned RU/s. With a target too, the lower holds.";
    PRIORITY "throughputControl.priorityLevel" Choice(&["High", "Low"]), "The service throttles `Low` requests first.";
    BUCKET "throughputControl.throughputBucket" Integer(1, 2_147_483_647), "The service's throughput bucket for the requests.";
    GLOBAL "throughputControl.globalControl.useDedicatedContainer" Flag => "true", "Shares the target among processes through a control container. When off, each process has the whole target.";
    CONTROL_DATABASE "throughputControl.globalControl.database" Text, "The control container's database.";
    CONTROL_CONTAINER "throughputControl.globalControl.container" Text, "The control container, keyed on `/groupId`, with TTL on.";
    RENEW_INTERVAL "throughputControl.globalControl.renewIntervalInMS" Integer(100, 86_400_000) => "5000", "How often a process reports its load and takes a new share.";
    EXPIRE_INTERVAL "throughputControl.globalControl.expireIntervalInMS" Integer(1000, 864_000_000), "When a silent process loses its share. Defaults to twice the renew interval and a second: 11000.";
    CONTROL_ENDPOINT "throughputControl.accountEndpoint" Text, "The control container's account, if it is another one.";
    CONTROL_KEY "throughputControl.accountKey" Secret, "That account's key.";
    CONTROL_REGIONS "throughputControl.preferredRegionsList" Text, "That account's preferred regions.";
}

section! { WITHOUT_EFFECT:
    GATEWAY_MODE "useGatewayMode" Inert, "The Rust SDK has no TCP direct mode: every request goes through the gateway.";
    NATIVE_TRANSPORT "enforceNativeTransport" Inert, "It concerns Netty, which is not used here.";
    REDISCOVERY "disableTcpConnectionEndpointRediscovery" Inert, "It concerns TCP direct mode, which the Rust SDK lacks.";
    CONTROL_GATEWAY_MODE "throughputControl.useGatewayMode" Inert, "The control container is always reached through the gateway.";
    CONTROL_REDISCOVERY "throughputControl.disableTcpConnectionEndpointRediscovery" Inert, "It concerns TCP direct mode, which the Rust SDK lacks.";
}
