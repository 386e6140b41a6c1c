//! Splits the tokens of a custom query into its clauses and the items of its SELECT list.

use crate::error::{Error, Result, invalid};
use crate::query::tokens::Token;

/// The name of the column for a `SELECT VALUE` whose values are not objects.
pub(crate) const VALUE_COLUMN: &str = "value";

/// The aggregates whose partial results can be merged across ranges.
pub(super) const MERGEABLE: [&str; 5] = ["COUNT", "SUM", "MIN", "MAX", "AVG"];
/// The aggregates that are recognized only so that they can be refused.
const UNMERGEABLE: [&str; 6] = ["COUNTIF", "DCOUNT", "MAKELIST", "MAKESET", "ALL", "ANY"];

/// The top-level clauses of a query.
pub(super) struct Clauses<'a> {
    pub(super) is_distinct: bool,
    pub(super) is_value: bool,
    pub(super) offset: usize,
    /// The number after TOP or LIMIT.
    pub(super) limit: Option<usize>,
    /// The SELECT list, without DISTINCT, TOP or VALUE.
    pub(super) list: &'a [Token<'a>],
    /// The tokens from the keyword FROM to the end of the WHERE clause.
    pub(super) source: &'a [Token<'a>],
    /// The expressions after GROUP BY.
    pub(super) group_by: &'a [Token<'a>],
    pub(super) is_ordered: bool,
}

impl<'a> Clauses<'a> {
    pub(super) fn parse(tokens: &'a [Token<'a>]) -> Result<Self> {
        let Some((_, mut rest)) = tokens.split_first().filter(|(first, _)| first.is("SELECT"))
        else {
            return Err(invalid!("a Cosmos query begins with SELECT"));
        };
        let number = |token: Option<&Token<'_>>| {
            token
                .and_then(|token| token.text.parse().ok())
                .ok_or_else(|| invalid!("TOP, OFFSET and LIMIT take a whole number"))
        };
        let (mut is_distinct, mut is_value, mut offset, mut limit) = (false, false, 0, None);
        while let Some((first, after)) = rest.split_first() {
            rest = match first {
                _ if first.is("TOP") => {
                    limit = Some(number(after.first())?);
                    &after[1..]
                }
                _ if first.is("DISTINCT") && !std::mem::replace(&mut is_distinct, true) => after,
                _ if first.is("VALUE") && !std::mem::replace(&mut is_value, true) => after,
                _ => break,
            };
        }
        // Clauses are split off the end of `rest`, so they are taken from last to first.
        let mut split_off = |keyword: &str| {
            let at = rest
                .iter()
                .position(|token| token.depth == 0 && token.is(keyword))
                .unwrap_or(rest.len());
            let clause;
            (rest, clause) = rest.split_at(at);
            clause
        };
        let offset_limit = split_off("OFFSET");
        if !offset_limit.is_empty() {
            (offset, limit) = (
                number(offset_limit.get(1))?,
                Some(number(offset_limit.get(3))?),
            );
        }
        let is_ordered = !split_off("ORDER").is_empty();
        if !split_off("HAVING").is_empty() {
            return Err(unmergeable("HAVING"));
        }
        let group_by = split_off("GROUP").get(2..).unwrap_or_default();
        let source = split_off("FROM");
        if source.is_empty() || rest.is_empty() {
            return Err(invalid!(
                "the query needs a SELECT list and FROM, as in SELECT * FROM c"
            ));
        }
        Ok(Self {
            is_distinct,
            is_value,
            offset,
            limit,
            list: rest,
            source,
            group_by,
            is_ordered,
        })
    }
}

/// One expression of a SELECT list, with the name of its result.
pub(super) struct SelectItem<'a> {
    pub(super) expression: &'a [Token<'a>],
    pub(super) name: String,
}

/// Splits a list at its top-level commas.
pub(super) fn split_list<'a>(list: &'a [Token<'a>]) -> impl Iterator<Item = &'a [Token<'a>]> {
    list.split(|token| token.depth == 0 && token.text == ",")
        .filter(|item| !item.is_empty())
}

/// Parses a SELECT list. Items are named as the service names them: by their alias, else by their
/// property's name, else `$1`, `$2` and so on.
pub(super) fn select_items<'a>(list: &'a [Token<'a>]) -> Vec<SelectItem<'a>> {
    let mut unnamed = 0;
    let ends_expression = |token: &Token<'_>| {
        let is_operator = ["AND", "OR", "NOT", "IN", "LIKE", "BETWEEN", "ESCAPE"]
            .iter()
            .any(|word| token.is(word));
        !is_operator
            && token
                .text
                .ends_with(|c: char| c.is_alphanumeric() || "_)]}\"'".contains(c))
    };
    let item = |tokens: &'a [Token<'a>]| {
        let is_path = tokens
            .iter()
            .filter(|t| t.depth == 0)
            .all(|t| t.is_name() || ".[]".contains(t.text));
        let (expression, name) = match tokens {
            [expression @ .., keyword, alias] if keyword.is("AS") => (expression, Some(alias.text)),
            [.., before, alias] if alias.is_name() && ends_expression(before) => {
                (&tokens[..tokens.len() - 1], Some(alias.text))
            }
            [.., last] if is_path && last.is_name() => (tokens, Some(last.text)),
            [.., name, _]
                if is_path && name.text.len() > 1 && name.text.starts_with(['"', '\'']) =>
            {
                (tokens, name.text.get(1..name.text.len() - 1))
            }
            _ => (tokens, None),
        };
        unnamed += usize::from(name.is_none());
        SelectItem {
            expression,
            name: name.map_or_else(|| format!("${unnamed}"), str::to_owned),
        }
    };
    split_list(list).map(item).collect()
}

/// The position of the first aggregate over documents. Aggregates in a subquery are ignored,
/// because they work within a single document.
pub(super) fn first_aggregate(tokens: &[Token<'_>]) -> Option<usize> {
    let mut subquery_depth = None;
    tokens.windows(2).position(|pair| {
        subquery_depth = subquery_depth.filter(|depth| pair[0].depth >= *depth);
        if pair[0].is("SELECT") {
            subquery_depth.get_or_insert(pair[0].depth);
        }
        subquery_depth.is_none()
            && pair[1].text == "("
            && MERGEABLE
                .iter()
                .chain(&UNMERGEABLE)
                .any(|name| pair[0].is(name))
    })
}

/// Whether FROM begins with a subquery whose rows depend on more than one document.
pub(super) fn has_cross_document_subquery(source: &[Token<'_>]) -> bool {
    let is_subquery = source.get(1).is_some_and(|token| token.text == "(");
    let inside = source
        .iter()
        .skip(2)
        .take_while(|token| is_subquery && token.depth > 0);
    let keywords = ["DISTINCT", "TOP", "GROUP", "ORDER", "OFFSET"];
    inside.into_iter().any(|token| {
        keywords
            .iter()
            .chain(&MERGEABLE)
            .chain(&UNMERGEABLE)
            .any(|word| token.is(word))
    })
}

/// The error for a query whose results cannot be merged across ranges.
pub(super) fn unmergeable(what: &str) -> Error {
    invalid!(
        "{what} cannot be merged across ranges. Keep plain COUNT, SUM, MIN, MAX and AVG in the custom \
         query and do the rest in SQL, as in: SELECT g, total / n FROM t ORDER BY 2; or drop the \
         custom query and write: SELECT g, sum(x) / count(*) FROM t GROUP BY g ORDER BY 2"
    )
}
