//! Makes an export to an object store visible only once it has succeeded.
//!
//! An object store has no cheap, atomic rename. But an object appears only with the last request of
//! its upload, so those last requests are held back until all the rows have been written.

use std::fmt;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::sink::DataSink;
use datafusion::error::Result;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    self, CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, UploadPart,
};
use futures::future::join_all;
use futures::stream::BoxStream;

use super::folders::Folders;
use crate::lock::lock;

/// How many objects are finished at a time.
const CONCURRENCY: usize = 8;
/// What a request that is held back returns. DataFusion's writers ignore it.
const HELD_BACK: PutResult = PutResult {
    e_tag: None,
    version: None,
};

/// Runs a format's sink, and finishes its uploads if it succeeds.
pub(super) async fn write(
    sink: &dyn DataSink,
    rows: SendableRecordBatchStream,
    context: &Arc<TaskContext>,
    target: &ListingTableUrl,
    folders: &Arc<Folders>,
) -> Result<u64> {
    let store = Arc::new(DeferredStore {
        inner: context.runtime_env().object_store(target)?,
        folders: Arc::clone(folders),
        unfinished: Arc::default(),
    });
    let stores = DefaultObjectStoreRegistry::new();
    stores.register_store(target.get_url(), Arc::clone(&store) as _);
    let runtime = RuntimeEnv {
        object_store_registry: Arc::new(stores),
        ..RuntimeEnv::clone(&context.runtime_env())
    };
    let context = TaskContext::default()
        .with_session_config(context.session_config().clone())
        .with_runtime(Arc::new(runtime));

    let count = sink.write_all(rows, &Arc::new(context)).await;
    let unfinished = std::mem::take(&mut *lock(&store.unfinished));
    if count.is_ok() {
        finish_all(unfinished, &*store.inner).await?;
    } else {
        for upload in unfinished {
            upload.abort().await;
        }
    }
    count
}

/// Finishes the uploads. If one fails, it deletes the objects that the others have made.
async fn finish_all(uploads: Vec<Unfinished>, store: &dyn ObjectStore) -> Result<()> {
    let (mut uploads, mut finished) = (uploads.into_iter().peekable(), Vec::new());
    while uploads.peek().is_some() {
        let next: Vec<_> = (uploads
            .by_ref()
            .take(CONCURRENCY)
            .map(|it| it.finish(store)))
        .collect();
        let mut failure = None;
        for outcome in join_all(next).await {
            match outcome {
                Ok(path) => finished.push(path),
                Err(error) => failure = Some(error),
            }
        }
        if let Some(error) = failure {
            for path in &finished {
                // The error that stopped the export is the one to report.
                let _ = store.delete(path).await;
            }
            return Err(error.into());
        }
    }
    Ok(())
}

/// An upload that lacks its last request.
#[derive(Debug)]
enum Unfinished {
    /// An object that is small enough for one request.
    Whole(Path, PutPayload, Box<PutOptions>),
    /// An object whose parts have been sent.
    InParts(Path, Box<dyn MultipartUpload>),
}

impl Unfinished {
    async fn finish(self, store: &dyn ObjectStore) -> object_store::Result<Path> {
        match self {
            Self::Whole(path, payload, options) => {
                store.put_opts(&path, payload, *options).await.map(|_| path)
            }
            Self::InParts(path, mut upload) => upload.complete().await.map(|_| path),
        }
    }

    async fn abort(self) {
        if let Self::InParts(_, mut upload) = self {
            // The error that stopped the export is the one to report.
            let _ = upload.abort().await;
        }
    }
}

/// A store that finishes no upload, and collects them instead.
#[derive(Debug)]
struct DeferredStore {
    inner: Arc<dyn ObjectStore>,
    folders: Arc<Folders>,
    unfinished: Arc<Mutex<Vec<Unfinished>>>,
}

impl fmt::Display for DeferredStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait]
impl ObjectStore for DeferredStore {
    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> object_store::Result<PutResult> {
        let path = self.folders.real_path(path);
        lock(&self.unfinished).push(Unfinished::Whole(path, payload, Box::new(options)));
        Ok(HELD_BACK)
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> object_store::Result<Box<dyn MultipartUpload>> {
        let path = self.folders.real_path(path);
        Ok(Box::new(DeferredUpload {
            inner: Some(self.inner.put_multipart_opts(&path, options).await?),
            path,
            unfinished: Arc::clone(&self.unfinished),
        }))
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> object_store::Result<GetResult> {
        self.inner.get_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, object_store::Result<Path>>,
    ) -> BoxStream<'static, object_store::Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, object_store::Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> object_store::Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(
        &self,
        from: &Path,
        to: &Path,
        options: CopyOptions,
    ) -> object_store::Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

/// An upload that sends its parts, and leaves its completion to the [`DeferredStore`]'s owner.
#[derive(Debug)]
struct DeferredUpload {
    path: Path,
    /// It is `None` once the writer has asked to complete it.
    inner: Option<Box<dyn MultipartUpload>>,
    unfinished: Arc<Mutex<Vec<Unfinished>>>,
}

#[async_trait]
impl MultipartUpload for DeferredUpload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        match &mut self.inner {
            Some(upload) => upload.put_part(part),
            None => Box::pin(std::future::ready(Err(object_store::Error::Generic {
                store: "export",
                source: "a part came after the end of its upload".into(),
            }))),
        }
    }

    async fn complete(&mut self) -> object_store::Result<PutResult> {
        let upload = (self.inner.take()).map(|parts| Unfinished::InParts(self.path.clone(), parts));
        lock(&self.unfinished).extend(upload);
        Ok(HELD_BACK)
    }

    async fn abort(&mut self) -> object_store::Result<()> {
        match &mut self.inner {
            Some(upload) => upload.abort().await,
            None => Ok(()),
        }
    }
}
