//! Tests a checkpoint location that cannot create a file atomically, as mounted storage cannot.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion_cosmosdb::datafusion::object_store::memory::InMemory;
use datafusion_cosmosdb::datafusion::object_store::path::Path;
use datafusion_cosmosdb::datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use futures::stream::BoxStream;

use crate::support::*;

#[derive(Debug, Default)]
struct WithoutHardLinks(InMemory);

impl fmt::Display for WithoutHardLinks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl ObjectStore for WithoutHardLinks {
    async fn put_opts(&self, path: &Path, bytes: PutPayload, how: PutOptions) -> Result<PutResult> {
        if how.mode == PutMode::Create {
            return Err(Error::NotSupported {
                source: "no hard links".into(),
            });
        }
        self.0.put_opts(path, bytes, how).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        how: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.0.put_multipart_opts(path, how).await
    }

    async fn get_opts(&self, path: &Path, how: GetOptions) -> Result<GetResult> {
        self.0.get_opts(path, how).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, how: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, how).await
    }
}

#[tokio::test]
async fn nothing_is_read_or_written_if_the_checkpoint_cannot_be_saved() {
    let (fixture, folder) = (
        Fixture::with_sampled_table(numbered(0..5)).await,
        TempFolder::new(),
    );
    let url = "mount://notebook".parse().unwrap();
    fixture
        .ctx
        .register_object_store(&url, Arc::new(WithoutHardLinks::default()));
    let location = "'changeFeed.batchCheckpointLocation' 'mount://notebook/place'";
    fixture
        .run(&change_feed_ddl("t", NUMBERED_COLUMNS, location))
        .await;
    folder.write("out/old.txt", "");
    fixture.proxy.take_log();
    for sql in [
        copy_to_u("FROM t"),
        format!("COPY t TO '{}'", folder.path("out/t.json")),
    ] {
        assert_contains(&fixture.error(&sql).await, &["hard links", "abfss://"]);
    }
    assert!(fixture.proxy.take_log().requests.is_empty());
    assert_eq!(folder.list("out"), ["old.txt"]);
}
