//! Plans a join to a row's own array as an `Unnest` of that row, and adds `WITH ORDINALITY`.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, NullHandling, TableReference, UnnestOptions};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::{get_field, greatest};
use datafusion::functions_nested::arrays_zip::arrays_zip_udf;
use datafusion::functions_nested::expr_fn::{array_filter, array_length, array_transform, range};
use datafusion::logical_expr::expr::LambdaVariable;
use datafusion::logical_expr::expr_fn::lambda;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Projection, cast, ident, lit,
};
use datafusion::sql::sqlparser::ast::{self, JoinConstraint, JoinOperator, TableFactor};

use super::unnest_joins::{as_table, reads_columns};
use crate::documents::marks::passed_on;
use crate::error::invalid;
use crate::json::fresh_name;

/// The planner for the joins that `unnest_joins` has put in brackets, and for an UNNEST by itself.
#[derive(Debug)]
pub(in crate::session) struct UnnestPlanner;

impl RelationPlanner for UnnestPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let planned = match relation {
            TableFactor::NestedJoin {
                table_with_joins: mut tables,
                alias,
            } => match tables.joins.pop_if(|join| reads_columns(&join.relation)) {
                Some(join) => {
                    let rows = context.plan(as_table(*tables))?;
                    PlannedRelation::new(plan_join(rows, join, context)?, alias)
                }
                None => {
                    return Ok(RelationPlanning::Original(Box::new(
                        TableFactor::NestedJoin {
                            table_with_joins: tables,
                            alias,
                        },
                    )));
                }
            },
            TableFactor::UNNEST {
                with_offset,
                with_ordinality,
                ..
            } if with_offset || with_ordinality || reads_columns(&relation) => {
                let one_row = LogicalPlanBuilder::empty(true).build()?;
                let arrays = Arrays::new(&relation, &one_row, context)?;
                if with_offset || with_ordinality {
                    PlannedRelation::new(arrays.unnest(&one_row, NullHandling::Drop)?, None)
                } else {
                    // It has passed the check for columns of an outer query.
                    return Ok(RelationPlanning::Original(Box::new(relation)));
                }
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        Ok(RelationPlanning::Planned(Box::new(planned)))
    }
}

/// Plans the join of `rows` to their own arrays.
fn plan_join(
    rows: LogicalPlan,
    join: ast::Join,
    context: &mut dyn RelationPlannerContext,
) -> Result<LogicalPlan> {
    use JoinOperator::{CrossApply, CrossJoin, Inner, Join, Left, LeftOuter, OuterApply};
    let (null_handling, constraint) = match join.join_operator {
        CrossJoin(on) | Join(on) | Inner(on) => (NullHandling::Drop, on),
        Left(on) | LeftOuter(on) => (NullHandling::PreserveAndExpandEmpty, on),
        CrossApply => (NullHandling::Drop, JoinConstraint::None),
        OuterApply => (NullHandling::PreserveAndExpandEmpty, JoinConstraint::None),
        _ => {
            return Err(
                invalid!("join a row to its own array with CROSS JOIN or LEFT JOIN").into(),
            );
        }
    };
    let arrays = Arrays::new(&join.relation, &rows, context)?;
    let joined = arrays.unnest(&rows, null_handling)?;
    let condition = match constraint {
        JoinConstraint::None => lit(true),
        JoinConstraint::On(on) => {
            normalize_col(context.sql_to_expr(on, joined.schema())?, &joined)?
        }
        _ => return Err(invalid!("a join to a row's own array takes ON, and not USING").into()),
    };
    match null_handling {
        _ if condition == lit(true) => Ok(joined),
        NullHandling::Drop => LogicalPlanBuilder::from(joined).filter(condition)?.build(),
        // A row whose items all fail the condition is kept, so they are filtered in the array.
        _ => arrays
            .filtered(condition, &rows)?
            .unnest(&rows, null_handling),
    }
}

/// The arrays of one UNNEST, which are taken apart side by side.
struct Arrays {
    /// The arrays, followed by one of positions if the statement asks for those.
    lists: Vec<Expr>,
    /// The column that each one's items get.
    columns: Vec<Column>,
}

