//! Sends the query of each assumption, and compares its answer with the expected one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::Value;

use super::assumptions::{Assumption, Assumptions, Expected, IfRefused, Route, TOP_ROWS};
use super::report::Report;
use super::sample::Sample;
use crate::cosmos::documents::client::DocumentClient;
use crate::cosmos::documents::headers::Freshness;
use crate::cosmos::documents::page::Page;
use crate::cosmos::documents::pages::{Pages, Scope};
use crate::cosmos::documents::range_query::{RangeQuery, RangeQueryStep, first_page};
use crate::cosmos::status::Status;
use crate::error::{Error, Result};
use crate::json::text::exact_integer;
use crate::query::sql::Query;

/// A query that needs more pages is taken never to end.
const MAX_PAGES: usize = 30;
const DRIVER_PAGE_SIZE: usize = 100;

/// What the service returned for one query.
#[derive(Default)]
struct Answer {
    rows: Vec<Value>,
    pages: usize,
    /// The documents that it loaded, if it said so.
    loaded: Option<usize>,
    /// A range has split or merged meanwhile.
    was_repartitioned: bool,
}

/// Reports a step for each assumption.
pub(super) async fn check(client: &Arc<DocumentClient>, sample: &Sample, report: &mut Report<'_>) {
    let assumptions = Assumptions {
        container: &client.container,
        sample,
    }
    .all();
    for (name, assumption) in assumptions {
        let assumption = match assumption {
            Ok(assumption) => assumption,
            Err(reason) => {
                report.skip(name, reason);
                continue;
            }
        };
        match ask(client, sample, &assumption.query, &assumption.route).await {
            Ok(answer) if assumption.expected.is_met_by(&answer.rows) => {
                report_loads(name, &assumption, &answer, report);
            }
            Ok(answer) if answer.was_repartitioned => report.skip(
                name,
                "the range split or merged meanwhile: run the check again",
            ),
            Ok(_) => report_difference(name, has_changed(client, sample).await, report),
            Err(error) => report_error(name, &assumption, &error, report),
        }
    }
}

/// Reports an answer that is not the expected one. It is wrong unless the sample has changed.
fn report_difference(name: &'static str, has_changed: Result<bool>, report: &mut Report<'_>) {
    const DETAIL: &str = "the answer differs from the one worked out from the documents";
    match has_changed {
        Ok(true) => report.skip(
            name,
            "the sampled documents changed meanwhile: run the check again",
        ),
        Ok(false) => report.fail(
            name,
            DETAIL,
            "Set read.pushdown.enabled to false, and report this output as a bug",
        ),
        Err(_) => report.warn(
            name,
            DETAIL,
            "They may have changed, and could not be read again: run the check again",
        ),
    }
}

/// Reports a right answer, with a warning if it loaded more than expected.
fn report_loads(
    name: &'static str,
    assumption: &Assumption,
    answer: &Answer,
    report: &mut Report<'_>,
) {
    match (answer.loaded, assumption.max_loaded) {
        (Some(loaded), Some(most)) if loaded > most => report.warn(
            name,
            format!("the right answer, but {loaded} documents loaded where {most} were expected"),
            "Such queries cost more than EXPLAIN says: set maxRequestCharge, and report this output",
        ),
        (Some(loaded), _) => report.pass(name, format!("the right answer; documents loaded: {loaded}")),
        (None, _) => report.pass(name, "the right answer; the service does not say what it loaded"),
    }
}

fn report_error(
    name: &'static str,
    assumption: &Assumption,
    error: &Error,
    report: &mut Report<'_>,
) {
    if matches!(error, Error::CostCap { .. }) {
        return report.skip(name, "the check has spent its request units");
    }
    let detail = without_text(error);
    match assumption.if_refused {
        _ if !error.is_refusal() => {
            report.fail(
                name,
                detail,
                "Run the check again, and report this output if it still fails",
            );
        }
        IfRefused::FallsBack(feature) => {
            report.warn(
                name,
                detail,
                &format!("Statements still work: {}", feature.fallback()),
            );
        }
        IfRefused::Warns(cure) => report.warn(name, detail, cure),
        IfRefused::Fails(cure) => report.fail(name, detail, cure),
    }
}

