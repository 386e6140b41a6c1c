//! Lets a write that is cancelled wait for its requests in flight, so that its counts are true.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use tokio::runtime::Handle;

use crate::cosmos::{CANCEL_GRACE, StatementState};

/// A running write. If it is dropped, it cancels its statement, and goes on in the background until
/// the requests that were sent are answered.
pub(super) struct FinishOnDrop {
    pub(super) write: Option<BoxFuture<'static, Result<u64>>>,
    pub(super) statement: Arc<StatementState>,
}

impl Future for FinishOnDrop {
    type Output = Result<u64>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(write) = &mut self.write else {
            return Poll::Pending;
        };
        let result = ready!(write.poll_unpin(context));
        self.write = None;
        Poll::Ready(result)
    }
}

impl Drop for FinishOnDrop {
    fn drop(&mut self) {
        if let Some(write) = self.write.take().filter(|_| !std::thread::panicking())
            && let Ok(runtime) = Handle::try_current()
        {
            self.statement.cancel();
            runtime.spawn(tokio::time::timeout(CANCEL_GRACE, write));
        }
    }
}

/// Makes a write's input fail as soon as its statement is cancelled.
pub(super) fn failing_on_cancel(
    input: SendableRecordBatchStream,
    statement: Arc<StatementState>,
) -> SendableRecordBatchStream {
    let schema = input.schema();
    let batches = stream::try_unfold((input, statement), |(mut input, statement)| async {
        let batch = statement
            .unless_cancelled(input.next())
            .await?
            .transpose()?;
        Ok(batch.map(|batch| (batch, (input, statement))))
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}
