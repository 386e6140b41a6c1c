//! Converts query results to JSON, so that tests can compare them with `json!` literals.

use datafusion_cosmosdb::datafusion::arrow::array::RecordBatch;
use datafusion_cosmosdb::datafusion::arrow::json::{WriterBuilder, writer::JsonArray};
use serde_json::Value;

/// Returns each row as a JSON array of its values, in column order.
pub fn json_rows(batches: &[RecordBatch]) -> Vec<Value> {
    let mut writer = WriterBuilder::new()
        .with_explicit_nulls(true)
        .build::<_, JsonArray>(Vec::new());
    for batch in batches {
        // Arrow writes a row as an object, so the columns need names that cannot collide.
        let columns = batch
            .columns()
            .iter()
            .enumerate()
            .map(|(index, column)| (format!("c{index}"), column.clone(), true));
        writer
            .write(&RecordBatch::try_from_iter_with_nullable(columns).unwrap())
            .unwrap();
    }
    writer.finish().unwrap();
    let rows: Vec<serde_json::Map<String, Value>> =
        serde_json::from_slice(&writer.into_inner()).unwrap();
    rows.into_iter()
        .map(|row| row.into_values().collect())
        .collect()
}
