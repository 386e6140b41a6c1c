//! Reads an account's name, its clock and its write regions.

use chrono::DateTime;

use super::container::Container;
use super::status::Status;
use super::transport::client::AccountClient;
use super::transport::regions::Regions;
use super::transport::reply::Reply;
use crate::error::Result;
use crate::json::documents::{parse, text_member};

/// What the service says of an account.
#[derive(Debug, Clone)]
pub(crate) struct AccountDetails {
    pub(crate) name: String,
    /// The service's time, in the seconds of `_ts`.
    pub(crate) now: i64,
    pub(crate) has_several_write_regions: bool,
}

impl Container {
    pub(crate) async fn read_account(&self) -> Result<AccountDetails> {
        self.account_client.read_account().await
    }
}

impl AccountClient {
    /// Asks over REST, because the driver does not keep a reply's date.
    pub(super) async fn read_account(&self) -> Result<AccountDetails> {
        const ACTION: &str = "read the account's description";
        let read = || async {
            let reply = self.rest.get_account(&self.endpoint).await;
            if reply.status.is_success() {
                Ok(reply)
            } else {
                Err(reply)
            }
        };
        let reply = (self.with_retries(read).await).map_err(|reply| reply.error(ACTION))?;
        let Some(Ok(date)) = reply.date.as_deref().map(DateTime::parse_from_rfc2822) else {
            let reason = "the reply has no date".to_owned();
            return Err(Reply::failed(Status::MALFORMED_REPLY, reason).error(ACTION));
        };
        let regions: Regions = parse(&reply.bytes())?;
        Ok(AccountDetails {
            name: text_member(&reply.bytes(), "id").unwrap_or_default(),
            now: date.timestamp(),
            has_several_write_regions: regions.enable_multiple_write_locations
                && regions.writable_locations.len() > 1,
        })
    }
}
