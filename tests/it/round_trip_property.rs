//! A property test: random batches of every supported Arrow type are written and read back
//! unchanged, under random faults.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::arrow::array::*;
use datafusion_cosmosdb::datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion_cosmosdb::datafusion::arrow::compute::{cast, concat_batches};
use datafusion_cosmosdb::datafusion::arrow::datatypes::*;
use datafusion_cosmosdb::datafusion::prelude::col;
use datafusion_cosmosdb::{CosmosOptions, CosmosTable, write_dataframe};
use proptest::prelude::*;
use proptest::test_runner::TestRunner;
use serde_json::json;

use crate::support::property::{generate, seeded_runner};
use crate::support::*;

/// Returns the Arrow types without children that can be written and read.
fn scalar_types() -> Vec<DataType> {
    use DataType::*;
    vec![
        Boolean,
        Int8,
        Int16,
        Int32,
        Int64,
        UInt8,
        UInt16,
        UInt32,
        UInt64,
        Float16,
        Float32,
        Float64,
        Decimal32(9, 2),
        Decimal64(15, 0),
        Decimal128(20, 6),
        Decimal256(50, 10),
        Utf8,
        LargeUtf8,
        Utf8View,
        Binary,
        LargeBinary,
        BinaryView,
        FixedSizeBinary(3),
        Date32,
        Date64,
        Time32(TimeUnit::Millisecond),
        Time64(TimeUnit::Nanosecond),
        Timestamp(TimeUnit::Second, None),
        Timestamp(TimeUnit::Millisecond, Some("+02:00".into())),
        Timestamp(TimeUnit::Microsecond, None),
        Timestamp(TimeUnit::Nanosecond, None),
        Duration(TimeUnit::Microsecond),
        Interval(IntervalUnit::MonthDayNano),
    ]
}

/// Returns each kind of list, a struct and a map, all with values of the type `inner`.
fn nested_types(inner: &DataType) -> [DataType; 5] {
    let field = |name: &str| Arc::new(Field::new(name, inner.clone(), true));
    [
        DataType::List(field("item")),
        DataType::LargeList(field("item")),
        DataType::FixedSizeList(field("item"), 2),
        DataType::Struct([field("a"), field("it's \"b\"")].into()),
        Field::new_map(
            "",
            "entries",
            Field::new("key", DataType::Utf8, false),
            field("value"),
            false,
            true,
        )
        .data_type()
        .clone(),
    ]
}

