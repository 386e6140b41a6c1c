//! What this crate assumes of the service, as queries about a sample whose answers are known.

use serde_json::Value as Json;

use super::sample::{Sample, SampledDocument};
use crate::cosmos::container::Container;
use crate::cosmos::range::HashRange;
use crate::json::path::Path;
use crate::query::aggregate::MAX_GROUPED_AGGREGATES;
use crate::query::feature::Feature;
use crate::query::predicate::{Anchor, Comparison, Kind, Predicate, Test};
use crate::query::sql::{Query, can_quote};
use crate::query::value::Value;

/// The rows that the sorted query asks for.
pub(super) const TOP_ROWS: usize = 3;

/// One assumption: a query, and what it should return and load.
pub(super) struct Assumption {
    pub(super) query: Query,
    pub(super) route: Route,
    pub(super) expected: Expected,
    /// The most documents that the service should load, if this crate counts on a number.
    pub(super) max_loaded: Option<usize>,
    pub(super) if_refused: IfRefused,
}

/// How a query is sent.
pub(super) enum Route {
    /// Over REST, to all or part of one range, in pages of this size.
    Rest(HashRange, usize),
    /// Over REST, for the first page of the sample's range. The cost cap does not lower its size.
    OnePage(usize),
    /// Through the driver, to the sample's range.
    Driver,
    /// Through the driver, within a partition key that no document has.
    UnusedKey,
}

/// The right answer to a query.
pub(super) enum Expected {
    /// A row for each of these etags, in any order.
    Documents(Vec<String>),
    /// A row for this etag, perhaps among others.
    Includes(String),
    /// Any row.
    NotEmpty,
    /// Partial counts in `n` that add up to this.
    Count(usize),
    /// Partial results in `n`, `s`, `lo` and `hi`: the count, sum, least and greatest of these.
    Statistics(Vec<i64>),
    /// Partial counts in `n0` of each of these values, which is in `t`.
    Groups(Vec<i64>),
    /// The greatest of these values in `t`, in descending order.
    Top(Vec<i64>),
}

/// What it means if the account refuses a query.
pub(super) enum IfRefused {
    /// Statements do without the feature.
    FallsBack(Feature),
    /// Only some statements fail, as this says.
    Warns(&'static str),
    /// Common statements fail, and this is the cure.
    Fails(&'static str),
}

/// Builds the assumptions for one sample. A method returns the reason if it cannot build its own.
pub(super) struct Assumptions<'a> {
    pub(super) container: &'a Container,
    pub(super) sample: &'a Sample,
}

pub(super) type Built = Result<Assumption, &'static str>;

impl Assumptions<'_> {
    /// Each assumption with its name, the most used first.
    pub(super) fn all(&self) -> [(&'static str, Built); 18] {
        [
            ("list of keys", self.key_list()),
            ("continuation", self.continuation()),
            ("count", self.count()),
            ("aggregates", self.aggregates()),
            ("GROUP BY", self.group_by()),
            ("ORDER BY", self.order_by()),
            ("unindexed filter", self.unindexed_filter()),
            ("key prefix", self.key_prefix()),
            ("part of a range", self.part_of_range()),
            ("IS_INTEGER", self.is_integer()),
            ("ignoring case", self.ignoring_case()),
            ("RegexMatch", self.regex_match()),
            ("EXISTS", self.exists()),
            ("remainder", self.remainder()),
            ("composite index", self.composite_order()),
            ("large page", self.large_page()),
            ("many conditions", self.many_conditions()),
            ("long list", self.long_list()),
        ]
    }

    /// The first document, if the index can limit a query to the sample.
    pub(super) fn first(&self) -> Result<&SampledDocument, &'static str> {
        if !self.sample.details.indexing.is_indexed(&Path::top("id")) {
            return Err("without an index, the query would scan");
        }
        self.sample
            .documents
            .first()
            .ok_or("no document with a whole key was found to ask about")
    }

    /// `count` if the index serves the sample's filter and `condition`.
    fn if_indexed(&self, condition: &Predicate, count: usize) -> Option<usize> {
        let indexing = &self.sample.details.indexing;
        (indexing.serves(&self.sample.filter)
            && indexing.serves(condition)
            && !indexing.is_building)
            .then_some(count)
    }

    /// A query to the sample's range over REST.
    pub(super) fn over_rest(
        &self,
        query: Query,
        expected: Expected,
        loads: usize,
        feature: Feature,
    ) -> Built {
        self.first()?;
        Ok(Assumption {
            query,
            route: Route::Rest(
                self.sample.hash_range.clone(),
                self.sample.documents.len() + 1,
            ),
            expected,
            max_loaded: self.if_indexed(&Predicate::TRUE, loads),
            if_refused: IfRefused::FallsBack(feature),
        })
    }

