//! Tests of option names, values, secrets and layering, and of the options page in the manual.

use std::fmt::Write;
use std::time::Duration;

use super::config::Config;
use super::definition::Kind;
use super::names::{all_options, find_option, normalize_option_name};
use super::*;

const HERE: &str = "https://here.documents.azure.com/";
const THERE: &str = "https://there.documents.azure.com/";

fn options(pairs: &[(&str, &str)]) -> CosmosOptions {
    CosmosOptions::from_pairs(pairs.iter().copied()).unwrap()
}

fn error(name: &str, value: &str) -> String {
    CosmosOptions::new()
        .with(name, value)
        .unwrap_err()
        .to_string()
}

fn environment(pairs: &[(&str, &str)]) -> CosmosOptions {
    CosmosOptions::from_variables(
        pairs
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string())),
    )
    .unwrap()
}

#[test]
fn a_name_has_many_spellings() {
    for name in [
        "read.maxItemCount",
        "READ.MAX_ITEM_COUNT",
        "spark.cosmos.read.maxitemcount",
        "cosmos.read.maxItemCount",
    ] {
        assert_eq!(
            options(&[(name, " 7 ")]).get("read.maxItemCount"),
            Some("7"),
            "{name}"
        );
    }
    assert_eq!(
        options(&[("changeFeed.mode", "fullfidelity")]).get("changeFeed.mode"),
        Some("AllVersionsAndDeletes")
    );
}

#[test]
fn normalized_names_are_unique_and_each_default_is_valid() {
    for key in all_options() {
        assert_eq!(
            find_option(&normalize_option_name(key.name)).unwrap().name,
            key.name
        );
        if let Some(default) = key.default {
            assert_eq!(key.canonical(default).unwrap(), default);
        }
    }
}

#[test]
fn an_error_says_how_to_fix_the_option() {
    assert!(error("read.maxItemCont", "1").contains("read.maxItemCount"));
    assert!(error("read.maxItemCount", "0").contains("from 1"));
    assert!(error("write.strategy", "Upsert").contains("ItemOverwrite"));
    assert!(error("read.customQuery", &"x".repeat(2 << 20)).contains("1 MB"));
    assert!(CosmosOptions::from_pairs([("database", "a"), ("DATABASE", "b")]).is_err());
}

