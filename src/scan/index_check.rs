//! Asks the index for documents that contradict the types inferred from a sample.
//!
//! A question with no match loads no document, so it costs one page for each range.

use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::{DataType, FieldRef};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::Value;

use super::known_misfit::KnownMisfit;
use crate::cosmos::{DocumentClient, Freshness, HashRange, Page, Pages, Scope};
use crate::error::{Error, Result, excerpt};
use crate::json::path::{ITEMS, Path};
use crate::lock::lock;
use crate::query::contradiction::{Contradiction, Unexpected, contradictions};
use crate::query::feature::Feature;
use crate::query::predicate::Predicate;
use crate::query::sql::Query;
use crate::warning::warning;

/// The most contradictions that one query asks for.
const MAX_PER_QUERY: usize = 200;
/// The most documents in a page.
const PAGE_SIZE: usize = 5;
/// The check stops once it has fetched this many pages, plus some for each range.
const BASE_PAGES: u64 = 20;
const PAGES_PER_RANGE: u64 = 4;
/// It also stops once it has spent this many request units for each of those pages.
const CHARGE_PER_PAGE: f64 = 5.0;
/// Few ranges are asked at once, so that little is spent beyond that limit.
const MAX_CONCURRENCY: usize = 8;

/// Checks inferred columns against the documents in `hash_ranges`. It widens the integers that have
/// a fraction among them, and returns the other contradictions. `client` must have its own meter.
pub(crate) async fn check_against_index(
    client: &Arc<DocumentClient>,
    hash_ranges: &[HashRange],
    columns: &mut [FieldRef],
) -> Result<Vec<KnownMisfit>> {
    let indexing = Arc::clone(&client.container.details().await?.indexing);
    let mut questions = contradictions(columns);
    questions.retain(|question| indexing.is_indexed(&question.path) && !indexing.is_building);
    let check = Check {
        client,
        max_pages: BASE_PAGES + PAGES_PER_RANGE * hash_ranges.len() as u64,
        found: Mutex::default(),
    };
    // The index may serve the questions about arrays less well, so they come last.
    let (in_arrays, plain): (Vec<_>, Vec<_>) =
        questions.into_iter().partition(Contradiction::is_in_array);
    for questions in plain
        .chunks(MAX_PER_QUERY)
        .chain(in_arrays.chunks(MAX_PER_QUERY))
    {
        let reason = match check.ask_ranges(questions, hash_ranges).await {
            Ok(true) => continue,
            Ok(false) | Err(Error::CostCap { .. }) => {
                "it reached its limit on pages or RU".to_owned()
            }
            Err(error) if error.is_refusal() => error.to_string(),
            Err(error) => return Err(error),
        };
        warning!(
            "the types inferred for {} were not all checked against the index, because {reason}. \
             Declare the columns, or set read.inferSchema.checkIndex to false",
            client.container.location
        );
        break;
    }

    let mut found = std::mem::take(&mut *lock(&check.found));
    // Widening comes first, so that a warning names the final type.
    found.sort_by_key(|(question, _)| question.value != Unexpected::Fraction);
    let (mut widened, mut misfits) = (Vec::<Path>::new(), Vec::new());
    for (
        Contradiction {
            path,
            data_type,
            value,
        },
        example,
    ) in found
    {
        if value == Unexpected::Fraction {
            for column in columns.iter_mut() {
                *column = widen(column, &path.0, column.name());
            }
            widened.push(path);
            continue;
        }
        let data_type = if widened.contains(&path) {
            DataType::Float64
        } else {
            data_type
        };
        misfits.push(KnownMisfit {
            description: format!(
                "column {} is {data_type}, but {example}",
                path.column_name()
            ),
            path,
            is_filtered: false,
        });
    }
    Ok(misfits)
}

/// Returns the field, which a path calls `name`, with a double in place of the integer at `path`.
fn widen(field: &FieldRef, path: &[String], name: &str) -> FieldRef {
    let Some((_, rest)) = path.split_first().filter(|(first, _)| *first == name) else {
        return Arc::clone(field);
    };
    let data_type = match field.data_type() {
        DataType::Struct(fields) => DataType::Struct(
            fields
                .iter()
                .map(|inner| widen(inner, rest, inner.name()))
                .collect(),
        ),
        DataType::List(item) => DataType::List(widen(item, rest, ITEMS)),
        _ => DataType::Float64,
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// A query for at least the examples of some questions, which calls no `refused` function.
fn query_for<'a>(questions: impl Iterator<Item = &'a Contradiction>, refused: &[Feature]) -> Query {
    let filter = Predicate::any(questions.map(Contradiction::predicate));
    Query::select("*", &filter.without_features(refused))
}

/// A check in progress.
struct Check<'a> {
    client: &'a Arc<DocumentClient>,
    max_pages: u64,
    /// The contradictions that have been found, each with a description of its example.
    found: Mutex<Vec<(Contradiction, String)>>,
}

