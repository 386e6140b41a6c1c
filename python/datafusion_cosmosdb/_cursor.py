"""The cursor of PEP 249, for libraries that take any database's connection."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from ._errors import InterfaceError
from ._result import Result

Params = Sequence[Any] | Mapping[str, Any] | None
Row = tuple[Any, ...]


class Cursor:
    """Runs statements, and streams the rows of the last one. `Connection.cursor` makes one."""

    def __init__(self, run: Callable[[str, Params], Result]) -> None:
        self._run: Callable[[str, Params], Result] | None = run
        self._rows: Generator[Row, None, None] | None = None
        self.arraysize = 1
        """How many rows `fetchmany` returns by default."""
        self.description: list[tuple[str, Any, None, None, None, None, bool]] | None = None
        """The name, the Arrow type and the nullability of each column, if there are rows."""
        self.rowcount = -1
        """The documents that the last write has changed, or -1."""

    def execute(self, operation: str, parameters: Params = None) -> Cursor:
        """Runs a statement. A query is planned now, and sends its requests as it is read."""
        if self._run is None:
            raise InterfaceError("the cursor is closed: call cursor() again")
        self._drop_rows()
        # Many callers give an empty list for no parameters.
        is_empty = parameters is not None and len(parameters) == 0
        result = self._run(operation, None if is_empty else parameters)
        if result._is_in_memory and result.columns == ["count"]:
            self.rowcount = sum(count for (count,) in result.fetchall())
        elif result.columns:
            self.description = [
                (it.name, it.type, None, None, None, None, it.nullable) for it in result.schema
            ]
            self._rows = iter(result)
        return self

    def executemany(self, operation: str, seq_of_parameters: Iterable[Params]) -> Cursor:
        """Runs a write once for each set of values. `Connection.write` is far faster for a load."""
        counts = [self.execute(operation, it).rowcount for it in seq_of_parameters]
        self._drop_rows()
        self.rowcount = -1 if -1 in counts else sum(counts)
        return self

    def fetchone(self) -> Row | None:
        return next(iter(self), None)

    def fetchmany(self, size: int | None = None) -> list[Row]:
        return list(islice(self, self.arraysize if size is None else size))

    def fetchall(self) -> list[Row]:
        return list(self)

    def __iter__(self) -> Generator[Row, None, None]:
        if self._rows is None:
            raise InterfaceError("there are no rows to fetch: execute a query first")
        return self._rows

    def setinputsizes(self, sizes: object) -> None:
        """PEP 249 lets a driver do without this hint."""

    def setoutputsize(self, size: int, column: int | None = None) -> None:
        """PEP 249 lets a driver do without this hint."""

    def close(self) -> None:
        """Stops the requests of a query that has not been read to its end."""
        self._drop_rows()
        self._run = None

    def __enter__(self) -> Cursor:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _drop_rows(self) -> None:
        if self._rows is not None:
            self._rows.close()
        self._rows, self.description, self.rowcount = None, None, -1
