"""SQL on Azure Cosmos DB for NoSQL.

>>> import datafusion_cosmosdb as cosmos
>>> with cosmos.connect(demo=True) as db:
...     db.sql("SELECT count(*) FROM cosmos.shop.orders").fetchall()
[(400,)]
"""

import os

from ._changes import ChangeBatch
from ._connection import Connection, connect
from ._cursor import Cursor
from ._errors import (
    AlreadyExistsError,
    CheckpointError,
    CosmosWarning,
    CostCapError,
    DatabaseError,
    DataError,
    Error,
    IntegrityError,
    InterfaceError,
    InternalError,
    InvalidDataError,
    InvalidInputError,
    NotFoundError,
    NotSupportedError,
    OperationalError,
    OutcomeUnknownError,
    PermissionDeniedError,
    PreconditionFailedError,
    ProgrammingError,
    SqlError,
    ThrottledError,
    UnauthenticatedError,
    UnavailableError,
)
from ._native import VERSION
from ._result import Result
from ._usage import Usage, WriteCount

# Without this, the Cosmos SDK calls the cloud metadata address when its first client starts.
os.environ["COSMOS_DISABLE_IMDS"] = "1"

__version__ = VERSION

# For PEP 249. Threads can share a connection, and not a cursor.
apilevel = "2.0"
threadsafety = 2
paramstyle = "qmark"
Warning = CosmosWarning

__all__ = [
    "AlreadyExistsError",
    "ChangeBatch",
    "CheckpointError",
    "Connection",
    "CosmosWarning",
    "CostCapError",
    "Cursor",
    "DataError",
    "DatabaseError",
    "Error",
    "IntegrityError",
    "InterfaceError",
    "InternalError",
    "InvalidDataError",
    "InvalidInputError",
    "NotFoundError",
    "NotSupportedError",
    "OperationalError",
    "OutcomeUnknownError",
    "PermissionDeniedError",
    "PreconditionFailedError",
    "ProgrammingError",
    "Result",
    "SqlError",
    "ThrottledError",
    "UnauthenticatedError",
    "UnavailableError",
    "Usage",
    "WriteCount",
    "connect",
]

# Tracebacks and pickles then use the public names.
for _name in __all__:
    globals()[_name].__module__ = __name__
