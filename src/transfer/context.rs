//! What one BACKUP or RESTORE runs with.

use std::sync::Arc;

use datafusion::execution::{SessionState, TaskContext};

use crate::cosmos::{
    Container, CosmosAccount, Counter, DocumentClient, Meter, Spending, StatementState,
    check_control_options,
};
use crate::error::Result;
use crate::mirror::Mirrors;
use crate::warning::Warnings;

/// The account that a statement reads or writes. All its requests count under one cost cap.
pub(crate) struct TransferContext {
    pub(super) account: CosmosAccount,
    pub(super) mirrors: Arc<Mirrors>,
    pub(super) statement: Arc<StatementState>,
    pub(super) task: Arc<TaskContext>,
}

impl TransferContext {
    pub(crate) fn new(mut account: CosmosAccount, mut session: SessionState) -> Result<Self> {
        check_control_options(&account.options)?;
        account.options.check_reads_change_nothing()?;
        // The integrated cache may hold old documents.
        account.options.reads_before_write = true;
        let statement = StatementState::for_planning(Spending::of_planning().unwrap_or_default());
        statement.report_to(&Warnings::current());
        session.config_mut().set_extension(Arc::clone(&statement));
        Ok(Self {
            account,
            mirrors: Arc::default(),
            statement,
            task: session.task_ctx(),
        })
    }

    /// Returns a client with a meter of its own.
    pub(super) async fn client(&self, container: &Arc<Container>) -> Result<Arc<DocumentClient>> {
        self.client_for(&self.account, container).await
    }

    /// Like [`Self::client`], with other options.
    pub(super) async fn client_for(
        &self,
        account: &CosmosAccount,
        container: &Arc<Container>,
    ) -> Result<Arc<DocumentClient>> {
        let meter = Meter::with_parent(&account.pool.meter);
        account
            .document_client(container, meter, Arc::clone(&self.statement))
            .await
    }

    /// Adds to the documents that the statement will read or write, from which its time left is known.
    pub(super) fn expect_documents(&self, documents: u64) {
        Meter::with_parent(&self.account.pool.meter).add(Counter::Expected, documents);
    }
}