/// Returns a random array with some NULLs. Its timestamps are multiples of `resolution_nanos`, the
/// smallest step that the date-time conversion mode keeps.
fn random_array(
    data_type: &DataType,
    rows: usize,
    resolution_nanos: i64,
    runner: &mut TestRunner,
) -> ArrayRef {
    fn nullable_values<S: Strategy>(
        values: S,
        rows: usize,
        runner: &mut TestRunner,
    ) -> Vec<Option<S::Value>> {
        generate(
            &prop::collection::vec(prop::option::weighted(0.85, values), rows),
            runner,
        )
    }
    let with_data_type = |array: ArrayRef| {
        make_array(
            array
                .to_data()
                .into_builder()
                .data_type(data_type.clone())
                .build()
                .unwrap(),
        )
    };
    let mut integers = |range: std::ops::RangeInclusive<i64>, step: i64| -> ArrayRef {
        Arc::new(Int64Array::from(nullable_values(
            range.prop_map(move |n| n / step * step),
            rows,
            runner,
        )))
    };
    let plain: ArrayRef = match data_type {
        DataType::Int64 | DataType::UInt64 | DataType::Duration(_) => {
            integers(i64::MIN..=i64::MAX, 1)
        }
        DataType::Int32 | DataType::UInt32 => integers(-(1 << 31)..=1 << 32, 1),
        other if other.is_integer() => integers(-200..=300, 1),
        DataType::Date32 => cast(&integers(-100_000..=100_000, 1), &DataType::Int32).unwrap(),
        DataType::Date64 => integers(-(1 << 42)..=1 << 42, 86_400_000),
        DataType::Time32(_) => cast(&integers(0..=86_399_999, 1), &DataType::Int32).unwrap(),
        DataType::Time64(_) => integers(0..=86_399_999_999_999, 1),
        DataType::Timestamp(unit, _) => {
            let per_second = [1, 1_000, 1_000_000, 1_000_000_000][*unit as usize];
            return with_data_type(integers(
                -4_000_000_000 * per_second..=4_000_000_000 * per_second,
                (resolution_nanos * per_second / 1_000_000_000).max(1),
            ));
        }
        DataType::Decimal32(_, scale)
        | DataType::Decimal64(_, scale)
        | DataType::Decimal128(_, scale)
        | DataType::Decimal256(_, scale) => {
            let digits = Decimal128Array::from(nullable_values(
                -999_999_999_i128..=999_999_999,
                rows,
                runner,
            ));
            Arc::new(digits.with_precision_and_scale(20, *scale).unwrap())
        }
        DataType::Boolean => Arc::new(BooleanArray::from(nullable_values(
            any::<bool>(),
            rows,
            runner,
        ))),
        DataType::Float16 => Arc::new(Float32Array::from(nullable_values(
            1_f32..6e4,
            rows,
            runner,
        ))),
        DataType::Float32 => Arc::new(Float32Array::from(nullable_values(
            prop::num::f32::NORMAL,
            rows,
            runner,
        ))),
        DataType::Float64 => Arc::new(Float64Array::from(nullable_values(
            prop::num::f64::NORMAL
                | prop::num::f64::SUBNORMAL
                | prop::num::f64::NEGATIVE
                | prop::num::f64::POSITIVE,
            rows,
            runner,
        ))),
        other if other.is_string() => Arc::new(StringArray::from(nullable_values(
            "(?s).{0,16}",
            rows,
            runner,
        ))),
        DataType::Binary
        | DataType::LargeBinary
        | DataType::BinaryView
        | DataType::FixedSizeBinary(_) => {
            let length = if matches!(data_type, DataType::FixedSizeBinary(_)) {
                3..4
            } else {
                0..20
            };
            Arc::new(BinaryArray::from_iter(nullable_values(
                prop::collection::vec(any::<u8>(), length),
                rows,
                runner,
            )))
        }
        DataType::Interval(_) => {
            let interval = (-99..99, -999..999, -(1_i64 << 50)..1 << 50)
                .prop_map(|(months, days, nanos)| IntervalMonthDayNano::new(months, days, nanos));
            Arc::new(IntervalMonthDayNanoArray::from(nullable_values(
                interval, rows, runner,
            )))
        }
        _ => return random_nested_array(data_type, rows, resolution_nanos, runner),
    };
    cast(&plain, data_type).unwrap()
}

/// Like [`random_array`], for one of the [`nested_types`].
fn random_nested_array(
    data_type: &DataType,
    rows: usize,
    resolution_nanos: i64,
    runner: &mut TestRunner,
) -> ArrayRef {
    let nulls = Some(NullBuffer::from(generate(
        &prop::collection::vec(prop::bool::weighted(0.85), rows),
        runner,
    )));
    let offsets = OffsetBuffer::<i32>::from_lengths(generate(
        &prop::collection::vec(0..3_usize, rows),
        runner,
    ));
    let items = offsets[rows] as usize;
    let mut inner = |field: &FieldRef, rows: usize| {
        random_array(field.data_type(), rows, resolution_nanos, runner)
    };
    match data_type {
        DataType::Struct(fields) => Arc::new(StructArray::new(
            fields.clone(),
            fields.iter().map(|field| inner(field, rows)).collect(),
            nulls,
        )),
        DataType::FixedSizeList(item, _) => Arc::new(FixedSizeListArray::new(
            item.clone(),
            2,
            inner(item, 2 * rows),
            nulls,
        )),
        DataType::List(item) | DataType::LargeList(item) => cast(
            &ListArray::new(item.clone(), offsets, inner(item, items), nulls),
            data_type,
        )
        .unwrap(),
        DataType::Map(entry, _) => {
            let DataType::Struct(fields) = entry.data_type() else {
                unreachable!()
            };
            let keys = Arc::new(StringArray::from_iter_values(
                (0..items).map(|n| format!("k\"{n}")),
            ));
            Arc::new(MapArray::new(
                entry.clone(),
                offsets,
                StructArray::new(fields.clone(), vec![keys, inner(&fields[1], items)], None),
                nulls,
                false,
            ))
        }
        other => panic!("{other}"),
    }
}

