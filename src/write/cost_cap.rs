//! Keeps a write within the cost cap. It refuses one that is known to cost more, and sizes the
//! requests of any other by what is left.

use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, stream};

use super::estimate::{MAX_WRITE_CHARGE, MIN_WRITE_CHARGE, WRITE_CHARGES};
use super::input::JobStream;
use super::job::{Job, JobKind};
use super::progress::WriteProgress;
use crate::cosmos::{DocumentClient, OperationType, Outcome};
use crate::options::OnBadRow;

/// The charge for finding that a document exists.
const MIN_READ_CHARGE: f64 = 1.0;
/// By those charges, each this many bytes of a body cost about as much as the smallest write.
const BYTES_PER_UNIT: usize = 8 * 1024;

/// The most memory for the jobs that are priced before the first one is sent.
const MAX_PRICED_BYTES: usize = 64 * 1024 * 1024;
/// The cap holds even if everything in flight costs this many times its estimate. The size of a
/// document that is patched or deleted is not known, and may be far from that of the last ones.
const SAFETY_FACTOR: f64 = 20.0;
/// The fraction of the cap by which the requests in flight may pass it.
const TOLERANCE: f64 = 0.1;
/// The part of a high charge that is still expected after each further reply.
const PEAK_DECAY: f64 = 0.8;

/// The least that a job can cost, so that a write which fits its cap is never refused.
fn least_charge(job: &Job, client: &DocumentClient) -> f64 {
    let skips_bad_rows = client.options.write().on_bad_row == OnBadRow::Continue;
    match &job.kind {
        // The statement has just read the document.
        JobKind::Update { .. } | JobKind::Delete if job.recomputes_on_conflict => MIN_WRITE_CHARGE,
        // No charge is documented for a row that the service refuses or finds no document for.
        _ if skips_bad_rows => 0.0,
        JobKind::Upsert | JobKind::Insert { .. } => {
            // The service's own encoding of a document can be much shorter than its text.
            let text = job.operation.body.iter();
            let kilobytes = text.filter(|byte| !byte.is_ascii_whitespace()).count() / 2 / 1024;
            let known = WRITE_CHARGES.iter().rfind(|(size, _)| *size <= kilobytes);
            known.map_or(MIN_WRITE_CHARGE, |(_, charge)| *charge)
        }
        JobKind::Patch(state)
            if state.patch.filter.is_none()
                && (state.patch.must_exist || state.patch.base.is_some()) =>
        {
            MIN_WRITE_CHARGE
        }
        _ if job.operation.operation_type == OperationType::Create => MIN_READ_CHARGE,
        _ => 0.0,
    }
}

/// Stops the write if these jobs are known to cost more than is left of its cap.
pub(super) fn check_jobs<'a>(
    client: &DocumentClient,
    progress: &mut WriteProgress,
    jobs: impl Iterator<Item = &'a Job>,
) {
    if let Some(cap) = client.cost_cap() {
        let add = |(rows, least), job| (rows + 1, least + least_charge(job, client));
        let (rows, least) = jobs.fold((0, 0.0), add);
        progress.stop_if_over_cap(rows, least, cap);
    }
}

/// Under a cap, reads a bounded input as far as memory allows, and stops the write as soon as its
/// jobs are known to cost too much. Returns the same jobs.
pub(super) async fn check_ahead(
    client: &DocumentClient,
    progress: &mut WriteProgress,
    memory: MemoryReservation,
    jobs: JobStream,
) -> JobStream {
    let Some(cap) = client.cost_cap() else {
        return jobs;
    };
    let (mut jobs, mut priced, mut least) = (jobs.fuse(), Vec::new(), 0.0);
    let mut has_memory = true;
    while has_memory && !progress.has_stopped() {
        match jobs.next().await {
            None => break,
            Some(Err(error)) => progress.stop(None, error),
            Some(Ok(row)) => {
                least += row.as_ref().map_or(0.0, |job| least_charge(job, client));
                let bytes = row.as_ref().map_or(size_of::<Job>(), |job| job.memory_size);
                has_memory = memory.size() < MAX_PRICED_BYTES && memory.try_grow(bytes).is_ok();
                priced.push((row, if has_memory { bytes } else { 0 }));
                progress.stop_if_over_cap(priced.len(), least, cap);
            }
        }
    }
    // The last pages may have been paid for after the last row.
    progress.stop_if_over_cap(priced.len(), least, cap);
    let release = move |(row, bytes)| {
        memory.shrink(bytes);
        Ok(row)
    };
    stream::iter(priced).map(release).chain(jobs).boxed()
}

/// Limits the operations that a write has in flight, by what is left of the cap and by what the
/// earlier ones have cost. Without a cap it limits nothing.
///
/// Operations are measured in units. One unit is an operation with a small body or none.
pub(super) struct InFlightLimit {
    client: Arc<DocumentClient>,
    in_flight: usize,
    /// The units that the service has carried out.
    answered: usize,
    /// The client's charge before the first of them, and after the last.
    first_charge: f64,
    last_charge: f64,
    /// The highest recent charge for a unit.
    peak: f64,
}

fn units(job: &Job) -> usize {
    1 + job.operation.body.len() / BYTES_PER_UNIT
}

impl InFlightLimit {
    pub(super) fn new(client: &Arc<DocumentClient>) -> Self {
        let charge = client.meter.usage().request_charge;
        Self {
            client: Arc::clone(client),
            in_flight: 0,
            answered: 0,
            first_charge: charge,
            last_charge: charge,
            peak: 0.0,
        }
    }

    /// How many of these jobs may be sent now, or `usize::MAX` if all may. One always may if
    /// nothing is in flight.
    pub(super) fn affordable<'a>(&self, mut jobs: impl Iterator<Item = &'a Job>) -> usize {
        let Some(cap) = self.client.cost_cap() else {
            return usize::MAX;
        };
        let spending = &self.client.statement.spending;
        let room = (spending.left_of(cap) - spending.reserved()).max(0.0) + cap * TOLERANCE;
        // The average starts from one write of the largest document, so that the write starts small.
        let average =
            (MAX_WRITE_CHARGE + self.last_charge - self.first_charge) / (1 + self.answered) as f64;
        let unit_charge = average.max(self.peak).max(MIN_WRITE_CHARGE);
        let (most, mut total) = (room / SAFETY_FACTOR / unit_charge, self.in_flight);
        let is_too_many = |job| {
            total += units(job);
            total as f64 > most
        };
        let count = jobs.position(is_too_many).unwrap_or(usize::MAX);
        count.max(usize::from(self.is_idle()))
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight == 0
    }

    /// Counts the jobs of a request as in flight.
    pub(super) fn start(&mut self, jobs: &[Job]) {
        self.in_flight += jobs.iter().map(units).sum::<usize>();
    }

    /// Ends a request, and learns from its charge. `outcomes` is empty if it failed as a whole.
    pub(super) fn finish(&mut self, jobs: &[Job], outcomes: &[Outcome]) {
        self.in_flight -= jobs.iter().map(units).sum::<usize>();
        // An operation that was throttled, say, was free, which says nothing of the next one.
        let answered: usize = (jobs.iter().zip(outcomes))
            .filter(|(_, Outcome { status, .. })| status.is_success() || status.is_document_error())
            .map(|(job, _)| units(job))
            .sum();
        if answered > 0 {
            let charge = self.client.meter.usage().request_charge;
            let unit_charge = (charge - self.last_charge) / answered as f64;
            self.peak = unit_charge.max(self.peak * PEAK_DECAY);
            self.answered += answered;
            self.last_charge = charge;
        }
    }
}
