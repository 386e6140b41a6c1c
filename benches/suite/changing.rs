//! The benchmark server's container `db/changing`, which answers the requests of a mirror.
//!
//! Its documents are numbered within each range, and ten of them share a `_ts`. They can be updated
//! and deleted. It has no all-versions feed, and charges by the cost model.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::Response;
use serde_json::Value;

use crate::documents::stored_order;
use crate::error::Result;
use crate::role::ServerConfig;

const FIRST_TS: usize = 1_700_000_000;
const DOCUMENTS_PER_SECOND: usize = 10;
const DISTINCT_DOCUMENTS: usize = 16_000;
/// About as many documents as fill a page of 4 MB.
const MAX_PAGE_DOCUMENTS: usize = 6_500;
const PAGE_CHARGE: f64 = 2.8;
/// The charge for loading one document of this size.
const DOCUMENT_CHARGE: f64 = 0.027;
/// The charge for one change in the feed, and for a reply without any.
const CHANGE_CHARGE: f64 = 1.0;

pub struct ChangingContainer {
    range_size: usize,
    /// Documents whose id, etag and `_ts` are overwritten as they are served.
    templates: Vec<Vec<u8>>,
    ranges: Vec<Mutex<Changes>>,
}

/// What has happened to one range.
#[derive(Default)]
struct Changes {
    lsn: usize,
    /// The LSN and the `_ts` of each updated document, and `None` for a deleted one.
    by_number: BTreeMap<usize, Option<(usize, usize)>>,
}

/// A document's number in its range, and its `_ts`.
type Version = (usize, usize);

impl ChangingContainer {
    pub fn new(config: ServerConfig) -> Self {
        Self {
            range_size: config.documents / config.ranges,
            templates: (0..DISTINCT_DOCUMENTS)
                .map(|it| stored_order(it).to_string().into_bytes())
                .collect(),
            ranges: (0..config.ranges).map(|_| Mutex::default()).collect(),
        }
    }

    /// Updates and deletes documents that have not been changed before, chosen at random.
    pub fn change(&self, updates: usize, deletes: usize) -> Result {
        let now = usize::try_from(chrono::Utc::now().timestamp())?;
        for at in 0..updates + deletes {
            let mut changes = self.ranges[at % self.ranges.len()]
                .lock()
                .map_err(|_| "poisoned")?;
            changes.lsn += 1;
            let mut random = fastrand::Rng::with_seed((at + changes.lsn) as u64);
            let mut numbers = std::iter::repeat_with(|| random.usize(..self.range_size));
            let number = numbers
                .find(|it| !changes.by_number.contains_key(it))
                .ok_or("none left")?;
            let change = (at < updates).then_some((changes.lsn, now));
            changes.by_number.insert(number, change);
        }
        Ok(())
    }

