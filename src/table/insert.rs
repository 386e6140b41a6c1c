//! Makes the physical plan of an INSERT into a container.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;

use super::opened::OpenedContainer;
use crate::documents::output::WriteInput;
use crate::error::invalid;
use crate::options::WriteStrategy;
use crate::write::plan::OmittedColumns;
use crate::write::sink::CosmosSink;

/// Returns the sink for an INSERT or a COPY, under the session's current settings. It refuses
/// `INSERT OVERWRITE`, and `REPLACE INTO` unless the strategy overwrites.
pub(super) fn plan_insert(
    opened: &OpenedContainer,
    state: &dyn Session,
    input: Arc<dyn ExecutionPlan>,
    kind: InsertOp,
    omitted: &OmittedColumns,
    write_input: &WriteInput,
) -> Result<Arc<dyn ExecutionPlan>> {
    let account = opened.account_for(state.config_options())?;
    match (kind, account.options.write().strategy) {
        (InsertOp::Append, _) | (InsertOp::Replace, WriteStrategy::ItemOverwrite) => {
            let rejects = state.config().get_extension();
            CosmosSink::insert(
                account,
                &opened.container,
                input,
                omitted,
                write_input,
                rejects,
            )
        }
        (InsertOp::Replace, strategy) => Err(invalid!(
            "REPLACE INTO overwrites, but this table's write.strategy is {strategy}: use INSERT \
             INTO"
        )
        .into()),
        (InsertOp::Overwrite, _) => Err(invalid!(
            "INSERT OVERWRITE would have to empty the container first, and could not undo that. \
             INSERT INTO replaces documents with the same id and key; to start from nothing, run \
             TRUNCATE first"
        )
        .into()),
    }
}

/// Guesses which columns an INSERT left out. DataFusion makes each of those a constant NULL.
pub(super) fn guess_omitted_columns(input: &Arc<dyn ExecutionPlan>) -> OmittedColumns {
    let items = input
        .downcast_ref::<ProjectionExec>()
        .map_or(&[][..], ProjectionExec::expr);
    let nulls = items.iter().filter(|item| {
        item.expr
            .downcast_ref::<Literal>()
            .is_some_and(|literal| literal.value().is_null())
    });
    OmittedColumns {
        columns: nulls.map(|item| item.alias.clone()).collect(),
        is_guess: true,
        ..OmittedColumns::default()
    }
}
