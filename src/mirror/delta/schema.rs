//! Writes an Arrow schema as Delta's JSON.

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use serde_json::{Value, json};

/// Returns the `schemaString` of a table with these columns, whose types must be inferred ones.
pub(crate) fn schema_string(columns: &Fields) -> String {
    struct_type(columns).to_string()
}

fn struct_type(fields: &Fields) -> Value {
    let field = |field: &FieldRef| {
        let data_type = delta_type(field.data_type());
        json!({ "name": field.name(), "type": data_type, "nullable": true, "metadata": {} })
    };
    json!({ "type": "struct", "fields": fields.iter().map(field).collect::<Value>() })
}

fn delta_type(data_type: &DataType) -> Value {
    match data_type {
        DataType::Boolean => "boolean".into(),
        DataType::Int64 => "long".into(),
        DataType::Float64 => "double".into(),
        DataType::Struct(fields) => struct_type(fields),
        DataType::List(item) => {
            let item = delta_type(item.data_type());
            json!({ "type": "array", "elementType": item, "containsNull": true })
        }
        _ => "string".into(),
    }
}
