//! The settings that a client can show and set. Any other is refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::timezone::Tz;
use datafusion::error::Result as DataFusionResult;
use datafusion::execution::FunctionRegistry;

use super::error::{Result, SqlError, sql_error};
use super::shared::{DATABASE, Limits, OWN_SCHEMA, Shared};
use crate::{CosmosOptions, CosmosSession};

const COST_CAP: &str = "cosmos.maxRequestCharge";
const MAX_STALENESS: &str = "cosmos.mirror.maxStaleness";
const STALENESS_OPTION: &str = "mirror.maxStaleness";
const USER: &str = "session_authorization";
const READ_ONLY: &str = "default_transaction_read_only";

/// Which values a setting takes.
#[derive(Clone, Copy)]
enum Rule {
    /// Only its default, or one of these that mean the same here.
    Fixed(&'static [&'static str]),
    OneOf(&'static [&'static str]),
    /// Any value is kept to, since it is only a label, or concerns what never happens.
    Any,
    Isolation,
    SearchPath,
    TimeZone,
    Timeout,
    CostCap,
    Staleness,
}

const FLAG: Rule = Rule::OneOf(&["on", "off"]);

/// Each with its default. The client is told of each change to the first [`REPORTED`].
const SETTINGS: [(&str, &str, Rule); 30] = [
    ("application_name", "", Rule::Any),
    (
        "client_encoding",
        "UTF8",
        Rule::Fixed(&["utf-8", "'utf-8'", "unicode", "sql_ascii"]),
    ),
    ("DateStyle", "ISO, MDY", Rule::Fixed(&["iso", "iso,mdy"])),
    (READ_ONLY, "off", FLAG),
    ("integer_datetimes", "on", Rule::Fixed(&[])),
    ("IntervalStyle", "postgres", Rule::Fixed(&[])),
    ("is_superuser", "off", Rule::Fixed(&[])),
    ("server_encoding", "UTF8", Rule::Fixed(&[])),
    ("server_version", "15.0", Rule::Fixed(&[])),
    (USER, "", Rule::Fixed(&[])),
    ("standard_conforming_strings", "on", Rule::Fixed(&[])),
    ("TimeZone", "UTC", Rule::TimeZone),
    ("bytea_output", "hex", Rule::Fixed(&[])),
    (
        "client_min_messages",
        "notice",
        Rule::OneOf(&["notice", "warning", "error"]),
    ),
    (COST_CAP, "", Rule::CostCap),
    (MAX_STALENESS, "0s", Rule::Staleness),
    ("default_table_access_method", "heap", Rule::Fixed(&[])),
    (
        "default_transaction_isolation",
        "read committed",
        Rule::Isolation,
    ),
    ("extra_float_digits", "1", Rule::OneOf(&["1", "2", "3"])),
    ("jit", "off", Rule::Fixed(&[])),
    ("lc_collate", "C", Rule::Fixed(&[])),
    ("lock_timeout", "0", Rule::Any),
    ("max_identifier_length", "255", Rule::Fixed(&[])),
    ("max_index_keys", "32", Rule::Fixed(&[])),
    ("search_path", OWN_SCHEMA, Rule::SearchPath),
    ("server_version_num", "150000", Rule::Fixed(&[])),
    ("ssl_renegotiation_limit", "0", Rule::Fixed(&[])),
    ("statement_timeout", "", Rule::Timeout),
    ("transaction_isolation", "read committed", Rule::Isolation),
    ("transaction_read_only", "off", FLAG),
];
const REPORTED: usize = 12;

/// One connection's settings.
#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub(super) values: Values,
    /// Those that the connection began with, which RESET brings back.
    defaults: Values,
    limits: Limits,
}

pub(super) type Values = BTreeMap<&'static str, String>;

