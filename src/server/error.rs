//! An error as a client gets it: a message, and a SQLSTATE code.

use datafusion::arrow::error::ArrowError;
use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use pgwire::error::PgWireError;

use crate::frontend::message_of;
use crate::{Error, ErrorKind};

/// The codes, under their names in PostgreSQL's manual.
pub(super) mod code {
    pub(in crate::server) type Code = &'static str;

    macro_rules! codes {
        ($($name:ident $code:literal)*) => { $(pub(in crate::server) const $name: Code = $code;)* };
    }

    codes! {
        SUCCESSFUL_COMPLETION "00000"
        WARNING "01000"
        CONNECTION_FAILURE "08006"
        PROTOCOL_VIOLATION "08P01"
        FEATURE_NOT_SUPPORTED "0A000"
        DATA_EXCEPTION "22000"
        DIVISION_BY_ZERO "22012"
        CHARACTER_NOT_IN_REPERTOIRE "22021"
        INVALID_PARAMETER_VALUE "22023"
        INVALID_TEXT_REPRESENTATION "22P02"
        UNIQUE_VIOLATION "23505"
        ACTIVE_SQL_TRANSACTION "25001"
        READ_ONLY_SQL_TRANSACTION "25006"
        NO_ACTIVE_SQL_TRANSACTION "25P01"
        IN_FAILED_SQL_TRANSACTION "25P02"
        INVALID_SQL_STATEMENT_NAME "26000"
        INVALID_AUTHORIZATION_SPECIFICATION "28000"
        INVALID_PASSWORD "28P01"
        INVALID_CURSOR_NAME "34000"
        INVALID_SAVEPOINT_SPECIFICATION "3B001"
        INVALID_CATALOG_NAME "3D000"
        SERIALIZATION_FAILURE "40001"
        STATEMENT_COMPLETION_UNKNOWN "40003"
        SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION "42000"
        INSUFFICIENT_PRIVILEGE "42501"
        SYNTAX_ERROR "42601"
        AMBIGUOUS_COLUMN "42702"
        UNDEFINED_COLUMN "42703"
        UNDEFINED_OBJECT "42704"
        UNDEFINED_FUNCTION "42883"
        UNDEFINED_TABLE "42P01"
        UNDEFINED_PARAMETER "42P02"
        DUPLICATE_CURSOR "42P03"
        DUPLICATE_PREPARED_STATEMENT "42P05"
        INSUFFICIENT_RESOURCES "53000"
        OUT_OF_MEMORY "53200"
        TOO_MANY_CONNECTIONS "53300"
        CONFIGURATION_LIMIT_EXCEEDED "53400"
        PROGRAM_LIMIT_EXCEEDED "54000"
        QUERY_CANCELED "57014"
        ADMIN_SHUTDOWN "57P01"
        SYSTEM_ERROR "58000"
        INTERNAL_ERROR "XX000"
    }
}

/// The message for a prepared statement whose columns are no longer those that were described.
pub(super) const CHANGED_RESULT: &str = "cached plan must not change result type";

pub(super) type Result<T, E = SqlError> = std::result::Result<T, E>;

#[derive(Debug, Clone)]
pub(super) struct SqlError {
    pub(super) code: code::Code,
    pub(super) message: String,
    /// Whether the connection ends with it.
    pub(super) is_fatal: bool,
}

/// Makes a [`SqlError`] from the name of a code and a format string.
macro_rules! sql_error {
    ($code:ident, $($message:tt)*) => {
        $crate::server::error::SqlError {
            code: $crate::server::error::code::$code,
            message: format!($($message)*),
            is_fatal: false,
        }
    };
}
pub(super) use sql_error;

impl SqlError {
    pub(super) fn fatal(self) -> Self {
        Self {
            is_fatal: true,
            ..self
        }
    }
}

impl From<DataFusionError> for SqlError {
    fn from(error: DataFusionError) -> Self {
        Self::from(&error)
    }
}

impl From<&DataFusionError> for SqlError {
    fn from(error: &DataFusionError) -> Self {
        let message = message_of(error);
        let code = match Error::find(error) {
            Some(own) => code_of_kind(own.kind()),
            None => code_of(error.find_root(), &message),
        };
        Self {
            code,
            message,
            is_fatal: false,
        }
    }
}

fn code_of_kind(kind: ErrorKind) -> code::Code {
    match kind {
        ErrorKind::NotFound => code::UNDEFINED_TABLE,
        ErrorKind::AlreadyExists => code::UNIQUE_VIOLATION,
        ErrorKind::PreconditionFailed => code::SERIALIZATION_FAILURE,
        ErrorKind::Unauthenticated | ErrorKind::PermissionDenied => code::INSUFFICIENT_PRIVILEGE,
        ErrorKind::Throttled => code::INSUFFICIENT_RESOURCES,
        ErrorKind::InvalidInput => code::SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION,
        ErrorKind::InvalidData => code::DATA_EXCEPTION,
        ErrorKind::OutcomeUnknown => code::STATEMENT_COMPLETION_UNKNOWN,
        ErrorKind::CostCap => code::CONFIGURATION_LIMIT_EXCEEDED,
        ErrorKind::Unavailable | ErrorKind::Checkpoint | ErrorKind::Other => code::SYSTEM_ERROR,
    }
}

/// DataFusion gives most errors no structure, so some are known by their text.
fn code_of(root: &DataFusionError, message: &str) -> code::Code {
    match root {
        DataFusionError::SQL(..) => code::SYNTAX_ERROR,
        DataFusionError::SchemaError(error, _) => match **error {
            SchemaError::FieldNotFound { .. } => code::UNDEFINED_COLUMN,
            _ => code::AMBIGUOUS_COLUMN,
        },
        DataFusionError::NotImplemented(_) => code::FEATURE_NOT_SUPPORTED,
        DataFusionError::ResourcesExhausted(_) => code::OUT_OF_MEMORY,
        DataFusionError::Internal(_) => code::INTERNAL_ERROR,
        _ if message.contains("Divide by zero") => code::DIVISION_BY_ZERO,
        _ if message.contains("Cannot cast string") => code::INVALID_TEXT_REPRESENTATION,
        DataFusionError::Plan(text) if text.starts_with("table '") => code::UNDEFINED_TABLE,
        DataFusionError::Plan(text) if text.starts_with("Invalid function") => {
            code::UNDEFINED_FUNCTION
        }
        DataFusionError::Plan(_) => code::SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION,
        _ => code::DATA_EXCEPTION,
    }
}

impl From<Error> for SqlError {
    fn from(error: Error) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<ArrowError> for SqlError {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}

impl From<std::io::Error> for SqlError {
    fn from(error: std::io::Error) -> Self {
        sql_error!(CONNECTION_FAILURE, "the connection is lost: {error}").fatal()
    }
}

impl From<PgWireError> for SqlError {
    fn from(error: PgWireError) -> Self {
        sql_error!(PROTOCOL_VIOLATION, "the message is not valid: {error}").fatal()
    }
}
