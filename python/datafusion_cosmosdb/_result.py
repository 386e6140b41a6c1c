"""The rows of a statement, in the form that each library wants."""

from __future__ import annotations

import json
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Any

from ._errors import InvalidInputError
from ._native import Batch, Query, Reader, Session, Tracker
from ._tables import Preview
from ._usage import Usage
from ._waiting import Waiter

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

SHOWN_ROWS = 20


class Result:
    """The result of `Connection.sql`.

    **A query runs, and costs request units, each time that it is read.** To use its rows twice,
    keep what `to_arrow` or `to_pandas` returns. Any other statement has run once, inside `sql`.

    It is an Arrow stream too, so DuckDB, polars and pyarrow take it as it is.
    """

    def __init__(self, session: Session, query: Query, tracker: Tracker) -> None:
        self._session = session
        self._query = query
        self._tracker = tracker
        # Rows that are in memory outlast the connection.
        self._is_in_memory = query.has_run
        self._html: str | None = None

    @property
    def usage(self) -> Usage:
        """What this result has cost: its planning, and every reading so far."""
        return Usage(**self._tracker.usage())

    @property
    def schema(self) -> pyarrow.Schema:
        """The columns and their Arrow types."""
        import pyarrow

        return pyarrow.record_batch(self._query.empty_batch()).schema

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self.schema.names)

    def to_arrow(self) -> pyarrow.Table:
        """Reads all the rows into a pyarrow table."""
        import pyarrow

        with closing(self._record_batches(is_stream=False)) as batches:
            return pyarrow.Table.from_batches(list(batches), self.schema)

    def to_pandas(self, **options: Any) -> pandas.DataFrame:
        """Reads all the rows into a pandas frame. `options` go to `pyarrow.Table.to_pandas`."""
        import pandas  # noqa: F401 (if it is missing, this fails before any request is sent)

        return self.to_arrow().to_pandas(**options)

    def to_polars(self) -> polars.DataFrame:
        """Reads all the rows into a polars frame."""
        import polars

        return polars.DataFrame(self.to_arrow())

    def to_reader(self) -> pyarrow.RecordBatchReader:
        """Streams the rows in batches. Nothing is sent until the first one is read."""
        import pyarrow

        # A reader does not check its batches, and would misread one of other types.
        schema = self.schema
        batches = (
            rows if rows.schema == schema else rows.cast(schema) for rows in self._record_batches()
        )
        return pyarrow.RecordBatchReader.from_batches(schema, batches)

    def fetchall(self) -> list[tuple[Any, ...]]:
        """Reads all the rows as tuples."""
        return list(_tuples(self.to_arrow()))

    def __iter__(self) -> Generator[tuple[Any, ...], None, None]:
        """Streams the rows as tuples."""
        with closing(self._record_batches()) as batches:
            for batch in batches:
                yield from _tuples(batch)

    def documents(self) -> Iterator[dict[str, Any]]:
        """Streams the rows as dicts of their stored JSON.

        `SELECT *` gives whole documents without their system properties. That includes the
        properties that have no column, and a property that is absent stays absent.
        """
        with closing(self._record_batches(as_documents=True)) as batches:
            for batch in batches:
                for text in batch.column(0).to_pylist():
                    yield json.loads(text or "null") or {}

    def show(self, rows: int = SHOWN_ROWS) -> None:
        """Prints the first rows, and reads no more than it needs."""
        print(self._preview(rows).as_text())

    def __arrow_c_schema__(self) -> object:
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return self.to_reader().__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        columns = ", ".join(self.columns) or "no columns"
        return f"<{type(self).__name__}: {columns}; {self.usage.request_charge:.1f} RU so far>"

    def _repr_html_(self) -> str | None:
        """The table that a notebook shows. Its rows are read once."""
        if self._html is None and self.columns:
            self._html = self._preview(SHOWN_ROWS).as_html()
        return self._html

    def _preview(self, rows: int) -> Preview:
        with self._waiter() as waiter:
            reader = waiter.wait(self._query.open(self._tracker, rows + 1, False))
            if reader.is_read_once:
                # To look at such changes would be to lose them.
                return Preview(self.columns, [], "These changes come only once, so none is shown.")
            with closing(self._read(waiter, reader)) as batches:
                cells = [row for batch in batches for row in batch.cells()]
        note = "Further rows are not shown." if len(cells) > rows else ""
        return Preview(self.columns, cells[:rows], note)

    def _record_batches(
        self, as_documents: bool = False, is_stream: bool = True
    ) -> Generator[pyarrow.RecordBatch, None, None]:
        import pyarrow

        with self._waiter() as waiter:
            reader = waiter.wait(self._query.open(self._tracker, None, as_documents))
            if is_stream and reader.commits_checkpoint:
                raise InvalidInputError(
                    "a stream would move this feed's checkpoint before its last rows are handled: "
                    "use changes() and commit, or pass the result itself to write()"
                )
            with closing(self._read(waiter, reader)) as batches:
                yield from map(pyarrow.record_batch, batches)

    def _read(self, waiter: Waiter, reader: Reader) -> Generator[Batch, None, None]:
        """Runs the query. Closing the generator stops its requests."""
        with closing(reader):
            while (batch := waiter.wait(reader.next(self._tracker))) is not None:
                waiter.rows += batch.num_rows
                yield batch

    def _waiter(self) -> Waiter:
        return Waiter(self._tracker, None if self._is_in_memory else self._session)


def _tuples(rows: pyarrow.Table | pyarrow.RecordBatch) -> Iterator[tuple[Any, ...]]:
    return zip(*(column.to_pylist() for column in rows.columns), strict=True)
