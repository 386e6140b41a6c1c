//! Builds scalar functions from closures, for use in a single statement.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, StringArray, StringBuilder};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::error::{Error, Result};
use crate::json::encode::ERROR_MARK;
use crate::warning::Warnings;

/// A function's implementation. It takes the arguments and the number of rows.
type Body = dyn Fn(&[ArrayRef], usize) -> Result<ArrayRef> + Send + Sync;

/// A scalar function that calls a closure. Two are equal only if they share the closure, since
/// functions of one name may have captured different values.
struct ClosureUdf {
    name: &'static str,
    signature: Signature,
    returns: DataType,
    body: Arc<Body>,
    warnings: Warnings,
}

/// Creates a scalar function that accepts any arguments. Its name must begin with
/// [`HIDDEN_PREFIX`](crate::json::original::HIDDEN_PREFIX).
pub(crate) fn function(
    name: &'static str,
    returns: DataType,
    body: impl Fn(&[ArrayRef], usize) -> Result<ArrayRef> + Send + Sync + 'static,
) -> ScalarUDF {
    let signature = Signature::variadic_any(Volatility::Immutable);
    ScalarUDF::new_from_impl(ClosureUdf {
        name,
        signature,
        returns,
        body: Arc::new(body),
        warnings: Warnings::current(),
    })
}

/// Builds a column of JSON text. `write` appends one row's value, or nothing for NULL.
///
/// An error from `write` is stored as the row's text, after [`ERROR_MARK`], so that it fails only
/// that row of the write.
pub(super) fn json_column(
    rows: usize,
    mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<()>,
) -> Result<ArrayRef> {
    const MAX_BATCH_BYTES: usize = i32::MAX as usize;
    let (mut column, mut json) = (StringBuilder::new(), Vec::new());
    for row in 0..rows {
        json.clear();
        if let Err(error) = write(row, &mut json) {
            json = format!("{ERROR_MARK}{error}").into_bytes();
        }
        if column.values_slice().len() + json.len() > MAX_BATCH_BYTES {
            return Err(Error::Data(
                "a batch of rows is over 2 GB as JSON: lower datafusion.execution.batch_size"
                    .to_owned(),
            ));
        }
        column.append_option((!json.is_empty()).then(|| String::from_utf8_lossy(&json)));
    }
    Ok(Arc::new(column.finish()))
}

/// Casts an argument, which is text or a NULL of any type, to a `StringArray`.
pub(crate) fn texts(argument: &ArrayRef) -> Result<StringArray> {
    Ok(cast(argument, &DataType::Utf8)?.as_string().clone())
}

impl fmt::Debug for ClosureUdf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl PartialEq for ClosureUdf {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.body, &other.body)
    }
}

impl Eq for ClosureUdf {}

impl Hash for ClosureUdf {
    fn hash<H: Hasher>(&self, state: &mut H) {
        Arc::as_ptr(&self.body).cast::<()>().hash(state);
    }
}

impl ScalarUDFImpl for ClosureUdf {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(self.returns.clone())
    }

    fn invoke_with_args(
        &self,
        call: ScalarFunctionArgs,
    ) -> datafusion::error::Result<ColumnarValue> {
        let arrays = call
            .args
            .iter()
            .map(|argument| argument.to_array(call.number_rows));
        let arrays = arrays.collect::<Result<Vec<_>, _>>()?;
        let body = || (self.body)(&arrays, call.number_rows);
        Ok(ColumnarValue::Array(self.warnings.sync_scope(body)?))
    }
}
