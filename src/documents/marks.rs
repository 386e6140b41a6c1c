//! Marks that the SQL planner's output would otherwise lack.

use datafusion::common::{Column, Location, Span};
use datafusion::logical_expr::Expr;

/// The name of the target field in a cast to `JSON`. DataFusion leaves that name empty.
pub(crate) const JSON_CAST: &str = "JSON";

/// How a column came into a select list. The planner expands `*`, so a plan alone cannot tell.
///
/// The mark is a position in the SQL text that no text has. Unlike a name or metadata, that shows
/// in no result, and it stays with the column in a view or a DataFrame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Selected {
    ByName,
    ByWildcard,
}

impl Selected {
    fn span(self) -> Span {
        let impossible = Location {
            line: u64::MAX,
            column: self as u64,
        };
        Span::new(impossible, impossible)
    }

    pub(crate) fn mark(self, column: &mut Column) {
        column.spans.0.retain(|span| span.start.line != u64::MAX);
        column.spans.add_span(self.span());
    }

    /// None for a column that was not planned by `CosmosSession::sql`.
    pub(super) fn of(column: &Column) -> Option<Self> {
        [Self::ByName, Self::ByWildcard]
            .into_iter()
            .find(|selected| column.spans.get_spans().contains(&selected.span()))
    }
}

/// The column that an item of a select list passes on, whatever its alias.
pub(super) fn source_column(item: &Expr) -> Option<&Column> {
    match item {
        Expr::Alias(alias) => source_column(&alias.expr),
        Expr::Column(column) => Some(column),
        // Nobody can write a cast around a wildcard: DataFusion has added it, for a view's UNION.
        Expr::Cast(cast) => cast
            .expr
            .try_as_col()
            .filter(|column| Selected::of(column) == Some(Selected::ByWildcard)),
        _ => None,
    }
}
