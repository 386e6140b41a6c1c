//! The features of the service that only a fast path needs, and a predicate's form without them.
//!
//! An account may lack one: Microsoft's emulators and Fabric do not run the same software as Azure.

use super::predicate::{Comparison, Kind, Predicate, TemplatePart, Test};
use super::tokens::{Token, tokenize};
use super::value::Value;
use crate::json::path::Path;

/// Something that an account may refuse, and that a statement can do without.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Feature {
    /// A query sent to one range without a query plan. The next four are forms of it.
    RangeQuery,
    Aggregate,
    SeveralAggregates,
    GroupBy,
    OrderBy,
    IsInteger,
    IgnoreCase,
    RegexMatch,
    Exists,
    /// A query for part of a range, which the driver makes of a prefix of a hierarchical key.
    KeyPrefix,
    /// A batch across partition keys.
    Bulk,
}

impl Feature {
    /// What the account has refused, for a message.
    pub(crate) fn description(self) -> &'static str {
        match self {
            Self::RangeQuery => "a query to one range",
            Self::Aggregate => "an aggregate to one range",
            Self::SeveralAggregates => "several aggregates to one range",
            Self::GroupBy => "GROUP BY to one range",
            Self::OrderBy => "ORDER BY to one range",
            Self::IsInteger => "IS_INTEGER",
            Self::IgnoreCase => "a comparison that ignores case",
            Self::RegexMatch => "RegexMatch",
            Self::Exists => "EXISTS",
            Self::KeyPrefix => "a prefix of a hierarchical key",
            Self::Bulk => "a batch across partition keys",
        }
    }

    /// What statements do without the feature, for a message.
    pub(crate) fn fallback(self) -> &'static str {
        match self {
            Self::RangeQuery => {
                "keys are looked up one by one, and documents are fetched for an aggregate or for \
                 ORDER BY, which costs more RU"
            }
            Self::Aggregate | Self::SeveralAggregates | Self::GroupBy => {
                "documents are fetched for an aggregate, which costs more RU"
            }
            Self::OrderBy => "documents are fetched for ORDER BY, which costs more RU",
            Self::IsInteger | Self::IgnoreCase | Self::RegexMatch | Self::Exists => {
                "queries do without it and load more documents, which costs more RU"
            }
            Self::KeyPrefix => "the whole range of each prefix is queried",
            Self::Bulk => "documents are written one by one, which is slower",
        }
    }

    /// The newer functions that a query calls.
    pub(crate) fn functions_in(query: &str) -> Vec<Self> {
        Self::functions_among(&tokenize(query).unwrap_or_default())
    }

    fn functions_among(tokens: &[Token<'_>]) -> Vec<Self> {
        // This crate passes `true` after a parameter only to ignore case. A custom query has none.
        let ignores_case = |window: &[Token<'_>]| {
            window[0].text.starts_with('@') && window[1].text == "," && window[2].is("true")
        };
        present([
            (Self::IsInteger, count(tokens, &["IS_INTEGER"]) > 0),
            (Self::IgnoreCase, tokens.windows(3).any(ignores_case)),
            (Self::RegexMatch, count(tokens, &["RegexMatch"]) > 0),
            (Self::Exists, count(tokens, &["EXISTS"]) > 0),
        ])
    }

    /// The features that a query needs if it is sent to one range, the most basic first.
    pub(crate) fn of_range_query(query: &str) -> Vec<Self> {
        let tokens = tokenize(query).unwrap_or_default();
        let aggregates = count(&tokens, &["COUNT", "SUM", "MIN", "MAX", "AVG"]);
        let mut features = present([
            (Self::RangeQuery, true),
            (Self::Aggregate, aggregates > 0),
            (Self::SeveralAggregates, aggregates > 1),
            (Self::GroupBy, count(&tokens, &["GROUP"]) > 0),
            (Self::OrderBy, count(&tokens, &["ORDER"]) > 0),
        ]);
        features.extend(Self::functions_among(&tokens));
        features
    }
}

