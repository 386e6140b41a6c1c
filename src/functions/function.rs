//! A scalar function that is defined by its types and by what it does to arrays.

use std::hash::{Hash, Hasher};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::error::Result;
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::error::invalid;

/// The types that the arguments are cast to, and that of the result.
pub(super) type Types = Option<(Vec<DataType>, DataType)>;

#[derive(Debug)]
pub(super) struct Definition {
    pub(super) names: &'static [&'static str],
    /// Calls that show its arguments, for an error.
    pub(super) usage: &'static str,
    /// It returns `None` for arguments that the function does not take.
    pub(super) types: fn(&[DataType]) -> Types,
    pub(super) invoke: fn(&[ArrayRef]) -> Result<ArrayRef>,
}

impl Definition {
    pub(super) fn functions(&'static self) -> impl Iterator<Item = ScalarUDF> {
        self.names.iter().map(move |name| {
            ScalarUDF::new_from_impl(Function {
                name,
                definition: self,
                signature: Signature::user_defined(Volatility::Immutable),
            })
        })
    }
}

#[derive(Debug)]
struct Function {
    name: &'static str,
    definition: &'static Definition,
    signature: Signature,
}

impl Function {
    fn types(&self, given: &[DataType]) -> Result<(Vec<DataType>, DataType)> {
        let types = (self.definition.types)(given);
        Ok(types
            .ok_or_else(|| invalid!("{} is called as in {}", self.name, self.definition.usage))?)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// Wrong arguments pass here, since DataFusion would bury the error that `return_type` gives.
    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        Ok(self
            .types(given)
            .map_or_else(|_| given.to_vec(), |(arguments, _)| arguments))
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(self.types(given)?.1)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let arrays = call.args.iter().map(|it| it.to_array(call.number_rows));
        (self.definition.invoke)(&arrays.collect::<Result<Vec<_>>>()?).map(ColumnarValue::Array)
    }
}

/// Returns the type for an argument that must be text.
pub(super) fn text(given: &DataType) -> Option<DataType> {
    match given {
        DataType::Dictionary(_, values) => text(values),
        _ => (given.is_string() || given.is_null()).then_some(DataType::Utf8),
    }
}

/// Returns the type for an argument that must be an integer.
pub(super) fn integer(given: &DataType) -> Option<DataType> {
    (given.is_integer() || given.is_null()).then_some(DataType::Int64)
}
