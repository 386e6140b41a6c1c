//! Lets a request go only if the cost cap has room for it, and makes a page smaller if need be.
//!
//! Reads are estimated here. A write sizes its own requests, in `write/cost_cap.rs`.

use std::sync::{Arc, Mutex};

use crate::cosmos::pacing::request_size::RequestSize;
use crate::cosmos::spending::{Reservation, Spending};
use crate::cosmos::transport::reply::Reply;
use crate::error::Result;
use crate::lock::lock;
use crate::query::cost::{CostModel, PAGE_CHARGE};

/// The documented charge for reading the largest document. A point read's size is never known.
const MAX_POINT_READ_CHARGE: f64 = 292.0;
/// A smaller page would cost hardly less.
const MIN_PAGE_SIZE: usize = 10;
/// A page that is not full says little about what a document costs, unless it costs more than this.
const EXPENSIVE_PAGE: f64 = 20.0;
/// Documents are taken to be small until a page has been read, since needless pages cost RU too.
const INITIAL_MODEL: CostModel = CostModel {
    document_bytes: 256,
};

/// A request that may be sent.
pub(super) struct Admission<'a> {
    pub(super) request_size: RequestSize,
    /// The estimate that its reply improves.
    item_charge: &'a Mutex<f64>,
    _reservation: Reservation<'a>,
}

/// Admits the requests of one client under its statement's cost cap.
pub(crate) struct Gate {
    spending: Arc<Spending>,
    /// The cap in the client's own options.
    own_cap: Option<f64>,
    /// What each document is expected to add to the charge of a page.
    document_charge: Mutex<f64>,
    /// The same for each change in the feed, which is priced like a point read.
    change_charge: Mutex<f64>,
}

impl Gate {
    pub(in crate::cosmos) fn new(spending: &Arc<Spending>, own_cap: Option<f64>) -> Self {
        Self {
            spending: Arc::clone(spending),
            own_cap,
            document_charge: Mutex::new(INITIAL_MODEL.charge(0, 1)),
            change_charge: Mutex::new(1.0),
        }
    }

    /// The cost cap that applies to the client's requests.
    pub(super) fn cost_cap(&self) -> Option<f64> {
        self.spending.cap(self.own_cap)
    }

    /// Ends a request: its charge takes the place of its reservation, and improves the estimates.
    pub(super) fn record(&self, admission: Admission<'_>, reply: &Reply) {
        let request_size = admission.request_size;
        self.spending.add_charge(reply.charge());
        if let (RequestSize::Read(asked), Some(count)) = (request_size, reply.headers.item_count)
            && (count as usize >= asked.max(MIN_PAGE_SIZE) || reply.charge() > EXPENSIVE_PAGE)
        {
            let for_documents = (reply.charge() - PAGE_CHARGE).max(0.0);
            *lock(admission.item_charge) = for_documents / f64::from(count.max(1));
        }
    }

    /// Admits a request that is not for a page.
    pub(super) async fn admit(&self, request_size: RequestSize) -> Result<Admission<'_>> {
        let estimate = match request_size {
            RequestSize::Read(_) => MAX_POINT_READ_CHARGE,
            RequestSize::Write { .. } | RequestSize::EndOfQuery => 0.0,
        };
        let admission = Admission {
            request_size,
            item_charge: &self.document_charge,
            _reservation: self.spending.reserve(estimate, self.cost_cap()).await,
        };
        self.check_cap(admission).await
    }

    /// Admits the request for a page, and returns how many documents to ask for: `wanted`, or
    /// fewer if the cap requires it.
    pub(super) async fn admit_page(&self, wanted: usize) -> Result<(usize, Admission<'_>)> {
        self.admit_items(wanted, &self.document_charge).await
    }

    /// Like [`Self::admit_page`], for a page of the change feed.
    pub(super) async fn admit_changes(&self, wanted: usize) -> Result<(usize, Admission<'_>)> {
        self.admit_items(wanted, &self.change_charge).await
    }

    async fn admit_items<'a>(
        &'a self,
        wanted: usize,
        item_charge: &'a Mutex<f64>,
    ) -> Result<(usize, Admission<'a>)> {
        let each = *lock(item_charge);
        let estimate = PAGE_CHARGE + wanted as f64 * each;
        let reservation = self.spending.reserve(estimate, self.cost_cap()).await;
        let size = reservation.if_less_than(estimate).map_or(wanted, |left| {
            let affordable = ((left - PAGE_CHARGE) / each) as usize;
            affordable.max(MIN_PAGE_SIZE).min(wanted)
        });
        let admission = Admission {
            request_size: RequestSize::Read(size),
            item_charge,
            _reservation: reservation,
        };
        Ok((size, self.check_cap(admission).await?))
    }

    /// Fails if nothing is left of the cost cap for a request.
    pub(super) async fn check_cap<'a>(&self, admission: Admission<'a>) -> Result<Admission<'a>> {
        let is_stopped_by = |cap: &f64| match admission.request_size {
            // This probably sends nothing, so a query may cost exactly its cap.
            RequestSize::EndOfQuery => self.spending.spent() > *cap,
            _ => !self.spending.has_room(*cap),
        };
        let Some(cap) = self.cost_cap().filter(is_stopped_by) else {
            return Ok(admission);
        };
        drop(admission);
        Err(self.spending.cap_error(cap).await)
    }
}
