//! Writes an Arrow schema as Delta's JSON.

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use serde_json::{Value, json};

/// Returns the `schemaString` of a table with these columns, whose types must be inferred ones.
pub(crate) fn schema_string(columns: &Fields) -> String {
    struct_type(columns).to_string()
}

/// Whether a `schemaString` has these names and types, whatever comments have been added to it.
pub(crate) fn has_columns(schema_string: &str, columns: &Fields) -> bool {
    fn clear_metadata(value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(clear_metadata),
            Value::Object(members) => {
                members.remove("metadata");
                members.values_mut().for_each(clear_metadata);
            }
            _ => {}
        }
    }
    let mut both = json!([
        serde_json::from_str::<Value>(schema_string).ok(),
        struct_type(columns)
    ]);
    clear_metadata(&mut both);
    both[0] == both[1]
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
