//! Makes a cast to an integer round, as PostgreSQL's clients expect. DataFusion drops the fraction.

use datafusion::common::DFSchema;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::functions::math::expr_fn::round;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Cast, Expr, ExprSchemable, LogicalPlan, TryCast};
use datafusion::optimizer::AnalyzerRule;

#[derive(Debug)]
pub(super) struct RoundIntegerCasts;

impl AnalyzerRule for RoundIntegerCasts {
    fn name(&self) -> &'static str {
        "round_integer_casts"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let rewrite_node = |node: LogicalPlan| {
            let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
            node.map_expressions(|expr| {
                let name = names.save(&expr);
                let rounded = expr.transform_up(|part| Ok(rounded(part, &schema)))?;
                Ok(rounded.update_data(|expr| name.restore(expr)))
            })
        };
        plan.transform_up_with_subqueries(rewrite_node).data()
    }
}

fn rounded(mut expr: Expr, schema: &DFSchema) -> Transformed<Expr> {
    let (Expr::Cast(Cast { expr: value, field }) | Expr::TryCast(TryCast { expr: value, field })) =
        &mut expr
    else {
        return Transformed::no(expr);
    };
    let is_whole = matches!(&**value, Expr::ScalarFunction(call) if call.args.len() == 1 && matches!(call.name(), "round" | "floor" | "ceil" | "trunc"));
    let from = match &**value {
        Expr::OuterReferenceColumn(field, _) => Ok(field.data_type().clone()),
        value => value.get_type(schema),
    };
    if is_whole
        || !field.data_type().is_integer()
        || !from.is_ok_and(|it| it.is_floating() || it.is_decimal())
    {
        return Transformed::no(expr);
    }
    **value = round(vec![std::mem::take(&mut **value)]);
    Transformed::yes(expr)
}
