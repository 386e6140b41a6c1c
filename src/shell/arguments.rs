//! The command line's flags and subcommands.
//!
//! clap prints the doc comments of these types as `--help`, so other notes on them are `//`
//! comments.

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};
use datafusion::common::{ParamValues, ScalarValue};

use super::failure::Failure;
use super::output::Format;
use crate::emulator::Emulator;
use crate::frontend::{Accounts, script_file};

const EXAMPLES: &str = "\
The account comes from a profile, from COSMOS_ENDPOINT and COSMOS_KEY, or from flags.
Results go to standard output; warnings, progress and cost go to standard error.

Examples:
  cosmos-sql check shop/orders
  cosmos-sql --demo
  cosmos-sql --demo -c \"SELECT status, count(*) FROM cosmos.shop.orders GROUP BY 1\"
  cosmos-sql --profile prod --read-only
  cosmos-sql -f report.sql --param day=2026-03-01 --format csv > report.csv
  cosmos-sql --endpoint myaccount.documents.azure.com -o auth.type=AzureCli
  cosmos-sql -o maxRequestCharge=1000 -c \"SELECT * FROM cosmos.shop.orders WHERE total > 500\"
  cosmos-sql mirror shop/orders lake/shop/orders --follow
  cosmos-sql serve --init dashboards.sql
  cosmos-sql emulator --port 8081
  cosmos-sql worker --port 7070
  cosmos-sql --workers 10.0.0.5:7070,10.0.0.6:7070";

/// SQL on Azure Cosmos DB for NoSQL. Without -c or -f, it opens a prompt.
#[derive(Parser)]
#[command(name = "cosmos-sql", version, after_help = EXAMPLES)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Option<Command>,

    /// Run these statements; may be repeated
    #[arg(
        short = 'c',
        long = "command",
        value_name = "SQL",
        allow_hyphen_values = true
    )]
    statements: Vec<String>,

    /// Run the statements in a file, or in standard input for "-"; may be repeated
    #[arg(short, long = "file", value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Give the scripts' $NAME this text; may be repeated
    #[arg(long = "param", value_name = "NAME=VALUE")]
    params: Vec<String>,

    /// Run this file first. Its views cost nothing until they are used; may be repeated
    #[arg(long, value_name = "FILE")]
    pub(crate) init: Vec<PathBuf>,

    /// Add a line of JSON to this file for each statement, with its rows, changes, RU and time
    #[arg(long, value_name = "FILE")]
    pub(crate) stats: Option<PathBuf>,

    /// How to print results
    #[arg(long, value_enum, default_value = "table")]
    pub(crate) format: Format,

    /// Use an embedded emulator that holds a small shop, and no account
    #[arg(long, conflicts_with_all = ["profile", "endpoint", "key", "connection_string"])]
    pub(crate) demo: bool,

    /// Refuse every statement that would change the account
    #[arg(long)]
    pub(crate) read_only: bool,

    /// Run scans on these workers. Their token, if any, comes from COSMOS_WORKER_TOKEN
    #[arg(
        long,
        value_name = "URL,...",
        value_delimiter = ',',
        conflicts_with = "demo"
    )]
    pub(crate) workers: Vec<String>,

    /// Reach the workers with TLS, and trust the authority in this PEM file
    #[arg(long, value_name = "FILE", requires = "workers")]
    pub(crate) tls_ca: Option<PathBuf>,

    /// The most memory for sorts, joins and groups, such as 4G; beyond it they use the disk
    #[arg(long, value_name = "SIZE")]
    pub(crate) memory_limit: Option<String>,

    #[command(flatten)]
    pub(crate) account: AccountArguments,
}

// The flags that choose the account and set options, for the shell and for a worker.
#[derive(clap::Args)]
pub(crate) struct AccountArguments {
    /// Use this profile of the configuration file. By default, COSMOS_PROFILE
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,

    /// The account's URL
    #[arg(long, value_name = "URL")]
    endpoint: Option<String>,

    /// The account's key. Other users can see a command line: prefer COSMOS_KEY
    #[arg(long)]
    key: Option<String>,

    /// The account's connection string. Prefer COSMOS_CONNECTION_STRING
    #[arg(long, value_name = "TEXT")]
    connection_string: Option<String>,

    /// An option for every table; may be repeated
    #[arg(short, long = "option", value_name = "NAME=VALUE")]
    options: Vec<String>,
}

// The flags of `check`. The shell's flags of the same names may also stand before the subcommand.
#[derive(clap::Args)]
pub(crate) struct CheckArguments {
    /// The container to try; by default, the account's first
    #[arg(value_name = "DATABASE/CONTAINER")]
    pub(crate) location: Option<String>,

