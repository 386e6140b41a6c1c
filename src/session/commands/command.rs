//! What a command says of itself, and what it runs with.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::{DataFrame, SessionContext};
use futures::future::{BoxFuture, ready};

use crate::catalog::CosmosCatalog;
use crate::error::invalid;
use crate::session::catalogs::Catalogs;
use crate::session::effects::Effects;
use crate::write::confirmation::Confirmation;

/// A statement that this crate runs itself. `Display` gives its line in a printed plan.
pub(in crate::session) trait Command:
    fmt::Debug + fmt::Display + Send + Sync
{
    /// Its keywords, such as `DROP TABLE`.
    fn verb(&self) -> &'static str;

    /// What it changes, apart from what the plan of [`Self::plan_rows`] does.
    fn effects(&self) -> Effects;

    /// The columns of its result.
    fn schema(&self) -> Schema {
        Schema::empty()
    }

    /// The nearest DataFusion statement, if it changes anything. It is never run, and only lets
    /// `SQLOptions::verify_plan` judge the command.
    fn equivalent(&self) -> Result<Option<LogicalPlan>> {
        Ok(None)
    }

    /// Plans the write or the query that it runs, if any. As an ordinary plan, that gets progress,
    /// cancelling and the cost cap. The command's result has its columns.
    fn plan_rows<'a>(
        &'a self,
        _: &'a SessionState,
        _: &'a Catalogs,
    ) -> BoxFuture<'a, Result<Option<LogicalPlan>>> {
        Box::pin(ready(Ok(None)))
    }

    /// Whether the plan of [`Self::plan_rows`] moves the checkpoint of a feed that it reads.
    fn may_move_checkpoint(&self) -> bool {
        true
    }

    /// Runs it. A long one returns a DataFrame whose rows do the work.
    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>>;
}

/// A command, or `None` for a statement that is left to DataFusion.
pub(super) type Parsed = Result<Option<Box<dyn Command>>>;

/// Returns a command that has been parsed.
pub(super) fn parsed(command: impl Command + 'static) -> Parsed {
    Ok(Some(Box::new(command)))
}

/// The session that a command runs in, and the parts of its plan.
pub(in crate::session) struct RunContext<'a> {
    pub(super) ctx: &'a SessionContext,
    pub(super) catalogs: &'a Catalogs,
    pub(super) schema: &'a SchemaRef,
    /// The plan from [`Command::plan_rows`].
    pub(super) rows: Option<&'a LogicalPlan>,
    #[cfg_attr(
        not(feature = "mirror"),
        expect(dead_code, reason = "only RESTORE asks")
    )]
    pub(super) confirmation: Option<Confirmation>,
}

impl RunContext<'_> {
    /// Returns the result of a command that has none.
    pub(super) fn done(&self) -> Result<DataFrame> {
        let nothing = LogicalPlanBuilder::empty(false).build()?;
        Ok(DataFrame::new(self.ctx.state(), nothing))
    }

    /// Returns a result of text columns.
    pub(super) fn table(&self, columns: Vec<Vec<String>>) -> Result<DataFrame> {
        let array = |values| Arc::new(StringArray::from(values)) as ArrayRef;
        let arrays = columns.into_iter().map(array).collect();
        (self.ctx).read_batch(RecordBatch::try_new(Arc::clone(self.schema), arrays)?)
    }
}

/// Returns the catalog that a statement names. Only a plan from another session can name an unknown
/// one.
pub(super) fn catalog_named<'a>(
    catalogs: &'a Catalogs,
    name: &str,
) -> crate::error::Result<&'a CosmosCatalog> {
    catalogs.get(name).ok_or_else(|| {
        invalid!("this session has no Cosmos catalog {name}: plan the statement again in it")
    })
}
