//! SQL types that suit JSON, and that DataFusion does not plan.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::DFSchema;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast::DataType as SqlType;

use crate::json::is_text;

/// `MAP(VARCHAR, t)`, and `JSON` as a name for text.
#[derive(Debug)]
pub(super) struct JsonTypes;

impl TypePlanner for JsonTypes {
    fn plan_type_field(&self, sql_type: &SqlType) -> Result<Option<FieldRef>> {
        let field = match sql_type {
            SqlType::JSON | SqlType::JSONB => Field::new("", DataType::Utf8, true),
            SqlType::Map(keys, values) => {
                // DataFusion looks a key up as Utf8, and fails on the other kinds of text.
                let keys =
                    Some(plan(keys)?).filter(|keys| !is_text(keys)).unwrap_or(DataType::Utf8);
                let (keys, values) =
                    (Field::new("key", keys, false), Field::new("value", plan(values)?, true));
                Field::new_map("", "entries", keys, values, false, true)
            }
            _ => return Ok(None),
        };
        Ok(Some(Arc::new(field)))
    }
}

/// DataFusion's conversion of types is private, but a cast reaches it.
fn plan(sql_type: &SqlType) -> Result<DataType> {
    let config =
        SessionConfig::new().set_bool("datafusion.sql_parser.enable_ident_normalization", false);
    let state = SessionStateBuilder::new()
        .with_config(config)
        .with_type_planner(Arc::new(JsonTypes))
        .build();
    let no_columns = DFSchema::empty();
    state
        .create_logical_expr(&format!("CAST(NULL AS {sql_type})"), &no_columns)?
        .get_type(&no_columns)
}
