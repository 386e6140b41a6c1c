//! Tests of reading Parquet files, mainly of values that DataFusion by itself misreads.

use std::sync::Arc;

use datafusion_cosmosdb::datafusion::parquet::data_type::{
    FixedLenByteArrayType, Int96, Int96Type,
};
use datafusion_cosmosdb::datafusion::parquet::file::writer::SerializedFileWriter;
use datafusion_cosmosdb::datafusion::parquet::schema::parser::parse_message_type;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn statistics_do_not_hide_nan() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let rows = "(VALUES ('a', 1.5), ('b', 'NaN'::DOUBLE)) v(id, x)";
    let path = folder.path("in.parquet");
    session
        .run(&format!("COPY (SELECT * FROM {rows}) TO '{path}'"))
        .await;
    let queries = [
        "SELECT id, CAST(x AS VARCHAR) FROM {}",
        "SELECT CAST(max(x) AS VARCHAR) FROM {}",
        "SELECT id FROM {} WHERE x > 100",
        "SELECT id FROM {} WHERE x <> 1.5",
        "SELECT id FROM {} WHERE x = 1.5 LIMIT 5",
        "SELECT id FROM {} WHERE isnan(x)",
        "SELECT id FROM {} ORDER BY x DESC LIMIT 1",
    ];
    let coded = folder.path("coded.parquet");
    let sql = format!(
        "COPY (SELECT arrow_cast(x, 'Dictionary(Int32, Float64)') AS x FROM {rows}) TO '{coded}'"
    );
    session.run(&sql).await;
    assert_eq!(
        session
            .sorted_rows(&format!("SELECT isnan(x) FROM '{coded}'"))
            .await,
        json!([[false], [true]])
    );
    for query in queries {
        let expected = session.sorted_rows(&query.replace("{}", rows)).await;
        assert_eq!(
            session
                .sorted_rows(&query.replace("{}", &format!("'{path}'")))
                .await,
            expected,
            "{query}"
        );
    }
}

#[tokio::test]
async fn int96_timestamps_and_uuids_are_decoded() {
    const UUID: &str = "00010203-0405-0607-0809-0a0b0c0d0e0f";
    let (fixture, folder) = (
        Fixture::with_sampled_table(Vec::new()).await,
        TempFolder::new(),
    );
    let path = folder.path("in.parquet");
    let schema = "message m {
        required int96 until;
        required fixed_len_byte_array(16) id (UUID);
        required group o { required fixed_len_byte_array(16) inner (UUID); }
        required fixed_len_byte_array(16) hash;
    }";
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let mut file = SerializedFileWriter::new(
        std::fs::File::create(&path).unwrap(),
        schema,
        Default::default(),
    )
    .unwrap();
    let mut group = file.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    // The nanoseconds of the day in two halves, then the Julian day.
    column
        .typed::<Int96Type>()
        .write_batch(&[Int96::from(vec![0, 0, 5_373_484])], None, None)
        .unwrap();
    column.close().unwrap();
    while let Some(mut column) = group.next_column().unwrap() {
        column
            .typed::<FixedLenByteArrayType>()
            .write_batch(&[Vec::from_iter(0..16_u8).into()], None, None)
            .unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    file.close().unwrap();

    let sql =
        format!("SELECT id, o.inner, CAST(until AS VARCHAR) FROM '{path}' WHERE id = '{UUID}'");
    assert_eq!(
        fixture.sorted_rows(&sql).await,
        json!([[UUID, UUID, "9999-12-31T00:00:00"]])
    );
    fixture
        .run(&copy_to_u(&format!(
            "SELECT id, id AS pk, o, hash FROM '{path}'"
        )))
        .await;
    assert_eq!(
        fixture.db.documents("u").await,
        [json!({
            "id": UUID,
            "pk": UUID,
            "o": { "inner": UUID },
            "hash": "AAECAwQFBgcICQoLDA0ODw==",
        })]
    );
}

#[tokio::test]
async fn the_error_for_a_damaged_file_names_it() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    session
        .run(&format!(
            "COPY (SELECT 1 AS n) TO '{}'",
            folder.path("in/whole.parquet")
        ))
        .await;
    folder.write("in/cut.parquet", "PAR1 and no more than that");
    assert_contains(
        &session
            .error(&format!("FROM '{}'", folder.path("in/")))
            .await,
        &["cut.parquet"],
    );
}

