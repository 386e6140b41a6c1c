//! Marks that keep two facts which SQL planning would lose: that a column came from `*`, and that a
//! cast is to `JSON`.

use datafusion::common::{Column, DFSchema, Location, Span};
use datafusion::logical_expr::Expr;

/// The name of the target field that marks a cast to `JSON`. In other casts, DataFusion leaves that
/// name empty.
pub(crate) const JSON_CAST: &str = "JSON";
/// Likewise for a cast to `TIMESTAMPTZ` whose result has no zone.
pub(crate) const INSTANT_CAST: &str = "__cosmos_instant";

/// How a column came into a select list. The planner expands `*`, so a plan alone cannot tell.
///
/// The mark is a source span at a position that no SQL text can have. Unlike a name or metadata, a
/// span shows in no result, and it stays with the column in a view or a DataFrame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Selected {
    ByName,
    ByWildcard,
    /// As the start of a path such as `items[1].sku`, whose alias the user did not write.
    Unnamed,
}

impl Selected {
    /// Returns the span that encodes this mark.
    fn span(self) -> Span {
        let impossible = Location {
            line: u64::MAX,
            column: self as u64,
        };
        Span::new(impossible, impossible)
    }

    /// Marks a column, and replaces any earlier mark.
    pub(crate) fn mark(self, column: &mut Column) {
        column.spans.0.retain(|span| span.start.line != u64::MAX);
        column.spans.add_span(self.span());
    }

    /// Returns a column's mark, or `None` if `CosmosSession::sql` did not plan the column.
    pub(super) fn of(column: &Column) -> Option<Self> {
        [Self::ByName, Self::ByWildcard, Self::Unnamed]
            .into_iter()
            .find(|selected| column.spans.get_spans().contains(&selected.span()))
    }

    /// Marks a select item that is a path, by marking the column at its start.
    #[recursive::recursive]
    pub(crate) fn mark_item(self, item: &mut Expr) {
        match item {
            Expr::Column(column) => self.mark(column),
            Expr::Alias(alias) => self.mark_item(&mut alias.expr),
            Expr::ScalarFunction(call) if !call.args.is_empty() => {
                self.mark_item(&mut call.args[0])
            }
            _ => {}
        }
    }

    /// Returns the mark of a select item that is a column or a path.
    pub(crate) fn of_item(mut item: &Expr) -> Option<Self> {
        loop {
            item = match item {
                Expr::Alias(alias) => &alias.expr,
                Expr::ScalarFunction(call) => call.args.first()?,
                other => return Self::of(source_column(other)?),
            };
        }
    }
}

/// Returns every column of a schema, for a projection that stands for no select list and so must
/// keep whole documents.
pub(crate) fn passed_on(schema: &DFSchema) -> Vec<Expr> {
    let marked = |mut column: Column| {
        Selected::ByWildcard.mark(&mut column);
        Expr::Column(column)
    };
    schema.columns().into_iter().map(marked).collect()
}

/// Returns the column that a select item passes on, under any alias. Returns `None` if the item is
/// computed.
pub(crate) fn source_column(item: &Expr) -> Option<&Column> {
    match item {
        Expr::Alias(alias) => source_column(&alias.expr),
        Expr::Column(column) => Some(column),
        // SQL cannot cast a wildcard, so DataFusion has added this cast, to coerce the types of a
        // UNION in a view.
        Expr::Cast(cast) => cast
            .expr
            .try_as_col()
            .filter(|column| Selected::of(column) == Some(Selected::ByWildcard)),
        _ => None,
    }
}