/// How many tokens are one of these keywords.
fn count(tokens: &[Token<'_>], keywords: &[&str]) -> usize {
    let is_listed = |token: &&Token<'_>| keywords.iter().any(|keyword| token.is(keyword));
    tokens.iter().filter(is_listed).count()
}

fn present<const N: usize>(features: [(Feature, bool); N]) -> Vec<Feature> {
    let features = features.into_iter();
    features
        .filter_map(|(feature, is_used)| is_used.then_some(feature))
        .collect()
}

impl Predicate {
    /// A form of the predicate that calls none of the `refused` functions.
    ///
    /// `IS_INTEGER` has an exact replacement. The others are only sent for filters that DataFusion
    /// applies again, so they can give way to a superset.
    pub(crate) fn without_features(&self, refused: &[Feature]) -> Self {
        let lacks = |feature| refused.contains(&feature);
        self.map_leaves(&|leaf| match leaf {
            Self::Exists { path, .. } if lacks(Feature::Exists) => {
                Some(Test::Is(Kind::Array).on(path))
            }
            Self::Exists { path, condition } => Some(Self::Exists {
                path: path.clone(),
                condition: Box::new(condition.without_features(refused)),
            }),
            Self::Test {
                path,
                test,
                is_negated,
            } => match test {
                Test::Is(Kind::Integer) if lacks(Feature::IsInteger) => {
                    Some(is_integer(path, !is_negated))
                }
                Test::IsWhole if lacks(Feature::IsInteger) => Some(is_whole(path, !is_negated)),
                Test::MatchesIgnoringCase(..) if lacks(Feature::IgnoreCase) => Some(Self::TRUE),
                Test::MatchesRegex(_) if lacks(Feature::RegexMatch) => Some(Self::TRUE),
                _ => None,
            },
            _ => None,
        })
    }
}

/// `IS_INTEGER` by arithmetic, or its negation if `holds` is false.
fn is_integer(path: &Path, holds: bool) -> Predicate {
    let is_number = Test::Is(Kind::Number).on(path);
    let bounds = [
        Test::Compare(Comparison::AtLeast, Value::Integer(i64::MIN)),
        Test::Compare(Comparison::AtMost, Value::Integer(i64::MAX)),
    ];
    let bounds = bounds.map(|bound| bound.on_expecting(path, holds));
    let tests = bounds.into_iter().chain([is_whole(path, holds)]);
    if holds {
        Predicate::all([is_number, Predicate::all(tests)])
    } else {
        Predicate::any([
            Test::Is(Kind::Number).not_on(path),
            Predicate::all([is_number, Predicate::any(tests)]),
        ])
    }
}

/// [`Test::IsWhole`] as a template. Beside the test itself, the query would get `IS_INTEGER` again.
fn is_whole(path: &Path, holds: bool) -> Predicate {
    let test = if holds { " % 1 = 0" } else { " % 1 != 0" };
    Predicate::Template(vec![
        TemplatePart::Property(path.clone()),
        TemplatePart::Sql(test.to_owned()),
    ])
}

#[cfg(test)]
mod tests {
    use super::Feature::{self, *};

    #[test]
    fn a_property_with_the_name_of_a_feature_does_not_count() {
        let query = "SELECT COUNT(1) AS n FROM c WHERE c.min = c['IS_INTEGER(x, true)'] + c.order";
        assert_eq!(Feature::of_range_query(query), [RangeQuery, Aggregate]);
        let query =
            "SELECT MIN(c.a), MAX(c.a) FROM c WHERE STARTSWITH(c.s, @p0, true) GROUP BY c.k";
        assert_eq!(
            Feature::of_range_query(query),
            [
                RangeQuery,
                Aggregate,
                SeveralAggregates,
                GroupBy,
                IgnoreCase
            ]
        );
    }
}
