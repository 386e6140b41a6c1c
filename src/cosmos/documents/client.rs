//! The client that every request for documents goes through. It applies the rate limits and the
//! cost cap, counts the cost and writes the diagnostics log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use azure_data_cosmos_driver::models::SessionToken;
use bytes::Bytes;

use super::admission::{Admission, Gate};
use super::diagnostics::DiagnosticsLog;
use super::metrics::{documents_loaded, suggested_indexes};
use super::operation::{Operation, OperationType};
use super::page::{Page, RangeLsn};
use crate::cosmos::container::Container;
use crate::cosmos::pacing::pacer::Pacer;
use crate::cosmos::range::{HashRange, PartitionKeyRange};
use crate::cosmos::session_tokens::SessionTokens;
use crate::cosmos::statement::StatementState;
use crate::cosmos::status::Status;
use crate::cosmos::transport::reply::Reply;
use crate::cosmos::transport::rest::{Access, HeaderList};
use crate::cosmos::transport::retry::RetryPolicy;
use crate::cosmos::transport::retry_loop::Retry;
use crate::cosmos::usage::{Counter, Meter, to_milli_ru};
use crate::error::{Result, invalid};
use crate::json::documents::Documents;
use crate::options::{CosmosOptions, key};

/// Sends the requests of one plan node to one container.
pub(crate) struct DocumentClient {
    pub(crate) container: Arc<Container>,
    pub(crate) options: CosmosOptions,
    pub(crate) meter: Arc<Meter>,
    pub(crate) statement: Arc<StatementState>,
    pub(crate) pacer: Pacer,
    pub(in crate::cosmos) session_tokens: Arc<SessionTokens>,
    pub(in crate::cosmos) gate: Gate,
}

impl DocumentClient {
    /// A client with no rate limits, whose cost and session tokens are not shared with any other.
    pub(crate) fn unmetered(container: &Arc<Container>, options: CosmosOptions) -> Self {
        let statement = Arc::<StatementState>::default();
        Self {
            container: Arc::clone(container),
            gate: Gate::new(&statement.spending, options.statement().cost_cap),
            options,
            meter: Arc::default(),
            statement,
            pacer: Pacer::default(),
            session_tokens: Arc::default(),
        }
    }

    /// The cost cap that applies to this client's requests.
    pub(crate) fn cost_cap(&self) -> Option<f64> {
        self.gate.cost_cap()
    }

    /// Waits for the rate limits, runs `request` and records its cost. `request` gives `None` if it
    /// had nothing to send, as at the end of a query. A failed request is returned as a `Reply`:
    /// the result is an error only if the cost cap has been reached, or the statement cancelled.
    pub(super) async fn send_optional(
        &self,
        admission: Admission<'_>,
        request: impl Future<Output = Option<Reply>>,
    ) -> Result<Option<Reply>> {
        let request_size = admission.request_size;
        let permit = (self.statement)
            .unless_cancelled(self.pacer.acquire(request_size))
            .await?;
        // Other requests may have reached the cap while this one waited.
        let admission = self.gate.check_cap(admission).await?;
        let started = Instant::now();
        let Some(reply) = request.await else {
            return Ok(None);
        };

        let charge = reply.charge();
        self.meter.add(Counter::Requests, 1);
        self.gate.record(admission, &reply);
        self.meter.add(Counter::MilliRu, to_milli_ru(charge));
        self.diagnostics()
            .request(request_size, &reply, started.elapsed());
        permit.record_cost(&reply).await;
        Ok(Some(reply))
    }

    /// Like [`Self::send_optional`], for a request that is always sent.
    pub(super) async fn send(
        &self,
        admission: Admission<'_>,
        request: impl Future<Output = Reply>,
    ) -> Result<Reply> {
        Ok(self
            .send_optional(admission, async { Some(request.await) })
            .await?
            .unwrap_or_default())
    }

    /// Fails if a PREVIEW is about to send a write, so that no mistake in a dry run can.
    pub(super) fn check_may_send(&self, operation: &Operation) -> Result<()> {
        if self.options.is_preview && operation.operation_type != OperationType::Read {
            return Err(invalid!("PREVIEW has stopped, since it was about to write"));
        }
        Ok(())
    }

    /// The retry policy for this client's reads.
    pub(crate) fn retry_policy(&self) -> RetryPolicy {
        self.container.account_client.retry_policy(&self.options)
    }

    /// Creates the retry state for a new read.
    pub(crate) fn retry(&self) -> Retry {
        Retry::new(self.retry_policy())
    }

    /// Waits as the retry policy says. Returns whether to send the request again.
    pub(crate) async fn wait_for_retry(&self, retry: &mut Retry, reply: &Reply) -> bool {
        self.container
            .account_client
            .wait_for_retry(retry, reply, &self.meter)
            .await
    }

    /// Tells the user of a pause that the caller is about to make, if it is for an outage.
    pub(crate) fn report_pause(&self, status: Status, pause: Duration) {
        self.container
            .account_client
            .reachability
            .report_pause(status, pause);
    }

