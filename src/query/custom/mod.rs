//! A Cosmos query that a user wrote, and how to get its answer for a whole container.

mod grouping;

pub(crate) use self::grouping::{Grouping, Groups};
use super::tokens::{Token, tokenize};
use crate::error::{Error, Result, invalid};

/// The service's limit.
const MAX_QUERY_BYTES: usize = 512 * 1024;
/// The SDK's parser, which recurses on operators, is not made for more.
const MAX_BRACKET_DEPTH: usize = 256;
/// The column of a `SELECT VALUE` whose values are not objects.
pub(crate) const VALUE_COLUMN: &str = "value";

const MERGEABLE: [&str; 5] = ["COUNT", "SUM", "MIN", "MAX", "AVG"];
const UNMERGEABLE: [&str; 6] = ["COUNTIF", "DCOUNT", "MAKELIST", "MAKESET", "ALL", "ANY"];

#[derive(Debug, Clone)]
pub(crate) struct CustomQuery {
    pub(crate) text: String,
    pub(crate) shape: Shape,
    pub(crate) has_bare_values: bool,
    /// The columns that the SELECT list names.
    pub(crate) names: Vec<String>,
}

#[derive(Debug, Clone)]
pub(crate) enum Shape {
    /// The answer is the answers of the ranges, one after another.
    PerRange,
    /// TOP, OFFSET, ORDER BY or DISTINCT, which the SDK merges.
    MergedBySdk {
        /// The most rows that the answer can take from one range.
        needed: usize,
    },
    Grouped(Grouping),
}

/// The top-level clauses, without their keywords.
struct Clauses<'a> {
    is_distinct: bool,
    is_value: bool,
    skip: usize,
    take: Option<usize>,
    list: &'a [Token<'a>],
    /// From FROM to the end of WHERE.
    source: &'a [Token<'a>],
    group_by: &'a [Token<'a>],
    is_ordered: bool,
}

impl CustomQuery {
    /// `option` is where the text came from.
    pub(crate) fn parse(option: &str, text: &str) -> Result<Self> {
        Self::try_parse(text.trim().trim_end_matches(';'))
            .map_err(|error| invalid!("option {option}: {error}"))
    }

    fn try_parse(text: &str) -> Result<Self> {
        if text.len() > MAX_QUERY_BYTES {
            return Err(invalid!("the query is over the service's limit of 512 KB"));
        }
        let tokens = tokenize(text)?;
        if tokens.iter().any(|token| token.depth > MAX_BRACKET_DEPTH) {
            return Err(invalid!(
                "brackets are nested over the limit of {MAX_BRACKET_DEPTH} levels"
            ));
        }
        let clauses = Clauses::find(&tokens)?;
        if reads_a_summary(clauses.source) {
            return Err(unmergeable(
                "a subquery in FROM that aggregates, sorts or limits",
            ));
        }
        let items = if clauses.list.iter().all(|token| token.text == "*") {
            Vec::new()
        } else {
            items(clauses.list)
        };
        let is_merged = clauses.is_distinct || clauses.is_ordered || clauses.take.is_some();
        let shape = match first_aggregate(clauses.list).is_some() || !clauses.group_by.is_empty() {
            true => Shape::Grouped(Grouping::new(&clauses, &items)?),
            false if is_merged => Shape::MergedBySdk {
                needed: clauses
                    .skip
                    .saturating_add(clauses.take.unwrap_or(usize::MAX)),
            },
            false => Shape::PerRange,
        };
        let names = match clauses.is_value {
            true => vec![VALUE_COLUMN.to_owned()],
            false => items.into_iter().map(|item| item.name).collect(),
        };
        let text = match shape {
            // The SDK merges DISTINCT only under a limit. The new line ends any comment.
            Shape::MergedBySdk { .. } if clauses.is_distinct && clauses.take.is_none() => {
                format!("{text}\nOFFSET 0 LIMIT {}", i32::MAX)
            }
            _ => text.to_owned(),
        };
        Ok(Self {
            text,
            shape,
            has_bare_values: clauses.is_value,
            names,
        })
    }
}

