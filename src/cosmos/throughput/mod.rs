//! Throughput control: holding requests to a rate of request units, requests or bytes.

mod budget;
mod global;
mod group;
mod limiter;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::budget::Budget;
pub(super) use self::group::Groups;
pub(crate) use self::group::check_options;
use self::limiter::Limiter;
use super::account::CosmosAccount;
use super::container::Container;
use super::reply::Reply;
use crate::error::Result;
use crate::options::key;

const MEGABYTE: f64 = 1024.0 * 1024.0;

/// What a request is about to ask for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum RequestSize {
    /// At most this many documents.
    Read(usize),
    Write {
        items: usize,
        bytes: usize,
    },
    /// A call that will probably find the query ended, and send nothing. If it does send, the
    /// wait comes afterwards.
    Unlikely,
}

impl RequestSize {
    pub(super) fn is_write(self) -> bool {
        matches!(self, Self::Write { .. })
    }
}

/// The limits that one channel's requests are under.
#[derive(Debug, Default)]
pub(crate) struct Pacer {
    budget: Option<Arc<Budget>>,
    reads: Option<Arc<Limiter>>,
    read_bytes: Option<Arc<Limiter>>,
    written_bytes: Option<Arc<Limiter>>,
}

/// Leave to send one request.
pub(super) struct Permit<'a> {
    pacer: &'a Pacer,
    request_size: RequestSize,
    request_units: f64,
    read_bytes: f64,
}

impl Pacer {
    pub(super) async fn new(account: &CosmosAccount, container: &Arc<Container>) -> Result<Self> {
        let groups = &account.pool.groups;
        let (read, write) = (account.options.read(), account.options.write());
        let limiter = |key, rate: Option<f64>, unit: f64| {
            rate.map(|rate| groups.limiter(container, key, rate * unit))
        };
        Ok(Self {
            budget: groups.budget(account, container).await?,
            reads: limiter(key::READS_PER_SECOND, read.reads_per_second, 1.0),
            read_bytes: limiter(key::READ_MEGABYTES, read.megabytes_per_second, MEGABYTE),
            written_bytes: limiter(key::WRITE_MEGABYTES, write.megabytes_per_second, MEGABYTE),
        })
    }

    pub(super) fn page_size(&self, most: usize) -> usize {
        self.budget
            .as_ref()
            .map_or(most, |budget| budget.page_size().min(most))
    }

    pub(crate) fn batch_size(&self, most: usize) -> usize {
        self.budget
            .as_ref()
            .map_or(most, |budget| budget.batch_size().min(most))
    }

    pub(super) async fn admit(&self, request_size: RequestSize) -> Permit<'_> {
        let mut permit = Permit {
            pacer: self,
            request_size,
            request_units: 0.0,
            read_bytes: 0.0,
        };
        match request_size {
            RequestSize::Unlikely => return permit,
            RequestSize::Write { bytes, .. } => drop(take(&self.written_bytes, bytes as f64).await),
            RequestSize::Read(items) => {
                take(&self.reads, 1.0).await;
                // A guess at a page's size keeps many ranges from all starting at once.
                let guess = self
                    .read_bytes
                    .as_ref()
                    .map_or(0.0, |limiter| limiter.rate().min(items as f64 * 512.0));
                permit.read_bytes = take(&self.read_bytes, guess).await;
            }
        }
        if let Some(budget) = &self.budget {
            permit.request_units = budget.limiter.take(|| budget.estimate(request_size)).await;
        }
        permit
    }
}

async fn take(limiter: &Option<Arc<Limiter>>, amount: f64) -> f64 {
    match limiter {
        Some(limiter) => limiter.take(|| amount).await,
        None => 0.0,
    }
}

impl Permit<'_> {
    /// Replaces the estimates with what the request did cost.
    pub(super) async fn settle(self, reply: &Reply) {
        let Self {
            pacer,
            request_size,
            ..
        } = self;
        if let Some(limiter) = pacer
            .read_bytes
            .as_ref()
            .filter(|_| !request_size.is_write())
        {
            limiter.add_cost(reply.documents().size() as f64 - self.read_bytes);
        }
        if let Some(budget) = &pacer.budget {
            if reply.status.is_success() {
                budget.learn(
                    request_size,
                    reply.charge(),
                    reply.headers.item_count.unwrap_or(0) as usize,
                );
            }
            budget.limiter.add_cost(reply.charge() - self.request_units);
        }
        if request_size == RequestSize::Unlikely {
            take(&pacer.reads, 1.0).await;
            take(&pacer.read_bytes, 0.0).await;
            if let Some(budget) = &pacer.budget {
                budget.limiter.take(|| 0.0).await;
            }
        }
    }
}