    /// A query for the sampled documents that meet `condition`, which `is_match` evaluates.
    fn filtered(
        &self,
        condition: Predicate,
        is_match: impl Fn(&SampledDocument) -> bool,
        feature: Feature,
    ) -> Built {
        let matches = self
            .sample
            .documents
            .iter()
            .filter(|document| is_match(document));
        let etags: Vec<String> = matches.map(|document| document.etag.clone()).collect();
        let max_loaded = self.if_indexed(&condition, etags.len());
        let query = Query::select(
            "c._etag",
            &Predicate::all([self.sample.filter.clone(), condition]),
        );
        Ok(Assumption {
            max_loaded,
            ..self.over_rest(query, Expected::Documents(etags), 0, feature)?
        })
    }

    fn timestamps(&self) -> Vec<i64> {
        self.sample
            .documents
            .iter()
            .map(|document| document.timestamp)
            .collect()
    }

    pub(super) fn key_list(&self) -> Built {
        self.filtered(Predicate::TRUE, |_| true, Feature::RangeQuery)
    }

    /// Pages to the end under the smallest limit on continuation tokens.
    fn continuation(&self) -> Built {
        let page_size = self.sample.documents.len().div_ceil(3);
        Ok(Assumption {
            route: Route::Rest(self.sample.hash_range.clone(), page_size),
            max_loaded: None,
            ..self.key_list()?
        })
    }

    fn count(&self) -> Built {
        let query = Query::select("COUNT(1) AS n", &self.sample.filter);
        self.over_rest(
            query,
            Expected::Count(self.sample.documents.len()),
            0,
            Feature::Aggregate,
        )
    }

    fn aggregates(&self) -> Built {
        let list = "COUNT(1) AS n, SUM(c._ts) AS s, MIN(c._ts) AS lo, MAX(c._ts) AS hi";
        let filter = Predicate::all([
            self.sample.filter.clone(),
            Test::Is(Kind::Number).on(&Path::top("_ts")),
        ]);
        let expected = Expected::Statistics(self.timestamps());
        self.over_rest(
            Query::select(list, &filter),
            expected,
            0,
            Feature::SeveralAggregates,
        )
    }

    /// Groups with as many aggregates as this crate ever sends.
    fn group_by(&self) -> Built {
        let counts = (0..MAX_GROUPED_AGGREGATES).map(|at| format!(", COUNT(1) AS n{at}"));
        let list = format!("c._ts AS t{}", counts.collect::<String>());
        let query = Query::select(&list, &self.sample.filter).followed_by("GROUP BY c._ts");
        let loads = self.sample.documents.len();
        self.over_rest(
            query,
            Expected::Groups(self.timestamps()),
            loads,
            Feature::GroupBy,
        )
    }

    fn order_by(&self) -> Built {
        let query = Query::select(&format!("TOP {TOP_ROWS} c._ts AS t"), &self.sample.filter);
        let query = query.followed_by("ORDER BY c._ts DESC");
        self.over_rest(
            query,
            Expected::Top(self.timestamps()),
            TOP_ROWS + 1,
            Feature::OrderBy,
        )
    }

    /// This crate never sends the header that allows a scan, which some documentation asks for.
    fn unindexed_filter(&self) -> Built {
        let path = Path::top("_etag");
        if self.sample.details.indexing.is_indexed(&path) {
            return Err("the policy indexes even _etag");
        }
        let condition =
            Test::Compare(Comparison::Greater, Value::Text("unused".to_owned())).on(&path);
        Ok(Assumption {
            query: Query::select("c._etag", &condition),
            route: Route::UnusedKey,
            expected: Expected::Documents(Vec::new()),
            max_loaded: None,
            if_refused: IfRefused::Fails(
                "Index the paths that you filter on, or set read.pushdown.enabled to false",
            ),
        })
    }

    fn key_prefix(&self) -> Built {
        let [first_level, _, ..] = &self.container.key_paths[..] else {
            return Err("the key is not hierarchical");
        };
        let document = self.first()?;
        let prefix =
            serde_json::from_value(document.key[0].clone()).map_err(|_| "the key is unusable")?;
        let filter = Predicate::all([
            Test::In(vec![prefix]).on(first_level),
            has_id(document),
            Test::In(vec![Value::Integer(document.timestamp)]).on(&Path::top("_ts")),
        ]);
        Ok(Assumption {
            query: Query::select("c._etag", &filter),
            route: Route::Driver,
            expected: Expected::Includes(document.etag.clone()),
            max_loaded: None,
            if_refused: IfRefused::FallsBack(Feature::KeyPrefix),
        })
    }