/// Describes an error without the service's text, which may quote names and values from a document.
fn without_text(error: &Error) -> String {
    match error {
        Error::Service {
            status,
            sub_status,
            activity_id,
            ..
        } => format!(
            "the query failed with status {} (activity id {})",
            Status(*status, *sub_status),
            activity_id.as_deref().unwrap_or("unknown")
        ),
        _ => "the answer cannot be read".to_owned(),
    }
}

/// Whether a sampled document has been changed or deleted since it was read.
async fn has_changed(client: &Arc<DocumentClient>, sample: &Sample) -> Result<bool> {
    let etags = |sample: &Sample| -> BTreeSet<String> {
        sample
            .documents
            .iter()
            .map(|document| document.etag.clone())
            .collect()
    };
    Ok(etags(&Sample::take(client).await?) != etags(sample))
}

/// Reads all the pages of a query, without any of the fallbacks that a statement has.
async fn ask(
    client: &Arc<DocumentClient>,
    sample: &Sample,
    query: &Query,
    route: &Route,
) -> Result<Answer> {
    let mut answer = Answer::default();
    let scope = match route {
        Route::Driver => Scope::HashRange(sample.hash_range.clone()),
        Route::UnusedKey => Scope::PartitionKey(client.unused_key()?),
        Route::OnePage(size) => {
            answer.add(&first_page(client, query.body(), &sample.hash_range, *size).await?)?;
            return Ok(answer);
        }
        Route::Rest(hash_range, page_size) => {
            let mut pages = RangeQuery::new(client, query.body(), hash_range);
            while answer.pages < MAX_PAGES {
                match pages.next(*page_size).await? {
                    RangeQueryStep::Page(page) => answer.add(&page)?,
                    RangeQueryStep::Repartitioned => answer.was_repartitioned = true,
                    RangeQueryStep::Refused(error) => return Err(error),
                    RangeQueryStep::Done => break,
                }
            }
            return Ok(answer);
        }
    };
    let mut pages = Pages::open(client, query.body(), &scope, Freshness::Configured).await?;
    while answer.pages < MAX_PAGES
        && let Some(page) = pages.next(DRIVER_PAGE_SIZE).await?
    {
        answer.add(&page)?;
    }
    Ok(answer)
}

impl Answer {
    fn add(&mut self, page: &Page) -> Result<()> {
        self.rows.extend(page.documents.parse()?);
        self.pages += 1;
        if let Some(loaded) = page.loaded {
            *self.loaded.get_or_insert(0) += loaded;
        }
        Ok(())
    }
}

impl Expected {
    /// Whether the rows are the right answer. An aggregate may come as a row for each page.
    fn is_met_by(&self, rows: &[Value]) -> bool {
        let column = |name: &str| -> Vec<i64> {
            rows.iter().filter_map(|row| integer(&row[name])).collect()
        };
        let sum = |values: &[i64]| values.iter().map(|value| i128::from(*value)).sum::<i128>();
        match self {
            Self::Documents(etags) => {
                rows.len() == etags.len() && etags.iter().all(|etag| has_etag(rows, etag))
            }
            Self::NotEmpty => !rows.is_empty(),
            Self::Includes(etag) => has_etag(rows, etag),
            Self::Count(count) => sum(&column("n")) == *count as i128,
            Self::Statistics(values) => {
                sum(&column("n")) == values.len() as i128
                    && sum(&column("s")) == sum(values)
                    && column("lo").iter().min() == values.iter().min()
                    && column("hi").iter().max() == values.iter().max()
            }
            Self::Groups(values) => {
                let returned = rows
                    .iter()
                    .map(|row| (integer(&row["t"]), integer(&row["n0"]).unwrap_or(0)));
                counts_by_key(returned)
                    == counts_by_key(values.iter().map(|value| (Some(*value), 1)))
            }
            Self::Top(values) => {
                let mut sorted = values.clone();
                sorted.sort_unstable_by(|a, b| b.cmp(a));
                sorted.truncate(TOP_ROWS);
                column("t") == sorted
            }
        }
    }
}

fn has_etag(rows: &[Value], etag: &str) -> bool {
    rows.iter().any(|row| row["_etag"] == etag)
}

/// A whole number, which the service may write as a double.
fn integer(value: &Value) -> Option<i64> {
    value.as_f64().and_then(exact_integer)
}

fn counts_by_key(counts: impl Iterator<Item = (Option<i64>, i64)>) -> BTreeMap<Option<i64>, i128> {
    let mut totals = BTreeMap::new();
    for (key, count) in counts {
        *totals.entry(key).or_default() += i128::from(count);
    }
    totals
}
