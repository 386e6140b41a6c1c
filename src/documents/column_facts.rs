//! What the tables behind a query know of its columns, beyond their types.

use std::collections::HashSet;

use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};

use super::lineage::{OfInput, follow_columns};
use super::source::{ClassifyTable, ColumnFacts, TableKind};

/// Returns the facts of each column of a plan.
pub(crate) fn column_facts(plan: &LogicalPlan, classify: ClassifyTable) -> Vec<ColumnFacts> {
    let of_scan = |scan: &TableScan| {
        let table = source_as_provider(&scan.source).ok();
        let Some(TableKind::Documents(source)) = table.as_ref().map(classify) else {
            return Vec::new();
        };
        let mixed: HashSet<&String> = (source.sampled_numbers().iter())
            .filter_map(|(path, numbers)| path.0.first().filter(|_| numbers.is_mixed))
            .collect();
        let facts = |name: &String| ColumnFacts {
            is_mixed: mixed.contains(name),
            ..source.column_facts(name)
        };
        (scan.projected_schema.fields().iter())
            .map(|field| Some(facts(field.name())))
            .collect()
    };
    let facts = follow_columns(plan, &of_scan, &of_item).into_iter();
    facts.map(Option::unwrap_or_default).collect()
}

fn of_item(mut item: &Expr, input: OfInput<'_, ColumnFacts>) -> Option<ColumnFacts> {
    loop {
        item = match item {
            Expr::Column(column) => return input(column),
            Expr::Alias(alias) => &alias.expr,
            // A MERGE passes a value on only for the rows of its clause.
            Expr::Case(case)
                if let ([(_, value)], None) = (&case.when_then_expr[..], &case.else_expr) =>
            {
                value
            }
            Expr::ScalarFunction(call) if call.name() == "get_field" => call.args.first()?,
            _ => return None,
        };
    }
}
