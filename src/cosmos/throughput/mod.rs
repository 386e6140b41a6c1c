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
pub(crate) enum Demand {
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

impl Demand {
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
pub(super) struct Ticket<'a> {
    pacer: &'a Pacer,
    demand: Demand,
    request_units: f64,
    read_bytes: f64,
}

impl Pacer {
    pub(super) async fn new(account: &CosmosAccount, container: &Arc<Container>) -> Result<Self> {
        let groups = &account.pool.groups;
        let limiter = |key, unit: f64| {
            account
                .options
                .number(key)
                .map(|rate: f64| groups.limiter(container, key, rate * unit))
        };
        Ok(Self {
            budget: groups.budget(account, container).await?,
            reads: limiter(key::READS_PER_SECOND, 1.0),
            read_bytes: limiter(key::READ_MEGABYTES, MEGABYTE),
            written_bytes: limiter(key::WRITE_MEGABYTES, MEGABYTE),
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

    pub(super) async fn admit(&self, demand: Demand) -> Ticket<'_> {
        let mut ticket = Ticket {
            pacer: self,
            demand,
            request_units: 0.0,
            read_bytes: 0.0,
        };
        match demand {
            Demand::Unlikely => return ticket,
            Demand::Write { bytes, .. } => drop(take(&self.written_bytes, bytes as f64).await),
            Demand::Read(items) => {
                take(&self.reads, 1.0).await;
                // A guess at a page's size keeps many ranges from all starting at once.
                let guess = self
                    .read_bytes
                    .as_ref()
                    .map_or(0.0, |limiter| limiter.rate().min(items as f64 * 512.0));
                ticket.read_bytes = take(&self.read_bytes, guess).await;
            }
        }
        if let Some(budget) = &self.budget {
            ticket.request_units = budget.limiter.take(|| budget.estimate(demand)).await;
        }
        ticket
    }
}

async fn take(limiter: &Option<Arc<Limiter>>, amount: f64) -> f64 {
    match limiter {
        Some(limiter) => limiter.take(|| amount).await,
        None => 0.0,
    }
}

impl Ticket<'_> {
    /// Replaces the estimates with what the request did cost.
    pub(super) async fn settle(self, reply: &Reply) {
        let Self { pacer, demand, .. } = self;
        if let Some(limiter) = pacer.read_bytes.as_ref().filter(|_| !demand.is_write()) {
            limiter.add_cost(reply.documents().size() as f64 - self.read_bytes);
        }
        if let Some(budget) = &pacer.budget {
            if reply.status.is_success() {
                budget.learn(
                    demand,
                    reply.charge(),
                    reply.headers.item_count.unwrap_or(0) as usize,
                );
            }
            budget.limiter.add_cost(reply.charge() - self.request_units);
        }
        if demand == Demand::Unlikely {
            take(&pacer.reads, 1.0).await;
            take(&pacer.read_bytes, 0.0).await;
            if let Some(budget) = &pacer.budget {
                budget.limiter.take(|| 0.0).await;
            }
        }
    }
}
