//! Adds the SQL types `JSON` and `MAP`, which DataFusion does not plan.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use datafusion::common::{DFSchema, plan_err};
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::ExprSchemable;
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast::{DataType as SqlType, ExactNumberInfo};

use crate::documents::marks::{INSTANT_CAST, JSON_CAST};
use crate::json::is_text;

/// Plans `MAP(VARCHAR, t)`, and `JSON` as a name for text.
///
/// It also gives a name to the target field of a cast to a type that columns are inferred as. A
/// user's cast can then be told from one that the SQL planner has added, whose field has no name.
#[derive(Debug)]
pub(in crate::session) struct JsonTypes(
    /// The application's own type planner, which is asked first.
    pub(in crate::session) Option<Arc<dyn TypePlanner>>,
);

impl TypePlanner for JsonTypes {
    fn plan_type_field(&self, sql_type: &SqlType) -> Result<Option<FieldRef>> {
        if let Some(field) = self
            .0
            .as_ref()
            .map(|planner| planner.plan_type_field(sql_type))
            .transpose()?
            .flatten()
        {
            return Ok(Some(field));
        }
        let field = match sql_type {
            SqlType::JSON | SqlType::JSONB => Field::new(JSON_CAST, DataType::Utf8, true),
            SqlType::BigInt(None) | SqlType::Int8(None) => {
                Field::new("BIGINT", DataType::Int64, true)
            }
            SqlType::Double(ExactNumberInfo::None) | SqlType::DoublePrecision | SqlType::Float8 => {
                Field::new("DOUBLE", DataType::Float64, true)
            }
            // DataFusion would give the 24 bits of a REAL, whatever the precision.
            SqlType::Float(ExactNumberInfo::Precision(25..)) => {
                Field::new("DOUBLE", DataType::Float64, true)
            }
            SqlType::Boolean | SqlType::Bool => Field::new("BOOLEAN", DataType::Boolean, true),
            SqlType::Custom(name, digits) if name.to_string() == INSTANT_CAST => {
                let unit = match digits.concat().as_str() {
                    "0" => TimeUnit::Second,
                    "3" => TimeUnit::Millisecond,
                    "6" => TimeUnit::Microsecond,
                    "9" => TimeUnit::Nanosecond,
                    _ => return plan_err!("a TIMESTAMPTZ has 0, 3, 6 or 9 digits"),
                };
                Field::new(INSTANT_CAST, DataType::Timestamp(unit, None), true)
            }
            SqlType::Map(keys, values) => {
                // DataFusion looks a key up as Utf8, and fails on the other kinds of text.
                let keys = Some(to_arrow_type(keys)?)
                    .filter(|keys| !is_text(keys))
                    .unwrap_or(DataType::Utf8);
                let (keys, values) = (
                    Field::new("key", keys, false),
                    Field::new("value", to_arrow_type(values)?, true),
                );
                Field::new_map("", "entries", keys, values, false, true)
            }
            _ => return Ok(None),
        };
        Ok(Some(Arc::new(field)))
    }
}

/// Converts a SQL type by planning a cast to it, since DataFusion's own conversion is private.
fn to_arrow_type(sql_type: &SqlType) -> Result<DataType> {
    let config =
        SessionConfig::new().set_bool("datafusion.sql_parser.enable_ident_normalization", false);
    let state = SessionStateBuilder::new()
        .with_config(config)
        .with_type_planner(Arc::new(JsonTypes(None)))
        .build();
    let no_columns = DFSchema::empty();
    state
        .create_logical_expr(&format!("CAST(NULL AS {sql_type})"), &no_columns)?
        .get_type(&no_columns)
}
