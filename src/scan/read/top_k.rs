//! Reads the rows of one range that can be among the first k.
//!
//! The service is asked to sort only the values that have the column's own JSON type. It could drop
//! or misplace the others, so separate queries fetch them.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use futures::{StreamExt, stream};

use super::pages::{FetchStream, Fetched, Reader, RemainingRows, stream_with_reservation};
use crate::cosmos::{Page, PartialResults};
use crate::error::{Error, Result};
use crate::json::EXACT_INTEGER_LIMIT;
use crate::json::decode::{Output, Source};
use crate::query::predicate::{Comparison, Kind, Predicate, Test};
use crate::query::property::Shape;
use crate::query::value::sorts_same_in_utf16;
use crate::scan::spec::Scan;
use crate::scan::tasks::QueryTask;
use crate::scan::top_k::TopK;

/// An unsorted query for rows that the sorted query may have missed.
struct ExtraQuery {
    /// The condition to add to the task's predicate.
    condition: Predicate,
    /// The number of rows that is enough, or `None` if all are needed.
    limit: Option<usize>,
}

/// Fetches a superset of the first k rows of one task. If the sorted query is refused or its result
/// does not fit in memory, it fetches all the task's documents.
pub(super) async fn fetch(
    reader: Arc<Reader>,
    top_k: TopK,
    query: QueryTask,
) -> Result<FetchStream> {
    let reservation = reader.memory.new_empty();
    let body = reader.scan.query(&query.predicate).body();
    let sorted = reader.client.partial_results(body, &query.scope, |bytes| {
        reservation.try_resize(bytes).is_ok()
    });
    let mut pages = match reader.with_permit(sorted).await? {
        PartialResults::Pages(pages) => pages,
        PartialResults::TooLarge => return Ok(reader.rows(query, RemainingRows::unlimited())),
        PartialResults::Refused(reason) => {
            reader.warn_of_fallback("documents are fetched for ORDER BY", &reason);
            return Ok(reader.rows(query, RemainingRows::unlimited()));
        }
    };
    let (column, data_type) =
        top_k.sort_column(&reader.scan.table_schema, reader.scan.decode_options().time);
    let values = sorted_values(&top_k, &reader.scan, &data_type, &pages)?;
    let is_truncated = pages.iter().map(|page| page.count).sum::<usize>() > top_k.k;
    let sortable = TopK::sortable_predicate(&column);

    let mut extra_queries = Vec::new();
    let not_null = column.is_not_null();
    // If the sorted result may lack a row, replace it with every row up to its k-th value.
    if is_truncated && (!not_null.is_exact || may_miss_rows(&top_k, &values)) {
        let order = if top_k.is_descending {
            Comparison::AtLeast
        } else {
            Comparison::AtMost
        };
        let up_to_last = values.get(top_k.k - 1).map_or(Predicate::TRUE, |last| {
            column.compare(order, last).predicate
        });
        extra_queries.push(ExtraQuery {
            condition: Predicate::all([sortable, up_to_last]),
            limit: None,
        });
        pages.clear();
    }
    let filter_implies = |condition: &Predicate| {
        let filter = Predicate::clone(&query.predicate);
        Predicate::all([filter.clone(), condition.clone()]) == Predicate::all([filter])
    };
    // A text column also reads non-strings, as their JSON text. These can sort anywhere.
    if let Shape::Text { .. } = column.shape {
        let non_string = Test::Is(Kind::String).not_on(&top_k.path);
        extra_queries.push(ExtraQuery {
            condition: Predicate::all([not_null.predicate.clone(), non_string]),
            limit: None,
        });
    }
    // NULLs are needed if they sort first, or if there are fewer than k other values.
    if (top_k.has_nulls_first || values.len() < top_k.k) && !filter_implies(&not_null.predicate) {
        let is_null = match column.shape {
            Shape::Rounded { .. } => Test::Is(Kind::Number).not_on(&top_k.path),
            Shape::Instant { .. } => Predicate::has_no_value(&top_k.path),
            _ => column.is_null().predicate,
        };
        extra_queries.push(ExtraQuery {
            condition: is_null,
            limit: (!top_k.needs_ties).then_some(top_k.k),
        });
    }
    let fetch_extra = move |ExtraQuery { condition, limit }| {
        let predicate = Arc::new(Predicate::all([
            Predicate::clone(&query.predicate),
            condition,
        ]));
        Arc::clone(&reader).rows(
            QueryTask {
                predicate,
                ..query.clone()
            },
            RemainingRows::new(limit),
        )
    };
    let sorted = stream_with_reservation(pages.into_iter().map(Fetched::Page), reservation);
    Ok(sorted
        .chain(stream::iter(extra_queries).flat_map(fetch_extra))
        .boxed())
}

/// Decodes the sort column of the pages, and returns its non-NULL values in SQL's sort order.
fn sorted_values(
    top_k: &TopK,
    scan: &Scan,
    data_type: &DataType,
    pages: &[Page],
) -> Result<Vec<ScalarValue>> {
    let field = Arc::new(Field::new("value", data_type.clone(), true));
    let decoder = scan.decoder(vec![Output {
        source: Source::Property(top_k.path.clone()),
        field,
    }])?;
    let mut values = Vec::new();
    for page in pages {
        let (batch, _) = decoder.decode(&page.documents, page.count)?;
        let array = batch.column(0);
        for row in (0..array.len()).filter(|row| array.is_valid(*row)) {
            values.push(
                ScalarValue::try_from_array(array, row)
                    .map_err(|error| Error::Data(error.to_string()))?,
            );
        }
    }
    // Values of one type are always comparable.
    values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    if top_k.is_descending {
        values.reverse();
    }
    Ok(values)
}

/// Whether a row that the service did not return might belong among the first k. That is so if
/// there is a tie for the last place, or if the service may order a value differently from SQL.
fn may_miss_rows(top_k: &TopK, values: &[ScalarValue]) -> bool {
    let sorts_same_in_service = |value: &ScalarValue| match value {
        ScalarValue::Int64(Some(number)) => {
            number.unsigned_abs() < EXACT_INTEGER_LIMIT.unsigned_abs()
        }
        ScalarValue::UInt64(Some(number)) => *number < EXACT_INTEGER_LIMIT.unsigned_abs(),
        other => other.try_as_str().flatten().is_none_or(sorts_same_in_utf16),
    };
    let has_tie = top_k.needs_ties && values.get(top_k.k - 1) == values.get(top_k.k);
    has_tie || !values.iter().all(sorts_same_in_service)
}
