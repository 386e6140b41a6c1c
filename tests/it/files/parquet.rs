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
