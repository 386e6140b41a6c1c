//! Pairs the columns of two wildcards in a UNION, an EXCEPT or an INTERSECT.
//!
//! SQL pairs them by position, but nobody chose the order of an inferred table's columns. So they
//! pair by name if both sides have the same names. If not, a query warns, and a write is refused.

use std::collections::HashSet;

use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::sqlparser::ast::{self, SelectItem, SetExpr, SetOperator, SetQuantifier};

use super::paths::Clause;
use super::resolver::{Destination, Resolver};
use crate::documents::lineage::follow_columns;
use crate::documents::marks::{Selected, source_column};
use crate::error::invalid;
use crate::json::fresh_name;
use crate::session::dml::wildcards::list_with_wildcard;
use crate::session::rewrite::tree::{alias, as_query, derived, query, quoted, without_joins};
use crate::table::sources::has_inferred_columns;
use crate::warning::warning;

/// What gave a column its position.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    /// The order of the properties in a sample.
    Inferred,
    /// The definition of a table.
    Declared,
    /// A select list.
    Listed,
}

/// The columns of one side.
type Side = Vec<(String, Position)>;

/// The columns of two sides at one position.
type Pair<'a> = (&'a (String, Position), &'a (String, Position));

impl Resolver<'_> {
    /// Resolves the body of a query. `is_result` says whether its rows are those of the statement.
    pub(super) fn set_expression(&mut self, body: &mut SetExpr, is_result: bool) -> Result<()> {
        let is_needed = matches!(body, SetExpr::SetOperation { .. }) && needs_columns(body);
        self.side(body, is_result, is_needed, &mut None).map(drop)
    }

    /// Resolves a side of a set operation, and returns its columns if they are needed.
    /// `first_wildcard` holds the first inferred side that was paired with a list.
    #[recursive::recursive]
    fn side(
        &mut self,
        body: &mut SetExpr,
        is_result: bool,
        needs_columns: bool,
        first_wildcard: &mut Option<Side>,
    ) -> Result<Side> {
        match body {
            SetExpr::SetOperation {
                op,
                set_quantifier: quantifier,
                left,
                right,
            } => {
                let is_copied =
                    is_result && (*op, *quantifier) == (SetOperator::Union, SetQuantifier::All);
                let first = self.side(left, is_copied, needs_columns, first_wildcard)?;
                let second = self.side(right, is_copied, needs_columns, first_wildcard)?;
                // The wildcards after a list are paired with each other too.
                if !is_by_name(*quantifier)
                    && has_position(&first, Position::Listed)
                    && has_position(&second, Position::Inferred)
                {
                    let earlier = first_wildcard.get_or_insert_with(|| second.clone());
                    self.check_positions(*op, earlier, &second, false)?;
                }
                return self.pair(*op, quantifier, first, (right, second), is_copied);
            }
            SetExpr::Select(select) => self.select(select, &mut None)?,
            SetExpr::Query(query) => self.query(query, is_result)?,
            _ => self.expressions(body, Clause::Other)?,
        }
        if !needs_columns {
            return Ok(Side::new());
        }
        // A later side may repeat an item, since it takes the names of the first.
        let plan = self.plan_table(derived(as_query(body.clone())?, None));
        Ok(plan.map_or(Side::new(), |plan| columns_of(&plan)))
    }

    /// Pairs the columns of two sides, and returns those of the result. `is_copied` says whether
    /// the rows go to the statement's destination without being compared.
    fn pair(
        &mut self,
        op: SetOperator,
        quantifier: &mut SetQuantifier,
        mut first: Side,
        (right, second): (&mut SetExpr, Side),
        is_copied: bool,
    ) -> Result<Side> {
        use SetQuantifier::{All, AllByName, ByName, Distinct};
        let (own, others) = (names(&first), names(&second));
        let is_by_name = is_by_name(*quantifier);
        if is_by_name && op == SetOperator::Union {
            first.extend(second.into_iter().filter(|(name, _)| !own.contains(name)));
            return Ok(first);
        }
        let differing = differing_pairs(&first, &second);
        let is_by_accident = !differing.is_empty() && !differing.iter().any(is_listed);
        let has_same_names = own == others && [first.len(), second.len()] == [own.len(); 2];
        if has_same_names && (is_by_name || is_by_accident) {
            let keeps_all = matches!(quantifier, All | AllByName);
            *quantifier = match op {
                // This form keeps the documents of the second side.
                SetOperator::Union if keeps_all => AllByName,
                SetOperator::Union => ByName,
                _ if keeps_all => All,
                _ => Distinct,
            };
            if op != SetOperator::Union {
                *right = in_order_of(&first, right)?;
            }
            return Ok(first);
        }
        if is_by_name {
            return Err(invalid!(
                "{op} BY NAME needs the same names on both sides: list the columns"
            )
            .into());
        }
        self.check_positions(op, &first, &second, is_copied)?;
        Ok(first)
    }

    /// Warns, or refuses a write, if a sample decides which columns of two sides are paired.
    fn check_positions(
        &mut self,
        op: SetOperator,
        first: &Side,
        second: &Side,
        is_copied: bool,
    ) -> Result<()> {
        let (own, others) = (names(first), names(second));
        let differing = differing_pairs(first, second);
        let by_accident = differing.iter().filter(|pair| !is_listed(pair)).count();
        // A list of other names is paired by position on purpose.
        let doubtful = differing
            .iter()
            .find(|pair @ (a, b)| !is_listed(pair) || others.contains(&a.0) || own.contains(&b.0));
        let Some(((a, _), (b, _))) = doubtful.filter(|_| first.len() == second.len()) else {
            return Ok(());
        };
        let message = format!(
            "{op} pairs the column {a} with {b}, by position, and the order of inferred columns \
             comes from a sample: list the columns, or write {op} BY NAME"
        );
        // One pair of other names would be the same pair in any order of the properties.
        let keeps_documents = is_copied
            && self.destination == Destination::Documents
            && !has_position(first, Position::Declared)
            && !has_position(second, Position::Declared);
        if by_accident > 1 && self.destination != Destination::Result && !keeps_documents {
            return Err(invalid!("{message}").into());
        }
        if !keeps_documents && !std::mem::replace(&mut self.has_warned, true) {
            warning!("{message}");
        }
        Ok(())
    }
}

