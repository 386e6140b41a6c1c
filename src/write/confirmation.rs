//! Lets the caller of a write see how much it would change, and decide whether it goes on.

use std::fmt;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::failure::Cause;
use super::precheck::Findings;
use crate::cosmos::DocumentClient;
use crate::error::{Error, invalid};
use crate::scan::count::count_all;

/// What a write is about to change. It has read all its rows, and has sent no write.
///
/// [`PlannedStatement::with_confirmation`](crate::PlannedStatement::with_confirmation) gives it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ProposedWrite {
    /// The number of documents that it would insert, change or delete.
    pub documents: u64,
    /// How many of them it would delete.
    pub deleted: u64,
    /// Whether the numbers are exact. Otherwise they are upper limits, since what a row does
    /// depends on a document that has not been read.
    pub is_exact: bool,
    /// Whether those numbers cover every document of the container, which has several.
    pub is_whole_container: bool,
}

/// A session config extension, which holds the function that decides.
#[derive(Clone)]
pub(crate) struct Confirmation(
    pub(crate) Arc<dyn Fn(ProposedWrite) -> BoxFuture<'static, bool> + Send + Sync>,
);

impl fmt::Debug for Confirmation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Confirmation")
    }
}

impl Confirmation {
    /// Fails unless the write may go on. One that would change nothing is not asked about.
    pub(super) async fn ask(
        &self,
        findings: &Findings,
        client: &Arc<DocumentClient>,
    ) -> Result<(), Cause> {
        if findings.documents == 0 {
            return Ok(());
        }
        let write = ProposedWrite {
            documents: findings.documents as u64,
            deleted: findings.deleted as u64,
            is_exact: findings.is_exact,
            is_whole_container: has_no_more_than(findings.documents - findings.inserted, client)
                .await,
        };
        Ok(self.confirm(write).await?)
    }

    /// Like [`Self::ask`], for a write whose numbers are known.
    #[cfg(feature = "mirror")]
    pub(crate) async fn ask_about(&self, documents: u64, deleted: u64) -> Result<(), Error> {
        if documents == 0 {
            return Ok(());
        }
        self.confirm(ProposedWrite {
            documents,
            deleted,
            is_exact: true,
            is_whole_container: false,
        })
        .await
    }

    async fn confirm(&self, write: ProposedWrite) -> Result<(), Error> {
        if (self.0)(write).await {
            return Ok(());
        }
        Err(invalid!(
            "the statement was not confirmed, and has changed nothing"
        ))
    }
}

/// Whether the container has several documents, and no more than this many.
async fn has_no_more_than(documents: usize, client: &Arc<DocumentClient>) -> bool {
    /// The size that the service reports lags behind, so a container that is not far larger is
    /// counted. That costs a page for each range.
    const MARGIN: usize = 1000;
    let reported = client.container.cached_details().documents;
    documents > 1
        && reported.is_none_or(|reported| reported <= 2 * documents + MARGIN)
        && (count_all(client).await).is_some_and(|stored| stored <= documents)
}