    /// Asks for the hashes below the sample's greatest.
    fn part_of_range(&self) -> Built {
        self.first()?;
        let hashes = self
            .sample
            .documents
            .iter()
            .map(|document| &document.hash_range.min);
        let cut = hashes
            .max()
            .filter(|cut| self.sample.hash_range.min < **cut)
            .ok_or("the range cannot be cut")?;
        let part = HashRange::new(self.sample.hash_range.min.clone(), cut.clone());
        let is_in_part = |document: &SampledDocument| document.hash_range.min < *cut;
        Ok(Assumption {
            route: Route::Rest(part, self.sample.documents.len()),
            max_loaded: None,
            if_refused: IfRefused::Warns(
                "Leave read.partitioning.strategy at Default, and partitioning.feedRangeFilter \
                 unset. A read that meets a merge of ranges will fail",
            ),
            ..self.filtered(Predicate::TRUE, is_in_part, Feature::RangeQuery)?
        })
    }

    /// Every `_ts` is an integer, so only the other arm matches.
    fn is_integer(&self) -> Built {
        let first = self.first()?;
        let condition = Predicate::any([
            Test::Is(Kind::Integer).not_on(&Path::top("_ts")),
            has_id(first),
        ]);
        self.filtered(
            condition,
            |document| document.id == first.id,
            Feature::IsInteger,
        )
    }

    fn ignoring_case(&self) -> Built {
        self.first()?;
        let mut ids = self.sample.documents.iter().map(|document| &document.id);
        let id = ids
            .find(|id| id.is_ascii())
            .ok_or("no sampled id is ASCII")?;
        let swap_case = |c: char| {
            if c.is_ascii_lowercase() {
                c.to_ascii_uppercase()
            } else {
                c.to_ascii_lowercase()
            }
        };
        let test = Test::MatchesIgnoringCase(Anchor::Whole, id.chars().map(swap_case).collect());
        let is_match = |document: &SampledDocument| document.id.eq_ignore_ascii_case(id);
        self.filtered(test.on(&Path::top("id")), is_match, Feature::IgnoreCase)
    }

    fn regex_match(&self) -> Built {
        let condition = Test::MatchesRegex("[0-4a-m]$".to_owned()).not_on(&Path::top("id"));
        let is_match = |document: &SampledDocument| {
            !document
                .id
                .ends_with(|c| matches!(c, '0'..='4' | 'a'..='m'))
        };
        self.filtered(condition, is_match, Feature::RegexMatch)
    }

    fn exists(&self) -> Built {
        self.first()?;
        let mut documents = self.sample.documents.iter();
        let (array, in_item, text) = documents
            .find_map(|document| text_in_array(&document.json))
            .ok_or("no sampled document has text in an array")?;
        let is_match = |document: &SampledDocument| {
            let items = document
                .json
                .pointer(&array.pointer())
                .and_then(Json::as_array);
            let mut values = items
                .into_iter()
                .flatten()
                .filter_map(|item| item.pointer(&in_item.pointer()));
            values.any(|value| *value == text)
        };
        let condition = Predicate::Exists {
            path: array.clone(),
            condition: Box::new(Test::In(vec![Value::Text(text.to_owned())]).on(&in_item)),
        };
        self.filtered(condition, is_match, Feature::Exists)
    }
}

fn has_id(document: &SampledDocument) -> Predicate {
    Test::In(vec![Value::Text(document.id.clone())]).on(&Path::top("id"))
}

/// Finds short text in the first item of a top-level array. Returns the array's path, the path
/// within the item, and the text.
fn text_in_array(document: &Json) -> Option<(Path, Path, &str)> {
    const MAX_BYTES: usize = 1000;
    let is_usable = |(array, in_item, text): &(Path, Path, &str)| {
        can_quote(array) && can_quote(in_item) && text.len() <= MAX_BYTES
    };
    document.as_object()?.iter().find_map(|(name, value)| {
        let (in_item, text) = match value.as_array()?.first()? {
            Json::Object(members) => members
                .iter()
                .find_map(|(name, member)| Some((Path::top(name), member.as_str()?)))?,
            item => (Path::default(), item.as_str()?),
        };
        Some((Path::top(name), in_item, text)).filter(is_usable)
    })
}