#[tokio::test]
async fn every_type_comes_back_unchanged() {
    const ROWS: usize = 24;
    let mut runner = seeded_runner();
    // Each date-time conversion mode has the resolution that it keeps, in nanoseconds.
    let modes = [
        ("Default", 1_000),
        ("AlwaysEpochMilliseconds", 1_000_000),
        (
            "AlwaysEpochMillisecondsWithSystemDefaultTimezone",
            1_000_000,
        ),
        ("Iso8601", 1),
    ];
    for round in 0..8 {
        let (mode, resolution_nanos) = modes[round % 4];
        let mut types = scalar_types();
        for _ in 0..12 {
            let inner = generate(&prop::sample::select(types.clone()), &mut runner);
            types.push(generate(
                &prop::sample::select(nested_types(&inner).to_vec()),
                &mut runner,
            ));
        }
        let ids: ArrayRef = Arc::new(StringArray::from_iter_values(
            (0..ROWS).map(|n| format!("{n:03}")),
        ));
        let columns = types.iter().enumerate().map(|(index, data_type)| {
            (
                format!("c{index}"),
                random_array(data_type, ROWS, resolution_nanos, &mut runner),
                true,
            )
        });
        let written = RecordBatch::try_from_iter_with_nullable(
            [("id".to_owned(), ids, true)].into_iter().chain(columns),
        )
        .unwrap();

        let fixture = Fixture::empty(2).await;
        fixture.db.create_container("t", &["/id"], json!({})).await;
        let faults = generate(
            &prop::collection::vec(
                prop::option::weighted(0.3, prop::sample::select(Fault::ALL.to_vec())),
                40,
            ),
            &mut runner,
        );
        let faults = Arc::new(std::sync::Mutex::new(faults));
        fixture.proxy.script_all(move |request| {
            let fault = (request.kind() != RequestKind::Metadata)
                .then(|| faults.lock().unwrap().pop())
                .flatten()
                .flatten();
            async move {
                match fault {
                    Some(fault) => fault.apply(&request).await,
                    None => Some(request.forward().await),
                }
            }
        });
        let options = CosmosOptions::from_pairs([
            ("serialization.dateTimeConversionMode", mode),
            ("read.schemaConversionMode", "Strict"),
            ("read.maxItemCount", "3"),
            ("write.bulk.maxBatchSize", "3"),
            (
                "write.bulk.enabled",
                if round < 6 { "true" } else { "false" },
            ),
        ])
        .unwrap();
        let account = fixture.account();
        let count = write_dataframe(
            fixture.ctx.read_batch(written.clone()).unwrap(),
            &account,
            "db/t",
            options.clone(),
        )
        .await
        .unwrap();
        let table = CosmosTable::builder(&account, "db/t")
            .with_options(options)
            .with_schema(written.schema())
            .open()
            .await
            .unwrap();
        let read = fixture
            .ctx
            .read_table(Arc::new(table))
            .unwrap()
            .sort_by(vec![col("id")])
            .unwrap()
            .collect()
            .await
            .unwrap();
        let read = concat_batches(&written.schema(), &read).unwrap();
        assert_eq!((count, read.num_rows()), (ROWS as u64, ROWS));
        for (read, written) in read.columns().iter().zip(written.columns()) {
            assert_eq!(read, written, "{mode}");
        }
    }
}