#[test]
fn every_field_can_hold_all_the_values_of_its_option() {
    for key in all_options() {
        let extremes = match key.kind {
            Kind::Flag => vec!["true".to_owned(), "false".to_owned()],
            Kind::Integer(min, max) | Kind::Milliseconds(min, max) | Kind::Seconds(min, max) => {
                vec![min.to_string(), max.to_string()]
            }
            Kind::Positive(max) => vec!["0.5".to_owned(), max.to_string()],
            Kind::Choice(names) => names
                .iter()
                .flat_map(|names| names.split('/'))
                .map(str::to_owned)
                .collect(),
            Kind::Interval => ["0", "15 Minutes", "any"].map(str::to_owned).to_vec(),
            Kind::Headers => vec![r#"{"x-ms-cosmos-workload-id":"7"}"#.to_owned()],
            Kind::Text | Kind::Secret | Kind::Ignored => vec!["any text".to_owned()],
        };
        for value in extremes {
            assert!(
                Config::can_hold(key, &key.canonical(&value).unwrap()),
                "{} = {value}",
                key.name
            );
        }
    }
}

#[test]
fn typed_values_follow_the_text_and_the_defaults() {
    let defaults = CosmosOptions::new();
    assert_eq!(defaults.read().page_size, 1000);
    assert_eq!(defaults.statement().read_retries, RetryLimit::AtMost(60));
    assert_eq!(defaults.statement().max_throttle_wait, None);
    assert_eq!(defaults.client().connect_timeout, Duration::from_secs(5));
    assert_eq!(defaults.write().strategy, WriteStrategy::default());

    let changed = defaults.merge(&options(&[
        ("query.retry.count", "-1"),
        ("throttling.maxWaitInSeconds", "3"),
        ("changeFeed.mode", "full_fidelity"),
        ("preferredRegions", "['East US', West US]"),
    ]));
    assert_eq!(changed.statement().read_retries, RetryLimit::Unlimited);
    assert_eq!(
        changed.statement().max_throttle_wait,
        Some(Duration::from_secs(3))
    );
    assert_eq!(
        changed.change_feed().mode,
        ChangeFeedMode::AllVersionsAndDeletes
    );
    assert_eq!(changed.client().preferred_regions, ["East US", "West US"]);
    assert_eq!(changed.with_max_item_count(7).unwrap().read().page_size, 7);
}

#[test]
fn a_typed_setter_stores_what_its_name_would() {
    let typed = CosmosOptions::new()
        .with_endpoint("here.documents.azure.com")
        .unwrap()
        .with_account_key(" a2V5 ")
        .with_preferred_regions(["East US", "West US"])
        .with_max_request_charge(2.5)
        .unwrap()
        .with_max_item_count(7)
        .unwrap()
        .with_schema_conversion_mode(SchemaConversionMode::Strict)
        .with_write_strategy(WriteStrategy::ItemPatch)
        .with_change_feed_mode(ChangeFeedMode::AllVersionsAndDeletes)
        .with_checkpoint_location("folder");
    let named = options(&[
        (
            "connectionString",
            &format!("AccountEndpoint={HERE};AccountKey=a2V5"),
        ),
        ("preferredRegionsList", "[East US, West US]"),
        ("maxRequestCharge", "2.5"),
        ("read.maxItemCount", "7"),
        ("read.schemaConversionMode", "strict"),
        ("write.strategy", "itempatch"),
        ("changeFeed.mode", "FullFidelity"),
        ("changeFeed.batchCheckpointLocation", "folder"),
    ]);
    for key in all_options() {
        assert_eq!(typed.text(key), named.text(key), "{}", key.name);
    }
    assert!(
        CosmosOptions::new()
            .with_max_request_charge(f64::NAN)
            .is_err()
    );
    assert!(CosmosOptions::new().with_max_item_count(0).is_err());
}

#[test]
fn every_option_of_the_spark_connector_is_known() {
    let sections = [
        (
            "",
            "accountEndpoint accountKey applicationName container database diagnostics \
             disableTcpConnectionEndpointRediscovery enforceNativeTransport \
             http.connectionPoolSize preferredRegionsList preferredRegions \
             proactiveConnectionInitialization proactiveConnectionInitializationDurationInSeconds \
             useGatewayMode",
        ),
        (
            "account.",
            "azureEnvironment resourceGroupName subscriptionId tenantId",
        ),
        ("auth.", "aad.clientId aad.clientSecret aad.resourceId type"),
        (
            "changeFeed.",
            "batchCheckpointLocation itemCountPerTriggerHint mode startFrom",
        ),
        ("partitioning.", "feedRangeFilter targetedCount"),
        (
            "read.",
            "allowInvalidJsonWithDuplicateJsonProperties customQuery forceEventualConsistency \
             maxIntegratedCacheStalenessInMS maxItemCount partitioning.strategy \
             readManyFiltering.enabled runtimeFiltering.enabled schemaConversionMode",
        ),
        (
            "read.inferSchema.",
            "enabled forceNullableProperties includeSystemProperties includeTimestamp query \
             samplingSize",
        ),
        ("serialization.", "dateTimeConversionMode inclusionMode"),
        (
            "throughputControl.",
            "accountEndpoint accountKey disableTcpConnectionEndpointRediscovery enabled name \
             preferredRegionsList priorityLevel targetThroughput targetThroughputThreshold \
             useGatewayMode",
        ),
        (
            "throughputControl.globalControl.",
            "container database expireIntervalInMS renewIntervalInMS useDedicatedContainer",
        ),
        (
            "write.",
            "bulk.enabled bulk.initialBatchSize bulk.maxBatchSize bulk.maxPendingOperations \
             bulk.targetedPayloadSizeInBytes maxRetryCount patch.columnConfigs \
             patch.defaultOperationType patch.filter point.maxConcurrency strategy",
        ),
    ];
    for (prefix, names) in sections {
        for name in names.split(' ') {
            assert!(
                find_option(&normalize_option_name(&format!(
                    "spark.cosmos.{prefix}{name}"
                )))
                .is_some(),
                "{prefix}{name}"
            );
        }
    }
}

#[test]
fn spark_2_names_map_to_their_replacements() {
    let old = options(&[
        ("Endpoint", HERE),
        ("Collection", "c"),
        ("Upsert", "false"),
        ("WriteThroughputBudget", "400"),
        ("query_pagesize", "5"),
    ]);
    let now = [
        "accountEndpoint",
        "container",
        "write.strategy",
        "throughputControl.targetThroughput",
        "throughputControl.enabled",
    ];
    assert_eq!(
        now.map(|name| old.get(name).unwrap()),
        [HERE, "c", "ItemAppend", "400", "true"]
    );
    assert!(error("ReadChangeFeed", "true").contains("COSMOS_CHANGE_FEED"));
}

#[test]
fn endpoints_and_connection_strings_are_read_as_pasted() {
    for endpoint in [
        "here.documents.azure.com",
        "https://HERE.documents.azure.com:443",
        " 'https://here.documents.azure.com:443/' ",
    ] {
        assert_eq!(
            options(&[("accountEndpoint", endpoint)]).get("accountEndpoint"),
            Some(HERE)
        );
    }
    for text in [
        "AccountEndpoint=https://here.documents.azure.com:443/;AccountKey=a2V5==;",
        "\u{feff} accountkey = a2V5== ;\r\n Account Endpoint = here.documents.azure.com",
    ] {
        let parsed = options(&[("connectionString", text)]);
        assert_eq!(
            (parsed.text(key::ENDPOINT), parsed.text(key::ACCOUNT_KEY)),
            (Some(HERE), Some("a2V5=="))
        );
    }
    assert!(error("accountEndpoint", "http://here.documents.azure.com").contains("https"));
}

#[test]
fn a_secret_is_never_shown() {
    let signed_in = options(&[
        ("accountKey", "c2VjcmV0"),
        ("auth.aad.clientSecret", "c2VjcmV0"),
    ]);
    assert_eq!(signed_in.get("accountKey"), None);
    let texts = [
        format!("{signed_in:?}"),
        error("accountEndpoint", "AccountKey=c2VjcmV0"),
        error("connectionString", "AccountKey=c2VjcmV0"),
        error("accountKy", "c2VjcmV0"),
    ];
    assert!(
        texts.iter().all(|text| !text.contains("c2VjcmV0")),
        "{texts:?}"
    );
    assert!(CosmosOptions::mentions_secret(
        "OPTIONS ('ACCOUNT_KEY' 'x')"
    ));
    assert!(!CosmosOptions::mentions_secret(
        "SELECT account, key FROM t"
    ));
}

#[test]
fn credentials_stay_with_their_endpoint() {
    let ambient = environment(&[
        ("COSMOS_KEY", "a2V5"),
        ("COSMOS_ENDPOINT", HERE),
        ("COSMOS_READ_MAX_ITEM_COUNT", "9"),
    ]);
    assert_eq!(ambient.get("read.maxItemCount"), Some("9"));
    for (endpoint, expected) in [(HERE, Some("a2V5")), (THERE, None)] {
        let table = ambient.merge(&options(&[("accountEndpoint", endpoint)]));
        assert_eq!(table.text(key::ACCOUNT_KEY), expected);
        assert_eq!(
            ambient
                .clone()
                .with("accountEndpoint", endpoint)
                .unwrap()
                .text(key::ACCOUNT_KEY),
            expected
        );
    }
    let own = ambient.merge(&options(&[
        ("accountEndpoint", THERE),
        ("accountKey", "b3du"),
    ]));
    assert_eq!(own.text(key::ACCOUNT_KEY), Some("b3du"));
    let string = format!("AccountEndpoint={HERE};AccountKey=a2V5");
    let mixed = environment(&[
        ("COSMOS_ENDPOINT", THERE),
        ("COSMOS_CONNECTION_STRING", &string),
    ]);
    assert_eq!(
        (mixed.text(key::ENDPOINT), mixed.text(key::ACCOUNT_KEY)),
        (Some(THERE), None)
    );
}

#[test]
fn a_key_that_the_caller_gave_stays_in_any_order() {
    let ambient = environment(&[
        ("COSMOS_ENDPOINT", HERE),
        ("COSMOS_AUTH_TYPE", "ServicePrincipal"),
        ("COSMOS_AUTH_AAD_CLIENT_SECRET", "ambient"),
    ]);
    for base in [environment(&[]), ambient] {
        let key_first = base.clone().with_account_key("b3du").with_endpoint(THERE);
        let endpoint_first = base
            .with_endpoint(THERE)
            .map(|options| options.with_account_key("b3du"));
        for options in [key_first.unwrap(), endpoint_first.unwrap()] {
            let sign_in = options.sign_in();
            assert_eq!(sign_in.account_key.as_deref(), Some("b3du"));
            assert_eq!(sign_in.auth_type, AuthType::MasterKey);
            assert_eq!(sign_in.client_secret, None);
        }
    }
}

#[test]
fn an_inherited_control_key_stays_with_its_account() {
    let ambient = environment(&[
        ("COSMOS_ENDPOINT", HERE),
        ("COSMOS_THROUGHPUT_CONTROL_ACCOUNT_ENDPOINT", HERE),
        ("COSMOS_THROUGHPUT_CONTROL_ACCOUNT_KEY", "a2V5"),
    ]);
    let moved = ambient.with_endpoint(THERE).unwrap();
    assert!(moved.throughput_control().account_key.is_some());
    let moved = moved
        .with("throughputControl.accountEndpoint", THERE)
        .unwrap();
    assert_eq!(moved.throughput_control().account_key, None);
}

/// Run with `UPDATE_DOCS=1` to rewrite the page's tables.
#[test]
fn the_options_page_lists_the_option_table() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/options.md");
    let page = std::fs::read_to_string(path).unwrap().replace("\r\n", "\n");
    let mut expected = page.split("\n## ").next().unwrap().to_owned();
    for (title, keys) in key::SECTIONS {
        write!(
            expected,
            "\n## {title}\n\n| Option | Takes | Default | Meaning |\n| --- | --- | --- | --- |\n"
        )
        .unwrap();
        for key in *keys {
            let default = key
                .default
                .map_or(String::new(), |default| format!("`{default}`"));
            writeln!(
                expected,
                "| `{}` | {} | {default} | {} |",
                key.name,
                key.describe_values(),
                key.help
            )
            .unwrap();
        }
    }
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return std::fs::write(path, expected).unwrap();
    }
    assert_eq!(page, expected, "run this test with UPDATE_DOCS=1");
}
