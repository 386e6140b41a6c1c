//! Keeps a lambda's variables apart from the columns of its input.
//!
//! A variable is numbered as if it followed those columns. If an optimizer rule then gives the
//! lambda a wider input, the variable reads a column (apache/datafusion#24372).

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::LambdaVariable;
use datafusion::physical_expr::projection::ProjectionExpr;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::projection::ProjectionExec;

/// More columns than any input has.
const FIRST_VARIABLE: usize = 1_000_000;

/// Numbers the variables of an expression so that no column can have their number.
pub(crate) fn renumber_variables(
    expression: &Arc<dyn PhysicalExpr>,
) -> Result<Transformed<Arc<dyn PhysicalExpr>>> {
    Arc::clone(expression).transform_up(|part| {
        Ok(match part.downcast_ref::<LambdaVariable>() {
            Some(old) if old.index() < FIRST_VARIABLE => {
                let new =
                    LambdaVariable::new(FIRST_VARIABLE + old.index(), Arc::clone(old.field()));
                Transformed::yes(Arc::new(new) as _)
            }
            _ => Transformed::no(part),
        })
    })
}

/// The rule that does so in the nodes whose expressions DataFusion moves. It must come first.
#[derive(Debug)]
pub(crate) struct RenumberLambdaVariables;

impl PhysicalOptimizerRule for RenumberLambdaVariables {
    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        _: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        plan.transform_up(|node| {
            Ok(renumbered(&node)?.map_or(Transformed::no(node), Transformed::yes))
        })
        .data()
    }

    fn name(&self) -> &'static str {
        "CosmosRenumberLambdaVariables"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Returns `None` for a node without a lambda.
fn renumbered(node: &Arc<dyn ExecutionPlan>) -> Result<Option<Arc<dyn ExecutionPlan>>> {
    let changed =
        |expression| renumber_variables(expression).map(|new| new.transformed.then_some(new.data));
    if let Some(list) = node.downcast_ref::<ProjectionExec>() {
        let (mut items, mut is_changed) = (Vec::new(), false);
        for item in list.expr() {
            let new = renumber_variables(&item.expr)?;
            is_changed |= new.transformed;
            items.push(ProjectionExpr::new(new.data, item.alias.clone()));
        }
        if is_changed {
            let input = Arc::clone(list.input());
            let list = ProjectionExec::try_new_with_schema_metadata(items, input, &node.schema())?;
            return Ok(Some(Arc::new(list)));
        }
    } else if let Some(filter) = node.downcast_ref::<FilterExec>()
        && let Some(condition) = changed(filter.predicate())?
    {
        let filter = FilterExecBuilder::from(filter).with_predicate(condition);
        return Ok(Some(Arc::new(filter.build()?)));
    } else if let Some(join) = node.downcast_ref::<NestedLoopJoinExec>()
        && let Some(old) = join.filter()
        && let Some(condition) = changed(old.expression())?
    {
        let filter = JoinFilter::new(
            condition,
            old.column_indices().to_vec(),
            Arc::clone(old.schema()),
        );
        return Ok(Some(Arc::new(NestedLoopJoinExec::try_new(
            Arc::clone(join.left()),
            Arc::clone(join.right()),
            Some(filter),
            join.join_type(),
            join.projection().as_ref().map(|columns| columns.to_vec()),
        )?)));
    }
    Ok(None)
}
