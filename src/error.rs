//! The crate's one error type, and the kinds that a caller can match.

use std::error::Error as StdError;
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;

/// The result of a call into this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The cause of an error. It is in an `Arc` so that [`Error`] can be cloned.
pub(crate) type Source = Arc<dyn StdError + Send + Sync>;

/// `Error::Invalid` is a public tuple variant with no field for a kind, so [`Error::kind`]
/// recognizes the messages about a missing or an existing resource by these suffixes.
const NOT_FOUND_SUFFIX: &str = " does not exist; names are case-sensitive";
const ALREADY_EXISTS_SUFFIX: &str = " already exists: add IF NOT EXISTS to leave it as it is";

/// The category of an error, which a program can act on. [`Error::kind`] returns it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The database, container or document does not exist.
    NotFound,
    /// The database or container exists, or a document's id or unique key is taken.
    AlreadyExists,
    /// Other writers kept changing a document, so its etag never matched.
    PreconditionFailed,
    /// The key or the token was refused, or no token could be obtained.
    Unauthenticated,
    /// The identity lacks a role, or the account's network rules refused the request.
    PermissionDenied,
    /// A request was throttled for longer than `throttling.maxWaitInSeconds`.
    Throttled,
    /// The service could not be reached, or kept failing until the retries ran out.
    Unavailable,
    /// An option, a name or a statement is wrong.
    InvalidInput,
    /// A value does not fit its column, or a row cannot be stored as a document.
    InvalidData,
    /// The reply to an UPDATE was lost, and running it again could apply it twice.
    OutcomeUnknown,
    /// A change feed checkpoint cannot be read or moved.
    Checkpoint,
    /// The statement has spent what `maxRequestCharge` or `maxTotalRequestCharge` allows.
    CostCap,
    /// None of the other kinds. A later release may give such an error a kind of its own.
    Other,
}

/// Why a call or a statement failed. Every message names the cause, and a remedy if there is one.
///
/// Match on [`Error::kind`] to decide what to do. Inside DataFusion the error travels as
/// [`DataFusionError::External`], and [`Error::find`] gets it back.
///
/// ```
/// use datafusion_cosmosdb::datafusion::error::DataFusionError;
/// use datafusion_cosmosdb::{CosmosOptions, Error, ErrorKind};
///
/// fn configure() -> Result<CosmosOptions, DataFusionError> {
///     Ok(CosmosOptions::new().with("read.maxItemCount", "many")?)
/// }
///
/// let error = configure().unwrap_err();
/// assert_eq!(Error::find(&error).map(Error::kind), Some(ErrorKind::InvalidInput));
/// ```
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Error {
    /// An option, a name or a statement is wrong, or asks for something that cannot be done.
    Invalid(String),

    /// A value does not fit its column, or cannot be stored as JSON.
    Data(String),

    /// The service refused a request, or could not be reached.
    #[non_exhaustive]
    Service {
        /// The HTTP status. A failure to connect is 503.
        status: u16,
        /// The value of `x-ms-substatus`, or 0.
        sub_status: u16,
        /// The id with which Azure support can find the request.
        activity_id: Option<String>,
        /// What was being done, and the service's reason.
        message: String,
        /// What the status means.
        kind: ErrorKind,
        /// The error of the SDK, the HTTP client or the credential, if there was one.
        source: Option<Arc<dyn StdError + Send + Sync>>,
    },

    /// A write stopped part of the way. What was written stays written.
    #[non_exhaustive]
    Write {
        /// The document that could not be written, if the failure belongs to one.
        id: Option<String>,
        /// The message of the cause.
        reason: String,
        /// How many documents the statement had changed when it stopped.
        written: u64,
        /// The kind of the cause.
        kind: ErrorKind,
        /// The error that stopped the write: an [`Error`], or that of the query which gave the
        /// rows.
        source: Option<Arc<dyn StdError + Send + Sync>>,
    },

    /// A change feed checkpoint cannot be read or moved.
    Checkpoint(String),

    /// The statement has spent what `maxRequestCharge` or `maxTotalRequestCharge` allows.
    #[non_exhaustive]
    CostCap {
        /// The request units spent.
        spent: f64,
        /// The request units allowed.
        cap: f64,
        /// The value of `maxTotalRequestCharge`, if `cap` is what earlier statements left of it.
        total_cap: Option<f64>,
    },
}

