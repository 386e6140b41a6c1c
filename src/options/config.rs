//! Gathers the typed values of all the sections.

use super::definition::OptionKey;
use super::table::{
    AccountConfig, BackupConfig, ChangeFeedConfig, ClientConfig, MirrorConfig, ReadConfig,
    SchemaConfig, SignInConfig, StatementConfig, ThroughputControlConfig, WriteConfig,
};

/// The typed value of every option. It holds secrets, so it has no `Debug`.
pub(super) struct Config {
    pub(super) account: AccountConfig,
    pub(super) sign_in: SignInConfig,
    pub(super) client: ClientConfig,
    pub(super) statement: StatementConfig,
    pub(super) schema: SchemaConfig,
    pub(super) read: ReadConfig,
    pub(super) write: WriteConfig,
    pub(super) change_feed: ChangeFeedConfig,
    pub(super) mirror: MirrorConfig,
    pub(super) backup: BackupConfig,
    pub(super) throughput_control: ThroughputControlConfig,
}

impl Config {
    /// Parses every option. `text` returns an option's validated value, or its default.
    pub(super) fn parse<'a>(text: impl Fn(OptionKey) -> Option<&'a str>) -> Self {
        Self {
            account: AccountConfig::parse(&text),
            sign_in: SignInConfig::parse(&text),
            client: ClientConfig::parse(&text),
            statement: StatementConfig::parse(&text),
            schema: SchemaConfig::parse(&text),
            read: ReadConfig::parse(&text),
            write: WriteConfig::parse(&text),
            change_feed: ChangeFeedConfig::parse(&text),
            mirror: MirrorConfig::parse(&text),
            backup: BackupConfig::parse(&text),
            throughput_control: ThroughputControlConfig::parse(&text),
        }
    }

    /// Whether the option's field has a type that can hold this value.
    #[cfg(test)]
    pub(super) fn can_hold(key: OptionKey, text: &str) -> bool {
        AccountConfig::can_hold(key, text)
            && SignInConfig::can_hold(key, text)
            && ClientConfig::can_hold(key, text)
            && StatementConfig::can_hold(key, text)
            && SchemaConfig::can_hold(key, text)
            && ReadConfig::can_hold(key, text)
            && WriteConfig::can_hold(key, text)
            && ChangeFeedConfig::can_hold(key, text)
            && MirrorConfig::can_hold(key, text)
            && BackupConfig::can_hold(key, text)
            && ThroughputControlConfig::can_hold(key, text)
    }
}
