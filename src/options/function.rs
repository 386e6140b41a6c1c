//! An application's own translation of a SQL function into a Cosmos condition.

use crate::error::{Result, invalid};

/// Tells the filter pushdown what one of your boolean functions means in Cosmos SQL.
///
/// In the template, `{0}`, `{1}` and so on stand for the call's arguments. A column becomes its
/// property, and a literal becomes a parameter. The condition sees the stored JSON, not the
/// column's converted value.
///
/// ```
/// # use datafusion_cosmosdb::{CosmosOptions, FunctionTranslation};
/// let longer = FunctionTranslation::new("longer_than", "ARRAY_LENGTH({0}) > {1}")?;
/// let options = CosmosOptions::new().with_function(longer);
/// # Ok::<(), datafusion_cosmosdb::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FunctionTranslation {
    pub(crate) name: String,
    /// The template's literal pieces, each with the position of the argument that follows it.
    pub(crate) pieces: Vec<(String, Option<usize>)>,
    pub(crate) is_exact: bool,
}

impl FunctionTranslation {
    /// Creates a translation whose condition is true for at least the rows for which the function
    /// is. DataFusion applies the function again to the rows that come back.
    pub fn new(function: &str, template: &str) -> Result<Self> {
        let mut pieces = Vec::new();
        let mut rest = template;
        while let Some(Placeholder {
            start,
            end,
            position,
        }) = next_placeholder(rest)
        {
            pieces.push((rest[..start].to_owned(), Some(position)));
            rest = &rest[end..];
        }
        if pieces.is_empty() {
            return Err(invalid!(
                "the translation of {function} uses no argument: write {{0}}"
            ));
        }
        pieces.push((rest.to_owned(), None));
        Ok(Self {
            name: function.to_owned(),
            pieces,
            is_exact: false,
        })
    }

    /// Promises that the condition holds only where the function is true, so that limits and
    /// aggregates can be pushed past it.
    #[must_use]
    pub fn exact(mut self) -> Self {
        self.is_exact = true;
        self
    }
}

/// A `{n}` in a template.
struct Placeholder {
    /// The byte offset of the opening brace.
    start: usize,
    /// The byte offset after the closing brace.
    end: usize,
    /// The position of the argument that it stands for.
    position: usize,
}

fn next_placeholder(text: &str) -> Option<Placeholder> {
    text.match_indices('{').find_map(|(start, _)| {
        let digits = text[start + 1..]
            .bytes()
            .take_while(u8::is_ascii_digit)
            .count();
        let end = start + 1 + digits;
        let position = text[start + 1..end].parse().ok()?;
        text[end..].starts_with('}').then_some(Placeholder {
            start,
            end: end + 1,
            position,
        })
    })
}
