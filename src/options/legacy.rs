//! The option names of the Spark 2.4 connector.

use super::definition::OptionKey;
use super::table as key;
use crate::error::{Result, invalid};

/// What an old name means now.
pub(super) enum Successor {
    /// This option, with this value.
    Option(OptionKey, String),
    /// Nothing: Microsoft's migration guide says to remove it.
    None,
}

const RENAMED: &[(&str, OptionKey)] = &[
    ("endpoint", key::ENDPOINT),
    ("masterkey", key::ACCOUNT_KEY),
    ("collection", key::CONTAINER),
    ("connectionmode", key::GATEWAY_MODE),
    ("changefeedstartfromdatetime", key::START_FROM),
    ("changefeedmaxpagesperbatch", key::FEED_BATCH),
    ("writingbatchsize", key::MAX_PENDING),
    ("querycustom", key::CUSTOM_QUERY),
];

const DROPPED: &[&str] = &[
    "maxingestiontaskparallelism",
    "querypagesize",
    "changefeedqueryname",
    "querymaxretryattemptsonthrottledrequests",
    "querymaxretrywaittimeinseconds",
    "querymaxdegreeofparallelism",
    "querymaxbuffereditemcount",
    "queryenablescan",
    "querydisableruperminuteusage",
    "queryemitverbosetraces",
    "rollingchangefeed",
    "changefeedusenexttoken",
    "connectionmaxpoolsize",
    "connectionidletimeout",
    "connectionrequesttimeout",
];

/// The successor of a folded name, if it is an old one.
///
/// A name that would change the rows, the cost or the sign-in if it were ignored is an error.
pub(super) fn successor(name: &str, value: &str) -> Result<Option<Successor>> {
    let is = |word: &str| value.trim().eq_ignore_ascii_case(word);
    let by_flag = |key: OptionKey, on: &str, off: &str| match (is("true"), is("false")) {
        (true, _) => Ok(Successor::Option(key, on.to_owned())),
        (_, true) => Ok(Successor::Option(key, off.to_owned())),
        _ => Err(invalid!("the Spark 2.4 option {name} takes true or false")),
    };
    let refused = |hint: &str| Err(invalid!("the Spark 2.4 option {name} is gone: {hint}"));
    if let Some((_, key)) = RENAMED.iter().find(|(old, _)| *old == name) {
        return Ok(Some(Successor::Option(key, value.to_owned())));
    }
    Ok(Some(match name {
        "upsert" => by_flag(key::STRATEGY, "ItemOverwrite", "ItemAppend")?,
        "changefeedstartfromthebeginning" => by_flag(key::START_FROM, "Beginning", "Now")?,
        "consistencylevel" => Successor::Option(key::EVENTUAL, is("eventual").to_string()),
        "writethroughputbudget" => Successor::Option(key::TARGET, value.to_owned()),
        "readchangefeed" if is("false") => Successor::None,
        "readchangefeed" => return refused("create the table STORED AS COSMOS_CHANGE_FEED"),
        "changefeedcheckpointlocation" => {
            return refused("set changeFeed.batchCheckpointLocation to a new folder");
        }
        "resourcetoken" => return refused("sign in with accountKey or auth.type"),
        _ if DROPPED.contains(&name) || name.starts_with("writestreamretrypolicy") => {
            Successor::None
        }
        _ => return Ok(None),
    }))
}

/// What else must be set for an old option to act as it did.
pub(super) fn companions(name: &str) -> &'static [(OptionKey, &'static str)] {
    match name {
        "writethroughputbudget" => &[
            (key::CONTROL, "true"),
            (key::CONTROL_NAME, "WriteThroughputBudget"),
            (key::GLOBAL, "false"),
        ],
        _ => &[],
    }
}
