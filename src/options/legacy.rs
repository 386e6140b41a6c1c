//! Maps the option names of the Spark 2.4 connector to the current ones.

use super::definition::OptionKey;
use super::ignored::GATEWAY_MODE;
use super::table as key;
use crate::error::{Result, invalid};

/// What replaces a Spark 2.4 option.
pub(super) enum Replacement {
    /// This option, with this value.
    Option(OptionKey, String),
    /// Nothing: Microsoft's migration guide says to remove it.
    None,
}

/// The options that have a new name and take the same values, by their normalized old names.
const RENAMED: &[(&str, OptionKey)] = &[
    ("endpoint", key::ENDPOINT),
    ("masterkey", key::ACCOUNT_KEY),
    ("collection", key::CONTAINER),
    ("connectionmode", GATEWAY_MODE),
    ("changefeedstartfromdatetime", key::START_FROM),
    ("changefeedmaxpagesperbatch", key::FEED_BATCH),
    ("writingbatchsize", key::MAX_PENDING),
    ("querycustom", key::CUSTOM_QUERY),
];

/// The normalized names of the options that are ignored with a warning.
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

/// Returns the replacement for a normalized name, or `None` if it is not a Spark 2.4 option.
///
/// An option with no equivalent is an error if ignoring it would change the rows, the cost or the
/// sign-in.
pub(super) fn replacement(name: &str, value: &str) -> Result<Option<Replacement>> {
    let is = |word: &str| value.trim().eq_ignore_ascii_case(word);
    let from_flag = |key: OptionKey, if_true: &str, if_false: &str| {
        if is("true") {
            Ok(Replacement::Option(key, if_true.to_owned()))
        } else if is("false") {
            Ok(Replacement::Option(key, if_false.to_owned()))
        } else {
            Err(invalid!("the Spark 2.4 option {name} takes true or false"))
        }
    };
    let unsupported = |hint: &str| Err(invalid!("the Spark 2.4 option {name} is gone: {hint}"));
    if let Some((_, key)) = RENAMED.iter().find(|(old, _)| *old == name) {
        return Ok(Some(Replacement::Option(key, value.to_owned())));
    }
    Ok(Some(match name {
        "upsert" => from_flag(key::STRATEGY, "ItemOverwrite", "ItemAppend")?,
        "changefeedstartfromthebeginning" => from_flag(key::START_FROM, "Beginning", "Now")?,
        "consistencylevel" => Replacement::Option(key::EVENTUAL, is("eventual").to_string()),
        "writethroughputbudget" => Replacement::Option(key::TARGET, value.to_owned()),
        "readchangefeed" if is("false") => Replacement::None,
        "readchangefeed" => return unsupported("create the table STORED AS COSMOS_CHANGE_FEED"),
        "changefeedcheckpointlocation" => {
            return unsupported("set changeFeed.batchCheckpointLocation to a new folder");
        }
        "resourcetoken" => return unsupported("sign in with accountKey or auth.type"),
        _ if DROPPED.contains(&name) || name.starts_with("writestreamretrypolicy") => {
            Replacement::None
        }
        _ => return Ok(None),
    }))
}

/// The further options that must be set for a Spark 2.4 option to have its old effect.
pub(super) fn implied_options(name: &str) -> &'static [(OptionKey, &'static str)] {
    match name {
        "writethroughputbudget" => &[
            (key::CONTROL, "true"),
            (key::CONTROL_NAME, "WriteThroughputBudget"),
            (key::GLOBAL, "false"),
        ],
        _ => &[],
    }
}