impl Settings {
    /// Starts from the server's session, and applies the parameters of a start-up message.
    pub(super) fn at_start(parameters: &BTreeMap<String, String>, shared: &Shared) -> Result<Self> {
        let (mut values, limits): (Values, _) = (
            SETTINGS
                .map(|(name, value, _)| (name, value.to_owned()))
                .into(),
            shared.limits.clone(),
        );
        values.insert(COST_CAP, limits.cost_cap.to_string());
        values.insert("statement_timeout", timeout_text(limits.statement_timeout));
        values.insert(USER, parameters.get("user").cloned().unwrap_or_default());
        let options = shared.session.current_options();
        values.extend(
            options
                .get(STALENESS_OPTION)
                .map(|it| (MAX_STALENESS, it.to_owned())),
        );
        let state = shared.session.context().state_ref();
        let config = Arc::clone(state.read().config_options());
        values.extend(
            config
                .execution
                .time_zone
                .clone()
                .map(|it| ("TimeZone", it)),
        );
        if config.catalog.default_catalog == DATABASE {
            values.insert("search_path", config.catalog.default_schema.clone());
        }
        let mut settings = Self {
            defaults: Values::new(),
            values,
            limits,
        };
        for (name, value) in parameters {
            match name.as_str() {
                "user" | "database" => {}
                "options" => {
                    for option in value.split_whitespace().filter(|it| *it != "-c") {
                        let option = option.trim_start_matches("--").trim_start_matches("-c");
                        let (name, value) = option.split_once('=').unwrap_or((option, ""));
                        settings.set(name, Some(value))?;
                    }
                }
                // JDBC sends its machine's zone unasked, which must not change what a query means.
                _ if name.eq_ignore_ascii_case("TimeZone") || name.starts_with("_pq_.") => {}
                _ => drop(settings.set(name, Some(value))?),
            }
        }
        settings.defaults = settings.values.clone();
        Ok(settings)
    }

    /// Returns a setting's name as it is spelled here, and its value.
    pub(super) fn get(&self, name: &str) -> Result<(&'static str, &str)> {
        let (name, ..) = find(name)?;
        Ok((name, self.value(name)))
    }

    fn value(&self, name: &str) -> &str {
        self.values.get(name).map_or("", String::as_str)
    }

