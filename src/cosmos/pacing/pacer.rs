//! Makes a request wait until every rate limit that applies to it allows it.

use std::sync::Arc;

use super::budget::Budget;
use super::limiter::Limiter;
use super::request_size::RequestSize;
use crate::cosmos::transport::reply::Reply;

/// The size that is assumed for each document of a page until the page arrives.
const ESTIMATED_DOCUMENT_BYTES: f64 = 512.0;

/// The limits that one channel's requests are under.
#[derive(Debug, Default)]
pub(crate) struct Pacer {
    pub(crate) budget: Option<Arc<Budget>>,
    pub(crate) reads: Option<Arc<Limiter>>,
    pub(crate) read_bytes: Option<Arc<Limiter>>,
    pub(crate) written_bytes: Option<Arc<Limiter>>,
}

/// Leave to send one request.
pub(crate) struct Permit<'a> {
    pacer: &'a Pacer,
    request_size: RequestSize,
    request_units: f64,
    read_bytes: f64,
}

impl Pacer {
    pub(crate) fn page_size(&self, max_items: usize) -> usize {
        self.budget
            .as_ref()
            .map_or(max_items, |budget| budget.page_size().min(max_items))
    }

    pub(crate) fn batch_size(&self, max_items: usize) -> usize {
        self.budget
            .as_ref()
            .map_or(max_items, |budget| budget.batch_size().min(max_items))
    }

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
                // A guess at a page's size keeps many ranges from all starting at once.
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

async fn acquire_from(limiter: &Option<Arc<Limiter>>, amount: f64) -> f64 {
    match limiter {
        Some(limiter) => limiter.acquire(|| amount).await,
        None => 0.0,
    }
}

impl Permit<'_> {
    /// Replaces the estimates with what the request did cost.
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