impl Arrays {
    /// Plans the arguments of an UNNEST over the columns of `rows`.
    fn new(
        unnest: &TableFactor,
        rows: &LogicalPlan,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<Self> {
        let TableFactor::UNNEST {
            alias,
            array_exprs,
            with_offset,
            with_offset_alias,
            with_ordinality,
        } = unnest
        else {
            return Err(invalid!("{unnest} is no UNNEST").into());
        };
        let mut lists = Vec::new();
        for array in array_exprs {
            let list = context.sql_to_expr(array.clone(), rows.schema())?;
            if list.contains_outer() {
                return Err(invalid!(
                    "a subquery over the array {array} can only be an EXISTS, an IN, or one count, \
                     sum, avg, min or max, each with a WHERE: join to the array instead, as in \
                     FROM t CROSS JOIN UNNEST({array}) AS x(item)"
                )
                .into());
            }
            lists.push(normalize_col(list, rows)?);
        }
        let table = alias.as_ref().map_or("unnest".to_owned(), |alias| {
            context.normalize_ident(alias.name.clone())
        });
        let given = alias.iter().flat_map(|alias| &alias.columns);
        let mut names: Vec<String> = given
            .map(|column| context.normalize_ident(column.name.clone()))
            .collect();
        if names.is_empty() {
            names.push(table.clone());
        }
        for (is_asked, first) in [(*with_ordinality, 1), (*with_offset, 0)] {
            if is_asked {
                lists.push(positions(&lists[..array_exprs.len()], first));
            }
        }
        if *with_ordinality && names.len() == array_exprs.len() {
            names.push("ordinality".to_owned());
        }
        if *with_offset {
            let name = with_offset_alias.clone().unwrap_or("offset".into());
            names.push(context.normalize_ident(name));
        }
        let column = |name| Column::new(Some(TableReference::bare(table.as_str())), name);
        Ok(Self {
            lists,
            columns: names.into_iter().map(column).collect(),
        })
    }

    /// Returns each of `rows` once for every item, with the items as further columns.
    fn unnest(&self, rows: &LogicalPlan, null_handling: NullHandling) -> Result<LogicalPlan> {
        if self.lists.len() != self.columns.len() {
            return Err(invalid!(
                "this UNNEST gives {} columns, so name that many, as in AS x(a, b)",
                self.lists.len()
            )
            .into());
        }
        let (mut before, mut after) = (passed_on(rows.schema()), passed_on(rows.schema()));
        let mut unnested = Vec::new();
        for (list, column) in self.lists.iter().zip(&self.columns) {
            item_type(list, rows)?;
            let name = fresh_name(column.flat_name());
            before.push(list.clone().alias(&name));
            after.push(ident(&name).alias_qualified(column.relation.clone(), &column.name));
            unnested.push(Column::new_unqualified(name));
        }
        let with_lists = Projection::try_new(before, Arc::new(rows.clone()))?;
        let options = UnnestOptions::new().with_null_handling(null_handling);
        let items = LogicalPlanBuilder::from(LogicalPlan::Projection(with_lists))
            .unnest_columns_with_options(unnested, options)?
            .build()?;
        Projection::try_new(after, Arc::new(items)).map(LogicalPlan::Projection)
    }

    /// Keeps only the items that meet a condition on [`Self::columns`] and on those of `rows`.
    fn filtered(self, condition: Expr, rows: &LogicalPlan) -> Result<Self> {
        let name = fresh_name("item");
        let is_single = self.lists.len() == 1;
        // Several arrays are filtered together, as one array of structs.
        let all = match &self.lists[..] {
            [list] => list.clone(),
            lists => arrays_zip_udf().call(lists.to_vec()),
        };
        let field = Field::new(&name, item_type(&all, rows)?, true);
        let item = Expr::LambdaVariable(LambdaVariable::new(name.clone(), Some(field.into())));
        let part = |at: usize| {
            if is_single {
                item.clone()
            } else {
                get_field(item.clone(), (at + 1).to_string())
            }
        };
        let condition = condition.transform_up(|expr| {
            let at = self
                .columns
                .iter()
                .position(|own| expr.try_as_col() == Some(own));
            Ok(at.map_or(Transformed::no(expr), |at| Transformed::yes(part(at))))
        });
        let kept = array_filter(all, lambda([&name], condition.data()?));
        let list = |at: usize| {
            if is_single {
                kept.clone()
            } else {
                array_transform(kept.clone(), lambda([&name], part(at)))
            }
        };
        Ok(Self {
            lists: (0..self.lists.len()).map(list).collect(),
            columns: self.columns,
        })
    }
}

/// Returns the positions of the items of the longest of `lists`, counted from `first`.
fn positions(lists: &[Expr], first: i64) -> Expr {
    let length = |list: &Expr| cast(array_length(list.clone()), DataType::Int64);
    let longest = greatest(lists.iter().map(length).collect());
    range(lit(first), longest + lit(first), lit(1_i64))
}

/// Returns the type of an array's items. It fails for any other value.
fn item_type(list: &Expr, rows: &LogicalPlan) -> Result<DataType> {
    match list.get_type(rows.schema())? {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Ok(item.data_type().clone())
        }
        other => Err(invalid!(
            "UNNEST needs an array, but {} is {other}. A property that is an array in only some \
             documents is inferred as text: declare its column, as in tags VARCHAR[]",
            list.human_display()
        )
        .into()),
    }
}
