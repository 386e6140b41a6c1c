//! Decodes a page into a batch, and reports the values that did not fit their columns.

use datafusion::arrow::array::RecordBatch;
use datafusion::execution::memory_pool::MemoryReservation;

use crate::cosmos::{Counter, DocumentClient, Location, Meter, Page, StatementState};
use crate::error::{Error, Result};
use crate::json::DecodeOptions;
use crate::json::decode::Decoder;

/// The container that documents come from, and the statement that is told of their misfits.
#[derive(Clone, Copy)]
pub(crate) struct DecodeContext<'a> {
    pub(crate) location: &'a Location,
    pub(crate) options: DecodeOptions,
    pub(crate) statement: &'a StatementState,
    pub(crate) meter: &'a Meter,
}

impl<'a> From<&'a DocumentClient> for DecodeContext<'a> {
    fn from(client: &'a DocumentClient) -> Self {
        Self {
            location: &client.container.location,
            options: DecodeOptions::new(&client.options),
            statement: &client.statement,
            meter: &client.meter,
        }
    }
}

/// Decodes a page within the memory pool's limit. It warns of misfits, and of timestamps that seem
/// to be in another unit than microseconds.
pub(crate) fn decode(
    decoder: &Decoder,
    client: &DocumentClient,
    page: &Page,
    memory: &MemoryReservation,
) -> Result<RecordBatch> {
    decode_in(client.into(), decoder, page, memory)
}

/// Like [`decode`], for documents that no client has fetched.
pub(crate) fn decode_in(
    context: DecodeContext<'_>,
    decoder: &Decoder,
    page: &Page,
    memory: &MemoryReservation,
) -> Result<RecordBatch> {
    let location = context.location;
    let reservation = memory.new_empty();
    let try_reserve = |bytes: usize| reservation.try_resize(bytes).is_ok();
    let decoded = decoder.decode_with_reservation(&page.documents, page.count, &try_reserve);
    let (batch, findings) =
        decoded.map_err(|error| Error::Data(format!("in {location}, {error}")))?;
    for misfit in &findings.misfits {
        report_misfits(context, &misfit.column, misfit.count, || {
            misfit.describe(&page.documents)
        });
    }
    for finding in &findings.suspect_timestamps {
        context.statement.warn_once(format!("unit {location} {}", finding.column), || {
            format!(
                "in {location}, {}, which as microseconds is in January 1970. For milliseconds, \
                 set serialization.dateTimeConversionMode to AlwaysEpochMilliseconds; for seconds, \
                 declare the column as BIGINT and use to_timestamp",
                finding.describe(&page.documents)
            )
        });
    }
    Ok(batch)
}

/// Counts the misfits of a column, and warns of them once per statement. `example` describes one.
pub(crate) fn report_misfits(
    context: DecodeContext<'_>,
    column: &str,
    count: u64,
    example: impl FnOnce() -> String,
) {
    let location = context.location;
    context.meter.add(Counter::Misfits, count);
    context.statement.warn_once(misfit_subject(location, column), || {
        if let Some(cure) = context.options.misfit_cure {
            return format!("in {location}, {}, which reads as NULL. {cure}", example());
        }
        let consequence = if context.options.fails_at_misfits {
            "The statement fails if it reads such a value: declare the column as VARCHAR to keep \
             them"
        } else {
            "Such values read as NULL: declare the column as VARCHAR to keep them, or set \
             read.schemaConversionMode to Strict to fail"
        };
        format!("in {location}, {}. {consequence}", example())
    });
}

/// Whether the statement has already warned of a column's misfits.
pub(crate) fn has_reported_misfits(client: &DocumentClient, column: &str) -> bool {
    client
        .statement
        .has_warned(&misfit_subject(&client.container.location, column))
}

fn misfit_subject(location: &Location, column: &str) -> String {
    format!("misfit {location} {column}")
}
