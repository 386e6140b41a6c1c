//! Makes a request wait until every rate limit that applies to it allows it.

use std::sync::Arc;

use super::budget::Budget;
use super::limiter::Limiter;
use super::request_size::RequestSize;
use crate::cosmos::transport::reply::Reply;

/// The size that is assumed for each document of a page until the page arrives.
const ESTIMATED_DOCUMENT_BYTES: f64 = 512.0;

/// The rate limits on the requests of one `DocumentClient`.
#[derive(Debug, Default)]
pub(crate) struct Pacer {
    /// Request units per second.
    pub(crate) budget: Option<Arc<Budget>>,
    /// Read requests per second.
    pub(crate) reads: Option<Arc<Limiter>>,
    /// Bytes read per second.
    pub(crate) read_bytes: Option<Arc<Limiter>>,
    /// Bytes written per second.
    pub(crate) written_bytes: Option<Arc<Limiter>>,
}

/// Permission to send one request, with the estimated amounts that were taken for it.
pub(crate) struct Permit<'a> {
    pacer: &'a Pacer,
    request_size: RequestSize,
    request_units: f64,
    read_bytes: f64,
}

impl Pacer {
    /// The number of documents to ask for: `max_items`, or fewer if the budget requires it.
    pub(crate) fn page_size(&self, max_items: usize) -> usize {
        self.budget
            .as_ref()
            .map_or(max_items, |budget| budget.page_size().min(max_items))
    }

    /// The number of operations to put in a batch: `max_items`, or fewer if the budget requires it.
    pub(crate) fn batch_size(&self, max_items: usize) -> usize {
        self.budget
            .as_ref()
            .map_or(max_items, |budget| budget.batch_size().min(max_items))
    }

    /// Waits until every limit allows the request, and takes its estimated cost from each.
    pub(crate) async fn acquire(&self, request_size: RequestSize) -> Permit<'_> {
        let mut permit = Permit {
            pacer: self,
            request_size,
            request_units: 0.0,
            read_bytes: 0.0,
        };
        match request_size {
            RequestSize::EndOfQuery => return permit,
            RequestSize::Write { bytes, .. } => {
                acquire_from(&self.written_bytes, bytes as f64).await;
            }
            RequestSize::Read(items) => {
                acquire_from(&self.reads, 1.0).await;
                // Taking an estimate now keeps the reads of many ranges from all starting at once.
                let estimate = self.read_bytes.as_ref().map_or(0.0, |limiter| {
                    limiter.rate().min(items as f64 * ESTIMATED_DOCUMENT_BYTES)
                });
                permit.read_bytes = acquire_from(&self.read_bytes, estimate).await;
            }
        }
        if let Some(budget) = &self.budget {
            permit.request_units = budget
                .limiter
                .acquire(|| budget.estimate(request_size))
                .await;
        }
        permit
    }
}

/// Takes `amount` from a limiter, if there is one, and returns what was taken.
async fn acquire_from(limiter: &Option<Arc<Limiter>>, amount: f64) -> f64 {
    match limiter {
        Some(limiter) => limiter.acquire(|| amount).await,
        None => 0.0,
    }
}

impl Permit<'_> {
    /// Corrects the estimates to the request's real cost. A request that did not wait before it was
    /// sent ([`RequestSize::EndOfQuery`]) waits here instead.
    pub(crate) async fn record_cost(self, reply: &Reply) {
        let Self {
            pacer,
            request_size,
            ..
        } = self;
        if let Some(limiter) = &pacer.read_bytes
            && !request_size.is_write()
        {
            limiter.add_cost(reply.documents().size() as f64 - self.read_bytes);
        }
        if let Some(budget) = &pacer.budget {
            if reply.status.is_success() {
                budget.record_cost(
                    request_size,
                    reply.charge(),
                    reply.headers.item_count.unwrap_or(0) as usize,
                );
            }
            budget.limiter.add_cost(reply.charge() - self.request_units);
        }
        if request_size == RequestSize::EndOfQuery {
            acquire_from(&pacer.reads, 1.0).await;
            acquire_from(&pacer.read_bytes, 0.0).await;
            if let Some(budget) = &pacer.budget {
                budget.limiter.acquire(|| 0.0).await;
            }
        }
    }
}
