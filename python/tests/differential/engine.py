"""What the judge asks of an engine."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from .data import Data, Document
from .sql import Statement


@dataclass(frozen=True)
class Answer:
    rows: Sequence[Sequence[Any]] = ()
    """For a write, one row with the number of rows that it changed."""
    stored: Sequence[Document] = ()
    """What the target of a write held afterwards, even if the write was refused."""
    error: str | None = None


class Engine(Protocol):
    def run(self, statement: Statement, data: Data) -> Answer:
        """Runs a statement on tables that hold this data."""
        ...
