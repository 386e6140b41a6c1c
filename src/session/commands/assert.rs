//! `ASSERT condition [AS 'message']`, which fails unless the condition is true.

use std::fmt;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident};
use datafusion::prelude::DataFrame;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, SelectItem};
use futures::future::BoxFuture;

use super::command::{Command, Parsed, RunContext, parsed};
use super::parser::CommandParser;
use crate::error::{Error, excerpt, invalid};
use crate::plan::metrics::with_planning_spending;
use crate::session::catalogs::Catalogs;
use crate::session::effects::Effects;
use crate::session::rewrite::tree::{query, quoted};
use crate::session::sql_to_plan;
use crate::table::write_target::state_for_partial_plan;

/// The name of the column that has the condition's value.
const HOLDS: &str = "holds";

#[derive(Debug)]
struct Assert {
    condition: ast::Expr,
    message: Option<String>,
}

pub(super) fn parse(parser: &mut CommandParser<'_>) -> Parsed {
    let condition = parser.sql.parse_expr()?;
    let has_message = parser.take_keywords(&["AS"]);
    let message = has_message.then(|| parser.sql.parse_literal_string());
    parsed(Assert {
        condition,
        message: message.transpose()?,
    })
}

impl Assert {
    /// Plans a query without columns, which has a row unless the condition is true.
    async fn plan(&self, state: &SessionState, catalogs: &Catalogs) -> Result<LogicalPlan> {
        let value = SelectItem::ExprWithAlias {
            expr: self.condition.clone(),
            alias: quoted(HOLDS),
        };
        let select = ast::Statement::Query(query(vec![value], Vec::new(), None)?);
        let select = Statement::Statement(Box::new(select));
        let value = sql_to_plan::plan(state, catalogs, select).await?;
        let is_plain = matches!(&value, LogicalPlan::Projection(list)
            if matches!(*list.input, LogicalPlan::EmptyRelation(_)));
        if !is_plain {
            let hint = "put an aggregate, a window or an unnest in a subquery";
            return Err(invalid!("ASSERT takes one condition: {hint}").into());
        }
        let data_type = value.schema().field(0).data_type();
        if !matches!(data_type, DataType::Boolean | DataType::Null) {
            return Err(
                invalid!("ASSERT takes a condition, not a value of the type {data_type}").into(),
            );
        }
        let rows = LogicalPlanBuilder::from(value).filter(ident(HOLDS).is_not_true())?;
        rows.project(Vec::<Expr>::new())?.build()
    }
}

impl fmt::Display for Assert {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ASSERT {}", self.condition)
    }
}

impl Command for Assert {
    fn verb(&self) -> &'static str {
        "ASSERT"
    }

    fn effects(&self) -> Effects {
        Effects::default()
    }

    fn plan_rows<'a>(
        &'a self,
        state: &'a SessionState,
        catalogs: &'a Catalogs,
    ) -> BoxFuture<'a, Result<Option<LogicalPlan>>> {
        Box::pin(async move { self.plan(state, catalogs).await.map(Some) })
    }

    /// It looks at a feed, and leaves its changes for the statement that it guards.
    fn may_move_checkpoint(&self) -> bool {
        false
    }

    fn run<'a>(&'a self, context: RunContext<'a>) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let plan =
                (context.rows).ok_or_else(|| internal_datafusion_err!("ASSERT has no plan"))?;
            let state =
                with_planning_spending(state_for_partial_plan(&context.ctx.state(), self.verb())?);
            let failures = DataFrame::new(state, plan.clone()).collect().await?;
            if failures.iter().all(|batch| batch.num_rows() == 0) {
                return context.done();
            }
            let problem = (self.message.clone())
                .unwrap_or_else(|| format!("{} is not true", excerpt(&self.condition.to_string())));
            Err(Error::Data(format!("an ASSERT has failed: {problem}")).into())
        })
    }
}
