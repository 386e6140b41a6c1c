//! Turns errors into the exceptions of `datafusion_cosmosdb._errors`.

use std::error::Error as StdError;

use arrow::error::ArrowError;
use datafusion_cosmosdb::datafusion::error::DataFusionError;
use datafusion_cosmosdb::frontend::{ScriptError, message_of};
use datafusion_cosmosdb::{Error, ErrorKind};
use pyo3::prelude::*;

/// An exception that has not been made yet, since that needs the interpreter.
pub struct Failure {
    class: &'static str,
    pub message: String,
    /// The library's error, which has the exception's attributes.
    cause: Option<Box<Error>>,
}

impl Failure {
    /// Returns a failure of no particular kind.
    pub fn other(message: impl Into<String>) -> Self {
        Self {
            class: "Error",
            message: message.into(),
            cause: None,
        }
    }

    pub fn of(error: &DataFusionError) -> Self {
        if let Some(own) = Error::find(error) {
            return own.clone().into();
        }
        let class = match error.find_root() {
            DataFusionError::IoError(_)
            | DataFusionError::ObjectStore(_)
            | DataFusionError::ResourcesExhausted(_)
            | DataFusionError::Internal(_) => "Error",
            _ => "SqlError",
        };
        Self {
            class,
            ..Self::other(message_of(error))
        }
    }

    fn into_exception(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let class = py
            .import("datafusion_cosmosdb._errors")?
            .getattr(self.class)?;
        let exception = class.call1((self.message,))?;
        let first = self.cause.as_deref().map(|error| error as &dyn StdError);
        let causes = std::iter::successors(first, |&cause| cause.source());
        for cause in causes.filter_map(|cause| cause.downcast_ref()) {
            match cause {
                Error::Service {
                    status,
                    sub_status,
                    activity_id,
                    ..
                } => {
                    exception.setattr("status", status)?;
                    exception.setattr("sub_status", sub_status)?;
                    exception.setattr("activity_id", activity_id)?;
                }
                Error::Write { id, written, .. } => {
                    exception.setattr("id", id)?;
                    exception.setattr("written", written)?;
                }
                Error::CostCap { spent, cap, .. } => {
                    exception.setattr("spent", spent)?;
                    exception.setattr("cap", cap)?;
                }
                _ => {}
            }
        }
        Ok(exception)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let class = match error.kind() {
            ErrorKind::NotFound => "NotFoundError",
            ErrorKind::AlreadyExists => "AlreadyExistsError",
            ErrorKind::PreconditionFailed => "PreconditionFailedError",
            ErrorKind::Unauthenticated => "UnauthenticatedError",
            ErrorKind::PermissionDenied => "PermissionDeniedError",
            ErrorKind::Throttled => "ThrottledError",
            ErrorKind::Unavailable => "UnavailableError",
            ErrorKind::InvalidInput => "InvalidInputError",
            ErrorKind::InvalidData => "InvalidDataError",
            ErrorKind::OutcomeUnknown => "OutcomeUnknownError",
            ErrorKind::Checkpoint => "CheckpointError",
            ErrorKind::CostCap => "CostCapError",
            _ => "Error",
        };
        Self {
            class,
            message: error.to_string(),
            cause: Some(Box::new(error)),
        }
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self::of(&error)
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        Error::from(error).into()
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        Python::attach(|py| {
            failure
                .into_exception(py)
                .map_or_else(|error| error, Self::from_value)
        })
    }
}

impl From<ScriptError> for Failure {
    fn from(ScriptError { error, message }: ScriptError) -> Self {
        let mut failure = Self::of(&error);
        failure.message = message;
        failure
    }
}