fn is_by_name(quantifier: SetQuantifier) -> bool {
    use SetQuantifier::{AllByName, ByName, DistinctByName};
    matches!(quantifier, ByName | AllByName | DistinctByName)
}

fn names(side: &Side) -> HashSet<String> {
    side.iter().map(|(name, _)| name.clone()).collect()
}

fn has_position(side: &Side, position: Position) -> bool {
    side.iter().any(|(_, own)| *own == position)
}

/// Returns the columns at the same position that have different names, where either is inferred.
fn differing_pairs<'a>(first: &'a Side, second: &'a Side) -> Vec<Pair<'a>> {
    (first.iter().zip(second))
        .filter(|(a, b)| a.0 != b.0 && [a.1, b.1].contains(&Position::Inferred))
        .collect()
}

fn is_listed((a, b): &Pair<'_>) -> bool {
    [a.1, b.1].contains(&Position::Listed)
}

/// Whether any side of a set operation selects a wildcard, or the operation pairs by name.
#[recursive::recursive]
fn needs_columns(body: &SetExpr) -> bool {
    match body {
        SetExpr::SetOperation {
            op, set_quantifier, ..
        } if is_by_name(*set_quantifier) && *op != SetOperator::Union => true,
        SetExpr::SetOperation { left, right, .. } => needs_columns(right) || needs_columns(left),
        other => list_with_wildcard(other).is_some(),
    }
}

fn columns_of(plan: &LogicalPlan) -> Side {
    let positions = follow_columns(
        plan,
        &|scan| {
            let position = if has_inferred_columns(scan) {
                Position::Inferred
            } else {
                Position::Declared
            };
            vec![Some(position); scan.projected_schema.fields().len()]
        },
        &|item, input| match source_column(item) {
            _ if Selected::of_item(item) != Some(Selected::ByWildcard) => None,
            Some(column) => input(column),
            // The fields of an object are in the order of a sample, whichever way it was selected.
            None => Some(Position::Inferred),
        },
    );
    let names = plan
        .schema()
        .fields()
        .iter()
        .map(|field| field.name().clone());
    (names.zip(
        positions
            .into_iter()
            .map(|it| it.unwrap_or(Position::Listed)),
    ))
    .collect()
}

/// Returns a query for the columns of `rows`, in the order that they have in `side`.
fn in_order_of(side: &Side, rows: &SetExpr) -> Result<SetExpr> {
    let item =
        |(name, _): &(String, _)| SelectItem::UnnamedExpr(ast::Expr::Identifier(quoted(name)));
    let name = alias(quoted(fresh_name("second side")), Vec::new());
    let from = without_joins(derived(as_query(rows.clone())?, Some(name)));
    Ok(*query(side.iter().map(item).collect(), vec![from], None)?.body)
}
