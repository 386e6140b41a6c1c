//! A statement that has its values, and the rows that it has yet to send.

use std::rc::Rc;

use bytes::BytesMut;
use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::error::Result as DataFusionResult;
use futures::TryStreamExt;
use futures::stream::LocalBoxStream;
use tokio::time::Instant;

use super::command::{Assignment, Command, Destination};
use super::encode::{Encoder, encoders};
use super::error::Result;
use super::log::StatementLog;
use super::types::Column;
use super::wire::Outbox;

/// Rows are sent once this much has gathered.
const SEND_BYTES: usize = 128 * 1024;

/// A cursor is a portal too.
pub(super) struct Portal {
    /// What Describe answers. It is empty if no rows are sent, or only as a COPY.
    pub(super) columns: Vec<Column>,
    pub(super) work: Work,
    pub(super) log: Rc<StatementLog>,
    /// Whether it outlives its transaction.
    pub(super) is_held: bool,
    pub(super) last_used: Instant,
}

pub(super) enum Work {
    Command(Command),
    Query(Box<Query>, Destination),
    /// It must not run twice.
    Done,
}

/// A planned statement. It starts when its first rows are asked for.
pub(super) struct Query {
    pub(super) verb: &'static str,
    /// It is empty for a write, whose one row is its count.
    pub(super) columns: Vec<Column>,
    pub(super) writes_documents: bool,
    /// What its calls of `set_config` set.
    pub(super) assignments: Vec<Assignment>,
    pub(super) rows: Rows,
}

pub(super) struct Rows {
    batches: LocalBoxStream<'static, DataFusionResult<RecordBatch>>,
    /// What is left of a batch.
    unsent: Option<RecordBatch>,
}

impl Rows {
    pub(super) fn new(
        batches: impl futures::Stream<Item = DataFusionResult<RecordBatch>> + 'static,
    ) -> Self {
        Self {
            batches: Box::pin(futures::StreamExt::fuse(batches)),
            unsent: None,
        }
    }

    /// Has `push` write each row, up to `max_rows`. Returns how many there were.
    pub(super) async fn send(
        &mut self,
        columns: &[Column],
        max_rows: Option<usize>,
        log: &StatementLog,
        out: &mut Outbox,
        mut push: impl FnMut(&[Encoder], usize, &mut BytesMut) -> Result<()>,
    ) -> Result<usize> {
        let (mut sent, max_rows) = (0, max_rows.unwrap_or(usize::MAX));
        while sent < max_rows
            && let Some(batch) = self.next(log).await?
        {
            let count = batch.num_rows().min(max_rows - sent);
            self.unsent =
                (count < batch.num_rows()).then(|| batch.slice(count, batch.num_rows() - count));
            let encoders = encoders(&batch.slice(0, count), columns)?;
            for row in 0..count {
                let start = out.buffer.len();
                push(&encoders, row, &mut out.buffer)
                    .inspect_err(|_| out.buffer.truncate(start))?;
                if out.buffer.len() >= SEND_BYTES {
                    out.flush().await?;
                }
            }
            sent += count;
            log.rows.update(|rows| rows + count as u64);
            out.flush_if_large().await?;
        }
        Ok(sent)
    }

    /// Runs a statement that sends no rows. Returns its count, if it is a write.
    pub(super) async fn count(&mut self, log: &StatementLog) -> Result<u64> {
        let mut count = 0;
        while let Some(batch) = self.next(log).await? {
            let counts = batch
                .columns()
                .first()
                .and_then(|it| it.as_primitive_opt::<UInt64Type>());
            count += counts.into_iter().flatten().flatten().sum::<u64>();
        }
        Ok(count)
    }

    async fn next(&mut self, log: &StatementLog) -> Result<Option<RecordBatch>> {
        // A source that is always ready must still let a cancellation be seen.
        tokio::task::consume_budget().await;
        match self.unsent.take() {
            Some(batch) => Ok(Some(batch)),
            None => Ok(log.meter.measure(self.batches.try_next()).await?),
        }
    }
}
