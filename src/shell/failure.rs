//! The shell's error type, and the exit code for each kind of failure.

use std::io;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use rustyline::error::ReadlineError;

use crate::Error;
use crate::frontend::{ScriptError, message_of};

/// The reason that a statement, or the program, stopped early.
#[derive(Debug)]
pub(crate) enum Failure {
    /// An error, with the message to print.
    Error(String),
    /// The user pressed Ctrl-C.
    Cancelled,
    /// The process got SIGTERM.
    Terminated,
    /// The reader of standard output, such as `head`, closed the pipe.
    OutputClosed,
}

impl Failure {
    /// Returns the process's exit code. 130, 141 and 143 are what Unix shells report for SIGINT,
    /// SIGPIPE and SIGTERM.
    pub(crate) fn exit_code(&self) -> u8 {
        match self {
            Self::Error(_) => 1,
            Self::Cancelled => 130,
            Self::OutputClosed => 141,
            Self::Terminated => 143,
        }
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self::Error(message_of(&error))
    }
}

impl From<ScriptError> for Failure {
    fn from(failure: ScriptError) -> Self {
        Self::Error(failure.message)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::BrokenPipe {
            Self::OutputClosed
        } else {
            Self::Error(error.to_string())
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error.to_string())
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Error(message)
    }
}

impl From<&str> for Failure {
    fn from(message: &str) -> Self {
        Self::Error(message.to_owned())
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        Self::Error(format!("cannot print the result: {error}"))
    }
}

impl From<ReadlineError> for Failure {
    fn from(error: ReadlineError) -> Self {
        Self::Error(format!("cannot use the terminal: {error}"))
    }
}