    /// How to print the steps: table, json or ndjson
    #[arg(long, value_enum, hide_possible_values = true)]
    pub(crate) format: Option<Format>,

    /// Check the embedded emulator, and no account
    #[arg(long, conflicts_with_all = ["profile", "endpoint", "key", "connection_string"])]
    pub(crate) demo: bool,

    #[command(flatten)]
    pub(crate) account: AccountArguments,
}

// The flags of `mirror`.
#[derive(clap::Args)]
pub(crate) struct MirrorArguments {
    /// The container; by default, those of the mirrors in the start-up SQL
    #[arg(value_name = "DATABASE/CONTAINER")]
    pub(crate) container: Option<String>,

    /// The mirror's folder, or its URL in Azure Storage; by default, its place in mirror.location
    pub(crate) folder: Option<String>,

    /// Refresh again and again, until SIGTERM or Ctrl-C
    #[arg(long)]
    pub(crate) follow: bool,

    /// The time from one refresh to the next
    #[arg(long, value_name = "TIME", default_value = "60s", requires = "follow", value_parser = humantime::parse_duration)]
    pub(crate) every: Duration,

    /// Run this file first; may be repeated
    #[arg(long, value_name = "FILE")]
    pub(crate) init: Vec<PathBuf>,

    #[command(flatten)]
    pub(crate) account: AccountArguments,
}

// The certificate of a worker or a server.
#[derive(clap::Args)]
pub(crate) struct TlsArguments {
    /// Serve TLS with the certificates in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub(crate) tls_cert: Option<PathBuf>,

    /// The private key of --tls-cert, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_key: Option<PathBuf>,
}

// The flags of `worker`.
#[derive(clap::Args)]
pub(crate) struct WorkerArguments {
    /// 0 picks a free port
    #[arg(long, default_value_t = 7070)]
    pub(crate) port: u16,

    /// The address to listen on. Any but loopback needs a secret in COSMOS_WORKER_TOKEN
    #[arg(long, default_value = "127.0.0.1")]
    pub(crate) host: IpAddr,

    /// The most memory for sorts, joins and groups, such as 4G
    #[arg(long, value_name = "SIZE")]
    pub(crate) memory_limit: Option<String>,

    #[command(flatten)]
    pub(crate) tls: TlsArguments,

    /// Trust the authority in this PEM file, and not the system's, for other workers
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub(crate) tls_ca: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) account: AccountArguments,
}

// The flags of `serve`.
#[cfg(feature = "server")]
#[derive(clap::Args)]
pub(crate) struct ServeArguments {
    /// Serve an embedded emulator that holds a small shop, and no account
    #[arg(long, conflicts_with_all = ["profile", "endpoint", "key", "connection_string"])]
    pub(crate) demo: bool,

    /// The address to listen on. Any but loopback needs TLS
    #[arg(long, default_value = "127.0.0.1")]
    pub(crate) host: IpAddr,

    /// 0 picks a free port
    #[arg(long, default_value_t = 5432)]
    pub(crate) port: u16,

    /// Run this file first, and give its views and mirrors to all clients; may be repeated
    #[arg(long, value_name = "FILE")]
    pub(crate) init: Vec<PathBuf>,

    /// Let clients insert, update and delete documents
    #[arg(long)]
    pub(crate) allow_writes: bool,

    /// The time from one refresh of the mirrors to the next
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = positive_time)]
    pub(crate) refresh_every: Duration,

    /// Cancel a statement after this long
    #[arg(long, value_name = "TIME", default_value = "5min", value_parser = positive_time)]
    pub(crate) statement_timeout: Duration,

    /// Refuse further clients
    #[arg(long, value_name = "N", default_value = "200")]
    pub(crate) max_connections: std::num::NonZeroUsize,

    /// The RU/s that all clients together may spend on each container
    #[arg(long, value_name = "N")]
    pub(crate) request_units_per_second: Option<std::num::NonZeroU32>,

    /// The memory that all clients share for sorts, joins and groups; beyond it they use the disk
    #[arg(long, value_name = "SIZE", default_value = "2G")]
    pub(crate) memory_limit: String,

    #[command(flatten)]
    pub(crate) tls: TlsArguments,

    #[command(flatten)]
    pub(crate) account: AccountArguments,
}

#[cfg(feature = "server")]
fn positive_time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok();
    time.filter(|it| !it.is_zero())
        .ok_or("give a time such as 90s or 5min")
}