    /// Sets a value, or else the default. Returns a warning if the client gets less than it asks.
    pub(super) fn set(&mut self, name: &str, value: Option<&str>) -> Result<Option<&'static str>> {
        const MAX_VALUE_BYTES: usize = 1000;
        let (name, _, rule) = find(name)?;
        let Some(value) = value.map(str::trim) else {
            self.values
                .extend(self.defaults.get(name).map(|it| (name, it.clone())));
            return Ok(None);
        };
        let refuse = |allowed: &str| sql_error!(INVALID_PARAMETER_VALUE, "{name} takes {allowed}");
        let lower = match value.to_lowercase().as_str() {
            _ if value.len() > MAX_VALUE_BYTES => return Err(refuse("at most 1,000 bytes")),
            "true" => "on".to_owned(),
            "false" => "off".to_owned(),
            other => other.to_owned(),
        };
        let value = match rule {
            Rule::Fixed(same)
                if same.contains(&&*lower) || self.value(name).eq_ignore_ascii_case(&lower) =>
            {
                return Ok(None);
            }
            Rule::Fixed(_) => return Err(refuse(&format!("only {}", self.value(name)))),
            Rule::OneOf(choices) if choices.contains(&&*lower) => lower,
            Rule::OneOf(choices) => return Err(refuse(&choices.join(" or "))),
            Rule::Isolation => {
                let warning = "the isolation level stays read committed: each statement sees the documents as they are then";
                return Ok((!lower.starts_with("read ")).then_some(warning));
            }
            Rule::SearchPath if databases(value).count() > 1 => {
                return Err(refuse("one database, beside public"));
            }
            Rule::TimeZone if ["utc", "etc/utc", "gmt"].contains(&&*lower) => "UTC".to_owned(),
            // In PostgreSQL, the sign of an offset in text means the opposite.
            Rule::TimeZone if value.starts_with(['+', '-']) || value.parse::<Tz>().is_err() => {
                return Err(refuse("a name such as Europe/Berlin"));
            }
            Rule::Timeout => {
                let time = value
                    .parse()
                    .map(Duration::from_millis)
                    .or_else(|_| humantime::parse_duration(value));
                let (time, max) = (
                    time.map_err(|_| refuse("a time such as '30s'"))?,
                    self.limits.statement_timeout,
                );
                if time > max {
                    self.values.insert(name, timeout_text(max));
                    return Ok(Some(
                        "statement_timeout is set to the server's own limit, which is lower",
                    ));
                }
                timeout_text(if time.is_zero() { max } else { time })
            }
            Rule::CostCap => match value.parse::<f64>() {
                Ok(cap) if cap > 0.0 && cap <= self.limits.cost_cap => cap.to_string(),
                _ => {
                    return Err(sql_error!(
                        INSUFFICIENT_PRIVILEGE,
                        "{name} takes a number above 0, up to the server's cap of {}",
                        self.limits.cost_cap
                    ));
                }
            },
            Rule::Staleness => CosmosOptions::new()
                .with(STALENESS_OPTION, value)
                .map(|_| value.to_owned())?,
            Rule::Any | Rule::SearchPath | Rule::TimeZone => value.to_owned(),
        };
        self.values.insert(name, value);
        Ok(None)
    }

    pub(super) fn reset_all(&mut self) {
        self.values.clone_from(&self.defaults);
    }

    pub(super) fn reported(&self) -> Vec<(&'static str, String)> {
        SETTINGS[..REPORTED]
            .iter()
            .map(|(name, ..)| (*name, self.value(name).to_owned()))
            .collect()
    }

    pub(super) fn user(&self) -> &str {
        self.value(USER)
    }

    /// The schema of a name without one. The tables in `public` are found first.
    pub(super) fn current_schema(&self) -> &str {
        databases(self.value("search_path"))
            .next()
            .unwrap_or(OWN_SCHEMA)
    }

    pub(super) fn statement_timeout(&self) -> Duration {
        humantime::parse_duration(self.value("statement_timeout"))
            .unwrap_or(self.limits.statement_timeout)
    }

    pub(super) fn cost_cap(&self) -> f64 {
        self.value(COST_CAP).parse().unwrap_or(self.limits.cost_cap)
    }

    pub(super) fn is_read_only(&self) -> bool {
        [READ_ONLY, "transaction_read_only"]
            .iter()
            .any(|it| self.value(it) == "on")
    }

    pub(super) fn time_zone(&self) -> &str {
        self.value("TimeZone")
    }

    pub(super) fn wants_notices(&self) -> bool {
        self.value("client_min_messages") == "notice"
    }

    pub(super) fn wants_warnings(&self) -> bool {
        self.value("client_min_messages") != "error"
    }

    /// Gives a session those settings that change what its statements do.
    pub(super) fn apply_to(&self, session: &CosmosSession) -> DataFusionResult<()> {
        let state = session.context().state_ref();
        let mut state = state.write();
        let options = state.config_mut().options_mut();
        options.catalog.default_schema = self.current_schema().to_owned();
        options.set(COST_CAP, self.value(COST_CAP))?;
        options.set(MAX_STALENESS, self.value(MAX_STALENESS))?;
        options.execution.time_zone = Some(self.time_zone().to_owned());
        // A function such as `now` keeps the zone that it was made with.
        let functions = state.scalar_functions().values();
        let updated: Vec<_> = functions
            .filter_map(|it| it.inner().with_updated_config(state.config_options()))
            .collect();
        for function in updated {
            state.register_udf(Arc::new(function))?;
        }
        Ok(())
    }
}

fn find(name: &str) -> Result<(&'static str, &'static str, Rule), SqlError> {
    let found = SETTINGS
        .into_iter()
        .find(|it| it.0.eq_ignore_ascii_case(name));
    found.ok_or_else(|| {
        sql_error!(
            UNDEFINED_OBJECT,
            "a client of the server has no setting {name}: SHOW ALL lists those that it has"
        )
    })
}

fn timeout_text(time: Duration) -> String {
    format!("{}ms", time.as_millis().max(1))
}

/// Returns the names in a search path that are of Cosmos databases.
fn databases(search_path: &str) -> impl Iterator<Item = &str> {
    let names = search_path.split(',').map(|it| it.trim().trim_matches('"'));
    names.filter(|it| !["", "$user", OWN_SCHEMA, "pg_catalog", "pg_temp"].contains(it))
}
