"""The exceptions, one for each kind of failure, and the category of warnings."""


class CosmosWarning(UserWarning):
    """A statement went on despite something, such as a value that does not fit its column."""


class Error(Exception):
    """A failure of any kind. An attribute that does not apply to it is None."""

    status: int | None = None
    """The HTTP status of the request that failed."""
    sub_status: int | None = None
    """The service's more exact code for that status."""
    activity_id: str | None = None
    """The id with which Azure support can find the request."""
    written: int | None = None
    """How many documents a write had changed when it stopped. They stay changed."""
    id: str | None = None
    """The document that could not be written."""
    spent: float | None = None
    """The request units that a statement had spent when its cost cap stopped it."""
    cap: float | None = None
    """That cost cap."""


class InterfaceError(Error):
    """Of PEP 249: a cursor is used in the wrong order."""


class DatabaseError(Error):
    """Of PEP 249: the base of all the kinds below."""


class DataError(DatabaseError):
    """Of PEP 249: a value is wrong."""


class IntegrityError(DatabaseError):
    """Of PEP 249: a key is taken."""


class InternalError(DatabaseError):
    """Of PEP 249: it is never raised here."""


class NotSupportedError(DatabaseError):
    """Of PEP 249: a rollback cannot take a write back."""


class OperationalError(DatabaseError):
    """Of PEP 249: the service or a limit has stopped a statement."""


class ProgrammingError(DatabaseError):
    """Of PEP 249: a statement is wrong."""


class SqlError(ProgrammingError):
    """A statement cannot be parsed or planned, or one of its expressions has failed."""


class NotFoundError(ProgrammingError):
    """The database, container or document does not exist."""


class AlreadyExistsError(IntegrityError):
    """The database or container exists, or a document's id or unique key is taken."""


class PreconditionFailedError(OperationalError):
    """Other writers kept changing a document, so its etag never matched."""


class UnauthenticatedError(OperationalError):
    """The key or the token was refused, or no token could be obtained."""


class PermissionDeniedError(OperationalError):
    """The identity lacks a role, or the account's network rules refused the request."""


class ThrottledError(OperationalError):
    """A request was throttled for longer than `throttling.maxWaitInSeconds`."""


class UnavailableError(OperationalError):
    """The service could not be reached, or kept failing until the retries ran out."""


class InvalidInputError(ProgrammingError):
    """An option, a name, a parameter or a statement is wrong."""


class InvalidDataError(DataError):
    """A value does not fit its column, or a row cannot be stored as a document."""


class OutcomeUnknownError(OperationalError):
    """The reply to an UPDATE or a MERGE was lost, and running it again could apply it twice."""


class CheckpointError(OperationalError):
    """A change feed's checkpoint cannot be read or moved."""


class CostCapError(OperationalError):
    """The statement has spent what `maxRequestCharge` allows."""