// What the program can do instead of running SQL.
#[derive(Subcommand)]
pub(crate) enum Command {
    /// Try the connection, a container and the fast paths. It only reads, for at most about 150 RU
    Check(CheckArguments),
    /// Load or refresh a container's mirror. It only reads the account
    Mirror(MirrorArguments),
    /// Serve PostgreSQL's protocol, for BI tools. The password comes from COSMOS_SERVE_PASSWORD
    #[cfg(feature = "server")]
    Serve(ServeArguments),
    /// Serve an empty, in-memory account on 127.0.0.1
    Emulator {
        /// 0 picks a free port
        #[arg(long, default_value_t = 8081)]
        port: u16,
        /// The physical partitions of each new container
        #[arg(long, default_value_t = 4)]
        partitions: u32,
        /// Refuse the all-versions change feed, as an account without continuous backup does
        #[arg(long)]
        no_all_versions_feed: bool,
    },
    /// Run scans for shells that name this process in --workers
    Worker(WorkerArguments),
    /// Print a script that completes this command in a shell
    Completions { shell: clap_complete::Shell },
}

impl Arguments {
    /// Parses the command line, or exits with the usage. Only `check` takes flags before its name.
    pub(crate) fn parse_or_exit(command_line: Vec<OsString>) -> (Self, ArgMatches) {
        const SHARED_WITH_CHECK: [&str; 7] = [
            "format",
            "demo",
            "profile",
            "endpoint",
            "key",
            "connection_string",
            "options",
        ];
        let mut command = Self::command();
        let matches =
            (command.try_get_matches_from_mut(command_line)).unwrap_or_else(|error| error.exit());
        if let Some(subcommand) = matches.subcommand_name() {
            let is_misplaced = |flag: &&Arg| {
                let id = flag.get_id().as_str();
                matches.try_contains_id(id).is_ok()
                    && matches.value_source(id) == Some(ValueSource::CommandLine)
                    && !(subcommand == "check" && SHARED_WITH_CHECK.contains(&id))
            };
            let misplaced = command.get_arguments().find(is_misplaced);
            if let Some(flag) = misplaced.map(ToString::to_string) {
                let message = format!("the subcommand '{subcommand}' cannot be used with '{flag}'");
                command.error(ErrorKind::ArgumentConflict, message).exit();
            }
        }
        let arguments = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        (arguments, matches)
    }

    /// Returns the SQL text of each `-c` and `-f`, in command-line order.
    pub(crate) fn read_scripts(&self, matches: &ArgMatches) -> Result<Vec<String>, Failure> {
        let positions = |id: &str| matches.indices_of(id).into_iter().flatten();
        let mut scripts: Vec<(usize, String)> = positions("statements")
            .zip(self.statements.clone())
            .collect();
        for (position, file) in positions("files").zip(&self.files) {
            scripts.push((position, script_file::read(file)?));
        }
        scripts.sort();
        Ok(scripts.into_iter().map(|(_, text)| text).collect())
    }

    /// Returns the values of `--param`, if there are any.
    pub(crate) fn params(&self) -> Result<Option<ParamValues>, Failure> {
        let mut values = HashMap::new();
        for param in &self.params {
            let (name, value) = param.split_once('=').ok_or("--param takes NAME=VALUE")?;
            let name = name.trim_start_matches('$');
            if values.insert(name, ScalarValue::from(value)).is_some() {
                return Err(format!("--param {name} is given twice").into());
            }
        }
        Ok((!values.is_empty()).then(|| values.into()))
    }
}

/// Returns the accounts that these flags choose, the later overriding the earlier. The `demo`
/// emulator takes the place of the environment and the profiles.
pub(crate) fn accounts(
    flags: &[&AccountArguments],
    demo: Option<&Emulator>,
) -> Result<Accounts, Failure> {
    let profile = flags.iter().rev().find_map(|it| it.profile.as_deref());
    let mut accounts = match demo {
        Some(emulator) => Accounts::only(emulator.options()),
        None => Accounts::from_env(profile)?,
    };
    for flags in flags {
        accounts = accounts.with_options(flags.pairs()?)?;
    }
    Ok(accounts)
}

impl AccountArguments {
    /// Returns the name and the value of each option that these flags set.
    fn pairs(&self) -> Result<Vec<(&str, &str)>, Failure> {
        let flags = [
            ("connectionString", &self.connection_string),
            ("accountEndpoint", &self.endpoint),
            ("accountKey", &self.key),
        ];
        let mut pairs: Vec<(&str, &str)> = flags
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.as_deref()?)))
            .collect();
        for option in &self.options {
            pairs.push(option.split_once('=').ok_or("--option takes NAME=VALUE")?);
        }
        Ok(pairs)
    }
}
