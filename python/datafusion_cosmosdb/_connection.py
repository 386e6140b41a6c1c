"""Connects to an account, and runs statements and writes on it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from . import _changes, _inputs, _native
from ._arguments import option_texts, parameter_row
from ._changes import ChangeBatch
from ._credentials import Credential, token_function
from ._cursor import Cursor, Params
from ._errors import Error, InvalidDataError, InvalidInputError, NotFoundError, NotSupportedError
from ._native import Query, Session, Tracker
from ._result import Result
from ._usage import Usage, WriteCount
from ._waiting import Waiter

if TYPE_CHECKING:
    import pyarrow


def connect(
    endpoint: str | None = None,
    *,
    profile: str | None = None,
    key: str | None = None,
    credential: Credential | None = None,
    connection_string: str | None = None,
    demo: bool = False,
    read_only: bool = False,
    memory_limit: str | None = None,
    options: Mapping[str, object] | None = None,
    **named_options: object,
) -> Connection:
    """Opens a session on an account. Nothing is sent until a statement needs it.

    What is not given comes from the profile. Without one, it comes from `COSMOS_ENDPOINT` and
    `COSMOS_KEY`, or `COSMOS_CONNECTION_STRING`.

    Args:
        endpoint: The account's URL.
        profile: A profile of the configuration file. By default, `COSMOS_PROFILE`.
        key: A read-write or read-only key of the account.
        credential: For Entra ID: any credential of azure-identity, or a function that takes a scope
            and returns a token.
        connection_string: The endpoint and the key together.
        demo: Uses a small shop in memory, and no account.
        read_only: Refuses whatever would change the account or move a checkpoint.
        memory_limit: A size such as "4G", beyond which sorts and groups use the disk.
        options: Options for every table, by their names in the manual.
        named_options: The same as keywords, such as `maxRequestCharge=5000`.
    """
    account = {
        "connectionString": connection_string,
        "accountEndpoint": endpoint,
        "accountKey": key,
    }
    given = option_texts(account, {})
    if demo and (given or credential is not None or profile is not None):
        raise InvalidInputError(
            "the demo has an account of its own: leave out demo, or the account"
        )
    if key is not None and credential is not None:
        raise InvalidInputError("give a key or a credential, not both")
    if connection_string is not None and (len(given) > 1 or credential is not None):
        raise InvalidInputError("a connection string has the endpoint and the key: give it alone")
    pairs = [*given.items(), *option_texts(options, named_options).items()]
    get_token = None if credential is None else token_function(credential)
    with Waiter(Tracker()) as waiter:
        opening = _native.connect(
            waiter.tracker, pairs, get_token, demo, profile, memory_limit, read_only
        )
        return Connection(waiter.wait(opening))


class Connection:
    """A session, from `connect`. Threads can share it."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._usage_at_close: Usage | None = None
        self._written_at_commit = 0

    @property
    def usage(self) -> Usage:
        """What all statements have cost so far."""
        return self._usage_at_close or Usage(**self._session.usage())

    def sql(self, sql: str, params: Sequence[Any] | Mapping[str, Any] | None = None) -> Result:
        """Plans a query, or runs any other statement. Of several, it returns the last one's result.

        `params` is a list for `$1` or `?`, or a dict for `$name`. A value is never read as SQL. A
        list can follow `IN`, and a dict is JSON. Several statements share a dict, and are all
        parsed before the first one runs.
        """
        row = None if params is None else parameter_row(params)
        with self._waiter() as waiter:
            query = waiter.wait(self._session.sql(waiter.tracker, sql, row))
        return Result(self._session, query, waiter.tracker)

    def cursor(self) -> Cursor:
        """Returns a cursor as PEP 249 has it."""
        return Cursor(self.sql)

    def execute(self, sql: str, params: Params = None) -> Cursor:
        """Runs a statement on a new cursor."""
        return self.cursor().execute(sql, params)

    def commit(self) -> None:
        """Each write has taken effect already. This only lets a later `rollback` pass."""
        self._written_at_commit = self.usage.documents_written

    def rollback(self) -> None:
        """Fails if documents have been written since the last `commit` or `rollback`."""
        before = self._written_at_commit
        self.commit()
        if written := self._written_at_commit - before:
            raise NotSupportedError(
                f"a write cannot be rolled back, and {written} changes to documents stay: "
                "with the option write.undoLocation, UNDO takes a write back"
            )

    def register(self, name: str, frame: object) -> None:
        """Makes a table of a copy of a frame or an Arrow stream, in place of any with this name.

        A `Result` becomes a view, which runs as a part of each query on it.
        """
        source: Query | bytes
        if isinstance(frame, Result):
            source = frame._query
        elif (reader := _inputs.read_frame(frame)) is not None:
            source = _inputs.to_ipc(reader.schema, reader)
        else:
            raise TypeError(
                f"register takes a frame or an Arrow stream, not a {type(frame).__name__}"
            )
        with self._waiter() as waiter:
            waiter.wait(self._session.register(waiter.tracker, name, source))

    def unregister(self, name: str) -> None:
        """Removes a table that `register` has made."""
        with self._waiter() as waiter:
            if not waiter.wait(self._session.register(waiter.tracker, name, None)):
                raise NotFoundError(f"no table is registered as {name}")

    def write(
        self,
        rows: object,
        location: str,
        options: Mapping[str, object] | None = None,
        **named_options: object,
    ) -> WriteCount:
        """Writes to the container at "database/container", and returns the documents changed.

        `rows` is a frame, an Arrow stream, an iterable of dicts or a `Result`. Dicts, and the
        documents of a `SELECT *` or a change feed, are written unchanged. By default each replaces
        the document with its id and partition key; the option `write.strategy` chooses otherwise.
        """
        texts = option_texts(options, named_options)
        with self._waiter() as waiter:
            if isinstance(rows, Result):
                writing = self._session.write_query(waiter.tracker, rows._query, location, texts)
                query = waiter.wait(writing)
            else:
                query = self._write_batches(waiter, *_batches_of(rows), location, texts)
        result = Result(self._session, query, waiter.tracker)
        count = WriteCount(sum(count for (count,) in result))
        count.usage = result.usage
        return count

    def _write_batches(
        self,
        waiter: Waiter,
        schema: pyarrow.Schema,
        batches: Iterable[pyarrow.RecordBatch],
        location: str,
        options: dict[str, str],
    ) -> Query:
        """Takes the batches on the calling thread, as fast as they can be written."""
        tracker = waiter.tracker
        writer, writing = self._session.write_batches(
            tracker, _inputs.to_ipc(schema), location, options
        )
        try:
            for batch in batches:
                if not waiter.wait(writer.send(tracker, _inputs.to_ipc(schema, [batch]))):
                    break
            waiter.wait(writer.finish(tracker))
            return waiter.wait(writing)
        except InvalidDataError as error:
            if error.written is None:
                error.written = tracker.usage()["documents_written"]
            raise
        finally:
            writing.cancel()

    def changes(
        self,
        location: str,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        follow: bool = False,
        options: Mapping[str, object] | None = None,
        **named_options: object,
    ) -> Iterator[ChangeBatch]:
        """Yields the changes of the container at "database/container". Commit each batch.

        Args:
            checkpoint: A folder, or a URL in Azure Storage, that keeps the position between runs.
            follow: Waits for further changes, where it would otherwise end.
            options: Options such as `changeFeed.startFrom`.
        """
        if checkpoint is not None:
            named_options["changeFeed.batchCheckpointLocation"] = os.fspath(checkpoint)
        texts = option_texts(options, named_options)
        with self._waiter() as waiter:
            feed = waiter.wait(self._session.changes(waiter.tracker, location, texts))
        return _changes.batches(self._session, feed, follow)

    def close(self) -> None:
        """Ends the session, and stops any statement that another thread is waiting for."""
        with contextlib.suppress(Error):
            self._usage_at_close = self.usage
        self._session.close()

    def __enter__(self) -> Connection:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _waiter(self) -> Waiter:
        return Waiter(Tracker(), self._session)


def _batches_of(rows: object) -> tuple[pyarrow.Schema, Iterable[pyarrow.RecordBatch]]:
    if (reader := _inputs.read_frame(rows, keeps_objects=True)) is not None:
        return reader.schema, reader
    if isinstance(rows, Iterable) and not isinstance(rows, str | bytes | Mapping):
        return _inputs.document_schema(), _inputs.document_batches(rows)
    raise TypeError(
        f"write takes a frame, a stream or an iterable of dicts, not a {type(rows).__name__}. "
        "For one document, write [document]"
    )
