//! Asks about all the ranges of a container at once, as a restore does of its target.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};

use super::document::texts_of;
use super::source::{Source, select};
use crate::cosmos::{DocumentClient, HashRange};
use crate::error::Result;

/// Reads a container, and none of its mirrors.
pub(crate) struct WholeContainer(Source);

impl WholeContainer {
    pub(crate) async fn open(client: &Arc<DocumentClient>) -> Result<Self> {
        let container = &client.container;
        let account = container.read_account().await?;
        Ok(Self(Source::new(
            client,
            account,
            container.cached_details(),
            None,
        )))
    }

    pub(crate) fn account_name(&self) -> &str {
        &self.0.account.name
    }

    /// Returns the position of each range's feed, as text. Any write or delete changes one of them.
    /// So may the service's own work, such as a split.
    pub(crate) async fn positions(&self) -> Result<Vec<String>> {
        let ranges =
            self.in_each_range(|range| async move { self.0.positions_now(&range, 0, false).await });
        let mut positions = Vec::new();
        for range in ranges.await?.concat() {
            let lsn = range.newest.map(|it| it.lsn).unwrap_or_default();
            positions.push(format!("{} {} {lsn}", range.hash_range, range.etag));
        }
        positions.sort();
        Ok(positions)
    }

    /// Counts the documents. Returns `None` if the account refuses.
    pub(crate) async fn count(&self) -> Result<Option<u64>> {
        let counts = self.in_each_range(|range| async move { self.0.count(&range, &[]).await });
        Ok(counts.await?.into_iter().sum())
    }

    /// Calls `visit` with the documents of each page.
    pub(crate) async fn scan(&self, visit: impl Fn(&[bytes::Bytes]) -> Result<()>) -> Result<()> {
        let visit = &visit;
        let scans = self.in_each_range(|range| async move {
            let mut pages = self.0.query(select("*", &[]), &range, None);
            while let Some(page) = pages.next().await? {
                visit(&texts_of(&page.documents)?)?;
            }
            Ok(())
        });
        scans.await.map(drop)
    }

    pub(crate) async fn is_empty(&self) -> Result<bool> {
        let answers = self.in_each_range(|range| async move {
            let mut pages = self.0.query(select("TOP 1 c.id", &[]), &range, None);
            while let Some(page) = pages.next().await? {
                if page.count > 0 {
                    return Ok(false);
                }
            }
            Ok(true)
        });
        Ok(!answers.await?.contains(&false))
    }

    async fn in_each_range<T, F: Future<Output = Result<T>>>(
        &self,
        ask: impl Fn(HashRange) -> F,
    ) -> Result<Vec<T>> {
        self.0.container().sync_ranges().await?;
        let ranges = self.0.container().ranges();
        let requests: Vec<F> = ranges.iter().map(|it| ask(it.hash_range.clone())).collect();
        stream::iter(requests)
            .buffer_unordered(self.0.concurrent_ranges())
            .try_collect()
            .await
    }
}
