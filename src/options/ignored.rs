//! The Spark connector's options that have no meaning here. They are accepted with a notice, so
//! that a job's options can be pasted as they are.

use super::definition::{Definition, Kind, OptionKey};

/// Lists options under the reason why they have no effect.
macro_rules! ignored {
    ($first:ident, $($reason:literal: [$($name:literal,)*],)*) => {
        &[$first, $($(&Definition { name: $name, kind: Kind::Ignored, default: None, help: $reason },)*)*]
    };
}

/// It has a constant, because an option of the Spark 2.4 connector maps to it.
pub(super) const GATEWAY_MODE: OptionKey = &Definition {
    name: "useGatewayMode",
    kind: Kind::Ignored,
    default: None,
    help: "The Rust SDK has no TCP direct mode: every request goes through the gateway.",
};

pub(super) const WITHOUT_EFFECT: &[OptionKey] = ignored! {
    GATEWAY_MODE,
    "It concerns TCP direct mode, which the Rust SDK lacks.": [
        "disableTcpConnectionEndpointRediscovery",
        "throughputControl.disableTcpConnectionEndpointRediscovery",
        "throughputControl.useGatewayMode",
    ],
    "It concerns Netty, which is not used here.": [
        "enforceNativeTransport",
    ],
    "It names a JVM class. To provide tokens, pass a `TokenCredential`.": [
        "accountDataResolverServiceName",
        "account.clientBuilderInterceptors",
        "account.clientInterceptors",
        "write.onRetryCommitInterceptor",
    ],
    "The user agent names no Spark environment. Set `applicationName`.": [
        "userAgent.format",
    ],
    "Ranges are listed again whenever the service reports a split or a merge.": [
        "metadata.feedRange.refreshIntervalInSeconds",
    ],
    "Views last as long as their session.": [
        "views.repositoryPath",
    ],
    "It tunes a Spark function. Filter or join on the partition key instead.": [
        "read.readManyByPk.nullHandling",
        "read.readManyByPk.maxConcurrentBatchPrefetch",
        "read.readManyByPk.maxBatchSize",
    ],
    "A stalled write ends by `read.timeoutMS`, `write.maxRetryCount` and `throttling.maxWaitInSeconds`.": [
        "write.flush.intervalInSeconds",
        "write.flush.noProgress.maxIntervalInSeconds",
        "write.flush.noProgress.maxRetryIntervalInSeconds",
    ],
    "A read counts its changes, and needs no estimate of them.": [
        "changeFeed.performance.monitoring.enabled",
    ],
    "No telemetry is sent anywhere. Use `diagnostics`, or `EXPLAIN ANALYZE`.": [
        "diagnostics.azureMonitor.enabled",
        "diagnostics.azureMonitor.connectionString",
        "diagnostics.azureMonitor.auth.enabled",
        "diagnostics.azureMonitor.auth.type",
        "diagnostics.azureMonitor.liveMetrics.enabled",
        "diagnostics.azureMonitor.metrics.intervalInSeconds",
        "diagnostics.azureMonitor.sampling.rate",
        "diagnostics.azureMonitor.sampling.maxCount",
        "diagnostics.azureMonitor.sampling.intervalInSeconds",
        "diagnostics.azureMonitor.log.level",
        "diagnostics.azureMonitor.log.sampling.maxCount",
        "diagnostics.azureMonitor.log.sampling.intervalInSeconds",
        "metrics.slf4j.enabled",
        "metrics.intervalInSeconds",
        "metrics.azureMonitor.connectionString",
        "clientTelemetry.enabled",
        "clientTelemetry.endpoint",
    ],
};
