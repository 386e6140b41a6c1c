//! The SQL function `GetCosmosItemIdentityValue(id, key)`, which computes a value of the column
//! `_itemIdentity`.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, StringBuilder};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::utils::take_function_args;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::error::{Error, invalid};
use crate::json::documents::{Documents, members};
use crate::json::encode::{Encoder, close_bracket};
use crate::json::encoding::Encoding;
use crate::json::path::Path;
use crate::json::text::push_number;

const NAME: &str = "GetCosmosItemIdentityValue";

/// Returns the function. It has two names, because DataFusion looks an unquoted name up in lower
/// case and a quoted one as it is.
pub(crate) fn item_identity() -> ScalarUDF {
    ScalarUDF::new_from_impl(ItemIdentity(Signature::any(2, Volatility::Immutable)))
        .with_aliases([NAME])
}

/// Formats an id and a partition key as `id(...).pk([...])`.
#[derive(Debug, PartialEq, Eq, Hash)]
struct ItemIdentity(Signature);

impl ScalarUDFImpl for ItemIdentity {
    fn name(&self) -> &'static str {
        "getcosmositemidentityvalue"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Utf8)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let [ids, keys] = take_function_args(NAME, ColumnarValue::values_to_arrays(&call.args)?)?;
        let ids = cast(&ids, &DataType::Utf8)?;
        let levels = Encoder::new(&keys, Path::top("key"), &Encoding::default())?;
        let mut identities = StringBuilder::new();
        for (row, id) in ids.as_string::<i32>().iter().enumerate() {
            let Some(id) = id.filter(|id| !id.is_empty() && !levels.is_null(row)) else {
                return Err(invalid!(
                    "{NAME} needs an id that is not empty, and a partition key that is not NULL"
                )
                .into());
            };
            let mut key = Vec::new();
            levels.write(row, &mut key)?;
            identities.append_value(format!(
                "id({id}).pk({})",
                String::from_utf8_lossy(&key_array(key)?)
            ));
        }
        Ok(ColumnarValue::Array(Arc::new(identities.finish())))
    }
}

/// Converts a key's JSON to an array of its levels. A list's items or a struct's fields are the
/// levels of a hierarchical key, and a struct can mix types.
fn key_array(json: Vec<u8>) -> Result<Vec<u8>, Error> {
    let mut key = vec![b'['];
    let mut add_level = |level: &[u8]| {
        match level {
            [b'-' | b'0'..=b'9', ..] => push_number(level, &mut key),
            _ => key.extend_from_slice(level),
        }
        key.push(b',');
    };
    match json.first() {
        Some(b'{') => members(&json, |_, level| add_level(level))?,
        Some(b'[') => {
            // The array is wrapped as a page of results, so that the page splitter finds its items.
            let page = Documents::Page([b"{\"Documents\":", &json[..], b"}"].concat().into());
            for level in &page.split()? {
                add_level(level);
            }
        }
        _ => add_level(&json),
    }
    close_bracket(&mut key, b']');
    Ok(key)
}
