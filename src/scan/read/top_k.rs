//! Reads the rows of one range that can be among the first k.
//!
//! The service sorts only values of the column's own kind. It may drop or misplace the others,
//! so they are fetched by queries of their own.

use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use futures::{StreamExt, stream};

use super::pages::{FetchStream, Fetched, Reader, wanted};
use crate::cosmos::{Page, Partials};
use crate::error::{Error, Result};
use crate::json::EXACT_INTEGER_LIMIT;
use crate::json::decode::{Output, Source};
use crate::query::predicate::{Comparison, Kind, Predicate, Test};
use crate::query::property::Shape;
use crate::query::value::sorts_same_in_utf16;
use crate::scan::spec::Scan;
use crate::scan::tasks::QueryTask;
use crate::scan::top_k::TopK;

impl TopK {
    pub(super) async fn fetch(self, reader: Arc<Reader>, query: QueryTask) -> Result<FetchStream> {
        let held = reader.memory.new_empty();
        let body = reader.scan.query(&query.predicate).body();
        let sorted = reader
            .client
            .partials(body, &query.scope, |bytes| held.try_resize(bytes).is_ok());
        let mut pages = match reader.with_permit(sorted).await? {
            Partials::Pages(pages) => pages,
            Partials::TooLarge => return Ok(reader.rows(query, wanted(None))),
            Partials::Refused(reason) => {
                reader.warn_of_fallback("documents are fetched for ORDER BY", &reason);
                return Ok(reader.rows(query, wanted(None)));
            }
        };
        let (column, data_type) =
            self.column(&reader.scan.table_schema, reader.scan.decode_options().time);
        let values = self.sorted_values(&reader.scan, &data_type, &pages)?;
        let is_cut = pages.iter().map(|page| page.count).sum::<usize>() > self.k;
        let sortable = Self::sortable(&column);

        // Further conditions to fetch, each with the number of rows that is enough.
        let mut more: Vec<(Predicate, Option<usize>)> = Vec::new();
        let fits = column.is_not_null();
        if is_cut && self.is_in_doubt(&values, fits.is_exact) {
            let order = if self.is_descending {
                Comparison::AtLeast
            } else {
                Comparison::AtMost
            };
            let up_to_last = values.get(self.k - 1).map_or(Predicate::TRUE, |last| {
                column.compare(order, last).predicate
            });
            more.push((Predicate::all([sortable.clone(), up_to_last]), None));
            pages.clear();
        }
        let is_ruled_out = |outside: &Predicate| {
            let filter = Predicate::clone(&query.predicate);
            Predicate::all([filter.clone(), outside.clone()]) == Predicate::all([filter])
        };
        if let Shape::Text { .. } = column.shape {
            more.push((
                Predicate::all([
                    fits.predicate.clone(),
                    Test::Is(Kind::String).not_on(&self.path),
                ]),
                None,
            ));
        }
        if (self.has_nulls_first || values.len() < self.k) && !is_ruled_out(&fits.predicate) {
            let unsorted = match column.shape {
                Shape::Rounded { .. } => Test::Is(Kind::Number).not_on(&self.path),
                Shape::Instant { .. } => Predicate::has_no_value(&self.path),
                _ => column.is_null().predicate,
            };
            more.push((unsorted, (!self.needs_ties).then_some(self.k)));
        }
        let fetch_more = move |(condition, limit): (Predicate, Option<usize>)| {
            let predicate = Arc::new(Predicate::all([
                Predicate::clone(&query.predicate),
                condition,
            ]));
            Arc::clone(&reader).rows(
                QueryTask {
                    predicate,
                    ..query.clone()
                },
                wanted(limit),
            )
        };
        let hand_over = move |page: Page| {
            let _until_the_last = &held;
            Ok(Fetched::Page(page))
        };
        Ok(stream::iter(pages)
            .map(hand_over)
            .chain(stream::iter(more).flat_map(fetch_more))
            .boxed())
    }

    /// The values that are not NULL, in SQL's order.
    fn sorted_values(
        &self,
        scan: &Scan,
        data_type: &DataType,
        pages: &[Page],
    ) -> Result<Vec<ScalarValue>> {
        let field = Arc::new(Field::new("value", data_type.clone(), true));
        let decoder = scan.decoder(vec![Output {
            source: Source::Property(self.path.clone()),
            field,
        }])?;
        let mut values = Vec::new();
        for page in pages {
            let (batch, _) = decoder.decode(&page.documents, page.count)?;
            let array = batch.column(0);
            for at in (0..array.len()).filter(|at| array.is_valid(*at)) {
                values.push(
                    ScalarValue::try_from_array(array, at)
                        .map_err(|error| Error::Data(error.to_string()))?,
                );
            }
        }
        // Values of one type are always comparable.
        values.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        if self.is_descending {
            values.reverse();
        }
        Ok(values)
    }

    /// Whether a row that the service left behind might belong among the first k.
    fn is_in_doubt(&self, values: &[ScalarValue], is_read_exactly: bool) -> bool {
        let is_ordered_alike = |value: &ScalarValue| match value {
            ScalarValue::Int64(Some(number)) => {
                number.unsigned_abs() < EXACT_INTEGER_LIMIT.unsigned_abs()
            }
            ScalarValue::UInt64(Some(number)) => *number < EXACT_INTEGER_LIMIT.unsigned_abs(),
            other => other.try_as_str().flatten().is_none_or(sorts_same_in_utf16),
        };
        let has_tie = self.needs_ties && values.get(self.k - 1) == values.get(self.k);
        !is_read_exactly || has_tie || !values.iter().all(is_ordered_alike)
    }
}