impl Error {
    /// Returns this crate's error from among the causes of a DataFusion error, if there is one.
    pub fn find(error: &DataFusionError) -> Option<&Self> {
        causes(error).find_map(|cause| cause.downcast_ref())
    }

    /// Returns the error's category. For a failed write, it is that of the error that stopped it.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Invalid(text) if text.ends_with(NOT_FOUND_SUFFIX) => ErrorKind::NotFound,
            Self::Invalid(text) if text.ends_with(ALREADY_EXISTS_SUFFIX) => {
                ErrorKind::AlreadyExists
            }
            Self::Invalid(_) => ErrorKind::InvalidInput,
            Self::Data(_) => ErrorKind::InvalidData,
            Self::Service { kind, .. } | Self::Write { kind, .. } => *kind,
            Self::Checkpoint(_) => ErrorKind::Checkpoint,
            Self::CostCap { .. } => ErrorKind::CostCap,
        }
    }

    /// Returns the HTTP status of the failed request, even if that request is the cause of an
    /// [`Error::Write`].
    pub fn status(&self) -> Option<u16> {
        causes(self).find_map(|cause| match cause.downcast_ref()? {
            Self::Service { status, .. } => Some(*status),
            _ => None,
        })
    }

    /// The error for a statement that names a missing database or container.
    pub(crate) fn not_found(resource: impl fmt::Display) -> Self {
        Self::Invalid(format!("{resource}{NOT_FOUND_SUFFIX}"))
    }

    /// The error for a statement that creates a database or container that already exists.
    pub(crate) fn already_exists(resource: impl fmt::Display) -> Self {
        Self::Invalid(format!("{resource}{ALREADY_EXISTS_SUFFIX}"))
    }

    /// Puts `context` before the message, unless that is the fixed one of the cost cap.
    #[cfg(feature = "mirror")]
    pub(crate) fn with_context(mut self, context: &str) -> Self {
        if let Self::Service { message, .. }
        | Self::Invalid(message)
        | Self::Data(message)
        | Self::Write {
            reason: message, ..
        } = &mut self
        {
            *message = format!("{context}: {message}");
        }
        self
    }

    /// Appends a sentence to the message of a `Service`, `Invalid` or `Write` error. Other errors
    /// are unchanged.
    pub(crate) fn with_hint(mut self, hint: &str) -> Self {
        if let Self::Service { message, .. }
        | Self::Invalid(message)
        | Self::Write {
            reason: message, ..
        } = &mut self
        {
            *message = format!("{message}. {hint}");
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Invalid(message)
            | Self::Data(message)
            | Self::Checkpoint(message)
            | Self::Service { message, .. } => f.write_str(message),
            Self::Write {
                reason, written, ..
            } => write!(f, "{reason} ({written} already written)"),
            Self::CostCap {
                spent,
                cap,
                total_cap: Some(total),
            } => write!(
                f,
                "the statement was stopped after spending {spent:.1} RU: only {cap:.1} RU were \
                 left of the session's cost cap, maxTotalRequestCharge, which is {total} RU. \
                 Narrow the query or raise the cap"
            ),
            Self::CostCap { spent, cap, .. } => write!(
                f,
                "the statement was stopped after spending {spent:.1} RU: its cost cap, \
                 maxRequestCharge, is {cap} RU. Narrow the query or raise the cap"
            ),
        }
    }
}

// Written by hand because a derived `source` would give the `Arc`, which cannot be downcast.
impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Service { source, .. } | Self::Write { source, .. } => Some(source.as_deref()?),
            _ => None,
        }
    }
}

// A source is never modified, so a panic cannot leave it in an inconsistent state.
impl UnwindSafe for Error {}
impl RefUnwindSafe for Error {}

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

/// Shortens text to 120 characters, for quoting a user's data in a message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// Returns a count with its noun, such as `1 cell` or `2 cells`.
pub(crate) fn counted(count: impl fmt::Display, noun: &str) -> String {
    match count.to_string().as_str() {
        "1" => format!("1 {noun}"),
        count => format!("{count} {noun}s"),
    }
}

/// Iterates over an error and its chain of sources.
pub(crate) fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&cause| cause.source())
}

/// Joins an error's message with those of its causes, which is where HTTP clients put the details.
pub(crate) fn message_with_causes(error: &(dyn StdError + 'static)) -> String {
    let mut text = error.to_string();
    for cause in causes(error).skip(1) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