    /// Counts and logs the documents of a reply, and returns them as a page. Fails if the statement
    /// has now exceeded its cost cap.
    pub(crate) async fn record_page(
        &self,
        reply: &Reply,
        documents: Documents,
        hash_range: &HashRange,
    ) -> Result<Page> {
        if let Some(token) = session_token(reply)
            && self.container.split_by_range(hash_range).len() == 1
        {
            (self.session_tokens.of_all_requests).record(&self.container, hash_range, token);
        }
        let documents = self.with_valid_strings(documents);
        let count = match (&documents, reply.headers.item_count) {
            (Documents::Page(_), Some(count)) => count as usize,
            _ => documents.split()?.len(),
        };
        self.meter.add(Counter::Documents, count as u64);
        self.meter.add(Counter::Bytes, documents.size() as u64);
        let loaded = documents_loaded(reply);
        self.meter
            .add(Counter::Loaded, loaded.unwrap_or(count) as u64);
        for index in suggested_indexes(reply) {
            let advice = format!(
                "{} may be cheaper to query with {index}",
                self.container.location
            );
            self.statement.warn_once(advice.clone(), || advice.clone());
            self.meter.add_index_advice(&advice);
        }
        self.diagnostics()
            .page(reply, &documents, count, hash_range)?;
        (self.statement.spending)
            .check_not_exceeded(self.cost_cap())
            .await?;
        Ok(Page {
            documents,
            count,
            charge: reply.charge(),
            loaded,
            replica: range_lsn(reply),
        })
    }

    /// Repairs the strings that the service should never have stored, and warns if that changes one.
    fn with_valid_strings(&self, documents: Documents) -> Documents {
        let Some(repaired) = documents.repair_strings() else {
            return documents;
        };
        if let Some(document) = documents.first_with_bad_bytes() {
            let location = &self.container.location;
            self.statement.warn_once(format!("UTF-8 {location}"), || {
                format!(
                    "{document} in {location} has bytes that are not UTF-8. Such bytes read as \
                     U+FFFD, and a copy gets that too: SET the property to mend it"
                )
            });
        }
        repaired
    }

    fn diagnostics(&self) -> DiagnosticsLog<'_> {
        DiagnosticsLog {
            container: &self.container,
            options: &self.options,
        }
    }

    /// Stores the session token of a write, so that later reads of those keys see it.
    pub(crate) fn record_session_token(&self, written: &HashRange, reply: &Reply) {
        if let Some(token) = session_token(reply) {
            for known in [
                &self.session_tokens.of_writes,
                &self.session_tokens.of_all_requests,
            ] {
                known.record(&self.container, written, token);
            }
        }
    }

    /// The number of documents to ask for: `max_items`, or fewer if a `read.maxItemCount` that the
    /// user has set, or the budget, requires it.
    pub(crate) fn page_size(&self, max_items: usize) -> usize {
        /// Even of the smallest results, more are too many for one batch.
        const MAX_PAGE_SIZE: usize = 100_000;
        let limit = if self.options.is_set(key::PAGE_SIZE) {
            self.options.read().page_size
        } else {
            MAX_PAGE_SIZE
        };
        self.pacer.page_size(max_items.min(limit)).max(1)
    }

    /// How many documents like those of `last` each of `queries` concurrent queries can ask for,
    /// within what is left of the cost cap and within the limit on bytes a second.
    pub(crate) fn affordable_documents(&self, last: &Page, queries: usize) -> usize {
        /// A page of each query may take this many seconds of the limit on bytes.
        const SECONDS_PER_PAGE: f64 = 0.25;
        let by_cap =
            (self.cost_cap()).map(|cap| self.statement.spending.left_of(cap) / last.charge);
        let by_rate = (self.pacer.read_bytes.as_ref())
            .map(|limit| limit.rate() * SECONDS_PER_PAGE / last.documents.size() as f64);
        let pages = by_cap
            .into_iter()
            .chain(by_rate)
            .fold(f64::INFINITY, f64::min);
        (pages * last.count as f64 / queries.max(1) as f64) as usize
    }

    /// Posts to one range over the REST API. Callers pass the future to [`Self::send`].
    pub(super) async fn post(
        &self,
        access: Access,
        range: &PartitionKeyRange,
        mut headers: HeaderList,
        body: Bytes,
    ) -> Reply {
        let container = &self.container;
        headers.push(("x-ms-documentdb-partitionkeyrangeid", range.id.clone()));
        headers.push((
            "x-ms-cosmos-intended-collection-rid",
            container.rid().to_owned(),
        ));
        let rest = &container.account_client.rest;
        rest.post(&container.location, access, headers, body).await
    }
}

/// The range that answered, and its LSN. A session token begins with its range's id.
fn range_lsn(reply: &Reply) -> Option<RangeLsn> {
    let in_token = || {
        let token = session_token(reply)?.as_str();
        Some(token.split_once(':').filter(|_| !token.contains(','))?.0)
    };
    let range_id = reply.headers.partition_key_range_id.as_deref();
    Some(RangeLsn {
        range_id: range_id.or_else(in_token)?.to_owned(),
        lsn: reply.headers.lsn?,
    })
}

fn session_token(reply: &Reply) -> Option<&SessionToken> {
    (reply.headers.session_token.as_ref()).filter(|token| !token.as_str().is_empty())
}
