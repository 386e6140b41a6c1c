//! Carries original JSON through `unnest`: the items' JSON is unnested beside the items.

use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, Unnest};

use super::traced::{Traced, qualify};
use super::tracer::Tracer;
use super::{functions, lists};

impl Tracer {
    /// Traces an `Unnest` node. The JSON of a list is split and unnested with it. Each field of a
    /// struct gets the matching part of the struct's JSON.
    pub(super) fn trace_unnest(&self, node: &Unnest, input: &Traced) -> Result<Traced> {
        let (input_columns, mut originals) =
            (node.input.schema().columns(), input.originals.clone());
        let mut items: Vec<Expr> = input
            .plan
            .schema()
            .columns()
            .into_iter()
            .map(Expr::Column)
            .collect();
        let (mut unnested, mut new_originals) = (node.exec_columns.clone(), Vec::new());
        for (at, list) in &node.list_type_columns {
            match input.original(&input_columns[*at]) {
                Some(json) if list.depth == 1 => {
                    let hidden =
                        self.add_hidden(lists::split_array(json.clone(), None), &mut items);
                    unnested.extend(hidden.try_as_col().cloned());
                    new_originals.push((list.output_column.clone(), hidden));
                }
                Some(_) => {
                    self.warn_computed_from_view("an unnest of several levels at once", "its array")
                }
                None => {}
            }
        }
        for object in node
            .struct_type_columns
            .iter()
            .map(|at| &input_columns[*at])
        {
            let Some(json) = input.original(object) else {
                continue;
            };
            for column in node.schema.columns() {
                if let Some(name) = column.name.strip_prefix(&format!("{}.", object.name)) {
                    new_originals.push((
                        column.clone(),
                        functions::field(json.clone(), vec![name.to_owned()]),
                    ));
                }
            }
        }
        let mut documents = input.documents.clone();
        for column in node
            .exec_columns
            .iter()
            .map(|column| qualify(column, node.input.schema()))
        {
            originals.remove(&column);
            for document in &mut documents {
                document.properties.remove(&column);
            }
        }
        originals.extend(
            new_originals
                .into_iter()
                .map(|(column, json)| (qualify(&column, &node.schema), json)),
        );
        let plan = LogicalPlanBuilder::from(input.plan.clone())
            .project(items)?
            .unnest_columns_with_options(unnested, node.options.clone())?
            .build()?;
        Ok(Traced {
            plan,
            originals,
            documents,
        })
    }
}
