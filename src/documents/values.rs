//! Carries the JSON of the cells of a VALUES list that are cast to `JSON`.

use std::collections::HashMap;

use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::logical_expr::{Cast, Expr, LogicalPlan, LogicalPlanBuilder, TryCast, Values};

use super::marks::JSON_CAST;
use super::traced::Traced;
use super::tracer::Tracer;

impl Tracer {
    /// Adds a hidden column of JSON for each column in which a cell has a cast to `JSON`.
    pub(super) fn trace_values(&self, list: &Values) -> Result<Traced> {
        let columns = list.schema.columns();
        let with_cast: Vec<usize> = (0..columns.len())
            .filter(|at| list.values.iter().any(|row| has_json_cast(&row[*at])))
            .collect();
        if with_cast.is_empty() {
            return Ok(Traced::unchanged(LogicalPlan::Values(list.clone())));
        }
        let mut rows = list.values.clone();
        for row in &mut rows {
            for at in &with_cast {
                row.push(self.constant_json(&row[*at], &columns[*at].name)?);
            }
        }
        let wider = LogicalPlanBuilder::values(rows)?.build()?;
        let mut items: Vec<Expr> = wider
            .schema()
            .columns()
            .into_iter()
            .map(Expr::Column)
            .collect();
        let json = items.split_off(columns.len());
        let mut originals = HashMap::new();
        for (at, json) in with_cast.into_iter().zip(json) {
            originals.insert(columns[at].clone(), self.add_hidden(json, &mut items));
        }
        Ok(Traced {
            plan: self.project(wider, items)?,
            originals,
            documents: Vec::new(),
        })
    }
}

fn has_json_cast(cell: &Expr) -> bool {
    let is_cast = |part: &Expr| {
        Ok(matches!(
            part,
            Expr::Cast(Cast { field, .. }) | Expr::TryCast(TryCast { field, .. }) if field.name() == JSON_CAST
        ))
    };
    cell.exists(is_cast).unwrap_or(false)
}
