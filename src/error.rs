//! The crate's one error type.

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;

/// The result of a call into this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call or a statement failed. Every message names the cause, and the cure if there is one.
///
/// Inside DataFusion it travels as [`DataFusionError::External`]; [`Error::find`] gets it back.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option, a name or a statement is wrong, or asks for something that cannot be done.
    #[error("{0}")]
    Invalid(String),

    /// A value does not fit its column, or cannot be stored as JSON.
    #[error("{0}")]
    Data(String),

    /// The service refused a request, or could not be reached.
    #[error("{message}")]
    #[non_exhaustive]
    Service {
        /// The HTTP status. A failure to connect is 503.
        status: u16,
        /// The value of `x-ms-substatus`, or 0.
        sub_status: u16,
        /// The id under which Azure support finds the request.
        activity_id: Option<String>,
        /// What was being done, and the service's reason.
        message: String,
    },

    /// A write stopped part of the way. What was written stays written.
    #[error("{reason} ({written} already written)")]
    #[non_exhaustive]
    Write {
        /// The document that could not be written, if the failure belongs to one.
        id: Option<String>,
        /// The cause.
        reason: String,
        /// How many documents the statement had changed when it stopped.
        written: u64,
    },

    /// A change feed checkpoint cannot be read or moved.
    #[error("{0}")]
    Checkpoint(String),

    /// The statement has spent what `maxRequestCharge` allows.
    #[error(
        "the statement was stopped after spending {spent:.1} RU: its cost cap, maxRequestCharge, \
         is {cap} RU. Narrow the query or raise the cap"
    )]
    #[non_exhaustive]
    CostCap {
        /// The request units spent.
        spent: f64,
        /// The request units allowed.
        cap: f64,
    },
}

impl Error {
    /// The Cosmos error behind a DataFusion error, if that is its cause.
    pub fn find(error: &DataFusionError) -> Option<&Self> {
        let outermost: &(dyn std::error::Error + 'static) = error;
        std::iter::successors(Some(outermost), |cause| cause.source())
            .find_map(|cause| cause.downcast_ref())
    }

    pub(crate) fn status(&self) -> Option<u16> {
        match self {
            Self::Service { status, .. } => Some(*status),
            _ => None,
        }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::Data(error.to_string())
    }
}

/// Formats an [`Error::Invalid`].
macro_rules! invalid {
    ($($message:tt)*) => { $crate::error::Error::Invalid(format!($($message)*)) };
}
pub(crate) use invalid;

/// At most the first 120 characters, for quoting users' data in a message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// An error with its causes, which is where HTTP clients say what went wrong.
pub(crate) fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