    /// Answers a request for documents. Returns the response and its charge.
    pub fn serve(&self, head: &Parts, body: &[u8]) -> Result<(Response, f64)> {
        let header = |name: &str| head.headers.get(name)?.to_str().ok();
        let number = |name: &str| header(name)?.trim_matches('"').parse::<usize>().ok();
        let range = number("x-ms-documentdb-partitionkeyrangeid").ok_or("no range")?;
        let changes = self.ranges[range].lock().map_err(|_| "poisoned")?;
        let max_items = number("x-ms-max-item-count")
            .unwrap_or(100)
            .min(MAX_PAGE_DOCUMENTS);
        let mut response = Response::builder()
            .header("content-type", "application/json")
            .header("x-ms-documentdb-partitionkeyrangeid", range)
            .header("lsn", changes.lsn);
        let (results, count, charge) = match header("a-im") {
            Some("Full-Fidelity Feed") => {
                return Ok((
                    response.status(StatusCode::BAD_REQUEST).body("{}".into())?,
                    0.0,
                ));
            }
            Some(_) => {
                let (versions, lsn) =
                    changes.after(number("if-none-match").unwrap_or(changes.lsn), max_items);
                response = response.header("etag", format!("\"{lsn}\""));
                if versions.is_empty() {
                    response = response.status(StatusCode::NOT_MODIFIED);
                }
                (
                    self.documents(range, &versions),
                    versions.len(),
                    CHANGE_CHARGE * versions.len().max(1) as f64,
                )
            }
            None => {
                let query: Value = serde_json::from_slice(body)?;
                let (text, from) = (
                    query["query"].as_str().ok_or("no query")?,
                    number("x-ms-continuation").unwrap_or(0),
                );
                let mut matches = self.matches(range, &changes, &query, from);
                if text.contains("COUNT(1)") {
                    (matches.count().to_string().into_bytes(), 1, PAGE_CHARGE)
                } else {
                    let versions: Vec<Version> = matches.by_ref().take(max_items).collect();
                    if let Some((next, _)) = matches.next() {
                        response = response.header("x-ms-continuation", next);
                    }
                    (
                        self.documents(range, &versions),
                        versions.len(),
                        PAGE_CHARGE + DOCUMENT_CHARGE * versions.len() as f64,
                    )
                }
            }
        };
        let body = match count {
            0 if header("a-im").is_some() => Vec::new(),
            _ => [
                br#"{"_rid":"","Documents":["#,
                &results[..],
                format!(r#"],"_count":{count}}}"#).as_bytes(),
            ]
            .concat(),
        };
        let response = response
            .header("x-ms-item-count", count)
            .header("x-ms-request-charge", charge.to_string());
        Ok((response.body(body.into())?, charge))
    }

    /// Returns the documents from the number `from` on that a query's bounds on `_ts` and its list of
    /// ids allow.
    fn matches(
        &self,
        range: usize,
        changes: &Changes,
        query: &Value,
        from: usize,
    ) -> impl Iterator<Item = Version> + use<> {
        let text = query["query"].as_str().unwrap_or_default();
        let bound = |operator: &str| {
            text.split_once(operator)?
                .1
                .split(' ')
                .next()?
                .parse::<usize>()
                .ok()
        };
        let seconds: Range<usize> =
            bound("c._ts >= ").unwrap_or(0)..bound("c._ts < ").unwrap_or(usize::MAX);
        let first_at = |ts: usize| {
            ts.saturating_sub(FIRST_TS)
                .saturating_mul(DOCUMENTS_PER_SECOND)
                .min(self.range_size)
        };
        let parameters = query["parameters"].as_array().into_iter().flatten();
        let ids: Vec<usize> = parameters
            .filter_map(|it| {
                it["value"]
                    .as_str()?
                    .strip_prefix("order-")?
                    .parse::<usize>()
                    .ok()?
                    .checked_sub(range * self.range_size)
            })
            .collect();
        let mut unchanged = first_at(seconds.start).max(from)..first_at(seconds.end);
        if let (Some(first), Some(last)) = (ids.iter().min(), ids.iter().max()) {
            unchanged = from.max(*first)..last + 1;
        }
        // In the order of their numbers: each changed document, after the unchanged ones before it.
        let (mut runs, mut next) = (Vec::new(), unchanged.start);
        for (&number, change) in changes.by_number.range(from..) {
            let updated = change
                .map(|(_, ts)| (number, ts))
                .filter(|(_, ts)| seconds.contains(ts));
            runs.push((next..number.min(unchanged.end), updated));
            next = next.max(number + 1);
        }
        runs.push((next..unchanged.end, None));
        let as_loaded = |number| (number, FIRST_TS + number / DOCUMENTS_PER_SECOND);
        (runs
            .into_iter()
            .flat_map(move |(run, updated)| run.map(as_loaded).chain(updated)))
        .filter(move |(number, _)| ids.is_empty() || ids.contains(number))
    }

    /// Returns the documents' JSON, with commas between them.
    fn documents(&self, range: usize, versions: &[Version]) -> Vec<u8> {
        let mut json = Vec::with_capacity(versions.len() * 700);
        for (number, ts) in versions {
            let (id, start) = (
                range * self.range_size + number,
                json.len() + r#"{"id":"order-"#.len(),
            );
            json.extend(&self.templates[id % DISTINCT_DOCUMENTS]);
            json[start..start + 8].copy_from_slice(format!("{id:08}").as_bytes());
            json.truncate(json.len() - system_properties(FIRST_TS).len());
            json.extend(system_properties(*ts).as_bytes());
            json.push(b',');
        }
        json.pop();
        json
    }
}

/// The end of a document, from the last ten digits of its etag on.
fn system_properties(ts: usize) -> String {
    format!(r#"{ts}\"","_attachments":"attachments/","_ts":{ts}}}"#)
}

impl Changes {
    /// Returns a page of the feed after an LSN, and the LSN after it.
    fn after(&self, from: usize, max_items: usize) -> (Vec<Version>, usize) {
        let updates = self
            .by_number
            .iter()
            .filter_map(|(number, change)| change.map(|(lsn, ts)| (lsn, (*number, ts))));
        let mut updates: Vec<(usize, Version)> = updates.filter(|(lsn, _)| *lsn > from).collect();
        updates.sort_unstable();
        let end = updates.get(max_items).map_or(self.lsn, |(lsn, _)| lsn - 1);
        (
            updates
                .into_iter()
                .take(max_items)
                .map(|(_, version)| version)
                .collect(),
            end,
        )
    }
}