impl Check<'_> {
    /// Asks every range. Returns `false` if the limits stopped it.
    async fn ask_ranges(
        &self,
        questions: &[Contradiction],
        hash_ranges: &[HashRange],
    ) -> Result<bool> {
        // The first range goes alone, in case the service scans it.
        let (first, others) = hash_ranges.split_at(hash_ranges.len().min(1));
        let concurrency = MAX_CONCURRENCY.min(self.client.options.read().max_concurrency);
        for round in [first, others] {
            let requests: Vec<_> = round
                .iter()
                .map(|range| self.ask_as_supported(questions, range))
                .collect();
            let finished: Vec<bool> = stream::iter(requests)
                .buffer_unordered(concurrency)
                .try_collect()
                .await?;
            if finished.contains(&false) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Like [`Self::ask`], and starts again without a function that the account turns out to
    /// refuse.
    async fn ask_as_supported(
        &self,
        questions: &[Contradiction],
        hash_range: &HashRange,
    ) -> Result<bool> {
        loop {
            let refused = self.client.refused_features();
            let error = match self.ask(questions, hash_range, &refused).await {
                Err(error) if error.is_refusal() => error,
                outcome => return outcome,
            };
            let sent = query_for(questions.iter(), &refused);
            if self
                .client
                .find_refusal(&Feature::functions_in(&sent.text))
                .await?
                .is_none()
            {
                return Err(error);
            }
        }
    }

    /// Asks one range until it has no example for a question that is still open. Returns `false` if
    /// the limits stopped it.
    async fn ask(
        &self,
        questions: &[Contradiction],
        hash_range: &HashRange,
        refused: &[Feature],
    ) -> Result<bool> {
        let scope = Scope::HashRange(hash_range.clone());
        loop {
            let open = self.still_open(questions);
            if open.is_empty() {
                return Ok(true);
            }
            let body = query_for(open.iter().copied(), refused).body();
            let mut pages = Pages::open(self.client, body, &scope, Freshness::Configured).await?;
            // Once a question is answered, the query starts again without it.
            loop {
                if pages.expects_more() && !self.is_within_limits() {
                    return Ok(false);
                }
                let Some(page) = pages.next(PAGE_SIZE).await? else {
                    return Ok(true);
                };
                self.record(&open, &page)?;
                if pages.expects_more() && self.still_open(questions).len() < open.len() {
                    break;
                }
            }
        }
    }

    fn still_open<'a>(&self, questions: &'a [Contradiction]) -> Vec<&'a Contradiction> {
        let found = lock(&self.found);
        let is_open =
            |question: &&Contradiction| !found.iter().any(|(known, _)| known == *question);
        questions.iter().filter(is_open).collect()
    }

    fn is_within_limits(&self) -> bool {
        let usage = self.client.meter.usage();
        usage.requests < self.max_pages
            && usage.request_charge < CHARGE_PER_PAGE * self.max_pages as f64
    }

    /// Notes the first example of each question in a page.
    fn record(&self, questions: &[&Contradiction], page: &Page) -> Result<()> {
        // A document that is nested too deeply for the parser gives no example.
        let documents = page.documents.split()?.into_iter();
        let documents: Vec<Value> = documents
            .filter_map(|json| serde_json::from_slice(&json).ok())
            .collect();
        let mut found = lock(&self.found);
        for question in questions {
            let example = documents.iter().find_map(|document| {
                let (id, value) = (document["id"].as_str()?, question.find_in(document)?);
                Some(format!(
                    "document '{id}' held {} when the table was opened",
                    excerpt(&value.to_string())
                ))
            });
            if !found.iter().any(|(known, _)| known == *question) {
                found.extend(example.map(|example| (Contradiction::clone(question), example)));
            }
        }
        Ok(())
    }
}