#[tokio::test]
async fn files_merge_their_types_as_documents_do() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let cases = [
        ("4", "2.25", json!([4.0, 2.25]), ""),
        (
            "4::TINYINT",
            "9007199254740993",
            json!([4, 9_007_199_254_740_993_i64]),
            "",
        ),
        (
            "1.5::DECIMAL(3, 1)",
            "1000000",
            json!([1.5, 1_000_000.0]),
            "",
        ),
        ("NULL::VARCHAR", "7", json!([null, 7]), ""),
        ("NULL::VARCHAR", "{a: 1}", json!([null, { "a": 1 }]), ""),
        ("[]::VARCHAR[]", "[1]", json!([[], [1]]), ""),
        (
            "[{a: 1}]",
            "[{b: true, a: 0.5}]",
            json!([[{ "a": 1.0, "b": null }], [{ "a": 0.5, "b": true }]]),
            "",
        ),
        (
            "MAP {'k': 1}",
            "MAP {'k': 0.5}",
            json!([{ "k": 1.0 }, { "k": 0.5 }]),
            "",
        ),
        (
            "DATE '9999-12-31'",
            "arrow_cast('2024-03-01T10:00:00', 'Timestamp(ms)')",
            json!(["9999-12-31T00:00:00", "2024-03-01T10:00:00"]),
            "",
        ),
        ("4", "'M'", json!(["4", "M"]), "column x is read as text"),
        (
            "{a: [1]}",
            "{a: true}",
            json!([{ "a": "[1]" }, { "a": "true" }]),
            "column x.a is read as text",
        ),
    ];
    for (first, second, expected, warning) in cases {
        for (n, value) in [first, second].into_iter().enumerate() {
            let path = folder.path(&format!("in/{n}.parquet"));
            session
                .run(&format!("COPY (SELECT {n} AS n, {value} AS x) TO '{path}'"))
                .await;
        }
        let sql = format!("SELECT x FROM '{}' ORDER BY n", folder.path("in/"));
        assert_eq!(
            session.rows_in_order(&sql).await,
            json!([[expected[0]], [expected[1]]]),
            "{second}"
        );
        let logs = take_logs();
        assert_contains(&logs, &[warning]);
        assert_eq!(logs.is_empty(), warning.is_empty(), "{second}");
    }
}

#[tokio::test]
async fn a_merged_column_loses_nothing_in_silence() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let export = async |name: &str, value: &str| {
        let path = folder.path(&format!("in/{name}.parquet"));
        session
            .run(&format!("COPY (SELECT {value} AS x) TO '{path}'"))
            .await;
    };
    let create = format!(
        "CREATE OR REPLACE EXTERNAL TABLE f STORED AS PARQUET LOCATION '{}'",
        folder.path("in/")
    );
    export("a", "4").await;
    session.run(&create).await;
    export("b", "4.25").await;
    for sql in ["FROM f", "SELECT max(x) FROM f", "FROM f WHERE x > 4"] {
        assert_contains(
            &session.error(sql).await,
            &["column x", "create the table again"],
        );
    }
    session.run(&create).await;
    assert_eq!(
        session.sorted_rows("SELECT min(x), max(x) FROM f").await,
        json!([[4.0, 4.25]])
    );
    assert_eq!(
        session.sorted_rows("FROM f WHERE x < 4.1").await,
        json!([[4.0]])
    );
    export("c", "9007199254740993").await;
    assert_contains(
        &session.error("FROM f").await,
        &["9007199254740993 would be rounded"],
    );
    export("d", "X'FF'").await;
    assert_contains(
        &session.error(&create).await,
        &["column x is Binary", "apart"],
    );
}

#[tokio::test]
async fn a_footer_without_a_total_of_rows_hides_none() {
    let (session, folder) = (Session::for_files(), TempFolder::new());
    let path = folder.path("in.parquet");
    session
        .run(&format!(
            "COPY (SELECT value AS n FROM range(3)) TO '{path}'"
        ))
        .await;
    // In the footer, the total of 3 is followed by the list of one row group.
    let mut bytes = std::fs::read(&path).unwrap();
    let total = memchr::memmem::find(&bytes, &[0x16, 6, 0x19, 0x1c]).unwrap();
    bytes[total + 1] = 0;
    std::fs::write(&path, bytes).unwrap();
    assert_eq!(
        session.sorted_rows(&format!("FROM '{path}'")).await,
        json!([[0], [1], [2]])
    );
}