impl<'a> Clauses<'a> {
    fn find(tokens: &'a [Token<'a>]) -> Result<Self> {
        let Some((_, mut rest)) = tokens.split_first().filter(|(first, _)| first.is("SELECT"))
        else {
            return Err(invalid!("a Cosmos query begins with SELECT"));
        };
        let number = |token: Option<&Token<'_>>| {
            token
                .and_then(|token| token.text.parse().ok())
                .ok_or_else(|| invalid!("TOP, OFFSET and LIMIT take a whole number"))
        };
        let (mut is_distinct, mut is_value, mut skip, mut take) = (false, false, 0, None);
        while let Some((first, after)) = rest.split_first() {
            rest = match first {
                _ if first.is("TOP") => {
                    take = Some(number(after.first())?);
                    &after[1..]
                }
                _ if first.is("DISTINCT") && !std::mem::replace(&mut is_distinct, true) => after,
                _ if first.is("VALUE") && !std::mem::replace(&mut is_value, true) => after,
                _ => break,
            };
        }
        // Cuts the last clause off.
        let mut cut = |keyword: &str| {
            let at = rest
                .iter()
                .position(|token| token.depth == 0 && token.is(keyword))
                .unwrap_or(rest.len());
            let clause;
            (rest, clause) = rest.split_at(at);
            clause
        };
        let window = cut("OFFSET");
        if !window.is_empty() {
            (skip, take) = (number(window.get(1))?, Some(number(window.get(3))?));
        }
        let is_ordered = !cut("ORDER").is_empty();
        if !cut("HAVING").is_empty() {
            return Err(unmergeable("HAVING"));
        }
        let group_by = cut("GROUP").get(2..).unwrap_or_default();
        let source = cut("FROM");
        if source.is_empty() || rest.is_empty() {
            return Err(invalid!(
                "the query needs a SELECT list and FROM, as in SELECT * FROM c"
            ));
        }
        Ok(Self {
            is_distinct,
            is_value,
            skip,
            take,
            list: rest,
            source,
            group_by,
            is_ordered,
        })
    }
}

/// One expression of a SELECT list.
struct Item<'a> {
    expression: &'a [Token<'a>],
    name: String,
}

fn split_list<'a>(list: &'a [Token<'a>]) -> impl Iterator<Item = &'a [Token<'a>]> {
    list.split(|token| token.depth == 0 && token.text == ",")
        .filter(|item| !item.is_empty())
}

/// Names follow the service: an alias, else a property's name, else `$1`, `$2` and so on.
fn items<'a>(list: &'a [Token<'a>]) -> Vec<Item<'a>> {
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
        Item {
            expression,
            name: name.map_or_else(|| format!("${unnamed}"), str::to_owned),
        }
    };
    split_list(list).map(item).collect()
}

/// The first aggregate over documents. One inside a subquery works on a single document.
fn first_aggregate(tokens: &[Token<'_>]) -> Option<usize> {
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
fn reads_a_summary(source: &[Token<'_>]) -> bool {
    let is_subquery = source.get(1).is_some_and(|token| token.text == "(");
    let inside = source
        .iter()
        .skip(2)
        .take_while(|token| is_subquery && token.depth > 0);
    let summarizing = ["DISTINCT", "TOP", "GROUP", "ORDER", "OFFSET"];
    inside.into_iter().any(|token| {
        summarizing
            .iter()
            .chain(&MERGEABLE)
            .chain(&UNMERGEABLE)
            .any(|word| token.is(word))
    })
}

fn unmergeable(what: &str) -> Error {
    invalid!(
        "{what} cannot be merged across ranges. Keep plain COUNT, SUM, MIN, MAX and AVG in the custom \
         query and do the rest in SQL, as in: SELECT g, total / n FROM t ORDER BY 2; or drop the \
         custom query and write: SELECT g, sum(x) / count(*) FROM t GROUP BY g ORDER BY 2"
    )
}
